"""Step 4: the interval for σ, and a place within it.

The paper leaves the place free. It is chosen once the next derivatives are known, so that the
step goes about as far as the last trial shows that the Taylor polynomial can be trusted. That
length is the reach, and `trust_radius.py` has the rules for it.
"""

from __future__ import annotations

import copy
import math

from ...subproblems.binding import measures_of
from ...subproblems.digits import FINELY
from ...subproblems.measures import Measures
from ...subproblems.placement import Placement, sigma_for_length
from ...taylor.matrices import Array, norm
from ...taylor.polynomial import Expansion, Model, Taylor
from ...taylor.tensors import rescaled
from ..iterate import Iterate
from ..parameters import SIGMA_RANGE, Parameters
from ..records import Trial
from ..variants.paper import Paper
from ..variants.scaling import Scaling
from . import trust_radius

_ANY_SIGMA = (1e-200, 1e300)  # Rounding: products with powers of ‖s‖ must stay in range.
_DAMPING = 1e-12  # Derived. Newton's step stays whole, and one failure can undo that, by γ3.
_STOPPING_SHARE = 0.4
"""Derived. Just under the ½ of the model's stopping rule, so that one descent serves."""


def interval(c: Parameters, sigma: float, sigma_min: float, rho: float) -> tuple[float, float]:
    """`extDA-sigupdate`."""
    if rho >= c.eta2:
        return max(sigma_min, c.gamma1 * sigma), sigma
    if rho >= c.eta1:
        return sigma, c.gamma2 * sigma
    return c.gamma2 * sigma, c.gamma3 * sigma


