"""Find out what is wrong with the user's function: noise, or a derivative that is not its own."""

from __future__ import annotations

import math
from functools import partial
from typing import Any

import numpy as np

from ..differences.probes import disagreement, noise_along, probed
from ..differences.slopes import Slopes
from ..ledger.book import Purpose
from ..ledger.ledger import Ledger
from ..limits import MAX_DEGREE
from ..problems.base import Problem
from ..taylor.matrices import Array, norm, probe
from ..taylor.tensors import Tensor
from .protocol import Fault

_FAILURES = 2  # Tuned. One odd failure is common on smooth functions, and a look costs 7 values.
_MANY_FAILURES = 100  # So many mean that the run is about to stop.
_SHORT_STEP = 1e-7  # Of ‖x‖: about a rounding of float32.
_CLOSE_SPACING = 1e-9  # Of |x_i|. It widens by itself until a short format shows.
_BEYOND_ROUNDING = 100.0  # Less is ordinary cancellation, which stays the user's matter.
_REVISED = 4.0  # Eight values fix a level to about a factor of 2.
_SPACING = 1e-5  # Of |x_i|: a hundred roundings of float32.
_NEAR_GOAL = 100.0  # A gradient in a short format is measured once it is this near its noise or ε.
_MOVED = 1e-2  # Of ‖x‖. Within this, a measured level still holds.
_WORTH_TELLING = 1e-4  # A smaller relative error slows no run.


class Inspector:
    def __init__(self, problem: Problem, ledger: Ledger, slopes: Slopes, highest: int) -> None:
        """`highest` is the last order that the run takes from the problem."""
        self._problem, self._slopes, self._highest = problem, slopes, highest
        self._ledger = ledger.serving(Purpose.INSPECTION)
        self._gradient_noise = 0.0
        self._measured_at: Array | None = None
        self._reconsidered, self._looked_closely = b"", False

    def error(self, x: Array, order: int, value: Any, goal: float) -> float:
        """The estimated error of a derivative that the user's code has just returned."""
        doubt = self._ledger.doubt(order)
        if order > 1:
            return doubt
        last, noisy = self._measured_at, doubt or self._gradient_noise
        stale = last is None or norm(x - last) > _MOVED * norm(x)
        if noisy and stale and norm(value) <= _NEAR_GOAL * max(goal, self._gradient_noise):
            self._measure_gradient(x, np.zeros(len(x)))
        return max(doubt, self._gradient_noise)

    def reconsider(self, x: Array, step: Array, failures: int) -> bool:
        differenced = not self._gives(1)
        if failures < _FAILURES or x.tobytes() == self._reconsidered:
            return False
        if self._problem.vouched and not differenced:
            return False
        function, value = self._order(0), self._ledger.evaluate(x, 0)
        # Over a longer step, a kink, a ripple or a narrow peak would pass for noise.
        short = failures >= _MANY_FAILURES or norm(step) <= _SHORT_STEP * norm(x)
        if not short and self._looked_closely:
            return False
        self._reconsidered, self._looked_closely = x.tobytes() if short else b"", True
        closely = _CLOSE_SPACING * np.where(x == 0, norm(step), np.abs(x)) * np.sign(probe(len(x)))
        found, assumed = (
            noise_along(function, x, step if short else closely),
            self._slopes.noise(x, value),
        )
        if noisy := found.level > _REVISED * max(assumed, found.rounding):
            self._slopes.set_noise(found.level, value)
        if differenced:
            # The curvatures that sized the intervals may be out of date.
            self._slopes.forget()
            return noisy or failures >= _MANY_FAILURES
        return ((noisy or short) and self._measure_gradient(x, step if short else 0 * x)) or noisy

    def diagnosis(self, x: Array) -> Fault | None:
        """Compare each derivative with differences of the one below, along two directions."""
        problem, sizes = self._problem, np.where(x == 0, 1.0, np.abs(x))
        orders = [k for k in range(1, MAX_DEGREE + 1) if self._gives(k) and self._gives(k - 1)]
        for order in () if problem.vouched else orders:
            given = self._ledger.evaluate(x, order)
            steepest = sizes * self._ledger.evaluate(x, 1) if self._gives(1) else sizes
            for v in sizes * steepest / (norm(steepest) or 1.0), sizes * probe(len(x)):
                claimed = np.atleast_1d(_applied(given, v))
                found = disagreement(partial(self._applied_below, order, v), x, v, claimed)
                slack = self._gradient_noise * norm(v) if order == 1 else 0.0
                if (
                    found is not None
                    and norm(claimed - found) > _WORTH_TELLING * norm(found) + slack
                ):
                    return Fault(order, _complaint(order, claimed, found))
        return None

    def _gives(self, order: int) -> bool:
        return order == 0 or (order <= self._highest and self._problem.knows(order))

    def _order(self, order: int) -> Any:
        return lambda x: probed(self._ledger.evaluate, x, order)

    def _applied_below(self, order: int, v: Array, x: Array) -> Any:
        value = self._order(order - 1)(x)
        return value if value is None or order <= 2 else _applied(value, v)

    def _measure_gradient(self, x: Array, step: Array) -> bool:
        """True if the gradient's noise is not what it was taken to be."""
        spacing = _SPACING * np.abs(x) * np.sign(probe(len(x)))
        found = noise_along(self._order(1), x, step if step.any() else spacing)
        level = found.level if found.level > _BEYOND_ROUNDING * found.rounding else 0.0
        before, self._gradient_noise, self._measured_at = self._gradient_noise, level, x
        return level > _REVISED * before or before > _REVISED * level


def _applied(derivative: Any, v: Array) -> Any:
    return (derivative.matrix(v) if isinstance(derivative, Tensor) else derivative) @ v


def _complaint(order: int, claimed: Array, found: Array) -> str:
    names = ["fun", "jac", "hess", *(f"higher[{i}]" for i in range(MAX_DEGREE))]
    ratio = float(claimed @ found / (found @ found))
    gap = norm(claimed - found) / norm(found)
    how = f"it is off by {gap:.2%}"
    if gap > 0.1 and math.isclose(abs(ratio) * norm(found), norm(claimed), rel_tol=1e-3):
        how = f"it gives {ratio:.3g} times their value"
    given, lower = names[order], names[order - 1]
    return f"{given} disagrees with differences of {lower}: along one direction {how}"
