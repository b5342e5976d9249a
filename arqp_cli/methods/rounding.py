"""The error in a difference of two values of f, as the trials themselves show it.

The oracle's bounds leave out rounding, which depends on how much cancels inside f. Two kinds of
evidence narrow it down, at no cost in evaluations:

- A Taylor remainder shrinks faster than the step. So if a rejected step is shortened and the
  prediction error stays, that error is rounding, and the estimate rises to it.
- The trapezoid rule f(x + s) − f(x) ≈ ½ (g + g₊)'s errs by O(‖s‖³) and by the rounding. So if it
  holds well over several steps, the estimate falls.
"""

from __future__ import annotations

import math

import numpy as np

from ..core.iterate import Iterate
from ..core.records import Trial
from ..numerics.accuracy import NoiseEstimate, likely_rounding, worst_rounding
from ..numerics.matrices import EPSILON, Array
from ..numerics.subproblems.step import Step

_POOR_FIT = 0.1  # Tuned. A smaller prediction error, as a share of ΔT, changes no decision.
_SHORTER = 0.7  # Tuned. Two steps are compared only if their lengths differ this much.
_MARGIN = 3.0  # Customary. One sample may lie this far below the noise.
_GOOD_FIT = 0.5  # Customary. A step with a smaller misfit |1 − ρ| was predicted well.
CLEAR_DECREASE = 10  # Rounding: a decrease of so many times the error of f is real.


def is_clear_decrease(trial: Trial) -> bool:
    """Return whether a step was accepted, and lowered f by clearly more than the error of f."""
    decrease = trial.current.value - trial.value.value
    return trial.accepted and decrease > CLEAR_DECREASE * trial.rounding


def least_moves(x: Array) -> Array:
    """Return for each variable a move that changes the latter half of its digits."""
    return math.sqrt(EPSILON) * np.maximum(np.abs(x), 1.0)


class RoundingEstimate:
    """Gives Step 3 the guard for ρ, and counts the failures that no Taylor remainder explains."""

    def __init__(self) -> None:
        self._noise = NoiseEstimate()
        self._rejected: Trial | None = None
        self.unexplained_failures = 0
        """The count since the last step that was predicted well."""

    def for_trial(self, point: Iterate, step: Step, current: float, value: float) -> float:
        """Return the error of `current` − `value`, which are f at the ends of this step."""
        error = abs(current - value - step.decrement)
        if error <= _POOR_FIT * step.decrement:
            # The cancellation costs a pass over the Hessian, and would not matter here.
            return likely_rounding(current, 0.0)
        worst = worst_rounding(current, point.cancellation)
        if (
            self._noise.level < _MARGIN * error
            and error <= worst
            and self._is_unexplained(step, error)
        ):
            self._noise.replace(_MARGIN * error)
        return min(max(likely_rounding(current, point.cancellation), self._noise.level), worst)

    def note(self, before: Iterate, point: Iterate, trial: Trial) -> None:
        """Take note of an iteration from `before` to `point`."""
        if not trial.accepted:
            if self._is_unexplained(trial.s, trial.prediction_error, _SHORTER):
                self.unexplained_failures += 1
            self._rejected = trial
            return
        self._rejected = None
        if abs(1 - trial.rho) < _GOOD_FIT:
            self.unexplained_failures = 0
        change = trial.next_value.value - trial.current.value
        # Two equal values show only that the step is shorter than a stair of f.
        if self._noise.level and change:
            mean_gradient = (before.taylor.gradient + point.taylor.gradient) / 2
            self._noise.limit(_MARGIN * abs(change - float(mean_gradient @ (point.x - before.x))))

    def reset_failures(self) -> None:
        self._rejected, self.unexplained_failures = None, 0

    def _is_unexplained(self, step: Step, error: float, share: float = 1.0) -> bool:
        """Return whether the error, since the last rejection, has shrunk less than the step."""
        if self._rejected is None:
            return False
        ratio = step.length / self._rejected.s.length
        expected = share * ratio * self._rejected.prediction_error
        return ratio < _SHORTER and math.inf > error > expected
