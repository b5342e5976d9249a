"""Search for max ΔT(d) on ‖d‖ ≤ radius, at degree 3 or more.

Along a ray t v, ΔT is a polynomial in t, so many rays are cheap to compare. They begin at the
gradient, at the Hessian's flattest eigenvectors and at random, and the best few are refined. That
gives a lower bound. In few variables, branch and bound closes the gap to the upper bounds of
`proofs.Boxes`.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ...support.limits import check_time
from ..compact import submatrix, widened
from ..matrices import EPSILON, Array, Matrix, frobenius, norm, plus_diagonal, to_dense
from ..polynomial import Taylor
from ..region import Mask
from ..tensors import entries_of
from .proofs import Boxes
from .quadratic.bounded import quadratic_in
from .quadratic.choice import shifts_of
from .quadratic.lanczos import lowest_eigenpair
from .quadratic.secular import Ball

_FLATTEST = 8  # Tuned. A routine search tries this many eigenvectors; `widen` tries the rest.
_RANDOM_STARTS, _REFINED_STARTS = 6, 4  # Tuned. More found no more on the degenerate examples.
_MOVES = 25  # Limit. The search makes so many moves from each start.
_POWER_STEPS = 8  # Tuned. The tensor's power method converges quadratically near a maximizer.
_ALL_EIGENVECTORS = 500  # Limit. Up to this size, an eigendecomposition takes under 0.1 s.
_SOFTENING_PRODUCTS = 300  # Tuned. Conjugate gradients remove the stiff directions first.
_LEAST_MOVE, _LEAST_GAIN = 1e-9, 1e-7  # Rounding: a smaller relative move or gain is noise.
_GRID = np.concatenate([np.linspace(1, 0, 21), 0.05 * 0.5 ** np.arange(1, 40)])
"""Lengths to try along a ray: evenly, then by halves down to the rounding of 1."""


class Search:
    """The starting rays do not depend on the radius, so halving it reuses them."""

    def __init__(self, taylor: Taylor) -> None:
        self.taylor, self._rng = taylor, np.random.default_rng(0)
        self._rays: list[Array] = []
        self._coefficients: list[list[float]] = []
        self._refined = _REFINED_STARTS
        self._eigenvectors = _lowest_directions(taylor.hessian)
        flat, n = self._eigenvectors[:_FLATTEST], len(taylor.gradient)
        self.add(*flat, taylor.gradient, *self._rng.standard_normal((2, n)))
        self.add(*self._mixtures(flat))

    def _mixtures(self, flat: Array) -> Iterator[Array]:
        """Random sums of the flattest directions, where the descent lies that lower orders miss."""
        for count in {2, 3, len(flat)} - {1}:
            yield from self._rng.standard_normal((_RANDOM_STARTS, len(flat[:count]))) @ flat[:count]

    def add_face(self, free: Mask) -> None:
        """Add those of the flattest directions on a face of the region that are feasible."""
        flat = _lowest_directions(submatrix(self.taylor.hessian, free))[:_FLATTEST]
        for direction in (*flat, *self._mixtures(flat)):
            for v in widened(direction, free), widened(-direction, free):
                if self.taylor.region.room(v) > 0:
                    self._add_ray(v)

    def add(self, *directions: Array) -> None:
        allowed = self.taylor.region.feasible(directions)
        for v in allowed:
            self._add_ray(v)

    def _add_ray(self, v: Array) -> None:
        if 0 < (length := norm(v)) < math.inf:
            self._rays.append(v / length)
            self._coefficients.append(self.taylor.ray(self._rays[-1]))

    def widen(self, radius: float, curvature: float) -> None:
        """Add the remaining eigenvectors, and rays from the flat space at two levels of flatness:
        `curvature`, and the most that the third derivative can overcome within the radius."""
        self._refined = 2 * _REFINED_STARTS
        self.add(*self._eigenvectors[_FLATTEST:])
        self._add_flat(curvature)
        self._add_flat(curvature + radius * self.taylor.tensors[0].magnitude() / 3)

    def _add_flat(self, curvature: float) -> None:
        """Add rays from the whole of the space whose curvature is below about `curvature`.

        v -> (H + curvature I)⁻¹ v draws a vector into that space, whatever its dimension.
        Alternating that with v -> T[v, …, v, ·] climbs to where the tensor T is greatest in it.
        """
        soften, n = _softener(self.taylor.hessian, curvature), len(self.taylor.gradient)
        for start in self._rng.standard_normal((_RANDOM_STARTS, n)):
            self.add(start := soften(soften(start)))
            for tensor in self.taylor.tensors:
                v = start
                for _ in range(_POWER_STEPS):
                    v = soften(tensor.matrix(v) @ v)
                self.add(v, soften(v))

    def run(self, radius: float, enough: float = math.inf) -> tuple[Array, float]:
        """A displacement and its decrement. The search ends once that exceeds `enough`."""
        if not self._rays:
            return np.zeros(len(self.taylor.gradient)), 0.0
        lengths = radius * np.concatenate([_GRID, -_GRID])
        powers = lengths ** np.arange(1, self.taylor.degree + 1)[:, None]
        table = np.nan_to_num(-(np.array(self._coefficients) @ powers), nan=0.0, posinf=0.0)
        # A ray counts only as far as it stays in the region.
        rooms = np.array([[*map(self.taylor.region.room, (v, -v))] for v in self._rays])
        table[np.abs(lengths) > np.repeat(rooms, len(_GRID), axis=1)] = -math.inf
        ray, place = divmod(int(table.argmax()), len(lengths))
        best = lengths[place] * self._rays[ray], float(table[ray, place])
        # Higher terms win at the boundary first, so start there even if no ray descends.
        ends = np.argsort(-table[:, [0, len(_GRID)]].ravel(), kind="stable")[: self._refined]
        for start in [best[0], *((-1) ** int(k) * radius * self._rays[k // 2] for k in ends)]:
            if best[1] > enough:
                break
            best = max(best, refine(self.taylor, start, radius), key=lambda found: found[1])
        return best


def _lowest_directions(matrix: Matrix) -> Array:
    """As rows, unit vectors in the order of their curvature: all, or for large n the first."""
    if matrix.shape[0] <= _ALL_EIGENVECTORS:
        return np.linalg.eigh(to_dense(matrix))[1].T
    return lowest_eigenpair(matrix, math.sqrt(EPSILON) / 100 * frobenius(matrix))[1][None]


def _softener(hessian: Matrix, shift: float) -> Callable[[Array], Array]:
    """v -> (H + shift I)⁻¹ v as a unit vector, with the shift raised until that exists."""
    shifts, solve, n = shifts_of(hessian), None, hessian.shape[0]
    size = frobenius(hessian)
    while shifts and not (solve := shifts.factor(shift)) and shift < size:
        shift = max(10 * shift, EPSILON * size)

    def soften(v: Array) -> Array:
        from scipy.sparse.linalg import LinearOperator, cg

        if solve:
            image = solve(v)
        else:
            shifted = LinearOperator((n, n), lambda w: hessian @ w + shift * w, dtype=float)
            image = cg(shifted, v, maxiter=_SOFTENING_PRODUCTS)[0]
        return image / norm(image) if 0 < norm(image) < math.inf else v

    return soften


def refine(taylor: Taylor, start: Array, radius: float) -> tuple[Array, float]:
    """A local maximizer of ΔT on the ball, and its decrement.

    Damped Newton steps lead there, each the global minimizer of a quadratic over the whole ball.
    """
    at, damping = taylor.expand(start * min(1.0, radius / (norm(start) or radius))), 0.0
    for _ in range(_MOVES):
        hessian = plus_diagonal(at.hessian, damping)
        solver = quadratic_in(taylor.region, at.gradient - hessian @ at.point, hessian, None)
        trial = taylor.expand(solver.solve(Ball(radius, 1e-10)).step)
        move = trial.point - at.point
        length, gain = norm(move), trial.decrement - at.decrement
        promised = -float(move @ (at.gradient + 0.5 * (hessian @ move)))
        if not (length > _LEAST_MOVE * radius and promised > _LEAST_GAIN * abs(at.decrement)):
            break
        if gain > 0:
            at, damping = trial, damping / 4
        else:
            shortfall = (promised - gain) / length**2 if gain <= 0 else frobenius(hessian)
            damping = 2 * damping + shortfall
    return at.point, at.decrement


LARGEST_N = 4
"""Limit. With a fifth variable the boxes around a degenerate minimizer no longer fit the work."""
WORK = 6e7
"""Limit. Branch and bound examines so many coefficients, in about a second, and then gives its
bound."""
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
