"""Run a method to a stop, and decide whether that stop stands.

The paper assumes a function that is smooth everywhere, and error bounds that hold. Where a stop
suggests that either has failed, the run restarts, and the next iteration's record names the cause.
`Ending._standing` is the one place that undoes a stop. A stop that stands is examined for its
cause, and `final_stop` says what the user is told.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from ..core.certificate import Certifier
from ..core.iterate import Iterate
from ..core.records import Iteration, Stop, Trial
from ..methods.paper import Cause, Paper, Restart
from ..oracles.protocol import Fault
from ..support.limits import OutOfTime, ending_at
from ..support.status import Status
from .edges import Edges
from .nearby import sizes_of
from .outcome import Findings, Outcome, final_stop
from .stopping import StoppingTests

Observer = Callable[[Iteration], Stop | None]

_ATTEMPTS_AT_PROOF = 6  # Limit. Each attempt shrinks the radii; later ones never succeeded.
_ITERATIONS_FOR_PROOF = 50  # Limit. Near a nondegenerate minimizer, a few iterations are enough.
_SUSPICIOUS = 5  # Tuned. After so many steady misfits in a row, the derivatives are checked.
_ITERATIONS_AFTER_FAULT = 200  # Limit. A run with a wrong gradient still gets so many iterations.
_ASYMMETRIC = 0.02  # Tuned. The final check's own errors are below this share.
_LONG_RUN = 100  # Limit. A run that hits a lower limit was meant to be short, and is not examined.


class Ending:
    """The end of one run."""

    def __init__(self, method: Paper, observe: Observer | None = None) -> None:
        """The observer sees each iteration, and may end the run by returning a Stop."""
        self._method, self._observe = method, observe
        self._tests, self._edges = StoppingTests(method), Edges(method)
        self._restarts, self._cause = 0, ""
        self._suspicious = _SUSPICIOUS
        self._fault: Fault | None = None

    def run(self) -> Outcome:
        # Overflow at a trial point is routine, and each case is handled where it matters.
        with np.errstate(all="ignore"):
            outcome = self._examined(self._last_stop())
            # If only a search supports an order above 2, go on a little for a proof.
            self._tests.allow_until(self._method.k + _ITERATIONS_FOR_PROOF)
            for _ in range(_ATTEMPTS_AT_PROOF):
                if outcome.stop.certificate != "estimated" or not self._aim_at_proof():
                    break
                later = self._examined(self._last_stop())
                if later.stop.status not in (Status.CONVERGED, Status.INTERRUPTED):
                    return outcome.with_totals_of(later)
                outcome = later
        return outcome

    def count_from(self, earlier: Outcome) -> None:
        """Go on with the counts of a run that has ended here on a journal's answers."""
        method = self._method
        method.k, method.kinds = earlier.iterations, earlier.kinds
        method.unverified_steps = earlier.unverified_steps
        self._restarts, self._cause = earlier.restarts + 1, Cause.JOURNAL

    def _last_stop(self) -> Stop:
        """Iterate until a stop from which the run does not go on."""
        try:
            with ending_at(self._tests.deadline):
                while True:
                    try:
                        return self._iterate()
                    except Exception as error:
                        self._recover_from(error)
        except OutOfTime:
            return self._tests.out_of_time()

    def _iterate(self) -> Stop:
        method, tests = self._method, self._tests
        while True:
            found = method.iterate(tests)
            if isinstance(found, Stop):
                stop: Stop | None = tests.explained(found)
            elif stop := self._show(found):
                return stop
            elif found.trial and found.trial.is_evaluated:
                stop = self._review(found.trial)
            if stop and (stop := self._standing(stop)):
                return stop

    def _recover_from(self, error: Exception) -> None:
        """Go on at a finer level of a simulation that has raised this, or else raise it."""
        try:
            restart = self._method.on_finer_level(error)
        except Exception as later:
            self._recover_from(later)
            return
        if restart is None:
            raise error
        self._restart(restart)

    def _show(self, record: Iteration) -> Stop | None:
        if self._cause:
            record, self._cause = record._replace(restart=self._cause), ""
        return self._observe(record) if self._observe else None

    def _review(self, trial: Trial) -> Stop | None:
        """Learn from a finished trial, and run the tests that look back on the run."""
        method, tests = self._method, self._tests
        is_at_edge = self._edges.is_reached(trial)
        if trial.rho == -math.inf:
            tests.settling.reset()
        if trial.is_provisional:
            return None
        tests.progress.note(trial)
        if stop := tests.no_progress() if is_at_edge else tests.after_trial(trial):
            return stop
        self._restart(tests.settling.shortcut())
        self._restart(method.restart_after(trial))
        if not self._fault and tests.progress.steady_misfits >= self._suspicious:
            self._suspicious *= 2
            self._check_derivatives(is_suspected=True)
            if self._fault and self._fault.order == 1:
                tests.allow_until(method.k + _ITERATIONS_AFTER_FAULT)
        return None

    def _standing(self, stop: Stop) -> Stop | None:
        """Return the stop as it stands; None if the run goes on.

        The method, the domain's edges and the tolerances are asked for a way on, and then the final
        check has the last word.
        """
        method, edges = self._method, self._edges
        if method.resumes(stop):
            self._reset_failures()
            return None
        found = (
            method.restart_for(stop)
            or edges.restart_for(stop, method.point)
            or self._tests.settling.restart_for(stop, edges.is_holding)
            or self._checked(stop)
        )
        if isinstance(found, Stop) and found.status.is_stuck:
            found = method.on_finer_level() or found
        if isinstance(found, Restart):
            self._restart(found)
            return None
        return found

    def _checked(self, stop: Stop) -> Stop | Restart | None:
        """Run the final check on a success, and on a run that may be stuck at its minimizer."""
        status = stop.status
        if not (status.is_success or status.is_stuck):
            return stop
        if not self._tests.check.applies_to(stop):
            end = self._tests.settling.checked(stop)
            if isinstance(end, Stop) and end.status.is_success:
                self._check_derivatives(is_suspected=False)
            return end
        if self._edges.is_holding:
            return stop
        if self._tests.check.is_early(stop):
            return None
        self._check_derivatives(is_suspected=False)
        if self._fault and self._fault.order == 1:
            return stop
        found = self._tests.check.review(stop, may_trust_hessian=not self._fault)
        hessian = self._tests.check.hessian_at(self._method.point.x)
        # Differences of a gradient with one wrong entry are not symmetric.
        if hessian and hessian.bound > _ASYMMETRIC:
            self._check_derivatives(is_suspected=True)
        return found

    def _restart(self, restart: Restart | None) -> None:
        if restart is None:
            return
        self._restarts, self._cause = self._restarts + 1, restart.cause
        self._method.restart(restart)
        if restart.cause is not Cause.ERRORS:
            self._tests.progress.reset()
        if restart.cause is Cause.LEVEL:
            self._tests.check.forget_values()
        if restart.cause is Cause.PLATEAU:
            self._edges.is_holding = False
        self._reset_failures()

    def _reset_failures(self) -> None:
        """Forget the recent failed steps, which say nothing of the steps to come."""
        self._method.rounding.reset_failures()
        self._tests.progress.reset_failures()
        self._tests.settling.reset()

    def _aim_at_proof(self) -> bool:
        """After an unproved stop, take radii on which a proof may hold. False if there are none."""
        method = self._method
        radii = method.test.certifier.provable_radii(method.test.radii)
        method.radii = radii or method.radii
        return radii is not None

    def _examined(self, stop: Stop) -> Outcome:
        stop = self._method.concluded(stop)
        return self.outcome_so_far(final_stop(stop, self._findings(stop)))

    def _findings(self, stop: Stop) -> Findings:
        """Look for the cause of the last stop: an edge, a wrong derivative, or too small an ε."""
        method, settling, status = self._method, self._tests.settling, stop.status
        if self._edges.is_holding:
            return Findings(blocked=list(self._edges.blocked))
        if status.is_success or status.is_stuck or status.is_limit:
            method.best.verify(method.point, status.is_success)
        # The user's variant may have accepted a rise on purpose.
        may_rise = method.departures > 0
        is_above_start = status.is_success and not may_rise and method.best.has_risen(method.point)
        if status.is_stuck or is_above_start or (status.is_limit and method.k >= _LONG_RUN):
            self._check_derivatives(is_suspected=True)
        is_floor = status is Status.ACCURACY_FLOOR and not self._fault
        advice = self._advice(self._final_point(stop)) if is_floor else ""
        # A run that has a test on the decrease also reports that where another test has ended it.
        has_other_end = status is Status.CONVERGED or status.is_stuck
        is_last = self._final_point(stop) is method.point
        return Findings(
            is_above_start=is_above_start,
            fault=self._fault,
            was_cut_short=method.k < method.c.max_iter,
            advice=advice,
            is_differenced=method.oracle.is_differenced,
            remaining=settling.left() if has_other_end and is_last else None,
            has_departures=method.departures > 0,
            after_restart=settling.success_of_stuck_run()
            if status.is_stuck and not stop.is_final
            else None,
        )

    def _check_derivatives(self, is_suspected: bool) -> None:
        method = self._method
        if not self._fault:
            self._fault = method.oracle.check_derivatives(
                method.point.x, sizes_of(method), is_suspected
            )

    def _advice(self, point: Iterate) -> str:
        """Return the words that name the gradient norm reached, and an ε that can be met."""
        method, c = self._method, self._method.c
        where = f" at a gradient norm of {point.taylor.gradient_norm:.1e}"
        if not c.tests_gradient or c.ends_by_decrease:
            return where
        if point.orders < c.q:
            if not method.request(point, [point.error_bounds[0], *method.accuracies[1:]]):
                return f"{where}, and a higher derivative is not finite there"
            point.build_polynomial()
        first_norm = method.best.start.taylor.gradient_norm
        return f"{where}; {Certifier(c, point).advice(method.radii, first_norm)}"

    def _final_point(self, stop: Stop) -> Iterate:
        """Return the point that a stop speaks of, unless an accepted point is clearly lower."""
        method = self._method
        at_step_1 = stop.status.is_stuck and method.test.stopped
        if stop.status.is_success or (at_step_1 and not method.best.lies_below(method.point)):
            return method.point
        return method.best.point

    def outcome_so_far(self, stop: Stop) -> Outcome:
        """Return the end of the run. No oracle is asked, so this can follow an exception."""
        method, point = self._method, self._final_point(stop)
        phi, radii = method.test.claims(stop)
        if point is not method.test.point:
            phi = (point.taylor.gradient_norm,) if hasattr(point, "taylor") else ()
        is_learned = point.orders == 1 and hasattr(point, "taylor") and point.taylor.degree > 1
        return Outcome(
            stop,
            point.x,
            method.counts,
            method.kinds,
            value=point.value,
            gradient=point.estimates[1].value if point.estimates else None,
            phi=phi,
            radii=radii,
            accuracies=method.accuracies,
            sigma0=method.sigma0,
            sigma_max=method.sigma_max,
            unverified_steps=method.unverified_steps,
            restarts=self._restarts,
            departures=method.departures,
            fault=self._fault,
            # A simulation's was measured too roughly for standard errors.
            hessian=None if method.c.climbs else self._tests.check.hessian_at(point.x),
            model_hessian=point.taylor.hessian if is_learned else None,
        )
