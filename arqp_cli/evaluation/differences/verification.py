"""Compare a derivative that the user gives with differences of the order below it.

A quick test comes first: the trapezoid rule must hold over one short step. Only if it fails are
central differences taken, over many decades of steps. A derivative is called wrong only if those
agree with each other far better than any of them agrees with it.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from ...numerics.matrices import EPSILON, Array, norm, probe
from ...numerics.squares import column_norms
from ...numerics.tensors import Tensor
from ...support.limits import MAX_DEGREE
from ..evaluator import JACOBIAN, RESIDUALS, Evaluator

_STEPS = 10.0 ** -np.arange(2, 10)  # Derived. They span the best step for any usable precision.
_NOISY_STEP = 2e-6  # Rounding: below this step, noise outweighs the third derivative.
_CLEAR_GAP = 30.0  # Derived. Of seven spreads, the least is seldom this far below the error.
_HARMLESS = 1e-4  # Derived. A smaller share of a derivative is within the least usual ω.
_QUICK_STEPS = 1e-4, 1e-6
"""Rounding: over these shares of each variable's size, a minimizer's curvature still shows in f."""
_QUICK_SHARE = 2e-3  # Tuned. The rule's own error is about the step's share, and far below this.
_ROUNDINGS = 100  # Rounding: a value may be a long sum.
_NAMES = ("fun", "jac", "hess", *(f"higher[{i}]" for i in range(MAX_DEGREE)))


def wrong_derivative(
    evaluator: Evaluator,
    x: Array,
    sizes: Array,
    orders: Sequence[int],
    errors: tuple[float, float],
    is_suspected: bool,
) -> tuple[int, str] | None:
    """Return the first of these orders that is wrong near x, with a message; None if none is.

    Each is tested along the gradient and along a random direction, both in the units `sizes`.
    `errors` are those that f and the gradient are known to have.
    """
    if not is_suspected:
        held = [order for order in orders if evaluator.lookup(x, order)]
        orders = [k for k in held if not _fits_trapezoid_rule(evaluator, x, sizes, k, errors)]
    x, sizes = _beside(evaluator, x, sizes)
    for order in orders:
        (given,), (gradient,) = evaluator.values([x], order), evaluator.values([x], 1)
        if given is None or gradient is None:
            return None
        steepest = sizes * gradient
        for v in sizes * steepest / (norm(steepest) or 1.0), sizes * probe(len(x)):
            claimed = np.atleast_1d(_applied(given, v))
            found = disagreement(partial(_lower_order, evaluator, order, v), x, v, claimed)
            slack = errors[1] * norm(v) if order == 1 else 0.0
            if found is not None and norm(claimed - found) > _HARMLESS * norm(found) + slack:
                return order, _message(order, claimed, found)
    return None


def wrong_jacobian(
    evaluator: Evaluator, x: Array, sizes: Array, is_suspected: bool
) -> tuple[int, str] | None:
    """The same for a fit's Jacobian. Unlike the gradient, it does not vanish at a minimizer."""
    if not is_suspected and _fits_the_residuals(evaluator, x, sizes):
        return None
    x, sizes = _beside(evaluator, x, sizes)
    (jacobian,) = evaluator.values([x], JACOBIAN)
    if jacobian is None:
        return None
    for v in np.array([sizes, _balanced(jacobian, sizes)]) * probe(len(x)):
        claimed = jacobian @ v
        found = disagreement(partial(evaluator.values, quantity=RESIDUALS), x, v, claimed)
        if found is not None and norm(claimed - found) > _HARMLESS * norm(found):
            return 1, _message(1, claimed, found)
    return None


