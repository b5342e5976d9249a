"""The test on `ftol` for a fit, and the test for steps that have ceased to matter."""

from __future__ import annotations

import math

from ...numerics.matrices import Array
from ..iterate import Iterate
from ..records import Stop
from ..settling import Settling
from ..state import State
from ..tolerances import Tolerances

_CANCELLATION = 1e4  # Rounding: terms that J does not show may be 100 times larger than those.
_SLOW_STEPS = 4  # Tuned. At a rate that needs more to halve the decrement, little is gained.
_NEAR_ENOUGH = 100.0
"""Derived. Times ftol. After a slow step, one digit less in x will do, and saves refining J."""


class FitSettling(Settling):
    """Also settles a run in its noise, and stops one whose negligible steps do not converge."""

    def __init__(self, tolerances: Tolerances, x0: Array) -> None:
        super().__init__(tolerances, x0)
        self._slow_steps, self._least_decrement = 0, math.inf
        self._last_x, self._last_decrement = x0, math.inf

    def before_trial(self, state: State, decrement: float) -> Stop | None:
        point = state.point
        if point.value is None:
            return None
        is_small = decrement <= self.slow_decrease(point)
        self._count_slow_steps(point.x, decrement, is_small)
        stop = super().before_trial(state, decrement) if is_small or self._tolerances.xtol else None
        if stop and point.curvature.is_doubtful(point):
            return stop._replace(is_forced=True)
        return stop

    def is_slow(self) -> bool:
        return self._slow_steps >= _SLOW_STEPS

    def reset(self) -> None:
        self._slow_steps, self._least_decrement = 0, math.inf

    def slow_decrease(self, point: Iterate) -> float:
        """Return the decrease that does not matter, where the model cannot show that it is all."""
        assert point.value is not None
        level = self._tolerances.ftol_at_floor * float(point.value.value)
        return max(level, _CANCELLATION * point.cost_of_rounding, self._negligible_at_floor(point))

    def _count_slow_steps(self, x: Array, decrement: float, is_small: bool) -> None:
        """A small step is slow unless the decrement has halved by progress, or has doubled."""
        if not is_small:
            self.reset()
        elif x is not self._last_x and 2 * decrement < self._least_decrement:
            self._slow_steps, self._least_decrement = 0, decrement
        elif not decrement > 2 * self._last_decrement:
            self._slow_steps += 1
        self._last_x, self._last_decrement = x, decrement

    def negligible(self, point: Iterate) -> float:
        level, tolerances = super().negligible(point), self._tolerances
        if not (self._slow_steps and point.value):
            return level
        ftol = min(_NEAR_ENOUGH * tolerances.ftol, tolerances.ftol_at_floor)
        return max(level, ftol * float(point.value.value))

    def _negligible_at_floor(self, point: Iterate) -> float:
        value = point.value
        assert value is not None
        # A simulation's error is no floor, since a tighter tol lowers it.
        noise = 0.0 if value.guaranteed or point.meter.oracle.knob else float(value.bound)
        return max(noise, self.negligible(point))
