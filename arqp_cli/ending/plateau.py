"""A direct search in the variables that the derivatives cannot see.

A rate may have run far out, a width may have shrunk to nothing, or an amplitude on its bound of 0
may have switched its other parameters off. Every local test then holds, although f is level only
nearby. So each of those variables is tried at many sizes.
"""

from __future__ import annotations

from collections.abc import Iterator

from ..numerics.matrices import Array, norm
from .nearby import Line, Nearby

UNSEEN = 1e-6
"""Tuned. A variable is unseen if its curvature, over its own size, changes f by less than this
share."""
MOST_VARIABLES = 8  # Limit. Each costs about a dozen values of f.

_RISE = 0.1  # Tuned. Where f has risen by this share, the plateau has ended without descent.
_FACTORS = 2.0, 4.0, 10.0, *(100.0**k for k in range(1, 12))
"""Tuned. A location matters within a factor of 2, and a scale only by its order of size."""
_LARGEST, _SMALLEST = 100.0, 1e-4
"""Limit. A variable is tried up to the first multiple of max(1, |x_i|), and down to the second of
|x_i|. A far larger rate could make a simulation stiff."""
_AT_ZERO = 1e-8  # Rounding: a variable that is exactly 0 is tried from this size up.


def lines_across(
    near: Nearby, i: int, start: float, size: float, base: Array, drift: Array
) -> Iterator[Line]:
    """Yield the changes of f as variable i takes other sizes, and goes back to its `start`.

    f varies by about `size`. The other variables move by `base`, and by `drift` for each unit of
    this one.
    """
    x, tried = near.x, {near.x[i]}
    for ray in _rays(float(x[i]), start):
        for place in ray:
            step = base + (place - x[i]) * drift
            step[i] = place - x[i]
            reached = near.region.moved(x, step)
            if reached[i] in tried or norm(reached - x) > near.max_step:
                continue
            tried.add(reached[i])
            (change,) = near.values([step], 0)
            yield Line(step, change)
            if not change <= _RISE * size:
                break


def _rays(now: float, start: float) -> Iterator[list[float]]:
    """Yield lists of values for one variable, each of which leads away from where it is."""
    largest = _LARGEST * max(1.0, abs(now))
    for size in [now] if now else [_AT_ZERO, -_AT_ZERO]:
        yield [size * factor for factor in _FACTORS if abs(size) * factor <= largest]
    yield [now / factor for factor in _FACTORS if factor * _SMALLEST <= 1]
    yield [(now + start) / 2]
    yield [start]
