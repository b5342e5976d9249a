"""The test of order 2 at a peer's point: the true Hessian has no eigenvalue below −ε_2."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..differences.derivatives import best_derivative
from ..engine.parameters import Parameters
from ..evaluation.evaluator import Evaluator
from ..subproblems.quadratic.choice import eigenvalue_floor, least_eigenvalue
from ..taylor.faces import submatrix
from ..taylor.matrices import Array
from ..taylor.region import Box


class Curvature(NamedTuple):
    """The least eigenvalue at a point, and what follows from it."""

    eigenvalue: float
    passes: bool
    is_proved: bool

    @property
    def phi(self) -> float:
        """The greatest decrement that the curvature alone gives within the radius 1."""
        return max(0.0, -self.eigenvalue / 2)


def least_curvature(truth: Evaluator, x: Array, gradient: Array, c: Parameters) -> Curvature:
    """Judge the Hessian, less the variables that the gradient holds at a bound.

    Those have an entry above ε_1, and a step along −g that a bound cuts short. They need not lie on
    the bound, since an interior method never does.
    """
    box, free = truth.region.around(x), np.ones(len(x), bool)
    if isinstance(box, Box):
        is_held = (box.project(-gradient) != -gradient) & (abs(gradient) > c.eps[0])
        free = ~is_held & (box.lower < box.upper)
    if not free.any():
        return Curvature(np.inf, True, True)
    hessian, error = best_derivative(truth, x, 2)
    hessian = hessian if free.all() else submatrix(hessian, free)
    eigenvalue = least_eigenvalue(hessian)
    passes = eigenvalue - error >= -c.eps[1]
    is_exact = not error and truth.problem.knows(2)
    return Curvature(
        eigenvalue, passes, passes and is_exact and eigenvalue_floor(hessian) >= -c.eps[1]
    )
