"""The evaluator's account of its calls: their counts, the budget, the journal and the workers."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from ..numerics.matrices import Array
from ..numerics.region import FREE, Region
from ..support.errors import BudgetExhausted, InputError
from .calls import Call
from .levels import LevelName

if TYPE_CHECKING:
    from .journal.replay import Journal
    from .workers import Workers

_MENDED_BY_NO_LEVEL = InputError, Warning, NameError, AttributeError, TypeError, MemoryError
"""These show a slip in the code, or a level that is too fine already."""


class _DryRunEnd(BaseException):
    """Ends a dry run at its first call, which it carries."""


class Account:
    """Makes each call of one run, and counts it as the user's own counter would."""

    def __init__(self, users_code: bool, region: Region = FREE, budget: int | None = None) -> None:
        """No call may leave the `region`. `budget` limits the calls of f."""
        self.region, self.budget, self.users_code = region, budget or math.inf, users_code
        self.calls: dict[int, int] = defaultdict(int)
        """The number of calls of each order."""
        self.has_levels = False
        self.calls_by_setting: dict[Any, int] = defaultdict(int)
        """For a simulation: the number of calls with each tol, or with each level's name."""
        self.journal: Journal | None = None
        self.replayed = 0
        """The number of those calls that the journal answered."""
        self.workers: Workers | None = None
        self.on_call: Callable[[Account], None] | None = None
        """Called after each call has returned."""
        self.failure: Exception | None = None
        """The last exception from the user's code, which a finer level of a simulation may mend."""
        self.asked = 0
        """The calls of f that the run has asked for. Repeated ones are not among them."""
        self._made = 0
        """The calls of f that have reached the user's code."""
        self._is_closed = self._is_dry_run = False
        self._pending: dict[bytes, Callable[[], Any]] = {}
        """The calls that the workers have, each with a function that waits for its result."""

    @property
    def spent(self) -> int:
        """The number of calls that count against the budget."""
        return self.calls[0]

    def close(self) -> None:
        """Refuse all further calls of the user's code, as after an exception or Ctrl-C."""
        self._is_closed = self.users_code

    def call(
        self, orders: tuple[int, ...], function: Callable[..., Any], x: Array, *rest: Any
    ) -> Any:
        """Return function(x, *rest), and count that as one call of each of these orders."""
        if not self.region.contains(x):
            raise AssertionError("a call would leave the bounds")
        if self._is_dry_run:
            raise _DryRunEnd(Call(orders, function, x, rest))
        if self._is_closed:
            raise BudgetExhausted("the run has ended")
        try:
            if self.journal or self.workers:
                result = self._through_journal_or_workers(Call(orders, function, x, rest))
            else:
                self._admit(orders, self.calls[0])
                self._count(orders, rest, False)
                result = function(x, *rest)
        except Exception as error:
            self.failure = None if isinstance(error, _MENDED_BY_NO_LEVEL) else error
            raise
        if self.on_call:
            self.on_call(self)
        return result

    def repeat(self, call: Call) -> Any:
        """Make a call again, to test the answer that a journal or a worker has given."""
        if 0 in call.orders and self._made + len(self._pending) >= self.budget:
            raise self._exhausted()
        self._count(call.orders, call.rest, False)
        return call.make()

    def _through_journal_or_workers(self, call: Call) -> Any:
        journal, wait = self.journal, self._pending.pop(call.key, None) if self._pending else None
        is_replay = bool(journal and journal.holds(call))
        # A worker's call has its room already. Those that have tested a journal displace no record.
        spent = 0 if wait else self.asked if is_replay else self.calls[0] + len(self._pending)
        self._admit(call.orders, spent)
        self._count(call.orders, call.rest, is_replay)
        # The function may write into x.
        made, make = replace(call, x=call.x.copy()), wait or call.make
        if journal:
            answer = journal.replay(call) if is_replay else journal.record(call, make)
        else:
            answer = make()
        if self.workers and not wait:
            self.workers.note(made, answer)
        return answer

    def _admit(self, orders: tuple[int, ...], spent: int) -> None:
        if 0 in orders:
            if spent >= self.budget:
                raise self._exhausted()
            self.asked += 1

    def _count(self, orders: tuple[int, ...], rest: tuple[Any, ...], is_replay: bool) -> None:
        self.replayed += is_replay
        if 0 in orders:
            self._made += not is_replay
            # In a full budget, a call that is both repeated and replayed counts once.
            if self.calls[0] >= self.budget:
                return
        for order in orders:
            self.calls[order] += 1
        if self.has_levels:
            # Only the whole number of a complex step's group may come before the setting.
            setting = next(each for each in rest if isinstance(each, float | LevelName))
            self.calls_by_setting[setting] += 1

    def _exhausted(self) -> BudgetExhausted:
        return BudgetExhausted(f"reached the limit of {self.budget} calls")

    def start_workers(self, requests: Iterable[Callable[[], Any]]) -> bool:
        """Give the workers the calls that these requests are about to make. True if they got any.

        The requests still run in turn, and `call` hands each its result. So the results, the
        counts and the journal are those of a run without workers.
        """
        if not self.workers or self._is_closed or self._pending or self._is_dry_run:
            return False
        calls: dict[bytes, Call] = {}
        wanted = 0
        for call in filter(None, map(self._first_call, requests)):
            if call.key in calls:
                continue
            is_replay = self.journal and self.journal.holds(call)
            wanted += 0 in call.orders
            if self.spent + wanted > self.budget:
                break
            if not is_replay:
                calls[call.key] = call
        if len(calls) > 1:
            waits = self.workers.begin([*calls.values()], self.repeat)
            self._pending = dict(zip(calls, waits, strict=True))
        return bool(self._pending)

    def release_workers(self) -> None:
        """Forget the calls whose results nobody has asked for."""
        self._pending = {}

    def _first_call(self, request: Callable[[], Any]) -> Call | None:
        """Return the first call that a request would make, without making it."""
        self._is_dry_run = True
        try:
            request()
        except _DryRunEnd as end:
            call: Call = end.args[0]
            return call
        finally:
            self._is_dry_run = False
        return None
