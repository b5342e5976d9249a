"""How a run ends: each stopping test by its name, and then one decision on the status.

The paper has one test, that of Step 1. The others are for limits, for `ftol` and `xtol`, and for
functions that break the paper's assumptions. A test returns a `Stop` if it holds, and None if not.
The driver may go on from a stop. If it does not, it gathers its `Findings`, and `final_stop` says
what the user is told. No other code changes a stop.
"""

from __future__ import annotations

import math
import time
from typing import NamedTuple

import numpy as np

from ..numerics.matrices import Array, norm
from ..oracles.protocol import Fault
from .fitting.settling import FitSettling
from .iterate import Iterate
from .parameters import Parameters
from .progress import Progress
from .records import Stop, Trial
from .settling import Settling
from .state import State
from .status import Status
from .tolerances import Tolerances

_PATIENCE = 100  # Tuned. Idle steps before a stop.
_MOST_OVERFLOWS = 20  # Limit. By then the steps have shrunk to nothing.
_STEADY_REJECTIONS = 4  # Tuned. So many in a row are the function's fault, and not rounding's.
_UNBOUNDED_DECREASE, _RUNAWAY = 1e50, 1e10
"""Limit. Beyond the relative decrease, and the growth of x, of any bounded CUTEst problem."""
_NAMED = 5  # Limit. Variables in a message.


def not_finite(point: Iterate, k: int) -> Stop:
    """Return the stop for a point without a finite derivative, with a fit's first bad entry."""
    oracle, cause = point.meter.oracle, "a derivative is not finite"
    residuals = oracle.residuals(point.x) if point.curvature.has_residuals else None
    if residuals is not None:
        bad = np.flatnonzero(~np.isfinite(residuals))
        if len(bad):
            others = f", and {len(bad) - 1} more are not finite," * (len(bad) > 1)
            cause = f"residual {bad[0]} is {residuals[bad[0]]}{others}"
        elif norm(residuals) * norm(residuals) == math.inf:
            cause = "the sum of the squared residuals overflows"
        elif oracle.is_differenced:
            cause = "the residuals have no finite differences"
        else:
            cause = "the Jacobian, or its product with the residuals, is not finite"
    return Stop(Status.EVALUATION_ERROR, f"{cause} at x_{k}")


def value_not_finite(value: float, where: str) -> Stop:
    return Stop(Status.EVALUATION_ERROR, f"f is {value} at {where}")


class Termination:
    """The stopping tests of one run. The `at_` methods say which of them run at which step."""

    def __init__(self, c: Parameters, tolerances: Tolerances, x0: Array) -> None:
        self._c, self._x0 = c, x0
        self.progress = Progress()
        self.last_iteration = c.max_iter
        self.deadline = time.perf_counter() + (c.time_limit or math.inf)
        self.settling = (FitSettling if tolerances.ftol_at_floor else Settling)(tolerances, x0)

    def allow_until(self, k: int) -> None:
        """Lower the limit on iterations to k."""
        self.last_iteration = min(self.last_iteration, k)

    def at_step_1(self, state: State, verdict: Stop) -> Stop:
        """Return the stop for a run in which Step 1 has found no descent."""
        return (
            self.start_not_finite(state.point)
            or self.gradient_vanished(state.point, verdict)
            or (verdict.status.is_stuck and self.settling.at_floor(state))
            or verdict
        )

    def at_step_2(self, state: State, decrement: float) -> Stop | None:
        """Test a step before f is evaluated at its end."""
        if not 0 < decrement < math.inf:
            return self.no_progress(state)
        if stop := self.settling.before_trial(state, decrement):
            return stop
        return self.no_progress(state) if self.settling.is_slow() else None

    def at_end_of_iteration(self, state: State, trial: Trial, at_edge: bool) -> Stop | None:
        """Test a finished iteration. `at_edge` says that only the edge of f's domain limits it."""
        if at_edge:
            return self.no_progress(state)
        return self.unbounded_below(state.point, trial) or self.stagnated(state)

    def limit_reached(self, k: int) -> Stop | None:
        """Test the limits on iterations and on time. The evaluator keeps that on calls."""
        if k >= self.last_iteration:
            return Stop(Status.MAX_ITERATIONS, f"reached the limit of {k} iterations")
        return self.out_of_time() if time.perf_counter() > self.deadline else None

    def out_of_time(self) -> Stop:
        """Return the stop for a run whose time has ended, between iterations or within one."""
        return Stop(Status.TIME_LIMIT, f"reached the limit of {self._c.time_limit:g} seconds")

    def start_not_finite(self, point: Iterate) -> Stop | None:
        """Test f itself, which a run that stops before its first Step 3 has not seen yet."""
        if point.value is not None:
            return None
        c = self._c
        request = 0.0 if 0 in c.exact_orders else c.omega * min(c.eps)
        value = point.value_within(request, request).value
        return None if math.isfinite(value) else value_not_finite(value, "x_0")

    def gradient_vanished(self, point: Iterate, verdict: Stop) -> Stop | None:
        """Test for a gradient of exactly zero, which ends even a run without a gradient test."""
        if verdict.status is Status.CONVERGED and not self._c.tests_gradient:
            # Differences may have vanished in rounding, which the driver must rule out.
            is_forced = point.curvature.is_doubtful(point)
            return Stop(Status.SETTLED, "the gradient is zero", "", is_forced, 0.0, ("gtol",))
        return None

    def unbounded_below(self, point: Iterate, trial: Trial) -> Stop | None:
        """Test for a decrease that is vast, or that is large while x runs away."""
        first, value = self.progress.first_value, trial.next_value.value
        decrease = (first - value) / max(self._c.f_scale, abs(first))
        if not (trial.accepted and decrease > _RUNAWAY):
            return None
        size = norm(point.x)
        if decrease > _UNBOUNDED_DECREASE or size > _RUNAWAY * max(1.0, norm(self._x0)):
            message = f"f fell to {value:.3g} at ‖x‖ = {size:.3g}"
            return Stop(Status.UNBOUNDED, f"{message}; it appears to be unbounded below")
        return None

    def stagnated(self, state: State) -> Stop | None:
        """Test for many steps that lowered neither f nor the gradient."""
        progress = self.progress
        patience = max(_PATIENCE, state.point.curvature.extra_patience(progress.trials))
        if progress.idle_steps >= patience or progress.overflows >= _MOST_OVERFLOWS:
            return self.no_progress(state)
        return None

    def no_progress(self, state: State) -> Stop:
        """Return the stop for a run that no step can advance, with the likeliest cause."""
        value = state.point.value
        if self.progress.overflows:
            message = "the derivatives are not finite at the points that lower f"
            stop = Stop(Status.EVALUATION_ERROR, f"{message}; rescale the problem")
        elif self.progress.steady_rejections >= _STEADY_REJECTIONS:
            suspects = "" if state.point.meter.oracle.is_differenced else "the derivatives, and "
            advice = f"check {suspects}that f is smooth and finite near x"
            stop = Stop(Status.STALLED, f"no step lowers f as the model predicts; {advice}")
        elif value and value.bound and not value.guaranteed:
            message = f"noise of about {value.bound:.1e} in f prevents progress"
            stop = Stop(Status.ACCURACY_FLOOR, message)
        else:
            stop = Stop(Status.ACCURACY_FLOOR, "rounding in double precision prevents progress")
        return (stop.status.is_stuck and self.settling.at_floor(state)) or stop


