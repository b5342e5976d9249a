"""The optimality measures φ_j of one Taylor polynomial: a displacement and an upper bound."""

from __future__ import annotations

import math
from functools import cached_property
from math import factorial
from typing import NamedTuple

import numpy as np

from ..taylor.matrices import Array, plus_diagonal
from ..taylor.polynomial import Taylor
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
        taylor = self.taylor.truncated(j)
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

    def sharpened(self, j: int, radius: float, threshold: float, found: Measure, fraction: float) -> Measure:
        """Spend more on the upper bound, since a certificate now depends on it."""
        if found.bound <= max(threshold, found.decrement / fraction):
            return found
        if j == 2 and found.bound == math.inf:
            return found._replace(bound=self.norm_bound(j, radius, threshold))
        if j > 2 and len(found.displacement) <= LARGEST_N:
            taylor = self.taylor.truncated(j)
            *best, bound = branch_and_bound(taylor, radius, found.displacement, threshold, fraction)
            return Measure(*best, min(bound, found.bound))
        return found

    def norm_bound(self, j: int, radius: float, threshold: float) -> float:
        """Bound φ_j by a quadratic whose curvature is lowered by all that the tensors can do."""
        loss = self._curvature_loss(j, radius)
        if loss == math.inf:
            return math.inf
        hessian = plus_diagonal(self.taylor.hessian, -loss)
        return dual_bound(self.taylor.gradient, hessian, radius, 0.5 * threshold / radius**2)

    def convex_radius(self, j: int, radius: float, doubt: float = 0.0) -> float:
        """The largest halving of `radius` on which the quadratic part rules; 0 if there is none.

        `doubt` bounds the Hessian's error.
        """
        least = self._least_curvature - doubt
        while least > 0 and radius > 1e-30:
            if self._curvature_loss(j, radius) <= 0.75 * least:
                return radius
            radius /= 2
        return 0.0

    @cached_property
    def _least_curvature(self) -> float:
        return eigenvalue_floor(self.taylor.hessian)

    def _curvature_loss(self, j: int, radius: float) -> float:
        terms = zip(range(3, j + 1), self._tensor_norms, strict=False) if j > 2 else ()
        return sum((2 * size * radius ** (i - 2) / factorial(i) for i, size in terms), 0.0)

    @cached_property
    def _tensor_norms(self) -> list[float]:
        sizes = [tensor.norm_bound() for tensor in self.taylor.tensors]
        return [size if size < math.inf else math.inf for size in sizes]
