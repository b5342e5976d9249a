"""A Gauss-Newton or Fisher matrix G, which the gradients correct.

The Hessian is G + S, and S is learned from the part of the gradient's change that G leaves out.
The model takes S only while that predicts f better, as in NL2SOL (Dennis, Gay and Welsch, ACM TOMS
7, 1981). G is right in scale from the first point, so the reach, the stretches and the scaled norm
follow a real Hessian's rules.
"""

from __future__ import annotations

import math

import numpy as np

from ...subproblems.digits import ROUGHLY
from ...subproblems.quadratic.choice import shifts_of
from ...taylor.matrices import Array, Matrix, Operator, diagonal_of, norm
from ...taylor.secant import Correction
from ..iterate import Iterate
from ..parameters import Parameters
from ..records import Falls, Trial
from ..variants.scaling import LARGEST_WEIGHT
from .approximate import Approximate

_POWER_LAW = (0.85, 0.95)  # Derived. Gauss-Newton has ρ = 0.86 on r = exp(x), and 0.94 on r = x².


class StructuredSecant(Approximate):
    def __init__(self, c: Parameters, x_scale: Array | str | None, gauss_newton: bool) -> None:
        """`x_scale` gives the variables' units, or says to take them from "x0" or from "jac"."""
        super().__init__(c)
        self.is_gauss_newton = gauss_newton
        self._x_scale, self._last_rho = x_scale, math.nan
        self._approximation: Matrix | None = None
        self._correction, self._corrects = Correction(), False

    def matrix(self, point: Iterate) -> Matrix:
        if self._approximation is None:
            self.units = _units(self._x_scale, point)
        # The point that ends a run needs no guide of its own.
        if self._approximation is None or not point.may_pass:
            self._approximation = point.approximate_hessian
        if self._corrects:
            # Negative curvature that S alone brings is more often an artefact than real.
            shifts = shifts_of(corrected := self._correction.added_to(self._approximation))
            if shifts is None or shifts.factor(0.0):
                return corrected
        return self._approximation

    def learn(self, point: Iterate, following: Iterate, trial: Trial, accepted: bool) -> None:
        if not (accepted and point.curvature is self is following.curvature) or following.may_pass:
            return
        s, gradient, before = following.x - point.x, point.taylor.gradient, self._corrects
        image, added = point.approximate_hessian @ s, self._correction @ s
        if trial.clear:
            miss = trial.reached.value - trial.current.value - float(s @ (gradient + image / 2))
            self._corrects = abs(miss - float(s @ added) / 2) < abs(miss)
        change = following.taylor.gradient - gradient
        left_out = change - (image + following.approximate_hessian @ s) / 2
        if norm(left_out - added) > point.error_bounds[0] + following.error_bounds[0]:
            self._correction.learn(s, left_out, change if change @ s > 0 else image)
        if before or self._corrects:
            following.rebuild()

    def extrapolate(self, point: Iterate, trial: Trial, falls: Falls, first: bool) -> float:
        """Far from the data, residuals fall by a steady factor, and ρ repeats itself."""
        if len(falls) == 1:
            steady, self._last_rho = abs(trial.rho - self._last_rho) < 2 * ROUGHLY, trial.rho
            if steady and _POWER_LAW[0] < trial.rho < _POWER_LAW[1]:
                return 2.0
        return super().extrapolate(point, trial, falls, first)

    def confirmations(self, n: int) -> int:
        """G alone may hold far more curvature than f, so one step must have borne it out."""
        return 1 if self._x_scale is not None and not self._corrects else 2


def _units(x_scale: Array | str | None, point: Iterate) -> Array | None:
    """Weights of at least 1, which do not depend on the units of f or of x."""
    if x_scale is None or not isinstance(x_scale, str):
        return None if x_scale is None else x_scale / x_scale.min()
    sizes = np.abs(point.x) * (x_scale == "x0")
    if (
        not isinstance(point.approximate_hessian, Operator)
        and (slopes := np.sqrt(diagonal_of(point.approximate_hessian))).any()
    ):
        seen = slopes > 0
        # The move of each variable that changes the residuals as much as they have to change.
        needed = np.abs(point.estimates[1].value[seen] / slopes[seen]).max() / slopes[seen]
        sizes[seen] = np.where(sizes[seen] > 0, sizes[seen], needed)
    sizes = np.where((sizes > 0) & (sizes < math.inf), sizes, 1.0)
    return np.asarray(np.minimum(sizes / sizes.min(), LARGEST_WEIGHT**4))
