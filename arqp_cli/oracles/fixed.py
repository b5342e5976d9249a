"""One accuracy for a whole run, which is what dynamic accuracy is to be compared with."""

from __future__ import annotations

from collections.abc import Collection

from ..taylor.matrices import Array, Matrix
from .protocol import Estimate, Fault, RunOracle


class FixedOracle(RunOracle):
    """Asks another oracle for `accuracy`, whatever the solver wants. Exact orders stay exact."""

    def __init__(self, oracle: RunOracle, accuracy: float, exact_orders: Collection[int]) -> None:
        self._oracle, self.accuracy, self._exact_orders = oracle, accuracy, exact_orders
        self.paired, self.tolerance = oracle.paired, oracle.tolerance

    def evaluate(self, x: Array, order: int, accuracy: float) -> Estimate:
        fixed = 0.0 if order in self._exact_orders else self.accuracy
        estimate = self._oracle.evaluate(x, order, fixed)
        self.tolerance = self._oracle.tolerance
        return estimate

    def approximate_hessian(self, x: Array, accuracy: float) -> Matrix:
        return self._oracle.approximate_hessian(x, self.accuracy)

    def revise_error_bounds(self, x: Array, step: Array, failures: int) -> bool:
        return self._oracle.revise_error_bounds(x, step, failures)

    def check_derivatives(self, x: Array) -> Fault | None:
        return self._oracle.check_derivatives(x)
