"""The reach: the length over which the Taylor polynomial is trusted.

A trial's misfit is |1 − ρ|.
"""

from __future__ import annotations

import math
from math import factorial

from ...subproblems.digits import ROUGHLY
from ...subproblems.measures import Measures
from ...subproblems.placement import OVERSHOOT, sigma_on_ray
from ...subproblems.quadratic.secular import Ball
from ...taylor.matrices import Array, norm
from ...taylor.polynomial import Taylor, power
from ..parameters import Parameters
from ..records import Trial

FAR = 1e3  # Tuned. A first Newton step more than this times ‖x‖ is an accident of flatness.
_SLOPE_SHARE = 0.7  # Tuned. Along negative curvature, start where the slope still outweighs it.
_TARGET_MISFIT = 0.3  # Tuned. The reach aims at this.
_WARY_MISFIT, _WARY_SHRINK = 0.03, 0.3  # Tuned. Early negative curvature leads to worse valleys.
_WARY_STEPS = 20  # Tuned. After so many steps, a run that still meets it tries longer strides.
_MAX_GROWTH = 10.0  # Tuned. One good prediction says little about points ten times as far.
_MAX_SHRINK = 0.9  # Tuned. A success, however poor, gives up little length.
_STRIDE = 2.0  # Tuned. Growth where f fell by more than was predicted.
_AFTER_FAILURE = (0.1, 0.5)  # Customary. The share of a failed step to try next.
_SECANT_GROWTH = ((0.5, 4.0), (0.1, 1.0), (-math.inf, 0.5))
"""Customary, as for a trust region: from this ρ up, by this factor."""
_PLATEAU = 1e-2  # Tuned. A trial with |ρ| below this is level with f(x).


def growth_for(misfit: float, target: float, p: int) -> float:
    """How much longer the next step can be if its misfit is to equal `target`.

    The misfit is the Taylor remainder, O(‖s‖^(p+1)), over the decrement, O(‖s‖). So it scales
    like ‖s‖^p, and the answer is (target / misfit)^(1/p).
    """
    return power(target / misfit, 1 / p) if misfit else math.inf


def first(c: Parameters, measures: Measures, x: Array, least: float) -> float:
    """Newton's step if there is one. Otherwise stay where the slope still matters, and move no
    variable by more than the size of x, or than `least`."""
    taylor, trust_radius = measures.taylor, max(least, norm(x))
    if c.p == 1:
        return trust_radius
    solver = measures.quadratic
    found = solver.solve(Ball(FAR * trust_radius, ROUGHLY))
    if found.multiplier == 0:
        return max(trust_radius, OVERSHOOT * norm(found.step))
    if taylor.gradient_norm > c.eps[0]:
        trust_radius = min(trust_radius, _SLOPE_SHARE * taylor.gradient_norm / found.multiplier)
    size = max(least, float(abs(x).max()))
    for _ in range(3):
        if (
            move := float(abs(solver.solve(Ball(trust_radius, ROUGHLY)).step).max())
        ) > OVERSHOOT * size:
            trust_radius *= size / move
    return trust_radius


def after_success(
    c: Parameters, trial: Trial, length: float, trust_radius: float, steps: int
) -> tuple[float, float]:
    """The reach, and the σ with which the model would have matched f at the trial point."""
    decrement = trial.step.decrement
    negative_curvature = decrement > trial.linear_decrement
    if (
        negative_curvature
        and steps > _WARY_STEPS
        and trial.rho * decrement >= trial.linear_decrement / 2
    ):
        # Ripples spoil ρ, but f fell as its slope promised.
        return max(trust_radius, _STRIDE * length), 0.0
    wary = negative_curvature and steps <= _WARY_STEPS
    target, least = (_WARY_MISFIT, _WARY_SHRINK) if wary else (_TARGET_MISFIT, _MAX_SHRINK)
    factor = growth_for(abs(1 - trial.rho), target, c.p)
    factor = min(_MAX_GROWTH, max(least if trial.rho < 1 else _STRIDE, factor))
    sigma = (1 - trial.rho) * decrement * factorial(c.p + 1) * power(length, -c.p - 1)
    return max(factor * length, trust_radius if factor >= 1 else 0.0), sigma


def after_failure(
    trial: Trial, taylor: Taylor, step: Array, trust_radius: float
) -> tuple[float, float]:
    """The reach, and the σ that keeps the model from running off the same way again."""
    length, factor = norm(step), growth_for(abs(1 - trial.rho), _TARGET_MISFIT, taylor.degree)
    trust_radius = min(
        trust_radius, length * min(_AFTER_FAILURE[1], max(_AFTER_FAILURE[0], factor))
    )
    return trust_radius, sigma_on_ray(
        taylor.ray(step / length), trust_radius
    ) if taylor.degree > 2 else 0.0


def after_secant_step(c: Parameters, trial: Trial, length: float, trust_radius: float) -> float:
    """A secant model errs in its curvature, and mends that itself. So a misfit says little."""
    if trial.rho >= c.eta1:
        factor = next(factor for least, factor in _SECANT_GROWTH if trial.rho > least)
        return max(factor * length, trust_radius if factor >= 1 else 0.0)
    # The minimizer of the parabola through the slope and both values.
    bend = trial.linear_decrement - trial.rho * trial.step.decrement
    share = trial.linear_decrement / (2 * bend) if bend > 0 else 0.0
    # A value that is level with f(x), far from what the slope promised, is likely a plateau.
    if abs(trial.rho) < _PLATEAU:
        share = 0.0
    return length * min(_AFTER_FAILURE[1], max(_AFTER_FAILURE[0], share))


def full(measures: Measures, trust_radius: float) -> float:
    """A reach that leaves Newton's step whole, if there is such a step."""
    found = measures.quadratic.solve(Ball(FAR * trust_radius, ROUGHLY))
    return trust_radius if found.multiplier else max(trust_radius, OVERSHOOT * norm(found.step))
