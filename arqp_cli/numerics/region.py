"""Where a point may lie: anywhere, or in a box.

`around` turns a region of points into one of displacements, which holds the origin. There a
variable is on a bound exactly if that bound is 0.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from .matrices import EPSILON, Array

Mask: TypeAlias = NDArray[np.bool_]

_ALMOST = 1 - 8 * EPSILON  # Rounding: a step to a bound may be scaled and summed on its way here.


def any_of(mask: Mask) -> bool:
    """Return `mask.any()`, which takes several times as long for a few entries."""
    return bool(mask[mask.argmax()])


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

    def rooms(self, x: Array) -> tuple[Array, Array]:
        """Return how far each variable may fall from x, and how far it may rise."""
        return np.full(len(x), math.inf), np.full(len(x), math.inf)

    def inward(self, x: Array, steps: Array, span: float) -> tuple[Array, Array]:
        """Return for each variable the side to turn to, and the step that fits there `span` times.

        The side is 0 where the whole step fits both ways. A fixed variable's step is 0.
        """
        return np.zeros(len(x)), steps

    def closed_at(self, x: Array, sides: Array) -> Box:
        """Return this region with a bound at x on these sides: 1 above, −1 below, 0 neither."""
        far = np.full(len(x), math.inf)
        return Box(
            np.where(sides < 0, x, self.project(-far)), np.where(sides > 0, x, self.project(far))
        )


FREE = Region()


class Box(Region):
    """The points from `lower` to `upper`, either of which may be infinite."""

    def __init__(self, lower: Array, upper: Array) -> None:
        self.lower, self.upper = lower, upper

    @cached_property
    def _on_bounds(self) -> tuple[Mask, Mask]:
        """The variables that lie on their lower bound at the origin, and on their upper one."""
        return self.lower == 0, self.upper == 0

    @cached_property
    def is_origin_inside(self) -> bool:
        """Whether no variable is on a bound at the origin."""
        low, high = self._on_bounds
        return not any_of(low | high)

    def contains(self, x: Array) -> bool:
        return not (any_of(x < self.lower) or any_of(x > self.upper))

    def is_clear_of(self, s: Array) -> bool:
        """Return whether a displacement stays short of every bound."""
        return not any_of((s <= _ALMOST * self.lower) | (s >= _ALMOST * self.upper))

    def project(self, x: Array) -> Array:
        return np.minimum(np.maximum(x, self.lower), self.upper)

    def around(self, x: Array) -> Box:
        return Box(self.lower - x, self.upper - x)

    def scaled(self, weights: Array) -> Box:
        return Box(self.lower / weights, self.upper / weights)

    def moved(self, x: Array, s: Array) -> Array:
        # Rounding cannot take a shorter step beyond its bound.
        point, stretched = x + s, s / _ALMOST
        np.putmask(point, stretched <= self.lower - x, self.lower)
        np.putmask(point, stretched >= self.upper - x, self.upper)
        return point

    def held(self, s: Array) -> Array:
        s = np.where(s <= _ALMOST * self.lower, self.lower, s)
        return np.where(s >= _ALMOST * self.upper, self.upper, s)

    def room(self, v: Array) -> float:
        # Of each pair of ratios, that of the bound ahead is the greater. 0 / 0 is left out.
        with np.errstate(all="ignore"):
            ratios = np.fmax(self.lower / v, self.upper / v)
        return float(np.fmin.reduce(ratios, where=v != 0, initial=math.inf))

    def reduced(self, gradient: Array) -> Array:
        reduced = gradient.copy()
        np.putmask(reduced, self.binding(gradient), 0.0)
        return reduced

    def feasible(self, lines: Sequence[Array]) -> Sequence[Array]:
        return [-self.reduced(sign * v) for v in lines for sign in (1, -1)]

    def rooms(self, x: Array) -> tuple[Array, Array]:
        return x - self.lower, self.upper - x

    def inward(self, x: Array, steps: Array, span: float) -> tuple[Array, Array]:
        down, up = self.rooms(x)
        sides = np.where(np.minimum(down, up) >= steps, 0.0, np.where(up >= down, 1.0, -1.0))
        return sides, np.where(sides, np.minimum(steps, np.maximum(down, up) / span), steps)

    def binding(self, gradient: Array) -> Mask:
        """Return a mask of the variables that are fixed, or on a bound that −g points beyond."""
        low, high = self._on_bounds
        found: Mask = (low & (high | (gradient > 0))) | (high & (gradient < 0))
        return found


def region_of(lower: Array, upper: Array) -> Region:
    """Infinite bounds are none."""
    return Box(lower, upper) if np.isfinite(lower).any() or np.isfinite(upper).any() else FREE
