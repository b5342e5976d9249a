"""Run the engine to its end: observe it, doubt the oracle when it stalls, and report."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..oracles.protocol import AT_A_STOP, Fault
from .curvature.hessian import Hessian
from .edges import Edges, least_moves
from .loop import Engine
from .records import Iteration, Outcome, Stop
from .status import Status
from .steps.certificate import Certifier

Observer = Callable[[Iteration], Stop | None]

_ATTEMPTS_AT_PROOF = 6  # Limit. Each attempt shrinks the radii; later ones never succeeded.
_ITERATIONS_FOR_PROOF = 50  # Limit. Near a nondegenerate minimizer, a few are enough.
_APPEALS = 4  # Limit. Stops that the oracle may undo by revising its bounds.
_SLIDES = 10  # Limit. Along an edge that is not parallel to the axes, each gains less.
_SUSPICIOUS = 5  # Tuned. Steady misses in a row before the derivatives are checked.
_GRACE = 200  # Limit. Iterations that a run with a wrong gradient still gets.
_LONG_RUN = 100  # Limit. A run that hits a lower limit was meant to be short, and is not examined.

_RISEN = "the derivatives led to a point above the start; check them, and that f is smooth"


class Driver:
    def __init__(self, engine: Engine, observe: Observer | None = None) -> None:
        """The observer sees each iteration, and may end the run by returning a Stop."""
        self._engine, self._observe = engine, observe
        self._last_step = least_moves(engine.state.point.x)
        self._appeals, self._suspicious = 0, _SUSPICIOUS
        self._edges = Edges(engine.region, engine.c.eps[0])
        self._fault: Fault | None = None

    def run(self) -> Outcome:
        engine = self._engine
        # Overflow at a trial point is routine, and each case is handled where it matters.
        with np.errstate(all="ignore"):
            outcome = self.outcome(self._first_stop())
            # If only a search vouches for an order above 2, go on a little for a proof.
            engine.limits.allow_only(_ITERATIONS_FOR_PROOF)
            for _ in range(_ATTEMPTS_AT_PROOF):
                if outcome.stop.certificate != "estimated" or not engine.aim_at_proof():
                    break
                later = self.outcome(self._iterations())
                if later.stop.status not in (Status.CONVERGED, Status.INTERRUPTED):
                    unverified = later.unverified_steps
                    return replace(outcome, sigma_max=later.sigma_max, unverified_steps=unverified)
                outcome = later
        return outcome

    def outcome(self, stop: Stop) -> Outcome:
        outcome = self._engine.outcome(stop)
        outcome.fault = self._fault
        return outcome

    def _first_stop(self) -> Stop:
        """Iterate to a stop, going on along any edge of f's domain that is in the way."""
        engine, edges = self._engine, self._edges
        for slides in itertools.count():
            stop, point = self._iterations(), engine.state.point
            ended = stop.status.is_stuck or stop.status.is_success
            if not (
                ended
                and (edges.has_temporary_bounds or (stop.status.is_stuck and edges.are_near(point)))
            ):
                break
            if not (region := edges.update_temporary_bounds(point)) or slides == _SLIDES:
                # A success within bounds that were only ours is no claim about f.
                if edges.has_temporary_bounds or region:
                    return edges.stop()
                break
            engine.confine(region)
        return self._explained(stop)

    def _iterations(self) -> Stop:
        engine = self._engine
        while True:
            before, was_away = engine.state.point, engine.on_excursion
            result = engine.iterate()
            if not isinstance(result, Stop):
                if self._observe and (stop := self._observe(result)):
                    return stop
                at_edge = result.trial and self._edges.is_reached(result.trial)
                if not result.trial or was_away or engine.on_excursion:
                    continue
                self._last_step, point = result.trial.step.vector, engine.state.point
                stop = engine.safeguards.review(before, point, result.trial)
                if not (stop := engine.safeguards.cannot_move(point) if at_edge else stop):
                    self._heed_suspicions(rejected=point is before)
                    continue
                result = stop
            result = engine.settling.instead_of(result, engine.state)
            # No run ends on an excursion, nor where one has led to a dead end.
            if engine.end_excursion(misled=result.status is Status.STALLED):
                continue
            if self._appeals == _APPEALS or not self._retry_with_new_noise_level(result):
                return result
            self._appeals += 1

    def _retry_with_new_noise_level(self, stop: Stop) -> bool:
        """Go on from a stop that the oracle's errors may have caused."""
        engine, best = self._engine, self._engine.best
        if not stop.status.is_success:
            return stop.status.is_stuck and self._revised(AT_A_STOP)
        best.verify(engine.state.point, converged=True)
        if not (best.was_misled(engine.state.point) and self._revised(AT_A_STOP)):
            return False
        engine.state.point = best.start.afresh()
        return True

    def _heed_suspicions(self, *, rejected: bool) -> None:
        safeguards = self._engine.safeguards
        if rejected and safeguards.odd_failures:
            self._revised(safeguards.odd_failures)
        if not self._fault and safeguards.steady_misses >= self._suspicious:
            self._suspicious *= 2
            if (fault := self._diagnosed()) and fault.order == 1:
                self._engine.limits.allow_only(_GRACE)

    def _diagnosed(self) -> Fault | None:
        engine = self._engine
        self._fault = self._fault or engine.meter.oracle.check_derivatives(engine.state.point.x)
        return self._fault

    def _revised(self, failures: int) -> bool:
        """Let the oracle doubt its bounds."""
        engine, step = self._engine, self._last_step
        if not engine.meter.revise_error_bounds(engine.state.point.x, step, failures):
            return False
        engine.start_afresh()
        return True

    def _explained(self, stop: Stop) -> Stop:
        """The stop, with its cause: a wrong derivative, or too small an ε."""
        engine, status = self._engine, stop.status
        c, k = engine.c, engine.limits.k
        if status.is_success or status.is_stuck or status.is_limit:
            engine.best.verify(engine.state.point, status.is_success)
        if status.is_success and engine.best.has_risen(engine.state.point):
            stop = Stop(status := Status.STALLED, _RISEN)
        if status.is_stuck or (status.is_limit and k >= _LONG_RUN):
            self._diagnosed()
        if not self._fault:
            return self._advised(stop) if status is Status.ACCURACY_FLOOR else stop
        if status.is_stuck or (status is Status.MAX_ITERATIONS and k < c.max_iter):
            return Stop(Status.STALLED, f"{self._fault.message}; check the derivatives")
        # A proof takes the derivatives on trust, and this one has lost that.
        doubtful = stop.certificate and self._fault.order <= c.q
        certificate = "estimated" if doubtful else stop.certificate
        return Stop(status, f"{stop.message}; but {self._fault.message}", certificate)

    def _advised(self, stop: Stop) -> Stop:
        engine = self._engine
        c, point = engine.c, engine.last_point(stop)
        where = f"{stop.message} at a gradient norm of {point.taylor.gradient_norm:.1e}"
        if point.curvature.orders < c.q:
            point.curvature = Hessian(c)
            if not point.evaluate([point.error_bounds[0], *engine.state.accuracies[1:]]):
                return Stop(stop.status, f"{where}, and a higher derivative is not finite there")
        return Stop(stop.status, f"{where}; {Certifier(c, point).advice(engine.state.radii)}")
