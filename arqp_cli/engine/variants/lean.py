"""Lean asks only for the accuracy that a step calls for, and spends f to save derivatives.

docs/lean.md numbers the departures, and gives the argument for each.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from math import factorial

from ...subproblems.step import Step
from ...taylor.polynomial import power
from ..check import Shortfall
from ..iterate import Iterate
from ..parameters import Parameters
from ..records import Falls, Trial
from .paper import Paper

_LENIENCY = 100  # Tuned. κ over the first step's own scale. Any constant keeps the bound's order.
_SHORTEST_FIRST = 1e-2  # Tuned. κ takes the first step as at least this long, whatever ε is.
_WRONG_GUESSES = 20  # Tuned. After so many passes through Step 5, accuracies no longer loosen.
_EXPECTED_SHRINK = 0.3  # Tuned. The next step's length over this one's, if the decrement is steady.
_GUESS_MARGIN = 0.1  # Tuned. A guess that proves too loose costs a whole evaluation.
_FINAL_SHARE = 0.25  # Derived. Of ε. A gradient that is too rough to follow then passes the test.
_FINAL_MARGIN = 40  # Tuned. A guess stays within this factor of what the final test needs.
_VALUE_MARGIN = 1e-3  # Tuned. A value this much finer than needed also serves the next iteration.
_GENTLE_GAMMA = 0.5  # Limit. From this γ_φ up, the user has said that refining is cheap.
_HIDDEN = 4.0  # Tuned. f cannot judge a decrement below this many times its own error.
_LEAST_STRETCHED = 1e-3
"""Derived. Times ε^exponent. A step that gains this much keeps the bound's order."""
_STRETCHES = 3  # Tuned. A fourth seldom gains.
POOR_RHO = 0.75  # Customary. Below this, a trust region would not grow.


class Lean(Paper):
    keeps_largest_sigma = True

    def __init__(self, parameters: Parameters) -> None:
        super().__init__(parameters)
        # Its longer steps go by the reach, which only the adaptive rule keeps.
        self.handles_slow_progress = parameters.sigma_rule == "adaptive" and parameters.p > 1
        self._kappa = 0.0
        """The constant in front of the powers of ‖s‖, fixed at the first step."""
        self._last_decrement, self._cuts = 0.0, 0
        self._for_guesses: Paper = _ForApproximateHessian(self)

    def at(self, point: Iterate) -> Paper:
        return self if point.curvature.orders == self.parameters.p else self._for_guesses

    def check_step(self, point: Iterate, step: Step, j: int, radius: float) -> Shortfall | None:
        if not self._kappa:
            slope = max(point.taylor.gradient_norm, step.decrement / step.length)
            length = min(max(step.length, _SHORTEST_FIRST), 1.0)
            self._kappa = _LENIENCY * slope * length**-self.parameters.p
        return super().check_step(point, step, j, radius)

    def check_model(
        self, error_bounds: Sequence[float], step: Step, order: int
    ) -> Shortfall | None:
        """Departure 1."""
        if self.parameters.q > 2:
            return super().check_model(error_bounds, step, order)
        needs = self._model_needs(step.length, order)
        return needs if any(b > need for b, need in zip(error_bounds, needs, strict=True)) else None

    def _model_needs(self, length: float, order: int) -> Shortfall:
        """Order t enters the model's derivative at s with weight ‖s‖^(t−order) / (t−order)!."""
        c, terms = self.parameters, self.parameters.p - order + 1
        # This derivative enters the measures of all higher orders too.
        xi = min(self._xi[order - 1 :])
        share = max(c.omega * xi, self._kappa * length**terms) / terms
        return tuple(
            share * factorial(t - order) * power(length, order - t) if t >= order else math.inf
            for t in range(1, c.p + 1)
        )

    def tightened(
        self, accuracies: Sequence[float], point: Iterate, needs: Shortfall
    ) -> tuple[float, ...]:
        """Departure 2: only the orders at fault, and straight to what they need."""
        self._cuts += 1
        return _at_fault(self.parameters, accuracies, point, needs)

    def accuracies_after(
        self, accuracies: tuple[float, ...], point: Iterate, step: Step
    ) -> tuple[float, ...]:
        """Departure 3: guess the next step, and ask for what Step 2.2 would need of it."""
        c = self.parameters
        # A guess never goes far below what the final test needs.
        final = c.omega * c.varsigma * min(c.eps) / _FINAL_MARGIN
        shrink = _EXPECTED_SHRINK * self.trend(step)
        # The slope ΔT/‖s‖ falls with the step. The curvature ΔT/‖s‖² stays much the same.
        needs = [
            c.omega * step.decrement * power(step.length, -i) * factorial(i) / c.p
            for i in range(1, c.p + 1)
        ]
        needs[0] *= shrink
        for order in range(1, min(c.q, 2) + 1) if shrink * step.length < 1 else ():
            needs = list(map(min, needs, self._model_needs(shrink * step.length, order)))
        ceilings = (c.accuracy_max,) * c.p if self._cuts < _WRONG_GUESSES else accuracies
        return tuple(
            min(ceiling, max(_GUESS_MARGIN * need, min(old, final))) if old else 0.0
            for old, need, ceiling in zip(accuracies, needs, ceilings, strict=True)
        )

    def value_request(self, allowed: float, step: Step) -> float:
        """Departure 4: fine enough for the next iteration too, whose decrement will be smaller."""
        return _VALUE_MARGIN * self.trend(step) * allowed

    def note_success(self, step: Step) -> None:
        self._last_decrement = step.decrement

    def trend(self, step: Step) -> float:
        """The factor by which the decrement fell since the last success."""
        ratio = step.decrement / (self._last_decrement or step.decrement)
        return min(1.0, ratio)

    def trusts_slopes(self, trial: Trial) -> bool:
        """Departure 6: where f's error hides the decrease, and f shows no rise."""
        return trial.step.decrement < _HIDDEN * trial.rounding and trial.rho >= self.parameters.eta1

    def extrapolate(self, point: Iterate, trial: Trial, falls: Falls) -> float:
        """Departure 7: before paying for derivatives, see if f goes on falling along the step."""
        c, step = self.parameters, trial.step
        least = _LEAST_STRETCHED * c.f_scale * (min(c.eps) / c.f_scale) ** c.exponent
        worthy = trial.rho >= c.eta1 and trial.clear and step.decrement > least
        if not (self.handles_slow_progress and worthy) or len(falls) > _STRETCHES:
            return 0.0
        return point.curvature.extrapolate(point, trial, falls, first=not self._last_decrement)

    def bends(self, point: Iterate, trial: Trial) -> bool:
        """Departure 10: a fit's poor step gets a second-order correction."""
        return point.curvature.orders == 1 and trial.clear and -math.inf < trial.rho < POOR_RHO


