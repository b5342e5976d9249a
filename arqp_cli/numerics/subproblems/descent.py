"""Local minimization of a polynomial model, by Newton's method in a trust region.

Above degree 2 the model may have several minimizers, and Step 2.1 needs only a local one. Each move
minimizes the model's quadratic expansion within a ball, and costs no evaluation of f (Conn, Gould
and Toint, Trust-Region Methods, chapter 6).
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

from ..matrices import EPSILON, norm
from ..polynomial import Expansion, Model
from ..work import work
from .quadratic.bounded import quadratic_in
from .quadratic.secular import ROUGHLY, Ball

_MAX_MOVES = 100  # Limit. Newton's method needs far fewer, unless rounding holds it.
_ACCEPT, _POOR, _GOOD = 0.01, 0.25, 0.75
"""Customary. These are the thresholds of a trust region's ratio."""
_WIDER = 2.5  # Customary. A trust region's radius grows by this factor.
_BLURRED, _LOST = 1e-9, 1e-13
"""Rounding: the model's values may hide the first share of its decrement, and do hide the
second."""
_LOWER_GRADIENT = 0.8
"""Tuned. Where values hide the gain, a move must cut the gradient to this share."""
_SCAN_DOWN, _SCAN_UP = 16, 1.3
"""Tuned. The scan is coarse while it looks for descent, and fine within that."""
_SHORTEST_SCAN, _BISECTIONS = 1e-30, 14
"""Rounding: the scan ends at this share of its range, and bisects to five digits, which a secant
step then doubles."""


def descend(
    model: Model, at: Expansion, radius: float, done: Callable[[Expansion, float], bool]
) -> Expansion:
    """Move downhill until `done(point, last gain)`, or until rounding hides all progress."""
    solver, gain, shift = None, math.inf, 0.0
    for _ in range(_MAX_MOVES):
        if done(at, gain):
            break
        work().inner_iterations += 1
        solver = solver or quadratic_in(at.region, at.gradient, at.hessian, None)
        move = solver.solve(Ball(radius, ROUGHLY), shift)
        length = norm(move.step)
        if not (move.decrement > 0 and length > EPSILON * norm(at.point)):
            break
        trial = model.expand(at.point + move.step)
        ratio = (trial.decrement - at.decrement) / move.decrement
        if move.decrement < _BLURRED * at.decrement and (
            ratio < 0.5 or move.decrement < _LOST * at.decrement
        ):
            # The model's values no longer resolve such a move, but its gradient does.
            if not trial.gradient_norm < _LOWER_GRADIENT * at.gradient_norm:
                break
            ratio = 1.0
        if ratio > _ACCEPT:
            at, solver, gain, shift = trial, None, move.decrement, move.multiplier / 2
        if not ratio >= _POOR:
            radius = length / 4
        elif ratio > _GOOD:
            radius = max(radius, min(_WIDER * length, norm(at.point)))
    return at


def first_minimum(coefficients: Sequence[float], end: float) -> float:
    """The first local minimizer that a scan finds in (0, end] of Σ coefficients[i − 1] t^i."""
    terms = [i * a for i, a in enumerate(coefficients, start=1)][::-1]

    def slope(t: float) -> float:
        total = 0.0
        for term in terms:
            total = total * t + term
        return total

    low = end / _SCAN_DOWN
    while slope(low) > 0 and low > _SHORTEST_SCAN * end:
        low /= _SCAN_DOWN
    while low < end and slope(min(end, _SCAN_UP * low)) <= 0:
        low *= _SCAN_UP
    high = min(end, _SCAN_UP * low)
    if not low < end:
        return end
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        low, high = (middle, high) if slope(middle) <= 0 else (low, middle)
    falling, rising = slope(low), slope(high)
    return low + (high - low) * falling / (falling - rising) if falling < 0 < rising else low
