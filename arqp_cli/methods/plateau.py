"""A direct search in the variables that a fit's Jacobian cannot see.

A rate may have run far out, a width may have shrunk to nothing, or an amplitude on its bound of 0
may have switched its other parameters off. Every test on J then holds, although f is level only
nearby. So before such a fit ends, each of those variables is tried at many sizes.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from ..core.iterate import Iterate
from ..numerics.compact import submatrix, widened
from ..numerics.matrices import Array, Gram, Matrix, known_diagonal, norm
from ..numerics.region import Box, Mask
from ..numerics.subproblems.quadratic.choice import shifts_of

_UNSEEN = 1e-3  # Tuned. A variable is unseen if doubling it changes r by less than this share.
_MOST_VARIABLES = 8  # Limit. Each costs about a dozen values of f.
_INWARD = 1e-3  # Tuned. A variable on a bound of 0 leaves it so that r changes by this share.
_RISE = 0.1  # Tuned. Where f has risen by this share, the plateau has ended without descent.
_FACTORS = 2.0, 4.0, 10.0, *(100.0**k for k in range(1, 12))
"""Tuned. A location matters within a factor of 2, and a scale only by its order of size."""
_LARGEST, _SMALLEST = 100.0, 1e-4
"""Limit. Times max(1, |x_i|), and times |x_i|. A far larger rate could make a simulation stiff."""
_AT_ZERO = 1e-8  # Rounding: the size from which a variable that is exactly 0 is tried.


def search_plateau(
    point: Iterate, matrix: Matrix, x0: Array, gain: float, max_step: float
) -> Iterate | None:
    """Return a point at which f is lower by more than `gain`, or None. The `matrix` is J'J."""
    squares = known_diagonal(matrix)
    if squares is None or point.value is None or not point.value.value > gain:
        return None
    x, (value, bound, _) = point.x, point.value
    is_unseen = squares * x * x < _UNSEEN**2 * value
    # Where J is nearly singular, any variable may have a share in the direction that it misses.
    is_tried = is_unseen | isinstance(matrix, Gram)
    if not is_tried.any():
        return None
    inward, gradient = np.zeros(len(x)), point.taylor.gradient
    if isinstance(box := point.taylor.region, Box):
        sides = (box.lower == 0).astype(float) - (box.upper == 0)
        inward = np.where((squares > 0) & (x == 0), sides * _INWARD * np.sqrt(value / squares), 0.0)
        is_held = box.binding(gradient) & (gradient**2 > _UNSEEN**2 * squares * value)
        is_tried &= (box.lower < box.upper) & ~is_held
    order = sorted(np.flatnonzero(is_tried).tolist(), key=lambda i: not is_unseen[i])
    lowest, level = None, value - bound - gain
    for i in order[:_MOST_VARIABLES]:
        tried, direction = {x[i]}, np.zeros(len(x))
        if is_unseen[i] and isinstance(matrix, Gram):
            direction = _compensation(matrix, i, ~is_unseen & (inward == 0))
        for ray in _rays(float(x[i]), float(x0[i] if is_unseen[i] else x[i])):
            for size in ray:
                step = inward + (size - x[i]) * direction
                step[i] = size - x[i]
                trial = point.moved(step)
                if trial.x[i] in tried or norm(trial.x - x) > max_step:
                    continue
                tried.add(trial.x[i])
                found = trial.value_within(bound, bound)
                if -math.inf < found.value + found.bound < level:
                    lowest, level = trial, found.value + found.bound
                if not found.value <= (1 + _RISE) * value:
                    break
    return lowest


def _compensation(matrix: Gram, i: int, others: Mask) -> Array:
    """Return the move of the others that best undoes in r a unit move of variable i."""
    shifts = shifts_of(submatrix(matrix, others)) if others.any() else None
    solve = shifts and shifts.factor(0.0)
    if not solve:
        return np.zeros(len(others))
    return widened(-solve((matrix.rows[:, i] @ matrix.rows)[others]), others)


def _rays(now: float, start: float) -> Iterator[list[float]]:
    """Yield lists of values for one variable, each of which leads away from where it is."""
    largest = _LARGEST * max(1.0, abs(now))
    for size in [now] if now else [_AT_ZERO, -_AT_ZERO]:
        yield [size * factor for factor in _FACTORS if abs(size) * factor <= largest]
    yield [now / factor for factor in _FACTORS if factor * _SMALLEST <= 1]
    yield [(now + start) / 2]
    yield [start]
