"""Oracles that add no error of their own, and that report the error which the function has.

For a built-in problem that error is 0. For the user's code it is the larger of what the value's
format shows and the noise that `inspection.py` has measured. Every other oracle of a problem
derives from `ExactOracle`, and spoils or refines its values.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from typing import Any, cast

from ..evaluation.differences.derivatives import Differences
from ..evaluation.differences.steep import with_finite_curvature, with_finite_slopes
from ..evaluation.evaluator import JACOBIAN, RESIDUALS, Evaluator
from ..numerics.accuracy import Estimate
from ..numerics.linearization import Linearization, accurate_gradient, plain_rounding
from ..numerics.matrices import Array, Matrix, norm
from ..numerics.squares import column_norms
from ..problems.base import Problem
from ..support.limits import MAX_DEGREE
from .inspection import Inspector
from .protocol import Fault, RunOracle

_LAST_DIGITS = 1e-6
"""Derived. An error below this share of ε is ignored, since Step 1 leaves ω ε to spare and the
least usual ω is 1e-4."""


class ExactOracle(RunOracle):
    """The problem's own values. An order that it lacks comes from differences of a lower one."""

    adds_error = False

    def __init__(
        self, evaluator: Evaluator, eps: float | None = 0.0, highest: int = MAX_DEGREE
    ) -> None:
        """`eps` is ε_1, or None if the run has no gradient test. A gradient within it could end
        the run, and is examined more closely. `highest` is the last order to take from the problem.
        """
        self.evaluator, self.eps = evaluator, eps or 0.0
        self.problem = problem = cast(Problem, evaluator.problem)
        self.paired = problem.paired and highest > 0
        self.is_differenced = problem.differences_jacobian or not (highest and problem.knows(1))
        self.work: dict[str, float] = defaultdict(int)
        """What the evaluations cost, in the oracle's own units."""
        self._highest, self._given_eps = highest, eps
        self.forget_noise()

    def forget_noise(self) -> None:
        """Begin as if nothing had been seen of the function."""
        self._differences = Differences(self._at_level(), self.problem.n)
        self._difference_gradient = gradient = self._differences.first_order
        self._inspector = Inspector(self.evaluator, gradient, self._highest, self._given_eps)
        self._last_value: tuple[bytes, float] = b"", 0.0
        """The point that differences of f start from, and f there."""
        self._first_value: float | None = None
        self._candidate = b""
        """The last point whose gradient could end the run."""

    def evaluate(self, x: Array, order: int, accuracy: float) -> Estimate:
        evaluator = self.evaluator
        if order and not self.problem.knows(order):
            return self.difference(x, order, evaluator.highest_order_below(order), accuracy)
        computed = evaluator.evaluate(x, order)
        if order == 1:
            slopes = with_finite_slopes(evaluator, x, computed.value, 0)
            computed = computed if slopes is computed.value else Estimate(slopes, 0.0, False)
        elif order == 2:
            hessian = with_finite_curvature(evaluator, x, computed.value)
            computed = computed if hessian is computed.value else Estimate(hessian, 0.0, False)
        value = computed.value
        if order == 0:
            self._last_value = x.tobytes(), value
            error = max(self._difference_gradient.noise.at(value), computed.bound)
        elif self.problem.is_builtin:
            error = 0.0
        elif order > 1:
            error = computed.bound
        elif self.paired and self._is_far_above_start(x, evaluator.evaluate(x, 0).value):
            error = self._inspector.known_gradient_error(computed)
        else:
            gradient_norm = self._gradient_norm(x, value)
            error = self._inspector.gradient_error(x, computed, gradient_norm)
            if gradient_norm <= self.eps:
                self._candidate = x.tobytes()
                if not error and self.problem.is_fit:
                    return self._summed_for_proof(x, value)
        return Estimate(value, error, guaranteed=not error)

    def difference(self, x: Array, order: int, known: int, accuracy: float) -> Estimate:
        """Return the derivative of `order` by differences of that of order `known`."""
        if order > 1:
            noise = self._noise(x, known)
            return self._differences.derivative(x, order, known, accuracy, noise)
        if self._last_value[0] != x.tobytes():
            self._charge(1)
            self._last_value = x.tobytes(), self.evaluator.evaluate(x, 0).value
        request = self._differences.evaluator, x, self._last_value[1], accuracy
        gradient = self._difference_gradient.gradient(*request)
        if self.could_end(x, gradient.value):
            return self._difference_gradient.gradient(*request, is_final=True)
        return gradient

    def could_end(self, x: Array, gradient: Array) -> bool:
        """Return whether this gradient, if it had no error, would pass the test of order 1."""
        return self._gradient_norm(x, gradient) <= self.eps

    def approximate_hessian(self, x: Array, accuracy: float, gauss_newton: bool) -> Matrix:
        evaluator = self.evaluator
        if gauss_newton:
            return evaluator.linearization(x, self.level).gauss_newton_matrix()
        matrix: Matrix = (evaluator.lookup(x, 2) or evaluator.evaluate(x, 2, self.level)).value
        return matrix

    def linearization(self, x: Array) -> Linearization | None:
        if self.residuals(x) is None or self.evaluator.lookup(x, JACOBIAN) is None:
            return None
        return self.evaluator.linearization(x)

    def residuals(self, x: Array) -> Array | None:
        # Behind an oracle that adds error they are true values, which the method must not see.
        found = None if self.adds_error else self.evaluator.lookup(x, RESIDUALS)
        return None if found is None else found.value

    def revise_error_bounds(self, x: Array, step: Array, failures: int) -> bool:
        return self._inspector.revise_error_bounds(x, step, failures)

    def refine_differences(self, x: Array) -> bool:
        return self.evaluator.refine_differences(x)

    def sample(self, x: Array, points: Sequence[Array], order: int) -> list[Any] | None:
        return None if self.adds_error else self.evaluator.values(points, order)

    def expect_eps(self, eps: float) -> None:
        self.eps = self._inspector.eps = eps

    def check_derivatives(self, x: Array, sizes: Array, is_suspected: bool) -> Fault | None:
        return self._inspector.check_derivatives(x, sizes, is_suspected)

    def _summed_for_proof(self, x: Array, gradient: Array) -> Estimate:
        """Return a fit's J'r with a bound on its rounding, since that sum is our own."""
        linearization = self.evaluator.linearization(x)
        columns = column_norms(linearization.jacobian)
        # The product with an operator is the user's.
        bound = 0.0 if columns is None else plain_rounding(linearization, columns)
        if not bound <= _LAST_DIGITS * self.eps:
            gradient, bound = accurate_gradient(linearization)
        return Estimate(gradient, 0.0 if bound <= _LAST_DIGITS * self.eps else bound)

    def _gradient_norm(self, x: Array, gradient: Array) -> float:
        return norm(self.evaluator.region.around(x).reduced(gradient))

    def _is_far_above_start(self, x: Array, value: float) -> bool:
        """No run ends at such a point, and beside a penalty the gradient is often a placeholder."""
        if self._first_value is None:
            self._first_value = value
        level = self._first_value + abs(self._first_value)
        return not (
            value <= level or value <= level + self._difference_gradient.value_error(x, value)
        )

    def _noise(self, x: Array, order: int) -> float:
        """Return the noise in the values of this order, from which a higher one is differenced."""
        if order == 1 and not self.problem.is_builtin:
            return self._inspector.gradient_noise(x if x.tobytes() == self._candidate else None)
        return 0.0 if order else self._difference_gradient.noise.at(self._last_value[1])

    def _at_level(self, level: int | None = None) -> Evaluator:
        return self.evaluator.at_level(level, self._charge)

    def _charge(self, evaluations: int) -> None:
        self.work["lower_order_evals"] += evaluations


