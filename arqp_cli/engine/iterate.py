"""What is known at one point x_k: inexact values, and the work that rejected steps reuse."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Protocol

import numpy as np

from ..oracles.meter import Meter
from ..oracles.protocol import Estimate
from ..subproblems.binding import measures_of
from ..subproblems.digits import ROUGHLY
from ..subproblems.measures import Measures
from ..taylor.matrices import EPSILON, Array, Matrix, Operator, diagonal_of, norm
from ..taylor.polynomial import Taylor
from ..taylor.region import FREE, Region
from ..taylor.tensors import Derivative, is_finite
from .check import Shortfall
from .parameters import Parameters
from .records import Falls, Trial

_SMALLEST_REQUEST = 1e-290  # Rounding: one more cut would underflow.
_RESOLUTION_MARGIN = 100  # Rounding: x is seldom within one rounding of the minimizer.


class Curvature(Protocol):
    """Where the model's derivatives above the gradient come from, and the rules that suit them.

    A run may change from one to another and back, so each point has its own.
    """

    orders: int
    """So many derivatives come from the oracle. The others are guesses, with no error bound."""
    stopping_order: int
    """The order of the model's stopping rule. 0 asks only that the step beat d_k."""
    is_newton_like: bool
    """Whether the model's Hessian is about right in every direction, from the first point on."""
    is_gauss_newton: bool = False
    units: Array | None
    """The w of the norm ‖s / w‖ to begin with, once x_0's gradient is known. None for Euclid's."""

    def approximations(self, point: Iterate) -> list[Derivative]:
        """The derivatives above `orders`."""

    def to_test(self, point: Iterate) -> Curvature:
        """The curvature that Step 1 needs at this point, now that its gradient is known."""

    def prefetch(self, following: Iterate, accuracies: Sequence[float]) -> None:
        """Look at a trial point before f is asked for there."""

    def learn(self, point: Iterate, following: Iterate, trial: Trial, accepted: bool) -> None: ...

    def first_trust_radius(self, point: Iterate, own: Measures) -> float:
        """How far to trust the first model. `own` is the polynomial in the model's norm."""

    def extrapolate(self, point: Iterate, trial: Trial, falls: Falls, first: bool) -> float:
        """Lean's next multiple of a successful step; or 0 for none."""

    def confirmations(self, n: int) -> int:
        """At so many points in a row, the model must show little left before a run settles."""

    def patience(self, steps: int) -> int:
        """After so many steps, the idle ones that this model may still need."""


class Iterate:
    taylor: Taylor
    measures: Measures
    error_bounds: tuple[float, ...]
    """The error bounds that the oracle achieved, by order from 1. A guess counts as 0."""

    def __init__(
        self, meter: Meter, x: Array, c: Parameters, curvature: Curvature, region: Region = FREE
    ) -> None:
        self.meter, self.x, self._c, self._region = meter, x, c, region
        self.curvature = self.usual_curvature = curvature
        self.value: Estimate | None = None
        self.estimates: dict[int, Estimate] = {}
        self._floored: set[int] = set()
        self._outdated = False

    def moved(self, s: Array) -> Iterate:
        """The point x + s within the region, of which nothing is known yet."""
        return self.afresh(self._region.moved(self.x, s))

    def afresh(self, x: Array | None = None, region: Region | None = None) -> Iterate:
        x = self.x if x is None else x
        return Iterate(self.meter, x, self._c, self.usual_curvature, region or self._region)

    def evaluate(self, accuracies: Sequence[float]) -> bool:
        """Have a polynomial that is this accurate. False if a derivative is not finite."""
        if not self.request(accuracies):
            return False
        if not self._outdated:
            return True
        self.rebuild()
        before, self.curvature = self.curvature, self.curvature.to_test(self)
        return self.curvature is before or self.evaluate(accuracies)

    def request(self, accuracies: Sequence[float]) -> bool:
        """Ask for the derivatives that are missing or too rough. False if one is not finite."""
        wanted = {
            i: accuracy
            for i, accuracy in enumerate(accuracies[: self.curvature.orders], start=1)
            if i not in self.estimates
            or (self.estimates[i].bound > accuracy and i not in self._floored)
        }
        if not wanted:
            return True
        for i, estimate in self.meter.derivatives(self.x, wanted).items():
            if not is_finite(estimate.value):
                return False
            if estimate.bound > wanted[i] or wanted[i] < _SMALLEST_REQUEST:
                self._floored.add(i)
            if i not in self.estimates or estimate.bound <= self.estimates[i].bound:
                self.estimates[i] = estimate
        self._outdated = True
        return True

    def rebuild(self) -> None:
        """The polynomial from the values held, and from the curvature's guesses as they are now."""
        c, held, self._outdated = self._c, self.estimates.values(), False
        derivatives = [*(each.value for each in held), *self.curvature.approximations(self)]
        self.taylor = Taylor(derivatives, self._region.around(self.x))
        self.error_bounds = (*(each.bound for each in held), *[0.0] * (c.p - len(held)))
        searching = self.curvature.stopping_order > 1
        self.measures = measures_of(self.taylor, ROUGHLY * c.eps[1] if searching else None)

    @cached_property
    def approximate_hessian(self) -> Matrix:
        """Asked for once, right after the first gradient."""
        return self.meter.approximate_hessian(
            self.x, self.estimates[1].bound, self.usual_curvature.is_gauss_newton
        )

    @property
    def gradient_norm_bound(self) -> float:
        """The most that the true gradient's norm can be."""
        return self.taylor.gradient_norm + self.error_bounds[0]

    @property
    def may_pass(self) -> bool:
        """Whether the gradient, with its error, is within ε_1."""
        gradient, bound, _ = self.estimates[1]
        slope = norm(self._region.around(self.x).reduced(gradient)) + bound
        return bool(slope <= self._c.eps[0] * (1 + 8 * EPSILON))

    def value_within(self, accuracy: float, request: float) -> Estimate:
        """f(x), evaluated again to `request` only if what is held is rougher than `accuracy`."""
        if self.value is None or (self.value.bound > accuracy and 0 not in self._floored):
            self.value = self.meter.value(self.x, request)
            if self.value.bound > request:
                self._floored.add(0)
        return self.value

    def can_improve(self, needs: Shortfall) -> bool:
        """Whether any order at fault is still above the oracle's floor."""
        pairs = enumerate(zip(self.error_bounds, needs, strict=False), start=1)
        return any(bound > need and i not in self._floored for i, (bound, need) in pairs)

    @property
    def is_noisy(self) -> bool:
        """Whether the gradient is at the oracle's floor."""
        return 1 in self._floored

    @cached_property
    def stiffness(self) -> float:
        """Σ |H_ii| x_i², which is about the size of the terms that cancel inside f."""
        if self.taylor.degree == 1:
            return 0.0
        hessian = self.taylor.hessian
        if isinstance(hessian, Operator):
            return abs(float(self.x @ (hessian @ self.x)))
        return float(np.abs(diagonal_of(hessian)).dot(self.x * self.x))

    @property
    def resolution(self) -> float:
        """With a margin, the decrement that rounding x alone leaves at a minimizer."""
        return _RESOLUTION_MARGIN * EPSILON**2 * self.stiffness
