"""The oracle of a fit that ends by its relative decrease.

The gradient's norm depends on the units of x, so its error would let one large column of J hide
the progress in all the others. Such a fit goes by the errors of J's columns instead, and by the
noise of the residuals, from which that of f follows.
"""

from __future__ import annotations

from ..taylor.matrices import Array
from .exact import ExactOracle
from .protocol import Estimate


class FitOracle(ExactOracle):
    """Gives the gradient an error bound only where it could pass the user's `gtol`."""

    def evaluate(self, x: Array, order: int, accuracy: float) -> Estimate:
        value, error = self.evaluator.evaluate(x, order)
        if order == 0:
            return Estimate(value, error, not error)
        if self.eps and self.could_end(x, value):
            return super().evaluate(x, order, accuracy)
        return Estimate(value, 0.0, not error)

    def revise_error_bounds(self, x: Array, step: Array, failures: int) -> bool:
        """`refine_fit` measures the noise, on a line whose length follows from J."""
        return False
