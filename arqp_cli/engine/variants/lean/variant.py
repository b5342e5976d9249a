"""Lean's Steps 3 and 4, which spend values of f to save derivatives: departures 5 to 10, and 12.

Step 3 may judge a step by its gradients (6), extrapolate it (7), correct it (10) or accept a rise
of f (8), and sets the next model's degree (12). Step 4 may raise σ after a success (5), ask for a
full Newton step (8) or change the norm (9).
"""

from __future__ import annotations

import math

from ....numerics.matrices import norm
from ....numerics.subproblems.measures import Measures
from ....numerics.subproblems.placement import OVERSHOOT
from ....numerics.subproblems.quadratic.secular import ROUGHLY, Ball
from ...norm import ModelNorm
from ...parameters import Parameters
from ...records import Stop, Trial
from ...state import Candidate, State
from ...status import Status
from ...steps import sigma
from ...steps.acceptance import accept, ratio
from ...steps.trust_radius import FAR, LARGEST_SIGMA, SigmaTarget
from .accuracy import LeanAccuracy
from .degree import Degree
from .extrapolation import Extrapolation
from .scaling import Scaling
from .watchdog import Watchdog

_HIDDEN = 4.0  # Tuned. f cannot judge a decrement below this many times its own error.
_GRADIENT_FALL = 0.1  # Tuned. A run whose gradient has fallen to this share is not slow.


