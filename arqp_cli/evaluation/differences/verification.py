"""Compare a derivative that the user gives with differences of the order below it.

Central differences along a direction are taken over many decades of steps. A derivative is called
wrong only if the differences agree with each other far better than any of them agrees with it.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from ...numerics.matrices import Array, norm, probe
from ...numerics.squares import column_norms
from ...numerics.tensors import Tensor
from ...support.limits import MAX_DEGREE
from ..evaluator import JACOBIAN, RESIDUALS, Evaluator

_STEPS = 10.0 ** -np.arange(2, 10)  # Derived. They span the best step for any usable precision.
_CLEAR_GAP = 30.0  # Derived. Of seven spreads, the least is seldom this far below the error.
_HARMLESS = 1e-4  # Derived. A smaller share of a derivative is within the least usual ω.
_NAMES = ("fun", "jac", "hess", *(f"higher[{i}]" for i in range(MAX_DEGREE)))


def wrong_derivative(
    evaluator: Evaluator, x: Array, orders: Sequence[int], gradient_noise: float
) -> tuple[int, str] | None:
    """Return the first of these orders that is wrong near x, with a message; None if none is.

    Each is tested along the gradient and along a random direction, both in the units of x.
    """
    x, sizes = _inside(evaluator, x)
    for order in orders:
        (given,) = evaluator.values([x], order)
        (gradient,) = evaluator.values([x], 1) if 1 in orders else [1.0]
        if given is None or gradient is None:
            return None
        steepest = sizes * gradient
        for v in sizes * steepest / (norm(steepest) or 1.0), sizes * probe(len(x)):
            claimed = np.atleast_1d(_applied(given, v))
            found = disagreement(partial(_lower_order, evaluator, order, v), x, v, claimed)
            slack = gradient_noise * norm(v) if order == 1 else 0.0
            if found is not None and norm(claimed - found) > _HARMLESS * norm(found) + slack:
                return order, _message(order, claimed, found)
    return None


def wrong_jacobian(evaluator: Evaluator, x: Array) -> tuple[int, str] | None:
    """The same for a fit's Jacobian. Unlike the gradient, it does not vanish at a minimizer."""
    x, sizes = _inside(evaluator, x)
    (jacobian,) = evaluator.values([x], JACOBIAN)
    if jacobian is None:
        return None
    directions, columns = [sizes], column_norms(jacobian)
    if columns is not None and 0 < (parts := columns * sizes).max() < math.inf:
        # Here every variable changes r alike, so that a small column cannot hide.
        least = parts[parts >= _HARMLESS**2 * parts.max()].min()
        directions.append(sizes * np.fmin(1.0, least / parts))
    for v in np.array(directions) * probe(len(x)):
        claimed = jacobian @ v
        found = disagreement(partial(evaluator.values, quantity=RESIDUALS), x, v, claimed)
        if found is not None and norm(claimed - found) > _HARMLESS * norm(found):
            return 1, _message(1, claimed, found)
    return None


def _inside(evaluator: Evaluator, x: Array) -> tuple[Array, Array]:
    """Return a point near x with room for every step, and the variables' sizes there."""
    sizes = np.where(x == 0, 1.0, np.abs(x))
    sides, steps = evaluator.region.inward(x, _STEPS[0] * sizes, 2)
    return evaluator.region.project(x + sides * steps), np.where(sides, steps / _STEPS[0], sizes)


def _applied(derivative: Any, v: Array) -> Any:
    return (derivative.matrix(v) if isinstance(derivative, Tensor) else derivative) @ v


def _lower_order(evaluator: Evaluator, order: int, v: Array, points: list[Array]) -> list[Any]:
    """Return the values whose derivative along v is that of `order`, applied to v."""
    values = evaluator.values(points, order - 1)
    return [each if each is None or order <= 2 else _applied(each, v) for each in values]


def disagreement(
    function: Callable[[list[Array]], list[Any]], x: Array, v: Array, claimed: Array
) -> Array | None:
    """Return the derivative of `function` along v by differences, if it clearly is not `claimed`.

    Central differences are taken over eight decades of steps. The two neighbours that agree best
    give the answer, and no step at all may come near the claim.
    """
    values, quotients = function([x + sign * h * v for h in _STEPS for sign in (1, -1)]), []
    for h, ahead, behind in zip(_STEPS, values[::2], values[1::2], strict=True):
        if ahead is not None and behind is not None and np.isfinite(change := ahead - behind).all():
            quotients.append(np.atleast_1d(change / (2 * h)))
    # Equal values show a plateau or a short format, not a slope of zero.
    pairs = [(norm(a - b), b) for a, b in itertools.pairwise(quotients) if a.any() and b.any()]
    if not pairs:
        return None
    spread, best = min(pairs, key=lambda pair: pair[0])
    gap = min(norm(claimed - quotient) for quotient in quotients)
    return best if gap > _CLEAR_GAP * spread and gap > 0.5 * norm(claimed - best) else None


def _message(order: int, claimed: Array, found: Array) -> str:
    ratio = float(claimed @ found / (found @ found))
    gap = norm(claimed - found) / norm(found)
    how = f"it is off by {gap:.2%}"
    if gap > 0.1 and math.isclose(abs(ratio) * norm(found), norm(claimed), rel_tol=1e-3):
        how = f"it gives {ratio:.3g} times their value"
    if order == 2:
        how += " (for a Fisher or Gauss-Newton matrix, give curvature='approximate')"
    given, lower = _NAMES[order], _NAMES[order - 1]
    return f"{given} disagrees with differences of {lower}: along one direction {how}"
