"""A Hessian that is learned from the gradients alone, with the rules that suit such a matrix.

The updates are in `taylor/secant.py`. A secant matrix errs in its curvature and corrects that by
itself, so ρ says little about the Taylor remainder. Its trust radius follows the customary rules
of a trust region instead, and σ follows the radius, outside the interval of Step 4.
"""

from __future__ import annotations

import math
from collections import deque

import numpy as np

from ...numerics.matrices import Array, Matrix, dot, norm
from ...numerics.secant import LARGEST_DENSE, MEMORY, corrected, secant_for
from ...numerics.secant import Secant as Updates
from ...numerics.subproblems.measures import Measures
from ..iterate import Iterate
from ..norm import ModelNorm
from ..parameters import Parameters
from ..records import Trial
from ..steps.trust_radius import AFTER_FAILURE, LARGEST_SIGMA, History, SigmaTarget
from ..units import units_of_start
from .approximate import Approximate
from .probing import Pair, probed_decrease

_USELESS_RHO = -10.0  # Tuned. A trial point that is worse says nothing of the curvature near x.
_TOWARDS_ZERO = 0.9  # Tuned. A positive variable may be one that must stay so.
_LEAST_FIRST_SHARE = 1e-6  # Tuned. Of ‖x‖. One tiny variable does not stop the first step.
_GROWTH, _GOOD_RHO, _POOR_RHO = 4.0, 0.5, 0.1
"""Customary. The radius grows after a good ρ, and halves after a poor one."""
_LIKELY = 0.35  # Tuned. Of the sum of two bounds, which have margins and are seldom both met.
_UNCANCELLED = 10.0  # Tuned. The values show the error of y in one direction only.
_PLATEAU = 1e-2  # Tuned. A trial with |ρ| below this is level with f(x).


class Secant(Approximate):
    """The matrix is a full one or a limited-memory one, as `secant_for` chooses."""

    is_newton_like = False

    def __init__(self, c: Parameters) -> None:
        super().__init__(c)
        self._updates: Updates | None = None
        self._diagonals: deque[Array] = deque(maxlen=MEMORY // 2 + 1)
        """y_i² / s'y for the last pairs. For a convex f, each lies below the Hessian's diagonal."""
        self._probed: tuple[Iterate, float] | None = None
        self._pairs: list[Pair] = []
        """Those of the last probes, which the matrix learns with the next step."""

    def matrix(self, point: Iterate) -> Matrix:
        if self._updates is None:
            # Weights would take a limited-memory matrix out of its compact form.
            if self._c.q == 1 and len(point.x) <= LARGEST_DENSE:
                self.units = units_of_start(self._c, point.x, point.estimates[1].value)
            self._updates = secant_for(len(point.x), self.units)
        return self._updates.matrix

    def learn(self, point: Iterate, following: Iterate, trial: Trial) -> None:
        assert self._updates is not None
        if point.curvature is not self:
            self._updates.restart(point.taylor.hessian)
        if not (following.estimates and trial.rho > _USELESS_RHO):
            return
        while self._pairs:
            self._updates.learn(*self._pairs.pop(0))
        s, (gradient, bound, _) = following.x - point.x, following.estimates[1]
        change, change_error = gradient - point.taylor.gradient, point.error_bounds[0] + bound
        if (self._c.ftol or self._c.fatol) and (curvature := float(s @ change)) > 0:
            self._diagonals.append(change * change / curvature)
        # The decrease of f beyond that of the trapezoid rule shows how the curvature changes.
        decrease = trial.current.value - trial.next_value.value
        excess = decrease + dot(s, gradient) - dot(s, change) / 2
        if point.meter.oracle.knob:
            # The error of a mesh, or of one sample, changes smoothly with x and cancels in y. The
            # values show how much did not cancel.
            change_error = min(_LIKELY * change_error, _UNCANCELLED * abs(excess) / norm(s))
        elif point.has_noisy_differences:
            change_error *= _LIKELY
        value_error = trial.rounding + trial.current.bound + trial.next_value.bound
        excess_error = value_error + change_error * norm(s)
        self._updates.learn(s, corrected(s, change, excess, excess_error), change_error)
        next_point = following if trial.accepted else point
        if next_point.curvature is self:
            next_point.rebuild()

    def first_trust_radius(self, point: Iterate, measures: Measures) -> float:
        """Nothing is known of the curvature, so x alone gives the scale."""
        x, gradient = point.x, point.taylor.reduced_gradient
        if self.units is not None:
            x, gradient = x / self.units, gradient * self.units
        size, direction = norm(x) or 1.0, gradient / (norm(gradient) or 1.0)
        falling = (x > 0) & (direction > 0)
        to_zero = float((x[falling] / direction[falling]).min(initial=math.inf))
        return min(size, max(_TOWARDS_ZERO * to_zero, _LEAST_FIRST_SHARE * size))

    def sigma_target(
        self,
        point: Iterate,
        norm: ModelNorm,
        trial: Trial,
        history: History,
        low: float,
        high: float,
    ) -> SigmaTarget:
        """The matrix may change without limit from one step to the next, and so σ may too."""
        length = trial.step.model_length
        if trial.rho >= self._c.eta1:
            factor = _GROWTH if trial.rho > _GOOD_RHO else 1.0 if trial.rho > _POOR_RHO else 0.5
            radius = max(factor * length, history.trust_radius if factor >= 1 else 0.0)
        else:
            radius = length * _share_after_failure(trial)
        if trial.multiple > 1:
            radius = max(radius, trial.multiple * length)
        low = history.sigma_min if trial.accepted else low
        return SigmaTarget(low, LARGEST_SIGMA, radius, radius)

    def unseen_decrease(self, point: Iterate, level: float) -> float:
        """The gradient's changes bound each variable's own curvature from below, in its own unit.

        If no variable can gain more than `level` by that, probes look for a direction that does.
        """
        gradient = point.taylor.reduced_gradient
        recent = list(self._diagonals)[-1 - len(gradient) :]
        diagonal = np.max([np.zeros(len(gradient)), *recent], axis=0)
        alone = float(np.max(gradient**2 / diagonal, where=gradient != 0, initial=0.0)) / 2
        if not alone <= level:
            return alone
        if self._probed is None or self._probed[0] is not point:
            decrease, self._pairs = probed_decrease(point, diagonal, level)
            self._probed = point, decrease
        return self._probed[1]

    def points_to_settle(self) -> int:
        """The probes are dear, so they wait until a step has borne the matrix out."""
        return 2

    def extra_patience(self, trials: int) -> int:
        """Secant steps converge slowly in many variables, and the gradient falls unevenly."""
        return trials // 4


def _share_after_failure(trial: Trial) -> float:
    """Return the minimizer of the parabola through both values and the slope, within limits."""
    # A value that is level with f(x), far from what the gradient promised, is likely a plateau.
    if abs(trial.rho) < _PLATEAU:
        return AFTER_FAILURE[0]
    curvature = trial.linear_decrement - trial.rho * trial.step.decrement
    share = trial.linear_decrement / (2 * curvature) if curvature > 0 else 0.0
    return min(AFTER_FAILURE[1], max(AFTER_FAILURE[0], share))
