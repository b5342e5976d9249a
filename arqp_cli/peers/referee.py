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
from ..taylor.region import Box
from .registry import Peer

MOST_ITERATIONS = 2**30  # Limit. Compiled solvers count in 32 bits.
_MOST_CALLS_AT_A_POINT = 10_000  # Rounding: halving a step from overflow to 0 takes 2,100 calls.
_STRAY = 1e-8  # Rounding: x + (bound − x) may pass the bound, and IPOPT moves bounds by 2e-12.


class Finished(BaseException):
    """Leaves a solver's loop from inside an evaluation. `except Exception` does not catch it."""


class Referee:
    """Counts as the engine does: the gradient and Hessian at one point are one occasion."""

    def __init__(self, source: Source, oracle: RunOracle, x0: Array, c: Parameters) -> None:
        self.problem, self.c, self.x = source.problem, c, x0
        self._truth = source.ledger.serving(Purpose.REPORT)
        self._region = region = source.ledger.book.region
        self.bounded, far = isinstance(region, Box), np.full(len(x0), np.inf)
        self.bounds = (region.lower, region.upper) if isinstance(region, Box) else (-far, far)
        self.measure = "‖P(x − g) − x‖" if self.bounded else "the gradient norm"
        """With bounds it is gentler than ours, since an interior method never lands on one."""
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
        if 0 not in self._at(x := self.inside(x)):
            self._enforce_limits(new_value=True)
            if self.stop:
                return math.nan
            self._held[0] = self.meter.value(np.array(x), 0.0)
            if self._held[0].value < self.lowest[0]:
                self.lowest = self._held[0].value, np.array(x)
                self.on_lower(self.lowest[0])
        return float(self._held[0].value)

    def derivative(self, x: Array, order: int) -> Any:
        if order not in self._at(x := self.inside(x)):
            repeated = any(self._held.keys() - {0})
            self._held[order] = self.meter.derivatives(np.array(x), {order: 0.0})[order]
            self.meter.counts.derivative_evals -= repeated
        return self._held[order].value

    def gradient(self, x: Array, *, accepted: bool) -> Array:
        """`accepted` says that the solver has moved to x, so that the stopping test applies."""
        gradient = np.array(self.derivative(x, 1))
        if accepted:
            self.accept(x)
        self._enforce_limits()
        return gradient

    def unasked_hessian(self) -> Matrix:
        """The Hessian at the start, for the sparsity pattern of a solver that starts elsewhere."""
        hessian: Matrix = self._truth.best(self.x, 2).value
        return hessian

    def holds_lowest_value(self, x: Array, slack: float) -> bool:
        """False only if f(x) is known to lie above the lowest value so far."""
        value, lowest = self._at(x).get(0), self.lowest[0]
        return value is None or value.value <= lowest + slack * abs(lowest)

    def accept(self, x: Array) -> None:
        """Apply the stopping test. A gradient that the solver did not ask for is not counted."""
        x = self.inside(x)
        if self.stop is None and (self._accepted < 0 or not np.array_equal(x, self.x)):
            self._accepted += 1
            self.judge(x)

    def judge(self, x: Array) -> None:
        held = self._at(x).get(1)
        gradient, doubt = held[:2] if held else self._truth.best(np.array(x), 1)
        # Projecting the displacement loses no digits to a large x.
        self.x, self._slope = np.array(x), norm(self._region.around(x).project(-gradient))
        if not math.isfinite(norm(gradient)):
            self.stop = self.stop or Stop(Status.EVALUATION_ERROR, "the gradient is not finite")
        elif self._slope + doubt <= self.c.eps[0]:
            certificate = "estimated" if doubt or not self.problem.knows(1) else "proved"
            self.stop = Stop(Status.CONVERGED, f"{self.measure} is within eps", certificate)

    def inside(self, x: Array) -> Array:
        """x, projected onto the bounds. More than rounding outside them ends the run."""
        if self._region.contains(x):
            return x
        nearest = self._region.project(x)
        excess = abs(x - nearest) / np.maximum(1.0, np.maximum(abs(nearest), abs(self.x)))
        if excess[i := np.nanargmax(excess)] > _STRAY:
            lower, upper = (ends[i] for ends in self.bounds)
            message = f"the solver left the bounds: x[{i}] = {x[i]:.10g} is not in "
            message += f"[{lower:.10g}, {upper:.10g}]"
            self.stop = self.stop or Stop(Status.EVALUATION_ERROR, message)
        return nearest

    def admit(self, x: Array, *, product: bool) -> None:
        """Hold a solver of unknown habits to the limits, even where its calls cost nothing.

        An inner iteration may need any number of products at one point, so only time limits those.
        """
        self._at(x)
        self._calls_here += not product
        if self._calls_here > _MOST_CALLS_AT_A_POINT:
            self.stop = self.stop or Stop(Status.STALLED, "the solver keeps evaluating one point")
        self._enforce_limits()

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

    def _enforce_limits(self, new_value: bool = False) -> None:
        counts = self.meter.counts
        if (counts.f_evals if new_value else counts.derivative_evals - 1) > self.budget:
            kind = "f" if new_value else "derivatives"
            message = f"reached the limit of {self.budget} evaluations of {kind} after the first"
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
