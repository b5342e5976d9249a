"""Decide when to measure the noise of the user's function, and when to check its derivatives.

A measurement costs seven calls, which a clean function should seldom pay. So f is measured after
failed steps that no Taylor remainder explains, and the gradient where it could end the run.
"""

from __future__ import annotations

import math
from typing import cast

import numpy as np

from ..evaluation.differences.gradient import DifferenceGradient
from ..evaluation.differences.verification import wrong_derivative, wrong_jacobian
from ..evaluation.evaluator import Evaluator
from ..evaluation.noise import measure_noise, spacing_for
from ..numerics.accuracy import Estimate, NoiseEstimate, is_clearly_above
from ..numerics.matrices import Array, norm, probe
from ..problems.base import Problem
from ..support.limits import MAX_DEGREE
from .protocol import AT_A_STOP, Fault

_FAILURES = 2  # Derived. One unexplained failure can be chance.
_SHORT_STEP = 1e-7  # Rounding: this share of ‖x‖ is about one rounding of float32.
_CLOSE_SPACING = 1e-9
"""Rounding: a line starts at this share of |x_i|, and widens by itself until a short format
shows."""
_TINY_MOVE = 1e-12
"""Rounding: double precision sees this share of |x_i|, and no shorter format does."""
_NEAR = 100.0  # Tuned. A noisy gradient is measured within this factor of ε, or of its noise.
_BY_CHANCE = 1e-3  # Derived. An error of the size of ε leaves this share about so seldom.
_NEGLIGIBLE = 1e-4  # Derived. A smaller share of ε is within the least usual ω.


