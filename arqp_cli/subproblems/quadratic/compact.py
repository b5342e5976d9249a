"""The quadratic subproblems for a limited-memory matrix, in time linear in n.

For B = γI − W'M⁻¹W, Woodbury's formula gives (B + λI)⁻¹ = (I + W'(τM − WW')⁻¹W) / τ, with
τ = γ + λ (Byrd, Nocedal and Schnabel, Math. Program. 63, 1994). So every vector needed is a
combination of g and W's rows, and Newton's iteration on λ runs on its few coefficients.
"""

from __future__ import annotations

import math

import numpy as np

from ...taylor.matrices import Array, Compact, norm, solved
from ..digits import FINELY
from .secular import Ball, Cubic, Solution

_NEWTON_STEPS = 50  # Limit. From λ = 0 the iteration rises monotonically, and soon quadratically.


class CompactSolver:
    """Solves the secular equation within the span of the gradient and the stored pairs."""

    def __init__(self, gradient: Array, matrix: Compact) -> None:
        self._matrix, self._size = matrix, norm(gradient)
        self._unit = gradient / (self._size or 1.0)
        parts = matrix.rows @ self._unit
        self._gram = np.block([[matrix.gram, parts[:, None]], [parts, 1.0]])
        self._last: tuple[float, Array] | None = None

    def solve(self, goal: Ball | Cubic, guess: float = 0.0) -> Solution:
        """The global minimizer. B is positive definite, so there is no hard case."""
        shift, start = goal.multiplier(0.0), np.eye(len(self._gram))[-1]
        for _ in range(_NEWTON_STEPS):
            weights = self._inverse(shift, start)
            square = float(weights @ self._gram @ weights)
            length = self._size * math.sqrt(max(square, 0.0))
            if not length > (1 + FINELY) * goal.radius(shift):
                break
            slope = float(weights @ self._gram @ self._inverse(shift, weights)) / square / length
            following = goal.root(1 / length - slope * shift, slope) if slope > 0 else 0.0
            if not following > shift:
                break
            shift = following
        if self._last is None or self._last[0] != shift:
            step = weights[:-1] @ self._matrix.rows + weights[-1] * self._unit
            self._last = shift, -self._size * step
        descent = self._size * self._size * float(weights @ self._gram[-1])
        return Solution(self._last[1], shift, 0.5 * (descent + shift * length * length), math.inf)

    def _inverse(self, shift: float, weights: Array) -> Array:
        """The coefficients of (B + shift I)⁻¹ v, from those of v."""
        matrix, total = self._matrix, self._matrix.shift + shift
        added = solved(total * matrix.middle - matrix.gram, self._gram[:-1] @ weights)
        return np.asarray((weights + np.append(added, 0.0)) / total)
