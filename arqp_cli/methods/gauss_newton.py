"""The method for a sum of squares: Gauss-Newton's matrix J'J, in the units of J's columns.

The residuals at a trial point show what r + J s left out, e = r(x + s) − r − J s. Solving Step 2.1
again with r + e in place of r follows a curved valley, with no new Jacobian. This is the
second-order correction of SQP methods (Nocedal and Wright, Numerical Optimization, section 15.6),
and lean's departure 10.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..core.iterate import Iterate
from ..core.records import Trial
from ..numerics.matrices import (
    EPSILON,
    Array,
    Gram,
    Matrix,
    Sparse,
    congruent,
    known_diagonal,
    norm,
)
from ..numerics.polynomial import Taylor
from ..numerics.region import FREE, Mask, Region
from ..numerics.subproblems.measures import Measures
from ..numerics.subproblems.norm import LARGEST_WEIGHT
from ..numerics.subproblems.placement import OVERSHOOT
from ..numerics.subproblems.quadratic.bounded import quadratic_in
from ..numerics.subproblems.quadratic.secular import ROUGHLY, Ball, Cubic
from ..numerics.tensors import is_finite
from ..oracles.meter import Meter
from ..settings.record import Settings
from .approximate import LeanApproximate, Structured
from .paper import Cause, Remaining, Restart

_POOR_RHO = 0.75  # Customary. Below this, a trust region would not grow.
_MOST_CORRECTIONS = 5  # Limit. Each must promise a quarter of the decrement, so few are tried.
_LARGEST_CORRECTION = 0.5  # Derived. A second-order term is no more than this share of the step.
_NEAR_ZERO = 0.1  # Tuned. A variable near 0 gets this share of the unit that its column suggests.
_LONGEST = 1e12
"""Limit. A restart's first radius grows by up to this factor, which a dozen failures can undo."""
_POWER_LAW = (0.85, 0.95)  # Derived. Gauss-Newton has ρ = 0.86 on r = exp(x), and 0.94 on r = x².


class _Correction(NamedTuple):
    """A step for the model with the residuals r + e."""

    step: Array
    gain: float
    """Its decrement in that model, less that of the step which showed e."""
    distance: float
    """Its distance from that step, as a share of that step's length."""


class GaussNewton(Structured):
    """A structured secant method whose guide is J'J."""

    points_to_settle = 1
    """What J'J leaves depends on no unit and on no earlier step, so one point is enough."""

    def __init__(self, c: Settings, meter: Meter, x0: Array, region: Region = FREE) -> None:
        super().__init__(c, meter, x0, region)
        self._x_scale, self._has_restarted = c.x_scale, False
        self.earlier: dict[int, tuple[Array, Array | Gram]] = {}
        """Points of the run with their J'J, ever farther apart, for the final check."""

    def matrix(self, point: Iterate) -> Matrix:
        if self.last_guide is None:
            self.units = self._units_at(point)
        matrix = super().matrix(point)
        if isinstance(self.last_guide, np.ndarray | Gram):
            self.earlier.setdefault(self.k.bit_length(), (point.x, self.last_guide))
        return matrix

    def careful_step(self, is_free: Mask) -> Array | None:
        """Return Gauss-Newton's step from J itself, where the model has only had J'J."""
        linearization = self.oracle.linearization(self.point.x)
        if linearization is None or isinstance(self.guide(self.point), np.ndarray | Gram):
            return None
        return linearization.careful_step(is_free)

    def first_radius(self, measures: Measures) -> float:
        """A restart tries the whole step, since noise may hide what each short one gains."""
        radius = super().first_radius(measures)
        if not self._has_restarted:
            return radius
        whole = measures.quadratic.solve(Ball(_LONGEST * radius, ROUGHLY)).step
        return max(radius, OVERSHOOT * norm(whole))

    def has_noisy_differences(self) -> bool:
        """The noise of a fit's differences is the concern of its Jacobian, not of its gradient."""
        return False

    def restart(self, restart: Restart) -> None:
        super().restart(restart)
        if restart.cause in (Cause.UNITS, Cause.PLATEAU):
            self._x_scale, self._has_restarted = "auto", True
            self.forget_matrices()
            self.build_polynomial(self.point)

    def remaining(self) -> Remaining:
        """Return what Gauss-Newton's step gains, however long it is. No unit of x enters this."""
        point = self.point
        diagonal = None if point.orders > 1 else known_diagonal(self.guide(point))
        if diagonal is None:
            return super().remaining()
        assert point.value is not None
        units, taylor = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1.0)), point.taylor
        matrix = congruent(self.guide(point), units)
        solver = quadratic_in(taylor.region.scaled(units), units * taylor.gradient, matrix, None)
        # With columns of length 1, only a singular value below rounding gives a longer step.
        found = solver.solve(Ball(math.sqrt(abs(point.value.value)) / EPSILON, ROUGHLY))
        return Remaining(units * found.step, found.decrement)

    def is_doubtful(self) -> bool:
        linearization = self.oracle.linearization(self.point.x)
        return linearization is not None and linearization.is_doubtful()

    def squared_terms(self) -> float:
        """The terms that cancel in the residuals are about |J| |x|."""
        point = self.point
        if point.orders > 1:
            return point.cancellation
        if "terms" not in point.memo:
            point.memo["terms"] = _squared_terms(point, self.guide(point))
        return float(point.memo["terms"])

    def why_not_finite(self) -> str:
        residuals = self.oracle.residuals(self.point.x)
        if residuals is None or self.point.orders:
            return super().why_not_finite()
        bad = np.flatnonzero(~np.isfinite(residuals))
        if len(bad) > 1:
            return (
                f"residual {bad[0]} is {residuals[bad[0]]}, and {len(bad) - 1} more are not finite,"
            )
        if len(bad):
            return f"residual {bad[0]} is {residuals[bad[0]]}"
        if norm(residuals) * norm(residuals) == math.inf:
            return "the sum of the squared residuals overflows"
        if self.oracle.is_differenced:
            return "the residuals have no finite differences"
        return "the Jacobian, or its product with the residuals, is not finite"

    @np.errstate(divide="ignore", invalid="ignore")
    def _units_at(self, point: Iterate) -> Array | None:
        """Return weights of at least 1, which follow the units of x and not its origin.

        An `x_scale` of "jac" takes them from J's columns as they are, and "auto" keeps those
        within the sizes of x.
        """
        x_scale = self._x_scale
        if x_scale is None:
            return None
        if not isinstance(x_scale, str):
            return np.asarray(x_scale / x_scale.min())
        sizes, squares = np.abs(point.x), known_diagonal(self.guide(point))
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


