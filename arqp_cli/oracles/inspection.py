"""Find out what is wrong with the user's function: noise, or a derivative that is not its own."""

from __future__ import annotations

import math
from functools import partial
from typing import Any

import numpy as np

from ..differences.gradient import DifferenceGradient
from ..differences.lines import FIRST_SHARE
from ..differences.noise import REVISED, noise_along
from ..differences.probes import Prober, disagreement
from ..evaluation.evaluator import Evaluator
from ..evaluation.values import Computed
from ..limits import MAX_DEGREE
from ..taylor.matrices import Array, norm, probe
from ..taylor.tensors import Tensor
from .protocol import AT_A_STOP, Fault

_FAILURES = 2  # Derived. One odd failure can be chance, and a look costs 7 values.
_SHORT_STEP = 1e-7  # Rounding: of ‖x‖, about one of float32.
_CLOSE_SPACING = 1e-9  # Rounding: of |x_i|. It widens by itself until a short format shows.
_TINY_MOVE = (
    1e-12  # Rounding: of |x_i|. Double precision sees this move, and no shorter format does.
)
_BEYOND_ROUNDING = 100.0  # Rounding: less is ordinary cancellation, which stays the user's matter.
_NEAR = 100.0  # Tuned. A noisy gradient is measured within this factor of ε, or of its noise.
_BY_CHANCE = 1e-3  # Derived. An error of the size of ε leaves this share about so seldom.
_NEGLIGIBLE = 1e-4  # Derived. A smaller share of ε or of a derivative is within the least usual ω.


