"""The finest value of a simulation at each recent point, and the pairs that new values make."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from ...evaluation.evaluator import RESIDUALS, Quantity
from ...evaluation.levels import Levels
from ...numerics.accuracy import Estimate
from ...numerics.linearization import Linearization
from ...numerics.matrices import Array, norm, probe
from ...numerics.tensors import is_finite, magnitude
from .errors import Change, LevelErrors, errors_for

_KEPT = 8
"""Limit. Values are kept at so many points: the start, x_k, its trial point and a few on the
step."""
_FIRST_POINTS_ABOVE = 4
"""Tuned. Rougher levels are first ruled out for so many points, and each time for twice as many."""


Computed = tuple[int, Mapping[Quantity, Estimate]]
"""A level, with all that the call for one order has given there."""


class LevelValue(NamedTuple):
    """The finest value so far of one quantity at one point."""

    level: int
    estimate: Estimate
    """As the evaluator gave it."""
    is_last: bool = False
    """Whether a finer level has given no value here."""

    @property
    def value(self) -> Any:
        return self.estimate.value

    @property
    def is_declared(self) -> bool:
        """Whether the function has stated the value's error."""
        return self.estimate.guaranteed and self.estimate.bound < math.inf

    def can_reach(self, level: int) -> bool:
        """Return whether this is rougher than that level, and a call there may do better."""
        return self.level < level and is_finite(self.value) and not self.is_last


class Pair(NamedTuple):
    """Where the last pair of a quantity was made."""

    point: bytes = b""
    number: int = 0
    """That point's place among all the points."""
    size: float = math.inf
    """The norm of the finer value."""


class LevelValues:
    """Makes the calls, and passes on to each quantity's `LevelErrors` what they show."""

    def __init__(self, levels: Levels, compute: Callable[[Array, int, int], Computed]) -> None:
        """`compute(x, order, level)` makes the call for one order, at that level or finer."""
        self._levels, self._compute = levels, compute
        self.errors: dict[Quantity, LevelErrors] = defaultdict(lambda: errors_for(levels))
        self.pairs: dict[Quantity, Pair] = defaultdict(Pair)
        self.declared: set[Quantity] = set()
        """The quantities whose errors the function stated in its last call."""
        self.is_learning = True
        self.count = 0
        """The number of points so far."""
        self._points: dict[bytes, dict[Quantity, LevelValue]] = {}
        self._start = b""
        self._least, self._until, self._stay = 0, 0, _FIRST_POINTS_ABOVE
        self._failures = 0
        """Values that were not finite, since a finer level last mended one."""

    @property
    def least(self) -> int:
        """The level below which the run should not go for now."""
        return self._least if self.count <= self._until else 0

    def stay_above(self, level: int) -> None:
        """Rule out the rougher levels, but only for a while: the cause may pass as x moves on."""
        self._least = min(max(level, self.least), self._levels.last)
        self._until, self._stay = self.count + self._stay, 2 * self._stay

    def held(self, x: Array, quantity: Quantity) -> LevelValue | None:
        here = x.tobytes()
        if here not in self._points:
            return None
        # A point that is still asked for stays, however many trials from it fail.
        self._points[here] = self._points.pop(here)
        return self._points[here].get(quantity)

    def call(self, x: Array, order: int, level: int) -> None:
        here = x.tobytes()
        self._start = self._start or here
        self.count += here not in self._points
        self._points[here] = held = self._points.pop(here, {})
        if len(self._points) > _KEPT:
            del self._points[next(each for each in self._points if each != self._start)]
        level, found = self._finite_values(
            x, order, min(level, self._levels.last), order not in held
        )
        for quantity, computed in found.items():
            new = LevelValue(level, computed)
            if self.is_learning and is_finite(new.value):
                self._learn(x, quantity, held.get(quantity), new)
            held[quantity] = _better(held.get(quantity), new)

    def note_pair(self, x: Array, quantity: Quantity, change: Change, fine: Any) -> None:
        """Learn from a pair at x, whose finer value `fine` came second."""
        if change.distance < math.inf:
            self.errors[quantity].note_pair(change)
            self.pairs[quantity] = Pair(x.tobytes(), self.count, _size(fine))

    def _learn(self, x: Array, quantity: Quantity, old: LevelValue | None, new: LevelValue) -> None:
        errors = self.errors[quantity]
        if new.is_declared:
            self.declared.add(quantity)
            errors.note_stated(new.level, new.estimate.bound)
            return
        self.declared.discard(quantity)
        if quantity in (1, 2):
            errors.assume(new.level, _size(new.value))
        least_span = max(1, min(self._levels.unit, self._levels.last))
        if not (old and is_finite(old.value) and abs(new.level - old.level) >= least_span):
            return
        rough, fine = (old, new) if old.level < new.level else (new, old)
        difference = rough.value - fine.value if quantity == 1 else None
        change = Change(rough.level, fine.level, _distance(rough.value, fine.value), difference)
        if fine is new:
            self.note_pair(x, quantity, change, fine.value)
        elif change.distance < math.inf and errors.note_rougher(change):
            self.pairs[quantity] = Pair(x.tobytes(), self.count, _size(fine.value))

    def _finite_values(self, x: Array, order: int, first: int, may_retry: bool) -> Computed:
        """Return the values, from a finer level if they are not finite and that may help.

        At the start, nothing else can. A trial point is rather rejected: it gets one more try only
        at the first, second, fourth, … failure since a finer level last helped.
        """
        level = first
        while True:
            level, found = self._compute(x, order, level)
            if all(is_finite(each.value) for each in found.values()):
                if level > first:
                    self.stay_above(level)
                    self._failures = 0
                return level, found
            self._failures += level == first
            may_help = self.count == 1 or (level == first and self._failures.bit_count() == 1)
            if level == self._levels.last or not (may_retry and may_help):
                return level, found
            level = min(self._levels.last, level + self.errors[order].span)


