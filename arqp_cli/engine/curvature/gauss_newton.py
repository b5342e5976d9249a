"""The model of a fit: Gauss-Newton's matrix J'J, the variables' units, and a corrected step.

The residuals at a trial point show what r + J s left out, e = r(x + s) − r − J s. Solving Step 2.1
again with r + e in place of r follows a curved valley, with no new Jacobian. This is the
second-order correction of SQP methods (Nocedal and Wright, Numerical Optimization, section 15.6),
and lean's departure 10.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...subproblems.quadratic.bounded import quadratic_in
from ...subproblems.quadratic.secular import Cubic
from ...taylor.matrices import Array, Matrix, Operator, diagonal_of, norm
from ...taylor.polynomial import Taylor
from ...taylor.tensors import is_finite
from ..iterate import Iterate
from ..norm import LARGEST_WEIGHT
from ..parameters import Parameters
from ..state import Candidate, State
from .structured import StructuredSecant

_POOR_RHO = 0.75  # Customary. Below this, a trust region would not grow.
_MOST_CORRECTIONS = 5  # Limit. Each must promise a quarter of the decrement, so few are tried.
_LARGEST_CORRECTION = 0.5  # Derived. Of the step: a second-order term must be the smaller one.


class _Correction(NamedTuple):
    """A step for the model with the residuals r + e."""

    step: Array
    gain: float
    """Its decrement in that model, less that of the step which showed e."""
    distance: float
    """Its distance from that step, as a share of that step's length."""


class GaussNewton(StructuredSecant):
    """A structured secant method whose given matrix is J'J."""

    _is_gauss_newton = True

    def __init__(self, c: Parameters, x_scale: Array | str | None = None) -> None:
        """`x_scale` gives the variables' units, or says to take them from "x0" or from "jac"."""
        super().__init__(c)
        self._x_scale = x_scale

    def matrix(self, point: Iterate) -> Matrix:
        if self._last is None:
            self.units = self._units_at(point)
        return super().matrix(point)

    def prefetch(self, following: Iterate, accuracies: Sequence[float]) -> None:
        """The residuals that give f there will also give the gradient, if they are fine enough."""
        oracle = following.meter.oracle
        if oracle.paired:
            following.request(accuracies)
        else:
            oracle.expect_gradient(accuracies[0])

    def points_to_settle(self, n: int) -> int:
        """Return 1 for J'J alone in units that suit the variables, which no step need confirm."""
        return 1 if self._x_scale is not None and not self._is_corrected else 2

    def second_order_correction(self, state: State, candidate: Candidate) -> Candidate | None:
        point, trial, request = state.point, candidate.trial, candidate.value_request
        if not (trial.is_resolved and -math.inf < trial.rho < _POOR_RHO):
            return None
        decrement = trial.step.decrement
        for _ in range(_MOST_CORRECTIONS):
            found = self._correction_for(state, candidate.point.x)
            if found is None or not found.distance <= _LARGEST_CORRECTION:
                break
            if not found.gain / decrement + min(trial.rho, 0) >= 1 - _POOR_RHO:
                break
            corrected = point.moved(found.step)
            self.prefetch(corrected, candidate.accuracies)
            value = corrected.value_within(request, request)
            if not value.value < trial.value.value:
                break
            rho = trial.rho + (trial.value.value - value.value) / decrement
            trial = trial._replace(value=value, next_value=value, rho=rho, next_x=corrected.x)
            candidate = candidate._replace(trial=trial, point=corrected)
            if rho >= _POOR_RHO:
                break
        return candidate

    def _correction_for(self, state: State, trial_x: Array) -> _Correction | None:
        """Return the corrected step; None if the oracle does not show the residuals."""
        point, regularization, oracle = state.point, state.regularization, state.point.meter.oracle
        linearization, residuals = oracle.linearization(point.x), oracle.residuals(trial_x)
        if linearization is None or residuals is None:
            return None
        at_trial = linearization.gradient(residuals)
        if not is_finite(at_trial):
            return None
        s, model_norm = trial_x - point.x, regularization.norm
        taylor, old = model_norm.measures(point).taylor, model_norm.scaled(s)
        # J'(r + e) = J' r(x + s) − J'J s, and a gradient in s / w has the factor w.
        gradient = model_norm.unscaled(at_trial - self.given_matrix(point) @ s)
        shifted = Taylor([gradient, taylor.hessian], taylor.region)
        solver = quadratic_in(taylor.region, gradient, taylor.hessian, None)
        new = solver.solve(Cubic(regularization.sigma, 0.0)).step
        gain = shifted.decrement(new) - shifted.decrement(old)
        return _Correction(model_norm.unscaled(new), gain, norm(new - old) / norm(old))

    def _units_at(self, point: Iterate) -> Array | None:
        """Return weights of at least 1, which do not depend on the units of f or of x."""
        x_scale = self._x_scale
        if x_scale is None:
            return None
        if not isinstance(x_scale, str):
            return np.asarray(x_scale / x_scale.min())
        sizes = np.abs(point.x) if x_scale == "x0" else np.zeros(len(point.x))
        matrix = self.given_matrix(point)
        if not isinstance(matrix, Operator) and diagonal_of(matrix).any():
            column_norms = np.sqrt(diagonal_of(matrix))
            seen = column_norms > 0
            # The move of each variable that changes the residuals as much as they have to change.
            change = np.abs(point.estimates[1].value[seen] / column_norms[seen]).max()
            sizes[seen] = np.where(sizes[seen] > 0, sizes[seen], change / column_norms[seen])
        sizes = np.where((sizes > 0) & (sizes < math.inf), sizes, 1.0)
        return np.asarray(np.minimum(sizes / sizes.min(), LARGEST_WEIGHT**4))
