"""Where a point may lie: anywhere, or in a box.

`around` turns a region of points into one of displacements, which holds the origin. There a
variable is on a bound exactly if that bound is 0.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from ..lazy import lazy
from .matrices import EPSILON, Array

Mask: TypeAlias = NDArray[np.bool_]

_ALMOST = 1 - 8 * EPSILON  # Rounding: a step to a bound may be scaled and summed on its way here.


class Region:
    """All of space."""

    def contains(self, x: Array) -> bool:
        return True

    def project(self, x: Array) -> Array:
        return x

    def around(self, x: Array) -> Region:
        """The displacements that are allowed from x."""
        return self

    def scaled(self, weights: Array) -> Region:
        """The same region in the variables x / weights."""
        return self

    def moved(self, x: Array, s: Array) -> Array:
        """x + s, held within the region. A step that reaches a bound lands exactly on it."""
        return x + s

    def held(self, s: Array) -> Array:
        """A displacement within the region, exactly on each bound that it reaches."""
        return s

    def room(self, v: Array) -> float:
        """The largest multiple of v that is allowed from the origin."""
        return math.inf

    def reduced(self, gradient: Array) -> Array:
        """Return a gradient at the origin, with zeros for the variables whose bound is binding."""
        return gradient

    def feasible(self, lines: Sequence[Array]) -> Sequence[Array]:
        """Directions that may be taken from the origin, as near as can be to these lines."""
        return lines


FREE = Region()


class Box(Region):
    """The points from `lower` to `upper`, either of which may be infinite."""

    def __init__(self, lower: Array, upper: Array) -> None:
        self.lower, self.upper = lower, upper

    @lazy
    def is_origin_inside(self) -> bool:
        """Whether no variable is on a bound at the origin."""
        return bool(
            np.count_nonzero(self.lower) + np.count_nonzero(self.upper) == 2 * len(self.lower)
        )

    def contains(self, x: Array) -> bool:
        return not np.count_nonzero((x < self.lower) | (x > self.upper))

    def is_clear_of(self, s: Array) -> bool:
        """Return whether a displacement stays short of every bound."""
        return not np.count_nonzero((s <= _ALMOST * self.lower) | (s >= _ALMOST * self.upper))

    def project(self, x: Array) -> Array:
        return np.minimum(np.maximum(x, self.lower), self.upper)

    def around(self, x: Array) -> Box:
        return Box(self.lower - x, self.upper - x)

    def scaled(self, weights: Array) -> Box:
        return Box(self.lower / weights, self.upper / weights)

    def moved(self, x: Array, s: Array) -> Array:
        point = self.project(x + s)
        np.copyto(point, self.lower, where=s <= _ALMOST * (self.lower - x))
        np.copyto(point, self.upper, where=s >= _ALMOST * (self.upper - x))
        return point

    def held(self, s: Array) -> Array:
        s = np.where(s <= _ALMOST * self.lower, self.lower, s)
        return np.where(s >= _ALMOST * self.upper, self.upper, s)

    def room(self, v: Array) -> float:
        moving = v != 0
        ends = np.where(v < 0, self.lower, self.upper)
        return float(np.min(ends[moving] / v[moving], initial=math.inf))

    def reduced(self, gradient: Array) -> Array:
        if self.is_origin_inside:
            return gradient
        return np.where(self.binding(gradient), 0.0, gradient)

    def feasible(self, lines: Sequence[Array]) -> Sequence[Array]:
        return [-self.reduced(sign * v) for v in lines for sign in (1, -1)]

    def binding(self, gradient: Array) -> Mask:
        """Return a mask of the variables that are fixed, or on a bound that −g points beyond."""
        low, high = self.lower == 0, self.upper == 0
        found: Mask = (low & (high | (gradient > 0))) | (high & (gradient < 0))
        return found


def region_of(lower: Array, upper: Array) -> Region:
    """Infinite bounds are none."""
    return Box(lower, upper) if np.isfinite(lower).any() or np.isfinite(upper).any() else FREE
