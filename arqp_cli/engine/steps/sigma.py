"""Step 4: the interval for σ, and a place within it.

The paper leaves the place free. We choose it once the next derivatives are known, so that the next
step goes about as far as the Taylor polynomial can be trusted. `trust_radius.py` says how far.
"""

from __future__ import annotations

import math

from ...numerics.polynomial import Expansion, Model, Taylor
from ...numerics.subproblems.placement import Placement, sigma_for_length
from ...numerics.subproblems.quadratic.secular import FINELY, Solution
from ..iterate import Iterate
from ..norm import ModelNorm
from ..parameters import Parameters
from ..records import Trial
from ..step0 import SIGMA_RANGE
from .length import radius_within
from .trust_radius import LARGEST_SIGMA, SMALLEST_SIGMA, History, SigmaTarget

_DAMPING = 1e-12  # Derived. Newton's step stays whole, and one failure can undo that, by γ3.
_WITHIN = 0.99  # Rounding: of `max_step`. σ is found only to a few digits.
_STOPPING_SHARE = 0.4
"""Derived. Just under the ½ of the model's stopping rule, so that one descent serves."""
_NEAR_FAILURE = 0.2
"""Tuned. A failed length limits the radius until a step of this share of it has succeeded."""


def interval(c: Parameters, sigma: float, sigma_min: float, rho: float) -> tuple[float, float]:
    """Return the interval for σ_{k+1}, `extDA-sigupdate`."""
    if rho >= c.eta2:
        return max(sigma_min, c.gamma1 * sigma), sigma
    if rho >= c.eta1:
        return sigma, c.gamma2 * sigma
    return c.gamma2 * sigma, c.gamma3 * sigma


class Regularization:
    """σ_k, with the norm that it weighs and the trust radius that it was chosen for."""

    def __init__(self, parameters: Parameters, first_step_limit: float = math.inf) -> None:
        self._c, self._first_step_limit = parameters, first_step_limit
        self.sigma = self.first = self.largest = parameters.sigma0 or math.nan
        self.norm = ModelNorm()
        self.trust_radius = math.nan
        self.follows_radius = parameters.has_trust_radius
        """Whether σ_k was chosen for the trust radius, which then also limits Step 2.1."""
        self.last_good = (math.nan, math.nan)
        """σ and the trust radius after the last step with ρ ≥ η1."""
        self._trusted_length, self._trials, self._failed_length = math.nan, 0, 0.0
        self._minimizer: tuple[float, Taylor, Expansion | Solution] | None = None
        """The model's minimizer that was found with this σ, for this polynomial."""

    @property
    def sigma_min(self) -> float:
        return self._c.sigma_min or SIGMA_RANGE * self.first

    @property
    def step_limit(self) -> float:
        """The length at which Step 2.1 may stop short of the model's minimizer."""
        return max(1.0, self.trust_radius) if self.follows_radius else math.inf

    def sigma_at(self, point: Iterate) -> float:
        """Return σ_k. σ_0 is chosen only here, when Step 1.1 has checked the first derivatives."""
        if math.isnan(self.trust_radius):
            self.norm = point.curvature.first_norm(point)
            measures = self.norm.measures(point)
            radius = point.curvature.first_trust_radius(point, measures)
            if not self._trials and self._first_step_limit < math.inf:
                radius = radius_within(measures, self.norm, radius, self._first_step_limit)
            self.trust_radius = radius
            if math.isnan(self.sigma):
                low = self._c.sigma_min or SMALLEST_SIGMA
                if not math.isnan(self.first):
                    low = self.sigma_min
                self.sigma = self.sigma_for(point, SigmaTarget(low, LARGEST_SIGMA, radius, radius))
            if math.isnan(self.first):
                self.first = self.sigma
            self.largest = max(self.sigma, self.largest)
            self.last_good = self.sigma, radius
        return self.sigma

    def target(self, point: Iterate, trial: Trial, low: float, high: float) -> SigmaTarget:
        """Return what a trial asks of the next σ in this interval. `point` is x_{k+1}."""
        self._trials += 1
        history = History(self.trust_radius, self._trials, self.sigma_min, self._failed_length)
        if not trial.accepted:
            self._failed_length = trial.step.model_length
        elif trial.step.model_length >= _NEAR_FAILURE * self._failed_length:
            self._failed_length = 0.0
        return point.curvature.sigma_target(point, self.norm, trial, history, low, high)

    def sigma_for(self, point: Iterate, target: SigmaTarget) -> float:
        """Return the σ within the target's interval whose step is nearest to its length."""
        c, measures = self._c, self.norm.measures(point)
        if c.max_step:
            length = radius_within(measures, self.norm, target.length, _WITHIN * c.max_step)
            target = target._replace(length=length)
        self.trust_radius, self._trusted_length = target.length, target.trusted_length
        suggested = target.suggested if target.suggested < math.inf else 0.0
        low = min(target.high, max(target.low, suggested))
        # Above order 2, the stopping rule needs a model whose minimizer is not degenerate.
        damping = FINELY if target.is_damped or c.q > 2 else _DAMPING
        tolerance = _STOPPING_SHARE * c.theta * c.varsigma * c.eps[0]
        # The exact minimizer of a rough model is no better a step, unless `max_step` needs it.
        is_rough = not (point.curvature.is_newton_like or c.max_step) and c.p == 2
        placement = Placement(target.length, low, target.high, damping, tolerance, is_rough)
        sigma, minimizer = sigma_for_length(measures, placement)
        self._minimizer = None if minimizer is None else (sigma, measures.taylor, minimizer)
        return sigma

    def update(self, sigma: float, trial: Trial) -> None:
        """Take σ_{k+1}."""
        self.sigma, self.largest = sigma, max(self.largest, sigma)
        if trial.accepted and trial.rho >= self._c.eta1:
            self.last_good = sigma, self._trusted_length

    def warm_start(self, taylor: Taylor) -> Expansion | Solution | None:
        """Return where Step 2.1 should begin, if that is known."""
        if self._minimizer is None or self._minimizer[0] != self.sigma:
            return None
        _, found_for, minimizer = self._minimizer
        if found_for is taylor:
            return minimizer
        if isinstance(minimizer, Solution):
            return None
        return Model(taylor, self.sigma).expand(minimizer.point)

    def undo_failures(self) -> None:
        """Go back to σ as it was before the recent failures, which were the oracle's fault."""
        if self._c.has_trust_radius:
            self.sigma, self.trust_radius = self.last_good
            self._minimizer, self._failed_length = None, 0.0

    def reset(self, with_least: bool = False) -> None:
        """Choose the next σ as σ_0 was chosen, and `with_least` let σ_min follow it."""
        if with_least:
            self.first = math.nan
        self.sigma = self.trust_radius = math.nan
        self._minimizer, self._failed_length = None, 0.0
