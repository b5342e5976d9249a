"""Find the σ for which the model has a local minimizer at about a given length.

A minimizer s of the model solves (H + λI) s = −g with λ = σ ‖s‖^(p−1) / p!, if the tensors are left
out. So the multiplier λ of the trust-region step of that length gives σ. Above degree 2 this is a
first value, which is then corrected on the whole model.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from math import factorial
from typing import NamedTuple

from ..matrices import Array, norm
from ..polynomial import Expansion, Model, Taylor, power
from .descent import descend, first_minimum
from .measures import Measures
from .quadratic.secular import FINELY, ROUGHLY, Ball, Solution

OVERSHOOT = 1.2
"""Tuned. A step may be this much longer than was asked."""
_RAISES, _RAISE = 12, 1.5  # Tuned. Small raises find nearly the least σ that holds the step in.
_CUTS, _CUT = 3, 8  # Tuned. Each cut of σ about doubles the step.
_BINDING = 0.03  # Tuned. A penalty below this share of the decrement does not shorten the step.


class Placement(NamedTuple):
    """The length that is wanted, and the limits on the search for σ."""

    length: float
    low: float
    high: float
    """σ must lie from `low` to `high`."""
    damping: float
    """The share by which σ shortens a Newton step that is within the length."""
    gradient_tolerance: float
    """The model gradient at which a short step counts as a minimizer."""
    is_rough: bool = False
    """For a model without a stopping rule: the rough step that shows σ serves as its minimizer."""

    def clipped(self, sigma: float) -> float:
        return min(self.high, max(self.low, sigma))


def sigma_on_ray(coefficients: Sequence[float], length: float) -> float:
    """The σ that makes the model stationary at this length along a ray."""
    p = len(coefficients)
    slope = sum(i * a * power(length, i - 1) for i, a in enumerate(coefficients, start=1))
    return -factorial(p) * slope * power(length, -p)


def sigma_for_length(
    measures: Measures, wanted: Placement
) -> tuple[float, Expansion | Solution | None]:
    """Return σ, and the model's minimizer for it if that was found on the way."""
    taylor, p = measures.taylor, measures.taylor.degree
    if p == 1:
        return wanted.clipped(taylor.gradient_norm / wanted.length), None
    found = measures.quadratic.solve(Ball(wanted.length, FINELY, 0.0, wanted.is_rough))
    step, multiplier, decrement, _ = found
    if length := norm(step):
        multiplier = max(multiplier, 2 * wanted.damping * decrement / length / length)
    sigma = factorial(p) * multiplier * power(length, 1 - p)
    if not (0 < sigma < math.inf and decrement > 0):
        # Only a higher order sees descent, so σ must balance the tensors.
        size = max((tensor.magnitude() for tensor in taylor.tensors), default=0.0)
        return wanted.clipped((size or wanted.gradient_tolerance) / wanted.length), None
    allowed = wanted.clipped(sigma)
    if p > 2:
        return _persistent(taylor, wanted, allowed, step)
    # A σ that is too small to shorten the step leaves it the minimizer too.
    is_minimizer = allowed == sigma or allowed * length * length * length <= FINELY * decrement
    return allowed, found if wanted.is_rough and is_minimizer else None


def _persistent(
    taylor: Taylor, wanted: Placement, sigma: float, step: Array
) -> tuple[float, Expansion]:
    """Above degree 2, the near minimizer can vanish as σ falls, leaving only a far and poor one.

    So raise σ until a descent from the origin stays within the length. Then lower it for as long
    as that minimizer persists.
    """
    farthest = OVERSHOOT * wanted.length

    def done(at: Expansion, gain: float) -> bool:
        length, gradient_norm = norm(at.point), at.gradient_norm
        close = min(gain, gradient_norm * length) <= ROUGHLY * at.decrement
        return length > farthest or (
            close and (length >= 1 or gradient_norm <= wanted.gradient_tolerance)
        )

    for _ in range(_RAISES):
        unit = step / norm(step)
        ray, room = taylor.ray(unit), taylor.region.room(unit)
        # Where a bound ends the ray, σ need not.
        least = sigma_on_ray(ray, wanted.length) if room >= wanted.length else 0.0
        model = Model(taylor, wanted.clipped(max(sigma, least)))
        length = first_minimum([*ray, model.penalty(1.0)], min(room, wanted.length))
        at = descend(model, model.expand(length * unit), length / 2, done)
        sigma, step = _RAISE * model.sigma, at.point
        if not norm(step) > farthest or model.sigma >= wanted.high:
            break
    for _ in range(_CUTS):
        length = norm(at.point)
        binding = model.sigma > wanted.low and model.penalty(length) >= _BINDING * at.decrement
        if not binding or length > wanted.length / 2:
            break
        looser = Model(taylor, wanted.clipped(model.sigma / _CUT))
        farther = descend(looser, looser.expand(at.point), length / 2, done)
        if not norm(farther.point) <= farthest:
            break
        model, at = looser, farther
    return model.sigma, at
