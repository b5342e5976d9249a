"""Whether a run still makes progress, and if not, what its trials suggest as the cause.

This only keeps counts. The stopping tests and the ending act on them.
"""

from __future__ import annotations

import math

from ..core.records import Trial
from ..methods.paper import Paper
from ..methods.rounding import CLEAR_DECREASE, is_clear_decrease

_LOWER_GRADIENT = 0.9  # Tuned. A gradient norm below this share of the last mark is progress.
_WEIGHT_AT_FLOOR = 10  # Tuned. With the gradient at its floor too, luck is rare and each step dear.
_WEIGHT_WITH_DIFFERENCES = 4  # Tuned. Differences of a noisy f are often rougher than estimated.
_STEADY = 0.1  # Tuned. A ρ that repeats itself within this share of its misfit is no accident.
_FAR_FROM_ONE = 0.35
"""Derived. Newton's method gives ρ up to 1.26 on a right derivative, for exp(−x)."""


class Progress:
    """Counts over the trials that the method cannot undo."""

    def __init__(self, method: Paper) -> None:
        self._method, self.trials = method, 0
        self.first_value = math.nan
        self.idle_steps = 0
        """Steps below the error of f since the last progress, each with its weight."""
        self.overflows = 0
        """Steps that were rejected because a derivative was not finite."""
        self.steady_rejections = 0
        """Rejections in a row that a shorter step did not help: the mark of a kink or an edge."""
        self.steady_misfits = 0
        """Trials in a row with the same ρ, far from 1: the mark of a wrong derivative."""
        self._value_mark = self._gradient_mark = math.inf
        """f and the gradient norm at the last progress; f also at the last rejection."""
        self._last_rho = math.nan

    def note(self, trial: Trial) -> None:
        """Take note of an iteration, once the method has moved on from it."""
        point = self._method.point
        if not self.trials:
            self.first_value = trial.current.value
        self.trials += 1
        self.overflows += trial.overflowed
        if trial.is_resolved:
            self._note_rho(trial)
        margin = CLEAR_DECREASE * trial.rounding
        value = trial.next_value.value if trial.accepted else trial.current.value
        if not trial.accepted:
            self._value_mark = value
        # Several steps in a row may lower f clearly, although none of them does so alone.
        has_fallen = is_clear_decrease(trial) or value < self._value_mark - margin
        gradient_norm = point.taylor.gradient_norm
        if has_fallen or gradient_norm < _LOWER_GRADIENT * self._gradient_mark:
            self._value_mark, self._gradient_mark, self.idle_steps = value, gradient_norm, 0
        elif trial.s.decrement <= trial.rounding:
            self.idle_steps += self._idle_weight(trial)

    def reset_failures(self) -> None:
        self.steady_rejections = self.steady_misfits = 0

    def reset(self) -> None:
        """Begin the count of idle steps again, since the steps have a new way to go."""
        self._gradient_mark, self.idle_steps, self.overflows = math.inf, 0, 0

    def _note_rho(self, trial: Trial) -> None:
        """As the step shrinks ρ tends to 1, unless the derivatives are not those of f."""
        rho = trial.rho
        is_steady = abs(rho - self._last_rho) < _STEADY * abs(1 - rho)
        if trial.accepted:
            self.steady_rejections = 0
        elif is_steady or rho == -math.inf:
            self.steady_rejections += 1
        # A secant matrix that lags behind a falling curvature also gives a steady ρ above 1.
        is_far = 1 - rho > _FAR_FROM_ONE or (
            rho - 1 > _FAR_FROM_ONE and self._method.is_newton_like
        )
        self.steady_misfits = self.steady_misfits + 1 if is_steady and is_far else 0
        self._last_rho = rho

    def _idle_weight(self, trial: Trial) -> int:
        """Return how many idle steps this one counts for."""
        point = self._method.point
        if 1 in point.at_floor:
            return _WEIGHT_AT_FLOOR
        is_estimated = not (trial.current.guaranteed or point.estimates[1].guaranteed)
        return _WEIGHT_WITH_DIFFERENCES if is_estimated and self._method.errors_are_noise else 1
