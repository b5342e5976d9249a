"""The one door through which a run calls a problem's code."""

from __future__ import annotations

import contextlib
import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from enum import StrEnum
from typing import TYPE_CHECKING, Any

from ..taylor.matrices import Array
from ..taylor.region import FREE, Region
from .calls import Call

if TYPE_CHECKING:
    from .journal import Journal
    from .workers import Workers


class Purpose(StrEnum):
    METHOD = "method"
    """What the solver asked for, with the differences that it takes."""
    INSPECTION = "inspection"
    """A look for noise, or for a derivative that is wrong."""
    AUDIT = "audit"
    REPORT = "report"
    """True values for the result."""


_OF_THE_RUN = (Purpose.METHOD, Purpose.INSPECTION)


class BudgetExhausted(BaseException):
    """No call is left. It ends a run from within, so `except Exception` must not catch it."""


class _Wanted(BaseException):
    """Ends a rehearsal at its first call."""


class Account:
    def __init__(self, users_code: bool, region: Region = FREE, budget: int | None = None) -> None:
        """`budget` limits the calls of f that count."""
        self.region, self.budget, self.users_code = region, budget or math.inf, users_code
        self.calls: dict[int, int] = defaultdict(int)
        """By order. The user's own counter sees every call, so for their code all count."""
        self.journal: Journal | None = None
        self.replayed = 0
        """Those of the calls that the journal answered."""
        self.workers: Workers | None = None
        self.watch: Callable[[Account], None] | None = None
        """Hears of each call that has been answered."""
        self._closed = self._rehearsing = False
        self._begun: dict[bytes, Callable[[], Any]] = {}
        """The calls that the workers have, each with the way to wait for its answer."""

    @property
    def spent(self) -> int:
        return self.calls[0]

    def close(self) -> None:
        """After an exception or Ctrl-C, the user's code is left in peace."""
        self._closed = self.users_code

    def call(
        self,
        purpose: Purpose,
        orders: tuple[int, ...],
        function: Callable[..., Any],
        x: Array,
        *rest: Any,
    ) -> Any:
        """function(x, *rest), which counts as one call of each of these orders."""
        if not self.region.contains(x):
            raise AssertionError(f"a call for the purpose '{purpose}' would leave the bounds")
        if self._rehearsing:
            raise _Wanted(Call(orders, function, x, rest))
        if self._closed:
            raise BudgetExhausted("the run has ended")
        begun = self._begun.pop(Call(orders, function, x, rest).key, None) if self._begun else None
        if self.users_code or purpose in _OF_THE_RUN:
            if 0 in orders and not begun and self.calls[0] + len(self._begun) >= self.budget:
                raise BudgetExhausted(f"reached the limit of {self.budget} calls")
            for order in orders:
                self.calls[order] += 1
        if self.journal:
            call = Call(orders, function, x, rest)
            answer = self.journal.answer(call, begun or call.make)
            self.replayed = self.journal.replayed
        else:
            answer = begun() if begun else function(x, *rest)
        if self.watch:
            self.watch(self)
        return answer

    @contextlib.contextmanager
    def ahead(self, readings: Iterable[Callable[[], Any]]) -> Iterator[None]:
        """Let the workers begin the calls that these readings are about to make.

        The readings still run in turn, and `call` hands each its answer. So the results, the
        counts and the journal are those of a run without workers.
        """
        if not self.workers or self._closed or self._begun or self._rehearsing:
            yield
            return
        calls: dict[bytes, Call] = {}
        room = self.budget - self.spent
        for call in filter(None, map(self._rehearsed, readings)):
            if call.key in calls:
                continue
            if (room := room - (0 in call.orders)) < 0:
                break
            if not (self.journal and self.journal.holds(call)):
                calls[call.key] = call
        if len(calls) > 1:
            self._begun = dict(zip(calls, self.workers.begin([*calls.values()]), strict=True))
        try:
            yield
        finally:
            self._begun = {}

    def _rehearsed(self, reading: Callable[[], Any]) -> Call | None:
        """The first call that a reading would make."""
        self._rehearsing = True
        try:
            reading()
        except _Wanted as wanted:
            call: Call = wanted.args[0]
            return call
        finally:
            self._rehearsing = False
        return None
