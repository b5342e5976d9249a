"""`paper`: the printed algorithm, with our choices where it leaves one.

The main choice is σ's place within the interval of Step 4. We take it once the next derivatives are
known, so that the next step goes about as far as the Taylor polynomial can be trusted.

The paper assumes that f is smooth and that the error bounds hold, so it has one way to stop. The
second half of the class is what the ending asks of a method where those assumptions fail.
"""

from __future__ import annotations

import math
from dataclasses import replace
from enum import StrEnum
from typing import NamedTuple

import numpy as np

from ..core.algorithm import NOT_FINITE, Method
from ..core.iterate import Iterate
from ..core.model import Descent, StepModel
from ..core.records import Stop, Trial
from ..numerics.accuracy import Estimate
from ..numerics.matrices import EPSILON, Array, Operator, diagonal_of, norm, plus_diagonal
from ..numerics.polynomial import Expansion, Model, Taylor
from ..numerics.region import FREE, Region
from ..numerics.subproblems.measures import Measures
from ..numerics.subproblems.norm import EUCLID, ModelNorm
from ..numerics.subproblems.placement import Placement, sigma_for_length
from ..numerics.subproblems.quadratic.bounded import quadratic_in
from ..numerics.subproblems.quadratic.lanczos import Krylov
from ..numerics.subproblems.quadratic.secular import FINELY, ROUGHLY, Ball, Solution
from ..numerics.subproblems.step import Step
from ..oracles.meter import Meter
from ..oracles.protocol import AT_A_STOP
from ..settings.record import Settings
from .best_point import BestPoint
from .rounding import RoundingEstimate, is_clear_decrease, least_moves
from .trust_radius import (
    FAR,
    SigmaTarget,
    Trust,
    after_failure,
    after_success,
    first_radius,
    radius_within,
)

SMALLEST_SIGMA, LARGEST_SIGMA = 1e-200, 1e300  # Rounding: σ times a power of ‖s‖ must be in range.
MOST_RETRIES = 4  # Limit. The oracle may undo so many stops by revising its error bounds.

_DAMPING = 1e-12  # Derived. Newton's step stays whole, and one failure can undo that, by γ3.
_WITHIN = 0.99  # Rounding: σ is found to a few digits, so it aims at this share of `max_step`.
_INSIDE = 1 - 1e-12  # Rounding: a step that is cut back to this share of a limit stays within it.
_STOPPING_SHARE = 0.4
"""Derived. This is just under the ½ of the model's stopping rule, so that one descent serves."""
_DIAGONAL_ROUNDINGS = 100  # Rounding: a matrix's diagonal errs by up to so many last places.
_RESIDUAL_ROUNDINGS = 2.0  # Rounding: both x and the terms of a fit's residuals are rounded.


class Cause(StrEnum):
    """Why the algorithm began again. A restart sets σ outside the intervals of Step 4."""

    EDGE = "edge"
    """The temporary bounds at an edge of f's domain have changed."""
    ERRORS = "errors"
    """The oracle has revised its error bounds."""
    UNITS = "units"
    """A fit that was stuck has taken new units from its Jacobian."""
    PLATEAU = "plateau"
    """A fit's final check has found a lower point, which its Jacobian did not show."""
    DESCENT = "descent"
    """The final check of any other run has found a lower point."""
    DIFFERENCES = "differences"
    """A fit whose regressed Jacobian cannot finish it goes on with differences."""
    LEVEL = "level"
    """A simulation has gone up to a finer level."""
    JOURNAL = "journal"
    """The function no longer gives the replayed answers on which a success would have rested."""


class Restart(NamedTuple):
    """A way to go on from a stop: the point to begin at, and the reason."""

    cause: Cause
    point: Iterate


class Remaining(NamedTuple):
    """The step to the quadratic model's minimizer, and its decrement."""

    step: Array
    decrease: float


