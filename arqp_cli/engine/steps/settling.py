"""`ftol`: stop once the decrease that is left no longer matters. This claims no certificate.

That decrease is the quadratic model's, without σ and far beyond the reach. So neither a large σ
nor a short step can pass for the end.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ...subproblems.digits import ROUGHLY
from ...subproblems.quadratic.bounded import quadratic_in
from ...subproblems.quadratic.secular import Ball
from ...taylor.matrices import EPSILON, Array, Operator, diagonal_of, norm, plus_diagonal
from ..records import Stop
from ..state import State
from ..status import Status
from .trust_radius import FAR

_ROUNDINGS = 100  # Rounding: of a matrix's diagonal, and of the squares of x.


class Tolerances(NamedTuple):
    ftol: float = 0.0
    floor: float = 1.0
    """The decrease is compared with ftol max(floor, |f|). A fit has 0, and so no units."""
    xtol: float = 0.0
    """SciPy's: the step that is left is below xtol (xtol + ‖x‖)."""
    at_worst: float = 0.0
    """The ftol that will do for a run which rounding or noise has stopped."""


class Settling:
    def __init__(self, tolerances: Tolerances, x0: Array) -> None:
        self._wanted, self._x0 = tolerances, x0
        self._passed: list[Array] = []
        """The points in a row at which little seemed to be left."""

    def __call__(self, state: State, decrement: float) -> Stop | None:
        """`decrement` is that of the next step, which is no more than what is left."""
        point, (ftol, _, xtol, _) = state.point, self._wanted
        if point.value is None or not (ftol or xtol):
            return None
        stop = self._test(state, ftol) if xtol or decrement <= self._level(state, ftol) else None
        if not stop:
            self._passed.clear()
        elif not self._passed or self._passed[-1] is not point.x:
            self._passed.append(point.x)
        return stop if len(self._passed) >= point.curvature.confirmations(len(point.x)) else None

    def instead_of(self, stop: Stop, state: State) -> Stop:
        """A run that can go no further has settled, if little is left."""
        ftol = max(self._wanted.ftol, self._wanted.at_worst)
        known = ftol and state.point.value is not None and 1 in state.point.estimates
        return (known and stop.status.is_stuck and self._test(state, ftol)) or stop

    def _level(self, state: State, ftol: float) -> float:
        point, floor = state.point, self._wanted.floor
        assert point.value is not None
        level = ftol * max(floor, abs(point.value.value))
        if floor or isinstance(hessian := point.taylor.hessian, Operator):
            return level if floor else max(level, point.resolution)
        # Where the residuals vanish all of f is left, until it is what rounding x would leave.
        sizes = np.maximum(np.abs(point.x), np.abs(self._x0)) * EPSILON
        return max(level, _ROUNDINGS * float(np.abs(diagonal_of(hessian)) @ sizes**2))

    def _test(self, state: State, ftol: float) -> Stop | None:
        point, weights, xtol = state.point, state.regularization.weights, self._wanted.xtol
        taylor, units = (
            state.regularization.in_own_norm(point).taylor,
            1 if weights is None else weights,
        )
        if taylor.degree == 1:
            return None
        hessian = taylor.hessian
        if not isinstance(hessian, Operator):
            # Rounding must not bend a flat direction downward.
            hessian = plus_diagonal(hessian, _ROUNDINGS * EPSILON * np.abs(diagonal_of(hessian)))
        size = max(norm(point.x / units), norm(self._x0 / units), state.regularization.trust_radius)
        solver = quadratic_in(taylor.region, taylor.gradient, hessian, None)
        step, _, left, _ = solver.solve(Ball(FAR * size, ROUGHLY))
        if 0 <= left <= self._level(state, ftol) < math.inf:
            return Stop(Status.SETTLED, f"the decrease that is left is about {left:.1e}")
        if (length := norm(step * units)) < xtol * (xtol + norm(point.x)):
            return Stop(Status.SETTLED, f"the step that is left has a length of {length:.1e}")
        return None
