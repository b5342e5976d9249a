"""Departure 12: use the derivatives above the Hessian only while they pay.

Beyond the length over which Taylor's series converges, as across ripples, a higher degree predicts
f worse. In a long valley it predicts better, but its steps cost several times as much, and gain
little more. In either case the model is quadratic for a turn, and needs no higher derivative.
"""

from __future__ import annotations

from ...curvature.hessian import Hessian
from ...iterate import Iterate
from ...parameters import Parameters
from ...records import Trial

_WEIGHT = 0.25  # Tuned. Of the last trial, in the share of worse predictions. Three pass a half.
_SLOW_TRIALS = 12  # Tuned. A model of degree 3 seldom needs so many to gain a digit.
_FIRST_TURN, _LONGER_TURN = 10, 3  # Tuned. Quadratic trials; and the growth of each later turn.


class Degree:
    """Compares each trial with the quadratic part of its model, and counts those of a slow run."""

    def __init__(self, c: Parameters) -> None:
        self._quadratic = Hessian(c, orders=2)
        self._worse_share, self._slow_trials = 0.0, 0
        self._turn, self._trials_left = _FIRST_TURN, 0

    def reset_count(self) -> None:
        """Begin the count of slow trials again, since the run is not slow."""
        self._slow_trials = 0

    def choose(self, point: Iterate, trial: Trial, following: Iterate) -> None:
        """Take note of a trial from `point`, and set the degree of the model at `following`."""
        if trial.degree == 2:
            self._trials_left = max(0, self._trials_left - 1)
        elif not self._trials_left and self._has_ceased_to_pay(point, trial):
            self._trials_left, self._turn = self._turn, _LONGER_TURN * self._turn
            self._worse_share, self._slow_trials = 0.0, 0
        if self._trials_left and not following.estimates:
            following.curvature = self._quadratic

    def _has_ceased_to_pay(self, point: Iterate, trial: Trial) -> bool:
        self._slow_trials += 1
        if trial.is_resolved:
            decrease = trial.current.value - trial.value.value
            quadratic = point.taylor.truncated(2).decrement(trial.step.vector)
            is_worse = not trial.prediction_error < abs(decrease - quadratic)
            self._worse_share += _WEIGHT * (float(is_worse) - self._worse_share)
        return self._worse_share > 0.5 or self._slow_trials >= _SLOW_TRIALS
