"""What is known at one point x_k: inexact values, and the work that rejected steps reuse."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ..oracles.meter import Meter
from ..oracles.protocol import Estimate
from ..subproblems.measures import Measures
from ..taylor.matrices import EPSILON, Array, Operator, diagonal_of
from ..taylor.polynomial import Taylor
from ..taylor.tensors import is_finite
from .check import Shortfall
from .parameters import Parameters

_SMALLEST_REQUEST = 1e-290


class Iterate:
    taylor: Taylor
    measures: Measures
    bounds: tuple[float, ...]
    """The error bounds that the oracle achieved, by order from 1."""

    def __init__(self, meter: Meter, x: Array, parameters: Parameters) -> None:
        self.meter, self.x = meter, x
        self.value: Estimate | None = None
        self.estimates: dict[int, Estimate] = {}
        self._floored: set[int] = set()
        self._curvature_tolerance = 0.01 * parameters.eps[1] if parameters.q > 1 else None

    def evaluate(self, accuracies: Sequence[float]) -> bool:
        """Request the derivatives that are missing or too rough. False if one is not finite."""
        wanted = {
            i: accuracy
            for i, accuracy in enumerate(accuracies, start=1)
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
        self.bounds = tuple([estimate.bound for estimate in self.estimates.values()])
        self.taylor = Taylor([estimate.value for estimate in self.estimates.values()])
        self.measures = Measures(self.taylor, self._curvature_tolerance)
        return True

    def value_within(self, accuracy: float, request: float) -> Estimate:
        """f(x), evaluated again to `request` only if what is held is rougher than `accuracy`."""
        if self.value is None or (self.value.bound > accuracy and 0 not in self._floored):
            self.hold(self.meter.value(self.x, request), request)
        assert self.value is not None
        return self.value

    def hold(self, value: Estimate, request: float) -> None:
        self.value = value
        if value.bound > request:
            self._floored.add(0)

    def can_improve(self, needs: Shortfall) -> bool:
        """Whether any order at fault is still above the oracle's floor."""
        pairs = enumerate(zip(self.bounds, needs, strict=False), start=1)
        return any(bound > need and i not in self._floored for i, (bound, need) in pairs)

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
        return 100 * EPSILON**2 * self.stiffness
