"""Evaluate a function at points of our own choosing, in batches and within the bounds."""

from __future__ import annotations

import copy
import itertools
import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from ..evaluation.evaluator import Evaluator
from ..evaluation.values import Quantity
from ..taylor.matrices import Array, norm
from ..taylor.region import Box

_BATCH_NUMBERS = 2**21  # Limit. 16 MB of points at a time.
_STEPS = 10.0 ** -np.arange(2, 10)  # Derived. They span the best step for any usable precision.
_CLEAR_GAP = 30.0  # Derived. Of seven spreads, the least is seldom this far below the error.


class Prober:
    """An evaluator as differences see it: batches of values at one `tol`, within a region."""

    def __init__(
        self,
        evaluator: Evaluator,
        tol: float | None = None,
        on_batch: Callable[[int], None] | None = None,
    ) -> None:
        """`on_batch` is told the number of points in each batch."""
        self._evaluator, self._tol, self._on_batch = evaluator, tol, on_batch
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
            found += self._evaluator.evaluate_batch(batch, quantity, self._tol)
        return found

    def rooms(self, x: Array) -> tuple[Array, Array]:
        """How far each variable may fall, and rise."""
        if isinstance(self.region, Box):
            return x - self.region.lower, self.region.upper - x
        return np.full(len(x), math.inf), np.full(len(x), math.inf)

    def inward(self, x: Array, steps: Array, span: float) -> tuple[Array, Array]:
        """For each variable, the side to turn to and the reach that fits there `span` times.

        The side is 0 where the whole reach fits both ways. A fixed variable's reach is 0.
        """
        down, up = self.rooms(x)
        sides = np.where(np.minimum(down, up) >= steps, 0.0, np.where(up >= down, 1.0, -1.0))
        return sides, np.where(sides, np.minimum(steps, np.maximum(down, up) / span), steps)

    def with_bounds_at(self, x: Array, closed: Array) -> Prober:
        """With a bound at x on the side, 1 or −1, that is closed to each variable."""
        down, up = self.rooms(x)
        inside = self.region.project(x - down), self.region.project(x + up)
        ends = np.where(closed < 0, x, inside[0]), np.where(closed > 0, x, inside[1])
        one_sided = copy.copy(self)
        one_sided.region = Box(*ends)
        return one_sided

    def move_off_bounds(self, x: Array, sizes: Array) -> tuple[Array, Array]:
        """A point near x, and sizes that a direction for `disagreement` may have there."""
        sides, steps = self.inward(x, _STEPS[0] * sizes, 2)
        return self.region.project(x + sides * steps), np.where(sides, steps / _STEPS[0], sizes)


def disagreement(
    function: Callable[[list[Array]], list[Any]], x: Array, v: Array, claimed: Array
) -> Array | None:
    """The derivative of `function` along v by differences, if it clearly is not `claimed`.

    Central differences are taken over eight decades of steps. The two neighbours that agree best
    give the answer, and no step at all may come near the claim.
    """
    values, quotients = function([x + sign * h * v for h in _STEPS for sign in (1, -1)]), []
    for h, ahead, behind in zip(_STEPS, values[::2], values[1::2], strict=True):
        if ahead is not None and behind is not None and np.isfinite(change := ahead - behind).all():
            quotients.append(np.atleast_1d(change / (2 * h)))
    # Equal values show a plateau or a short format, not a slope of zero.
    pairs = [(norm(a - b), b) for a, b in itertools.pairwise(quotients) if a.any() and b.any()]
    if not pairs:
        return None
    spread, best = min(pairs, key=lambda pair: pair[0])
    gap = min(norm(claimed - quotient) for quotient in quotients)
    return best if gap > _CLEAR_GAP * spread and gap > 0.5 * norm(claimed - best) else None
