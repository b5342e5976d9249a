"""The noise of a function or of its gradient, from eight values on a short line through x.

It is the residual of a quadratic fit, after ECnoise (Moré and Wild, SIAM J. Sci. Comput. 33, 2011).
Every estimate of error on the user's code rests on it, and so on its two rules:

- Equal values are evidence of rounding. The line grows until they differ.
- One jump is not noise. It is an edge, and the line turns away from it.
"""

from __future__ import annotations

import itertools
import math
from typing import Any, NamedTuple

import numpy as np

from ..evaluation.values import Quantity
from ..taylor.matrices import EPSILON, Array, norm
from ..taylor.region import JUMP
from .probes import Prober

_NODES = np.array([-1.0, -0.69, -0.37, 0.0, 0.23, 0.53, 0.77, 1.0])
"""Derived. Uneven, so that they cannot fall in step with the grid of a short format."""
_SMOOTH_FALL = 10.0  # Derived. Two more degrees seldom cut a random residual so much.
_WIDER, _NARROWER = 100.0, 30.0  # Customary. ECnoise moves by 100; unlike factors cannot cycle.
_RESPACINGS, _BISECTIONS = 9, 40  # Limit. Enough to go from a few roundings of x to its size.
_DEVIATIONS = 2.5  # Derived. Uniform noise reaches 1.7 deviations, and normal noise seldom 2.5.
REVISED = 4.0
"""Derived. Eight values fix a level to a factor of 2, so two levels may differ by this."""


class Noise(NamedTuple):
    level: float
    """An estimated bound on the error of one value. NaN if the values tell nothing."""
    rounding: float
    """The level that double precision alone would explain."""


def noise_along(prober: Prober, order: Quantity, x: Array, spacing: Array) -> Noise:
    """The noise of f, or of the gradient, on the line x + t spacing for |t| ≤ 1 to begin with."""
    found, turned, plateau = Noise(math.nan, 0.0), False, False
    stair = math.inf
    longest = np.maximum(np.maximum(np.abs(x), 1.0), np.abs(spacing))
    for _ in range(_RESPACINGS):
        nodes, spacing = _line(prober, x, np.clip(spacing, -longest, longest), turned)
        values = prober.values((x + t * spacing for t in nodes), order)
        centre = values[int(np.argmin(np.abs(nodes)))]
        if not (_is_usable(centre) and spacing.any()):
            break
        changes = [v - centre if _is_usable(v) else math.nan * centre for v in values]
        table = np.array(changes).reshape(len(nodes), -1)
        distances = np.array([norm(row) for row in table])
        if (beyond := _beyond_an_edge(distances)).any():
            ahead, behind = beyond[nodes > 0].any(), beyond[nodes < 0].any()
            if turned or (ahead and behind):
                spacing = spacing / _NARROWER
            else:
                # Stairs would recur on the open side, if the line is long enough.
                jumped = np.isfinite(distances).all()
                turned, spacing = True, (-1 if ahead else 1) * (_WIDER if jumped else 1) * spacing
            continue
        level, finer = (_DEVIATIONS * _residual(nodes, table, degree) for degree in (2, 4))
        # Rounding x itself moves the value too.
        slope = norm(table[-1] - table[0]) / np.ptp(nodes) / norm(spacing)
        rounding = EPSILON * (norm(np.ravel(centre)) + slope * norm(x))
        repeats = sum(np.array_equal(a, b) for a, b in itertools.pairwise(table))
        if distances.any() and (plateau or (distances == 0).sum() > 1) and level > JUMP * rounding:
            nearest = nodes[np.argmin(np.where(distances > 0, distances, math.inf))]
            if not (stair := _stair(prober, order, x, nearest * spacing, centre)):
                return Noise(0.0, rounding)
        # On a line so long that any shape can show, the height of a stair says more than the fit.
        if JUMP * np.abs(spacing / np.maximum(np.abs(x), 1.0)).max() > 1 and stair < math.inf:
            return Noise(stair, rounding)
        if 2 * repeats > len(nodes):
            if distances.any():
                found = Noise(max(level, distances[distances > 0].min() / 2), rounding)
            widest = np.minimum(longest, np.maximum(*prober.rooms(x)))
            if (np.abs(spacing) >= widest)[spacing != 0].all():
                break
            plateau, spacing = not distances.any(), _WIDER * spacing
        elif level > _SMOOTH_FALL * max(finer, rounding):
            found, plateau, spacing = Noise(finer, rounding), False, spacing / _NARROWER
        else:
            return Noise(level, rounding)
    return found


def _line(prober: Prober, x: Array, spacing: Array, turned: bool) -> tuple[Array, Array]:
    """The nodes and the spacing. Near an edge or a bound, the line starts at x and leads inward."""
    sides, steps = prober.inward(x, np.abs(spacing), 1)
    one_sided = turned or (sides * steps).any()
    return (_NODES + 1) / 2 if one_sided else _NODES, np.where(
        sides, sides, np.sign(spacing)
    ) * steps


def _is_usable(value: Any) -> bool:
    return value is not None and bool(np.isfinite(value).all())


def _beyond_an_edge(distances: Array) -> Any:
    """The values that are missing, or that one jump parts from the value at x."""
    if not np.isfinite(distances).all():
        return ~np.isfinite(distances)
    ranked = np.sort(distances)
    gaps = np.diff(ranked)
    near = ranked[k := int(gaps.argmax())]
    # Beside values that repeat, a jump may be the first of many stairs.
    is_jump = gaps[k] > JUMP * (near if k else ranked[-1] - ranked[1]) and (near > 0 or not k)
    return (distances > near) & is_jump


def _stair(prober: Prober, order: Quantity, x: Array, step: Array, centre: Any) -> float:
    """The stair with which the plateau at x ends, by bisection; 0 if it ends as a hinge's does."""
    level, changed, t = 0.0, 1.0, 1.0
    rises: list[float] = []
    for _ in range(_BISECTIONS):
        (value,) = prober.values([x + t * step], order)
        rise = norm(np.ravel(value - centre)) if _is_usable(value) else 0.0
        if rise in rises:
            return min(rises)
        level, changed = (level, t) if rise else (t, changed)
        rises += [rise] * (rise > 0)
        t = (level + changed) / 2
    return min(rises) if rises and JUMP**2 * rises[-1] > rises[0] else 0.0 if rises else math.inf


def _residual(nodes: Array, table: Array, degree: int) -> float:
    basis = np.linalg.qr(np.vander(nodes, degree + 1))[0]
    left = table - basis @ (basis.T @ table)
    return norm(left.ravel()) / math.sqrt(len(nodes) - degree - 1)
