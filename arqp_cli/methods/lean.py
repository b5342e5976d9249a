"""`lean`: spend values of f to save derivatives. docs/lean.md gives the argument for each rule.

Step 3 may judge a step by its gradients (departure 6), extrapolate it (7) or accept a rise of f
(8), and sets the next model's degree (12). Step 4 may raise σ after a success (5) or ask for a full
Newton step (8). The norm has the units of x0 (9). Departures 1 to 4 are in `lean_accuracy.py`.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ..core.algorithm import ratio
from ..core.iterate import Iterate
from ..core.records import Stop, Trial
from ..numerics.matrices import Array, norm
from ..numerics.polynomial import Taylor
from ..numerics.region import FREE, Region
from ..numerics.subproblems.measures import Measures
from ..numerics.subproblems.norm import LARGEST_WEIGHT
from ..numerics.subproblems.placement import OVERSHOOT
from ..numerics.subproblems.quadratic.secular import ROUGHLY, Ball
from ..oracles.meter import Meter
from ..settings.record import Settings
from ..support.status import Status
from .lean_accuracy import LeanAccuracy
from .paper import LARGEST_SIGMA
from .trust_radius import SigmaTarget, farthest_newton_step
from .watchdog import Checkpoint, Watchdog

Decreases = list[tuple[float, float]]
"""Multiples t of a step, each with f(x) − f(x + t s). The first is t = 0."""

_HIDDEN = 4.0  # Tuned. f cannot judge a decrement below this many times its own error.
_GRADIENT_FALL = 0.1  # Tuned. A run whose gradient has fallen to this share is not slow.

_LEAST_DECREMENT = 1e-3
"""Derived. A step that gains this times ε^exponent has made the decrease that the bound needs."""
_MOST_VALUES = 3  # Tuned. A fourth longer step seldom gains.
_NEWTON_RHO = 1.1  # Derived. Newton's step on |x|³ has ρ = 1.17, and on x⁴ 1.20.
_MULTIPLES = [1 + k / 10 for k in range(21)]
"""Derived. On x⁴, three Newton steps' length ends at the minimizer."""
_LINEAR = 0.1  # Tuned. f is linear along s if its curvature's term is within this share.
_FURTHER, _STILL_FALLING = 1.5, 0.2  # Tuned. Go on by half, while the slope keeps this share.

_SPREAD = 100.0  # Tuned. The entries of a start in like units seldom differ more.
_OUTLIERS = 20  # Derived. One entry in so many is left out at each end, as of a grid from 0 to 1.

_NEWEST_WEIGHT = 0.25
"""Tuned. The last trial has this weight in the share of worse predictions. Three pass a half."""
_SLOW_TRIALS = 12  # Tuned. A model of degree 3 seldom needs so many trials to gain a digit.
_FIRST_TURN, _LONGER_TURN = 10, 3
"""Tuned. The first quadratic turn has so many trials, and each later one grows by this factor."""


