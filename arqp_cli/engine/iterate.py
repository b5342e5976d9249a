"""What is known at one point x_k: inexact values, and the work that a rejected step reuses.

A value is requested again only if the error bound of the one held exceeds the accuracy that is now
needed, as Steps 1 and 3 of the paper allow.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from ..numerics.accuracy import Estimate
from ..numerics.matrices import EPSILON, Array, Matrix, Sparse, known_diagonal, norm
from ..numerics.polynomial import Taylor
from ..numerics.region import FREE, Region
from ..numerics.subproblems.binding import measures_of
from ..numerics.subproblems.measures import Measures
from ..numerics.subproblems.quadratic.secular import ROUGHLY
from ..numerics.tensors import along, is_finite
from ..oracles.meter import Meter
from .check import Shortfall
from .parameters import Parameters

if TYPE_CHECKING:
    from .curvature.hessian import Hessian

_SMALLEST_REQUEST = 1e-290  # Rounding: one more cut would underflow.
_ROUNDINGS = 2.0  # Rounding: of x, and of the terms of a fit's residuals.
_RESOLUTION_MARGIN = 100  # Rounding: x is seldom within one rounding of the minimizer.


class Iterate:
    """A point with the values that the oracle has given there, and their Taylor polynomial.

    Each order is requested again only if the value held is too rough and the oracle can do better.
    """

    taylor: Taylor
    error_bounds: tuple[float, ...]
    """The error bounds that the oracle achieved, by order from 1. An approximation has 0."""

    def __init__(
        self, meter: Meter, x: Array, c: Parameters, curvature: Hessian, region: Region = FREE
    ) -> None:
        self.meter, self.x, self._c, self._region = meter, x, c, region
        self.curvature = self.usual_curvature = curvature
        """The source of the derivatives above the gradient: at this point, and for the run."""
        self.approximate_hessian: Matrix | None = None
        """Kept here by a curvature that asks for one, so that it asks once at a point."""
        self.value: Estimate | None = None
        self.estimates: dict[int, Estimate] = {}
        self._asked: dict[int, float] = {}
        self._at_floor: set[int] = set()
        self._outdated = False
        self._evaluated_for: Sequence[float] | None = None
        self._measures: Measures | None = None

    @property
    def measures(self) -> Measures:
        """The polynomial's measures and solvers."""
        if self._measures is None:
            is_searching = self.curvature.stopping_order > 1
            tolerance = ROUGHLY * self._c.eps[1] if is_searching else None
            self._measures = measures_of(self.taylor, tolerance)
        return self._measures

    @cached_property
    def displacements(self) -> Region:
        """The displacements that are allowed from this point."""
        return self._region.around(self.x)

    def moved(self, s: Array) -> Iterate:
        """Return the point x + s within the region, of which nothing is known yet."""
        x = self._region.moved(self.x, s)
        return Iterate(self.meter, x, self._c, self.usual_curvature, self._region)

    def without_values(self, region: Region | None = None) -> Iterate:
        """Return the same point with nothing known of it, perhaps within another region."""
        return Iterate(self.meter, self.x, self._c, self.usual_curvature, region or self._region)

    def evaluate(self, accuracies: Sequence[float]) -> bool:
        """Make the polynomial this accurate. False if a derivative is not finite."""
        if accuracies is self._evaluated_for and not self._outdated:
            return True
        if not self.request(accuracies):
            return False
        if self._outdated:
            self.rebuild()
            before, self.curvature = self.curvature, self.curvature.to_test(self)
            if self.curvature is not before:
                return self.evaluate(accuracies)
        self._evaluated_for = accuracies
        return True

    def request(self, accuracies: Sequence[float]) -> bool:
        """Ask for the derivatives that are missing or too rough. False if one is not finite."""
        wanted = {
            i: accuracy
            for i, accuracy in enumerate(accuracies[: self.curvature.orders], start=1)
            if i not in self.estimates
            or (min(self.estimates[i].bound, self._asked[i]) > accuracy and i not in self._at_floor)
        }
        if not wanted:
            return True
        # What comes with a simulation's gradient follows it to its new level.
        is_again = 1 in wanted and 1 in self.estimates and self.meter.oracle.knob
        if is_again:
            wanted |= dict(enumerate(accuracies[: min(self._c.q, self.curvature.orders)], start=1))
        found = self.meter.derivatives(self.x, wanted)
        if is_again and self.value:
            self.value = self.meter.value(self.x, math.inf)
        for i, estimate in found.items():
            if not is_finite(estimate.value):
                return False
            self._asked[i] = wanted[i]
            is_unmet = estimate.bound > wanted[i] and not self.meter.oracle.can_refine(self.x, i)
            if is_unmet or wanted[i] < _SMALLEST_REQUEST:
                self._at_floor.add(i)
            if (
                i not in self.estimates
                or estimate.bound <= self.estimates[i].bound
                or self.meter.oracle.knob
            ):
                self.estimates[i] = estimate
        self._outdated = True
        return True

    def rebuild(self) -> None:
        """Make the polynomial from the values held and the curvature's present approximations."""
        derivatives, bounds = [], [0.0] * self._c.p
        for i, (value, bound, _) in self.estimates.items():
            derivatives.append(value)
            bounds[i - 1] = bound
        self.taylor = Taylor(derivatives + self.curvature.approximations(self), self.displacements)
        self.error_bounds, self._measures, self._outdated = tuple(bounds), None, False

    @property
    def gradient_norm_bound(self) -> float:
        """The most that the true gradient's norm can be."""
        return self.taylor.gradient_norm + self.error_bounds[0]

    @property
    def may_pass(self) -> bool:
        """Whether the gradient, with its error, is within ε_1."""
        gradient, bound, _ = self.estimates[1]
        largest = norm(self.displacements.reduced(gradient)) + bound
        return bool(largest <= self._c.eps[0] * (1 + 8 * EPSILON))

    def value_within(self, accuracy: float, request: float) -> Estimate:
        """Return f(x), requested again to `request` only if it is rougher than `accuracy`."""
        if self.value is None or (self.value.bound > accuracy and 0 not in self._at_floor):
            self.value = self.meter.value(self.x, request)
            if self.value.bound > request:
                self._at_floor.add(0)
        return self.value

    def can_improve(self, needs: Shortfall) -> bool:
        """Return whether any order at fault is still above the oracle's floor."""
        pairs = enumerate(zip(self.error_bounds, needs, strict=False), start=1)
        return any(bound > need and i not in self._at_floor for i, (bound, need) in pairs)

    @property
    def has_gradient_at_floor(self) -> bool:
        """Whether the gradient is at the oracle's floor."""
        return 1 in self._at_floor

    @property
    def has_noisy_differences(self) -> bool:
        """Whether the gradient comes from differences of an f in which noise has been found."""
        is_differenced = self.meter.oracle.is_differenced and not self.curvature.has_residuals
        return bool(is_differenced and self.value and self.value.bound)

    @cached_property
    def cancellation(self) -> float:
        """Σ |H_ii| x_i², about the size of the terms that cancel inside f near a minimizer."""
        if self.taylor.degree == 1:
            return 0.0
        hessian = self.taylor.hessian
        diagonal = known_diagonal(hessian)
        if diagonal is None:
            return abs(along(hessian, self.x))
        return float(np.abs(diagonal).dot(self.x * self.x))

    @cached_property
    def cost_of_rounding(self) -> float:
        """A fit's f where only rounding is left of its residuals, whose terms are about |J| |x|."""
        matrix = self.curvature.gauss_newton_matrix(self)
        sizes = np.abs(self.x)
        if isinstance(matrix, Sparse):
            square = float(sizes @ (abs(matrix.csr) @ sizes)) + self.cancellation
        elif matrix is None or (columns := known_diagonal(matrix)) is None:
            square = self.cancellation
        else:
            terms = float(np.sqrt(columns).dot(sizes))
            square = terms * terms
        return (_ROUNDINGS * EPSILON) ** 2 * square

    @property
    def resolution(self) -> float:
        """With a margin, the decrement that rounding x alone leaves at a minimizer."""
        return _RESOLUTION_MARGIN * EPSILON**2 * self.cancellation