def _at_fault(
    c: Parameters, accuracies: Sequence[float], point: Iterate, needs: Shortfall
) -> tuple[float, ...]:
    tight = list(accuracies)
    for i, (bound, need) in enumerate(zip(point.error_bounds, needs, strict=False)):
        if bound > need:
            tight[i] = c.gamma_accuracy * min(need, tight[i])
    return tuple(tight)


class _ForApproximateHessian(Paper):
    """Lean's rules on accuracy where the model's Hessian has no error bound."""

    is_lenient = True

    def __init__(self, lean: Lean) -> None:
        super().__init__(lean.parameters)
        self._lean = lean

    def check_step(self, point: Iterate, step: Step, j: int, radius: float) -> Shortfall | None:
        """The decrement is a guess however fine the gradient is, and Step 1 has seen descent."""
        return None

    def tightened(
        self, accuracies: Sequence[float], point: Iterate, needs: Shortfall
    ) -> tuple[float, ...]:
        c = self.parameters
        wanted = max(_at_fault(c, accuracies, point, needs)[0], _FINAL_SHARE * c.eps[0])
        return min(wanted, c.gamma_accuracy * point.error_bounds[0]), *accuracies[1:]

    def accuracies_after(
        self, accuracies: tuple[float, ...], point: Iterate, step: Step
    ) -> tuple[float, ...]:
        c = self.parameters
        if c.gamma_accuracy >= _GENTLE_GAMMA:
            return self._lean.accuracies_after(accuracies, point, step)
        # The decrement goes like ‖g‖².
        next_slope = point.taylor.gradient_norm * math.sqrt(self._lean.trend(step))
        wanted = max(c.omega * _EXPECTED_SHRINK * next_slope, _FINAL_SHARE * c.eps[0])
        return min(c.accuracy_max, wanted) if accuracies[0] else 0.0, *accuracies[1:]


class GentleLean(Lean):
    """Lean for an oracle that refines a value for the added work alone, so a margin is a waste."""

    def value_request(self, allowed: float, step: Step) -> float:
        return allowed

    def tightened(
        self, accuracies: Sequence[float], point: Iterate, needs: Shortfall
    ) -> tuple[float, ...]:
        """The lowest order is the cheapest, and may leave the others more allowance."""
        count = next(i for i in range(1, len(needs) + 1) if point.can_improve(needs[:i]))
        return super().tightened(accuracies, point, needs[:count])

    def accuracies_after(
        self, accuracies: tuple[float, ...], point: Iterate, step: Step
    ) -> tuple[float, ...]:
        return tuple(self.parameters.accuracy_max if old else 0.0 for old in accuracies)


def variant_for(parameters: Parameters) -> Paper:
    if parameters.variant == "paper":
        return Paper(parameters)
    return Lean(parameters) if parameters.gamma_accuracy < _GENTLE_GAMMA else GentleLean(parameters)