class Findings(NamedTuple):
    """What the driver has found out about a stop from which the run does not go on."""

    blocked: list[int] | None = None
    """Set if the edge of f's domain holds the run back: the variables, where they are known."""
    is_above_start: bool = False
    fault: Fault | None = None
    was_cut_short: bool = False
    """Whether the driver lowered the limit on iterations."""
    advice: str = ""
    """Words to add to the message of an `accuracy_floor`."""
    is_differenced: bool = False
    remaining: float | None = None
    """The decrease that is left, where the stop itself does not say."""
    after_restart: Stop | None = None
    """The success of a fit that a careful restart could not advance."""
    has_departures: bool = False
    """Whether the user's variant has left the paper's conditions."""


def final_stop(stop: Stop, findings: Findings, q: int) -> Stop:
    """Decide the status, the message and the certificate of a run that aims at order q."""
    status, fault = stop.status, findings.fault
    if stop.remaining is None:
        stop = stop._replace(remaining=findings.remaining)
    if findings.blocked is not None:
        # Even a success is no claim about f, if it holds only within bounds of our own.
        return Stop(Status.STALLED, _edge_message(findings.blocked))
    has_risen = status.is_success and findings.is_above_start
    was_stopped = status is Status.MAX_ITERATIONS and findings.was_cut_short
    if fault and (status.is_stuck or has_risen or was_stopped):
        return Stop(Status.STALLED, f"{fault.message}; check the derivatives")
    if has_risen:
        message = "the derivatives led to a point above the start; check them, and that f is smooth"
        if findings.is_differenced:
            message = "the differences led to a point above the start; check that f is smooth"
        return Stop(Status.STALLED, message)
    if findings.after_restart:
        return findings.after_restart
    if fault:
        # A proof takes the derivatives up to order q on trust.
        certificate = "estimated" if stop.certificate and fault.order <= q else stop.certificate
        message = f"{stop.message}; but {fault.message}"
        return stop._replace(message=message, certificate=certificate)
    if status.is_stuck and findings.has_departures:
        doubt = "but the variant has left the paper's conditions, which may be the cause"
        return stop._replace(message=f"{stop.message}; {doubt}")
    return stop._replace(message=stop.message + findings.advice)


def _edge_message(blocked: list[int]) -> str:
    names = ", ".join(f"x[{i}]" for i in blocked[:_NAMED]) or "x"
    if len(blocked) > _NAMED:
        names += " and others"
    return (
        f"the edge of f's domain holds back {names}: just beyond it, f is not finite or jumps; "
        "give bounds, or change variables so that f is smooth everywhere"
    )
