"""Measure the noise of f, its gradient or its residuals, from eight values on a line through x.

The noise is the residual of a quadratic fit, after ECnoise (Moré and Wild, SIAM J. Sci. Comput. 33,
2011). Two rules extend that to the functions that people have:

- Equal values are evidence of a short format. The line grows until they differ.
- One jump is not noise. It is the edge of the domain, and the line turns away from it.
"""

from __future__ import annotations

import itertools
import math
import statistics
from typing import Any, NamedTuple

import numpy as np

from ..numerics.accuracy import JUMP, is_jump
from ..numerics.matrices import EPSILON, Array, norm, probe
from .evaluator import Evaluator, Quantity

USUAL_SHARE = 1e-5
"""Rounding: this share of |x_i| is about the best central interval if f varies on the scale of
x."""
_NODES = np.array([-1, -math.log(2), -1 / math.e, 0, 5**0.5 - 2, 2**0.5 / 2.7, math.pi / 4, 1])
"""Derived. The nodes are irrational, so that they cannot fall in step with a short format's
grid."""
_SMOOTH_RATIO = 10.0  # Derived. Two more degrees seldom cut a random residual so much.
_WIDER, _NARROWER = 100.0, 30.0  # Customary. ECnoise moves by 100; unlike factors cannot cycle.
_RESPACINGS, _BISECTIONS = 9, 40
"""Limit. These are enough to go from a few roundings of x to its size."""
DEVIATIONS = 2.5
"""Derived. Uniform noise reaches 1.7 deviations, and normal noise seldom 2.5."""
_CANCELLATION = 100.0  # Rounding: ordinary cancellation multiplies the error by up to this.


class Measurement(NamedTuple):
    """The noise that was found on one line."""

    level: float
    """An estimated bound on the error of one value. NaN if the values tell nothing."""
    rounding: float
    """The level that double precision alone would explain."""

    @property
    def beyond_rounding(self) -> float:
        """The level; or 0 if it is that of a clean function in double precision."""
        return 0.0 if self.level <= _CANCELLATION * self.rounding else self.level


def spacing_for(x: Array, share: float = USUAL_SHARE, at_zero: float = 1.0) -> Array:
    """Return a move of each variable by this share of its size or of `at_zero`, in mixed signs."""
    return np.asarray(share * np.where(x == 0, at_zero, np.abs(x)) * np.sign(probe(len(x))))


def measure_noise(
    evaluator: Evaluator, quantity: Quantity, x: Array, spacing: Array
) -> Measurement:
    """Return the noise on the line x + t spacing, with |t| ≤ 1 to begin with."""
    found, one_sided, was_plateau = Measurement(math.nan, 0.0), False, False
    stair = math.inf
    sizes = np.maximum(np.abs(x), 1.0)
    longest = np.maximum(sizes, np.abs(spacing))
    for _ in range(_RESPACINGS):
        nodes, spacing = _line(evaluator, x, np.clip(spacing, -longest, longest), one_sided)
        values = evaluator.values((x + t * spacing for t in nodes), quantity)
        centre = values[int(np.argmin(np.abs(nodes)))]
        if not (_is_usable(centre) and spacing.any()):
            break
        changes = [v - centre if _is_usable(v) else math.nan * centre for v in values]
        table = np.array(changes).reshape(len(nodes), -1)
        distances = np.array([norm(row) for row in table])
        beyond = _beyond_an_edge(distances)
        if beyond.any():
            ahead, behind = beyond[nodes > 0].any(), beyond[nodes < 0].any()
            if one_sided or (ahead and behind):
                spacing = spacing / _NARROWER
            else:
                # Stairs would recur on the open side, if the line is long enough.
                factor = _WIDER if np.isfinite(distances).all() else 1.0
                one_sided, spacing = True, (-factor if ahead else factor) * spacing
            continue
        level, finer = (DEVIATIONS * _residual(nodes, table, degree) for degree in (2, 4))
        # Rounding x itself moves the value too.
        slope = norm(table[-1] - table[0]) / np.ptp(nodes) / norm(spacing)
        rounding = EPSILON * (norm(np.ravel(centre)) + distances.max() + slope * norm(x))
        leaves_plateau = distances.any() and (was_plateau or (distances == 0).sum() > 1)
        if leaves_plateau and is_jump(level, rounding):
            nearest = nodes[np.argmin(np.where(distances > 0, distances, math.inf))]
            stair = _stair(evaluator, quantity, x, nearest * spacing, centre)
            if not stair:
                return Measurement(0.0, rounding)
        # On a line so long that any shape can show, the height of a stair says more than the fit.
        if stair < math.inf and JUMP * np.abs(spacing / sizes).max() > 1:
            return Measurement(stair, rounding)
        repeats = sum(np.array_equal(a, b) for a, b in itertools.pairwise(table))
        if 2 * repeats > len(nodes):
            if distances.any():
                found = Measurement(max(level, distances[distances > 0].min() / 2), rounding)
            widest = np.minimum(longest, np.maximum(*evaluator.region.rooms(x)))
            if (np.abs(spacing) >= widest)[spacing != 0].all():
                break
            was_plateau, spacing = not distances.any(), _WIDER * spacing
        elif level > _SMOOTH_RATIO * max(finer, rounding):
            found, was_plateau, spacing = Measurement(finer, rounding), False, spacing / _NARROWER
        else:
            return Measurement(level, rounding)
    return found


