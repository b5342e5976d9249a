"""The measures φ_j over the feasible displacements of a box.

Even φ_2 is NP-hard there. A search gives displacements. For a proof, `relaxed` gives a polynomial
that lies at or below the true one wherever d is feasible, so that any proof for it on the whole
ball serves. The word `proved` rests on that function, as it does on `proofs.py`.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from ..compact import submatrix, widened
from ..matrices import EPSILON, Array, Matrix, Operator, Sparse, congruent, plus_diagonal
from ..polynomial import Taylor
from ..region import Box, Mask
from .measures import DIGITS, Measure, Measures
from .quadratic.bounded import BoxQuadratic, shortened
from .quadratic.choice import quadratic
from .quadratic.secular import ROUGHLY, Ball
from .search import WORK

FEW_BOUNDS = 6
"""Limit. So many bounds have 64 faces."""
_QUARTERINGS = 10  # Rounding: on a radius below 1e-6, ε δ² / 2 is lost in the gradient's digits.
_AS_ACTIVE = 1e-9
"""Rounding: a step that aims at a bound may miss it by this share of the box's width."""
_OUTWEIGHS = 2.5
"""Derived. This factor leaves 0.6 of the multiplier, of which `relaxed` spends 0.5."""


def measures_of(taylor: Taylor, curvature_tolerance: float | None) -> Measures:
    kind = BoxMeasures if isinstance(taylor.region, Box) else Measures
    return kind(taylor, curvature_tolerance)


def active_bounds(box: Box) -> tuple[Mask, Mask]:
    """Return the variables that a search takes to be on their lower bound, and on their upper."""
    near = _AS_ACTIVE * np.minimum(box.upper - box.lower, 1.0)
    return box.lower >= -near, box.upper <= near


def relaxed(gradient: Array, hessian: Matrix, box: Box, radius: float) -> tuple[Array, Matrix]:
    """A quadratic without the gradient's binding entries, and with curvature in their place.

    A variable whose bound is binding can only move uphill, by at most its span δ, so
    g_i d_i ≥ |g_i| d_i² / δ. Where |g_i| outweighs all that row i of H can do within the radius,
    that row is dropped too.
    """
    binding, spans = box.binding(gradient), np.minimum(box.upper - box.lower, radius)
    multipliers, fixed = np.where(binding, np.abs(gradient), 0.0), spans == 0
    outweighs, own = fixed, np.zeros(len(spans))
    if not isinstance(hessian, Operator):
        rows = _row_sizes(hessian)
        outweighs = fixed | (binding & (multipliers >= _OUTWEIGHS * radius * rows))
        own = np.where(outweighs, 0.0, rows)
    added = np.where(outweighs, 1.0, 2.0) * multipliers / np.where(fixed, 1.0, spans)
    # Rounded down by more than the sum with H_ii can err. A fixed variable takes any curvature.
    added = np.where(binding, added - 8 * EPSILON * (added + own) + fixed, 0.0)
    kept = congruent(hessian, np.where(outweighs, 0.0, 1.0)) if outweighs.any() else hessian
    return np.where(binding, 0.0, gradient), plus_diagonal(kept, added)


def _row_sizes(matrix: Array | Sparse) -> Array:
    """At least the 2-norm of each row, and the size of each stored entry in it."""
    if isinstance(matrix, np.ndarray):
        return np.asarray(np.maximum(np.abs(matrix), np.abs(matrix.T)).sum(axis=1))
    sizes, own = np.abs(matrix.factor), abs(matrix.csr).maximum(abs(matrix.csr.T)).sum(axis=1)
    return np.asarray(own + sizes.T @ (np.abs(matrix.core) @ sizes.sum(axis=1)))


