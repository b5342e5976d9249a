"""Local search for the greatest decrement of a polynomial of degree 3 or more on a ball."""

from __future__ import annotations

import math

import numpy as np

from ..taylor.matrices import Array, frobenius, norm, plus_diagonal
from ..taylor.polynomial import Taylor
from .quadratic import lowest_directions, quadratic
from .secular import Ball

_RANDOM_STARTS = 6
_REFINED_STARTS = 4
_MOVES = 25


class Search:
    """The starting rays do not depend on the radius, so halving it reuses them."""

    def __init__(self, taylor: Taylor) -> None:
        self.taylor = taylor
        self._rays = [(v, np.array(taylor.ray(v))) for v in self._directions()]

    def run(self, radius: float, enough: float = math.inf) -> tuple[Array, float]:
        """A displacement and its decrement. The search ends once that exceeds `enough`."""
        starts = [_best_on_ray(v, coefficients, radius) for v, coefficients in self._rays]
        best = max(starts, key=lambda start: start[1])
        # Higher terms win at the boundary first, so start there even if no ray descends.
        ends = [
            (sign * radius * v, _decrements(c, sign * radius))
            for v, c in self._rays
            for sign in (1, -1)
        ]
        ends.sort(key=lambda end: -end[1])
        for start, _ in [best, *ends[:_REFINED_STARTS]]:
            if best[1] > enough:
                break
            best = max(best, refine(self.taylor, start, radius), key=lambda found: found[1])
        return best

    def _directions(self) -> list[Array]:
        """Descent that lower orders miss lies where the curvature is least."""
        taylor, rng = self.taylor, np.random.default_rng(0)
        flat = lowest_directions(taylor.hessian, 8)
        found = [*flat, taylor.gradient, *rng.standard_normal((2, len(taylor.gradient)))]
        for count in {2, 3, len(flat)} - {1}:
            found += list(rng.standard_normal((_RANDOM_STARTS, len(flat[:count]))) @ flat[:count])
        return [v / norm(v) for v in found if norm(v) > 0]


def _decrements(coefficients: Array, t: Array | float) -> Array:
    return -np.asarray(t * np.polyval(coefficients[::-1], t))


def _best_on_ray(v: Array, coefficients: Array, radius: float) -> tuple[Array, float]:
    lengths = radius * np.concatenate([np.linspace(0, 1, 21), 0.05 * 0.5 ** np.arange(1, 40)])
    lengths = np.concatenate([lengths, -lengths])
    values = np.nan_to_num(_decrements(coefficients, lengths), nan=0.0, posinf=0.0)
    best = int(values.argmax())
    return lengths[best] * v, float(values[best])


def refine(taylor: Taylor, start: Array, radius: float) -> tuple[Array, float]:
    """Damped Newton steps, each the global minimizer of a quadratic over the whole ball."""
    at, damping = taylor.expand(start), 0.0
    for _ in range(_MOVES):
        hessian = plus_diagonal(at.hessian, damping)
        solver = quadratic(at.gradient - hessian @ at.point, hessian, None)
        trial = taylor.expand(solver.solve(Ball(radius, 1e-10)).step)
        move = trial.point - at.point
        length, gain = norm(move), trial.decrement - at.decrement
        promised = -float(move @ (at.gradient + 0.5 * (hessian @ move)))
        if not (length > 1e-9 * radius and promised > 1e-7 * abs(at.decrement)):
            break
        if gain > 0:
            at, damping = trial, damping / 4
        else:
            shortfall = (promised - gain) / length**2 if gain <= 0 else frobenius(hessian)
            damping = 2 * damping + shortfall
    return at.point, at.decrement
