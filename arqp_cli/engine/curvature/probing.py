"""Measure the decrease that is left, where a secant matrix would let a run settle.

That matrix starts with one curvature for all variables, and keeps it in each direction that no step
has taken. So it may be far too large. Differences of the gradient give the true curvature along
conjugate directions, as in a truncated Newton method (Nocedal and Wright, Numerical Optimization,
section 7.1), and the decrease in their span.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ...numerics.matrices import Array, norm
from ...numerics.region import Box
from ..iterate import Iterate

_MOST_PROBES = 20  # Limit. Each costs a gradient. With no more variables than this, none is missed.
_SHORT = 1e-10
"""Derived. A probe changes f by this share, so f is quadratic along it to about five digits."""
_VISIBLE = 1e3  # Tuned. It changes the gradient by so many times the error of that.
_SPANNED = 1e-6  # Derived. A smaller share of the gradient is within the probes' errors.


class Pair(NamedTuple):
    """A move, the gradient's change over it, and the error of that change."""

    step: Array
    change: Array
    error: float


def probed_decrease(point: Iterate, diagonal: Array, level: float) -> tuple[float, list[Pair]]:
    """Return the decrease that is left, or a part of it above `level`, and the pairs that show it.

    `diagonal` estimates that of the Hessian, and so gives the variables' units.
    """
    assert point.value is not None
    gradient, error, _ = point.estimates[1]
    is_free = diagonal > 0
    if isinstance(box := point.taylor.region, Box):
        is_free &= ~box.binding(gradient)
    units = np.where(is_free, diagonal, math.inf) ** -0.5
    length = math.sqrt(_SHORT * max(1.0, abs(point.value.value)))
    length = max(length, min(_VISIBLE * error * units.max(), math.sqrt(level)))
    decrease, pairs, residual = 0.0, list[Pair](), gradient
    while len(pairs) < min(is_free.sum(), _MOST_PROBES) and decrease <= level:
        if not norm(units * residual) > _SPANNED * norm(units * gradient):
            break
        direction = -units * units * residual
        for step, change, _ in pairs:
            direction -= float(direction @ change) / float(step @ change) * step
        beside = point.moved(length / norm(direction[is_free] / units[is_free]) * direction)
        if not beside.request([error]):
            break
        step, (there, other_error, _) = beside.x - point.x, beside.estimates[1]
        curvature, slope = float(step @ (there - gradient)), float(step @ residual)
        if not curvature > 0:
            # A move that lowers f without any curvature leads on, unless the errors explain that.
            is_seen = -slope > (error + other_error) * norm(step)
            return math.inf if is_seen else decrease, pairs
        pairs.append(Pair(step, there - gradient, error + other_error))
        decrease += slope * slope / (2 * curvature)
        residual = residual - slope / curvature * (there - gradient)
    return decrease, pairs
