"""The oracle of a simulation that gives f alone, so that its gradient comes from differences.

The error of a listed level, such as a mesh, mostly cancels in a difference. So that level's
differences stand for its gradient, and pairs of them show their error. The error that a tol leaves
may jump from one call to the next. It is taken as noise, from which the differences' error follows.
"""

from __future__ import annotations

import math
from typing import Any

from ...evaluation.values import Computed, Quantity
from ...taylor.matrices import Array, norm
from ..protocol import Estimate
from .oracle import SimulationOracle

_ORDER_OF_DIFFERENCES = 1.5  # Derived. A central difference errs like the noise to the power 2/3.
_TIGHTER = 10.0  # Tuned. A noise that was too large is cut by this factor beyond what it showed.
_OWN_SHARE = 0.1  # Tuned. Of a listed level's error: what the differences themselves may add.


class DifferencedSimulation(SimulationOracle):
    """A simulation without `jac`."""

    _noise_wanted = 1.0
    """The error in f that gave a gradient error of 1, scaled by the power law."""

    def evaluate(self, x: Array, order: int, accuracy: float) -> Estimate:
        if order == 1 and not self.knob.is_listed:
            return self._gradient_in_noise(x, accuracy)
        return super().evaluate(x, order, accuracy)

    def expect_gradient(self, accuracy: float) -> None:
        if self.knob.is_listed:
            super().expect_gradient(accuracy)
        else:
            noise = self._noise_wanted * accuracy**_ORDER_OF_DIFFERENCES
            self._expected_level = self._level_for(0, noise)

    def revise_error_bounds(self, x: Array, step: Array, failures: int) -> bool:
        self._difference_gradient.forget_curvatures()
        return super().revise_error_bounds(x, step, failures)

    def _computed(self, x: Array, order: int, level: int) -> dict[Quantity, Computed[Any]]:
        if order != 1:
            return super()._computed(x, order, level)
        value, differences = self.evaluator.evaluate(x, 0, level), self._difference_gradient
        accuracy = _OWN_SHARE * (max(self.eps, self._errors[1].bounds[level]) or math.inf)
        request = self._prober(level), x, value.value, accuracy
        gradient, error = differences.gradient(*request)
        if self.could_end(x, gradient) and error > _OWN_SHARE * self.eps:
            gradient, error = differences.gradient(*request, is_final=True)
        return {0: value, 1: Computed(gradient, error)}

    def _gradient_in_noise(self, x: Array, accuracy: float) -> Estimate:
        """Differences of f at one tol, which is tightened until their error meets the request."""
        scale, differences = accuracy**_ORDER_OF_DIFFERENCES, self._difference_gradient
        while True:
            self._meet(x, 0, self._noise_wanted * scale)
            held, noise = self._held(x, 0), self._estimate(x, 0).bound
            request = self._prober(held.level), x, held.value, accuracy
            gradient, error = differences.gradient(*request, known_error=noise)
            self._first_gradient_norm = self._first_gradient_norm or norm(gradient)
            if self.could_end(x, gradient):
                # One number's error may be small by chance, so its earlier changes show no power.
                self._values.call(x, 0, max(held.level + self.knob.unit, self._safe_level))
                held, noise = self._held(x, 0), self._estimate(x, 0).bound
                if held.level < self.knob.last and not held.is_declared:
                    noise = max(noise, self._errors[0].at_worst(held.level))
                request = self._prober(held.level), x, held.value, accuracy
                gradient, error = differences.gradient(*request, True, noise)
            if error <= accuracy or not (held.can_reach(self.knob.last) and math.isfinite(error)):
                self.level = held.level
                return Estimate(gradient, error, guaranteed=False)
            shown = noise / error**_ORDER_OF_DIFFERENCES
            self._noise_wanted = min(self._noise_wanted, shown or math.inf) / _TIGHTER
            level = max(held.level + self.knob.unit, self._level_for(0, self._noise_wanted * scale))
            self._values.call(x, 0, level)
