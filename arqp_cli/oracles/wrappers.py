"""Oracles that stand in front of another."""

from __future__ import annotations

from collections.abc import Collection

from ..numerics.accuracy import Estimate
from ..numerics.linearization import Linearization
from ..numerics.matrices import Array, Matrix
from .protocol import Fault, RunOracle


class OracleWrapper(RunOracle):
    """Passes every request on, so that a subclass loses no feature that it does not mention."""

    def __init__(self, inner: RunOracle) -> None:
        self._inner = inner
        self.paired, self.knob, self.level = inner.paired, inner.knob, inner.level
        self.is_differenced = inner.is_differenced

    def accuracy_for(self, order: int, accuracy: float) -> float:
        """Return the accuracy to ask of the inner oracle, when this one is asked for `accuracy`."""
        return accuracy

    def evaluate(self, x: Array, order: int, accuracy: float) -> Estimate:
        estimate = self._inner.evaluate(x, order, self.accuracy_for(order, accuracy))
        self.level = self._inner.level
        return estimate

    def approximate_hessian(self, x: Array, accuracy: float, gauss_newton: bool) -> Matrix:
        return self._inner.approximate_hessian(x, self.accuracy_for(2, accuracy), gauss_newton)

    def linearization(self, x: Array) -> Linearization | None:
        return self._inner.linearization(x)

    def residuals(self, x: Array) -> Array | None:
        return self._inner.residuals(x)

    def expect_gradient(self, accuracy: float) -> None:
        self._inner.expect_gradient(self.accuracy_for(1, accuracy))

    def revise_error_bounds(self, x: Array, step: Array, failures: int) -> bool:
        return self._inner.revise_error_bounds(x, step, failures)

    def can_refine(self, x: Array, order: int) -> bool:
        return self._inner.can_refine(x, order)

    def refine_value(self, x: Array, accuracy: float, is_claim: bool) -> Estimate:
        estimate = self._inner.refine_value(x, self.accuracy_for(0, accuracy), is_claim)
        self.level = self._inner.level
        return estimate

    def refine_fit(self, x: Array) -> bool:
        return self._inner.refine_fit(x)

    def check_derivatives(self, x: Array) -> Fault | None:
        return self._inner.check_derivatives(x)


class FixedOracle(OracleWrapper):
    """Asks for one accuracy throughout a run, which is the baseline for dynamic accuracy."""

    def __init__(self, inner: RunOracle, accuracy: float, exact_orders: Collection[int]) -> None:
        super().__init__(inner)
        self.accuracy, self._exact_orders = accuracy, exact_orders

    def accuracy_for(self, order: int, accuracy: float) -> float:
        return 0.0 if order in self._exact_orders else self.accuracy
