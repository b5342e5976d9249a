"""The measures φ_j^δ = max ΔT_j(d) on ‖d‖ ≤ δ of one Taylor polynomial (`barphi-def`).

`at` looks for a displacement, which bounds φ_j from below. `proves` bounds it from above, by
handing hints to `proofs`.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from fractions import Fraction
from functools import cached_property
from math import factorial
from typing import NamedTuple

import numpy as np

from ..matrices import (
    DENSE_SIZE,
    Array,
    Matrix,
    Operator,
    Sparse,
    Unassembled,
    plus_diagonal,
    to_dense,
)
from ..polynomial import Taylor
from ..tensors import DenseTensor, densified
from . import proofs
from .quadratic.bounded import BoxQuadratic, quadratic_in
from .quadratic.choice import Quadratic, dual_bound, eigenvalue_floor, quadratic, shifts_of
from .quadratic.curvature import negative_curvature
from .quadratic.lanczos import Forcing, Krylov
from .quadratic.secular import Ball
from .search import LARGEST_N, WORK, Search, branch_and_bound

DIGITS = 1e-6  # Derived. φ_2 is found to this share, far inside the least margin ω / (1 + ω).
_RULING_SHARE = 0.75  # Tuned. Tensors that take this share of the curvature leave enough to prove.
_SMALLEST_RADIUS = 1e-30  # Rounding: at order 8, a smaller one underflows.
_LARGEST_DENSIFIED = 2000  # Limit. Such a matrix takes 32 MB, and a second to factor.
_LARGEST_ASSEMBLED = 4000  # Limit. Its factorization is within the budget of a proof.
_SPLITS = 0.5, 0.98, 0.02
"""Derived. The curvature gets these shares of the limit in turn: a half, and then each extreme."""


class Measure(NamedTuple):
    """What a search has found of φ_j."""

    displacement: Array
    decrement: float
    """ΔT_j at the displacement, which is a lower bound on φ_j."""
    bound: float
    """An upper bound on φ_j that ignores rounding, and only tells when to stop searching."""


class Measures:
    """All work here depends on the polynomial alone, so it outlives rejected steps."""

    def __init__(self, taylor: Taylor, curvature_tolerance: float | None) -> None:
        self.taylor, self.curvature_tolerance = taylor, curvature_tolerance
        self.forcing: Forcing | None = None
        self.unfinished = 0
        """The products that Lanczos spent, if it could neither find nor exclude curvature."""
        self._searches: dict[int, Search] = {}
        self._downward: Array | None = None
        self._box_bounds: dict[tuple[int, float], float] = {}
        self._multiplier = 0.0
        self._assembled: Array | None = None

    @cached_property
    def quadratic(self) -> Quadratic | BoxQuadratic:
        taylor = self.taylor
        return quadratic_in(
            taylor.region, taylor.gradient, taylor.hessian, self.curvature_tolerance
        )

    def allow(self, forcing: Forcing) -> None:
        """Let a step from a Krylov space end at this residual."""
        if isinstance(self.quadratic, Krylov | BoxQuadratic):
            self.forcing = forcing
            self.quadratic.allow(forcing)

    def at(self, j: int, radius: float, threshold: float, *, stop_early: bool = False) -> Measure:
        """φ_j on a ball, as finely as is needed to compare it with `threshold`.

        A `stop_early` search is content with any decrement above the threshold.
        """
        if j == 1:
            direction, decrement = (
                self.taylor.steepest_direction,
                radius * self.taylor.gradient_norm,
            )
            return Measure(direction if radius == 1 else radius * direction, decrement, decrement)
        found = self.quadratic.solve(Ball(radius, DIGITS, DIGITS * threshold, threshold=threshold))
        if j == 2:
            self._multiplier, best = found.multiplier, (found.step, found.decrement)
            if self._downward is not None:
                step = (
                    -math.copysign(radius, self._downward @ self.taylor.gradient) * self._downward
                )
                best = max(best, (step, self.taylor.truncated(2).decrement(step)), key=_gain)
            return Measure(*best, found.bound)
        taylor = self.taylor.stored.truncated(j)
        best = max(
            (np.zeros_like(found.step), 0.0), (found.step, taylor.decrement(found.step)), key=_gain
        )
        bound = self.norm_bound(j, radius, threshold)
        if (bound > threshold or j in self._searches) and not (stop_early and best[1] > threshold):
            best = max(
                best, self._search(j).run(radius, threshold if stop_early else math.inf), key=_gain
            )
        return Measure(*best, bound)

    def sharpened(
        self,
        j: int,
        radius: float,
        threshold: float,
        found: Measure,
        fraction: float,
        work: float = WORK,
    ) -> Measure:
        """In few variables, search the whole ball, until the decrement is `fraction` of φ_j."""
        settled = found.bound <= max(threshold, found.decrement / fraction)
        if j <= 2 or settled or len(found.displacement) > LARGEST_N:
            return found
        step, decrement, bound = branch_and_bound(
            self._dense(j), radius, found.displacement, threshold, fraction, work
        )
        self._box_bounds[j, radius] = bound
        return Measure(step, decrement, min(bound, found.bound))

    def look_harder(self, j: int, radius: float, threshold: float) -> None:
        """A proof has failed, which is evidence of descent. Let `at` find that if it is there."""
        curvature = 2 * threshold / radius / radius
        if j > 2:
            self._search(j).widen(radius, curvature)
        hessian, n = self._hessian, len(self.taylor.gradient)
        curvature *= 1 + DIGITS
        if isinstance(hessian, Operator) and n <= _LARGEST_DENSIFIED:
            # After n products, the n columns are the cheaper way on.
            found = negative_curvature(hessian, curvature, budget=n)
            if found.unfinished:
                self._assembled = to_dense(hessian)
                self.quadratic = quadratic(self.taylor.gradient, self._assembled, None)
                found = negative_curvature(self._assembled, curvature)
        else:
            found = negative_curvature(hessian, curvature)
        self.unfinished = found.unfinished
        if found.direction is not None:
            self._downward = found.direction
            if isinstance(self.quadratic, Krylov):
                self.quadratic.learn(found.direction)
            if j > 2:
                self._search(j).add(found.direction)

    def proves(self, j: int, radius: float, eps: float, errors: Sequence[float]) -> bool:
        """Whether φ_j ≤ ε δ^j / j! for every polynomial within `errors` of this one."""
        gradient, errors = self.taylor.reduced_gradient, list(errors[:j])
        if j == 1:
            return proofs.gradient_within(gradient, errors[0], eps)
        boxed = self._box_bounds.get((j, radius), math.inf)
        if j > 2:
            used = self._dense(j) if boxed < math.inf else self.taylor.stored.truncated(j)
            for i, tensor in enumerate(used.tensors, start=2):
                errors[i] = math.nextafter(errors[i] + tensor.rounding_error, math.inf)
        if not (radius > 0 and eps + sum(errors) < math.inf):
            return False
        if boxed <= proofs.level(eps, radius, j, errors):
            return True
        limit = proofs.level(eps, radius, j, errors[:1])
        lost = proofs.curvature_loss(errors[1:], radius)
        return any(
            proofs.quadratic_within(gradient, hessian, radius, limit, split, lost + loss, weight)
            for hessian in self._provable_hessians()
            for loss, weight in self._tensor_effects(j, radius)
            for split in self._splits(j, radius, limit, lost)
        )

    def norm_bound(self, j: int, radius: float, threshold: float) -> float:
        """Bound φ_j by a quadratic whose curvature is lowered by all that the tensors can do."""
        gradient, hessian = self.taylor.gradient, self.taylor.hessian
        shift, bound = 0.5 * threshold / radius**2, math.inf
        if (loss := _loss(self._norms, j, radius)) < math.inf:
            bound = dual_bound(gradient, plus_diagonal(hessian, -loss), radius, shift)
        if bound > threshold and (share := _loss(self._relative_norms, j, radius)) < 1:
            bound = min(bound, dual_bound(gradient, (1 - share) * hessian, radius, shift))
        return bound

    def convex_radius(self, j: int, radius: float) -> float:
        """The largest halving of `radius` on which the quadratic part rules; 0 if there is none."""
        while radius > _SMALLEST_RADIUS:
            if _loss(self._relative_norms, j, radius) <= _RULING_SHARE:
                return radius
            radius /= 2
        return 0.0

    def clear_radius(self, radius: float, eps: float) -> float:
        """A radius, at most this one, on which the binding bounds hide no descent."""
        return radius

    def is_held_by_near_bounds(self, j: int, radius: float, threshold: float) -> bool:
        """Whether order j passes only because bounds within the radius cut its descent short."""
        return False

    def is_blocked(self, j: int, radius: float, threshold: float) -> bool:
        """For an order that has passed: whether there is descent outside the region."""
        return False

    @cached_property
    def least_curvature(self) -> float:
        """A lower bound on the Hessian's eigenvalues."""
        return eigenvalue_floor(self._hessian)

    @property
    def _hessian(self) -> Matrix:
        hessian = self.taylor.hessian
        largest = _LARGEST_ASSEMBLED if isinstance(hessian, Unassembled) else DENSE_SIZE
        if self._assembled is None and isinstance(hessian, Operator) and hessian.n <= largest:
            self._assembled = to_dense(hessian)
        return hessian if self._assembled is None else self._assembled

    def _provable_hessians(self) -> Iterator[Array | Sparse]:
        hessian = self._hessian
        if isinstance(hessian, Sparse) and shifts_of(hessian) is None:
            yield proofs.diagonal_minorant(hessian)
        if not isinstance(hessian, Operator) and shifts_of(hessian, for_proof=True):
            yield hessian

    def _tensor_effects(self, j: int, radius: float) -> Iterator[tuple[Fraction, Fraction]]:
        """Pairs with Σ T_i[d]^i / i! ≥ −½ loss ‖d‖² − ½ (1 − weight) d'Hd, for orders 3 to j."""
        if j == 2:
            yield Fraction(0), Fraction(1)
            return
        if sum(norms := self._norms[: j - 2]) < math.inf:
            yield proofs.curvature_loss([0.0, *norms], radius), Fraction(1)
        if sum(norms := self._relative_norms[: j - 2]) < math.inf:
            yield Fraction(0), 1 - proofs.curvature_loss([0.0, *norms], radius)

    def _splits(self, j: int, radius: float, limit: Fraction, lost: Fraction) -> Iterator[float]:
        yield from _SPLITS
        if j == 2 and (total := 2 * float(limit)) > 0:
            # Close to the limit, only a multiplier just above the subproblem's own will do.
            found = self.at(2, radius, total / 2)
            shift = self._multiplier + float(lost) / 2
            yield (shift * radius**2 - found.decrement) / total + 0.5

    def _search(self, j: int) -> Search:
        if j not in self._searches:
            self._searches[j] = Search(self.taylor.stored.truncated(j))
        return self._searches[j]

    def _dense(self, j: int) -> Taylor:
        taylor = self.taylor.stored
        return Taylor([*taylor.derivatives[:2], *map(densified, taylor.tensors[: j - 2])])

    @cached_property
    def _norms(self) -> list[float]:
        return [proofs.tensor_norm(tensor) for tensor in self.taylor.stored.tensors]

    @cached_property
    def _relative_norms(self) -> list[float]:
        """For each tensor, an N with |T[d]^i| ≤ N d'Hd ‖d‖^(i−2)."""
        hessian, least, sizes = self._hessian, self.least_curvature, []
        for tensor, size in zip(self.taylor.stored.tensors, self._norms, strict=True):
            size = math.nextafter(size / least, math.inf) if least > 0 else math.inf
            if isinstance(hessian, np.ndarray) and isinstance(tensor, DenseTensor):
                size = min(size, proofs.relative_norm(tensor, hessian))
            sizes.append(size)
        return sizes


def _gain(candidate: tuple[Array, float]) -> float:
    return candidate[1]


def _loss(norms: list[float], j: int, radius: float) -> float:
    """The curvature that tensors of these norms, up to order j, can take away within a ball."""
    return sum(2 * norms[i - 3] * radius ** (i - 2) / factorial(i) for i in range(3, j + 1))
