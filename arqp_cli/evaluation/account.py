"""The evaluator's account of its calls: their counts, the budget, the journal and the workers."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any

from ..knob import LevelName
from ..taylor.matrices import Array
from ..taylor.region import FREE, Region
from .calls import Call

if TYPE_CHECKING:
    from .journal import Journal
    from .workers import Workers


class BudgetExhausted(BaseException):
    """No call is left. It ends a run from within, so `except Exception` must not catch it."""


class _DryRunEnd(BaseException):
    """Ends a dry run at its first call, which it carries."""


class Account:
    """Makes each call of one run, and counts it as the user's own counter would."""

    def __init__(self, users_code: bool, region: Region = FREE, budget: int | None = None) -> None:
        """No call may leave the `region`. `budget` limits the calls of f."""
        self.region, self.budget, self.users_code = region, budget or math.inf, users_code
        self.calls: dict[int, int] = defaultdict(int)
        """The number of calls of each order."""
        self.has_knob = False
        self.calls_by_setting: dict[Any, int] = defaultdict(int)
        """For a simulation: the number of calls with each tol, or with each level's name."""
        self.journal: Journal | None = None
        self.replayed = 0
        """The number of those calls that the journal answered."""
        self.workers: Workers | None = None
        self.on_call: Callable[[Account], None] | None = None
        """Called after each call has returned."""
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
        wait = None
        if self._pending:
            wait = self._pending.pop(Call(orders, function, x, rest).key, None)
        if 0 in orders and not wait and self.calls[0] + len(self._pending) >= self.budget:
            raise BudgetExhausted(f"reached the limit of {self.budget} calls")
        for order in orders:
            self.calls[order] += 1
        if self.has_knob:
            # Only the whole number of a complex step's group may come before the setting.
            setting = next(each for each in rest if isinstance(each, float | LevelName))
            self.calls_by_setting[setting] += 1
        if self.journal:
            call = Call(orders, function, x, rest)
            result = self.journal.answer(call, wait or call.make)
            self.replayed = self.journal.replayed
        else:
            result = wait() if wait else function(x, *rest)
        if self.on_call:
            self.on_call(self)
        return result

    def start_workers(self, requests: Iterable[Callable[[], Any]]) -> bool:
        """Give the workers the calls that these requests are about to make. True if they got any.

        The requests still run in turn, and `call` hands each its result. So the results, the
        counts and the journal are those of a run without workers.
        """
        if not self.workers or self._is_closed or self._pending or self._is_dry_run:
            return False
        calls: dict[bytes, Call] = {}
        room = self.budget - self.spent
        for call in filter(None, map(self._first_call, requests)):
            if call.key in calls:
                continue
            if 0 in call.orders:
                room -= 1
            if room < 0:
                break
            if not (self.journal and self.journal.holds(call)):
                calls[call.key] = call
        if len(calls) > 1:
            self._pending = dict(zip(calls, self.workers.begin([*calls.values()]), strict=True))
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
