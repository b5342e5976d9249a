"""A group partially separable function as ½‖r‖², where all its groups are squares."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...numerics.matrices import Array
from .evaluator import Point, Separable
from .partials import Partials

_ARGUMENTS = (1.0, -1.0, 0.0, 0.37, -2e-3, 41.0, -5e4)
"""Limit. Any arguments will do that have both signs and many sizes."""


def residual_weights(function: Separable) -> Array | None:
    """The w for which the residuals are w times the groups' arguments; None if there is none."""
    structure, groups = function.structure, function.groups
    curved = groups.members
    parts = structure.linear[curved:].data, structure.weights[curved:].data
    if not curved or any(part.any() for part in (*parts, structure.constant[curved:])):
        return None

    def values(argument: float) -> Array:
        return Partials(groups, np.full(len(structure.scale), argument), np.float64)[0]

    with np.errstate(all="ignore"):
        unit = values(1.0)
        squares = all(np.allclose(values(a), unit * a * a, rtol=1e-12, atol=0) for a in _ARGUMENTS)
    weights = 2 * unit * structure.scale[:curved]
    return np.sqrt(weights) if squares and (weights >= 0).all() else None


def residuals(point: Point, weights: Array) -> Array:
    return weights * point.arguments[: len(weights)]


def jacobian(point: Point, weights: Array) -> Any:
    """An array, or a SciPy sparse array where the Hessian is sparse."""
    rows = point.function.assembly.whole_jacobian(point.jacobian)
    return (
        rows * weights[:, None]
        if isinstance(rows, np.ndarray)
        else rows.multiply(weights[:, None]).tocsr()
    )
