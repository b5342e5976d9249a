"""What every peer runs under: our oracle, counters and limits, and a test on true values."""

from __future__ import annotations

import importlib
import math
import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np

from ...core.records import Kind, Stop
from ...ending.outcome import Outcome
from ...evaluation.differences.derivatives import best_derivative
from ...evaluation.evaluator import Evaluator, Part
from ...numerics.accuracy import Estimate
from ...numerics.matrices import Array, Matrix, norm
from ...numerics.region import Box
from ...oracles.meter import Meter
from ...problems.base import Problem
from ...settings.choices import peer_named
from ...settings.record import Settings
from ...support.status import Status
from ..verdict import Curvature, criticality, least_curvature

MOST_ITERATIONS = 2**30  # Limit. Compiled solvers count in 32 bits.
_MOST_CALLS_AT_A_POINT = 10_000  # Rounding: halving a step from overflow to 0 takes 2,100 calls.
_STRAY = 1e-8  # Rounding: x + (bound − x) may pass the bound, and IPOPT moves bounds by 2e-12.


class Finished(BaseException):
    """Leaves a solver's loop from inside an evaluation. `except Exception` does not catch it."""


class _Held(NamedTuple):
    """A value that the peer has been given at its current point."""

    estimate: Estimate
    accuracy: float
    """What the oracle was asked for."""
    is_noisy: bool
    """Whether the oracle was free to err. Otherwise there is no truer value."""

    @property
    def error(self) -> float:
        return self.estimate.bound if self.is_noisy else 0.0


