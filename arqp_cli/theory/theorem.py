"""The paper's bounds, with their constants."""

from __future__ import annotations

import math
from dataclasses import dataclass
from math import factorial

from ..engine.parameters import Parameters
from ..engine.records import Kind, Outcome
from ..engine.step0 import SIGMA_RANGE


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
