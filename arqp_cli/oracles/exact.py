"""Oracles that add no error of their own, and that report the error which the function has."""

from __future__ import annotations

from collections import defaultdict
from typing import Any, NamedTuple

from ..differences.stencils import Differences
from ..ledger.ledger import JACOBIAN, RESIDUALS, Ledger
from ..limits import MAX_DEGREE
from ..problems.base import Problem
from ..taylor.matrices import Array, norm
from ..taylor.squares import Guide
from .inspection import Inspector
from .protocol import Estimate, Fault, RunOracle


class Source(NamedTuple):
    """What every oracle of a problem is built from."""

    problem: Problem
    ledger: Ledger
    goal: float = 0.0
    """ε_1. A gradient that could end the run is examined more closely."""
    gauss_newton: bool = False
    """Whether the guide is J'J. If not, it is what the problem gives as its Hessian."""

    @classmethod
    def of(cls, problem: Problem) -> Source:
        return cls(problem, Ledger(problem))


class ExactOracle(RunOracle):
    """True values. An order that the problem lacks comes from differences of a lower one."""

    def __init__(self, source: Source, highest: int = MAX_DEGREE) -> None:
        """`highest` is the last order that the run takes from the problem."""
        problem, self.ledger, self.goal, self._gauss_newton = source
        self.problem, self.paired = problem, problem.paired and highest > 0
        self.work: dict[str, float] = defaultdict(int)
        """What the evaluations cost, in the oracle's own units."""
        self._differences = Differences(self._lower)
        self._slopes = self._differences.slopes(problem.n)
        self._inspector = Inspector(problem, self.ledger, self._slopes, highest)
        self._last_value: tuple[bytes, float] = b"", 0.0

    def evaluate(self, x: Array, order: int, accuracy: float) -> Estimate:
        if order and not self.problem.knows(order):
            return self.difference(x, order, self.ledger.below(order), accuracy)
        value = self.ledger.evaluate(x, order)
        if order == 0:
            self._last_value = x.tobytes(), value
            noise = self._slopes.measured_noise(value)
        elif self.problem.vouched:
            return Estimate(value, 0.0)
        else:
            noise = self._inspector.error(x, order, value, self.goal)
        return Estimate(value, noise, guaranteed=not noise)

    def difference(self, x: Array, order: int, known: int, accuracy: float) -> Estimate:
        if order > 1:
            return Estimate(*self._differences.derivative(x, order, known, accuracy), False)
        if self._last_value[0] != x.tobytes():
            self._last_value = x.tobytes(), self._lower(x, 0)
        asked = self._differences.value_near, x, self._last_value[1], accuracy
        gradient, error = self._slopes.gradient(*asked)
        if norm(gradient) <= self.goal:
            gradient, error = self._slopes.gradient(*asked, careful=True)
        return Estimate(gradient, error, guaranteed=False)

    def guide(self, x: Array, accuracy: float) -> Guide:
        if not self._gauss_newton:
            return Guide(self.ledger.evaluate(x, 2, self.tolerance))
        parts = (self.ledger.evaluate(x, part, self.tolerance) for part in (RESIDUALS, JACOBIAN))
        return self.problem.gauss_newton(*parts)

    def reconsider(self, x: Array, step: Array, failures: int) -> bool:
        """After so many failures in a row, see if noise is the cause. True if a bound changed."""
        return self._inspector.reconsider(x, step, failures)

    def diagnosis(self, x: Array) -> Fault | None:
        return self._inspector.diagnosis(x)

    def _lower(self, x: Array, order: int) -> Any:
        self.work["lower_order_evals"] += 1
        return self.ledger.evaluate(x, order)


class FiniteDifferenceOracle(ExactOracle):
    """Differences for every order above `given`, even where the problem has that order."""

    def __init__(self, source: Source, given: int) -> None:
        super().__init__(source, given)
        self.given = given

    def evaluate(self, x: Array, order: int, accuracy: float) -> Estimate:
        if order <= self.given or accuracy == 0:
            return super().evaluate(x, order, accuracy)
        return self.difference(x, order, self.ledger.below(self.given + 1), accuracy)
