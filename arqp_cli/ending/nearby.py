"""The user's function near the point at which a run would end, and searches for a lower value.

The final check measures curvature only to propose directions. These searches then judge each one by
the values of f alone, so a poor measurement costs calls and never a wrong move.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from ..methods.paper import Paper
from ..numerics.accuracy import least_rounding
from ..numerics.matrices import Array, norm

_FARTHEST = 100.0
"""Limit. No variable moves by more than this times max(1, its size). A far larger rate could make
a simulation stiff."""
_FARTHEST_FROM_ZERO = 1e10
"""Limit. A variable that has always been 0 has shown no size, and may be in any unit."""
_LONGER = 10.0  # Derived. On a parabola, one of these lengths makes a third of the best decrease.
_MOST_LENGTHS = 30  # Limit. They span the range between the limits on a move.
_LEAST_SHARE = 1e-7  # Limit. A first step is seldom too long by more than this factor.
_CLEAR_RISE = 100.0  # Derived. A rise of so many times the error of f has two digits.
_SIMULATED = 1e-3, 3e-2
"""Tuned. A simulation's error may jump, so its differences span the root of its tol, within these
shares of x."""


class Line(NamedTuple):
    """What the values of f have shown along one direction."""

    step: Array
    """The best step, or the last one that was tried."""
    change: float
    """The change of f over that step."""


class Nearby:
    """Values at x + s, for the steps s that the final check chooses."""

    def __init__(self, method: Paper) -> None:
        self.point = point = method.point
        self.x, self.region, self._meter = point.x, method.region, method.meter
        self.max_step = method.c.max_step or math.inf
        self.value, bound, _ = point.value_within(math.inf, 0.0)
        self.gradient, self.gradient_error, _ = point.estimates[1]
        rounding = least_rounding(self.value, float(np.abs(self.gradient * self.x).sum()), 0.0)
        self.error = max(bound, rounding)
        """The error of a value of f."""
        self.has_risen = False
        """Whether a search has ended at a clear rise of f."""
        self.is_loose = np.maximum(*self.region.rooms(self.x)) > 0
        """The variables that equal bounds do not fix."""
        seen = np.maximum(np.abs(self.x), method.extent)
        self.limits = np.where(seen > 0, _FARTHEST * np.maximum(seen, 1.0), _FARTHEST_FROM_ZERO)
        self.sizes = sizes_of(method)
        levels, self.least_share = method.oracle.levels, 0.0
        """The share of a variable's size over which a simulation's gradient is differenced."""
        if levels and method.c.climbs and not method.oracle.is_differenced:
            root = math.sqrt(levels.tol(method.oracle.level or 0))
            self.least_share = min(max(root, _SIMULATED[0]), _SIMULATED[1])

    def values(self, steps: Iterable[Array], order: int) -> list[Any]:
        """Return the change of f, or of the gradient, over each step; NaN where it has no value."""
        centre = self.gradient if order else self.value
        points = [self.region.moved(self.x, s) for s in steps]
        found = self._meter.sample(
            self.x, points, order, self.gradient_error if order else self.error
        )
        return [math.nan * centre if each is None else each - centre for each in found]

    def backtrack(self, step: Array, decrement: float, level: float) -> Line:
        """Shorten a step that promises this decrement, until it lowers f by more than `level`."""
        share, most = min(1.0, self._room(step)), min(1.0, self.max_step / (norm(step) or 1.0))
        (change,) = self.values([share * step], 0)
        # A limit on the move must not hide the decrease. It grows while f is seen to fall.
        while share < most and -level <= change < -_CLEAR_RISE * self.error:
            share = min(most, _FARTHEST * share)
            (change,) = self.values([share * step], 0)
        while not change < -level and 2 * decrement * share > _LONGER * level:
            share /= _LONGER
            (change,) = self.values([share * step], 0)
        return Line(share * step, change)

    def search(self, step: Array, level: float) -> Line:
        """Lengthen a step for as long as f falls, or stays within its error of `level`."""
        best, room = Line(0 * step, 0.0), self._room(step)
        share, rising, level_at = min(1.0, room), math.inf, 0.0
        for _ in range(_MOST_LENGTHS):
            line = Line(share * step, self.values([share * step], 0)[0])
            if best.change < -level and not line.change < best.change:
                break
            if line.change <= _CLEAR_RISE * level:
                best, level_at = min(best, line, key=lambda each: each.change), share
                share *= _LONGER**2 if abs(line.change) <= self.error else _LONGER
                share = min(share, room)
            else:
                rising, self.has_risen = share, True
                # A far larger rise, on the first try, may have passed over all there is to gain.
                if level_at or line.change <= _CLEAR_RISE**2 * level or share < _LEAST_SHARE:
                    break
                share /= _LONGER**2
            if share == level_at or share >= rising:
                break
        if best.change < -level:
            return best
        return Line(rising * step, math.inf) if rising < math.inf else line

    def _room(self, step: Array) -> float:
        """Return the largest multiple of a step that may be tried."""
        if not step.any():
            return 1.0
        return float(min(1 / np.max(np.abs(step) / self.limits), self.max_step / norm(step)))


def sizes_of(method: Paper) -> Array:
    """Return each variable's size over the run; a typical one where it has always been 0."""
    sizes = np.maximum(np.abs(method.point.x), method.extent)
    if sizes.all():
        return np.asarray(sizes)
    return np.where(sizes > 0, sizes, np.median(sizes[sizes > 0]) if sizes.any() else 1.0)
