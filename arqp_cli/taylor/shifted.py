"""The model's derivatives of order 3 and up at a step s, which Step 2.1 needs for q ≥ 3.

The stopping rule `extDA-mterm` is on the Taylor polynomial of m about s. Its derivative of order j
is Σ ∇ⁱf[s]^(i−j) / (i−j)! over i ≥ j, plus that of the penalty.
"""

from __future__ import annotations

from functools import cache
from math import factorial

import numpy as np

from .matrices import Array, Matrix, norm, plus_diagonal, plus_low_rank
from .polynomial import Expansion, Model, Taylor, power
from .tensors import Tensor


def taylor_of_model(model: Model, at: Expansion, degree: int) -> Taylor:
    """The model's own Taylor polynomial about a step."""
    higher = [_ModelTensor(model, at.point, order) for order in range(3, degree + 1)]
    return Taylor([at.gradient, at.hessian, *higher][:degree], at.region)


class _ModelTensor(Tensor):
    """The model's derivative of one order at a step: the Taylor terms plus the penalty's."""

    def __init__(self, model: Model, step: Array, order: int) -> None:
        self.model, self.step, self.order, self.n = model, step, order, len(step)
        self.length = norm(step)
        self.terms = model.taylor.stored.tensors[order - 3 :]

    def matrix(self, v: Array) -> Matrix:
        total = self.terms[0].matrix(v)
        size, free = norm(v), self.order - 2
        if size == 0 or self.length == 0:
            return total
        a, b = self.step / self.length, v / size
        # T[(a + τ b)^k] is a polynomial in τ, and its coefficients are the mixed contractions.
        for tensor in self.terms[1:]:
            k = tensor.order - 2
            scale = power(self.length, k - free) * size**free * factorial(free) / factorial(k)
            for node, weight in zip(*_coefficient_rule(k, free), strict=True):
                total = total + float(scale * weight) * tensor.matrix(a + node * b)
        return self._plus_penalty(total, a, b, size)

    def _plus_penalty(self, total: Matrix, a: Array, b: Array, size: float) -> Matrix:
        """Differentiate the Hessian r^(p−1) I + (p−1) r^(p−3) z z' along z = a + τ b."""
        p, k = self.model.taylor.degree, self.order - 2
        scale = self.model.multiplier(self.length) * power(size / self.length, k) * factorial(k)
        cosine = float(a @ b)
        outer = [0.0, 0.0, *_norm_power_series(cosine, p - 3, k)]
        core = (p - 1) * scale * np.array([[outer[k + 2], outer[k + 1]], [outer[k + 1], outer[k]]])
        total = plus_diagonal(total, scale * _norm_power_series(cosine, p - 1, k)[k])
        return plus_low_rank(total, np.array([a, b]), core)

    def norm_bound(self) -> float:
        p, i = self.model.taylor.degree, self.order
        bounds = [*(tensor.norm_bound() for tensor in self.terms), self.model.sigma]
        return sum(bounds[k] * power(self.length, k) / factorial(k) for k in range(p - i + 2))


@cache
def _coefficient_rule(degree: int, index: int) -> tuple[Array, Array]:
    """Nodes and weights that give one coefficient of a polynomial from its values."""
    nodes = np.cos(np.pi * np.arange(degree + 1) / degree)
    return nodes, np.linalg.inv(np.vander(nodes, increasing=True))[index]


def _norm_power_series(cosine: float, exponent: int, last: int) -> list[float]:
    """The series of (1 + 2 cosine τ + τ²)^(exponent/2), by Gegenbauer's recurrence."""
    series = [1.0, exponent * cosine]
    for k in range(2, last + 1):
        terms = cosine * (exponent - 2 * k + 2) * series[-1] + (exponent - k + 2) * series[-2]
        series.append(terms / k)
    return series
