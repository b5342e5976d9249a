"""The optimality measures φ_j of one Taylor polynomial: a displacement and an upper bound."""

from __future__ import annotations

import math
from functools import cached_property
from math import factorial
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from ..taylor.matrices import Array, plus_diagonal
from ..taylor.polynomial import Taylor
from ..taylor.tensors import DenseTensor
from .bernstein import LARGEST_N, branch_and_bound
from .quadratic import Quadratic, dual_bound, eigenvalue_floor, quadratic
from .search import Search
from .secular import Ball


class Measure(NamedTuple):
    displacement: Array
    decrement: float
    """ΔT_j at the displacement, which is a lower bound on φ_j."""
    bound: float
    """An upper bound on φ_j; infinite if none is known."""


class Measures:
    """All work here depends on the polynomial alone, so it outlives rejected steps."""

    def __init__(self, taylor: Taylor, curvature_tolerance: float | None) -> None:
        self.taylor, self.curvature_tolerance = taylor, curvature_tolerance
        self._searches: dict[int, Search] = {}

    @cached_property
    def quadratic(self) -> Quadratic:
        return quadratic(self.taylor.gradient, self.taylor.hessian, self.curvature_tolerance)

    def at(self, j: int, radius: float, threshold: float, *, hasty: bool = False) -> Measure:
        """φ_j on a ball, as finely as is needed to compare it with `threshold`.

        A `hasty` search is content with any decrement above the threshold.
        """
        size = self.taylor.gradient_norm
        if j == 1:
            unit = self.taylor.gradient / size if size else self.taylor.gradient
            return Measure(-radius * unit, radius * size, radius * size)
        found = self.quadratic.solve(Ball(radius, 1e-6, 1e-6 * threshold))
        if j == 2:
            return Measure(found.step, found.decrement, found.bound)
        taylor = self.taylor.stored.truncated(j)
        best = max(
            (np.zeros_like(found.step), 0.0),
            (found.step, taylor.decrement(found.step)),
            key=lambda candidate: candidate[1],
        )
        bound = self.norm_bound(j, radius, threshold)
        if bound > threshold and not (hasty and best[1] > threshold):
            if j not in self._searches:
                self._searches[j] = Search(taylor)
            searched = self._searches[j].run(radius, threshold if hasty else math.inf)
            best = max(best, searched, key=lambda candidate: candidate[1])
        return Measure(*best, bound)

    def sharpened(
        self, j: int, radius: float, threshold: float, found: Measure, fraction: float
    ) -> Measure:
        """Spend more on the upper bound, since a certificate now depends on it."""
        if found.bound <= max(threshold, found.decrement / fraction):
            return found
        if j == 2 and found.bound == math.inf:
            return found._replace(bound=self.norm_bound(j, radius, threshold))
        if j > 2 and len(found.displacement) <= LARGEST_N:
            taylor = self.taylor.stored.truncated(j)
            step, decrement, bound = branch_and_bound(
                taylor, radius, found.displacement, threshold, fraction
            )
            return Measure(step, decrement, min(bound, found.bound))
        return found

    def norm_bound(self, j: int, radius: float, threshold: float) -> float:
        """Bound φ_j by a quadratic whose curvature is lowered by all that the tensors can do."""
        gradient, hessian = self.taylor.gradient, self.taylor.hessian
        shift, bound = 0.5 * threshold / radius**2, math.inf
        if (loss := _loss(self._norms, j, radius) if j > 2 else 0.0) < math.inf:
            bound = dual_bound(gradient, plus_diagonal(hessian, -loss), radius, shift)
        if bound > threshold and j > 2 and (share := _loss(self._relative_norms, j, radius)) < 1:
            bound = min(bound, dual_bound(gradient, (1 - share) * hessian, radius, shift))
        return bound

    def convex_radius(self, j: int, radius: float) -> float:
        """The largest halving of `radius` on which the quadratic part rules; 0 if there is none."""
        while radius > 1e-30:
            if _loss(self._relative_norms, j, radius) <= 0.75:
                return radius
            radius /= 2
        return 0.0

    @cached_property
    def _norms(self) -> list[float]:
        sizes = [tensor.norm_bound() for tensor in self.taylor.stored.tensors]
        return [size if size < math.inf else math.inf for size in sizes]

    @cached_property
    def _relative_norms(self) -> list[float]:
        """For each tensor, an N with |T[d]^i| ≤ N d'Hd ‖d‖^(i−2), which survives bad scaling."""
        hessian, tensors = self.taylor.hessian, self.taylor.stored.tensors
        least = eigenvalue_floor(hessian)
        sizes = [size / least if least > 0 else math.inf for size in self._norms]
        if isinstance(hessian, np.ndarray) and any(isinstance(t, DenseTensor) for t in tensors):
            factor, failed = lapack.dpotrf(hessian, 1)
            inverse = lapack.dtrtri(factor, 1)[0]
            for i, tensor in enumerate(tensors):
                if isinstance(tensor, DenseTensor) and not failed:
                    entries = inverse @ tensor.entries @ inverse.T
                    if np.isfinite(entries).all():
                        sizes[i] = min(sizes[i], DenseTensor(entries).norm_bound())
        return sizes


def _loss(norms: list[float], j: int, radius: float) -> float:
    """The curvature that tensors of these norms, up to order j, can take away within a ball."""
    return sum(2 * norms[i - 3] * radius ** (i - 2) / factorial(i) for i in range(3, j + 1))