class Lean(LeanAccuracy):
    """The whole lean variant."""

    def __init__(self, parameters: Parameters) -> None:
        super().__init__(parameters)
        # Departures 7 to 9 and 12 need the trust radius, which only the adaptive rule keeps.
        has_radius = parameters.has_trust_radius and parameters.p > 1
        self._extrapolation = Extrapolation(parameters) if has_radius else None
        self._watchdog = Watchdog(has_radius and not parameters.max_step, parameters.eta1)
        self._scaling = Scaling(has_radius and parameters.q <= 2)
        may_be_quadratic = has_radius and parameters.q <= 2 < parameters.p
        self._degree = Degree(parameters) if may_be_quadratic else None
        self._gradient_mark = math.inf
        """The gradient norm from which the counts of slow steps began."""

    def decide(self, state: State, candidate: Candidate) -> Candidate:
        candidate, watchdog = self._improved(state, candidate), self._watchdog
        if self._degree and not state.point.usual_curvature.is_approximate:
            self._degree.choose(state.point, candidate.trial, candidate.point)
        if watchdog.accepts(candidate.trial):
            candidate = accept(candidate)
        gradient_norm = state.point.taylor.gradient_norm
        if gradient_norm < _GRADIENT_FALL * self._gradient_mark:
            self._gradient_mark = gradient_norm
            watchdog.reset_count()
            self._scaling.reset_count()
            if self._degree:
                self._degree.reset_count()
        trial = watchdog.review(state, self._scaling, candidate.trial)
        self._last_misfit = abs(1 - trial.rho)
        if trial.accepted:
            self._last_decrement = trial.step.decrement
        return candidate if trial is candidate.trial else candidate._replace(trial=trial)

    def next_sigma(self, state: State, trial: Trial) -> float:
        c, regularization, point = self.parameters, state.regularization, state.point
        if not c.has_trust_radius:
            return super().next_sigma(state, trial)
        if self._watchdog.has_failed:
            self._return_to_checkpoint(state)
            return state.regularization.sigma
        is_full_step = self._watchdog.is_nonmonotone
        rho = c.eta2 if is_full_step else trial.rho
        low, high = sigma.interval(c, regularization.sigma, regularization.sigma_min, rho)
        target = regularization.target(point, trial, low, self.sigma_ceiling(state, high))
        if is_full_step:
            length = _newton_length(regularization.norm.measures(point), target.length)
            target = target._replace(length=length, suggested=0.0)
        if point.taylor.degree != trial.degree:
            # σ has other units at another degree.
            low = regularization.sigma_min
            target = SigmaTarget(low, LARGEST_SIGMA, target.length, target.trusted_length)
        if point.curvature.is_newton_like:
            target = self._with_next_norm(state, trial, target)
        return regularization.sigma_for(point, target)

    def sigma_ceiling(self, state: State, high: float) -> float:
        """Departure 5: σ may return to the largest value that it has had."""
        return max(high, state.regularization.largest)

    def resumes(self, state: State, stop: Stop) -> bool:
        """No run ends above its checkpoint, nor stalls where watchdog steps have just led it."""
        watchdog = self._watchdog
        if watchdog.is_away or (stop.status is Status.STALLED and watchdog.has_just_succeeded):
            self._return_to_checkpoint(state)
            return True
        return False

    def _improved(self, state: State, candidate: Candidate) -> Candidate:
        """Return the candidate with a better ρ or a lower point, by departure 6, 10 or 7."""
        point, trial = state.point, candidate.trial
        if self.judges_by_gradients(trial) and candidate.point.evaluate(candidate.accuracies):
            return _judged_by_gradients(candidate, self.error_of_change(trial))
        if corrected := point.curvature.second_order_correction(state, candidate):
            return corrected
        # Where the gradient comes with each value, a longer step saves nothing.
        if self._extrapolation and not point.meter.oracle.paired:
            return self._extrapolation.extrapolate(point, candidate, not self._last_decrement)
        return candidate

    def judges_by_gradients(self, trial: Trial) -> bool:
        """Departure 6 applies where the error of f hides the decrease, and f shows no rise."""
        decrement, error = trial.step.decrement, self.error_of_change(trial)
        if not decrement < _HIDDEN * error:
            return False
        decrease = trial.current.value - trial.value.value
        return ratio(decrease, decrement, error) >= self.parameters.eta1

    def error_of_change(self, trial: Trial) -> float:
        """Return the error to allow for in f(x) − f(x + s)."""
        return trial.rounding

    def _with_next_norm(self, state: State, trial: Trial, target: SigmaTarget) -> SigmaTarget:
        """Departure 9: change the norm if that is due. σ has other units in another norm."""
        regularization, old = state.regularization, state.regularization.norm
        weights = self._scaling.next_weights(state.point, trial, old.weights)
        if weights is old.weights:
            return target
        regularization.norm = new = ModelNorm(weights)
        length = target.length * new.length(trial.step.vector) / old.length(trial.step.vector)
        return SigmaTarget(regularization.sigma_min, LARGEST_SIGMA, length, length)

    def _return_to_checkpoint(self, state: State) -> None:
        """Departure 8: count all the steps since the checkpoint as one failure from there."""
        largest = state.regularization.largest
        saved, self._scaling, step_length = self._watchdog.give_up()
        vars(state).update(vars(saved))
        regularization = state.regularization
        length = min(regularization.last_good[1], step_length / 2)
        low = self.parameters.gamma2 * regularization.sigma
        target = SigmaTarget(low, LARGEST_SIGMA, length, length)
        regularization.sigma = regularization.sigma_for(state.point, target)
        regularization.largest = max(largest, regularization.sigma)


def _judged_by_gradients(candidate: Candidate, error: float) -> Candidate:
    """Take ρ from the trapezoid rule f(x) − f(x + s) ≈ −½ (g + g₊)'s, unless f contradicts that."""
    trial, gradient = candidate.trial, candidate.point.taylor.gradient
    decrease = 0.5 * (trial.linear_decrement - float(gradient.dot(trial.step.vector)))
    if trial.current.value - trial.value.value + error < decrease:
        return candidate
    return candidate._replace(trial=trial._replace(rho=decrease / trial.step.decrement))


def _newton_length(measures: Measures, trust_radius: float) -> float:
    """Return a length that leaves Newton's step whole, if there is such a step."""
    found = measures.quadratic.solve(Ball(FAR * trust_radius, ROUGHLY, is_newton_only=True))
    return trust_radius if found.multiplier else max(trust_radius, OVERSHOOT * norm(found.step))