class Regularization:
    def __init__(self, parameters: Parameters, variant: Paper, deadline: float) -> None:
        self._c, self._variant, self._deadline = parameters, variant, deadline
        self.sigma = self.first = self.largest = parameters.sigma0 or math.nan
        self.trust_radius, self._steps = math.nan, 0
        self._trusted = (math.nan, math.nan)
        """σ and the reach after the last step that lowered f."""
        self.scaling = Scaling(variant.handles_slow_progress and parameters.q <= 2)
        self._scaled: tuple[Taylor, Measures] | None = None
        self._start: tuple[Taylor, Expansion] | None = None

    @property
    def weights(self) -> Array | None:
        """The w of the model's norm ‖s / w‖; None for Euclid's."""
        return self.scaling.weights

    @property
    def limit(self) -> float:
        """The length at which Step 2.1 may stop short of the model's minimizer."""
        return max(1.0, self.trust_radius) if self._c.sigma_rule == "adaptive" else math.inf

    def value(self, point: Iterate) -> float:
        """σ_k. σ_0 waits until here, when Step 1.1 has vouched for the derivatives."""
        if math.isnan(self.trust_radius):
            self.scaling.begin(point.curvature.units)
            self.trust_radius = point.curvature.first_trust_radius(point, self.in_own_norm(point))
            if math.isnan(self.sigma):
                self._place(point, self._c.sigma_min or _ANY_SIGMA[0], _ANY_SIGMA[1])
            if math.isnan(self.first):
                self.first = self.largest = self.sigma
            self._trusted = self.sigma, self.trust_radius
        return self.sigma

    def in_own_norm(self, point: Iterate) -> Measures:
        """The point's polynomial in the variables s / w."""
        if self.weights is None:
            return point.measures
        if self._scaled is None or self._scaled[0] is not point.taylor:
            derivatives = [rescaled(d, self.weights) for d in point.taylor.derivatives]
            taylor = Taylor(derivatives, point.taylor.region.scaled(self.weights))
            self._scaled = point.taylor, measures_of(taylor, point.measures.curvature_tolerance)
        return self._scaled[1]

    def start(self, point: Iterate) -> Expansion | None:
        """Where the minimization of a model of degree 3 or more should begin."""
        if self._start is None:
            return None
        (taylor, at), own = self._start, self.in_own_norm(point).taylor
        return at if taylor is own else Model(own, self.sigma).expand(at.point)

    def update(self, point: Iterate, trial: Trial, accepted: bool, is_nonmonotone: bool) -> None:
        """`point` is x_{k+1}, with its derivatives. A nonmonotone step from there is full."""
        c, descended = self._c, trial.rho >= self._c.eta1
        least = c.sigma_min or SIGMA_RANGE * self.first
        low, high = interval(c, self.sigma, least, c.eta2 if is_nonmonotone else trial.rho)
        if c.sigma_rule == "lowest":
            self.sigma, self._start = low, None
        else:
            wanted = self._update_trust_radius(point, trial, accepted)
            trusted = self.trust_radius
            if is_nonmonotone:
                self.trust_radius, wanted = (
                    trust_radius.full(self.in_own_norm(point), self.trust_radius),
                    0.0,
                )
            if self._variant.keeps_largest_sigma:
                high = max(high, self.largest)
            if not point.curvature.is_newton_like:
                # Such a matrix may change without limit from one step to the next.
                low, high = least if accepted else low, _ANY_SIGMA[1]
            elif self._changes_norm(point, trial, accepted):
                # σ has other units in another norm.
                low, high, wanted, trusted = least, _ANY_SIGMA[1], 0.0, self.trust_radius
            self._place(point, min(high, max(low, wanted if wanted < math.inf else 0.0)), high)
            self._trusted = (self.sigma, trusted) if descended else self._trusted
        self.largest = max(self.largest, self.sigma)

    def reset_failures(self) -> None:
        """The recent failures were the oracle's, so go back to before them."""
        if self._c.sigma_rule == "adaptive":
            (self.sigma, self.trust_radius), self._start = self._trusted, None

    def restart(self) -> None:
        """The steps have a new way to go, so choose σ as at the start."""
        self.sigma = self.trust_radius = math.nan
        self._start = self._scaled = None

    def __copy__(self) -> Regularization:
        made = object.__new__(Regularization)
        vars(made).update(vars(self), scaling=copy.copy(self.scaling))
        return made

    def retreat(self, point: Iterate, step_length: float, largest: float) -> None:
        """Count an excursion that began here, with a step of this length, as one failure."""
        self.trust_radius = min(self._trusted[1], step_length / 2)
        self._place(point, self._c.gamma2 * self.sigma, _ANY_SIGMA[1])
        self.largest = max(largest, self.sigma)

    def _update_trust_radius(self, point: Iterate, trial: Trial, accepted: bool) -> float:
        """Set the reach from a trial. Returns the least σ that the trial recommends."""
        self._steps, weights = self._steps + 1, self.weights
        step, wanted = trial.step.vector if weights is None else trial.step.vector / weights, 0.0
        length = trial.step.own_length or trial.step.length
        if not point.curvature.is_newton_like:
            self.trust_radius = trust_radius.after_secant_step(
                self._c, trial, length, self.trust_radius
            )
        elif trial.rho >= self._c.eta1:
            self.trust_radius, wanted = trust_radius.after_success(
                self._c, trial, length, self.trust_radius, self._steps
            )
        elif accepted:
            self.trust_radius = length
        else:
            self.trust_radius, wanted = trust_radius.after_failure(
                trial, self.in_own_norm(point).taylor, step, self.trust_radius
            )
        if trial.multiple > 1:
            self.trust_radius = max(self.trust_radius, trial.multiple * length)
        return wanted

    def _changes_norm(self, point: Iterate, trial: Trial, accepted: bool) -> bool:
        before, s = self.weights, trial.step.vector
        self.scaling.update(point, trial, accepted)
        if self.weights is before:
            return False
        old, new = (norm(s if w is None else s / w) for w in (before, self.weights))
        self.trust_radius, self._scaled = self.trust_radius * new / old, None
        return True

    def _place(self, point: Iterate, low: float, high: float) -> None:
        c, measures = self._c, self.in_own_norm(point)
        slope = _STOPPING_SHARE * c.theta * c.varsigma * c.eps[0]
        # Above order 2, the stopping rule needs a model whose minimizer is not degenerate.
        damping = _DAMPING if c.q <= 2 else FINELY
        wanted = Placement(self.trust_radius, low, high, damping, slope, self._deadline)
        self.sigma, at = sigma_for_length(measures, wanted)
        self._start = None if at is None else (measures.taylor, at)