class PeerHarness:
    """Counts as our method does: derivatives of different orders at one point are one occasion.

    Once the run is over, a request raises `Finished`.
    """

    def __init__(
        self,
        solve: Callable[[PeerHarness], Stop],
        evaluator: Evaluator,
        meter: Meter,
        x0: Array,
        c: Settings,
    ) -> None:
        self._solve = solve
        self.problem, self.c, self.x = cast(Problem, evaluator.problem), c, x0
        self._truth = evaluator.for_reporting()
        self._region = region = evaluator.region
        self.bounded, far = isinstance(region, Box), np.full(len(x0), np.inf)
        self.bounds = (region.lower, region.upper) if isinstance(region, Box) else (-far, far)
        self.measure = "‖P(x − g) − x‖" if self.bounded else "the gradient norm"
        """With bounds it is gentler than ours, since an interior method never lands on one."""
        self.meter, self.accuracy = meter, c.fixed_accuracy or 0.0
        """The accuracy is that of the values for which the solver names none."""
        self.deadline = time.perf_counter() + (c.time_limit or math.inf)
        self.stop: Stop | None = None
        self.budget = c.max_iter
        """The limit on values of f, and on derivatives, after the first."""
        self.stats: Any = {}
        self._lowest: tuple[float, Array | None] = math.inf, None
        self._criticality_found, self._accepted = math.nan, -1
        self._curvature: Curvature | None = None
        """At q = 2, for a point that has passed at order 1."""
        self._key, self._calls_here = b"", 0
        self._held: dict[int, _Held] = {}
        self._occasion: set[int] = set()

    def run(self) -> Outcome:
        with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
            try:
                stop = self.explained(self._solve(self))
            except Finished:
                assert self.stop
                stop = self.stop
        stop = self.stop or stop
        return self.outcome_so_far(stop) if stop.status is Status.MAX_CALLS else self._outcome(stop)

    def outcome_so_far(self, stop: Stop) -> Outcome:
        """Return the end of a run that was cut short, at the lowest point that it saw."""
        outcome, lowest = self._outcome(stop), self.best_point
        phi = outcome.phi if np.array_equal(outcome.x, lowest) else (math.nan,)
        return replace(outcome, x=lowest, phi=phi)

    @property
    def best_point(self) -> Array:
        """The lowest point; for a solver that has never asked for f, the last."""
        return self.x if self._lowest[1] is None else self._lowest[1]

    def value(self, x: Array) -> float:
        return float(self._usual(x, 0).value)

    def derivative(self, x: Array, order: int) -> Any:
        return self._usual(x, order).value

    def gradient(self, x: Array, *, accepted: bool) -> Array:
        """`accepted` says that the solver has moved to x, so that the stopping test applies."""
        gradient = np.array(self.derivative(x, 1))
        if accepted:
            self.accept(x)
        self.enforce_limits()
        return gradient

    def request(self, x: Array, order: int, accuracy: float) -> Estimate:
        """A new estimate, which is counted and costed even if an equal one is held."""
        held, counts, x = self._at(x), self.meter.counts, np.array(x)
        self._admit_request(order)
        accuracy = 0.0 if order in self.c.exact_orders else accuracy
        if order:
            if order in self._occasion:
                self._occasion.clear()
            counts.derivative_evals += not self._occasion
            self._occasion.add(order)
        estimate = self.meter.evaluate(x, order, accuracy)
        accuracy = self.accuracy or accuracy
        held[order] = _Held(estimate, accuracy, accuracy > 0 or self.c.has_shared_noise)
        if order == 0:
            self._note_level(x, held[0])
        return estimate

    def part_of_fit(self, x: Array, part: Part) -> Any:
        """The residuals or the Jacobian that came with the last value or gradient."""
        return self._truth.evaluate(np.array(self.inside(x)), part).value

    def unasked_hessian(self) -> Matrix:
        """The Hessian at the start, for the sparsity pattern of a solver that starts elsewhere."""
        hessian: Matrix = best_derivative(self._truth, self.x, 2).value
        return hessian

    def holds_lowest_value(self, x: Array, slack: float) -> bool:
        """False only if the solver knows that f(x) lies above the lowest value so far."""
        held, lowest = self._at(x).get(0), self._lowest[0]
        return held is None or held.estimate.value - held.error <= lowest + slack * abs(lowest)

    def accept(self, x: Array) -> None:
        """Apply the stopping test. A gradient that the solver did not ask for is not counted."""
        x = self.inside(x)
        if self.stop:
            return
        moved = self._accepted < 0 or not np.array_equal(x, self.x)
        self._accepted += moved
        # A tighter gradient at the same point may settle what a rough one left open.
        if moved or 1 in self._at(x):
            self.judge(x)

    def judge(self, x: Array) -> None:
        held = self._at(x).get(1)
        gradient, error, _ = held.estimate if held else best_derivative(self._truth, np.array(x), 1)
        # The user's code is dear, so it gives a true gradient only where that may end the run.
        # Beneath added noise it is at hand anyway.
        is_free = self.problem.is_builtin or self.c.oracle == "noise"
        if (
            held
            and held.is_noisy
            and (is_free or criticality(self._truth, x, gradient) - error <= self.c.eps[0])
        ):
            gradient, error, _ = best_derivative(self._truth, np.array(x), 1)
        self.x, self._criticality_found = np.array(x), criticality(self._truth, x, gradient)
        self._curvature = None
        if not math.isfinite(norm(gradient)):
            self.stop = self.stop or Stop(Status.EVALUATION_ERROR, "the gradient is not finite")
        elif self._criticality_found + error <= self.c.eps[0]:
            is_sure = not self.c.has_shared_noise or (held is not None and held.estimate.guaranteed)
            is_proved = is_sure and not error and self.problem.knows(1)
            message = f"{self.measure} is within eps"
            if self.c.q > 1:
                self._curvature = found = least_curvature(self._truth, self.x, gradient, self.c)
                if not found.passes:
                    return
                is_proved &= found.is_proved
                message += ", and no feasible direction has curvature below −eps"
            self.stop = Stop(Status.CONVERGED, message, "proved" if is_proved else "estimated")

    @property
    def shortcoming(self) -> str:
        """Why the point that was judged last does not pass."""
        if self._curvature is None:
            return f"{self.measure} is above eps"
        return f"the least curvature is {self._curvature.value:.3g}, so it fails at order 2"

    def explained(self, stop: Stop) -> Stop:
        """Return a solver's own stop, and say so if only the curvature keeps it from success."""
        if self._curvature is None or self.shortcoming in stop.message:
            return stop
        return stop._replace(message=f"{stop.message.rstrip('.')}; {self.shortcoming}")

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
        """Hold a solver of the user's to the limits, even where its calls cost nothing.

        An inner iteration may need any number of products at one point, so only time limits those.
        """
        self._at(x)
        self._calls_here += not product
        if self._calls_here > _MOST_CALLS_AT_A_POINT:
            self.stop = self.stop or Stop(Status.STALLED, "the solver keeps evaluating one point")
        self.enforce_limits()

    def enforce_limits(self, new_value: bool = False) -> None:
        """Raise `Finished` if the run is over, for any cause."""
        counts = self.meter.counts
        if (counts.f_evals if new_value else counts.derivative_evals - 1) > self.budget:
            kind = "f" if new_value else "derivatives"
            self._end(Status.MAX_ITERATIONS, f"{self.budget} evaluations of {kind} after the first")
        if time.perf_counter() > self.deadline:
            self._end(Status.TIME_LIMIT, f"{self.c.time_limit:g} seconds")
        if self.stop:
            raise Finished

    def _outcome(self, stop: Stop) -> Outcome:
        counts, successes = self.meter.counts, max(0, self._accepted)
        kinds = dict(zip(Kind, (successes, max(0, counts.f_evals - 1 - successes), 0), strict=True))
        phi = (self._criticality_found, *([self._curvature.phi] if self._curvature else []))
        return Outcome(
            stop, self.x, counts, kinds, phi=phi, radii=(1.0,) * len(phi), stats=self.stats
        )

    def _at(self, x: Array) -> dict[int, _Held]:
        if x.tobytes() != self._key:
            self._key, self._held, self._occasion, self._calls_here = x.tobytes(), {}, set(), 0
        return self._held

    def _usual(self, x: Array, order: int) -> Estimate:
        held = self._at(x := self.inside(x)).get(order)
        # Each call under noise is a new draw, but the products at one point share a Hessian.
        is_new_draw = self.c.has_shared_noise and order < 2
        fit = held and held.accuracy <= self.accuracy and not is_new_draw
        return held.estimate if held and fit else self.request(x, order, self.accuracy)

    def _admit_request(self, order: int) -> None:
        problem, evaluator = self.problem, self._truth
        if order == 0 or (order == 1 and problem.paired and 0 not in self._held):
            needed = 1
        else:
            # Differences of f take at least a call for each variable.
            needed = (
                0 if problem.knows(order) or evaluator.highest_order_below(order) else problem.n
            )
        if self.c.max_calls and evaluator.account.asked + needed > self.c.max_calls:
            self._end(Status.MAX_CALLS, f"{self.c.max_calls} calls of f")
        if order == 0 or self.stop:
            self.enforce_limits(new_value=order == 0)

    def _note_level(self, x: Array, held: _Held) -> None:
        value, error = held.estimate.value, held.error
        if held.is_noisy and (self.problem.is_builtin or self.c.oracle == "noise"):
            value, error = self._truth.evaluate(x, 0).value, 0.0
        if value + error < self._lowest[0]:
            self._lowest = value + error, x

    def _end(self, status: Status, limit: str) -> None:
        self.stop = self.stop or Stop(status, f"reached the limit of {limit}")


def prepared(c: Settings) -> Callable[[PeerHarness], Stop]:
    """Import the solver, so that this is not timed, and return what runs it."""
    peer = peer_named(c.solver)
    name, _, function = peer.entry.partition(":")
    module = importlib.import_module(f"{__package__}.{name}")
    options = module.prepare(c, **peer.options) if hasattr(module, "prepare") else peer.options
    return partial(getattr(module, function), **options)
