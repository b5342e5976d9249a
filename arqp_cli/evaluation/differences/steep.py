"""Finite stand-ins for derivatives that are infinite on a bound, as that of √x is at 0.

Such a point is often the minimizer, so the run must be able to land on it. The quotient over a
short step inward is steep and has the right sign, which is all that a variable on its bound needs.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from ...numerics.matrices import EPSILON, Array, Sparse
from ...numerics.region import Box
from ..evaluator import Evaluator, Quantity


def with_finite_slopes(evaluator: Evaluator, x: Array, slopes: Any, of: Quantity) -> Any:
    """Return a gradient, or a dense Jacobian, `of` f or of the residuals."""
    region = evaluator.region
    if not (isinstance(region, Box) and isinstance(slopes, np.ndarray)):
        return slopes
    if np.isfinite(slopes).all():
        return slopes
    sides, lengths = region.inward(x, math.sqrt(EPSILON) * np.maximum(np.abs(x), 1.0), 1)
    is_steep = _is_on_a_bound(region, x) & ~np.isfinite(np.atleast_2d(slopes)).all(axis=0)
    found, (centre,) = slopes.copy(), evaluator.values([x], of)
    for i in np.flatnonzero(is_steep).tolist():
        beside, h = x.copy(), sides[i] * lengths[i]
        beside[i] += h
        (value,) = evaluator.values([beside], of)
        if value is not None and centre is not None:
            found[..., i] = (value - centre) / h if h else 0.0
    return found


def with_finite_curvature(evaluator: Evaluator, x: Array, hessian: Any) -> Any:
    """Return a Hessian with zeros for what is not finite in the rows of variables on a bound."""
    region = evaluator.region
    if not (isinstance(region, Box) and isinstance(hessian, np.ndarray | Sparse)):
        return hessian
    entries = hessian.data if isinstance(hessian, Sparse) else hessian
    if (is_finite := np.isfinite(entries)).all():
        return hessian
    on_bound = _is_on_a_bound(region, x)
    if isinstance(hessian, Sparse):
        is_excused = on_bound[hessian.pattern.rows] | on_bound[hessian.pattern.indices]
        return replace(hessian, data=np.where(is_excused & ~is_finite, 0.0, entries))
    return np.where((on_bound | on_bound[:, None]) & ~is_finite, 0.0, entries)


def _is_on_a_bound(box: Box, x: Array) -> Any:
    return (x == box.lower) | (x == box.upper)