class LeanGaussNewton(LeanApproximate, GaussNewton):
    """The default for a fit."""

    _last_rho = math.nan

    def extend(self, trial: Trial) -> Trial:
        is_poor = trial.is_resolved and -math.inf < trial.rho < _POOR_RHO
        if is_poor and self.point.orders == 1:
            return self._corrected(trial)
        return super().extend(trial)

    def first_multiple(self, trial: Trial) -> float:
        """Far from the data, residuals fall by a steady factor, and ρ repeats itself."""
        is_steady = abs(trial.rho - self._last_rho) < 2 * ROUGHLY
        self._last_rho = trial.rho
        return 2.0 if is_steady and _POWER_LAW[0] < trial.rho < _POWER_LAW[1] else 0.0

    def _corrected(self, trial: Trial) -> Trial:
        """Departure 10: move the candidate by second-order corrections, while they lower f."""
        decrement, request = trial.s.decrement, trial.value_accuracy
        for _ in range(_MOST_CORRECTIONS):
            found = self._correction_for(self.candidate.x)
            if found is None or not found.distance <= _LARGEST_CORRECTION:
                break
            if not found.gain / decrement + min(trial.rho, 0) >= 1 - _POOR_RHO:
                break
            if norm(found.step) > (self.c.max_step or math.inf):
                break
            corrected = self.point.moved(found.step)
            self.prepare(corrected, trial)
            value = corrected.value_within(request, request)
            if not value.value < trial.value.value:
                break
            rho = trial.rho + (trial.value.value - value.value) / decrement
            trial = trial._replace(value=value, next_value=value, rho=rho, next_x=corrected.x)
            self.candidate = corrected
            if rho >= _POOR_RHO:
                break
        return trial

    def _correction_for(self, trial_x: Array) -> _Correction | None:
        """Return the corrected step; None if the oracle does not show the residuals."""
        point, oracle = self.point, self.oracle
        linearization, residuals = oracle.linearization(point.x), oracle.residuals(trial_x)
        if linearization is None or residuals is None:
            return None
        at_trial = linearization.gradient(residuals)
        if not is_finite(at_trial):
            return None
        s, model_norm = trial_x - point.x, self.norm
        taylor, old = model_norm.measures(point.measures).taylor, model_norm.scaled(s)
        # J'(r + e) = J' r(x + s) − J'J s, and a gradient in s / w has the factor w.
        gradient = model_norm.unscaled(at_trial - self.guide(point) @ s)
        shifted = Taylor([gradient, taylor.hessian], taylor.region)
        solver = quadratic_in(taylor.region, gradient, taylor.hessian, None)
        new = solver.solve(Cubic(self.sigma, 0.0)).step
        gain = shifted.decrement(new) - shifted.decrement(old)
        return _Correction(model_norm.unscaled(new), gain, norm(new - old) / norm(old))


def _squared_terms(point: Iterate, matrix: Matrix) -> float:
    sizes, squares = np.abs(point.x), known_diagonal(matrix)
    if squares is None:
        return point.cancellation
    if isinstance(matrix, Sparse):
        # The diagonal has the wide rows too. The model's own may hold a wild secant term.
        return float(sizes @ (abs(matrix.csr) @ sizes + squares * sizes))
    terms = float(np.sqrt(squares).dot(sizes))
    return terms * terms