def _better(old: LevelValue | None, new: LevelValue) -> LevelValue:
    if old is None or not is_finite(old.value):
        return new
    if not is_finite(new.value):
        return old._replace(is_last=old.is_last or new.level > old.level)
    return new if new.level > old.level else old


def _size(value: Any) -> float:
    return abs(value) if isinstance(value, float) else magnitude(value)


def _distance(first: Any, second: Any) -> float:
    if isinstance(first, float | np.ndarray) and isinstance(second, float | np.ndarray):
        return _size(first - second)
    v = probe(first.shape[0])
    return 2 * norm(first @ v - second @ v)


class FitSteps:
    """Takes a fit's step to a tighter tol as a pair, which costs no call.

    The trapezoid rule r(x + s) ≈ r(x) + ½ (J + J₊) s carries the rougher residuals to the new
    point. It errs by O(‖s‖³), which after the first few steps is far below the error of a tol.
    """

    def __init__(self, values: LevelValues) -> None:
        self._values = values
        self._last: tuple[Array, int, Linearization] | None = None

    def note(self, x: Array, level: int, now: Linearization) -> None:
        """Learn from the step to x, where r and J are those of this level."""
        last, self._last = self._last, (x, level, now)
        if last is None or level <= last[1] or (x == last[0]).all():
            return
        s, rough, before = x - last[0], last[1], last[2]
        first, second = before.jacobian @ s, now.jacobian @ s
        carried = before.residuals + (first + second) / 2
        miss, bend = norm(carried - now.residuals), norm(second - first)
        # The terms of the series fall by about bend / ‖J s‖ each.
        is_resolved = miss * norm(first) > bend * bend
        cost, gradient = now.loss.cost(now.residuals), now.gradient()
        found: dict[Quantity, tuple[float, Array | float]] = {
            0: (abs(now.loss.cost(carried) - cost), cost),
            1: (norm(now.gradient(carried) - gradient), gradient),
            RESIDUALS: (miss, now.residuals),
        }
        for quantity, (distance, value) in found.items():
            # Otherwise the distance is too large, and of use only if it lowers the bound.
            if is_resolved or 2 * distance < self._values.errors[quantity].bounds[rough]:
                self._values.note_pair(x, quantity, Change(rough, level, distance), value)
