"""The error in a value of f that double precision alone explains.

A value is rounded in proportion to itself, and also to the terms that cancel in it. Near a
minimizer those terms are about C = Σ |H_ii| x_i², here called the cancellation.
"""

from __future__ import annotations

import math

from ..taylor.matrices import EPSILON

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
