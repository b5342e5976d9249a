"""The secant method: a Hessian that is learned from the gradients alone.

The updates are in `numerics/secant.py`. A secant matrix errs in its curvature and corrects that by
itself, so ρ says little about the Taylor remainder. Its trust radius follows the customary rules
of a trust region instead, and σ follows the radius, outside the interval of Step 4.
"""

from __future__ import annotations

import math

import numpy as np

from ..core.iterate import Iterate
from ..core.records import Trial
from ..numerics.accuracy import Estimate
from ..numerics.compact import Compact
from ..numerics.matrices import Array, Matrix, dot, norm
from ..numerics.region import FREE, Region
from ..numerics.secant import (
    LARGEST_DENSE,
    DenseSecant,
    SecantMatrix,
    corrected,
    secant_for,
)
from ..numerics.subproblems.measures import Measures
from ..numerics.subproblems.norm import LARGEST_WEIGHT, ModelNorm
from ..oracles.meter import Meter
from ..settings.record import Settings
from .approximate import Approximate, LeanApproximate
from .lean import Decreases
from .paper import LARGEST_SIGMA
from .trust_radius import AFTER_FAILURE, SigmaTarget

LIKELY_SHARE = 0.35
"""Tuned. Two error bounds have margins and are seldom both met, so this share of their sum is."""

_USELESS_RHO = -10.0  # Tuned. A trial point that is worse says nothing of the curvature near x.
_TOWARDS_ZERO = 0.9
"""Tuned. The first step takes a positive variable only so far towards 0, as it may have to stay
so."""
_LEAST_FIRST_SHARE = 1e-6  # Tuned. One tiny variable leaves the first step this share of ‖x‖.
_GROWTH, _GOOD_RHO, _POOR_RHO = 4.0, 0.5, 0.1
"""Customary. The radius grows after a good ρ, and halves after a poor one."""
_PLATEAU = 1e-2  # Tuned. A trial with |ρ| below this is level with f(x).
_LIMITED_MULTIPLE, _DIFFERENCED_MULTIPLE, _LARGEST_MULTIPLE = 3.0, 1.5, 10.0
"""Tuned. A step is extrapolated if it seems too short by the first factor with a limited memory,
or by the second with differences. It grows by no more than the third at a time."""


