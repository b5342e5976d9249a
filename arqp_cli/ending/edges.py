"""The edge of f's domain: a place beyond which f is not finite, or jumps to a penalty.

Steps that point across an edge shrink to nothing. So the variables that it blocks get temporary
bounds, and the run is restarted within them. No claim rests on those bounds.
"""

from __future__ import annotations

import math

import numpy as np

from ..core.iterate import Iterate
from ..core.records import Stop, Trial
from ..methods.paper import Cause, Paper, Restart
from ..methods.rounding import least_moves
from ..numerics.accuracy import is_jump
from ..numerics.matrices import Array, norm
from ..numerics.region import Region

_MOST_RESTARTS = 10
"""Limit. Along an edge that is not parallel to the axes, each restart gains less."""


class Edges:
    """Remembers the last trial that crossed an edge, and the bounds that stand for that edge."""

    def __init__(self, method: Paper) -> None:
        self._method, self._region, self._rounding = method, method.region, 0.0
        self._crossing: Trial | None = None
        self.blocked: dict[int, float] = {}
        """The variables that have a temporary bound, each with its closed side, 1 or −1."""
        self.is_holding = False
        """Whether an edge holds the run back, and no restart along it is left to try."""
        self._restarts = 0

    def is_reached(self, trial: Trial) -> bool:
        """Take note of a trial. True if it crossed an edge for a gain that f could not show."""
        self._rounding = trial.rounding or self._rounding
        if not self._has_crossed(trial):
            return False
        last, self._crossing = self._crossing, trial
        # A steep but smooth rise shrinks with the step, and a jump does not.
        has_shrunk = last is None or 2 * trial.prediction_error < last.prediction_error
        return trial.s.decrement <= self._rounding and not has_shrunk

    def restart_for(self, stop: Stop, point: Iterate) -> Restart | None:
        """Return a restart with other temporary bounds, if an edge has caused this stop."""
        if self.blocked:
            is_at_edge = stop.status.is_stuck or stop.status.is_success
        else:
            is_at_edge = (stop.status.is_stuck or stop.is_forced) and self._are_near(point)
        if not is_at_edge:
            return None
        region = self._with_temporary_bounds(point)
        if region is None or self._restarts == _MOST_RESTARTS:
            self.is_holding = bool(self.blocked) or region is not None
            return None
        self._restarts += 1
        return Restart(Cause.EDGE, point.without_values(region))

    def _are_near(self, point: Iterate) -> bool:
        """Return whether an edge lies so near to x that f could show no progress before it."""
        trial = self._crossing
        # What looked like a jump may since have proved to be noise.
        if not (trial and self._has_crossed(trial)):
            return False
        way = trial.next_x - point.x
        gain = abs(float(point.taylor.reduced_gradient @ way))
        return bool(
            (np.abs(way) <= least_moves(point.x)).all() or not is_jump(gain, self._rounding)
        )

    def _with_temporary_bounds(self, point: Iterate) -> Region | None:
        """Return the region with a bound on each blocked variable; None if nothing has changed."""
        before, self.blocked = self.blocked, self._blocked_at(point)
        if self.blocked == before and not self._are_near(point):
            return None
        self._crossing = None
        if not self.blocked:
            return self._region if before else None
        sides = np.zeros(len(point.x))
        sides[list(self.blocked)] = list(self.blocked.values())
        return self._region.closed_at(point.x, sides)

    def _blocked_at(self, point: Iterate) -> dict[int, float]:
        """Return the variables in which a short move downhill crosses an edge."""
        x, lengths = point.x, least_moves(point.x)
        if self._crossing and self._are_near(point):
            lengths = np.maximum(lengths, 2 * np.abs(self._crossing.next_x - x))
        gradient = self._region.around(x).reduced(point.taylor.gradient)
        if norm(gradient) <= self._method.c.eps[0]:
            return {}
        blocked = {}
        for i in np.flatnonzero(gradient).tolist():
            step = np.zeros(len(x))
            step[i] = -math.copysign(lengths[i], gradient[i])
            if self._crosses(point, step, lengths[i]):
                blocked[i] = math.copysign(1.0, step[i])
        return blocked

    def _crosses(self, point: Iterate, step: Array, length: float) -> bool:
        here = point.value_within(math.inf, 0.0)
        there = point.oracle.evaluate(self._region.moved(point.x, step), 0, here.bound)
        expected = length * point.gradient_norm_bound + abs(point.taylor.decrement(step))
        expected += here.bound + there.bound + self._rounding
        change = abs(there.value - here.value)
        if not is_jump(change, expected, here.value):
            return False
        # Twice as far, a steep but smooth function has risen more than twice as much.
        farther = point.oracle.evaluate(self._region.moved(point.x, 2 * step), 0, here.bound)
        return not 2 * change < abs(farther.value - here.value) < math.inf

    def _has_crossed(self, trial: Trial) -> bool:
        return bool(is_jump(trial.prediction_error, trial.s.decrement + self._rounding))
