"""What every peer runs under: true values, with our counters, limits and stopping test."""

from __future__ import annotations

import importlib
import math
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ..engine.parameters import Parameters
from ..engine.records import Kind, Outcome, Stop
from ..engine.status import Status
from ..ledger.book import Purpose
from ..limits import require_memory
from ..oracles.exact import Source
from ..oracles.meter import Meter
from ..oracles.protocol import Estimate, RunOracle
from ..taylor.matrices import Array, Matrix, Sparse, norm, to_dense
from .registry import Peer

_MOST_CALLS_AT_A_POINT = 10_000  # Rounding: halving a step from overflow to 0 takes 2,100 calls.


class Finished(BaseException):
    """Leaves a solver's loop from inside an evaluation. `except Exception` does not catch it."""


class Referee:
    """Counts as the engine does: the gradient and Hessian at one point are one occasion."""

    def __init__(self, source: Source, oracle: RunOracle, x0: Array, c: Parameters) -> None:
        self.problem, self.c, self.x = source.problem, c, x0
        self._truth = source.ledger.serving(Purpose.REPORT)
        self.meter = Meter(oracle)
        self.deadline = time.perf_counter() + (c.time_limit or math.inf)
        self.stop: Stop | None = None
        self.budget = c.max_iter
        """The limit on values of f, and on derivatives, after the first."""
        self.lowest = math.inf, x0
        self.on_lower: Callable[[float], None] = lambda value: None
        self._slope, self._accepted = math.nan, -1
        self._key, self._calls_here = b"", 0
        self._held: dict[int, Estimate] = {}

    def value(self, x: Array) -> float:
        """f(x), or NaN once the run is over."""
        if 0 not in self._at(x):
            self._enforce_limits(self.meter.counts.f_evals)
            if self.stop:
                return math.nan
            self._held[0] = self.meter.value(np.array(x), 0.0)
            if self._held[0].value < self.lowest[0]:
                self.lowest = self._held[0].value, np.array(x)
                self.on_lower(self.lowest[0])
        return float(self._held[0].value)

    def derivative(self, x: Array, order: int) -> Any:
        if order not in self._at(x):
            repeated = any(self._held.keys() - {0})
            self._held[order] = self.meter.derivatives(np.array(x), {order: 0.0})[order]
            self.meter.counts.derivative_evals -= repeated
        return self._held[order].value

    def gradient(self, x: Array, *, accepted: bool) -> Array:
        """`accepted` says that the solver has moved to x, so that the stopping test applies."""
        gradient = np.array(self.derivative(x, 1))
        if accepted:
            self.accept(x)
        self._enforce_limits(self.meter.counts.derivative_evals - 1)
        return gradient

    def holds_lowest_value(self, x: Array, slack: float) -> bool:
        """False only if f(x) is known to lie above the lowest value so far."""
        value, lowest = self._at(x).get(0), self.lowest[0]
        return value is None or value.value <= lowest + slack * abs(lowest)

    def accept(self, x: Array) -> None:
        """Apply the stopping test. A gradient that the solver did not ask for is not counted."""
        if self.stop is None and (self._accepted < 0 or not np.array_equal(x, self.x)):
            self._accepted += 1
            self.judge(x)

    def judge(self, x: Array) -> None:
        held = self._at(x).get(1)
        gradient, doubt = held[:2] if held else self._truth.best(np.array(x), 1)
        self.x, self._slope = np.array(x), norm(gradient)
        if self._slope + doubt <= self.c.eps[0]:
            certificate = "estimated" if doubt or not self.problem.knows(1) else "proved"
            self.stop = Stop(Status.CONVERGED, "the gradient norm is within eps", certificate)
        elif not math.isfinite(self._slope):
            self.stop = self.stop or Stop(Status.EVALUATION_ERROR, "the gradient is not finite")

    def admit(self, x: Array, *, product: bool) -> None:
        """Hold a solver of unknown habits to the limits, even where its calls cost nothing.

        An inner iteration may need any number of products at one point, so only time limits those.
        """
        self._at(x)
        self._calls_here += not product
        if self._calls_here > _MOST_CALLS_AT_A_POINT:
            self.stop = self.stop or Stop(Status.STALLED, "the solver keeps evaluating one point")
        self._enforce_limits(self.meter.counts.derivative_evals - 1)

    def unless_finished(self, value: Any) -> Any:
        if self.stop:
            raise Finished
        return value

    def outcome(self, stop: Stop) -> Outcome:
        counts, successes = self.meter.counts, max(0, self._accepted)
        kinds = dict(zip(Kind, (successes, max(0, counts.f_evals - 1 - successes), 0), strict=True))
        return Outcome(self.stop or stop, self.x, counts, kinds, phi=(self._slope,), radii=(1.0,))

    def _at(self, x: Array) -> dict[int, Estimate]:
        if x.tobytes() != self._key:
            self._key, self._held, self._calls_here = x.tobytes(), {}, 0
        return self._held

    def _enforce_limits(self, spent: int) -> None:
        if spent > self.budget:
            message = f"reached the limit of {self.c.max_iter} iterations"
            self.stop = self.stop or Stop(Status.MAX_ITERATIONS, message)
        if time.perf_counter() > self.deadline:
            message = f"reached the limit of {self.c.time_limit:g} seconds"
            self.stop = self.stop or Stop(Status.TIME_LIMIT, message)


def prepared(peer: Peer) -> Callable[[Referee], Outcome]:
    """Import the solver, so that this is not timed, and return what runs it."""
    module = importlib.import_module(f"{__package__}.{peer.module}")
    options = module.prepare(**peer.options) if hasattr(module, "prepare") else peer.options
    solve = partial(module.solve, **options)

    def run(referee: Referee) -> Outcome:
        with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
            return referee.outcome(solve(referee))

    return run


def lower_triangle(hessian: Matrix) -> tuple[Any, Any, Callable[[Any], Array]]:
    """Rows, columns, and a function that picks those entries from a Hessian of this form."""
    if isinstance(hessian, Sparse) and not len(hessian.core):
        pattern = hessian.pattern
        keep = np.flatnonzero(pattern.indices <= pattern.rows)
        rows, columns = pattern.rows[keep], pattern.indices[keep]

        def pick(matrix: Sparse) -> Array:
            same = matrix.pattern is pattern
            return matrix.data[keep] if same else np.ravel(matrix.csr[rows, columns])

        return rows, columns, pick
    require_memory(64.0 * hessian.shape[0] ** 2, "the peer's dense Hessian")
    below = np.tril_indices(hessian.shape[0])
    return *below, lambda matrix: to_dense(matrix)[below]
