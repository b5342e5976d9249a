"""The evaluator: the one way from a run to its problem's code, with the one store of values.

A request names a point x, a quantity and, for a simulation, a level. The evaluator answers from its
store if it can. Otherwise the problem's adapter makes the calls, through the evaluator's `Account`,
and returns everything that they gave: with `jac=True`, a request for f stores the gradient too. All
that changes during a run is here, so a problem can serve many runs.

Each value is an `Estimate`. Its bound is the error that the value itself shows: a format shorter
than double precision, an asymmetric Hessian, or the truncation of a difference. That is 0 for a
value taken as exact. It is `guaranteed` only if the user's function has stated it.
"""

from __future__ import annotations

import copy
import itertools
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from enum import StrEnum
from functools import partial
from typing import Any, Protocol, TypeAlias

import numpy as np

from ..numerics.accuracy import Estimate
from ..numerics.linearization import Linearization
from ..numerics.losses import Loss
from ..numerics.matrices import Array
from ..numerics.region import Region
from ..support.errors import marks_an_edge
from .account import Account
from .levels import Levels


class Part(StrEnum):
    """The parts of a sum of squares f = ½‖r‖²."""

    RESIDUALS = "residuals"
    JACOBIAN = "jacobian"
    COLUMN_ERRORS = "column errors"
    """Those of `Linearization`. They come with an inexact Jacobian, and are never asked for."""


RESIDUALS, JACOBIAN, COLUMN_ERRORS = Part.RESIDUALS, Part.JACOBIAN, Part.COLUMN_ERRORS

Quantity: TypeAlias = int | Part
"""A derivative of f by its order, where order 0 is f; or a part of a sum of squares."""


_CACHED_NUMBERS = 2**21  # Limit. Each quantity keeps 16 MB of points and values, or its last two.
_BATCH_NUMBERS = 2**21  # Limit. The points of one batch take up to 16 MB.
_ENTRY_OVERHEAD = 40  # Measured. A dictionary's entry takes as much memory as so many numbers.

Evaluation: TypeAlias = dict[Quantity, Estimate]
"""All that the calls for one request gave."""
Adapter: TypeAlias = Callable[["Evaluator", Array, Quantity, int | None], Evaluation]
"""Answers a request (x, quantity, level) by calls of the problem's code, and checks them."""


class Function(Protocol):
    """What an evaluator needs of a problem."""

    n: int
    is_builtin: bool
    is_fit: bool
    levels: Levels | None
    loss: Loss

    def knows(self, order: int) -> bool: ...

    def true_value(self, x: Array) -> float: ...

    def derivative(self, x: Array, order: int) -> Any: ...

    def part_of_fit(self, x: Array, part: Part) -> Any: ...

    def adapter(self) -> Adapter:
        """Return a new adapter for the user's code. It may keep state for one run."""


