"""A run's access to its problem. All that changes during a run is here, and none in the problem."""

from __future__ import annotations

import copy
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np

from ..differences.derivatives import Differences
from ..differences.probes import Prober, probed
from ..taylor.matrices import Array
from .account import Account, Purpose

RESIDUALS, JACOBIAN = -1, -2
"""What to ask for, in place of an order, of a sum of squares."""
_REMEMBERED_NUMBERS = 2**21  # Limit. For each order: 16 MB of points and values, or the last two.


class Computed(NamedTuple):
    value: Any
    doubt: float = 0.0
    """An estimate of the value's error, if it showed a flaw."""


Reading = Callable[["Evaluator", Array, int, float | None], dict[int, Computed]]
"""Answers (x, order, tol) by means of `Evaluator.call`, with any other order that comes with it."""


class Subject(Protocol):
    """What a ledger needs of a problem."""

    n: int
    is_builtin: bool
    tightest: float | None

    def knows(self, order: int) -> bool: ...

    def true_value(self, x: Array) -> float: ...

    def derivative(self, x: Array, order: int) -> Any: ...

    def reading(self) -> Reading:
        """A fresh one, for one run."""


class Evaluator:
    def __init__(self, subject: Subject, account: Account | None = None) -> None:
        """The parts of a sum share the `account` of the whole."""
        self.account, self.purpose = account or Account(not subject.is_builtin), Purpose.METHOD
        self.subject, self._read = subject, subject.reading()
        self._memory: dict[int, dict[tuple[bytes, float | None], Computed]] = defaultdict(dict)
        self._doubts: dict[int, float] = {}

    def serving(self, purpose: Purpose) -> Evaluator:
        """The same ledger, for calls with another purpose."""
        view = copy.copy(self)
        view.purpose = purpose
        return view

    def call(
        self, orders: tuple[int, ...], function: Callable[..., Any], x: Array, *rest: Any
    ) -> Any:
        return self.account.call(self.purpose, orders, function, x, *rest)

    def evaluate(self, x: Array, order: int, tol: float | None = None) -> Any:
        """f, or a derivative that the problem knows. A simulation's `tol` is its tightest at None.

        The user's code is dear, so its recent answers are remembered and no call is repeated.
        """
        if (subject := self.subject).is_builtin:
            if order > 0:
                return self.account.call(self.purpose, (order,), subject.derivative, x, order)
            if order == 0:
                return self.account.call(self.purpose, (0,), subject.true_value, x)
            return self._read(self, x, order, None)[order].value
        key = x.tobytes(), tol or self.subject.tightest
        if key not in self._memory[order]:
            for k, answer in self._read(self, x, order, key[1]).items():
                self._keep(k, key, answer)
        value, self._doubts[order] = self._memory[order][key]
        return value

    def probes(self, points: Sequence[Array], order: int, tol: float | None = None) -> list[Any]:
        """The values at points of our own choosing, none of which waits for another.

        Each is None where the bounds, or the function itself, refuse the point.
        """
        evaluate, region = partial(self.evaluate, tol=tol), self.account.region
        with self.account.ahead(self._unknown(points, order, tol)):
            return [probed(evaluate, x, order) if region.contains(x) else None for x in points]

    def _unknown(
        self, points: Sequence[Array], order: int, tol: float | None
    ) -> Iterator[Callable[[], Any]]:
        tol = tol or self.subject.tightest
        for x in points:
            if self.account.region.contains(x) and (x.tobytes(), tol) not in self._memory[order]:
                yield partial(self._read, self, x, order, tol)

    def recall(self, x: Array, order: int) -> Computed | None:
        """What is remembered at x, for the tightest `tol`. The user's code is not called."""
        if self.subject.is_builtin:
            return Computed(self.evaluate(x, order))
        here = x.tobytes()
        found = {tol or 0.0: it for (at, tol), it in self._memory[order].items() if at == here}
        return found[min(found)] if found else None

    def witnesses(self, order: int) -> list[tuple[Array, float | None, Any]]:
        """The oldest and the newest that is remembered of this order, as (x, tol, value)."""
        memory = self._memory[order]
        ends = dict.fromkeys([*memory][:1] + [*memory][-1:])
        return [(np.frombuffer(at).copy(), tol, memory[at, tol].value) for at, tol in ends]

    def doubt(self, order: int) -> float:
        """That of the last value of this order."""
        return self._doubts.get(order, 0.0)

    def best(self, x: Array, order: int) -> Computed:
        """The true value or derivative; or the best difference, with its estimated error."""
        if order == 0 or self.subject.knows(order):
            return Computed(self.evaluate(x, order), self.doubt(order))
        # An exception at x itself is the caller's to see, unlike one at a probe.
        self.evaluate(x, known := self.below(order))
        differences = Differences(Prober(self.probes, self.account.region), len(x))
        return Computed(*differences.derivative(x, order, known, 0.0))

    def below(self, order: int) -> int:
        """The highest order under this one that the problem knows."""
        return max(k for k in range(order) if k == 0 or self.subject.knows(k))

    def _keep(self, order: int, key: tuple[bytes, float | None], answer: Computed) -> None:
        memory, n = self._memory[order], self.subject.n
        # A dictionary's own overhead is worth about 40 numbers.
        size = n + (n**order if order >= 0 else _size(answer.value)) + 40
        if (len(memory) + 1) * size > _REMEMBERED_NUMBERS and len(memory) >= 2:
            del memory[next(iter(memory))]
        memory[key] = answer


def _size(value: Any) -> int:
    """At most how many numbers a value holds. One of a negative order may have any shape."""
    if isinstance(value, tuple):
        return sum(map(_size, value))
    return int(getattr(value, "size", _REMEMBERED_NUMBERS))
