"""Lean's departure 8: full Newton steps that may raise f, with a checkpoint to return to.

In a narrow curved valley every step that lowers f is short, while a few full steps often climb
the side and come down far along it. This is the watchdog technique of Chamberlain, Powell,
Lemaréchal and Pedersen (Math. Program. Study 16, 1982). All acceptance of a rise in f is here.
"""

from __future__ import annotations

import copy
import math
from dataclasses import replace
from typing import NamedTuple

from ..core.iterate import Iterate
from ..core.records import Trial
from ..numerics.subproblems.norm import ModelNorm
from .paper import Paper
from .trust_radius import Trust

_FIRST_WAIT = 10  # Tuned. Most runs that take fewer steps than this are not slow.
_MOST_STEPS_AWAY = 40  # Tuned. A run may stay away for half as many steps as it waited, up to this.


class Checkpoint(NamedTuple):
    """The run as it was before the first step that ρ would have rejected."""

    point: Iterate
    accuracies: tuple[float, ...]
    radii: tuple[float, ...]
    sigma: float
    trust: Trust
    norm: ModelNorm
    step_length: float
    """The length of that step."""


class Watchdog:
    """Waits for a run to be slow, and then lets it take full steps for as long as they pay."""

    def __init__(self, eta1: float) -> None:
        self.is_nonmonotone = False
        """Whether the next step is a full one, to be accepted wherever f is finite."""
        self.has_failed = False
        """Whether the run must now return to the checkpoint."""
        self._checkpoint: Checkpoint | None = None
        self._beaten: Checkpoint | None = None
        """The last checkpoint that the run has got below, until a step from there succeeds."""
        self._wait = _FIRST_WAIT
        self._eta1, self._steps, self._last_decrement = eta1, 0, 0.0
        self._goal = math.inf
        """The value of f below which the checkpoint is beaten."""

    @property
    def is_away(self) -> bool:
        """Whether the run has left a checkpoint that it has not beaten yet."""
        return self._checkpoint is not None

    @property
    def has_just_succeeded(self) -> bool:
        return self._beaten is not None

    def accepts(self, trial: Trial) -> bool:
        """Return the result of Step 3's test, which a full step passes wherever f is finite."""
        return trial.rho >= self._eta1 or (self._may_rise(trial) and trial.rho > -math.inf)

    def _may_rise(self, trial: Trial) -> bool:
        """A step along negative curvature is not Newton's, so the run does not leave by one."""
        is_convex = trial.s.decrement <= trial.linear_decrement
        return self.is_nonmonotone and (self.is_away or is_convex)

    def reset_count(self) -> None:
        """Begin the wait again, since the run is not slow."""
        if not self.is_nonmonotone:
            self._steps = 0

    def review(self, method: Paper, trial: Trial) -> Trial:
        """Take note of a trial from the method's point, and return it with the watchdog's
        verdict."""
        self._steps += 1
        descended, was_away = trial.accepted and trial.rho >= self._eta1, self.is_away
        if descended and not was_away:
            self._last_decrement, self._beaten = trial.s.decrement, None
        may_start = descended and trial.is_resolved
        if not self.is_nonmonotone:
            if may_start and self._steps >= self._wait:
                self.is_nonmonotone, self._steps = True, 0
            return trial
        if not (descended or self._may_rise(trial)):
            self.is_nonmonotone, self._steps = False, self._wait
            return trial
        reached = trial.next_value.value + trial.next_value.bound
        if descended and (not was_away or reached < self._goal):
            self._beaten, self._checkpoint = self._checkpoint, None
            self.is_nonmonotone, self._steps = may_start, 0
            return trial._replace(is_provisional=was_away)
        if not was_away:
            self._leave(method, trial)
        if self._steps < min(self._wait / 2, _MOST_STEPS_AWAY) and trial.accepted:
            return trial._replace(is_provisional=True)
        self.has_failed = True
        # An overflow at the end of a full step says nothing of the points that lower f.
        return trial._replace(accepted=False, overflowed=False, is_provisional=was_away)

    def give_up(self) -> Checkpoint:
        """Return the checkpoint. The next wait is twice as long, so failures are few."""
        checkpoint = self._checkpoint or self._beaten
        assert checkpoint is not None
        self._checkpoint = self._beaten = None
        self.is_nonmonotone = self.has_failed = False
        self._steps, self._wait = 0, 2 * self._wait
        return checkpoint

    def _leave(self, method: Paper, trial: Trial) -> None:
        state = method.point, method.accuracies, trial.model.descent.radii, method.sigma
        rule = replace(method.trust), copy.copy(method.norm)
        self._checkpoint = Checkpoint(*state, *rule, trial.s.model_length)
        self._steps = 1
        # The steps away must gain as much as an ordinary success would have.
        gain = self._eta1 * min(trial.s.decrement, self._last_decrement)
        self._goal = trial.current.value - trial.current.bound - gain
