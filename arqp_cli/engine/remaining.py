"""What is left to gain at a point, by the quadratic model without σ.

With a positive definite Hessian the remaining decrease is ½ g'H⁻¹g, half of Newton's decrement
squared. It is taken over a ball far larger than x, so that neither a large σ nor a short step can
pass for the end of a run.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..subproblems.digits import ROUGHLY
from ..subproblems.quadratic.bounded import quadratic_in
from ..subproblems.quadratic.secular import Ball
from ..taylor.matrices import EPSILON, Array, Operator, diagonal_of, norm, plus_diagonal
from .iterate import Iterate
from .state import State
from .steps.trust_radius import FAR

_ROUNDINGS = 100  # Rounding: of a matrix's diagonal, and of the squares of x.


class Remaining(NamedTuple):
    """The quadratic model's decrement at its minimizer, and the distance to that."""

    decrease: float
    step_length: float


def remaining(state: State, x0: Array) -> Remaining:
    """Return what is left at the state's point, whose polynomial has degree 2 or more."""
    point, model_norm = state.point, state.regularization.norm
    taylor = model_norm.measures(point).taylor
    hessian = taylor.hessian
    if not isinstance(hessian, Operator):
        # Rounding must not give a flat direction a negative curvature.
        hessian = plus_diagonal(hessian, _ROUNDINGS * EPSILON * np.abs(diagonal_of(hessian)))
    size = max(model_norm.length(point.x), model_norm.length(x0), state.regularization.trust_radius)
    solver = quadratic_in(taylor.region, taylor.gradient, hessian, None)
    found = solver.solve(Ball(FAR * size, ROUGHLY))
    return Remaining(found.decrement, norm(model_norm.unscaled(found.step)))


def decrease_lost_to_rounding(point: Iterate, x0: Array) -> float:
    """Return, with a margin, the decrease that rounding x alone leaves at a minimizer."""
    hessian = point.taylor.hessian
    if isinstance(hessian, Operator):
        return point.resolution
    spacing = np.maximum(np.abs(point.x), np.abs(x0)) * EPSILON
    return _ROUNDINGS * float(np.abs(diagonal_of(hessian)) @ spacing**2)
