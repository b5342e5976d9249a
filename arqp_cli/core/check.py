"""CHECK: are the derivatives accurate enough for a decrement to be believed?

Errors φ_i in the derivatives change a decrement within the radius δ by at most Σ φ_i δ^i / i!.
CHECK (`eda-verify` in the paper) is satisfied if that is at most ω times the decrement, or at most
ω times a level ξ δ^r / r! that is small enough to stop at.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from enum import Enum
from math import factorial

from ..numerics.polynomial import power

VISIBLE = 2.0
"""Derived. A decrement of twice its error bound is at least half real."""
_STRICTLY = 1 - 1e-12  # Rounding: in a tie, some order must still be at fault and need less.


class Accuracy(Enum):
    """The three results of CHECK."""

    RELATIVE = "relative"
    ABSOLUTE = "absolute"
    INSUFFICIENT = "insufficient"


Shortfall = tuple[float, ...]
"""For each order from 1, an accuracy that would have sufficed."""


def error_bound(radius: float, accuracies: Sequence[float]) -> float:
    """The most by which a decrement can be wrong anywhere in the ball: Σ φ_i δ^i / i!."""
    total, weight = 0.0, 1.0
    for i, accuracy in enumerate(accuracies, start=1):
        weight *= radius / i
        if accuracy:
            total += accuracy * weight
    return total


def check(
    radius: float, decrement: float, accuracies: Sequence[float], xi: float, omega: float
) -> Accuracy:
    """CHECK(δ, ΔT, {φ_i}, ξ) of `eda-verify`."""
    error, r = error_bound(radius, accuracies), len(accuracies)
    if decrement > 0 and error <= omega * decrement:
        return Accuracy.RELATIVE
    if error == 0 or error <= omega * xi * power(radius, r) / factorial(r):
        return Accuracy.ABSOLUTE
    return Accuracy.INSUFFICIENT


def shortfall(
    radius: float, decrement: float, accuracies: Sequence[float], xi: float, omega: float
) -> Shortfall | None:
    """None if CHECK is satisfied. Otherwise the orders at fault share what the rest leave."""
    if not any(accuracies):
        return None
    if check(radius, decrement, accuracies, xi, omega) is not Accuracy.INSUFFICIENT:
        return None
    r = len(accuracies)
    allowed = omega * max(decrement, xi * power(radius, r) / factorial(r))
    weights = [power(radius, i) / factorial(i) for i in range(1, r + 1)]
    errors = [a * weight if a else 0.0 for a, weight in zip(accuracies, weights, strict=True)]
    at_fault = [i for i, error in enumerate(errors) if not error < _STRICTLY * allowed / r]
    left = allowed - sum(error for i, error in enumerate(errors) if i not in at_fault)
    needs = list(accuracies)
    for i in at_fault:
        needs[i] = _STRICTLY * left / len(at_fault) / weights[i] if weights[i] else math.inf
    return tuple(needs)


def strictest(shortfalls: Sequence[Shortfall | None]) -> Shortfall | None:
    failed = [needs for needs in shortfalls if needs is not None]
    if not failed:
        return None
    orders = range(max(map(len, failed)))
    return tuple(min(needs[i] for needs in failed if i < len(needs)) for i in orders)
