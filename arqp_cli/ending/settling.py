"""The tests on `ftol`, `fatol` and `xtol`, by which a run is `settled`, without a certificate.

A fit has no test on its gradient by default. There `settled` means that a careful restart gains
nothing that matters. Mostly J shows that. Where it cannot, as in noise or at a minimizer where J is
singular, that restart is made.
"""

from __future__ import annotations

import math

from ..core.algorithm import NO_PROGRESS
from ..core.records import Stop
from ..methods.gauss_newton import GaussNewton
from ..methods.paper import Cause, Paper, Restart
from ..numerics.matrices import Array, norm
from ..support.status import Status
from .fit_check import FitCheck

_UNDERFLOW = 1e-290  # Rounding: a lower sum of squares is about to lose its digits.
_FTOL_AT_FLOOR = 1e-6
"""Derived. A gain of this share of f moves a fit's parameters by 1e-3 √m standard errors."""
_CANCELLATION = 1e4
"""Rounding: terms that J does not show may be 100 times larger than those that it does."""
_SLOW_STEPS = 4  # Tuned. At a rate that needs more steps to halve the decrement, little is gained.
_NEAR_ENOUGH = 100.0
"""Derived. After a slow step, this times ftol will do. That is one digit of x, and saves refining
J."""


class Settling:
    """Compares what the model leaves with `ftol` and `fatol`, and its step with `xtol`."""

    def __init__(self, method: Paper) -> None:
        self._method, self._c = method, method.c
        self._tests_decrease = bool(method.c.ftol or method.c.fatol or method.c.climbs)
        self._settled_points: list[Array] = []
        """The points in a row at which little seemed to be left."""

    def before_trial(self, decrement: float) -> Stop | None:
        """Test the tolerances, at as many points in a row as the model needs."""
        point, xtol = self._method.point, self._c.xtol
        if point.value is None or not (self._tests_decrease or xtol):
            return None
        stop, level = None, self.negligible()
        # The next step's decrement is no more than what is left, so a large one spares the test.
        if xtol or decrement <= level:
            stop = self._reached(level)
        points = self._settled_points
        if not stop:
            points.clear()
        elif not points or points[-1] is not point.x:
            points.append(point.x)
        if not stop or len(points) < self._method.points_to_settle:
            return None
        return stop

    def at_floor(self) -> Stop | None:
        """Test whether a run that can go no further has little left to gain anyway."""
        level = 0.0 if self._method.point.value is None else self._negligible_at_floor()
        stop = self._reached(level) if level else None
        return stop and stop._replace(is_forced=True)

    def restart_for(self, stop: Stop, is_held_by_edge: bool) -> Restart | None:
        """Return a restart if a run has settled on an f that is rougher than its tolerance."""
        if "ftol" not in stop.passed or self._method.point.value is None:
            return None
        return self._method.with_finer_value(self.negligible())

    def shortcut(self) -> Restart | None:
        """Return a lower point for a fit that creeps, if its final check has one."""
        return None

    def checked(self, stop: Stop) -> Stop | Restart:
        """Return a stop as the final check of a fit leaves it. Other runs have their own."""
        return stop

    def success_of_stuck_run(self) -> Stop | None:
        """Return the success of a run that is stuck, if its restarts have shown one."""
        return None

    def left(self) -> float | None:
        """Return the decrease that is left; None for a run that has no use for it."""
        point = self._method.point
        is_wanted = self._c.is_fit or self._tests_decrease
        if not is_wanted or point.value is None or point.taylor.degree == 1:
            return None
        return self._method.remaining().decrease

    def reset(self) -> None:
        """Begin the count of slow steps again, since something else has kept them short."""

    def negligible(self) -> float:
        """Return the decrease that the tolerances let a run leave at x_k."""
        ftol, fatol, size = self._c.ftol or 0.0, self._c.fatol or 0.0, abs(self._value())
        if not self._c.is_fit:
            return self._method.allowance(max(ftol * max(1.0, size), fatol))
        # Where the residuals vanish all of f is left, until it is what rounding leaves.
        least = max(self._method.cost_of_rounding(), _UNDERFLOW)
        return max(self._method.allowance(max(ftol * size, fatol)), least)

    def _negligible_at_floor(self) -> float:
        return self.negligible() if self._tests_decrease else 0.0

    def _value(self) -> float:
        value = self._method.point.value
        assert value is not None
        return float(value.value)

    def _reached(self, level: float) -> Stop | None:
        """Test the remaining decrease against this level, and the remaining step against `xtol`."""
        point, xtol = self._method.point, self._c.xtol
        if point.taylor.degree == 1:
            return None
        step, decrease = self._method.remaining()
        length = norm(step)
        holds = {
            "ftol": 0 <= decrease <= level < math.inf,
            "xtol": length < xtol * (xtol + norm(point.x)),
        }
        if holds["ftol"]:
            message = _left(decrease)
        elif holds["xtol"]:
            message = f"the step that is left has a length of {length:.1e}"
        else:
            return None
        passed = tuple([name for name in holds if holds[name]])
        return Stop(Status.SETTLED, message, remaining=decrease, passed=passed)


