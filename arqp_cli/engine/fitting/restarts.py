"""The careful restart of a fit: in new units, or from a lower point that J did not show."""

from __future__ import annotations

import math

from ..loop import Engine
from ..records import Restart, Stop
from ..status import Status
from .plateau import lower_point
from .settling import FitSettling

_MOST_PLATEAUS = 10  # Limit. Each that is left brings one more variable back.


class CarefulRestarts:
    """Restarts a fit for as long as that gains, and calls it settled once it does not."""

    def __init__(self, engine: Engine, settling: FitSettling) -> None:
        self._engine, self._settling, self._x0 = engine, settling, engine.state.point.x
        self._value, self._iteration = math.inf, 0
        """f and k at the last restart in new units."""
        self._plateaus = 0

    def in_new_units(self, stop: Stop) -> bool:
        """Restart a run that is stuck, unless the last such restart has gained nothing."""
        engine, point = self._engine, self._engine.state.point
        if not stop.status.is_stuck or point.value is None or self._negligible_gain() is not None:
            return False
        self._value, self._iteration = point.value.value, engine.k
        engine.meter.is_exploring = True
        engine.restart(Restart.UNITS, point)
        return True

    def beyond_plateau(self, stop: Stop) -> bool:
        """Restart a run that has ended, if a search in its unseen variables finds a lower point."""
        engine, point = self._engine, self._engine.state.point
        has_ended = stop.status.is_stuck or stop.status is Status.SETTLED
        if not has_ended or point.value is None or self._plateaus == _MOST_PLATEAUS:
            return False
        engine.meter.is_exploring = True
        gain, max_step = self._settling.slow_decrease(point), engine.c.max_step or math.inf
        lower = lower_point(point, self._x0, gain, max_step)
        if lower is None or not lower.evaluate(engine.state.accuracies):
            return False
        self._plateaus += 1
        engine.restart(Restart.PLATEAU, lower)
        return True

    def success(self) -> Stop | None:
        """Return the success of a stuck run whose last restart has gained nothing."""
        engine, gain = self._engine, self._negligible_gain()
        if gain is None:
            return None
        # A restart that could not even try a step shows nothing, so the model must.
        if engine.k == self._iteration:
            left = self._settling.left(engine.state)
            if left is None or not left <= self._settling.slow_decrease(engine.state.point):
                return None
        message = f"a careful restart gained {gain:.1e}"
        return Stop(Status.SETTLED, message, remaining=gain, passed=("ftol",))

    def _negligible_gain(self) -> float | None:
        """Return the decrease since the last restart in new units, if that does not matter."""
        point = self._engine.state.point
        if point.value is None:
            return None
        gain = max(0.0, float(self._value - point.value.value))
        return gain if gain <= self._settling.slow_decrease(point) else None
