"""Branch and bound for max ΔT(d) on ‖d‖ ≤ radius, in few variables.

This module chooses where to search and what to split. The bound itself is `proofs.Boxes`.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ..deadline import check_time
from ..taylor.matrices import Array, norm, to_dense
from ..taylor.polynomial import Taylor
from ..taylor.tensors import entries_of
from .proofs import Boxes
from .search import refine

LARGEST_N = 4
"""Limit. With a fifth variable the boxes around a degenerate minimizer no longer fit the work."""
WORK = 6e7
"""Limit. The coefficients to examine, about a second's worth, before settling for a bound."""
_CLIMB_INSIDE, _CLIMB_ON_SPHERE = 1e-3, 0.1  # Tuned. Slope matters where the sphere cuts a box.


def branch_and_bound(
    taylor: Taylor,
    radius: float,
    start: Array,
    sufficient: float,
    fraction: float,
    work: float = WORK,
) -> tuple[Array, float, float]:
    """A displacement, its decrement, and a proved upper bound on every decrement in the ball.

    Stops when the bound is at most `sufficient`, or the decrement is `fraction` of the bound.
    """
    # In the Hessian's eigenvectors flat valleys follow the axes, and few boxes cover them.
    hessian = to_dense(taylor.hessian)
    arrays = [taylor.gradient, hessian, *map(entries_of, taylor.tensors)]
    boxes = Boxes(arrays, radius, np.linalg.eigh(hessian)[1])
    best, gain = start, max(0.0, taylor.decrement(start))
    multiplier, largest = _multiplier(taylor, best), work / 10
    while len(boxes.low):
        centres = (boxes.low + boxes.high) / 2
        check_time()
        centres /= np.maximum(1.0, np.linalg.norm(centres, axis=1))[:, None]
        values = _evaluate(boxes.monomials, centres)
        if values.max() > gain + boxes.rounding:
            point, value = refine(taylor, boxes.basis @ centres[values.argmax()], radius)
            if value > gain:
                best, gain, multiplier = point, value, _multiplier(taylor, point)
        size = boxes.coefficients.size
        boxes.settle(max(sufficient, gain / fraction, 2 * boxes.rounding), multiplier)
        work -= size
        if work < 0 or size > largest or not (len(boxes.low) and boxes.split(_axes(boxes))):
            break
    return best, gain, boxes.bound


def _multiplier(taylor: Taylor, point: Array) -> float:
    """The Lagrange multiplier of ‖y‖² ≤ 1, if `point` is the maximizer."""
    return -0.5 * float(taylor.expand(point).gradient @ point) if norm(point) else 0.0


def _evaluate(monomials: Array, points: Array) -> Array:
    powers = np.argwhere(monomials)
    values: Array = (points[:, None, :] ** powers).prod(axis=2) @ monomials[tuple(powers.T)]
    return values


def _axes(boxes: Boxes) -> Any:
    """For each box, the axis along which its coefficients curve or rise most."""
    low, high = boxes.low, boxes.high
    count, n = low.shape

    def change(depth: int) -> Array:
        steps = (np.diff(boxes.coefficients, depth, 1 + i) for i in range(n))
        return np.array([np.abs(step).reshape(count, -1).max(axis=1) for step in steps]).T

    crossing = (np.maximum(low**2, high**2).sum(axis=1) > 1)[:, None]
    climb = change(1)
    climb += climb.max(axis=1)[:, None] * (high - low) * crossing
    return (change(2) + (_CLIMB_INSIDE + _CLIMB_ON_SPHERE * crossing) * climb).argmax(axis=1)
