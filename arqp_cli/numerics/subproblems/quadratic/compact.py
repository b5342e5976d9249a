"""The quadratic subproblems for a limited-memory matrix, in time linear in n.

For B = γI − W'M⁻¹W, Woodbury's formula gives (B + λI)⁻¹ = (I + W'(τM − WW')⁻¹W) / τ, with τ = γ + λ
(Byrd, Nocedal and Schnabel, Math. Program. 63, 1994). So every vector needed is a combination of g
and W's rows, and Newton's iteration on λ runs on its few coefficients.
"""

from __future__ import annotations

import math

from ...compact import Compact, inverse_of
from ...matrices import Array, dot, norm
from ...work import work
from .secular import FINELY, LEEWAY, Ball, Cubic, Solution

_NEWTON_STEPS = 50  # Limit. From λ = 0 the iteration rises monotonically, and soon quadratically.


class CompactSolver:
    """Solves the secular equation within the span of the gradient and the stored pairs."""

    def __init__(self, gradient: Array, matrix: Compact) -> None:
        self._matrix, self._size = matrix, norm(gradient)
        self._unit = gradient / (self._size or 1.0)
        self._parts = matrix.projected(self._unit)

    def solve(self, goal: Ball | Cubic, guess: float = 0.0) -> Solution:
        """Return the global minimizer. B is positive definite, so there is no hard case."""
        matrix, parts, following = self._matrix, self._parts, goal.multiplier(0.0)
        excess = LEEWAY if goal.is_rough else FINELY
        for _ in range(_NEWTON_STEPS):
            work().inner_iterations += 1
            shift, total = following, matrix.shift + following
            inverse = inverse_of(total * matrix.middle - matrix.gram)
            # For the unit gradient u, the step is along v = u + W' weights, and W v = image.
            weights = inverse(parts)
            image, cosine = parts + matrix.gram.dot(weights), 1 + dot(weights, parts)
            square = cosine + dot(weights, image)
            length = self._size / total * math.sqrt(max(square, 0.0))
            if not length > (1 + excess) * goal.radius(shift):
                break
            slope = (1 + dot(image, inverse(image)) / square) / total / length
            following = goal.root(1 / length - slope * shift, slope) if slope > 0 else 0.0
            if not following > shift:
                break
        step = matrix.combined(weights)
        step += self._unit
        step *= -self._size / total
        descent = self._size * self._size / total * cosine
        return Solution(step, shift, 0.5 * (descent + shift * length * length), math.inf)


class LinearSolver:
    """The step is −g / λ, so the secular equation is linear in λ."""

    def __init__(self, gradient: Array) -> None:
        self._gradient, self._size = gradient, norm(gradient)

    def solve(self, goal: Ball | Cubic, guess: float = 0.0) -> Solution:
        shift = goal.root(0.0, 1 / self._size) if self._size else 0.0
        if not 0 < shift < math.inf:
            return Solution(0 * self._gradient, 0.0, 0.0, math.inf)
        decrement = self._size / shift * self._size
        return Solution(self._gradient / -shift, shift, decrement, decrement)