class Lean(LeanAccuracy):
    """The lean variant on the oracle's own derivatives."""

    takes_full_steps = True
    """Whether full steps suit the model, so that the run has a watchdog."""

    def __init__(self, c: Settings, meter: Meter, x0: Array, region: Region = FREE) -> None:
        super().__init__(c, meter, x0, region)
        # Departures 7 to 9 and 12 need the trust radius, and a model with curvature.
        self.adapts = self.has_radius and c.p > 1
        has_watchdog = self.adapts and self.takes_full_steps and not c.max_step
        self._watchdog = Watchdog(c.eta1) if has_watchdog else None
        has_turns = self.adapts and c.q <= 2 < c.p and c.curvature == "hessian"
        self._turns = QuadraticTurns() if has_turns else None
        self._gradient_mark = math.inf
        """The gradient norm from which the counts of slow steps began."""

    def units_from(self, x: Array, gradient: Array) -> Array | None:
        """Departure 9: take the sizes of x as the variables' units, if they seem to be."""
        return units_of_start(x, gradient) if self.adapts and self.c.q <= 2 else None

    def evaluate(self, point: Iterate, accuracies: Sequence[float]) -> bool:
        """Departure 12: during a quadratic turn, a new point gets no higher derivative."""
        if self._turns and (point.orders == 2 or (self._turns.is_on and not point.orders)):
            accuracies = accuracies[:2]
        return super().evaluate(point, accuracies)

    # Step 3

    def improve(self, trial: Trial) -> Trial:
        candidate = self.candidate
        if self.is_hidden(trial) and self.evaluate(candidate, self.accuracies_after(trial)):
            trial = _judged_by_gradients(
                trial, candidate.taylor.gradient, self.error_of_change(trial)
            )
        else:
            trial = self.extend(trial)
        if self._turns:
            self._turns.note(self.point, trial)
        return trial

    def is_hidden(self, trial: Trial) -> bool:
        """Departure 6: return whether the error of f hides the decrease, and f shows no rise."""
        decrement, error = trial.s.decrement, self.error_of_change(trial)
        if not decrement < _HIDDEN * error:
            return False
        return ratio(trial.current.value - trial.value.value, decrement, error) >= self.c.eta1

    def error_of_change(self, trial: Trial) -> float:
        """Return the error to allow for in f(x) − f(x + s)."""
        return trial.rounding

    def extend(self, trial: Trial) -> Trial:
        """Departure 7: before paying for derivatives, see whether f goes on falling along s.

        Newton's step falls short wherever the curvature decreases along it: on x⁴ it covers a
        third of the way.
        """
        c, step, request = self.c, trial.s, trial.value_accuracy
        least = _LEAST_DECREMENT * c.f_scale * (min(c.eps) / c.f_scale) ** c.exponent
        is_success = trial.rho >= c.eta1 and step.decrement > least
        # Where the gradient comes with each value, a longer step saves nothing.
        if not (is_success and self.adapts) or self.oracle.paired:
            return trial
        decreases = [(0.0, 0.0), (1.0, trial.current.value - trial.value.value)]
        for _ in range(_MOST_VALUES):
            multiple = self.next_multiple(trial, decreases)
            if not multiple or multiple * step.length > (self.c.max_step or math.inf):
                break
            farther = self.point.moved(multiple * step.vector)
            if (farther.x == self.candidate.x).all():
                break
            value, best = farther.value_within(request, request), trial.next_value
            if not -math.inf < value.value + value.bound < best.value - best.bound:
                break
            decreases.append((multiple, trial.current.value - value.value))
            trial = trial._replace(next_x=farther.x, next_value=value, multiple=multiple)
            self.candidate = farther
        return trial

    def next_multiple(self, trial: Trial, decreases: Decreases) -> float:
        """Return the next multiple of the step at which to try f, or 0 for none."""
        if not trial.is_resolved:
            return 0.0
        if len(decreases) == 2:
            return self.first_multiple(trial)
        (t0, f0), (t1, f1), (t2, f2) = decreases[-3:]
        is_steady = (f2 - f1) / (t2 - t1) >= _STILL_FALLING * (f1 - f0) / (t1 - t0)
        return _FURTHER * t2 if is_steady else 0.0

    def first_multiple(self, trial: Trial) -> float:
        """The value at x + s shows the Taylor remainder, and so the minimizer on that ray."""
        decrement, linear = trial.s.decrement, trial.linear_decrement
        # Where f is linear the radius grows unaided, and a longer step only crosses a ridge.
        if abs(1 - trial.rho) < _LINEAR**2 and abs(decrement - linear) < _LINEAR * linear:
            return 0.0
        # At p = 2, a first step or one along negative curvature tends to lead to a worse minimum.
        is_risky = not self.last_decrement or decrement > linear
        if self.point.taylor.degree == 2 and (is_risky or trial.rho <= _NEWTON_RHO):
            return 0.0
        return _minimizer_with_remainder(self.point.taylor, trial)

    def accept(self, trial: Trial) -> bool:
        return self._watchdog.accepts(trial) if self._watchdog else super().accept(trial)

    def review(self, trial: Trial) -> Trial:
        gradient_norm = self.point.taylor.gradient_norm
        if gradient_norm < _GRADIENT_FALL * self._gradient_mark:
            self._gradient_mark = gradient_norm
            for counter in self._watchdog, self._turns:
                if counter:
                    counter.reset_count()
        return super().review(self._watchdog.review(self, trial) if self._watchdog else trial)

    # Step 4

    def next_sigma(self, trial: Trial) -> float:
        if self._watchdog and self._watchdog.has_failed:
            return self._return_to(self._watchdog.give_up())
        return super().next_sigma(trial)

    def sigma_target(self, trial: Trial) -> SigmaTarget:
        is_full_step = self._watchdog is not None and self._watchdog.is_nonmonotone
        low, high = self.sigma_interval(self.c.eta2) if is_full_step else trial.interval
        target = super().sigma_target(trial._replace(interval=(low, self.sigma_ceiling(high))))
        if trial.multiple > 1:
            length = max(target.length, trial.multiple * trial.s.model_length)
            target = target._replace(length=length, supported=length)
        if is_full_step:
            length = _newton_length(self.norm.measures(self.point.measures), target.length)
            target = target._replace(length=length, suggested=0.0)
        if self._turns and self.point.taylor.degree != trial.degree:
            # σ has other units at another degree.
            return SigmaTarget(self.sigma_min, LARGEST_SIGMA, target.length, target.supported)
        return target

    def sigma_ceiling(self, high: float) -> float:
        """Departure 5: σ may return to the largest value that it has had."""
        return max(high, self.sigma_max)

    def resumes(self, stop: Stop) -> bool:
        """No run ends above its checkpoint, nor stalls where watchdog steps have just led it."""
        watchdog, is_stalled = self._watchdog, stop.status is Status.STALLED
        if not (watchdog and (watchdog.is_away or (is_stalled and watchdog.has_just_succeeded))):
            return False
        self.set_sigma(self._return_to(watchdog.give_up()))
        return True

    def _return_to(self, checkpoint: Checkpoint) -> float:
        """Departure 8: go back, count all the steps since as one failure, and return the σ for
        that."""
        self.point, self.accuracies, self.radii, sigma, self.trust, self.norm, _ = checkpoint
        length = min(self.trust.last_good[1], checkpoint.step_length / 2)
        return self.sigma_for(SigmaTarget(self.c.gamma2 * sigma, LARGEST_SIGMA, length, length))