class Inspector:
    """Keeps the noise of the gradient, and revises that of f, which the differences keep."""

    def __init__(
        self,
        evaluator: Evaluator,
        difference_gradient: DifferenceGradient,
        highest: int,
        eps: float | None,
    ) -> None:
        """`highest` and `eps` are those of `ExactOracle`."""
        self._evaluator, self._highest = evaluator, highest
        self._problem = cast(Problem, evaluator.problem)
        self._difference_gradient = difference_gradient
        self.eps, self._tests_gradient = eps or 0.0, eps is not None
        self._gradient_noise = NoiseEstimate()
        self._gradient_measured_at: Array | None = None
        self._last: tuple[Array, Array] | None = None
        """The point before this one, and the gradient there."""
        self._value_measured_at, self._has_measured_value = b"", False

    def shown_error(self, order: int, computed: Estimate) -> float:
        """Return the error that a value shows by itself, if the run has any use for it."""
        return computed.bound if order != 1 or self._tests_gradient else 0.0

    def known_gradient_error(self, gradient: Estimate) -> float:
        """Return the error of the user's gradient, from what has been measured so far."""
        noise = self._gradient_noise.level
        return max(self.shown_error(1, gradient), noise if noise > _NEGLIGIBLE * self.eps else 0.0)

    def gradient_error(self, x: Array, gradient: Estimate, gradient_norm: float) -> float:
        """Return the error of the user's gradient, measured anew where it could decide the run."""
        error = self.known_gradient_error(gradient)
        if error:
            is_due = gradient_norm <= _NEAR * max(self.eps, self._gradient_noise.level)
        else:
            passes = gradient_norm <= self.eps
            is_due = passes and self._may_be_noisy(x, gradient.value, gradient_norm)
        if is_due:
            self.gradient_noise(x)
            error = self.known_gradient_error(gradient)
        self._last = x, gradient.value
        return error

    def gradient_noise(self, x: Array | None) -> float:
        """Return the gradient's noise as measured near x; or for None, as last measured."""
        last = self._gradient_measured_at
        if x is not None and (last is None or _NEAR * norm(x - last) > norm(x)):
            self._measure_gradient(x, spacing_for(x))
        return self._gradient_noise.level

    def revise_error_bounds(self, x: Array, step: Array, failures: int) -> bool:
        """Measure the noise after so many unexplained failures. True if the run should restart."""
        is_differenced = not self._gives(1)
        if failures < _FAILURES or x.tobytes() == self._value_measured_at:
            return False
        if self._problem.is_builtin and not is_differenced:
            return False
        # Over a longer step, a kink, a ripple or a narrow peak would pass for noise.
        is_short = failures >= AT_A_STOP or norm(step) <= _SHORT_STEP * norm(x)
        if not is_short and self._has_measured_value:
            return False
        self._value_measured_at = x.tobytes() if is_short else b""
        self._has_measured_value = True
        changed = self._measure_value(x, step, is_short)
        if is_differenced:
            # The curvatures that sized the intervals may be out of date.
            self._difference_gradient.forget_curvatures()
            return changed or is_short
        if changed or is_short:
            changed |= self._measure_gradient(
                x, step if is_short and step.any() else spacing_for(x)
            )
        return changed

    def check_derivatives(self, x: Array, sizes: Array, is_suspected: bool) -> Fault | None:
        """Return a derivative of the user's that disagrees with differences of the one below."""
        problem, evaluator = self._problem, self._evaluator
        if problem.is_builtin or problem.differences_jacobian or not self._gives(1):
            return None
        if problem.is_fit:
            found = wrong_jacobian(evaluator, x, sizes, is_suspected)
        else:
            orders = [k for k in range(1, MAX_DEGREE + 1) if self._gives(k) and self._gives(k - 1)]
            held, value = evaluator.lookup(x, 1), evaluator.evaluate(x, 0)
            noise = max(self._gradient_noise.level, held.bound if held else 0.0)
            errors = max(value.bound, self._difference_gradient.noise.at(value.value)), noise
            found = wrong_derivative(evaluator, x, sizes, orders, errors, is_suspected)
        return Fault(*found) if found else None

    def _measure_value(self, x: Array, step: Array, is_short: bool) -> bool:
        """Measure the noise of f, along the step if that is short. True if the estimate changed."""
        value, differences = self._evaluator.evaluate(x, 0).value, self._difference_gradient
        spacing = step if is_short else spacing_for(x, _CLOSE_SPACING, norm(step))
        found = measure_noise(self._evaluator, 0, x, spacing)
        has_risen = is_clearly_above(
            found.level, max(differences.value_error(x, value), found.rounding)
        )
        # Only the step's own line can show that the noise which it meets has gone.
        has_fallen = is_short and is_clearly_above(differences.noise.at(value), max(found))
        if has_risen or has_fallen:
            differences.noise.replace(found.level, value)
        return has_risen or has_fallen

    def _measure_gradient(self, x: Array, spacing: Array) -> bool:
        """Measure the noise of the gradient. True if it is not what it was taken to be."""
        self._gradient_measured_at = x
        found = measure_noise(self._evaluator, 1, x, spacing)
        return self._gradient_noise.replace(found.beyond_rounding)

    def _may_be_noisy(self, x: Array, gradient: Array, gradient_norm: float) -> bool:
        """Return whether a gradient that could end the run may owe that to rounding or to noise.

        One more call tells. After a tiny move, rounding repeats itself and noise changes much.
        """
        region = self._evaluator.region
        counted = region.around(x).reduced(np.where(gradient, gradient, math.nan)) != 0
        # Noise of the size of ε would hardly leave so little, and rounding would leave zeros.
        is_tiny = gradient_norm <= _NEGLIGIBLE * self.eps
        if gradient[counted].all() and (is_tiny or self._fits_the_values(x, gradient)):
            return False
        sides, steps = self._evaluator.region.inward(x, _TINY_MOVE * np.maximum(np.abs(x), 1.0), 1)
        # Equal moves would cancel in a row of a Laplacian.
        shares = probe(len(x)) / np.abs(probe(len(x))).max()
        move = steps * np.where(sides, sides, np.sign(shares)) * (1 + np.abs(shares)) / 2
        (beside,) = self._evaluator.values([x + move], 1)
        if beside is None:
            return False
        change = (beside - gradient)[counted]
        return not change.all() or _NEAR * norm(change) > self.eps - gradient_norm

    def _fits_the_values(self, x: Array, gradient: Array) -> bool:
        """Return whether the trapezoid rule over the last step holds to far less than ε."""
        before, gradient_before = self._last or (x, gradient)
        here, there = self._evaluator.lookup(x, 0), self._evaluator.lookup(before, 0)
        if not (here and there):
            return False
        error = here.value - there.value - (gradient + gradient_before) @ (x - before) / 2
        return bool(abs(error) < _BY_CHANCE * self.eps * norm(x - before))

    def _gives(self, order: int) -> bool:
        return order == 0 or (order <= self._highest and self._problem.knows(order))
