"""A missing derivative from a lower one, with an estimated error: whole, or by its products.

A gradient is left to `gradient.py`, and a small higher derivative to `stencils.py`. A large one is
never stored: each product H v is a difference of gradients along v, and a tensor is differenced
likewise along the vector that it is contracted with. Intervals start from each variable's size, and
shrink until the function changes like a power of the interval, as a smooth one does.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ...numerics.accuracy import Estimate, is_jump
from ...numerics.matrices import (
    DENSE_SIZE,
    EPSILON,
    Array,
    Matrix,
    Operator,
    congruent,
    frobenius,
    norm,
    probe,
)
from ...numerics.tensors import DenseTensor, Tensor, magnitude
from ...support.limits import require_memory
from ..evaluator import Evaluator
from .gradient import DifferenceGradient
from .stencils import LEVELS, SETTLED, SHRINK, VISIBLE, Stencil, central, first_step

_DENSE_ENTRIES = 70_000  # Limit. A larger tensor is differenced along each direction as needed.
_SMOOTH_RATIOS = (2.5, 800.0)  # Derived. A third of the step leaves from 1/3 to 1/3⁶ of the change.
_SHORTER, _SHORTENINGS = 30.0, 10  # Limit. These cuts are enough to come down to the rounding of x.


def best_derivative(evaluator: Evaluator, x: Array, order: int) -> Estimate:
    """Return the problem's own value of this order, or else the most accurate difference."""
    if order == 0 or evaluator.problem.knows(order):
        return evaluator.evaluate(x, order)
    known = evaluator.highest_order_below(order)
    # An exception at x itself must reach the caller, unlike one at a point of the stencil.
    evaluator.evaluate(x, known)
    return Differences(evaluator, len(x)).derivative(x, order, known, 0.0)


