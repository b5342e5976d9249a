"""The tests on `ftol` and `xtol`, by which a run ends as `settled`, without a certificate.

A fit has no other test by default. So it must also end well where its model cannot show that
little is left: in noise, or at a minimizer where J is singular. There `settled` keeps its meaning,
that a careful restart gains nothing that matters, because the driver makes that restart.
"""

from __future__ import annotations

import math

import numpy as np

from ..taylor.matrices import EPSILON, Array, known_diagonal, norm
from .iterate import Iterate
from .plateau import lower_point
from .records import Stop
from .remaining import remaining
from .state import State
from .status import Status
from .tolerances import Tolerances

_ROUNDINGS = 2.0  # Rounding: of x, and of the residuals' terms.
_CANCELLATION = 1e4  # Rounding: terms that J does not show may be 100 times larger than those.
_UNDERFLOW = 1e-290  # Rounding: a lower sum of squares is about to lose its digits.
_SLOW_STEPS = 4  # Tuned. At a rate that needs more to halve the decrement, little is gained.
_NEAR_ENOUGH = 100.0
"""Derived. Times ftol. Where a step fails, one digit less in x will do, and saves refining J."""


class Settling:
    """Compares what the model leaves with `ftol` max(1, |f|), and its step with `xtol`."""

    def __init__(self, tolerances: Tolerances, x0: Array) -> None:
        self._tolerances, self._x0 = tolerances, x0
        self._settled_points: list[Array] = []
        """The points in a row at which little seemed to be left."""

    def before_trial(self, state: State, decrement: float) -> Stop | None:
        """Test both tolerances, at as many points in a row as the model needs."""
        point, ftol, xtol = state.point, self._tolerances.ftol, self._tolerances.xtol
        if point.value is None or not (ftol or xtol):
            return None
        stop, level = None, self._negligible(point)
        # The next step's decrement is no more than what is left, so a large one spares the test.
        if xtol or decrement <= level:
            stop = self._reached(state, level)
        points = self._settled_points
        if not stop:
            points.clear()
        elif not points or points[-1] is not point.x:
            points.append(point.x)
        if not stop or len(points) < point.curvature.points_to_settle(len(point.x)):
            return None
        return self._confirmed(point, stop, level)

    def at_floor(self, state: State) -> Stop | None:
        """Test whether a run that can go no further has little left to gain anyway."""
        level = 0.0 if state.point.value is None else self._negligible_at_floor(state.point)
        stop = self._reached(state, level) if level else None
        return stop and self._confirmed(state.point, stop._replace(is_forced=True), level)

    def left(self, state: State) -> float | None:
        """Return the decrease that is left; None for a run that has no use for it."""
        point = state.point
        is_wanted = self._tolerances.is_fit or self._tolerances.ftol
        if not is_wanted or point.value is None or point.taylor.degree == 1:
            return None
        return remaining(state, self._x0).decrease

    def is_slow(self) -> bool:
        """Return whether the last steps were all negligible, and did not converge."""
        return False

    def reset(self) -> None:
        """Begin the count of slow steps again, since something else has kept them short."""

    def wants_restart(self, point: Iterate) -> bool:
        """Return whether a run that is stuck here should begin again in new units."""
        return False

    def after_restart(self, point: Iterate) -> Stop | None:
        """Return the success of a run that is stuck although it has begun again."""
        return None

    def beyond_plateau(self, point: Iterate) -> Iterate | None:
        """Return a lower point that the model of a run which has ended here cannot show."""
        return None

    def _reached(self, state: State, level: float) -> Stop | None:
        """Test the remaining decrease against this level, and the remaining step against `xtol`."""
        point, xtol = state.point, self._tolerances.xtol
        if point.taylor.degree == 1:
            return None
        decrease, length = remaining(state, self._x0)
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

    def _confirmed(self, point: Iterate, stop: Stop, level: float) -> Stop | None:
        """Return the stop, unless the true curvature leaves more than the model's does."""
        unseen = point.curvature.unseen_decrease(point, level) if "ftol" in stop.passed else 0.0
        if unseen <= (stop.remaining or 0.0):
            return stop
        return stop._replace(message=_left(unseen), remaining=unseen) if unseen <= level else None

    def _negligible(self, point: Iterate) -> float:
        assert point.value is not None
        return float(self._tolerances.ftol * max(1.0, abs(point.value.value)))

    def _negligible_at_floor(self, point: Iterate) -> float:
        return self._negligible(point)


