"""Count and price every request to an oracle.

The counts are the paper's: each request for f, and each occasion on which derivatives are asked
for. The price of a value with d correct digits is (d / 16)², a model of the cost of its arithmetic.
"""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from types import MappingProxyType
from typing import Any, cast

from ..core.records import Counts
from ..numerics.accuracy import Estimate
from ..numerics.matrices import Array, Matrix
from ..numerics.tensors import magnitude
from ..support.errors import marks_an_edge
from .protocol import LevelOracle, RunOracle

Listener = Callable[[Array, int, float, Estimate], None]
"""Hears the point, the order and the accuracy of each request, with the answer."""


def cost(estimate: Estimate) -> float:
    """(digits / 16)², since arithmetic costs about the square of its precision."""
    if estimate.bound == 0:
        return 1.0
    ratio = max(1.0, magnitude(estimate.value)) / estimate.bound
    digits = math.log10(ratio) if ratio > 10 else 1.0
    return (min(digits, 16.0) / 16) ** 2


class Meter:
    """The one way from a solver, ours or a peer, to an oracle."""

    def __init__(
        self, oracle: RunOracle, fixed: Mapping[int, float] = MappingProxyType({})
    ) -> None:
        """An order that has a `fixed` accuracy is always asked for that."""
        self.oracle, self.counts, self._fixed = oracle, Counts(), fixed
        self.is_exploring = False
        """Whether the run has an answer, and tries far points at which f may well be undefined."""
        self.listeners: list[Listener] = []
        self.on_revision: Callable[[Array], None] | None = None
        """Hears each point at which the oracle has revised its error bounds."""

    def evaluate(self, x: Array, order: int, accuracy: float) -> Estimate:
        counts, start = self.counts, time.perf_counter()
        counts.by_order[order] = counts.by_order.get(order, 0) + 1
        try:
            estimate = self.oracle.evaluate(x, order, self._fixed.get(order, accuracy))
        except Exception as error:
            if not (self.is_exploring and order <= 1 and marks_an_edge(error)):
                raise
            return self._charged(order, Estimate(math.nan * x if order else math.nan, 0.0), start)
        counts.floor_hits += estimate.bound > accuracy
        self._charged(order, estimate, start)
        for listener in self.listeners:
            listener(x, order, accuracy, estimate)
        return estimate

    def sample(self, x: Array, points: Sequence[Array], order: int, accuracy: float) -> list[Any]:
        """Return the final check's values near x, in one batch where the oracle allows that."""
        counts, start = self.counts, time.perf_counter()
        counts.derivative_evals += len(points) if order else 0
        found = self.oracle.sample(x, points, order)
        if found is None:
            return [self.evaluate(each, order, accuracy).value for each in points]
        counts.by_order[order] = counts.by_order.get(order, 0) + len(points)
        for _ in points:
            self._charged(order, Estimate(0.0, 0.0), time.perf_counter())
        counts.seconds += time.perf_counter() - start
        return found

    def refine_value(self, x: Array, accuracy: float, is_final: bool) -> Estimate:
        """Return a simulation's f, as `LevelOracle.refine_value` does."""
        self.counts.by_order[0] = self.counts.f_evals + 1
        start, oracle = time.perf_counter(), cast(LevelOracle, self.oracle)
        estimate = oracle.refine_value(x, self._fixed.get(0, accuracy), is_final)
        self._charged(0, estimate, start)
        for listener in self.listeners:
            listener(x, 0, accuracy, estimate)
        return estimate

    def approximate_hessian(self, x: Array, accuracy: float, gauss_newton: bool) -> Matrix:
        start = time.perf_counter()
        matrix = self.oracle.approximate_hessian(x, self._fixed.get(2, accuracy), gauss_newton)
        self.counts.seconds += time.perf_counter() - start
        return matrix

    def revise_error_bounds(self, x: Array, step: Array, failures: int) -> bool:
        return self._revises(x, partial(self.oracle.revise_error_bounds, x, step, failures))

    def refine_differences(self, x: Array) -> bool:
        return self._revises(x, partial(self.oracle.refine_differences, x))

    def _revises(self, x: Array, attempt: Callable[[], bool]) -> bool:
        start = time.perf_counter()
        is_revised = attempt()
        self.counts.seconds += time.perf_counter() - start
        if is_revised and self.on_revision:
            self.on_revision(x)
        return is_revised

    def _charged(self, order: int, estimate: Estimate, start: float) -> Estimate:
        counts, price = self.counts, cost(estimate) if estimate.bound else 1.0
        counts.seconds += time.perf_counter() - start
        if order:
            counts.derivative_cost += price
        else:
            counts.f_cost += price
        return estimate