class Differences:
    """Differences of one function. It remembers the lengths on which that was found smooth."""

    def __init__(self, evaluator: Evaluator, n: int) -> None:
        self.evaluator, self.first_order = evaluator, DifferenceGradient(n)
        self._limits: Array | None = None
        self._one_sided: tuple[bytes, Evaluator] = b"", evaluator
        """A point at an edge of the function's domain, and an evaluator that keeps to the open
        side."""

    def derivative(
        self, x: Array, order: int, known: int, accuracy: float, noise: float = 0.0
    ) -> Estimate:
        """The derivative of `order` from that of order `known`, and an estimate of its error.

        The estimate exceeds `accuracy` when rounding, or the `noise` in that order, allows no
        better.
        """
        if order == 1:
            (value,) = self.evaluator.values([x], 0)
            value = math.nan if value is None else value
            return self.first_order.gradient(self.evaluator, x, value, accuracy, is_final=True)
        fresh = self._limits is None
        if fresh:
            self._relearn(x, known, noise)
        found = self._higher(x, order, known, accuracy, noise)
        size = magnitude(found.value) if not fresh and found.bound > accuracy else math.inf
        if not found.bound <= SETTLED * size and self._relearn(x, known, noise):
            return self._higher(x, order, known, accuracy, noise)
        return found

    def _higher(self, x: Array, order: int, known: int, accuracy: float, noise: float) -> Estimate:
        assert self._limits is not None
        n, scale = len(x), np.minimum(np.maximum(np.abs(x), 1.0), self._limits)
        evaluator = self._one_sided[1] if self._one_sided[0] == x.tobytes() else self.evaluator
        if order == 2 and known == 1 and n > DENSE_SIZE:
            # A built-in problem keeps no gradient at x, so a forward difference would save nothing.
            if accuracy and not evaluator.problem.is_builtin:
                found = _hessian_operator(_Forward(evaluator, x, scale, noise))
                if found.bound <= accuracy:
                    return found
            return _hessian_operator(_Directional(evaluator, x, scale, 1, noise))
        if order > 2 and n**order > _DENSE_ENTRIES:
            along = _Directional(evaluator, x, scale, order - known, noise)
            tensor = _DifferencedTensor(self, along, order, known)
            return Estimate(tensor, tensor.error(), guaranteed=False)
        require_memory(8.0 * LEVELS * n**order, f"a differenced derivative of order {order}")
        entries, error = Stencil(evaluator, x, scale, order, known, noise).to_accuracy(accuracy)
        return Estimate(DenseTensor(entries) if order > 2 else entries, error, guaranteed=False)

    def _relearn(self, x: Array, known: int, noise: float) -> bool:
        """Test each variable, or for large n all at once. True if that has changed the stencil."""
        n, before, usual = len(x), self._limits, np.maximum(np.abs(x), 1.0)
        directions = [usual * np.sign(probe(n))] if n > DENSE_SIZE else list(np.diag(usual))
        shares, closed = self._smooth_shares(x, directions, known, noise)
        self._limits = np.where(shares < 1, shares * usual, math.inf)
        if closed.any():
            self._one_sided = (
                x.tobytes(),
                self.evaluator.within(self.evaluator.region.closed_at(x, closed)),
            )
        return (
            before is None
            or bool(closed.any())
            or not np.allclose(before, self._limits, rtol=0.5, atol=0)
        )

    def _smooth_shares(
        self, x: Array, directions: list[Array], known: int, noise: float
    ) -> tuple[Array, Array]:
        """The share of each direction over which the function is finite and changes like a power.

        Also, for each variable, the side that an edge closes while the other side is smooth.
        For a Hessian, the points are those that its first two levels need anyway.
        """
        step = first_step(2) if known == 0 else first_step(1) / 2
        shares, waiting = np.ones(len(directions)), list(range(len(directions)))
        closed = np.zeros(len(x))
        (middle,) = self.evaluator.values([x], known)
        for _ in range(_SHORTENINGS):
            points = []
            for k in waiting:
                v = directions[k]
                sides, steps = self.evaluator.region.inward(x, step * (shares[k] * np.abs(v)), 2)
                for h in steps, steps / SHRINK:
                    ends = (np.where(sides, sides * (1.5 + t / 2), t * np.sign(v)) for t in (1, -1))
                    points += [x + end * h for end in ends]
            values, rough = iter(self.evaluator.values(points, known)), []
            for k in waiting:
                centre = _as_vector(middle, directions[k], known)
                moves = [
                    norm(_as_vector(next(values), directions[k], known) - centre) for _ in range(4)
                ]
                floor = VISIBLE * max(noise, EPSILON * norm(centre))
                if _is_smooth(sum(moves[:2]), sum(moves[2:]), floor):
                    continue
                for side, (open_end, other_end) in (1, (1, 0)), (-1, (0, 1)):
                    wide, narrow = moves[open_end::2]
                    if _is_smooth(wide, narrow, floor) and is_jump(moves[other_end], wide + floor):
                        closed += side * np.sign(directions[k])
                        break
                else:
                    rough.append(k)
            shares[waiting := rough] /= _SHORTER
        shares[waiting] = 1.0
        return shares, closed


def _is_smooth(wide: float, narrow: float, floor: float) -> bool:
    """From the changes over a step, and over a third of it."""
    least, most = _SMOOTH_RATIOS
    return wide <= floor or least * narrow <= wide <= most * narrow < math.inf


def _as_vector(value: Any, v: Array, order: int) -> Array:
    """A vector that stands for a derivative."""
    if value is not None and order > 1:
        value = (value.matrix(v) if isinstance(value, Tensor) else value) @ v
    return np.atleast_1d(math.nan if value is None else value)


