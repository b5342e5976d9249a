"""The quadratic subproblems without curvature, as before a secant matrix has learned any."""

from __future__ import annotations

import math

from ...taylor.matrices import Array, norm
from .secular import Ball, Cubic, Solution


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
