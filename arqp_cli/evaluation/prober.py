"""Evaluate a function at points of our own choosing, in batches and within the bounds."""

from __future__ import annotations

import copy
import itertools
import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from ..numerics.matrices import Array
from ..numerics.region import Box
from .evaluator import Evaluator, Quantity

_BATCH_NUMBERS = 2**21  # Limit. 16 MB of points at a time.


class Prober:
    """An evaluator as differences see it: batches of values at one `level`, within a region."""

    def __init__(
        self,
        evaluator: Evaluator,
        level: int | None = None,
        on_batch: Callable[[int], None] | None = None,
    ) -> None:
        """`on_batch` is told the number of points in each batch."""
        self._evaluator, self._level, self._on_batch = evaluator, level, on_batch
        self.region = evaluator.region

    def values(self, points: Iterable[Array], quantity: Quantity) -> list[Any]:
        """Return the values at independent points, with None where the function has none.

        A point that rounding has put beyond a bound is moved onto it.
        """
        found: list[Any] = []
        waiting = map(self.region.project, points)
        for first in waiting:
            batch = [first, *itertools.islice(waiting, _BATCH_NUMBERS // len(first))]
            if self._on_batch:
                self._on_batch(len(batch))
            found += self._evaluator.evaluate_batch(batch, quantity, self._level)
        return found

    def rooms(self, x: Array) -> tuple[Array, Array]:
        """Return how far each variable may fall, and how far it may rise."""
        if isinstance(self.region, Box):
            return x - self.region.lower, self.region.upper - x
        return np.full(len(x), math.inf), np.full(len(x), math.inf)

    def inward(self, x: Array, steps: Array, span: float) -> tuple[Array, Array]:
        """Return for each variable the side to turn to, and the step that fits there `span` times.

        The side is 0 where the whole step fits both ways. A fixed variable's step is 0.
        """
        if not isinstance(self.region, Box):
            return np.zeros(len(x)), steps
        down, up = self.rooms(x)
        sides = np.where(np.minimum(down, up) >= steps, 0.0, np.where(up >= down, 1.0, -1.0))
        return sides, np.where(sides, np.minimum(steps, np.maximum(down, up) / span), steps)

    def with_bounds_at(self, x: Array, closed: Array) -> Prober:
        """Return a prober with a bound at x on each variable's `closed` side, 1 or −1."""
        down, up = self.rooms(x)
        inside = self.region.project(x - down), self.region.project(x + up)
        ends = np.where(closed < 0, x, inside[0]), np.where(closed > 0, x, inside[1])
        one_sided = copy.copy(self)
        one_sided.region = Box(*ends)
        return one_sided
