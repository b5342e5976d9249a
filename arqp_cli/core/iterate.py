"""What is known at one point x_k: inexact values, and the work that a rejected step reuses.

A value is requested again only if the error bound of the one held exceeds the accuracy that is now
needed, as Steps 1 and 3 of the paper allow.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from ..numerics.accuracy import Estimate
from ..numerics.matrices import EPSILON, Array, known_diagonal
from ..numerics.polynomial import Taylor
from ..numerics.region import Region
from ..numerics.subproblems.binding import measures_of
from ..numerics.subproblems.measures import Measures
from ..numerics.subproblems.quadratic.secular import ROUGHLY
from ..numerics.tensors import Derivative, along, is_finite
from .check import Shortfall
from .parameters import Parameters
from .records import Counts

_SMALLEST_REQUEST = 1e-290  # Rounding: one more cut would underflow.
_RESOLUTION_MARGIN = 100  # Rounding: x is seldom within one rounding of the minimizer.


class CountedOracle(Protocol):
    """The paper's explicit dynamic accuracy: it is told how accurate each value must be."""

    counts: Counts

    def evaluate(self, x: Array, order: int, accuracy: float) -> Estimate:
        """Return f or a derivative. Its error bound exceeds `accuracy` at the oracle's floor."""


class Iterate:
    """A point with the values that the oracle has given there, and their Taylor polynomial."""

    taylor: Taylor
    error_bounds: tuple[float, ...]
    """The error bounds that the oracle achieved, by order from 1; 0 where it was not asked."""

    def __init__(self, oracle: CountedOracle, x: Array, c: Parameters, region: Region) -> None:
        self.oracle, self.x, self._c, self._region = oracle, x, c, region
        self.value: Estimate | None = None
        self.estimates: dict[int, Estimate] = {}
        """The derivatives by their order."""
        self.orders = 0
        """The number of those."""
        self.at_floor: set[int] = set()
        """The orders for which the oracle can do no better here."""
        self.has_new_derivatives = False
        """Whether the polynomial is older than the estimates."""
        self.memo: dict[str, Any] = {}
        """What a method has worked out at this point, and does not want to work out again."""
        self._asked: dict[int, float] = {}
        self._measures: Measures | None = None

    def moved(self, s: Array) -> Iterate:
        """Return the point x + s within the region, of which nothing is known yet."""
        return Iterate(self.oracle, self._region.moved(self.x, s), self._c, self._region)

    def without_values(self, region: Region | None = None) -> Iterate:
        """Return the same point with nothing known of it, perhaps within another region."""
        return Iterate(self.oracle, self.x, self._c, region or self._region)

    def value_within(self, accuracy: float, request: float) -> Estimate:
        """Return f(x), requested again to `request` only if it is rougher than `accuracy`."""
        if self.value is None or (self.value.bound > accuracy and 0 not in self.at_floor):
            self.value = self.oracle.evaluate(self.x, 0, request)
            if self.value.bound > request:
                self.at_floor.add(0)
        return self.value

    def too_rough(self, accuracies: Sequence[float]) -> dict[int, float]:
        """Return the accuracies of the orders that are missing, or that can and must improve."""
        wanted = {}
        for i, accuracy in enumerate(accuracies, start=1):
            held = self.estimates.get(i)
            if held is None or (
                min(held.bound, self._asked[i]) > accuracy and i not in self.at_floor
            ):
                wanted[i] = accuracy
        return wanted

    def request(self, wanted: Mapping[int, float], keeps_better: bool = True) -> bool:
        """Ask for these derivatives, as one evaluation. False if one is not finite.

        With `keeps_better`, a held value stays if its bound is lower than the new one's.
        """
        self.oracle.counts.derivative_evals += 1
        found = {}
        for i, accuracy in wanted.items():
            found[i] = self.oracle.evaluate(self.x, i, accuracy)
        for i, new in found.items():
            if not is_finite(new.value, found.get(1, new).value):
                return False
            self._asked[i] = wanted[i]
            if new.bound > wanted[i] or wanted[i] < _SMALLEST_REQUEST:
                self.at_floor.add(i)
            if not (keeps_better and i in self.estimates and self.estimates[i].bound < new.bound):
                self.estimates[i] = new
        self.orders, self.has_new_derivatives = len(self.estimates), True
        return True

    def can_improve(self, needs: Shortfall) -> bool:
        """Return whether any order at fault is still above the oracle's floor."""
        pairs = enumerate(zip(self.error_bounds, needs, strict=False), start=1)
        return any(bound > need and i not in self.at_floor for i, (bound, need) in pairs)

    def build_polynomial(self, higher: Sequence[Derivative] = ()) -> None:
        """Make T from the estimates, and from `higher` derivatives that have no error bound."""
        derivatives, bounds = [], [0.0] * self._c.p
        for i, (value, bound, _) in self.estimates.items():
            derivatives.append(value)
            bounds[i - 1] = bound
        self.taylor = Taylor([*derivatives, *higher], self.displacements)
        self.error_bounds, self._measures, self.has_new_derivatives = tuple(bounds), None, False

    @property
    def measures(self) -> Measures:
        """The polynomial's measures and solvers."""
        if self._measures is None:
            tests_curvature = self._c.q > 1 and self.orders > 1
            tolerance = ROUGHLY * self._c.eps[1] if tests_curvature else None
            self._measures = measures_of(self.taylor, tolerance)
        return self._measures

    @cached_property
    def displacements(self) -> Region:
        """The displacements that are allowed from this point."""
        return self._region.around(self.x)

    @property
    def gradient_norm_bound(self) -> float:
        """The most that the true gradient's norm can be."""
        return self.taylor.gradient_norm + self.error_bounds[0]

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

    @property
    def resolution(self) -> float:
        """With a margin, the decrement that rounding x alone leaves at a minimizer."""
        return _RESOLUTION_MARGIN * EPSILON**2 * self.cancellation