class FitSettling(Settling):
    """Also settles a fit in its noise, and restarts one whose steps have ceased to matter."""

    def __init__(self, method: Paper) -> None:
        super().__init__(method)
        self._slow_steps, self._least_decrement = 0, math.inf
        self._last_x, self._last_decrement = method.x0, math.inf
        self._value_at_restart, self._k_at_restart = math.inf, 0
        """f and k at the last restart in new units."""
        self._check = FitCheck(method) if isinstance(method, GaussNewton) else None

    def before_trial(self, decrement: float) -> Stop | None:
        method = self._method
        if method.point.value is None:
            return None
        is_small = decrement <= self._small_decrease()
        self._count_slow_steps(method.point.x, decrement, is_small)
        stop = super().before_trial(decrement) if is_small or self._c.xtol else None
        if stop:
            return stop._replace(is_forced=method.is_doubtful())
        # A method that learns J from its calls may need one for each variable, and its probes.
        patience = _SLOW_STEPS + 2 * len(method.x0) * method.is_learning
        return NO_PROGRESS if self._slow_steps >= patience else None

    def restart_for(self, stop: Stop, is_held_by_edge: bool) -> Restart | None:
        """Return a careful restart in new units, if the fit is stuck."""
        if self._method.point.value is None:
            return None
        in_new_units = None if is_held_by_edge else self._in_new_units(stop)
        return in_new_units or super().restart_for(stop, is_held_by_edge)

    def _in_new_units(self, stop: Stop) -> Restart | None:
        """Restart a run that is stuck, unless the last such restart has gained nothing."""
        method = self._method
        if not stop.status.is_stuck or self._negligible_gain() is not None:
            return None
        self._value_at_restart, self._k_at_restart = self._value(), method.k
        method.meter.is_exploring = True
        return Restart(Cause.UNITS, method.point)

    def shortcut(self) -> Restart | None:
        return self._check.shortcut(self._small_decrease) if self._check else None

    def checked(self, stop: Stop) -> Stop | Restart:
        if (
            self._check is None
            or self._method.point.value is None
            or stop.status is Status.CONVERGED
        ):
            return stop
        # A test on the step may leave any decrease.
        allowed = (stop.remaining or 0.0) if "xtol" in stop.passed else 0.0
        return self._check.review(stop, max(self._small_decrease(), 2 * allowed))

    def success_of_stuck_run(self) -> Stop | None:
        gain = None if self._method.point.value is None else self._negligible_gain()
        if gain is None:
            return None
        # A restart that could not even try a step shows nothing, so the model must.
        if self._method.k == self._k_at_restart:
            left = self.left()
            if left is None or not left <= self._small_decrease():
                return None
        message = f"a careful restart gained {gain:.1e}"
        return Stop(Status.SETTLED, message, remaining=gain, passed=("ftol",))

    def reset(self) -> None:
        self._slow_steps, self._least_decrement = 0, math.inf

    def negligible(self) -> float:
        level = super().negligible()
        if not self._slow_steps or self._method.is_learning:
            return level
        ftol = min(_NEAR_ENOUGH * (self._c.ftol or 0.0), _FTOL_AT_FLOOR)
        return max(level, ftol * self._value())

    def _negligible_at_floor(self) -> float:
        value = self._method.point.value
        assert value is not None
        is_noise = not value.guaranteed and self._method.errors_are_noise
        return max(float(value.bound) if is_noise else 0.0, self.negligible())

    def _small_decrease(self) -> float:
        """Return the decrease that does not matter, where the model cannot show that it is all."""
        rounding = _CANCELLATION * self._method.cost_of_rounding()
        return max(_FTOL_AT_FLOOR * self._value(), rounding, self._negligible_at_floor())

    def _negligible_gain(self) -> float | None:
        """Return the decrease since the last restart in new units, if that does not matter."""
        gain = max(0.0, self._value_at_restart - self._value())
        return gain if gain <= self._small_decrease() else None

    def _count_slow_steps(self, x: Array, decrement: float, is_small: bool) -> None:
        """A small step is slow unless the decrement has halved by progress, or has doubled."""
        if not is_small:
            self.reset()
        elif x is not self._last_x and 2 * decrement < self._least_decrement:
            self._slow_steps, self._least_decrement = 0, decrement
        elif not decrement > 2 * self._last_decrement:
            self._slow_steps += 1
        self._last_x, self._last_decrement = x, decrement


def _left(decrease: float) -> str:
    return f"the decrease that is left is about {decrease:.1e}"
