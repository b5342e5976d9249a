"""Run the engine to its end.

The paper assumes a function that is smooth everywhere, and error bounds that hold. Where a stop
suggests that either has failed, the driver restarts the algorithm: with the oracle's revised error
bounds, or with temporary bounds along the edge of f's domain. A fit has the restarts of `fitting/`
too. Each is marked in the next iteration's record. The last stop goes to `termination.final_stop`.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..oracles.protocol import AT_A_STOP, Fault
from ..support.limits import OutOfTime, ending_at
from .curvature.hessian import Hessian
from .edges import Edges, least_moves
from .fitting.restarts import CarefulRestarts
from .fitting.settling import FitSettling
from .iterate import Iterate
from .loop import Engine
from .records import Iteration, Outcome, Restart, Stop, Trial
from .status import Status
from .steps.certificate import Certifier
from .termination import Findings, final_stop

Observer = Callable[[Iteration], Stop | None]

_ATTEMPTS_AT_PROOF = 6  # Limit. Each attempt shrinks the radii; later ones never succeeded.
_ITERATIONS_FOR_PROOF = 50  # Limit. Near a nondegenerate minimizer, a few are enough.
_MOST_RETRIES = 4  # Limit. Stops that the oracle may undo by revising its error bounds.
_MOST_EDGE_RESTARTS = 10  # Limit. Along an edge that is not parallel to the axes, each gains less.
_SUSPICIOUS = 5  # Tuned. Steady misfits in a row before the derivatives are checked.
_ITERATIONS_AFTER_FAULT = 200  # Limit. Those that a run with a wrong gradient still gets.
_LONG_RUN = 100  # Limit. A run that hits a lower limit was meant to be short, and is not examined.


class Driver:
    """Calls `Engine.iterate` until a stop from which the run cannot go on."""

    def __init__(self, engine: Engine, observe: Observer | None = None) -> None:
        """The observer sees each iteration, and may end the run by returning a Stop."""
        self._engine, self._observe = engine, observe
        self._edges = Edges(engine.region, engine.c.eps[0])
        self._last_step = least_moves(engine.state.point.x)
        self._retries = self._refinements = self._edge_restarts = 0
        settling = engine.termination.settling
        self._careful = (
            CarefulRestarts(engine, settling) if isinstance(settling, FitSettling) else None
        )
        self._suspicious = _SUSPICIOUS
        self._is_held_by_edge = False
        self._fault: Fault | None = None

    def run(self) -> Outcome:
        engine = self._engine
        # Overflow at a trial point is routine, and each case is handled where it matters.
        with np.errstate(all="ignore"):
            outcome = self.outcome(self._run_to_stop())
            # If only a search supports an order above 2, go on a little for a proof.
            engine.termination.allow_until(engine.k + _ITERATIONS_FOR_PROOF)
            for _ in range(_ATTEMPTS_AT_PROOF):
                if outcome.stop.certificate != "estimated" or not engine.aim_at_proof():
                    break
                later = self.outcome(self._run_to_stop())
                if later.stop.status not in (Status.CONVERGED, Status.INTERRUPTED):
                    return replace(
                        outcome,
                        sigma_max=later.sigma_max,
                        unverified_steps=later.unverified_steps,
                        restarts=later.restarts,
                        departures=later.departures,
                    )
                outcome = later
        return outcome

    def outcome(self, stop: Stop) -> Outcome:
        outcome = self._engine.outcome(stop)
        outcome.fault = self._fault
        return outcome

    def _run_to_stop(self) -> Stop:
        termination = self._engine.termination
        try:
            with ending_at(termination.deadline):
                stop = self._last_stop()
        except OutOfTime:
            stop = termination.out_of_time()
        return final_stop(stop, self._findings(stop), self._engine.c.q)

    def _last_stop(self) -> Stop:
        engine = self._engine
        while True:
            before, result = engine.state.point, engine.iterate()
            if isinstance(result, Stop):
                stop: Stop | None = result
            elif self._observe and (stop := self._observe(result)):
                return stop
            else:
                stop = self._review(before, result.trial) if result.trial else None
            if stop and not self._goes_on_from(stop):
                return stop

    def _review(self, before: Iterate, trial: Trial) -> Stop | None:
        """Learn from a finished trial, and run the tests that look back on the run."""
        engine, termination = self._engine, self._engine.termination
        at_edge = self._edges.is_reached(trial)
        if trial.rho == -math.inf:
            termination.settling.reset()
        if trial.is_provisional:
            return None
        self._last_step = trial.step.vector
        engine.rounding.note(before, engine.state.point, trial)
        termination.progress.note(before, engine.state.point, trial)
        if stop := termination.at_end_of_iteration(engine.state, trial, at_edge):
            return stop
        failures = engine.rounding.unexplained_failures
        if failures and not trial.accepted:
            self._restart_with_new_errors(engine.state.point, failures)
        if not self._fault and termination.progress.steady_misfits >= self._suspicious:
            self._suspicious *= 2
            fault = self._check_derivatives()
            if fault and fault.order == 1:
                termination.allow_until(engine.k + _ITERATIONS_AFTER_FAULT)
        return None

    def _goes_on_from(self, stop: Stop) -> bool:
        engine = self._engine
        if engine.variant.resumes(engine.state, stop):
            engine.reset_failures()
            return True
        return (
            self._retry_with_refined_fit(stop)
            or self._retry_with_new_noise_level(stop)
            or self._restart_along_edge(stop)
            or self._restart_carefully(stop)
            or self._retry_with_accurate_value(stop)
        )

    def _retry_with_accurate_value(self, stop: Stop) -> bool:
        """Get a simulation's f to the tolerance that settled it. If that moves f, test again."""
        engine, point = self._engine, self._engine.state.point
        if not (engine.meter.oracle.knob and "ftol" in stop.passed and point.value):
            return False
        before, accuracy = point.value.value, engine.termination.settling.negligible(point)
        point.value = engine.meter.refined_value(point.x, accuracy, is_claim=True)
        if abs(point.value.value - before) <= accuracy:
            return False
        engine.restart(Restart.ERRORS, point.without_values())
        engine.state.point.value = point.value
        return True

    def _retry_with_refined_fit(self, stop: Stop) -> bool:
        """Restart a fit after a stop that rough differences may have caused."""
        engine, point = self._engine, self._engine.state.point
        if not (stop.status.is_stuck or stop.is_forced) or self._refinements == _MOST_RETRIES:
            return False
        if not engine.meter.refine_fit(point.x):
            return False
        self._refinements += 1
        engine.restart(Restart.ERRORS, point.without_values())
        # No test can settle a run before f is known.
        engine.state.point.value_within(0.0, 0.0)
        return True

    def _restart_carefully(self, stop: Stop) -> bool:
        """Restart a fit in new units, or beyond a plateau. Only the second can get past an edge."""
        careful = self._careful
        if careful is None:
            return False
        if not self._is_held_by_edge and careful.in_new_units(stop):
            return True
        if not careful.beyond_plateau(stop):
            return False
        self._is_held_by_edge = False
        return True

    def _retry_with_new_noise_level(self, stop: Stop) -> bool:
        """Restart after a stop that the oracle's errors may have caused. False if they did not."""
        point, best = self._engine.state.point, self._engine.best
        if self._retries == _MOST_RETRIES:
            return False
        oracle = self._engine.meter.oracle
        has_finer_levels = oracle.knob is not None and oracle.level != oracle.knob.last
        if stop.status.is_success:
            best.verify(point, converged=True)
            retries = best.is_above_start_at_best(point) and self._restart_with_new_errors(
                best.start, AT_A_STOP
            )
        else:
            retries = stop.status.is_stuck and self._restart_with_new_errors(point, AT_A_STOP)
        # Going on at a finer level is no retry, since the levels limit it by themselves.
        self._retries += retries and not (has_finer_levels and stop.status.is_stuck)
        return retries

    def _restart_with_new_errors(self, start: Iterate, failures: int) -> bool:
        """Let the oracle examine its error bounds, and restart from `start` if it revises them."""
        engine = self._engine
        point = engine.state.point
        is_revised = engine.meter.revise_error_bounds(point.x, self._last_step, failures)
        # A simulation left its start at a rougher level than it has now.
        if not (is_revised or (start is not point and engine.meter.oracle.knob)):
            return False
        engine.restart(Restart.ERRORS, start.without_values())
        return True

    def _restart_along_edge(self, stop: Stop) -> bool:
        """Restart with other temporary bounds, if the edge of f's domain is in the way."""
        edges, point, status = self._edges, self._engine.state.point, stop.status
        if edges.blocked:
            is_at_edge = status.is_stuck or status.is_success
        else:
            is_at_edge = (status.is_stuck or stop.is_forced) and edges.are_near(point)
        if not is_at_edge:
            return False
        region = edges.update_temporary_bounds(point)
        if region is None or self._edge_restarts == _MOST_EDGE_RESTARTS:
            self._is_held_by_edge = bool(edges.blocked) or region is not None
            return False
        self._edge_restarts += 1
        self._engine.restart(Restart.EDGE, point.without_values(region))
        return True

    def _findings(self, stop: Stop) -> Findings:
        """Look for the cause of the last stop: an edge, a wrong derivative, or too small an ε."""
        engine, status = self._engine, stop.status
        if self._is_held_by_edge:
            return Findings(blocked=list(self._edges.blocked))
        if status.is_success or status.is_stuck or status.is_limit:
            engine.best.verify(engine.state.point, status.is_success)
        is_above_start = status.is_success and engine.best.has_risen(engine.state.point)
        if status.is_stuck or is_above_start or (status.is_limit and engine.k >= _LONG_RUN):
            self._check_derivatives()
        is_floor = status is Status.ACCURACY_FLOOR and not self._fault
        return Findings(
            is_above_start=is_above_start,
            fault=self._fault,
            was_cut_short=engine.k < engine.c.max_iter,
            advice=self._advice(engine.final_point(stop)) if is_floor else "",
            is_differenced=engine.meter.oracle.is_differenced,
            remaining=self._remaining(stop),
            has_departures=engine.variant.departures > 0,
            after_restart=self._careful.success() if self._careful and status.is_stuck else None,
        )

    def _remaining(self, stop: Stop) -> float | None:
        """Return what a run that has a test on the decrease leaves, where another test ended it."""
        engine, status = self._engine, stop.status
        if status is not Status.CONVERGED and not status.is_stuck:
            return None
        is_last = engine.final_point(stop) is engine.state.point
        return engine.termination.settling.left(engine.state) if is_last else None

    def _check_derivatives(self) -> Fault | None:
        engine = self._engine
        self._fault = self._fault or engine.meter.oracle.check_derivatives(engine.state.point.x)
        return self._fault

    def _advice(self, point: Iterate) -> str:
        """Return the words that name the gradient norm reached, and an ε that can be met."""
        c, state = self._engine.c, self._engine.state
        where = f" at a gradient norm of {point.taylor.gradient_norm:.1e}"
        if not c.tests_gradient or self._careful:
            return where
        if point.curvature.orders < c.q:
            point.curvature = Hessian(c)
            if not point.evaluate([point.error_bounds[0], *state.accuracies[1:]]):
                return f"{where}, and a higher derivative is not finite there"
        first_norm = self._engine.best.start.taylor.gradient_norm
        return f"{where}; {Certifier(c, point).advice(state.radii, first_norm)}"