class Evaluator:
    """Typed values of one problem, with their errors.

    The user's code is dear, so its recent values are cached and no call is repeated. A built-in
    problem is cheap and exact, and is called for each request.
    """

    def __init__(self, problem: Function, account: Account | None = None) -> None:
        """Evaluators that share an `account` share its counts and budget, but not their caches."""
        self.problem = problem
        self.account = account or Account(users_code=not problem.is_builtin)
        self.region = self.account.region
        self._adapter = None if problem.is_builtin else problem.adapter()
        self._counts_builtin_calls = True
        self._level: int | None = None
        self._on_batch: Callable[[int], None] | None = None
        self._whole: Evaluator | None = None
        """The evaluator of which this is a view. The adapter's own differences start from that."""
        self._usual = [problem.levels.last if problem.levels else None]
        """Holds the level of a request that names none. Views share it, but for a report's."""
        self.account.has_levels = problem.levels is not None
        self._cache: dict[Quantity, dict[tuple[bytes, int | None], Estimate]]
        self._cache = defaultdict(dict)

    def for_reporting(self) -> Evaluator:
        """Return a view for the true values of a report or an audit, which are no part of the run.

        Calls of the user's code still count, since the user's own counter sees them.
        """
        view = self._view()
        view._counts_builtin_calls, view._usual = False, [*self._usual]
        return view

    def at_level(
        self, level: int | None, on_batch: Callable[[int], None] | None = None
    ) -> Evaluator:
        """Return a view whose `values` are at this level. `on_batch` hears the size of each
        batch."""
        if level == self._level and on_batch is self._on_batch:
            return self
        view = self._view()
        view._level, view._on_batch = level, on_batch
        return view

    def stay_at(self, level: int) -> None:
        """Let a simulation stand for its function at this level."""
        self._usual[0] = level

    def within(self, region: Region) -> Evaluator:
        """Return a view whose `values` keep to a part of the region."""
        view = self._view()
        view.region = region
        return view

    def _view(self) -> Evaluator:
        """Return an evaluator with the same store, adapter and account."""
        view = copy.copy(self)
        view._whole = self._whole or self
        return view

    def evaluate(self, x: Array, quantity: Quantity, level: int | None = None) -> Estimate:
        """Return a quantity that the problem gives. A simulation's usual level is its last."""
        if self._adapter is None:
            return Estimate(self._call_builtin(x, quantity), 0.0, False)
        level = self._usual[0] if level is None else level
        key, cache = (x.tobytes(), level), self._cache[quantity]
        if key not in cache:
            for each, computed in self._adapter(self._whole or self, x, quantity, level).items():
                self._store(each, key, computed)
        return cache[key]

    def values(self, points: Iterable[Array], quantity: Quantity) -> list[Any]:
        """Return the values at points of our own choosing, from the workers if there are any.

        A point that rounding has put beyond a bound is moved onto it. A value is None where the
        function raises a `ValueError` or an `ArithmeticError`, which marks the edge of its domain.
        """
        account, found = self.account, list[Any]()
        waiting = map(self.region.project, points)
        for first in waiting:
            batch = [first, *itertools.islice(waiting, _BATCH_NUMBERS // len(first))]
            if self._on_batch:
                self._on_batch(len(batch))
            has_started = account.workers and account.start_workers(self._requests(batch, quantity))
            try:
                for x in batch:
                    try:
                        found.append(self.evaluate(x, quantity, self._level).value)
                    except Exception as error:
                        if not marks_an_edge(error):
                            raise
                        found.append(None)
            finally:
                if has_started:
                    account.release_workers()
        return found

    def lookup(self, x: Array, quantity: Quantity) -> Estimate | None:
        """Return the value at x of the highest level so far, up to the usual. No call is made."""
        if self._adapter is None:
            return self.evaluate(x, quantity)
        here, cache = x.tobytes(), self._cache[quantity]
        if (usual := self._usual[0]) is None:
            return cache.get((here, None))
        levels = [level or 0 for point, level in cache if point == here and (level or 0) <= usual]
        return cache[here, max(levels)] if levels else None

    def remember(self, x: Array, quantity: Quantity, computed: Estimate) -> None:
        """Store a value that the caller has worked out from others."""
        self._store(quantity, (x.tobytes(), self._usual[0]), computed)

    def forget(self, quantity: Quantity) -> None:
        self._cache[quantity].clear()

    def linearization(self, x: Array, level: int | None = None) -> Linearization:
        """Return a fit's r and J at x: the finest that are cached, or else new ones at `level`."""
        residuals = self.lookup(x, RESIDUALS) or self.evaluate(x, RESIDUALS, level)
        jacobian = self.lookup(x, JACOBIAN) or self.evaluate(x, JACOBIAN, level)
        errors = self._adapter and self.lookup(x, COLUMN_ERRORS)
        return Linearization(
            residuals.value, jacobian.value, self.problem.loss, errors.value if errors else None
        )

    def refine_differences(self, x: Array) -> bool:
        """Measure the noise of a fit at x, and difference with more care. True if that helps."""
        level, refine = self._usual[0], getattr(self._adapter, "refine", None)
        found: Evaluation = refine(self._whole or self, x, level) if refine else {}
        for each, computed in found.items():
            self._store(each, (x.tobytes(), level), computed)
        return bool(found)

    @property
    def masked(self) -> Any:
        """The mask of a fit's residuals that are left out; None if there are none."""
        return getattr(self._adapter, "masked", None)

    def cached_samples(self, order: int) -> list[tuple[Array, int | None, Any]]:
        """Return the oldest and the newest cached value of this order, as (x, level, value)."""
        cache = self._cache[order]
        ends = dict.fromkeys([*cache][:1] + [*cache][-1:])
        return [(np.frombuffer(x).copy(), level, cache[x, level].value) for x, level in ends]

    def highest_order_below(self, order: int) -> int:
        """Return the highest order under this one that the problem gives."""
        return max(k for k in range(order) if k == 0 or self.problem.knows(k))

    def _call_builtin(self, x: Array, quantity: Quantity) -> Any:
        problem = self.problem
        if isinstance(quantity, Part):
            # These come with f and with the gradient, so they are no calls of their own.
            return problem.part_of_fit(x, quantity)
        orders = (quantity,) if self._counts_builtin_calls else ()
        if quantity == 0:
            return self.account.call(orders, problem.true_value, x)
        return self.account.call(orders, problem.derivative, x, quantity)

    def _requests(self, points: Sequence[Array], quantity: Quantity) -> Iterator[Callable[[], Any]]:
        """Yield the adapter's work for each point that is not in the store."""
        level = self._usual[0] if self._level is None else self._level
        for x in points:
            if self._adapter and (x.tobytes(), level) not in self._cache[quantity]:
                yield partial(self._adapter, self._whole or self, x, quantity, level)

    def _store(self, quantity: Quantity, key: tuple[bytes, int | None], computed: Estimate) -> None:
        cache, n = self._cache[quantity], self.problem.n
        if isinstance(quantity, Part):
            # An operator has no size, and may hold anything.
            entries = getattr(computed.value, "size", _CACHED_NUMBERS)
        else:
            entries = n**quantity
        size = n + entries + _ENTRY_OVERHEAD
        # A value that is stored again becomes the newest, and pushes no other out.
        cache.pop(key, None)
        if len(cache) >= 2 and (len(cache) + 1) * size > _CACHED_NUMBERS:
            del cache[next(iter(cache))]
        cache[key] = computed
