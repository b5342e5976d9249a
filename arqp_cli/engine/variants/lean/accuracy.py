"""Departures 1 to 4: ask only for the accuracy that a step calls for.

The paper's second CHECK demands an accuracy of about ωθε/6 from the first short step on. It needs
that only to bound the step from below, and errors of order ‖s‖^(p−ℓ+1) in the model's derivative ℓ
do so too. So the accuracies follow the steps: they tighten as the steps shrink, and may loosen.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from math import factorial

from ....numerics.polynomial import power
from ....numerics.subproblems.step import Step
from ...check import VISIBLE, Shortfall
from ...iterate import Iterate
from ...parameters import Parameters
from ...records import Descent
from ..paper import Paper

_KAPPA_FACTOR = 100  # Tuned. κ over the first step's scale. Any constant keeps the bound's order.
_SHORTEST_FIRST = 1e-2  # Tuned. κ takes the first step as at least this long, whatever ε is.
_CUTS_WHILE_LOOSENING = 20  # Tuned. After so many passes through Step 5, accuracies only tighten.
_EXPECTED_SHRINK = 0.3  # Tuned. The next step's length over this one's, if the decrement is steady.
_FORECAST_MARGIN = 0.1  # Tuned. A forecast that proves too loose costs a whole evaluation.
_NOISY_SHARE = 0.2
"""Tuned. Of the gradient. In noise, forward differences often meet this; one digit more costs six
times the calls."""
_CLEAR_GAIN = 10.0  # Tuned. Times the noise of f.
_FINAL_SHARE = 0.25  # Derived. Of ε. A gradient that is too rough to follow then passes the test.
_FINAL_MARGIN = 40  # Tuned. A forecast stays within this factor of what the final test needs.
_VALUE_MARGIN = 0.01  # Tuned. A value this much finer than needed also serves the next iteration.
_FAST = 0.03  # Tuned. A decrement that has fallen to this share is one of Newton's last steps.
_GOOD_FIT = 0.2  # Tuned. The misfit |1 − ρ| up to which the step before it bears the model out.
_ROUGH_SHARE = 0.1  # Derived. Of the last decrement. No hidden rise of f can then undo that step.
_INCREMENTAL_GAMMA = 0.5  # Limit. From this γ_φ up, the user has said that refining is cheap.


class LeanAccuracy(Paper):
    """The paper's steps with lean's accuracies.

    Where the model's Hessian is an approximation, only the gradient has an accuracy to choose.
    An incremental oracle refines a value for the added work alone, so it is given no margins.
    """

    def __init__(self, parameters: Parameters) -> None:
        super().__init__(parameters)
        self._is_incremental = parameters.gamma_accuracy >= _INCREMENTAL_GAMMA
        self._kappa = 0.0
        """The constant in front of the powers of ‖s‖, fixed at the first step."""
        self._last_decrement = 0.0
        """The decrement of the last accepted step."""
        self._cuts = 0
        self._last_misfit = self._rough_decrement = math.inf
        """|1 − ρ| of the last trial; and the decrement of the last one that had only a rough f."""

    def least_signal(self, point: Iterate) -> float | None:
        return VISIBLE if point.curvature.is_approximate else None

    def check_step(self, point: Iterate, step: Step, descent: Descent) -> Shortfall | None:
        if point.curvature.is_approximate:
            # The decrement is approximate however fine the gradient is, and Step 1 saw descent.
            return None
        if not self._kappa:
            rate = max(point.taylor.gradient_norm, step.decrement / step.length)
            length = min(max(step.length, _SHORTEST_FIRST), 1.0)
            self._kappa = _KAPPA_FACTOR * rate * length**-self.parameters.p
        return super().check_step(point, step, descent)

    def check_model(
        self, error_bounds: Sequence[float], step: Step, order: int
    ) -> Shortfall | None:
        """Departure 1: tie the model's accuracy to ‖s‖."""
        if self.parameters.q > 2:
            return super().check_model(error_bounds, step, order)
        needs = self._model_needs(step.length, order)
        is_short = any(bound > need for bound, need in zip(error_bounds, needs, strict=True))
        return needs if is_short else None

    def next_accuracies(
        self, accuracies: Sequence[float], point: Iterate, needs: Shortfall
    ) -> tuple[float, ...]:
        """Departure 2: tighten only the orders at fault, and straight to what they need."""
        c = self.parameters
        if point.curvature.is_approximate and point.has_noisy_differences:
            wanted = max(_NOISY_SHARE * point.taylor.gradient_norm, _FINAL_SHARE * c.eps[0])
            return min(wanted, min(point.error_bounds[0], accuracies[0]) / 2), *accuracies[1:]
        if point.curvature.is_approximate:
            wanted = max(self.tightened(accuracies, point, needs)[0], _FINAL_SHARE * c.eps[0])
            return min(wanted, c.gamma_accuracy * point.error_bounds[0]), *accuracies[1:]
        if self._is_incremental:
            # The lowest order is the cheapest, and may leave the others more allowance.
            count = next(i for i in range(1, len(needs) + 1) if point.can_improve(needs[:i]))
            needs = needs[:count]
        self._cuts += 1
        return self.tightened(accuracies, point, needs)

    def accuracies_after(
        self, accuracies: tuple[float, ...], point: Iterate, step: Step
    ) -> tuple[float, ...]:
        """Departure 3: forecast the next step, and ask for what that would need."""
        c = self.parameters
        if self._is_incremental:
            return tuple(c.accuracy_max if old else 0.0 for old in accuracies)
        if not point.curvature.is_approximate:
            return self._forecast_for_model(accuracies, step)
        if not accuracies[0]:
            return accuracies
        # The decrement goes like ‖g‖².
        next_norm = point.taylor.gradient_norm * math.sqrt(self._trend(step))
        share = c.omega * _EXPECTED_SHRINK
        # Where a step gains little beside the noise, only finer gradients can teach the matrix.
        if point.value and point.has_noisy_differences:
            share = _NOISY_SHARE if step.decrement > _CLEAR_GAIN * point.value.bound else share
        wanted = max(share * next_norm, _FINAL_SHARE * c.eps[0])
        return min(c.accuracy_max, wanted), *accuracies[1:]

    def value_request(self, allowed: float, step: Step) -> float:
        """Departure 4: ask for f finely enough for the next iteration too, or else only roughly.

        Newton's last steps would need f to about ε², so their gradients judge them instead.
        """
        if self._is_incremental:
            return allowed
        is_fast = step.decrement < _FAST * min(self._last_decrement, self._rough_decrement)
        if is_fast and self._last_misfit < _GOOD_FIT and self.parameters.q <= 2:
            self._rough_decrement = step.decrement
            return max(allowed, _ROUGH_SHARE * self._last_decrement)
        return _VALUE_MARGIN * allowed

    def tightened(
        self, accuracies: Sequence[float], point: Iterate, needs: Shortfall
    ) -> tuple[float, ...]:
        """Return the accuracies with each order at fault cut to γ_φ times what it needs."""
        found = list(accuracies)
        for i, (bound, need) in enumerate(zip(point.error_bounds, needs, strict=False)):
            if bound > need:
                found[i] = self.parameters.gamma_accuracy * min(need, found[i])
        return tuple(found)

    def _trend(self, step: Step) -> float:
        """Return the factor by which the decrement has fallen since the last accepted step."""
        return min(1.0, step.decrement / (self._last_decrement or step.decrement))

    def _forecast_for_model(self, accuracies: tuple[float, ...], step: Step) -> tuple[float, ...]:
        """Return the accuracies that Step 2.2 is expected to need for the step after this one."""
        c = self.parameters
        if not any(accuracies):
            return accuracies
        shrink = _EXPECTED_SHRINK * self._trend(step)
        # ΔT/‖s‖ falls with the step, while the curvature ΔT/‖s‖² stays much the same.
        needs = [
            c.omega * step.decrement * power(step.length, -i) * factorial(i) / c.p
            for i in range(1, c.p + 1)
        ]
        needs[0] *= shrink
        if shrink * step.length < 1:
            for order in range(1, min(c.q, 2) + 1):
                needs = list(map(min, needs, self._model_needs(shrink * step.length, order)))
        final = c.omega * c.varsigma * min(c.eps) / _FINAL_MARGIN
        ceilings = (c.accuracy_max,) * c.p if self._cuts < _CUTS_WHILE_LOOSENING else accuracies
        return tuple(
            min(ceiling, max(_FORECAST_MARGIN * need, min(old, final))) if old else 0.0
            for old, need, ceiling in zip(accuracies, needs, ceilings, strict=True)
        )

    def _model_needs(self, length: float, order: int) -> Shortfall:
        """Return the accuracies with which the model's derivative of this order is fine enough.

        Order t enters that derivative at s with the weight ‖s‖^(t−order) / (t−order)!.
        """
        c, terms = self.parameters, self.parameters.p - order + 1
        # This derivative enters the measures of all higher orders too.
        xi = min(self._xi[order - 1 :])
        share = max(c.omega * xi, self._kappa * length**terms) / terms
        return tuple(
            share * factorial(t - order) * power(length, order - t) if t >= order else math.inf
            for t in range(1, c.p + 1)
        )
