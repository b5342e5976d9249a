"""A value with its error, and the three causes of an error: rounding, noise and a jump.

A value is rounded in proportion to itself, and also to the terms that cancel in it. Near a
minimizer those terms are about C = Σ |H_ii| x_i², here called the cancellation.
"""

from __future__ import annotations

import math
from collections import deque
from typing import Any, NamedTuple

import numpy as np

from .matrices import EPSILON


class Estimate(NamedTuple):
    """A value of f or of a derivative, with a bound on its error.

    An `Oracle` returns one. An `Adjustable` may, and arqp then spends no calls on learning its
    error, but allows for 1.7 times as much below the last level. A fit's gradient has a stated
    error only if both the residuals and the Jacobian have one.

    Parameters
    ----------
    value : float or ndarray
        The value.
    bound : float
        The bound on its error, in the induced 2-norm. An `Adjustable` may give an array of each
        entry's error, such as its standard error.
    guaranteed : bool, optional
        False if the bound is itself estimated, or holds only with some probability. A certificate
        that rests on it is then `estimated`.

    Examples
    --------
    >>> import numpy as np
    >>> from arqp_cli import Estimate
    >>> sample = np.array([1.0, 1.0, 3.0, 3.0])
    >>> Estimate(float(sample.mean()), float(sample.std() / 2), guaranteed=False)
    Estimate(value=2.0, bound=0.5, guaranteed=False)
    """

    value: Any
    bound: float
    guaranteed: bool = True


_ROUNDINGS = 10  # Rounding: a sum of many terms errs by a few units in its last place.


def least_rounding(value: float, sensitivity: float, cancellation: float) -> float:
    """Return the error from rounding f and x once each. The `sensitivity` is Σ |g_i x_i|."""
    return EPSILON * (abs(value) + sensitivity + EPSILON * cancellation)


def likely_rounding(value: float, cancellation: float) -> float:
    """Return the error of a sum of squares, in whose residuals terms of the size √C cancel."""
    size = abs(value)
    return _ROUNDINGS * EPSILON * size + EPSILON * math.sqrt(size) * math.sqrt(cancellation)


def worst_rounding(value: float, cancellation: float) -> float:
    """Return the error of a sum in which terms of the size C cancel."""
    return _ROUNDINGS * EPSILON * (abs(value) + cancellation)


SAMPLES = 8  # Customary. ECnoise takes so many values.
_AGREEMENT = 4.0  # Derived. Eight values fix a level to a factor of 2, so two may differ by this.


def is_clearly_above(level: Any, other: Any) -> Any:
    """Return whether one measured level exceeds another by more than chance would explain."""
    return level > _AGREEMENT * other


def levels_differ(first: float, second: float) -> bool:
    return bool(is_clearly_above(first, second) or is_clearly_above(second, first))


class NoiseEstimate:
    """An estimated bound on the error of one value, which is 0 until there is evidence of noise.

    Noise differs from place to place, and is often far lower at a minimizer than at the start. So
    an estimate must be able to fall, or it would stop a run that still makes progress.
    """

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


JUMP = 1e3  # Tuned. Smooth functions and noise seldom exceed what is expected by this factor.


def is_jump(change: Any, expected: Any, value: float = 0.0) -> Any:
    """Return whether a change is NaN, or far above the one `expected`; for arrays, entry by entry.

    If the function's `value` is given, a change in its fourth digit or beyond is no jump, since
    that may be a short format's rounding.
    """
    is_usual = abs(change) <= JUMP * expected + abs(value) / JUMP
    return ~is_usual if isinstance(is_usual, np.ndarray) else not is_usual