class QuadraticTurns:
    """Departure 12: use the derivatives above the Hessian only while they pay.

    Beyond the length over which Taylor's series converges, as across ripples, a higher degree
    predicts f worse. In a long valley it predicts better, but its steps cost several times as much
    and gain little more. In either case the model is quadratic for a turn.
    """

    def __init__(self) -> None:
        self._worse_share, self._slow_trials = 0.0, 0
        self._turn, self._trials_left = _FIRST_TURN, 0

    @property
    def is_on(self) -> bool:
        return self._trials_left > 0

    def reset_count(self) -> None:
        """Begin the count of slow trials again, since the run is not slow."""
        self._slow_trials = 0

    def note(self, point: Iterate, trial: Trial) -> None:
        """Take note of a trial from `point`, which may begin or end a turn."""
        if trial.degree == 2:
            self._trials_left = max(0, self._trials_left - 1)
        elif not self._trials_left and self._has_ceased_to_pay(point, trial):
            self._trials_left, self._turn = self._turn, _LONGER_TURN * self._turn
            self._worse_share, self._slow_trials = 0.0, 0

    def _has_ceased_to_pay(self, point: Iterate, trial: Trial) -> bool:
        self._slow_trials += 1
        if trial.is_resolved:
            decrease = trial.current.value - trial.value.value
            quadratic = point.taylor.truncated(2).decrement(trial.s.vector)
            is_worse = not trial.prediction_error < abs(decrease - quadratic)
            self._worse_share += _NEWEST_WEIGHT * (float(is_worse) - self._worse_share)
        return self._worse_share > 0.5 or self._slow_trials >= _SLOW_TRIALS


def units_of_start(x0: Array, gradient: Array) -> Array | None:
    """Return the sizes of x0 as weights, if the gradient confirms that they are units.

    A variable in a small unit has a large derivative. One that merely lies near 0 has not.
    """
    sizes = np.abs(x0)
    ranked, outliers = np.sort(sizes), len(sizes) // _OUTLIERS
    is_spread = ranked[-1 - outliers] >= _SPREAD * ranked[outliers]
    if not (is_spread and 0 < ranked[-1] <= LARGEST_WEIGHT * ranked[0] and gradient.any()):
        return None
    seen = gradient != 0
    log_gradient, log_sizes = np.log(np.abs(gradient[seen])), np.log(sizes[seen])
    is_more_even = np.var(log_gradient + log_sizes) < np.var(log_gradient)
    return np.asarray(sizes / ranked[0]) if is_more_even else None


def _judged_by_gradients(trial: Trial, next_gradient: Array, error: float) -> Trial:
    """Take ρ from the trapezoid rule f(x) − f(x + s) ≈ −½ (g + g₊)'s, unless f contradicts that."""
    decrease = 0.5 * (trial.linear_decrement - float(next_gradient.dot(trial.s.vector)))
    if trial.current.value - trial.value.value + error < decrease:
        return trial
    return trial._replace(rho=decrease / trial.s.decrement)


def _minimizer_with_remainder(taylor: Taylor, trial: Trial) -> float:
    """Return the first minimizer in t ≥ 1 of T(t s) + r t^(p+1), which matches f at t = 1."""
    remainder = trial.s.decrement - (trial.current.value - trial.value.value)
    coefficients = [remainder, *reversed(taylor.ray(trial.s.vector))]
    best, least = 1.0, math.inf
    for multiple in _MULTIPLES:
        value = 0.0
        for coefficient in coefficients:
            value = (value + coefficient) * multiple
        if value > least:
            break
        best, least = multiple, value
    return best if best > OVERSHOOT else 0.0


def _newton_length(measures: Measures, trust_radius: float) -> float:
    """Return a length that leaves Newton's step whole, if there is such a step."""
    farthest = farthest_newton_step(measures, trust_radius)
    found = measures.quadratic.solve(Ball(farthest, ROUGHLY, is_newton_only=True))
    return trust_radius if found.multiplier else max(trust_radius, OVERSHOOT * norm(found.step))