class Paper(Method):
    """Every derivative up to order p comes from the oracle."""

    c: Settings
    points_to_settle = 1
    """The model must show little left to gain at so many points in a row to settle a run."""
    is_newton_like = True
    """Whether the model's Hessian is about right in every direction, from the first point on."""
    is_learning = False
    """Whether each call improves the model, so that steps which gain little are not in vain."""
    errors_are_noise = True
    """Whether an estimated error bound stands for noise, which no request can lower."""

    def __init__(self, c: Settings, meter: Meter, x0: Array, region: Region = FREE) -> None:
        super().__init__(c, meter, x0, region)
        self.meter, self.oracle, self.x0, self.region = meter, meter.oracle, x0, region
        self.trust, self.norm = Trust(), EUCLID
        self.units: Array | None = None
        """The weights of the model's norm; None for Euclid's."""
        self.has_radius = self.follows_radius = c.sigma_rule == "adaptive"
        """Whether a trust radius places σ at all; and whether it has placed σ_k."""
        self.best, self.rounding = BestPoint(self.point), RoundingEstimate()
        self.departures = 0
        """The number of answers from the user's variant that broke a condition of the paper."""
        self.last_step = least_moves(x0)
        self.extent, self._zeros = np.abs(x0), np.flatnonzero(x0 == 0)
        """The size of each variable at the start; or if that is 0, the largest that it has had."""
        self.retries = self._refinements = 0
        self._minimizer: tuple[float, Taylor, Expansion | Solution] | None = None
        """The model's minimizer that was found on the way to this σ, for this polynomial."""

    # Step 0

    def first_sigma(self) -> float:
        radius = self._start_trust()
        low = (self.c.sigma_min or SMALLEST_SIGMA) if math.isnan(self.sigma0) else self.sigma_min
        sigma = self.sigma_for(SigmaTarget(low, LARGEST_SIGMA, radius, radius))
        self.trust.last_good = sigma, radius
        return sigma

    def _start_trust(self) -> float:
        """Choose the norm and the trust radius of the first model, or the first after a restart."""
        self.choose_units()
        self.norm = ModelNorm(self.units)
        radius = self.trust.radius = self.first_radius(self.norm.measures(self.point.measures))
        self.trust.last_good = self.sigma, radius
        return radius

    def choose_units(self) -> None:
        if self.units is None:
            self.units = self.units_from(self.point.x, self.point.taylor.gradient)

    def units_from(self, x: Array, gradient: Array) -> Array | None:
        """Return the variables' units as a first point shows them. The paper has none."""
        return None

    def first_radius(self, measures: Measures) -> float:
        """Return how far to trust the first model, whose polynomial in its own norm is given."""
        x = self.point.x
        if self.norm.weights is None or not x.any():
            return first_radius(self.c, measures, x, least=1.0)
        # With units of its own, x needs no 1 to stand in for them.
        return first_radius(self.c, measures, self.norm.scaled(x), least=0.0)

    # Step 2

    def model(self, descent: Descent) -> StepModel:
        if math.isnan(self.trust.radius):
            self._start_trust()
        limit = max(1.0, self.trust.radius) if self.follows_radius else math.inf
        return self.model_in(self.norm, descent, limit)

    def step(self, model: StepModel) -> Step:
        step = model.minimize(self._warm_start(model.problem.model))
        return self.cut_to_max_step(step, model.descent) if self.c.max_step else step

    def _warm_start(self, model: Model) -> Expansion | Solution | None:
        """Return the minimizer that the choice of σ has found, if it can start Step 2.1."""
        if self._minimizer is None or self._minimizer[0] != self.sigma:
            return None
        _, found_for, minimizer = self._minimizer
        if found_for is model.taylor:
            return minimizer
        return None if isinstance(minimizer, Solution) else model.expand(minimizer.point)

    def cut_to_max_step(self, step: Step, descent: Descent) -> Step:
        """Return the step; or if it is too long, the better of it and d_k, each cut back.

        σ is chosen for a step within the limit, so this acts only where Step 4 allows no such σ.
        """
        if self.c.max_step is None or step.length <= self.c.max_step:
            return step
        limit, taylor = _INSIDE * self.c.max_step, self.point.taylor
        cut = [s * min(1.0, limit / norm(s)) for s in (step.vector, descent.displacement)]
        vector = max(cut, key=taylor.decrement)
        length, decrement = norm(vector), taylor.decrement(vector)
        weighted_length = step.weighted_length * length / step.length
        return Step(vector, length, decrement, decrement, (), (), False, weighted_length)

    # Step 3

    def rounding_of(self, step: Step, current: float, value: float) -> float:
        return self.rounding.for_trial(self.point, step, current, value)

    def review(self, trial: Trial) -> Trial:
        if not trial.is_evaluated:
            return trial
        self.best.note_trial(trial, self.point, self.candidate)
        if trial.accepted and len(zeros := self._zeros):
            self.extent[zeros] = np.maximum(self.extent[zeros], np.abs(trial.next_x[zeros]))
        if not trial.is_provisional:
            self.last_step, self.is_falling = trial.s.vector, is_clear_decrease(trial)
            self.rounding.note(self.point, self.candidate, trial)
        return trial

    def error_of_gradient_change(self, bound: float, shown: float) -> float:
        """Return the error of the gradient's change over a step. `bound` is the sum of both
        gradients' bounds, and `shown` is the error that the values of f show along the step."""
        return bound

    # Step 4

    def next_sigma(self, trial: Trial) -> float:
        if not self.has_radius:
            return super().next_sigma(trial)
        self.trust.trials += 1
        target = self.sigma_target(trial)
        self.trust.note_length(trial)
        sigma = self.sigma_for(target)
        self.remember(sigma, trial)
        return sigma

    def sigma_target(self, trial: Trial) -> SigmaTarget:
        """Return what a trial asks of the next σ."""
        if trial.rho >= self.c.eta1:
            radius, suggested = after_success(trial, self.trust)
        elif trial.accepted:
            radius, suggested = trial.s.model_length, 0.0
        else:
            taylor = self.norm.measures(self.point.measures).taylor
            step = self.norm.scaled(trial.s.vector)
            radius, suggested = after_failure(trial, taylor, step, self.trust.radius)
        return SigmaTarget(*trial.interval, radius, radius, suggested, not trial.accepted)

    def sigma_for(self, target: SigmaTarget) -> float:
        """Return the σ within the target's interval whose step is nearest to its length."""
        c, measures, length = self.c, self.norm.measures(self.point.measures), target.length
        if c.max_step:
            length = radius_within(measures, self.norm, length, _WITHIN * c.max_step)
        self.trust.radius, self.trust.supported = length, target.supported
        suggested = target.suggested if target.suggested < math.inf else 0.0
        low = min(target.high, max(target.low, suggested))
        # Above order 2, the stopping rule needs a model whose minimizer is not degenerate.
        damping = FINELY if target.is_damped or c.q > 2 else _DAMPING
        tolerance = _STOPPING_SHARE * c.theta * c.varsigma * c.eps[0]
        placement = Placement(length, low, target.high, damping, tolerance, self.takes_rough_step())
        sigma, minimizer = sigma_for_length(measures, placement)
        self._minimizer = None if minimizer is None else (sigma, measures.taylor, minimizer)
        return sigma

    def takes_rough_step(self) -> bool:
        """Return whether the rough step that shows σ may serve as the model's minimizer."""
        return False

    def remember(self, sigma: float, trial: Trial) -> None:
        """Keep σ_(k+1) as the value to go back to, if the step has borne the model out."""
        if trial.accepted and trial.rho >= self.c.eta1:
            self.trust.last_good = sigma, self.trust.supported

    # The reaction to a stop

    def resumes(self, stop: Stop) -> bool:
        """Return whether the method has gone back to an earlier point, and goes on from there."""
        return False

    def restart_for(self, stop: Stop) -> Restart | None:
        """Return a restart if the oracle finds that errors of its own have caused this stop."""
        point, is_stuck = self.point, stop.status.is_stuck
        may_refine = (is_stuck or stop.is_forced) and self._refinements < MOST_RETRIES
        if may_refine and self.meter.refine_differences(point.x):
            self._refinements += 1
            refined = point.without_values()
            # No test can settle a run before f is known.
            refined.value_within(0.0, 0.0)
            return Restart(Cause.ERRORS, refined)
        if self.retries == MOST_RETRIES:
            return None
        restart = None
        if is_stuck:
            restart = self.with_revised_errors(point, AT_A_STOP)
        elif stop.status.is_success and not self.departures:
            self.best.verify(point, converged=True)
            if self.best.is_surely_above_start(point):
                restart = self.with_revised_errors(self.best.start, AT_A_STOP)
        self.retries += restart is not None
        return restart

    def restart_after(self, trial: Trial) -> Restart | None:
        """Return a restart if the oracle finds that errors of its own have failed this trial."""
        failures = self.rounding.unexplained_failures
        if trial.accepted or not failures:
            return None
        return self.with_revised_errors(self.point, failures)

    def on_finer_level(self, error: Exception | None = None) -> Restart | None:
        """Return a restart if a simulation has a finer level, for a failure or this exception."""
        return None

    def hides_curvature(self) -> bool:
        """Return whether the values are so noisy that the final check could measure nothing."""
        return False

    def concluded(self, stop: Stop) -> Stop:
        """Return the stop that stands, in the method's own terms."""
        return stop

    def with_revised_errors(self, start: Iterate, failures: int) -> Restart | None:
        """Let the oracle examine its error bounds. Return a restart if it revises them."""
        is_revised = self.meter.revise_error_bounds(self.point.x, self.last_step, failures)
        return Restart(Cause.ERRORS, start.without_values()) if is_revised else None

    def with_finer_value(self, accuracy: float) -> Restart | None:
        """Return a restart if f, on which a run has settled, errs by more than this."""
        return None

    def scale_eps(self, factor: float) -> None:
        """Go on with this multiple of each ε, as if f were in another unit."""
        c = self.c
        self.c = replace(c, eps=tuple(factor * eps for eps in c.eps), f_scale=factor * c.f_scale)
        self.tolerances = self.c.model_tolerances
        self.oracle.expect_eps(self.c.eps[0])

    def learn_curvature(self, hessian: Estimate | None) -> None:
        """Take note of the Hessian that the final check has measured at x_k, if it has one."""

    def restart(self, restart: Restart) -> None:
        """Begin again at the restart's point, with σ as it suits the cause."""
        if restart.cause is Cause.DESCENT:
            self.best.note(self.point)
        self.point = restart.point
        if restart.cause in (Cause.ERRORS, Cause.LEVEL):
            self.best.mark_outdated()
            if not self.has_radius:
                return
            # The recent failures were the oracle's fault, so σ goes back to before them.
            self.sigma, self.trust.radius = self.trust.last_good
        else:
            self.sigma = self.trust.radius = math.nan
            if restart.cause is not Cause.EDGE:
                # σ has other units now, so σ_min must follow the next σ_0.
                self.sigma0 = math.nan
        self._minimizer, self.trust.failed_length = None, 0.0

    def remaining(self) -> Remaining:
        """Return what is left to gain at x_k, by the quadratic model without σ.

        With a positive definite Hessian that is ½ g'H⁻¹g. It is taken over a ball far larger than
        any step, so that neither a large σ nor a short step can pass for the end of a run.
        """
        model_norm = self.norm
        measures = model_norm.measures(self.point.measures)
        taylor, hessian = measures.taylor, measures.taylor.hessian
        if not isinstance(hessian, Operator):
            # Rounding must not give a flat direction a negative curvature.
            margin = _DIAGONAL_ROUNDINGS * EPSILON * np.abs(diagonal_of(hessian))
            hessian = plus_diagonal(hessian, margin)
        size = max(model_norm.length(self.point.x), model_norm.length(self.x0), self.trust.radius)
        solver = quadratic_in(taylor.region, taylor.gradient, hessian, None)
        steps = measures.quadratic if isinstance(hessian, Operator) else None
        if isinstance(solver, Krylov) and isinstance(steps, Krylov):
            # Each product may be a call, and the steps from x_k need the same ones.
            solver.share_space_of(steps)
        found = solver.solve(Ball(FAR * (size or 1.0), ROUGHLY))
        return Remaining(model_norm.unscaled(found.step), found.decrement)

    def is_doubtful(self) -> bool:
        """Return whether errors that have no bound may hide descent at x_k."""
        return False

    def cost_of_rounding(self) -> float:
        """Return a sum of squares at x_k, if only rounding is left of its residuals."""
        terms = self.squared_terms()
        # Terms that overflow say nothing, and must not excuse every decrease.
        return (_RESIDUAL_ROUNDINGS * EPSILON) ** 2 * terms if terms < math.inf else 0.0

    def allowance(self, tolerated: float) -> float:
        """Return the decrease to leave at x_k, where the user's tolerances allow this one."""
        return tolerated

    def squared_terms(self) -> float:
        """Return the sum of the squares of the terms that cancel in those residuals."""
        return self.point.cancellation

    def patience(self, trials: int) -> int:
        """Return the steps without progress that this model may need, after so many trials."""
        return 0

    def why_not_finite(self) -> str:
        """Return the words for a point without finite derivatives."""
        return NOT_FINITE.message
