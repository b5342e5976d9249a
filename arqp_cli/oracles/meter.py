"""Count and price every request to an oracle.

The counts are the paper's: each request for f, and each occasion on which derivatives are asked
for. The price of a value with d correct digits is (d / 16)², a model of the cost of its arithmetic.
"""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from ..numerics.accuracy import Estimate
from ..numerics.matrices import Array, Matrix
from ..numerics.tensors import magnitude
from ..support.errors import marks_an_edge
from .protocol import RunOracle


@dataclass
class Counts:
    """The requests of one run, and their modelled cost."""

    by_order: dict[int, int] = field(default_factory=dict)
    """Requests for each order; order 0 is f."""
    derivative_evals: int = 0
    """Occasions on which one or more derivatives were requested."""
    f_cost: float = 0.0
    derivative_cost: float = 0.0
    floor_hits: int = 0
    seconds: float = 0.0

    @property
    def f_evals(self) -> int:
        return self.by_order.get(0, 0)


def cost(estimate: Estimate) -> float:
    """(digits / 16)², since arithmetic costs about the square of its precision."""
    if estimate.bound == 0:
        return 1.0
    ratio = max(1.0, magnitude(estimate.value)) / estimate.bound
    digits = math.log10(ratio) if ratio > 10 else 1.0
    return (min(digits, 16.0) / 16) ** 2


class Meter:
    """The engine's only way to an oracle."""

    def __init__(self, oracle: RunOracle) -> None:
        self.oracle, self.counts = oracle, Counts()
        self.is_exploring = False
        """Whether the run has an answer, and tries far points at which f may well be undefined."""
        self.on_value: Callable[[Array, Estimate], None] | None = None
        """Hears each value of f, once it is counted."""

    def revise_error_bounds(self, x: Array, step: Array, failures: int) -> bool:
        start = time.perf_counter()
        revised = self.oracle.revise_error_bounds(x, step, failures)
        self.counts.seconds += time.perf_counter() - start
        return revised

    def refine_fit(self, x: Array) -> bool:
        start = time.perf_counter()
        refined = self.oracle.refine_fit(x)
        self.counts.seconds += time.perf_counter() - start
        return refined

    def approximate_hessian(self, x: Array, accuracy: float, gauss_newton: bool) -> Matrix:
        start = time.perf_counter()
        matrix = self.oracle.approximate_hessian(x, accuracy, gauss_newton)
        self.counts.seconds += time.perf_counter() - start
        return matrix

    def value(self, x: Array, accuracy: float) -> Estimate:
        return self._given(x, self._request(x, 0, accuracy))

    def refined_value(self, x: Array, accuracy: float, is_claim: bool = False) -> Estimate:
        counts, start = self.counts, time.perf_counter()
        counts.by_order[0] = counts.f_evals + 1
        estimate = self.oracle.refine_value(x, accuracy, is_claim)
        counts.seconds += time.perf_counter() - start
        return self._given(x, estimate)

    def derivatives(self, x: Array, accuracies: Mapping[int, float]) -> dict[int, Estimate]:
        self.counts.derivative_evals += 1
        estimates, total = {}, 0.0
        for order, accuracy in accuracies.items():
            estimates[order] = estimate = self._request(x, order, accuracy)
            total += cost(estimate)
        self.counts.derivative_cost += total
        return estimates

    def _given(self, x: Array, value: Estimate) -> Estimate:
        self.counts.f_cost += cost(value)
        if self.on_value:
            self.on_value(x, value)
        return value

    def _request(self, x: Array, order: int, accuracy: float) -> Estimate:
        counts, start = self.counts, time.perf_counter()
        counts.by_order[order] = counts.by_order.get(order, 0) + 1
        try:
            estimate = self.oracle.evaluate(x, order, accuracy)
        except Exception as error:
            if not (self.is_exploring and order <= 1 and marks_an_edge(error)):
                raise
            estimate = Estimate(math.nan * x if order else math.nan, 0.0)
        counts.seconds += time.perf_counter() - start
        counts.floor_hits += estimate.bound > accuracy
        return estimate