class BoxMeasures(Measures):
    """The measures of a polynomial whose displacements must stay within a box."""

    def __init__(self, taylor: Taylor, curvature_tolerance: float | None) -> None:
        super().__init__(taylor, curvature_tolerance)
        assert isinstance(taylor.region, Box)
        self._box, self._by_radius = taylor.region, dict[float, Measures]()
        self._with_faces: set[int] = set()
        """The orders whose search has the rays of each face."""

    def at(self, j: int, radius: float, threshold: float, *, stop_early: bool = False) -> Measure:
        found = super().at(j, radius, threshold, stop_early=stop_early)
        if j != 2 or found.decrement > threshold:
            return found
        # The faces' own descent stops at any local minimizer, and the origin may be one.
        loose = self._relaxed(radius).at(2, radius, threshold)
        solver, goal = self.quadratic, Ball(radius, DIGITS, DIGITS * threshold)
        assert isinstance(solver, BoxQuadratic)
        if loose.decrement <= threshold:
            return found._replace(bound=loose.bound)
        starts = self._starts(loose.displacement, goal, found.displacement)
        for k, start in enumerate(map(self._box.held, starts)):
            # A face's own descent needs no search to be seen.
            if k >= 2 and not self.taylor.truncated(2).decrement(start) > 0:
                continue
            step, _, decrement, _ = solver.solve_from(start, goal)
            if decrement > found.decrement:
                found = Measure(step, decrement, found.bound)
            if found.decrement > threshold:
                break
        return found._replace(bound=loose.bound)

    def sharpened(
        self,
        j: int,
        radius: float,
        threshold: float,
        found: Measure,
        fraction: float,
        work: float = WORK,
    ) -> Measure:
        if j <= 2:
            return found
        loose = self._relaxed(radius).sharpened(j, radius, threshold, found, fraction, work)
        if loose.decrement > max(threshold, found.decrement):
            self._search(j).add(loose.displacement)
            step, decrement = self._search(j).run(radius)
            found = Measure(step, decrement, found.bound) if decrement > found.decrement else found
        return found._replace(bound=loose.bound)

    def look_harder(self, j: int, radius: float, threshold: float) -> None:
        loose = self._relaxed(radius)
        loose.look_harder(j, radius, threshold)
        self.unfinished = loose.unfinished
        if j > 2:
            found = loose.at(j, radius, threshold).displacement
            self._search(j).add(*self._starts(found, Ball(radius, DIGITS), 0 * found))
            self._search(j).widen(radius, 2 * threshold / radius / radius)
            for free in self._faces(found) if j not in self._with_faces else ():
                self._search(j).add_face(free)
            self._with_faces.add(j)

    def proves(self, j: int, radius: float, eps: float, errors: Sequence[float]) -> bool:
        """Dropping the binding entries is a projection, so order 1 adds no error by it."""
        if j == 1:
            return super().proves(j, radius, eps, errors)
        return radius > 0 and self._relaxed(radius).proves(j, radius, eps, errors)

    def norm_bound(self, j: int, radius: float, threshold: float) -> float:
        return self._relaxed(radius).norm_bound(j, radius, threshold)

    def convex_radius(self, j: int, radius: float) -> float:
        clear = self.clear_radius(radius, 0.0)
        return self._relaxed(clear).convex_radius(j, clear)

    def clear_radius(self, radius: float, eps: float) -> float:
        """The smaller the radius, the more curvature a binding bound is worth."""
        for smaller in (radius * 0.25**k for k in range(_QUARTERINGS + 1) if self._pressed.any()):
            hessian, origin = self._relaxed(smaller).taylor.hessian, 0 * self.taylor.gradient
            if isinstance(hessian, Operator) or Measures(Taylor([origin, hessian]), None).proves(
                2, 1.0, eps or EPSILON, (0.0, 0.0)
            ):
                return smaller
        return radius

    def is_held_by_near_bounds(self, j: int, radius: float, threshold: float) -> bool:
        """Whether there is descent once the bounds on which x does not lie are dropped."""
        rooms, cone = np.abs([self._box.lower, self._box.upper]), self._cone._box
        is_dropped = np.isinf([cone.lower, cone.upper]) & (rooms < radius)
        if not (is_dropped.any() and self.is_blocked(j, radius, threshold)):
            return False
        self._cone.look_harder(j, radius, threshold)
        found = self._cone.at(j, radius, threshold)
        if j > 2:
            self._search(j).add(found.displacement)
        return found.decrement > threshold

    def is_blocked(self, j: int, radius: float, threshold: float) -> bool:
        return self._relaxed(radius).at(j, radius, threshold).decrement > threshold

    @cached_property
    def _cone(self) -> BoxMeasures:
        """The measures over the cone of feasible directions."""
        box, (at_lower, at_upper) = self._box, active_bounds(self._box)
        cone = Box(np.where(at_lower, box.lower, -np.inf), np.where(at_upper, box.upper, np.inf))
        derivatives = [self.taylor.gradient, self._hessian, *self.taylor.stored.tensors]
        return BoxMeasures(Taylor(derivatives, cone), self.curvature_tolerance)

    @cached_property
    def least_curvature(self) -> float:
        return self._relaxed(self.clear_radius(1.0, 0.0)).least_curvature

    @cached_property
    def _pressed(self) -> Mask:
        return self._box.binding(self.taylor.gradient)

    def _relaxed(self, radius: float) -> Measures:
        if radius not in self._by_radius:
            lower = relaxed(self.taylor.gradient, self._hessian, self._box, radius)
            tensors = self.taylor.stored.tensors
            self._by_radius[radius] = Measures(Taylor([*lower, *tensors]), self.curvature_tolerance)
        return self._by_radius[radius]

    def _starts(self, loose: Array, goal: Ball, local: Array) -> Iterator[Array]:
        """Both ends of the relaxed polynomial's descent, and of that on each face at the origin.

        A face's other end is its reflection in `local`, a local minimizer, whose gain it so keeps.
        """
        yield from (loose, -loose)
        gradient, hessian = self.taylor.gradient, self.taylor.hessian
        for free in self._faces(loose):
            solver = quadratic(gradient[free], submatrix(hessian, free), self.curvature_tolerance)
            yield (step := widened(solver.solve(goal).step, free))
            yield shortened(goal, 2 * local * free - step)

    def _faces(self, loose: Array) -> Iterator[Mask]:
        """The free variables of each face that a few of the active bounds make.

        The best feasible direction lies inside one face, where it is a stationary point. If the
        bounds are too many, those are taken that are degenerate, or else that `loose` crosses.
        """
        at_lower, at_upper = active_bounds(self._box)
        active, tolerance = at_lower != at_upper, (self.curvature_tolerance or 0.0) / ROUGHLY
        degenerate = active & (np.abs(self.taylor.gradient) <= tolerance)
        crossed = degenerate & (self._box.project(loose) != loose)
        few = (each for each in (active, degenerate, crossed) if each.sum() <= FEW_BOUNDS)
        varied = next(few, np.zeros_like(active))
        for freed in itertools.product((False, True), repeat=int(varied.sum())):
            free = ~(at_lower | at_upper)
            free[varied] = freed
            if free.any():
                yield free