class FitSettling(Settling):
    """Compares what is left with `ftol` f, so that the test does not depend on any unit."""

    def __init__(self, tolerances: Tolerances, x0: Array) -> None:
        super().__init__(tolerances, x0)
        self._slow_steps, self._least_decrement, self._last_decrement = 0, math.inf, math.inf
        self._last_x, self._level = x0, 0.0
        self._rounded: tuple[Iterate | None, float] = None, 0.0
        self._restart_value = math.inf
        """f at the last restart in new units."""

    def before_trial(self, state: State, decrement: float) -> Stop | None:
        point = state.point
        if point.value is None:
            return None
        if self._tolerances.ftol_at_floor:
            self._count_slow_steps(point, decrement)
            if decrement > self._level and not self._tolerances.xtol:
                return None
        stop = super().before_trial(state, decrement)
        if stop and point.curvature.is_doubtful(point):
            return stop._replace(is_forced=True)
        return stop

    def is_slow(self) -> bool:
        return self._slow_steps >= _SLOW_STEPS

    def reset(self) -> None:
        self._slow_steps, self._least_decrement = 0, math.inf

    def wants_restart(self, point: Iterate) -> bool:
        if not self._tolerances.ftol_at_floor or point.value is None or self.after_restart(point):
            return False
        self._restart_value = point.value.value
        return True

    def after_restart(self, point: Iterate) -> Stop | None:
        if point.value is None:
            return None
        gain = max(0.0, self._restart_value - point.value.value)
        if not gain <= self._slow_decrease(point):
            return None
        message = f"a restart in the units of the Jacobian gained {gain:.1e}"
        return Stop(Status.SETTLED, message, remaining=gain, passed=("ftol",))

    def beyond_plateau(self, point: Iterate) -> Iterate | None:
        if not self._tolerances.ftol_at_floor or point.value is None:
            return None
        return lower_point(point, self._x0, self._slow_decrease(point))

    def _count_slow_steps(self, point: Iterate, decrement: float) -> None:
        """A negligible step is slow unless the decrement has halved by progress, or doubled."""
        has_halved = point.x is not self._last_x and 2 * decrement < self._least_decrement
        self._level = self._slow_decrease(point)
        if decrement > self._level:
            self._slow_steps, self._least_decrement = 0, math.inf
        elif has_halved:
            self._slow_steps, self._least_decrement = 0, decrement
        elif not decrement > 2 * self._last_decrement:
            self._slow_steps += 1
        self._last_x, self._last_decrement = point.x, decrement

    def _negligible(self, point: Iterate) -> float:
        """Where the residuals vanish all of f is left, until it is what rounding x would leave."""
        assert point.value is not None
        ftol = self._tolerances.ftol
        if self._slow_steps:
            ftol = min(_NEAR_ENOUGH * ftol, max(ftol, self._tolerances.ftol_at_floor))
        return float(max(ftol * abs(point.value.value), self._rounding(point), _UNDERFLOW))

    def _negligible_at_floor(self, point: Iterate) -> float:
        value = point.value
        assert value is not None
        if not self._tolerances.ftol_at_floor:
            return self._negligible(point) if self._tolerances.ftol else 0.0
        # A simulation's error is no floor, since a tighter tol lowers it.
        noise = 0.0 if value.guaranteed or point.meter.oracle.tolerance else value.bound
        return float(max(noise, self._negligible(point)))

    def _slow_decrease(self, point: Iterate) -> float:
        """Return the decrease that does not matter, where the model cannot show that it is all."""
        assert point.value is not None
        level = self._tolerances.ftol_at_floor * point.value.value
        return float(
            max(level, _CANCELLATION * self._rounding(point), self._negligible_at_floor(point))
        )

    def _rounding(self, point: Iterate) -> float:
        """Return the f that rounding alone gives, in residuals whose terms are about |J| |x|."""
        if self._rounded[0] is not point:
            matrix = point.curvature.gauss_newton_matrix(point)
            squares = None if matrix is None else known_diagonal(matrix)
            terms = (
                math.sqrt(point.cancellation)
                if squares is None
                else np.sqrt(squares).dot(np.abs(point.x))
            )
            self._rounded = point, _ROUNDINGS * EPSILON * float(terms)
        return self._rounded[1] * self._rounded[1]


def _left(decrease: float) -> str:
    return f"the decrease that is left is about {decrease:.1e}"


def settling_for(tolerances: Tolerances, x0: Array) -> Settling:
    return FitSettling(tolerances, x0) if tolerances.is_fit else Settling(tolerances, x0)
