"""True values plus an error of known induced norm, drawn at random or chosen to mislead.

A request for the accuracy φ gets an error of between φ / 2 and φ. The induced norm of a general
tensor is NP-hard to compute, so errors above order 1 are sums of λ u ⊗ … ⊗ u over orthonormal u.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..evaluation.evaluator import Evaluator
from ..numerics.accuracy import Estimate
from ..numerics.matrices import EPSILON, Array, Matrix, norm, plus_diagonal, plus_low_rank
from ..numerics.tensors import DenseTensor, Tensor, magnitude
from .exact import ExactOracle

_SHARE = 0.99
"""Rounding. The rest of the allowance covers the rounding of the sum."""
_LEAST_NOISE = 200 * EPSILON
"""Rounding: below this share of the value, the 1% that is left would be under two roundings."""
_LARGEST_ROTATED = 1000  # Limit. Above this n, errors lie along the axes and keep a sparse pattern.


class OrthogonalError:
    """Σ λ_r u_r ⊗ ... ⊗ u_r with orthonormal u_r, whose induced norm is max |λ_r|.

    The u_r are the axes reflected in a plane, so a contraction is diagonal plus rank two.
    Without a `normal` they are the axes, which keeps a sparse pattern.
    """

    def __init__(self, order: int, weights: Array, normal: Array | None) -> None:
        self.order, self.weights, self.normal = order, weights, normal
        self.size = float(np.abs(weights).max())

    def along(self, v: Array) -> float:
        return float(self.weights.dot(self._coordinates(v) ** self.order))

    def entries(self) -> Array:
        units = np.eye(len(self.weights))
        if self.normal is not None:
            units -= 2 * np.outer(self.normal, self.normal)
        return _sum_of_powers(self.order, self.weights, units)

    def added_to(self, matrix: Matrix, v: Array | None) -> Matrix:
        diagonal = self.weights
        if v is not None:
            diagonal = diagonal * self._coordinates(v) ** (self.order - 2)
        matrix, w = plus_diagonal(matrix, diagonal), self.normal
        if w is None:
            return matrix
        image = diagonal * w
        core = np.array([[4 * w.dot(image), -2.0], [-2.0, 0.0]])
        return plus_low_rank(matrix, np.array([w, image]), core)

    def _coordinates(self, v: Array) -> Array:
        return v if self.normal is None else v - 2 * self.normal.dot(v) * self.normal


class RankOneError:
    """λ u ⊗ ... ⊗ u for a unit u."""

    def __init__(self, order: int, weight: float, unit: Array) -> None:
        self.order, self.weight, self.unit, self.size = order, weight, unit, abs(weight)

    def along(self, v: Array) -> float:
        return float(self.weight * self.unit.dot(v) ** self.order)

    def entries(self) -> Array:
        return _sum_of_powers(self.order, np.array([self.weight]), self.unit[None])

    def added_to(self, matrix: Matrix, v: Array) -> Matrix:
        core = np.array([[self.weight * self.unit.dot(v) ** (self.order - 2)]])
        return plus_low_rank(matrix, self.unit[None], core)


def _sum_of_powers(order: int, weights: Array, units: Array) -> Array:
    terms = weights[:, None] * units
    for _ in range(order - 2):
        terms = (terms[:, :, None] * units[:, None, :]).reshape(len(units), -1)
    return (units.T @ terms).reshape((units.shape[1],) * order)


def _perturbed(true: Tensor, error: OrthogonalError | RankOneError) -> Tensor:
    if isinstance(true, DenseTensor):
        return DenseTensor(true.entries + error.entries())
    return NoisyTensor(true, error)


class NoisyTensor(Tensor):
    """A tensor that is known through its contractions, plus an error."""

    def __init__(self, true: Tensor, error: OrthogonalError | RankOneError) -> None:
        self._true, self._error = true, error
        self.order, self.n = true.order, true.n

    def matrix(self, v: Array) -> Matrix:
        return self._error.added_to(self._true.matrix(v), v)

    def along(self, v: Array) -> float:
        return self._true.along(v) + self._error.along(v)

    def norm_bound(self) -> float:
        return self._true.norm_bound() + self._error.size

    def magnitude(self) -> float:
        return max(self._true.magnitude(), self._error.size)

    def is_finite(self) -> bool:
        return self._true.is_finite()


class NoiseOracle(ExactOracle):
    """Spends nearly all of each allowance on an error."""

    adds_error = True

    def __init__(
        self, evaluator: Evaluator, seed: int, adversarial: bool, eps: float | None = 0.0
    ) -> None:
        super().__init__(evaluator, eps)
        self.rng, self._adversarial = np.random.default_rng(seed), adversarial
        self._iterate = b""

    def evaluate(self, x: Array, order: int, accuracy: float) -> Estimate:
        return self.spoiled(self.true(x, order, accuracy), x, order, accuracy)

    def true(self, x: Array, order: int, accuracy: float) -> Estimate:
        """Return the problem's own value, which may itself use half of the accuracy."""
        if order:
            self._iterate = x.tobytes()
        return super().evaluate(x, order, accuracy / 2)

    def spoiled(self, true: Estimate, x: Array, order: int, accuracy: float) -> Estimate:
        """Return the estimate with as much error added as the accuracy leaves room for."""
        allowance = _SHARE * (accuracy - true.bound)
        # An error near the value's own rounding would be lost in it, so none is added.
        if not _LEAST_NOISE * magnitude(true.value) < allowance < math.inf:
            return true
        if self._adversarial:
            value = self._misleading(true.value, x, order, allowance)
        else:
            value = self.at_random(true.value, order, allowance * self.rng.uniform(0.5, 1.0))
        return Estimate(value, accuracy, true.guaranteed)

    def approximate_hessian(self, x: Array, accuracy: float, gauss_newton: bool) -> Matrix:
        """Its error adds curvature, so that it stays positive semidefinite."""
        matrix = super().approximate_hessian(x, accuracy, gauss_newton)
        share = _SHARE if self._adversarial else self.rng.uniform(0.5, 1.0)
        return plus_diagonal(matrix, share * accuracy) if accuracy < math.inf else matrix

    def at_random(self, value: Any, order: int, size: float) -> Any:
        """Return the value plus a random error whose induced norm is `size`."""
        if order == 0:
            return value + (size if self.rng.random() < 0.5 else -size)
        if order == 1:
            return value + size * self._unit()
        weights = self.rng.uniform(-1.0, 1.0, self.problem.n)
        weights *= size / np.abs(weights).max()
        error = OrthogonalError(
            order, weights, self._unit() if self.problem.n <= _LARGEST_ROTATED else None
        )
        return error.added_to(value, None) if order == 2 else _perturbed(value, error)

    def _misleading(self, value: Any, x: Array, order: int, size: float) -> Any:
        if order == 0:
            # Raise the current value and lower the trial value.
            return value + (size if x.tobytes() == self._iterate else -size)
        if order == 1:
            length = norm(value)
            return value * (1 - size / length) if length > size else np.zeros_like(value)
        if order == 2:
            return plus_diagonal(value, size)
        # Flatten the tensor where it is steep; for an even order, hide descent.
        unit = self._unit()
        image = value.matrix(unit) @ unit
        unit = image / norm(image) if 0 < norm(image) < math.inf else unit
        sign = -math.copysign(1.0, value.along(unit)) if order % 2 else 1.0
        return _perturbed(value, RankOneError(order, sign * size, unit))

    def _unit(self) -> Array:
        vector = self.rng.standard_normal(self.problem.n)
        return vector / norm(vector)
