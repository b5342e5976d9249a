"""The error of a difference of two values of f, as the trials themselves show it."""

from __future__ import annotations

import math

from ..subproblems.step import Step
from ..taylor.matrices import EPSILON
from .iterate import Iterate
from .records import Trial

_ROUNDINGS = 10  # Rounding: a sum of many terms errs by a few units in its last place.
_POOR_FIT = 0.1  # Tuned. A smaller prediction error, as a share of ΔT, changes no decision.
_SHORTER = 0.7  # Tuned. Two steps are compared only if their lengths differ this much.
_NOISE_MARGIN = 3.0  # Customary. One prediction error is one sample of the noise.


class RoundingEstimate:
    def __init__(self) -> None:
        self._noise = 0.0
        self._rejected: Trial | None = None
        self.unexplained_failures = 0
        """Rejections since the last good step whose error did not shrink as a remainder does."""

    def for_trial(self, point: Iterate, step: Step, current: float, value: float) -> float:
        size, error = abs(current), abs(current - value - step.decrement)
        rounding = _ROUNDINGS * EPSILON * size
        if error > _POOR_FIT * step.decrement:
            ceiling = _ROUNDINGS * EPSILON * (size + point.cancellation)
            if error <= ceiling and self._is_unexplained(step, error):
                self._noise = max(self._noise, _NOISE_MARGIN * error)
            likely = EPSILON * math.sqrt(size) * math.sqrt(point.cancellation)
            rounding = min(max(rounding + likely, self._noise), ceiling)
        return rounding

    def note(self, point: Iterate, trial: Trial) -> None:
        if trial.accepted:
            self._rejected = None
            if abs(1 - trial.rho) < 0.5:
                self.unexplained_failures = 0
            return
        if self._is_unexplained(trial.step, trial.prediction_error, _SHORTER):
            self.unexplained_failures += 1
        self._rejected = trial

    def reset_failures(self) -> None:
        self._rejected, self.unexplained_failures = None, 0

    def _is_unexplained(self, step: Step, error: float, share: float = 1.0) -> bool:
        """A Taylor remainder shrinks faster than the step, so an error that does not is none."""
        if self._rejected is None:
            return False
        ratio = step.length / self._rejected.step.length
        expected = share * ratio * self._rejected.prediction_error
        return ratio < _SHORTER and math.inf > error > expected
