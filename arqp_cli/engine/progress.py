"""Whether a run still makes progress, and if not, what its trials suggest as the cause.

This only keeps counts. The stopping tests in `termination.py` and the driver act on them.
"""

from __future__ import annotations

import math

from .iterate import Iterate
from .records import Trial

_CLEAR_DECREASE = 10  # Rounding: a decrease of so many times the error of f is real.
_LOWER_GRADIENT = 0.9  # Tuned. A gradient norm below this share of the last mark is progress.
_WEIGHT_AT_FLOOR = 10  # Tuned. With the gradient at its floor too, luck is rare and each step dear.
_WEIGHT_WITH_DIFFERENCES = 4  # Tuned. Differences of a noisy f are often rougher than estimated.
_STEADY = 0.1  # Tuned. A ρ that repeats itself within this share of its misfit is no accident.
_FAR_FROM_ONE = 0.35
"""Derived. Newton's method gives ρ up to 1.26 on a right derivative, for exp(−x)."""


class Progress:
    """Counts over the trials that a variant cannot undo."""

    def __init__(self) -> None:
        self.trials = 0
        self.first_value = math.nan
        self.is_falling = False
        """Whether the last step lowered f by clearly more than its error."""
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

    def note(self, before: Iterate, point: Iterate, trial: Trial) -> None:
        """Take note of an iteration from `before` to `point`."""
        if not self.trials:
            self.first_value = trial.current.value
        self.trials += 1
        self.overflows += trial.overflowed
        if trial.is_resolved:
            self._note_rho(trial, before.curvature.is_newton_like)
        margin = _CLEAR_DECREASE * trial.rounding
        self.is_falling = trial.accepted and trial.current.value - trial.value.value > margin
        value = trial.next_value.value if trial.accepted else trial.current.value
        if not trial.accepted:
            self._value_mark = value
        # Several steps in a row may lower f clearly, although none of them does so alone.
        has_fallen = self.is_falling or value < self._value_mark - margin
        gradient_norm = point.taylor.gradient_norm
        if has_fallen or gradient_norm < _LOWER_GRADIENT * self._gradient_mark:
            self._value_mark, self._gradient_mark, self.idle_steps = value, gradient_norm, 0
        elif trial.step.decrement <= trial.rounding:
            self.idle_steps += _idle_weight(point, trial)

    def reset_failures(self) -> None:
        self.steady_rejections = self.steady_misfits = 0

    def reset(self) -> None:
        """Begin the count of idle steps again, since the steps have a new way to go."""
        self._gradient_mark, self.idle_steps, self.overflows = math.inf, 0, 0

    def _note_rho(self, trial: Trial, is_newton_like: bool) -> None:
        """As the step shrinks ρ tends to 1, unless the derivatives are not those of f."""
        rho = trial.rho
        is_steady = abs(rho - self._last_rho) < _STEADY * abs(1 - rho)
        if trial.accepted:
            self.steady_rejections = 0
        elif is_steady or rho == -math.inf:
            self.steady_rejections += 1
        # A secant matrix that lags behind a falling curvature also gives a steady ρ above 1.
        is_far = 1 - rho > _FAR_FROM_ONE or (rho - 1 > _FAR_FROM_ONE and is_newton_like)
        self.steady_misfits = self.steady_misfits + 1 if is_steady and is_far else 0
        self._last_rho = rho


def _idle_weight(point: Iterate, trial: Trial) -> int:
    """Return how many idle steps this one counts for."""
    if point.has_gradient_at_floor:
        return _WEIGHT_AT_FLOOR
    is_estimated = not (trial.current.guaranteed or point.estimates[1].guaranteed)
    return _WEIGHT_WITH_DIFFERENCES if is_estimated and not point.meter.oracle.knob else 1