class _Directional:
    """Central differences along any direction.

    Near a bound they are taken at two points farther in, and extrapolated back to x.
    """

    def __init__(
        self, evaluator: Evaluator, x: Array, scale: Array, depth: int, noise: float
    ) -> None:
        self.evaluator, self.n, self.noise = evaluator, len(x), noise
        self._share = min(max(EPSILON, noise) ** (1 / (depth + 2)), 0.1 / depth)
        # The error is estimated with twice the step.
        sides, steps = evaluator.region.inward(x, 2 * depth * self._share * scale, 3)
        self._x, self._inward, self.free = x, sides * steps, (steps > 0).astype(float)
        self._scale = np.where(sides * self.free, steps / (2 * depth * self._share), scale)

    def step(self, v: Array) -> float:
        """The multiple of v that moves no variable by more than the best share of its length."""
        return float(self._share / (np.abs(self.free * v / self._scale).max() or 1.0))

    def formula(self, v: Array, h: float, depth: int) -> tuple[list[Array], list[float]]:
        """The points and weights for the derivative of this depth along v."""
        x, inward = self._x, self._inward
        bases = [(x + inward, 2.0), (x + 2 * inward, -1.0)] if inward.any() else [(x, 1.0)]
        points = [base + t * h * (self.free * v) for base, _ in bases for t, _ in central(depth)]
        return points, [share * w / h**depth for _, share in bases for _, w in central(depth)]


class _Forward(_Directional):
    """A product for one new gradient, with about half of its digits."""

    def __init__(self, evaluator: Evaluator, x: Array, scale: Array, noise: float) -> None:
        super().__init__(evaluator, x, scale, 1, noise)
        self._share = self._share**1.5

    def formula(self, v: Array, h: float, depth: int) -> tuple[list[Array], list[float]]:
        if self._inward.any():
            return super().formula(v, h, depth)
        return [self._x + h / 2 * (self.free * v), self._x], [2 / h, -2 / h]


def _hessian_operator(along: _Directional) -> Estimate:
    def product(v: Array, factor: float = 1.0) -> Array:
        h, moves = 2 * factor * along.step(v), (along.free * v).any()
        for _ in range(_SHORTENINGS if moves else 0):
            points, weights = along.formula(v, h, 1)
            values = along.evaluator.values(points, 1)
            if all(value is not None and np.isfinite(value).all() for value in values):
                # Neighbours are subtracted first, which is exact where they are close.
                pairs = zip(weights[::2], values[::2], values[1::2], strict=True)
                return np.asarray(along.free * sum(w * (a - b) for w, a, b in pairs))
            h /= _SHORTER
        return np.where(moves, math.nan, np.zeros(along.n))

    v = probe(along.n)
    error = 2 * norm(product(v) - product(v, 2.0)) + along.noise / along.step(v)
    return Estimate(Operator(along.n, product), error, guaranteed=False)


class _DifferencedTensor(Tensor):
    """A large tensor: each contraction differences Hessians along its own direction."""

    def __init__(self, owner: Differences, along: _Directional, order: int, known: int) -> None:
        self._owner, self._along, self._known = owner, along, known
        self.order, self.n = order, along.n

    def matrix(self, v: Array, factor: float = 1.0) -> Matrix:
        along, depth = self._along, self.order - max(2, self._known)
        points, weights = along.formula(v, factor * along.step(v), depth)
        terms = [w * lower for w, lower in zip(weights, self._lower(points, v), strict=True)]
        total = sum(terms[1:], terms[0])
        return total if along.free.all() else congruent(total, along.free)

    def error(self) -> float:
        v = probe(self.n)
        change = frobenius(self.matrix(v) + -1.0 * self.matrix(v, 2.0))
        return 2 * change + EPSILON * magnitude(self)

    def _lower(self, points: list[Array], v: Array) -> list[Matrix]:
        along, known = self._along, self._known
        if known < 2:
            inside = map(along.evaluator.region.project, points)
            return [self._owner.derivative(x, 2, known, 0.0, along.noise).value for x in inside]
        missing = Operator(self.n, lambda w: math.nan * w)
        found = [
            missing if each is None else each for each in along.evaluator.values(points, known)
        ]
        return [each.matrix(along.free * v) if isinstance(each, Tensor) else each for each in found]
