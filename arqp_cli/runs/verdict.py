"""The test on true values: for every peer, and for our method too under shared noise."""

from __future__ import annotations

import contextlib
import itertools
import math
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..core.parameters import Parameters
from ..core.records import Stop
from ..ending.outcome import Outcome
from ..evaluation.differences.derivatives import best_derivative
from ..evaluation.evaluator import Evaluator
from ..numerics.compact import submatrix
from ..numerics.matrices import Array, norm, to_dense
from ..numerics.region import Box
from ..numerics.subproblems.quadratic.choice import eigenvalue_floor, least_eigenvalue
from ..settings.choices import HIGHEST_PEER_ORDER
from ..support.errors import BudgetExhausted
from ..support.status import Status

if TYPE_CHECKING:
    from .result import Result


def criticality(truth: Evaluator, x: Array, gradient: Array) -> float:
    """Return ‖P(x − g) − x‖. Projecting the displacement loses no digits to a large x."""
    return norm(truth.region.around(x).project(-gradient))


@np.errstate(all="ignore")
def by_true_values(result: Result) -> Outcome:
    """Return our method's outcome, with the status that a peer would have at its last point."""
    c, outcome, truth = result.settings, result.outcome, result.truth
    stop, passes = outcome.stop, None
    is_open = stop.certificate == "estimated" or (
        stop.status.is_stuck and c.q <= HIGHEST_PEER_ORDER
    )
    if truth and is_open and c.tests_gradient:
        with contextlib.suppress(BudgetExhausted):
            gradient = best_derivative(truth, outcome.x, 1).value
            passes = criticality(truth, outcome.x, gradient) <= c.eps[0] and (
                c.q == 1 or least_curvature(truth, outcome.x, gradient, c).passes
            )
    if passes is None or passes == stop.status.is_success:
        return outcome
    if passes:
        message = f"the true derivatives are within eps, although {stop.message}"
        return replace(outcome, stop=Stop(Status.CONVERGED, message, "estimated"))
    message = "the noisy derivatives are within eps, but the true ones are not"
    return replace(outcome, stop=Stop(Status.STALLED, message))


_MOST_DEGENERATE, _LARGEST_DENSE = 8, 200
"""Limit. Past these, negative curvature fails a point even if the bounds block it."""


class Curvature(NamedTuple):
    """The least curvature at a point, and what follows from it."""

    value: float
    passes: bool
    is_proved: bool

    @property
    def phi(self) -> float:
        """The greatest decrement that the curvature alone gives within the radius 1."""
        return max(0.0, -self.value / 2)


def least_curvature(truth: Evaluator, x: Array, gradient: Array, c: Parameters) -> Curvature:
    """Judge the Hessian along the directions that the bounds allow.

    An interior method never lands on a bound, so one within ε_1 counts as reached. A variable whose
    gradient entry is above ε_1 is held by its bound, and is left out.
    """
    box, free, inward = truth.region.around(x), np.ones(len(x), bool), np.zeros(len(x))
    if isinstance(box, Box):
        is_held = (box.project(-gradient) != -gradient) & (abs(gradient) > c.eps[0])
        free = ~is_held & (box.lower < box.upper)
        inward = 1.0 * (-box.lower <= c.eps[0]) - (box.upper <= c.eps[0])
    if not free.any():
        return Curvature(np.inf, True, True)
    hessian, error, _ = best_derivative(truth, x, 2)
    hessian, inward = hessian if free.all() else submatrix(hessian, free), inward[free]
    least = least_eigenvalue(hessian)
    if least - error >= -c.eps[1]:
        is_exact = not error and truth.problem.knows(2)
        return Curvature(least, True, is_exact and eigenvalue_floor(hessian) >= -c.eps[1])
    is_affordable = np.count_nonzero(inward) <= _MOST_DEGENERATE and len(inward) <= _LARGEST_DENSE
    if inward.any() and is_affordable and math.isfinite(least):
        least = _least_on_cone(to_dense(hessian), inward)
    return Curvature(least, least - error >= -c.eps[1], False)


def _least_on_cone(hessian: Array, inward: Array) -> float:
    """Return the least v'Hv over unit vectors with inward ∘ v ≥ 0.

    It is reached inside some face of that cone, and there v is the face's lowest eigenvector.
    """
    least, degenerate = math.inf, np.flatnonzero(inward)
    for choice in itertools.product((True, False), repeat=len(degenerate)):
        face = inward == 0
        face[degenerate] = choice
        if face.any():
            values, vectors = np.linalg.eigh(hessian[np.ix_(face, face)])
            signed = inward[face] * vectors[:, 0]
            if signed.min() >= 0 or signed.max() <= 0:
                least = min(least, float(values[0]))
    return least