def _line(evaluator: Evaluator, x: Array, spacing: Array, one_sided: bool) -> tuple[Array, Array]:
    """Return the nodes and the spacing. Near an edge or a bound, the line leads inward from x."""
    sides, steps = evaluator.region.inward(x, np.abs(spacing), 1)
    nodes = (_NODES + 1) / 2 if one_sided or (sides * steps).any() else _NODES
    return nodes, np.where(sides, sides, np.sign(spacing)) * steps


def _is_usable(value: Any) -> bool:
    return value is not None and bool(np.isfinite(value).all())


def _beyond_an_edge(distances: Array) -> Any:
    """Return a mask of the values that are missing, or that one jump parts from the value at x."""
    if not np.isfinite(distances).all():
        return ~np.isfinite(distances)
    ranked = np.sort(distances)
    gaps = np.diff(ranked)
    k = int(gaps.argmax())
    if k == 0:
        # x itself is apart from all the others.
        return (distances > 0) & is_jump(gaps[0], ranked[-1] - ranked[1])
    # Beside values that repeat, a jump may be the first of many stairs.
    return (distances > ranked[k]) & (ranked[k] > 0 and is_jump(gaps[k], ranked[k]))


def _stair(evaluator: Evaluator, quantity: Quantity, x: Array, step: Array, centre: Any) -> float:
    """Return the height of the stair that ends the plateau at x; 0 if it ends as a hinge does."""
    level, changed, t = 0.0, 1.0, 1.0
    rises: list[float] = []
    for _ in range(_BISECTIONS):
        (value,) = evaluator.values([x + t * step], quantity)
        rise = norm(np.ravel(value - centre)) if _is_usable(value) else 0.0
        if rise in rises:
            return min(rises)
        if rise:
            rises.append(rise)
            changed = t
        else:
            level = t
        t = (level + changed) / 2
    if not rises:
        return math.inf
    # Towards a hinge, the rise vanishes with the distance.
    return min(rises) if JUMP**2 * rises[-1] > rises[0] else 0.0


def _residual(nodes: Array, table: Array, degree: int) -> float:
    """Return the standard deviation that a polynomial fit of this degree leaves."""
    basis = np.linalg.qr(np.vander(nodes, degree + 1))[0]
    left = table - basis @ (basis.T @ table)
    return norm(left.ravel()) / math.sqrt(len(nodes) - degree - 1)


_TINY_MOVE = 1e-13  # Rounding: a move by this share of |x_i| still changes each variable.
_MAX_CONDITION = 1e4
"""Tuned. This is the largest expected relative change of f per relative change of x."""
_FURTHER_MOVES = 0.3, 0.6  # Tuned. With four values, the estimate is seldom off by a factor of 2.
_STRAIGHT = 30.0  # Derived. Noise leaves both values so near to a line once in about 500 times.


def noise_beyond(evaluator: Evaluator, x: Array, value: float, assumed: float) -> float:
    """Return a bound on the noise at x, where f is `value`; or 0 if it is within that `assumed`.

    It is NaN where the values might be those of ripples, or of an edge of f's domain.

    It moves x so little that nothing but noise can change f. One call tests for noise, and two more
    estimate it. That is far cheaper than `measure_noise`, but misses the stairs of a short format
    and the error of an adaptive solver.
    """
    spacing = spacing_for(x, _TINY_MOVE)
    sides, steps = evaluator.region.inward(x, np.abs(spacing), 1)
    move = np.where(sides, sides, np.sign(spacing)) * steps
    (beside,) = evaluator.values([x + move], 0)
    allowed = _MAX_CONDITION * _TINY_MOVE * abs(value) + 2 * assumed
    if beside is None or not allowed < abs(beside - value) < math.inf:
        return 0.0
    between = evaluator.values([x + t * move for t in _FURTHER_MOVES], 0)
    if not all(each is not None and math.isfinite(each) for each in between):
        return math.nan
    values = [value, *between, beside]
    on_line = (value + t * (beside - value) for t in _FURTHER_MOVES)
    bend = max(abs(each - linear) for each, linear in zip(between, on_line, strict=True))
    _, middle, widest = np.sort(np.diff(np.sort(values)))
    if abs(beside - value) > _STRAIGHT * bend or is_jump(widest, middle):
        return math.nan
    return DEVIATIONS * statistics.stdev(values)
