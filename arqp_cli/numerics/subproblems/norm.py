"""The norm of the model's penalty. It is Euclid's in the paper, and ‖s / w‖ with weights w.

With s = w ∘ y, the weighted model in s is a Euclidean model in y. So the subproblems are solved in
y, and need not know of the weights.
"""

from __future__ import annotations

from ..matrices import Array, norm
from ..polynomial import Taylor
from ..tensors import rescaled
from .binding import measures_of
from .measures import Measures

LARGEST_WEIGHT = 1e12
"""Rounding: a diagonal entry is noise if the largest exceeds it by this factor squared."""


class ModelNorm:
    """The weights, with the last polynomial that was put into the variables y."""

    def __init__(self, weights: Array | None = None) -> None:
        self.weights = weights
        """Each is at least 1. None stands for Euclid's norm."""
        self._last: tuple[Taylor, Measures] | None = None

    def scaled(self, s: Array) -> Array:
        """Return s / w."""
        return s if self.weights is None else s / self.weights

    def unscaled(self, y: Array) -> Array:
        """Return w ∘ y."""
        return y if self.weights is None else y * self.weights

    def length(self, s: Array) -> float:
        return norm(self.scaled(s))

    def measures(self, original: Measures) -> Measures:
        """Return a polynomial in the variables y, with its solvers."""
        if self.weights is None:
            return original
        taylor = original.taylor
        if self._last is None or self._last[0] is not taylor:
            derivatives = [rescaled(each, self.weights) for each in taylor.derivatives]
            scaled = Taylor(derivatives, taylor.region.scaled(self.weights))
            self._last = taylor, measures_of(scaled, original.curvature_tolerance)
            if forcing := original.forcing:
                # A residual in y is no shorter than in s, and is measured by the gradient in y.
                ratio = scaled.gradient_norm / (taylor.gradient_norm or 1.0) or 1.0
                self._last[1].allow(forcing._replace(most=ratio * forcing.most))
        return self._last[1]


EUCLID = ModelNorm()