class Inspector:
    def __init__(
        self,
        evaluator: Evaluator,
        difference_gradient: DifferenceGradient,
        highest: int,
        eps: float | None,
    ) -> None:
        """`highest` and `eps` are those of `ExactOracle`."""
        self._evaluator, self._problem, self._highest = evaluator, evaluator.problem, highest
        self._difference_gradient, self._prober = difference_gradient, Prober(evaluator)
        self._eps, self._tests_gradient = eps or 0.0, eps is not None
        self._gradient_noise = 0.0
        self._last: tuple[Array, Array] | None = None
        """The gradient before this one, with its point."""
        self._measured_at: Array | None = None
        self._reconsidered, self._looked_closely = b"", False

    def shown_error(self, order: int, computed: Computed[Any]) -> float:
        """Return the error that a value shows by itself, if the run has any use for it."""
        return computed.error if order != 1 or self._tests_gradient else 0.0

    def known_gradient_error(self, gradient: Computed[Array]) -> float:
        """Return the error of the user's gradient, from what has been measured so far."""
        noise = self._gradient_noise if self._gradient_noise > _NEGLIGIBLE * self._eps else 0.0
        return max(self.shown_error(1, gradient), noise)

    def gradient_error(self, x: Array, gradient: Computed[Array], gradient_norm: float) -> float:
        """Return the error of the user's gradient, measured anew where it could decide the run."""
        if self.known_gradient_error(gradient):
            is_due = gradient_norm <= _NEAR * max(self._eps, self._gradient_noise)
        else:
            passes = gradient_norm <= self._eps
            is_due = passes and self._looks_spoiled(x, gradient.value, gradient_norm)
        if is_due:
            self.gradient_noise(x)
        self._last = x, gradient.value
        return self.known_gradient_error(gradient)

    def gradient_noise(self, x: Array | None) -> float:
        """As measured near x; or for None, as last measured."""
        last = self._measured_at
        if x is not None and (last is None or _NEAR * norm(x - last) > norm(x)):
            self._measure_gradient(x, 0 * x)
        return self._gradient_noise

    def revise_error_bounds(self, x: Array, step: Array, failures: int) -> bool:
        differenced = not self._gives(1)
        if failures < _FAILURES or x.tobytes() == self._reconsidered:
            return False
        if self._problem.is_builtin and not differenced:
            return False
        value = self._evaluator.evaluate(x, 0).value
        # Over a longer step, a kink, a ripple or a narrow peak would pass for noise.
        short = failures >= AT_A_STOP or norm(step) <= _SHORT_STEP * norm(x)
        if not short and self._looked_closely:
            return False
        self._reconsidered, self._looked_closely = x.tobytes() if short else b"", True
        closely = _CLOSE_SPACING * np.where(x == 0, norm(step), np.abs(x)) * np.sign(probe(len(x)))
        found = noise_along(self._prober, 0, x, step if short else closely)
        if noisy := found.level > REVISED * max(
            self._difference_gradient.noise(x, value), found.rounding
        ):
            self._difference_gradient.set_noise(found.level, value)
        if differenced:
            # The curvatures that sized the intervals may be out of date.
            self._difference_gradient.forget()
            return noisy or short
        return ((noisy or short) and self._measure_gradient(x, step if short else 0 * x)) or noisy

    def check_derivatives(self, x: Array) -> Fault | None:
        """Compare each derivative with differences of the one below, along two directions."""
        x, sizes = self._prober.move_off_bounds(x, np.where(x == 0, 1.0, np.abs(x)))
        orders = [k for k in range(1, MAX_DEGREE + 1) if self._gives(k) and self._gives(k - 1)]
        for order in () if self._problem.is_builtin else orders:
            (given,), (other_gradient,) = (
                self._prober.values([x], k) if self._gives(k) else [1.0] for k in (order, 1)
            )
            if given is None or other_gradient is None:
                return None
            steepest = sizes * other_gradient
            for v in sizes * steepest / (norm(steepest) or 1.0), sizes * probe(len(x)):
                claimed = np.atleast_1d(_applied(given, v))
                found = disagreement(partial(self._applied_below, order, v), x, v, claimed)
                slack = self._gradient_noise * norm(v) if order == 1 else 0.0
                if found is not None and norm(claimed - found) > _NEGLIGIBLE * norm(found) + slack:
                    return Fault(order, _complaint(order, claimed, found))
        return None

    def _looks_spoiled(self, x: Array, gradient: Array, gradient_norm: float) -> bool:
        """Whether a gradient that could end the run may owe that to rounding or to noise.

        One more call tells. After a tiny move, rounding repeats itself and noise changes much.
        """
        region = self._prober.region
        counted = region.around(x).reduced(np.where(gradient, gradient, math.nan)) != 0
        # Noise of the size of ε would hardly leave so little, and rounding would leave zeros.
        tiny = gradient_norm <= _NEGLIGIBLE * self._eps
        if gradient[counted].all() and (tiny or self._fits_the_values(x, gradient)):
            return False
        sides, steps = self._prober.inward(x, _TINY_MOVE * np.maximum(np.abs(x), 1.0), 1)
        # Equal moves would cancel in a row of a Laplacian.
        shares = probe(len(x)) / np.abs(probe(len(x))).max()
        move = steps * np.where(sides, sides, np.sign(shares)) * (1 + np.abs(shares)) / 2
        (beside,) = self._prober.values([x + move], 1)
        if beside is None:
            return False
        change = (beside - gradient)[counted]
        return not change.all() or _NEAR * norm(change) > self._eps - gradient_norm

    def _fits_the_values(self, x: Array, gradient: Array) -> bool:
        """Whether the trapezoid rule over the last step holds to far less than ε. That is free."""
        before, other_gradient = self._last or (x, gradient)
        here, there = (self._evaluator.lookup(point, 0) for point in (x, before))
        if not (here and there):
            return False
        miss = here.value - there.value - (gradient + other_gradient) @ (x - before) / 2
        return bool(abs(miss) < _BY_CHANCE * self._eps * norm(x - before))

    def _gives(self, order: int) -> bool:
        return order == 0 or (order <= self._highest and self._problem.knows(order))

    def _applied_below(self, order: int, v: Array, points: list[Array]) -> list[Any]:
        values = self._prober.values(points, order - 1)
        return [each if each is None or order <= 2 else _applied(each, v) for each in values]

    def _measure_gradient(self, x: Array, step: Array) -> bool:
        """True if the gradient's noise is not what it was taken to be."""
        spacing = FIRST_SHARE * np.where(x == 0, 1.0, np.abs(x)) * np.sign(probe(len(x)))
        level, rounding = noise_along(self._prober, 1, x, step if step.any() else spacing)
        before, self._measured_at = self._gradient_noise, x
        if not math.isnan(level):
            self._gradient_noise = level if level > _BEYOND_ROUNDING * rounding else 0.0
        return self._gradient_noise > REVISED * before or before > REVISED * self._gradient_noise


def _applied(derivative: Any, v: Array) -> Any:
    return (derivative.matrix(v) if isinstance(derivative, Tensor) else derivative) @ v


def _complaint(order: int, claimed: Array, found: Array) -> str:
    names = ["fun", "jac", "hess", *(f"higher[{i}]" for i in range(MAX_DEGREE))]
    ratio = float(claimed @ found / (found @ found))
    gap = norm(claimed - found) / norm(found)
    how = f"it is off by {gap:.2%}"
    if gap > 0.1 and math.isclose(abs(ratio) * norm(found), norm(claimed), rel_tol=1e-3):
        how = f"it gives {ratio:.3g} times their value"
    given, lower = names[order], names[order - 1]
    advice = " (for a Fisher or Gauss-Newton matrix, give curvature='approximate')" * (order == 2)
    return f"{given} disagrees with differences of {lower}: along one direction {how}{advice}"
