"""The norm of the model's penalty. It is Euclid's in the paper, and ‖s / w‖ with weights w.

With s = w ∘ y, the weighted model in s is a Euclidean model in y. So the subproblems are solved in
y, and need not know of the weights.
"""

from __future__ import annotations

from ..numerics.matrices import Array, norm
from ..numerics.polynomial import Taylor
from ..numerics.subproblems.binding import measures_of
from ..numerics.subproblems.measures import Measures
from ..numerics.tensors import rescaled
from .iterate import Iterate

LARGEST_WEIGHT = 1e12
"""Rounding: a diagonal entry that is smaller beside the largest than this squared is noise."""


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

    def measures(self, point: Iterate) -> Measures:
        """Return the point's polynomial in the variables y, with its solvers."""
        if self.weights is None:
            return point.measures
        if self._last is None or self._last[0] is not point.taylor:
            derivatives = [rescaled(each, self.weights) for each in point.taylor.derivatives]
            taylor = Taylor(derivatives, point.taylor.region.scaled(self.weights))
            self._last = point.taylor, measures_of(taylor, point.measures.curvature_tolerance)
        return self._last[1]
