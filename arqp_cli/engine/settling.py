"""The tests on `ftol`, `fatol` and `xtol`, by which a run is `settled`, without a certificate."""

from __future__ import annotations

import math

from ..numerics.matrices import Array, norm
from .iterate import Iterate
from .records import Stop
from .remaining import remaining
from .state import State
from .status import Status
from .tolerances import Tolerances

_UNDERFLOW = 1e-290  # Rounding: a lower sum of squares is about to lose its digits.


class Settling:
    """Compares what the model leaves with `ftol`, and its step with `xtol`."""

    def __init__(self, tolerances: Tolerances, x0: Array) -> None:
        self._tolerances, self._x0 = tolerances, x0
        self._settled_points: list[Array] = []
        """The points in a row at which little seemed to be left."""

    def before_trial(self, state: State, decrement: float) -> Stop | None:
        """Test both tolerances, at as many points in a row as the model needs."""
        point, xtol = state.point, self._tolerances.xtol
        if point.value is None or not (self._tolerances.tests_decrease or xtol):
            return None
        stop, level = None, self.negligible(point)
        # The next step's decrement is no more than what is left, so a large one spares the test.
        if xtol or decrement <= level:
            stop = self._reached(state, level)
        points = self._settled_points
        if not stop:
            points.clear()
        elif not points or points[-1] is not point.x:
            points.append(point.x)
        if not stop or len(points) < point.curvature.points_to_settle():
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
        is_wanted = self._tolerances.is_fit or self._tolerances.tests_decrease
        if not is_wanted or point.value is None or point.taylor.degree == 1:
            return None
        return remaining(state, self._x0).decrease

    def is_slow(self) -> bool:
        """Return whether the last steps were all negligible, and did not converge."""
        return False

    def reset(self) -> None:
        """Begin the count of slow steps again, since something else has kept them short."""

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

    def negligible(self, point: Iterate) -> float:
        """Return the decrease that the tolerances let a run leave at this point."""
        assert point.value is not None
        ftol, size = self._tolerances.ftol, abs(float(point.value.value))
        if not self._tolerances.is_fit:
            return max(ftol * max(1.0, size), self._tolerances.fatol)
        # Where the residuals vanish all of f is left, until it is what rounding leaves.
        return max(ftol * size, self._tolerances.fatol, point.cost_of_rounding, _UNDERFLOW)

    def _negligible_at_floor(self, point: Iterate) -> float:
        return self.negligible(point) if self._tolerances.tests_decrease else 0.0


def _left(decrease: float) -> str:
    return f"the decrease that is left is about {decrease:.1e}"