class Secant(Approximate):
    """The matrix is a full one or a limited-memory one, as `secant_for` chooses."""

    is_newton_like = False
    points_to_settle = 2
    """The final check is dear, so it waits until a step has borne the matrix out."""

    def __init__(self, c: Settings, meter: Meter, x0: Array, region: Region = FREE) -> None:
        super().__init__(c, meter, x0, region)
        self._updates: SecantMatrix | None = None

    def matrix(self, point: Iterate) -> Matrix:
        if self._updates is None:
            # Weights would take a limited-memory matrix out of its compact form.
            if self.c.q == 1 and len(point.x) <= LARGEST_DENSE:
                self.units = self.units_from(point.x, point.estimates[1].value)
            self._updates = secant_for(len(point.x), self.units, self.c.climbs)
        return self._updates.matrix

    def first_radius(self, measures: Measures) -> float:
        """Nothing is known of the curvature, so x alone gives the scale."""
        if self.point.orders > 1:
            return super().first_radius(measures)
        x, gradient = self.norm.scaled(self.point.x), self.point.taylor.reduced_gradient
        gradient = self.norm.unscaled(gradient)
        size, direction = norm(x) or 1.0, gradient / (norm(gradient) or 1.0)
        falling = (x > 0) & (direction > 0)
        to_zero = float((x[falling] / direction[falling]).min(initial=math.inf))
        return min(size, max(_TOWARDS_ZERO * to_zero, _LEAST_FIRST_SHARE * size))

    def review(self, trial: Trial) -> Trial:
        assert self._updates is not None
        point, following = self.point, self.candidate
        if point.orders > 1:
            self._updates.restart(point.taylor.hessian)
        if following.estimates and trial.rho > _USELESS_RHO:
            self._learn(self._updates, trial)
            next_point = following if trial.accepted else point
            if next_point.orders == 1:
                self.build_polynomial(next_point)
        return super().review(trial)

    def _learn(self, updates: SecantMatrix, trial: Trial) -> None:
        point, following = self.point, self.candidate
        s, (gradient, bound, _) = following.x - point.x, following.estimates[1]
        change, length = gradient - point.taylor.gradient, norm(s)

        # The decrease of f beyond that of the trapezoid rule shows how the curvature changes.
        decrease = trial.current.value - trial.next_value.value
        excess = decrease + dot(s, gradient) - dot(s, change) / 2
        bounds = point.error_bounds[0] + bound
        change_error = self.error_of_gradient_change(bounds, abs(excess) / length)
        value_error = trial.rounding + trial.current.bound + trial.next_value.bound
        excess_error = value_error + change_error * length
        updates.learn(s, corrected(s, change, excess, excess_error), change_error)

    def error_of_gradient_change(self, bound: float, shown: float) -> float:
        return LIKELY_SHARE * bound if self.has_noisy_differences() else bound

    def sigma_target(self, trial: Trial) -> SigmaTarget:
        """The matrix may change without limit from one step to the next, and so σ may too."""
        if self.point.orders > 1:
            return super().sigma_target(trial)
        length = trial.s.model_length
        if trial.rho < self.c.eta1:
            radius = length * _share_after_failure(trial)
        elif trial.rho > _POOR_RHO:
            radius = max(length * (_GROWTH if trial.rho > _GOOD_RHO else 1.0), self.trust.radius)
        else:
            radius = length / 2
        low = self.sigma_min if trial.accepted else trial.interval[0]
        return SigmaTarget(low, LARGEST_SIGMA, radius, radius)

    def takes_rough_step(self) -> bool:
        """The exact minimizer of a rough model is no better a step, unless `max_step` needs it."""
        return self.point.orders == 1 and self.c.p == 2 and not self.c.max_step

    def learn_curvature(self, hessian: Estimate | None) -> None:
        """Begin again from that Hessian, in the units that its diagonal shows."""
        if hessian is None or not (diagonal := np.abs(hessian.value.diagonal())).any():
            return
        squares = np.where(diagonal > 0, diagonal, diagonal.max())
        self.units = np.minimum(np.sqrt(squares.max() / squares), LARGEST_WEIGHT**2)
        self._updates = DenseSecant(len(diagonal), self.units)
        self._updates.restart(hessian.value)
        self.norm, self.trust.radius = ModelNorm(self.units), math.nan
        if self.point.orders == 1:
            self.build_polynomial(self.point)

    def patience(self, trials: int) -> int:
        """Secant steps converge slowly in many variables, and the gradient falls unevenly."""
        return trials // 4


class LeanSecant(LeanApproximate, Secant):
    """The default for a function without a Hessian."""

    takes_full_steps = False

    def next_multiple(self, trial: Trial, decreases: Decreases) -> float:
        """A full matrix learns as much from a short step, unless its gradient costs n values."""
        if self.point.orders > 1:
            return super().next_multiple(trial, decreases)
        # Noise blurs ρ, but a value costs little beside a gradient by differences.
        if self.oracle.is_differenced:
            least = _DIFFERENCED_MULTIPLE
        elif trial.is_resolved and isinstance(self.point.taylor.hessian, Compact):
            least = _LIMITED_MULTIPLE
        else:
            return 0.0
        best, last = _minimizer_of_parabola(trial.linear_decrement, decreases), decreases[-1][0]
        return min(best, _LARGEST_MULTIPLE * last) if best > least * last else 0.0


def _share_after_failure(trial: Trial) -> float:
    """Return the minimizer of the parabola through both values and the slope, within limits."""
    # A value that is level with f(x), far from what the gradient promised, is likely a plateau.
    if abs(trial.rho) < _PLATEAU:
        return AFTER_FAILURE[0]
    curvature = trial.linear_decrement - trial.rho * trial.s.decrement
    share = trial.linear_decrement / (2 * curvature) if curvature > 0 else 0.0
    return min(AFTER_FAILURE[1], max(AFTER_FAILURE[0], share))


def _minimizer_of_parabola(first_slope: float, decreases: Decreases) -> float:
    """Return the best multiple by the last three values, or by two and the slope at t = 0."""
    (t1, f1), (t2, f2) = decreases[-2:]
    t0, before = 0.0, first_slope
    if len(decreases) > 2:
        t0, f0 = decreases[-3]
        before = (f1 - f0) / (t1 - t0)
    after = (f2 - f1) / (t2 - t1)
    if not after < before:
        return math.inf
    return (t1 + t2) / 2 + after / (before - after) * (t2 - t0) / 2