def _fits_trapezoid_rule(
    evaluator: Evaluator, x: Array, sizes: Array, order: int, errors: tuple[float, float]
) -> bool:
    """Return whether the mean of a derivative at a step's ends gives the lower order's change.

    At a degenerate minimizer the rule's own error rules, so a shorter step gets a second try.
    """
    for share in _QUICK_STEPS:
        v = _short_step(evaluator, x, share * sizes)
        below, given = (evaluator.values([x, x + v], k) for k in (order - 1, order))
        if any(each is None for each in (*below, *given)):
            continue
        # Each entry of a vector is taken in its own variable's unit.
        units = np.abs(v) if order > 1 else 1.0
        first, last = (units * np.atleast_1d(_applied(each, v)) for each in given)
        low, high = (units * (each if order <= 2 else _applied(each, v)) for each in below)
        miss = norm(np.atleast_1d(high - low - (first + last) / 2))
        # A gradient is near 0 here, so its change is the measure of its errors.
        allowed = _QUICK_SHARE * norm(last - first if order == 1 else last) + share * norm(first)
        error = _ROUNDINGS * EPSILON * norm(np.atleast_1d(low))
        if order <= 2:
            error += 2 * (errors[0] * (order == 1) + errors[1] * norm(v))
        # On the second try, the errors must not excuse what the first has shown.
        allowed += error if share == _QUICK_STEPS[0] else 0.0
        if miss <= allowed:
            return True
    return False


def _fits_the_residuals(evaluator: Evaluator, x: Array, sizes: Array) -> bool:
    """Return whether J gives the change of r over a short step, in which each column has a part."""
    r, jacobian, _, _ = evaluator.linearization(x)
    for share in _QUICK_STEPS:
        v = _short_step(evaluator, x, share * _balanced(jacobian, sizes))
        (found,), claimed = evaluator.values([x + v], RESIDUALS), jacobian @ v
        allowed = _QUICK_SHARE * norm(claimed) + _ROUNDINGS * EPSILON * norm(r)
        if found is not None and norm(found - r - claimed) <= allowed:
            return True
    return False


def _balanced(jacobian: Any, sizes: Array) -> Array:
    """Return moves with which every variable changes r alike, so that no small column can hide."""
    columns = column_norms(jacobian)
    if columns is None or not 0 < (parts := columns * sizes).max() < math.inf:
        return sizes
    least = parts[parts >= _HARMLESS * parts.max()].min()
    return np.asarray(sizes * np.fmin(1.0, least / parts))


def _short_step(evaluator: Evaluator, x: Array, lengths: Array) -> Array:
    """Return a feasible step in which each variable moves by from half to all of its length."""
    sides, steps = evaluator.region.inward(x, lengths, 1)
    # Equal moves would cancel in a row of a Laplacian.
    shares = probe(len(x)) / np.abs(probe(len(x))).max()
    step = steps * np.where(sides, sides, np.sign(shares)) * (1 + np.abs(shares)) / 2
    return evaluator.region.project(x + step) - x


def _beside(evaluator: Evaluator, x: Array, sizes: Array) -> tuple[Array, Array]:
    """Return a point near x with room for every step, and the variables' units there.

    It is not x itself, since a gradient that lacks a factor is right where it vanishes.
    """
    x = x + _short_step(evaluator, x, _QUICK_STEPS[0] * sizes)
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
    values, found = function([x + sign * h * v for h in _STEPS for sign in (1, -1)]), {}
    for h, ahead, behind in zip(_STEPS, values[::2], values[1::2], strict=True):
        if ahead is not None and behind is not None and np.isfinite(change := ahead - behind).all():
            found[h] = np.atleast_1d(change / (2 * h))
    quotients = found.values()
    spreads = {h: norm(found[h] - found[longer]) for longer, h in itertools.pairwise(found)}
    # Two noisy quotients may agree by chance. The shortest steps show how well they really can.
    noise = max(
        (spread * h for h, spread in spreads.items() if h < _NOISY_STEP or not found[h].any()),
        default=0.0,
    )
    # Equal values show a plateau or a short format, not a slope of zero.
    pairs = [(max(spreads[h], noise / h), found[h]) for h in spreads if found[h].any()]
    if not pairs:
        return None
    spread, best = min(pairs, key=lambda pair: pair[0])
    # Where f ripples faster than the shortest step, the quotients have no digit in common.
    if not spread < norm(best):
        return None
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
