"""The model of a fit: Gauss-Newton's matrix J'J, the variables' units, and a corrected step.

The residuals at a trial point show what r + J s left out, e = r(x + s) − r − J s. Solving Step 2.1
again with r + e in place of r follows a curved valley, with no new Jacobian. This is the
second-order correction of SQP methods (Nocedal and Wright, Numerical Optimization, section 15.6),
and lean's departure 10.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ...numerics.matrices import Array, Matrix, known_diagonal, norm
from ...numerics.polynomial import Taylor
from ...numerics.secant import Correction
from ...numerics.subproblems.measures import Measures
from ...numerics.subproblems.placement import OVERSHOOT
from ...numerics.subproblems.quadratic.bounded import quadratic_in
from ...numerics.subproblems.quadratic.secular import ROUGHLY, Ball, Cubic
from ...numerics.tensors import is_finite
from ..iterate import Iterate
from ..norm import LARGEST_WEIGHT
from ..parameters import Parameters
from ..state import Candidate, State
from .structured import StructuredSecant

_POOR_RHO = 0.75  # Customary. Below this, a trust region would not grow.
_MOST_CORRECTIONS = 5  # Limit. Each must promise a quarter of the decrement, so few are tried.
_LARGEST_CORRECTION = 0.5  # Derived. Of the step: a second-order term must be the smaller one.
_NEAR_ZERO = 0.1  # Tuned. A variable near 0 gets this share of the unit that its column suggests.
_LONGEST = 1e12  # Limit. Times the usual first radius. A dozen failures can undo that.


class _Correction(NamedTuple):
    """A step for the model with the residuals r + e."""

    step: Array
    gain: float
    """Its decrement in that model, less that of the step which showed e."""
    distance: float
    """Its distance from that step, as a share of that step's length."""


class GaussNewton(StructuredSecant):
    """A structured secant method whose given matrix is J'J."""

    has_residuals = True

    def __init__(self, c: Parameters, x_scale: Array | str | None = None) -> None:
        """`x_scale` gives the variables' units, or says to take them from J's columns.

        "jac" takes them as they are, and "auto" keeps them within the sizes of x.
        """
        super().__init__(c)
        self._x_scale, self._has_restarted = x_scale, False

    def matrix(self, point: Iterate) -> Matrix:
        if self._last is None:
            self.units = self._units_at(point)
        return super().matrix(point)

    def gauss_newton_matrix(self, point: Iterate) -> Matrix | None:
        return self.given_matrix(point)

    def is_doubtful(self, point: Iterate) -> bool:
        linearization = point.meter.oracle.linearization(point.x)
        return linearization is not None and linearization.is_doubtful()

    def start_afresh(self, point: Iterate) -> None:
        self._x_scale, self._last, self._has_restarted = "auto", None, True
        self._correction, self._is_corrected = Correction(), False
        point.rebuild()

    def first_trust_radius(self, point: Iterate, measures: Measures) -> float:
        """A restart tries the whole step, since noise may hide what each short one gains."""
        radius = super().first_trust_radius(point, measures)
        if not self._has_restarted:
            return radius
        whole = measures.quadratic.solve(Ball(_LONGEST * radius, ROUGHLY)).step
        return max(radius, OVERSHOOT * norm(whole))

    def points_to_settle(self) -> int:
        """What J'J leaves depends on no unit and on no earlier step, so one point is enough."""
        return 1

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
            if norm(found.step) > (self._c.max_step or math.inf):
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

    @np.errstate(divide="ignore", invalid="ignore")
    def _units_at(self, point: Iterate) -> Array | None:
        """Return weights of at least 1, which follow the units of x and not its origin."""
        x_scale = self._x_scale
        if x_scale is None:
            return None
        if not isinstance(x_scale, str):
            return np.asarray(x_scale / x_scale.min())
        sizes, squares = np.abs(point.x), known_diagonal(self.given_matrix(point))
        if squares is not None and squares.any():
            # The move of each variable that changes the residuals as much as they have to change.
            columns = np.sqrt(squares)
            change = np.fmax.reduce(np.abs(point.estimates[1].value) / columns)
            moves = np.where(columns, change / columns, sizes)
            # A small column may be that of a variable near 0, or of one that is far too large.
            limits = np.where(sizes, np.maximum(sizes, np.minimum(_NEAR_ZERO * moves, 1.0)), moves)
            sizes = moves if x_scale == "jac" else np.minimum(moves, limits)
        sizes = np.where((sizes > 0) & (sizes < math.inf), sizes, 1.0)
        return np.asarray(np.minimum(sizes / sizes.min(), LARGEST_WEIGHT**4))
