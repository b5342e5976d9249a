"""The trust radius: the length over which the Taylor polynomial is trusted.

It is not in the paper, and constrains no step. It only picks σ within the interval of Step 4. The
rules aim at a misfit |1 − ρ| of a set size, much as an ODE solver aims its step at a local error.
All lengths are in the model's norm.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from math import factorial
from typing import NamedTuple

from ..core.parameters import Parameters
from ..core.records import Trial
from ..numerics.matrices import Array, norm
from ..numerics.polynomial import Taylor, power
from ..numerics.subproblems.measures import Measures
from ..numerics.subproblems.norm import ModelNorm
from ..numerics.subproblems.placement import OVERSHOOT, sigma_on_ray
from ..numerics.subproblems.quadratic.secular import ROUGHLY, Ball

FAR = 1e3  # Tuned. A first Newton step more than this times ‖x‖ is an accident of flatness.
_FAR_BY_PRODUCTS = 10.0  # Tuned. A farther step may take thousands of products, and seldom helps.
AFTER_FAILURE = (0.1, 0.5)  # Customary. These are the least and greatest share of a failed step.

_LINEAR_SHARE = 0.7  # Tuned. Along negative curvature, start where the linear term outweighs it.
_TARGET_MISFIT = 0.3  # Tuned. The radius aims at this misfit.
_MAX_GROWTH = 10.0  # Tuned. One good prediction says little about points ten times as far.
_MAX_SHRINK = 0.9  # Tuned. A success, however poor, gives up little length.
_GROWTH = 2.0  # Tuned. The radius grows at least so much where f fell by more than was predicted.
_CAUTIOUS_MISFIT, _CAUTIOUS_SHRINK = 0.03, 0.3
"""Tuned. These apply along early negative curvature, where long steps lead to worse minima."""
_CAUTIOUS_TRIALS = 20  # Tuned. A run that still meets negative curvature then tries longer steps.
_NEAR_FAILURE = 0.2
"""Tuned. A failed length limits the radius until a step of this share of it has succeeded."""
_TRIES = 4  # Limit. In a weighted norm the step turns as it shrinks, but not by much.


@dataclass
class Trust:
    """What the rule for σ carries from one iteration to the next."""

    radius: float = math.nan
    """The length for which σ_k was chosen; NaN before the first model."""
    supported: float = math.nan
    """The length that the trials support. Lean may choose σ for a longer step."""
    trials: int = 0
    failed_length: float = 0.0
    """The length of the last rejected trial, unless a success has come near it since."""
    last_good: tuple[float, float] = (math.nan, math.nan)
    """σ and the supported length after the last step with ρ ≥ η1."""

    def note_length(self, trial: Trial) -> None:
        if not trial.accepted:
            self.failed_length = trial.s.model_length
        elif trial.s.model_length >= _NEAR_FAILURE * self.failed_length:
            self.failed_length = 0.0


class SigmaTarget(NamedTuple):
    """What the next σ is chosen for."""

    low: float
    high: float
    """σ must lie from `low` to `high`."""
    length: float
    """The step should be about this long."""
    supported: float
    """The length that the trials support. Lean may ask for a longer step."""
    suggested: float = 0.0
    """σ should be at least this, if the interval allows."""
    is_damped: bool = False
    """Whether σ should shorten even a Newton step a little, to keep it from flat directions."""


def growth_for(misfit: float, target: float, p: int) -> float:
    """Return how much longer the next step can be if its misfit is to equal `target`.

    The misfit is the Taylor remainder, O(‖s‖^(p+1)), over the decrement, O(‖s‖). So it scales
    like ‖s‖^p, and the answer is (target / misfit)^(1/p).
    """
    return power(target / misfit, 1 / p) if misfit else math.inf


def farthest_newton_step(measures: Measures, radius: float) -> float:
    """Return the length up to which Newton's step is looked for."""
    return (_FAR_BY_PRODUCTS if measures.forcing else FAR) * radius


def first_radius(c: Parameters, measures: Measures, x: Array, least: float) -> float:
    """Return the first radius, which holds Newton's step if the Hessian is positive definite.

    Otherwise it ends where the curvature would outweigh the gradient, and moves no variable by
    more than the size of x, or than `least`.
    """
    taylor, radius = measures.taylor, max(least, norm(x))
    if c.p == 1:
        return radius
    solver = measures.quadratic
    found = solver.solve(Ball(farthest_newton_step(measures, radius), ROUGHLY))
    if found.multiplier == 0:
        return max(radius, OVERSHOOT * norm(found.step))
    if taylor.gradient_norm > c.eps[0]:
        radius = min(radius, _LINEAR_SHARE * taylor.gradient_norm / found.multiplier)
    size = max(least, float(abs(x).max()))
    for _ in range(3):
        largest_move = float(abs(solver.solve(Ball(radius, ROUGHLY)).step).max())
        if largest_move > OVERSHOOT * size:
            radius *= size / largest_move
    return radius


def after_success(trial: Trial, trust: Trust) -> tuple[float, float]:
    """Return the radius, and the σ with which the model would have matched f at the trial point."""
    decrement, length, before = trial.s.decrement, trial.s.model_length, trust.radius
    p, negative_curvature = trial.degree, decrement > trial.linear_decrement
    is_early = trust.trials <= _CAUTIOUS_TRIALS
    if negative_curvature and not is_early and trial.rho * decrement >= trial.linear_decrement / 2:
        # Ripples spoil ρ, but f fell as its gradient promised.
        factor, sigma = _GROWTH, 0.0
    else:
        target, least = _TARGET_MISFIT, _MAX_SHRINK
        if negative_curvature and is_early:
            target, least = _CAUTIOUS_MISFIT, _CAUTIOUS_SHRINK
        factor = growth_for(abs(1 - trial.rho), target, p)
        factor = min(_MAX_GROWTH, max(least if trial.rho < 1 else _GROWTH, factor))
        sigma = (1 - trial.rho) * decrement * factorial(p + 1) * power(length, -p - 1)
    radius = max(factor * length, before if factor >= 1 else 0.0)
    if trust.failed_length > length:
        # Bisect, by ratio, towards the length that has failed. Where f rises steeply beyond
        # some length, the radius would otherwise alternate between too long and too short.
        radius = min(radius, math.sqrt(length * trust.failed_length))
    return radius, sigma


def after_failure(trial: Trial, taylor: Taylor, step: Array, before: float) -> tuple[float, float]:
    """Return the radius, and the σ that ends the model's descent along the step at that radius."""
    length, factor = norm(step), growth_for(abs(1 - trial.rho), _TARGET_MISFIT, taylor.degree)
    radius = min(before, length * min(AFTER_FAILURE[1], max(AFTER_FAILURE[0], factor)))
    return radius, sigma_on_ray(taylor.ray(step / length), radius) if taylor.degree > 2 else 0.0


def radius_within(measures: Measures, model_norm: ModelNorm, radius: float, limit: float) -> float:
    """Return a radius in the model's norm, at most this one, whose step is about within `limit`."""
    radius = min(radius, limit)  # The weights are at least 1.
    for _ in range(_TRIES if model_norm.weights is not None and measures.taylor.degree > 1 else 0):
        step = measures.quadratic.solve(Ball(radius, ROUGHLY)).step
        length = norm(model_norm.unscaled(step))
        if length <= limit:
            break
        radius = norm(step) * limit / length
    return radius
