"""Taylor polynomials without their constant term, and the regularized model.

T_p(s) = Σ ∇ⁱf[s]ⁱ / i! for i = 1 to p, and m(s) = T_p(s) + σ ‖s‖^(p+1) / (p+1)!. The method uses
only their decrements from s = 0, so f(x) itself is left out.

For q ≥ 3, Step 2.1 also needs the Taylor polynomial of m about a step s, on which the stopping rule
`extDA-mterm` is stated. Its derivative of order j is Σ ∇ⁱf[s]^(i−j) / (i−j)! over i ≥ j, plus that
of the penalty.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache, cached_property
from math import factorial
from typing import NamedTuple

import numpy as np

from .matrices import Array, Matrix, norm, plus_diagonal, plus_low_rank, plus_projection
from .region import FREE, Region
from .tensors import Derivative, Tensor, ZeroTensor, along, stored


class Expansion(NamedTuple):
    """A function's decrement from 0 to `point`, with its gradient and Hessian there."""

    point: Array
    decrement: float
    gradient: Array
    hessian: Matrix
    region: Region
    """The displacements that are allowed from `point`."""

    @property
    def gradient_norm(self) -> float:
        return norm(self.region.reduced(self.gradient))


class Taylor:
    """T(s) − T(0), the sum over i of derivatives[i − 1][s]^i / i!."""

    def __init__(self, derivatives: Sequence[Derivative], region: Region = FREE) -> None:
        """`region` holds the s that are allowed."""
        self.region = region
        self.derivatives = tuple(derivatives)
        self.degree = len(self.derivatives)
        self.gradient: Array = self.derivatives[0]  # type: ignore[assignment]
        self.tensors: tuple[Tensor, ...] = self.derivatives[2:]  # type: ignore[assignment]

    @cached_property
    def reduced_gradient(self) -> Array:
        return self.region.reduced(self.gradient)

    @cached_property
    def gradient_norm(self) -> float:
        """The norm of the reduced gradient, which leaves out the binding bounds."""
        return norm(self.reduced_gradient)

    @cached_property
    def steepest_direction(self) -> Array:
        """The unit vector against the reduced gradient; 0 if that is 0."""
        return self.reduced_gradient / -(self.gradient_norm or 1.0)

    @property
    def hessian(self) -> Matrix:
        return self.derivatives[1]  # type: ignore[return-value]

    def truncated(self, degree: int) -> Taylor:
        return self if degree == self.degree else Taylor(self.derivatives[:degree], self.region)

    @cached_property
    def stored(self) -> Taylor:
        """The same polynomial, with its small tensors dense."""
        return Taylor([*self.derivatives[:2], *map(stored, self.tensors)], self.region)

    def ray(self, v: Array) -> list[float]:
        """The coefficients of t, t², ... in T(t v)."""
        return [along(d, v) / factorial(i) for i, d in enumerate(self.derivatives, start=1)]

    @cached_property
    def steepest_ray(self) -> list[float]:
        return self.ray(self.steepest_direction)

    def decrement(self, s: Array) -> float:
        """ΔT(s) = T(0) − T(s)."""
        return -sum(self.ray(s))

    def expand(self, s: Array) -> Expansion:
        """One contraction of each tensor gives the value, gradient and Hessian at s."""
        s = self.region.held(s)
        hessian = self.hessian if self.degree > 1 else ZeroTensor(len(s), 2).matrix(s)
        product = hessian @ s
        gradient = self.gradient + product
        change = float(s.dot(self.gradient)) + 0.5 * float(s.dot(product))
        for tensor in self.tensors:
            i = tensor.order
            matrix = tensor.matrix(s)
            product = matrix @ s
            hessian = hessian + (matrix if i == 3 else (1 / factorial(i - 2)) * matrix)
            gradient += product / factorial(i - 1)
            change += float(s.dot(product)) / factorial(i)
        return Expansion(s, -change, gradient, hessian, self.region.around(s))


def power(base: float, exponent: float) -> float:
    """base ** exponent for base ≥ 0, infinite where Python would raise."""
    try:
        return float(base**exponent)
    except (OverflowError, ZeroDivisionError):
        return np.inf


class Model(NamedTuple):
    """m(s) = T_p(s) + σ ‖s‖^(p+1) / (p+1)!."""

    taylor: Taylor
    sigma: float

    def penalty(self, length: float) -> float:
        p = self.taylor.degree
        return self.sigma * power(length, p + 1) / factorial(p + 1)

    def decrement(self, s: Array) -> float:
        """Δm(s) = m(0) − m(s)."""
        return self.taylor.decrement(s) - self.penalty(norm(s))

    def multiplier(self, length: float) -> float:
        """The λ for which the penalty's gradient is λ s."""
        p = self.taylor.degree
        return self.sigma * power(length, p - 1) / factorial(p)

    def expand(self, s: Array) -> Expansion:
        inner = self.taylor.expand(s)
        s, length = inner.point, norm(inner.point)
        if length == 0 and self.taylor.degree > 1:
            return inner
        multiplier, unit = self.multiplier(length), s / (length or 1.0)
        hessian = plus_projection(inner.hessian, multiplier, unit, self.taylor.degree - 1)
        decrement = inner.decrement - self.penalty(length)
        return Expansion(s, decrement, inner.gradient + multiplier * s, hessian, inner.region)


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
