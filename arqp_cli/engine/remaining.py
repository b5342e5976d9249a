"""What is left to gain at a point, by the quadratic model without σ.

With a positive definite Hessian the remaining decrease is ½ g'H⁻¹g, half of Newton's decrement
squared. It is taken over a ball far larger than any step, so that neither a large σ nor a short
step can pass for the end of a run.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..numerics.matrices import (
    EPSILON,
    Array,
    Matrix,
    Operator,
    congruent,
    diagonal_of,
    known_diagonal,
    norm,
    plus_diagonal,
)
from ..numerics.subproblems.quadratic.bounded import quadratic_in
from ..numerics.subproblems.quadratic.secular import ROUGHLY, Ball
from .iterate import Iterate
from .state import State
from .steps.trust_radius import FAR

_ROUNDINGS = 100  # Rounding: of a matrix's diagonal.


class Remaining(NamedTuple):
    """The quadratic model's decrement at its minimizer, and the distance to that."""

    decrease: float
    step_length: float


def remaining(state: State, x0: Array) -> Remaining:
    """Return what is left at the state's point, whose polynomial has degree 2 or more."""
    point, model_norm = state.point, state.regularization.norm
    matrix = point.curvature.gauss_newton_matrix(point)
    if matrix is not None and (diagonal := known_diagonal(matrix)) is not None:
        return _in_units_of_columns(point, matrix, diagonal)
    taylor = model_norm.measures(point).taylor
    hessian = taylor.hessian
    if not isinstance(hessian, Operator):
        # Rounding must not give a flat direction a negative curvature.
        hessian = plus_diagonal(hessian, _ROUNDINGS * EPSILON * np.abs(diagonal_of(hessian)))
    size = max(model_norm.length(point.x), model_norm.length(x0), state.regularization.trust_radius)
    solver = quadratic_in(taylor.region, taylor.gradient, hessian, None)
    found = solver.solve(Ball(FAR * size, ROUGHLY))
    return Remaining(found.decrement, norm(model_norm.unscaled(found.step)))


def _in_units_of_columns(point: Iterate, matrix: Matrix, diagonal: Array) -> Remaining:
    """Return what Gauss-Newton's step gains, however long it is. No unit of x enters this."""
    assert point.value is not None
    units, taylor = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1.0)), point.taylor
    solver = quadratic_in(
        taylor.region.scaled(units), units * taylor.gradient, congruent(matrix, units), None
    )
    # With columns of length 1, only a singular value below rounding gives a longer step.
    found = solver.solve(Ball(math.sqrt(abs(point.value.value)) / EPSILON, ROUGHLY))
    return Remaining(found.decrement, norm(units * found.step))
