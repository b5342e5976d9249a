from __future__ import annotations

import math

from ...curvature.hessian import Hessian
from ...iterate import Iterate
from ...parameters import Parameters
from ...records import Trial

_BETTER = 1.0
_WEIGHT = 0.25
_LIMIT = 0.5
_FIRST_TURN, _LONGER = 10, 3
_SLOW = 20


class Degree:
    def __init__(self, c: Parameters) -> None:
        self._quadratic = Hessian(c)
        self._quadratic.orders = 2
        self._score = 0.0
        self._left = self.slow = 0
        self._turn = _FIRST_TURN

    def reset_count(self) -> None:
        self.slow = 0

    def choose(self, point: Iterate, trial: Trial, following: Iterate) -> None:
        if point.taylor.degree > 2:
            self.slow += 1
            if trial.is_resolved:
                actual = trial.current.value - trial.value.value
                quadratic = point.taylor.truncated(2).decrement(trial.step.vector)
                worse = not trial.prediction_error < _BETTER * abs(actual - quadratic)
                self._score += _WEIGHT * (worse - self._score)
            if (self._score > _LIMIT or self.slow >= _SLOW) and not self._left:
                self._left, self._turn, self._score = self._turn, _LONGER * self._turn, 0.0
                self.slow = 0
        else:
            self._left = max(0, self._left - 1)
        if self._left and not following.estimates:
            following.curvature = self._quadratic
