"""Departure 11: lean's accuracies for a simulation, on which they decide the real work.

The model's Hessian and the values of f have no accuracy of their own here; the oracle gives them at
the gradient's level. So all that is chosen is when to ask more of the gradient.

- A tenth of `tol` costs little more, and a second call at one point costs much. So each new point
  gets the accuracy that its gradient is expected to need.
- A listed level costs several times the one before, so the last two or three calls decide the
  work. The run stays on a level until its gradient is well within that level's error, and it never
  leaves a level that could end the run unless its steps cease to gain.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

from ....numerics.matrices import Array, norm
from ....numerics.subproblems.step import Step
from ...check import VISIBLE, Shortfall
from ...iterate import Iterate
from ...parameters import Parameters
from ...records import Descent, Trial
from ...state import Candidate, State
from .variant import Lean
from .watchdog import Watchdog

_NEXT_SHARE = 0.03  # Tuned. Of the gradient that a steady decrement would leave: its error.
_FINAL_SHARE = 0.2  # Tuned. Of ε, for a tol: the last pair may show a larger error than foretold.
_DOUBT = 10.0  # Tuned. The error of f is one number, so a pair often shows far less than it is.
_RESOLVED = 10.0  # Tuned. f is loose by design, and one digit of ρ is all that the rules need.
_LEAST_SIGNAL = 0.4  # Tuned. Of its error. A smaller gradient calls for a finer level.
_ENOUGH = 0.85  # Tuned. Of ε. A level with a smaller error can end the run.
_PATIENCE = 4  # Tuned. Steps within the error that cost about as much as going up would.
_HALVED = 0.5  # Customary. A gradient that has fallen to this share has made progress.
_FIRST_SHARE = 0.1  # Tuned. Of ‖x‖, or 1. A simulation is often slow, or fails, far away.
_FINER = 0.99  # Rounding: any request below the bound that is held gets the next level.


class LeanSimulation(Lean):
    """Lean for an `Adjustable`, at p ≤ 2."""

    def __init__(self, parameters: Parameters, has_listed_levels: bool) -> None:
        super().__init__(parameters)
        # A simulation's valleys are flat as well as curved, and full steps leave them for nothing.
        self._watchdog = Watchdog(False, parameters.eta1)
        self._is_listed = has_listed_levels
        self._idle_steps, self._idle_mark = 0, math.inf
        """Steps from gradients within their error, since the gradient's norm last fell to this."""

    def first_step_limit(self, x0: Array) -> float:
        return max(1.0, _FIRST_SHARE * norm(x0))

    def least_signal(self, point: Iterate) -> float | None:
        error, eps = point.error_bounds[0], self.parameters.eps[0]
        if self._idle_steps >= _PATIENCE:
            return VISIBLE
        return 0.0 if error <= _ENOUGH * eps else _LEAST_SIGNAL

    def error_of_change(self, trial: Trial) -> float:
        return trial.rounding + _DOUBT * (trial.current.bound + trial.value.bound)

    def check_step(self, point: Iterate, step: Step, descent: Descent) -> Shortfall | None:
        return None

    def decide(self, state: State, candidate: Candidate) -> Candidate:
        gradient_norm = state.point.taylor.gradient_norm
        if gradient_norm > VISIBLE * state.point.error_bounds[0]:
            self._idle_steps, self._idle_mark = 0, math.inf
        elif gradient_norm < _HALVED * self._idle_mark:
            self._idle_steps, self._idle_mark = 1, gradient_norm
        else:
            self._idle_steps += 1
        point, trial = state.point, candidate.trial._replace(resolution=_RESOLVED)
        if trial.rho < self.parameters.eta1:
            # The trial point may just have shown that f(x) errs more than was thought.
            point.value = point.meter.value(point.x, math.inf)
            trial = trial._replace(current=point.value)
        return super().decide(state, candidate._replace(trial=trial))

    def next_accuracies(
        self, accuracies: Sequence[float], point: Iterate, needs: Shortfall
    ) -> tuple[float, ...]:
        c, error = self.parameters, point.error_bounds[0]
        self._idle_steps, self._idle_mark = 0, math.inf
        if len(needs) > 1:
            return self.tightened(accuracies, point, needs)
        if self._is_listed:
            return _FINER * min(error, accuracies[0]), *accuracies[1:]
        wanted = max(_NEXT_SHARE * point.taylor.gradient_norm, _FINAL_SHARE * c.eps[0])
        return min(wanted, c.gamma_accuracy * error, _FINER * accuracies[0]), *accuracies[1:]

    def accuracies_after(
        self, accuracies: tuple[float, ...], point: Iterate, step: Step
    ) -> tuple[float, ...]:
        c = self.parameters
        if not accuracies[0]:
            return accuracies
        # The decrement goes like ‖g‖².
        wanted = _NEXT_SHARE * point.taylor.gradient_norm * math.sqrt(self._trend(step))
        least = point.error_bounds[0] if self._is_listed else _FINAL_SHARE * c.eps[0]
        return min(c.accuracy_max, max(wanted, least) or c.accuracy_max), *accuracies[1:]
