"""The paper's bounds, with their constants, and a function that attains them.

That is the one-dimensional function of Cartis, Gould and Toint. At knot k the derivative of order q
is −ε(2 − k/K), just too large to stop, and the model's minimizer is the next knot. Hermite
interpolation joins the knots. There are K = ε^−exponent of them, and each step lowers f by about
1/K, so the range does not depend on ε. Derivative j changes by O(s^(p+1−j)) over a step s, so
neither does the Lipschitz constant.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from math import factorial

import numpy as np
from numpy.polynomial import polynomial

from ...core.parameters import SIGMA_RANGE, Parameters
from ...core.records import Kind
from ...ending.outcome import Outcome
from ...numerics.matrices import Array
from ...numerics.tensors import DenseTensor, Derivative
from ...problems.base import Problem
from ...support.errors import InputError


def iteration_bound(c: Parameters, outcome: Outcome) -> float:
    """Return the bound on |S| + |U|, at the observed |S| and the largest σ.

    A restart may set σ back to σ_min, so each adds the failures that can raise it from there.
    """
    if not outcome.sigma0 > 0:
        return _iterations(c, outcome.kinds[Kind.SUCCESSFUL], 1.0)
    bound = _iterations(c, outcome.kinds[Kind.SUCCESSFUL], outcome.sigma_max / outcome.sigma0)
    if outcome.restarts:
        sigma_min = c.sigma_min or SIGMA_RANGE * outcome.sigma0
        log_range = math.log(outcome.sigma_max) - math.log(sigma_min)
        bound += outcome.restarts * log_range / math.log(c.gamma2)
    return bound


def _iterations(c: Parameters, successes: float, sigma_growth: float) -> float:
    step = math.log(c.gamma2)
    return successes * (1 + abs(math.log(c.gamma1)) / step) + math.log(sigma_growth) / step


@dataclass(frozen=True)
class ComplexityBounds:
    """Decimal logarithms for the evaluations, which can exceed the range of a float."""

    log_f_evals: float
    log_derivative_evals: float
    accuracy_reductions: float


def theorem(c: Parameters, sigma0: float, lipschitz: float, gap: float) -> ComplexityBounds:
    """The complexity theorem's bounds.

    `lipschitz` bounds the Lipschitz constants of f and of its derivatives up to order p, and
    `gap` is f(x_0) − f_low.
    """
    p, q, omega, log = c.p, c.q, c.omega, math.log10
    lipschitz = max(1.0, lipschitz)
    sigma_min = c.sigma_min or SIGMA_RANGE * sigma0
    sigma_max = max(sigma0, 4 * c.gamma3 * lipschitz / (1 - c.eta2))
    largest = lipschitz + c.accuracy_max
    kappa_delta = log(
        c.varsigma * c.theta * (1 - omega) / (8 * (1 + omega) * (3 * largest + sigma_max))
    )
    base = log(c.varsigma * (1 - c.theta) * (1 - omega) / (2 * factorial(q) * (1 + omega)))
    base -= log(lipschitz + sigma_max)
    if q <= 2:
        powers = [(p + 1) / (p - j + 1) for j in range(1, q + 1)]
    else:
        base += (q - 1) * kappa_delta
        powers = [j * (p + 1) / p for j in range(1, q + 1)]
    decrease = log(sigma_min / factorial(p + 1)) + c.exponent * base
    decrease += min(power * log(eps) for power, eps in zip(powers, c.eps, strict=True))
    successes = _log_plus(log(max(gap, 1e-300) / (c.eta1 - 2 * omega)) - decrease, 1.0)
    total = _log_plus(
        successes + log(_iterations(c, 1, 1.0)), _iterations(c, 0, sigma_max / sigma0)
    )

    ratio = log(2 * largest * factorial(p + 1)) - log(sigma_min)
    kappa_step = max(ratio, ratio / p)
    second = log(c.theta * (1 - omega) / (3 * (1 + omega)))
    step2 = log(c.varsigma * omega / (4 * factorial(q) * (1 + omega))) + q * kappa_delta
    step2 += min(-max(0.0, p * kappa_step), second)
    kappa_accuracy = min(
        log(c.varsigma * omega / (4 * factorial(q))) + (q - 1) * kappa_delta, step2
    )
    reductions = 0.0
    if c.accuracy_max > 0:
        digits = (q + 1) * abs(log(min(c.eps))) + abs(kappa_accuracy - log(c.accuracy_max))
        reductions = digits / abs(log(c.gamma_accuracy)) + 1
    return ComplexityBounds(
        log(2) + _log_plus(total, 1.0), _log_plus(successes, reductions + 1), reductions
    )


def _log_plus(logarithm: float, addend: float) -> float:
    return logarithm if logarithm > 30 else math.log10(10**logarithm + addend)


_MAX_KNOTS = 1_000_000  # Limit. Each is one iteration of the run.
_TILT = 0.1
"""Derived. For q = 2, a knot has the slope of this times s^p, which fixes the sign of the step."""


class SlowFunction(Problem):
    """A function of one variable on which the method takes as many steps as its bound allows."""

    def __init__(self, p: int, q: int, eps: float) -> None:
        super().__init__("worst case", "constructed", np.zeros(1))
        if q > 2:
            raise InputError(
                "the slow function is built for q = 1 and 2, where the bound is known to be sharp"
            )
        digits = -math.log10(eps) * (p + 1) / (p - q + 1)
        if digits > math.log10(_MAX_KNOTS):
            raise InputError(
                f"eps = {eps:g} needs 10^{digits:.1f} iterations, and the limit is {_MAX_KNOTS:,}"
            )
        self.p, self.sigma, self.knots = p, float(factorial(p)), math.ceil(10**digits - 1e-9)
        size = eps * (2 - np.arange(self.knots) / self.knots)
        tilt = _TILT * (q - 1)
        steps = (size / (1 - tilt)) ** (1 / (p - q + 1))
        # A flat knot at each end lets the function be constant beyond them.
        data = np.zeros((self.knots + 2, p + 2))
        data[1:-1, 1] = -tilt * steps**p
        data[1:-1, q] = -size
        # With this value, a step from a point beside one knot lands on the next to first order.
        data[1:-1, p + 1] = self.sigma
        decreases = np.concatenate(
            [[0.0], tilt * steps ** (p + 1) + size * steps**q / factorial(q)]
        )
        self._widths = np.concatenate([steps[:1], steps])
        self._starts = np.concatenate([-steps[:1], [0.0], np.cumsum(steps)])
        self._levels = decreases.sum() - np.concatenate([[0.0], np.cumsum(decreases)])
        scale = self._widths[:, None] ** np.arange(p + 2)
        left, right = data[:-1] * scale, data[1:] * scale
        right[:, 0] = -decreases
        self._pieces = np.linalg.solve(_hermite_matrix(p + 2), np.hstack([left, right]).T)

    def true_value(self, x: Array) -> float:
        return self._at(float(x[0]), 0)

    def derivative(self, x: Array, order: int) -> Derivative:
        entries = np.full((1,) * order, self._at(float(x[0]), order))
        return DenseTensor(entries) if order > 2 else entries

    def constants(self) -> tuple[float, float]:
        """The largest derivative of orders 1 to p + 1, and the range of f, on a fine grid."""
        grid = np.linspace(0, 1, 41)
        values = self._levels[:-1, None] + polynomial.polyval(grid, self._pieces)
        largest = max(
            np.abs(
                polynomial.polyval(grid, polynomial.polyder(self._pieces, j)).T / self._widths**j
            ).max()
            for j in range(1, self.p + 2)
        )
        return float(largest), float(np.ptp(values))

    def _at(self, x: float, order: int) -> float:
        k = int(np.searchsorted(self._starts, x, side="right")) - 1
        if not 0 <= k < len(self._widths):
            return 0.0 if order else float(self._levels[max(k, 0)])
        t, total = (x - self._starts[k]) / self._widths[k], 0.0
        for i in range(len(self._pieces) - 1, order - 1, -1):
            total = total * t + math.perm(i, order) * self._pieces[i, k]
        return float(total / self._widths[k] ** order + (0.0 if order else self._levels[k]))


def _hermite_matrix(count: int) -> Array:
    """From a polynomial's coefficients to its first `count` derivatives at 0 and at 1."""
    powers = range(2 * count)
    at_zero = [[factorial(j) * (i == j) for i in powers] for j in range(count)]
    return np.array(
        at_zero + [[math.perm(i, j) for i in powers] for j in range(count)], dtype=float
    )
