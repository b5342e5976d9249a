"""Oracles that add no error of their own, and that report the error which the function has."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

from ..differences.derivatives import Differences
from ..differences.probes import Prober
from ..evaluation.evaluator import JACOBIAN, RESIDUALS, Evaluator
from ..limits import MAX_DEGREE
from ..problems.base import Problem
from ..taylor.matrices import Array, Matrix, norm
from .inspection import Inspector
from .protocol import Estimate, Fault, RunOracle


class Source(NamedTuple):
    """What every oracle of a problem is built from."""

    problem: Problem
    evaluator: Evaluator
    goal: float = 0.0
    """ε_1. A gradient that could end the run is examined more closely."""
    gauss_newton: bool = False
    """Whether the guide is J'J. If not, it is what the problem gives as its Hessian."""

    @classmethod
    def of(cls, problem: Problem) -> Source:
        return cls(problem, Evaluator(problem))


class ExactOracle(RunOracle):
    """True values. An order that the problem lacks comes from differences of a lower one."""

    adds_error = False

    def __init__(self, source: Source, highest: int = MAX_DEGREE) -> None:
        """`highest` is the last order that the run takes from the problem."""
        problem, self.evaluator, self.goal, self._gauss_newton = source
        self.problem, self.paired = problem, problem.paired and highest > 0
        self.work: dict[str, float] = defaultdict(int)
        """What the evaluations cost, in the oracle's own units."""
        self._differences = Differences(self._prober(), problem.n)
        self._difference_gradient = self._differences.first_order
        self._inspector = Inspector(
            problem, self.evaluator, self._difference_gradient, highest, self.goal
        )
        self._last_value: tuple[bytes, float] = b"", 0.0
        self._first_value: float | None = None
        self._candidate = b""
        """The last point whose gradient could end the run."""

    def evaluate(self, x: Array, order: int, accuracy: float) -> Estimate:
        if order and not self.problem.knows(order):
            return self.difference(x, order, self.evaluator.below(order), accuracy)
        value = self.evaluator.evaluate(x, order)
        if order == 0:
            self._last_value = x.tobytes(), value
            noise = self._difference_gradient.measured_noise(value)
        elif self.problem.is_builtin:
            return Estimate(value, 0.0)
        elif (
            self.paired
            and order == 1
            and self._is_far_above_start(x, self.evaluator.evaluate(x, 0))
        ):
            noise = self._inspector.last_error(order)
        else:
            noise = self._inspector.error(x, order, value)
            if order == 1 and self.could_end(x, value):
                self._candidate = x.tobytes()
        return Estimate(value, noise, guaranteed=not noise)

    def difference(self, x: Array, order: int, known: int, accuracy: float) -> Estimate:
        if order > 1:
            noise = self._noise(x, known)
            return Estimate(*self._differences.derivative(x, order, known, accuracy, noise), False)
        if self._last_value[0] != x.tobytes():
            self._charge(1)
            self._last_value = x.tobytes(), self.evaluator.evaluate(x, 0)
        asked = self._differences.prober, x, self._last_value[1], accuracy
        gradient, error = self._difference_gradient.gradient(*asked)
        if self.could_end(x, gradient):
            gradient, error = self._difference_gradient.gradient(*asked, careful=True)
        return Estimate(gradient, error, guaranteed=False)

    def could_end(self, x: Array, gradient: Array) -> bool:
        return self._gradient_norm(x, gradient) <= self.goal

    def _gradient_norm(self, x: Array, gradient: Array) -> float:
        return norm(self.evaluator.account.region.around(x).reduced(gradient))

    def approximate_hessian(self, x: Array, accuracy: float) -> Matrix:
        if not self._gauss_newton:
            matrix: Matrix = self._finest(x, 2)
            return matrix
        return self.problem.gauss_newton(self._finest(x, RESIDUALS), self._finest(x, JACOBIAN))

    def _finest(self, x: Array, part: int) -> Any:
        held = self.evaluator.recall(x, part)
        return held.value if held else self.evaluator.evaluate(x, part, self.tolerance)

    def shifted_gradient(self, x: Array, y: Array) -> Array | None:
        if self.adds_error or not self._gauss_newton:
            return None
        residuals, jacobian = (
            self.evaluator.recall(y, RESIDUALS),
            self.evaluator.recall(x, JACOBIAN),
        )
        if residuals is None or jacobian is None:
            return None
        return self.problem.gradient_from(residuals.value, jacobian.value)

    def revise_error_bounds(self, x: Array, step: Array, failures: int) -> bool:
        """After so many failures in a row, see if noise is the cause. True if a bound changed."""
        return self._inspector.revise_error_bounds(x, step, failures)

    def check_derivatives(self, x: Array) -> Fault | None:
        return self._inspector.check_derivatives(x)

    def _is_far_above_start(self, x: Array, value: float) -> bool:
        """No run ends there, and beside a penalty the gradient is often a mere filler."""
        self._first_value = value if self._first_value is None else self._first_value
        return not value <= self._first_value + abs(
            self._first_value
        ) + self._difference_gradient.noise(x, value)

    def _noise(self, x: Array, order: int) -> float:
        """That of the values which a higher derivative is differenced from."""
        if order == 1 and not self.problem.is_builtin:
            return self._inspector.gradient_noise(x if x.tobytes() == self._candidate else None)
        return 0.0 if order else self._difference_gradient.measured_noise(self._last_value[1])

    def _prober(self, tol: float | None = None) -> Prober:
        def batch(points: Sequence[Array], order: int) -> list[Any]:
            self._charge(len(points))
            return self.evaluator.probes(points, order, tol)

        return Prober(batch, self.evaluator.account.region)

    def _charge(self, evaluations: int) -> None:
        self.work["lower_order_evals"] += evaluations


class FiniteDifferenceOracle(ExactOracle):
    """Differences for every order above `given`, even where the problem has that order."""

    def __init__(self, source: Source, given: int) -> None:
        super().__init__(source, given)
        self.given = given

    def evaluate(self, x: Array, order: int, accuracy: float) -> Estimate:
        if order <= self.given or accuracy == 0:
            return super().evaluate(x, order, accuracy)
        return self.difference(x, order, self.evaluator.below(self.given + 1), accuracy)
