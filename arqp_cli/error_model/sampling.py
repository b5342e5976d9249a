"""Sample the noise of f by moves so tiny that nothing else can change its value.

One call tests for such noise, and two more estimate it. That is far cheaper than `measurement.py`,
but sees only a noise that differs from one point to the next: not the stairs of a short format, nor
the error of an adaptive solver.
"""

from __future__ import annotations

import math
import statistics

import numpy as np

from ..evaluation.prober import Prober
from ..taylor.matrices import Array
from .jumps import is_jump
from .measurement import DEVIATIONS, spacing_for

_TINY_MOVE = 1e-13  # Rounding: of |x_i|. Each variable still changes.
_STEEP = 1e4  # Tuned. f seldom changes by a share that is so many times that of x.
_FURTHER_MOVES = 0.3, 0.6  # Tuned. With four values, the estimate is seldom off by a factor of 2.
_STRAIGHT = 30.0  # Derived. Noise leaves both values so near to a line once in about 500 times.


def noise_beyond(prober: Prober, x: Array, value: float, assumed: float) -> float:
    """Return a bound on the noise at x, where f is `value`; or 0 if it is within that `assumed`.

    It is NaN where the values might be those of ripples, or of an edge of f's domain.
    """
    spacing = spacing_for(x, _TINY_MOVE)
    sides, steps = prober.inward(x, np.abs(spacing), 1)
    move = np.where(sides, sides, np.sign(spacing)) * steps
    (beside,) = prober.values([x + move], 0)
    allowed = _STEEP * _TINY_MOVE * abs(value) + 2 * assumed
    if beside is None or not allowed < abs(beside - value) < math.inf:
        return 0.0
    between = prober.values([x + t * move for t in _FURTHER_MOVES], 0)
    if not all(each is not None and math.isfinite(each) for each in between):
        return math.nan
    values = [value, *between, beside]
    on_line = (value + t * (beside - value) for t in _FURTHER_MOVES)
    bend = max(abs(each - linear) for each, linear in zip(between, on_line, strict=True))
    _, middle, widest = np.sort(np.diff(np.sort(values)))
    if abs(beside - value) > _STRAIGHT * bend or is_jump(widest, middle):
        return math.nan
    return DEVIATIONS * statistics.stdev(values)
