"""The edge of f's domain: a place beyond which f is not finite, or jumps to a penalty.

Steps that point across an edge shrink to nothing. So the variables that it blocks get bounds for a
while, and the run goes on along it. No claim rests on those bounds.
"""

from __future__ import annotations

import math

import numpy as np

from ..taylor.matrices import EPSILON, Array, norm
from ..taylor.region import JUMP, Box, Region
from .iterate import Iterate
from .records import Stop, Trial
from .status import Status

_NAMED = 5  # Limit. Variables in a message.


class Edges:
    def __init__(self, region: Region, eps: float) -> None:
        self._region, self._eps, self._rounding = region, eps, 0.0
        self._beyond: Trial | None = None
        """The last trial that crossed an edge."""
        self._blocked: dict[int, float] = {}
        """The variables that have a bound for now, each with its closed side."""

    @property
    def has_temporary_bounds(self) -> bool:
        return bool(self._blocked)

    def is_reached(self, trial: Trial) -> bool:
        """Take note of a trial. True if it crossed an edge for a gain that f could not show."""
        self._rounding = trial.rounding or self._rounding
        if self._is_jump(trial.miss, trial.step.decrement):
            self._beyond = trial
        return trial is self._beyond and trial.step.decrement <= self._rounding

    def are_near(self, point: Iterate) -> bool:
        """Whether an edge lies nearer to x than f could show any progress."""
        trial = self._beyond
        # What looked like a jump may since have proved to be noise.
        if not (trial and self._is_jump(trial.miss, trial.step.decrement)):
            return False
        way = trial.arrival - point.x
        gain = abs(float(point.taylor.reduced_gradient @ way))
        return bool((np.abs(way) <= least_moves(point.x)).all() or gain <= JUMP * self._rounding)

    def update_temporary_bounds(self, point: Iterate) -> Region | None:
        """The region with a bound on each variable that is blocked now; None if that is no news."""
        before, self._blocked = self._blocked, self._blocked_at(point)
        if self._blocked == before and not self.are_near(point):
            return None
        self._beyond, free = None, np.full(len(point.x), math.inf)
        if not self._blocked:
            return self._region if before else None
        ends = {side: self._region.project(side * free).copy() for side in (-1.0, 1.0)}
        for i, side in self._blocked.items():
            ends[side][i] = point.x[i]
        return Box(ends[-1.0], ends[1.0])

    def stop(self) -> Stop:
        names = ", ".join(f"x[{i}]" for i in list(self._blocked)[:_NAMED])
        names += " and others" * (len(self._blocked) > _NAMED)
        return Stop(
            Status.STALLED,
            f"the edge of f's domain holds back {names or 'x'}: just beyond it, f is not finite or "
            "jumps; give bounds, or change variables so that f is smooth everywhere",
        )

    def _blocked_at(self, point: Iterate) -> dict[int, float]:
        """Try a short move downhill in each variable."""
        x, blocked, lengths = point.x, {}, least_moves(point.x)
        if self._beyond and self.are_near(point):
            lengths = np.maximum(lengths, 2 * np.abs(self._beyond.arrival - x))
        gradient = self._region.around(x).reduced(point.taylor.gradient)
        here = point.value_within(math.inf, 0.0)
        for i in np.flatnonzero(gradient).tolist() if norm(gradient) > self._eps else ():
            step, length = np.zeros(len(x)), lengths[i]
            step[i] = -math.copysign(length, gradient[i])
            there = point.meter.value(self._region.moved(x, step), here.bound)
            expected = (
                length * point.gradient_norm_bound
                + abs(here.value) / JUMP**2
                + here.bound
                + there.bound
            )
            expected += abs(point.taylor.decrement(step))
            if not self._is_jump(change := abs(there.value - here.value), expected):
                continue
            # Twice as far, a smooth wall is more than twice as high.
            farther = point.meter.value(self._region.moved(x, 2 * step), here.bound)
            if not 2 * change < abs(farther.value - here.value) < math.inf:
                blocked[i] = math.copysign(1.0, step[i])
        return blocked

    def _is_jump(self, change: float, expected: float) -> bool:
        return not change <= JUMP * (expected + self._rounding)


def least_moves(x: Array) -> Array:
    """Half of the digits of each variable."""
    return math.sqrt(EPSILON) * np.maximum(np.abs(x), 1.0)
