"""The stopping tests beside the paper's, each by its name. A test that holds returns a `Stop`."""

from __future__ import annotations

import math
import time

from ..core.algorithm import NO_PROGRESS, NOT_FINITE
from ..core.records import Stop, Trial
from ..methods.paper import Paper
from ..numerics.matrices import norm
from ..support.status import Status
from .final_check import FinalCheck
from .progress import Progress
from .settling import FitSettling, Settling

_PATIENCE = 100  # Tuned. A run stops after so many idle steps.
_MOST_OVERFLOWS = 20  # Limit. By then the steps have shrunk to nothing.
_STEADY_REJECTIONS = 4  # Tuned. So many in a row are the function's fault, and not rounding's.
_UNBOUNDED_DECREASE, _RUNAWAY = 1e50, 1e10
"""Limit. No bounded CUTEst problem has such a relative decrease, or such a growth of x."""


class StoppingTests:
    """The tests of one run. The `after_` methods say which of them run at which step."""

    def __init__(self, method: Paper) -> None:
        self._method, self._c = method, method.c
        self.progress = Progress(method)
        self.settling = (FitSettling if method.c.ends_by_decrease else Settling)(method)
        self.check = FinalCheck(method)
        self.last_iteration = method.c.max_iter
        self.deadline = time.perf_counter() + (method.c.time_limit or math.inf)

    def allow_until(self, k: int) -> None:
        """Lower the limit on iterations to k."""
        self.last_iteration = min(self.last_iteration, k)

    def after_step_1(self) -> Stop | None:
        """Test the limits on iterations and on time. The evaluator keeps that on calls."""
        k = self._method.k
        if k >= self.last_iteration:
            return Stop(Status.MAX_ITERATIONS, f"reached the limit of {k} iterations")
        return self.out_of_time() if time.perf_counter() > self.deadline else None

    def after_step_2(self, decrement: float) -> Stop | None:
        """Test a step before f is evaluated at its end."""
        if self.check.in_vain_at == self._method.k:
            return None
        stop = self.settling.before_trial(decrement)
        if self._c.climbs and not self._c.is_fit:
            return stop or self.check.after_short_step(decrement)
        return stop or (self.check.before_trial(decrement) if self._c.is_unit_free else None)

    def after_trial(self, trial: Trial) -> Stop | None:
        """Test a finished iteration."""
        return self.unbounded_below(trial) or self.stagnated()

    def explained(self, stop: Stop) -> Stop:
        """Return a stop of the algorithm's own, with what these tests know of its cause."""
        method = self._method
        if stop is NOT_FINITE:
            return stop._replace(message=f"{method.why_not_finite()} at x_{method.k}")
        if stop is NO_PROGRESS:
            return self.no_progress()
        return self.at_verdict(stop) if method.test.stopped else stop

    def at_verdict(self, verdict: Stop) -> Stop:
        """Return the stop for a run in which Step 1 has found no descent."""
        return (
            self.start_not_finite()
            or self.gradient_vanished(verdict)
            or (verdict.status.is_stuck and self.settling.at_floor())
            or verdict
        )

    def out_of_time(self) -> Stop:
        """Return the stop for a run whose time has ended, between iterations or within one."""
        return Stop(Status.TIME_LIMIT, f"reached the limit of {self._c.time_limit:g} seconds")

    def start_not_finite(self) -> Stop | None:
        """Test f itself, which a run that stops before its first Step 3 has not seen yet."""
        c, point = self._c, self._method.point
        if point.value is not None:
            return None
        request = 0.0 if 0 in c.exact_orders else c.omega * min(c.eps)
        value = point.value_within(request, request).value
        return (
            None if math.isfinite(value) else Stop(Status.EVALUATION_ERROR, f"f is {value} at x_0")
        )

    def gradient_vanished(self, verdict: Stop) -> Stop | None:
        """Test for a gradient of exactly zero, which ends even a run without a gradient test."""
        if verdict.status is not Status.CONVERGED or self._c.tests_gradient:
            return None
        # Differences may have vanished in rounding, which the ending must rule out.
        is_forced = self._method.is_doubtful()
        return Stop(Status.SETTLED, "the gradient is zero", "", is_forced, 0.0, ("gtol",))

    def unbounded_below(self, trial: Trial) -> Stop | None:
        """Test for a decrease that is vast, or that is large while x runs away."""
        first, value = self.progress.first_value, trial.next_value.value
        decrease = (first - value) / max(self._c.f_scale, abs(first))
        if not (trial.accepted and decrease > _RUNAWAY):
            return None
        size = norm(self._method.point.x)
        if decrease > _UNBOUNDED_DECREASE or size > _RUNAWAY * max(1.0, norm(self._method.x0)):
            message = f"f fell to {value:.3g} at ‖x‖ = {size:.3g}"
            return Stop(Status.UNBOUNDED, f"{message}; it appears to be unbounded below")
        return None

    def stagnated(self) -> Stop | None:
        """Test for many steps that lowered neither f nor the gradient."""
        progress = self.progress
        patience = max(_PATIENCE, self._method.patience(progress.trials))
        if progress.idle_steps >= patience or progress.overflows >= _MOST_OVERFLOWS:
            return self.no_progress()
        return None

    def no_progress(self) -> Stop:
        """Return the stop for a run that no step can advance, with the likeliest cause."""
        value = self._method.point.value
        if self.progress.overflows:
            message = "the derivatives are not finite at the points that lower f"
            stop = Stop(Status.EVALUATION_ERROR, f"{message}; rescale the problem")
        elif self.progress.steady_rejections >= _STEADY_REJECTIONS:
            suspects = "" if self._method.oracle.is_differenced else "the derivatives, and "
            advice = f"check {suspects}that f is smooth and finite near x"
            stop = Stop(Status.STALLED, f"no step lowers f as the model predicts; {advice}")
        elif value and value.bound and not value.guaranteed:
            message = f"noise of about {value.bound:.1e} in f prevents progress"
            stop = Stop(Status.ACCURACY_FLOOR, message)
        else:
            stop = NO_PROGRESS
        return (stop.status.is_stuck and self.settling.at_floor()) or stop