class FiniteDifferenceOracle(ExactOracle):
    """Differences for every order above `given`, even where the problem has that order."""

    def __init__(self, evaluator: Evaluator, given: int, eps: float | None = 0.0) -> None:
        super().__init__(evaluator, eps, given)
        self.given = given

    def evaluate(self, x: Array, order: int, accuracy: float) -> Estimate:
        if order <= self.given or accuracy == 0:
            return super().evaluate(x, order, accuracy)
        known = self.evaluator.highest_order_below(self.given + 1)
        return self.difference(x, order, known, accuracy)


class FitOracle(ExactOracle):
    """Gives the gradient an error bound only where it could pass the user's `gtol`.

    The gradient's norm depends on the units of x, so its error would let one large column of J hide
    the progress in all the others. Such a fit goes by the errors of J's columns instead, and by the
    noise of the residuals, from which that of f follows.
    """

    def evaluate(self, x: Array, order: int, accuracy: float) -> Estimate:
        value, error, _ = self.evaluator.evaluate(x, order)
        if order == 0:
            return Estimate(value, error, not error)
        if self.eps and self.could_end(x, value):
            return super().evaluate(x, order, accuracy)
        return Estimate(value, 0.0, not error)

    def revise_error_bounds(self, x: Array, step: Array, failures: int) -> bool:
        """`refine_differences` measures the noise, on a line whose length follows from J."""
        return False
