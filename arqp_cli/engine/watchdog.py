"""Lean's departure 8: excursions of full Newton steps that may raise f, with a way back.

In a narrow curved valley every step that lowers f is short, while a few full steps often climb
the wall and come down far along it. This is the watchdog technique of Chamberlain, Powell,
Lemaréchal and Pedersen (Math. Program. Study 16, 1982). All acceptance of a rise in f is here.
"""

from __future__ import annotations

import copy
import math
from dataclasses import replace

from .records import Trial
from .state import State

_FIRST_WAIT = 10  # Tuned. Most runs that take fewer steps than this are not creeping.
_LONGEST_LEASH = 40  # Tuned. An excursion may take half as many steps as it waited, up to this.
_HEADWAY = 0.1  # Tuned. A gradient that falls to this share is on its way down.


class Watchdog:
    def __init__(self, enabled: bool, eta1: float) -> None:
        self.is_nonmonotone = False
        """Whether the next step is a full one, to be accepted wherever f is finite."""
        self._checkpoint: tuple[State, float] | None = None
        """Where to return, and the length of the step that left it."""
        self._landed: tuple[State, float] | None = None
        """The last checkpoint that an excursion has beaten, until a step from there succeeds."""
        self._wait = _FIRST_WAIT if enabled else math.inf
        self._eta1, self._steps, self._goal, self._last_gain = eta1, 0, math.inf, 0.0
        self._gradient_mark = math.inf

    @property
    def away(self) -> bool:
        """Whether the run is above its lowest level."""
        return self._checkpoint is not None

    @property
    def has_just_landed(self) -> bool:
        return self._landed is not None

    def accepts(self, trial: Trial) -> bool:
        """Step 3's test, which a bold step is spared."""
        return trial.rho >= self._eta1 or (self.is_nonmonotone and trial.rho > -math.inf)

    def recalls(self, state: State, trial: Trial) -> State | None:
        """Take note of a trial from `state`. Returns where to go back to, if the run must."""
        if (slope := state.point.taylor.gradient_norm) < _HEADWAY * self._gradient_mark:
            # A run that is long because it has far to go does not creep.
            self._gradient_mark, self._steps = slope, self._steps if self.is_nonmonotone else 0
            state.regularization.scaling.relax()
        return None if self._allows(state, trial) else self.go_back(state)

    def go_back(self, state: State) -> State:
        """The checkpoint. The next excursion waits twice as long, so few of them can fail."""
        left, self._checkpoint, self._landed = self._checkpoint or self._landed, None, None
        assert left is not None
        back, length = left
        self.is_nonmonotone, self._steps, self._wait = False, 0, 2 * self._wait
        back.regularization.retreat(back.point, length, state.regularization.largest)
        return back

    def _allows(self, state: State, trial: Trial) -> bool:
        self._steps += 1
        step, descended, clear = trial.step, trial.rho >= self._eta1, trial.clear
        if descended and not self.away:
            self._last_gain, self._landed = step.decrement, None
        if not self.is_nonmonotone:
            if descended and clear and self._steps >= self._wait:
                self.is_nonmonotone, self._steps = True, 0
            return True
        if not self.away and not descended:
            kept = replace(state, regularization=copy.copy(state.regularization))
            self._checkpoint, self._steps = (kept, step.own_length or step.length), 1
            # The excursion must gain as much as an ordinary success would have.
            gain = self._eta1 * min(step.decrement, self._last_gain)
            self._goal = trial.current.value - trial.current.bound - gain
        elif not self.away or (
            descended and trial.reached.value + trial.reached.bound < self._goal
        ):
            self._landed = self._checkpoint
            self.is_nonmonotone, self._checkpoint, self._steps = clear, None, 0
            return True
        return self._steps < min(self._wait / 2, _LONGEST_LEASH) and trial.rho > -math.inf
