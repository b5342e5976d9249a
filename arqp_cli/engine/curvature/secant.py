"""A Hessian that is learned from the gradients alone."""

from __future__ import annotations

import math

import numpy as np

from ...subproblems.measures import Measures
from ...taylor.matrices import Array, Matrix, norm
from ...taylor.secant import LARGEST_DENSE, MEMORY, corrected, secant_for
from ...taylor.secant import Secant as Memory
from ..iterate import Iterate
from ..parameters import Parameters
from ..records import Falls, Trial
from ..variants.scaling import LARGEST_WEIGHT
from .approximate import Approximate

_WILD_RHO = -10.0  # Tuned. A trial point that is worse says nothing of the curvature near x.
_TELLING_SPREAD = 100.0  # Tuned. Starts in like units seldom differ more.
_TOWARDS_ZERO = 0.9  # Tuned. A positive variable may be one that must stay so.
_LEAST_FIRST_SHARE = 1e-6  # Tuned. Of ‖x‖. One tiny variable does not stop the first step.


class Secant(Approximate):
    def __init__(self, c: Parameters) -> None:
        super().__init__(c)
        self.is_newton_like = False
        self._memory: Memory | None = None

    def matrix(self, point: Iterate) -> Matrix:
        if self._memory is None:
            c = self._c
            if c.variant == "lean" and c.sigma_rule == "adaptive" and c.q == 1:
                self.units = _units_of(point.x, point.estimates[1].value)
            self._memory = secant_for(len(point.x), self.units)
        return self._memory.matrix

    def learn(self, point: Iterate, following: Iterate, trial: Trial, accepted: bool) -> None:
        assert self._memory is not None
        if point.curvature is not self:
            self._memory.restart(point.taylor.hessian)
        if following.estimates and trial.rho > _WILD_RHO:
            s, (slope, bound, _) = following.x - point.x, following.estimates[1]
            change, error = slope - point.taylor.gradient, point.error_bounds[0] + bound
            excess = trial.current.value - trial.reached.value + float(s @ (slope - change / 2))
            doubt = trial.rounding + trial.current.bound + trial.reached.bound + error * norm(s)
            self._memory.learn(s, corrected(s, change, excess, doubt), error)
            if (next_point := following if accepted else point).curvature is self:
                next_point.rebuild()

    def first_trust_radius(self, point: Iterate, own: Measures) -> float:
        """Nothing is known of the curvature, so x alone gives the scale."""
        x, slopes, weights = point.x, point.taylor.reduced_gradient, self.units
        if weights is not None:
            x, slopes = x / weights, slopes * weights
        size, speeds = norm(x) or 1.0, slopes / (norm(slopes) or 1.0)
        falling = (x > 0) & (speeds > 0)
        edge = float(np.min(x[falling] / speeds[falling], initial=math.inf))
        return min(size, max(_TOWARDS_ZERO * edge, _LEAST_FIRST_SHARE * size))

    def confirmations(self, n: int) -> int:
        """It may hold far too much curvature in a direction that no step has taken yet."""
        return min(n, MEMORY // 2) + 1

    def patience(self, steps: int) -> int:
        """Secant steps converge slowly in many variables, and the gradient falls unevenly."""
        return steps // 4

    def extrapolate(self, point: Iterate, trial: Trial, falls: Falls, first: bool) -> float:
        """Its gradients mend a short step as cheaply."""
        return 0.0


def _units_of(x0: Array, gradient: Array) -> Array | None:
    """The sizes of x0 as weights, if the gradient confirms that they are units.

    A variable in a small unit has a large slope. One that merely lies near 0 has not.
    """
    sizes, seen = np.abs(x0), gradient != 0
    spread = sizes.max() / sizes.min() if sizes.all() and seen.any() else 0.0
    if not (_TELLING_SPREAD <= spread <= LARGEST_WEIGHT and len(x0) <= LARGEST_DENSE):
        return None
    slopes, logs = np.log(np.abs(gradient[seen])), np.log(sizes[seen])
    return sizes / sizes.min() if np.var(slopes + logs) < np.var(slopes) else None
