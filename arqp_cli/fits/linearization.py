"""A fit at one point: its residuals r and their Jacobian J.

With ψ the loss's derivative, which is r itself for a sum of squares, the gradient of f is J'ψ(r).
Its Hessian is J'WJ + Σ ψ(r_i) ∇²r_i, and Gauss-Newton's method keeps the first term (Nocedal and
Wright, Numerical Optimization, section 10.3).
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..taylor.matrices import Array, Matrix
from ..taylor.squares import gram
from .losses import Loss


class Linearization(NamedTuple):
    """r(x + s) ≈ r + J s."""

    residuals: Array
    jacobian: Any
    """An array, a SciPy sparse array or a `LinearOperator`."""
    loss: Loss

    def gradient(self, residuals: Array | None = None) -> Array:
        """Return J'ψ(r): the gradient of f, or that of the model where it has these residuals."""
        influence = self.loss.influence(self.residuals if residuals is None else residuals)
        return np.asarray(self.jacobian.T @ influence, float)

    def gauss_newton_matrix(self) -> Matrix:
        """Return J'WJ, with the loss's weights W."""
        return gram(self.jacobian, self.loss.weights(self.residuals))

    def residual_variance(self, degrees_of_freedom: int) -> float:
        """Return s² = ‖r‖² / (m − n); for a robust loss, ‖ψ‖² / (m − n) / mean(ψ′)²."""
        influence = self.loss.influence(self.residuals)
        variance = float(influence @ influence) / degrees_of_freedom
        curvatures = self.loss.curvatures(self.residuals)
        return variance if curvatures is None else variance / float(curvatures.mean()) ** 2
