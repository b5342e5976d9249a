"""The quadratic subproblems from one dear factorization, where Lanczos on H converges slowly.

The secular equation needs a factorization for each multiplier λ. Here one factorization of
H + λ₀I preconditions them all: the Krylov space of its inverse holds (H + λI)⁻¹g to many digits
after a few steps, for any λ near λ₀. This is shift-and-invert Lanczos.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ...taylor.matrices import EPSILON, Array, Matrix, frobenius, norm
from .factorizations import DenseShifts, Shifts, Solve
from .secular import Ball, Cubic, Secular, Solution

_MOST_VECTORS = 40  # Tuned. More solves would cost as much as another factorization.
_TRIES, _RAISE = 5, 30.0  # Tuned. Lanczos underestimates the multiplier of an indefinite matrix.
_ROUNDINGS = 10  # Rounding: a residual shows no less than a few of these times ‖H‖ ‖s‖.
_DEPENDENT = 1e-12  # Rounding: a vector with no more than this share outside the space is in it.


class InverseKrylov:
    """An orthonormal basis of g, (H + λ₀I)⁻¹g, (H + λ₀I)⁻²g, …, which grows on demand."""

    def __init__(self, gradient: Array, matrix: Matrix, inverse: Solve) -> None:
        self._gradient, self._matrix, self._inverse = gradient, matrix, inverse
        self._rounding = _ROUNDINGS * EPSILON * frobenius(matrix)
        self._basis = gradient[None] / norm(gradient)
        self._images = (matrix @ self._basis[0])[None]

    @classmethod
    def near(
        cls, shift: float, gradient: Array, matrix: Matrix, shifts: Shifts
    ) -> InverseKrylov | None:
        """With λ₀ at `shift` or a little above; None if H + λ₀I is not positive definite there."""
        shift = max(shift, EPSILON * frobenius(matrix))
        for k in range(_TRIES):
            if inverse := shifts.factor(shift * _RAISE**k):
                return cls(gradient, matrix, inverse)
        return None

    def solve(self, goal: Ball | Cubic, wanted: Callable[[Array], float]) -> Solution | None:
        """The best s in the space, grown until ‖(H + λI) s + g‖ ≤ wanted(s); else None."""
        while True:
            small = self._basis @ self._images.T
            small = (small + small.T) / 2
            found = Secular(self._basis @ self._gradient, DenseShifts(small), small.dot).solve(goal)
            step = found.step @ self._basis
            residual = found.step @ self._images + found.multiplier * step + self._gradient
            if norm(residual) <= max(wanted(step), self._rounding * norm(step)):
                return found._replace(step=step)
            if not self._grow():
                return None

    def _grow(self) -> bool:
        if len(self._basis) >= _MOST_VECTORS:
            return False
        vector = self._inverse(self._basis[-1])
        size = norm(vector)
        # Twice is enough to keep the basis orthogonal.
        for _ in range(2):
            vector = vector - (self._basis @ vector) @ self._basis
        if not _DEPENDENT * size < norm(vector) < np.inf:
            return False
        vector /= norm(vector)
        self._basis = np.vstack([self._basis, vector])
        self._images = np.vstack([self._images, self._matrix @ vector])
        return True
