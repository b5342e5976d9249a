"""The noise in one quantity, as a run's evidence has it so far.

Noise differs from place to place, and is often far lower at a minimizer than at the start. So an
estimate must be able to fall, or it would stop a run that still makes progress.
"""

from __future__ import annotations

import math
from collections import deque
from typing import Any

SAMPLES = 8  # Customary. ECnoise takes so many values.
_AGREEMENT = 4.0  # Derived. Eight values fix a level to a factor of 2, so two may differ by this.


def is_clearly_above(level: Any, other: Any) -> Any:
    """Return whether one measured level exceeds another by more than chance would explain."""
    return level > _AGREEMENT * other


def levels_differ(first: float, second: float) -> bool:
    return bool(is_clearly_above(first, second) or is_clearly_above(second, first))


class NoiseEstimate:
    """An estimated bound on the error of one value, which is 0 until there is evidence of noise."""

    def __init__(self) -> None:
        self.level = 0.0
        self.size = math.nan
        """The size of the quantity where the level was last measured; NaN before that."""
        self.power = 0.5
        """The level falls like this power of f. In a sum of squares that is a half."""
        self._limits: deque[float] = deque(maxlen=SAMPLES)

    def at(self, value: float) -> float:
        """Return the level where f has this value."""
        level = self.level
        if not level:
            return 0.0
        return level * float(min(1.0, (abs(value) + level) / (self.size + level)) ** self.power)

    def replace(self, level: float, size: float = 0.0) -> bool:
        """Take a measurement, unless it is NaN. True if it clearly differs from the last one."""
        before, self.size = self.level, abs(size)
        if not math.isnan(level):
            self.level = level
            self._limits.clear()
        return levels_differ(before, self.level)

    def limit(self, level: float) -> None:
        """Take one sample of the noise or more. The estimate falls once `SAMPLES` lie below it."""
        self._limits.append(level)
        if len(self._limits) == SAMPLES:
            self.level = min(self.level, max(self._limits))
