"""A simulation on one level at a time, whose values the run takes as those of a plain function.

`methods/climbing.py` decides when to go up. Each move makes a pair of values at one point, from
which the errors of the new level follow.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from ...evaluation.evaluator import RESIDUALS, Evaluator, Quantity
from ...evaluation.levels import Levels
from ...numerics.accuracy import Estimate
from ...numerics.matrices import Array, dot, norm
from ..exact import ExactOracle, FitOracle
from ..protocol import Fault
from ..regression import RegressionOracle
from .errors import STATED_MARGIN, Change, LevelErrors, errors_for

_REPEATED = 1e-9  # Rounding: values that agree to this share are the same.
_CHEAPER = 2  # Tuned. Curvature needs only a digit, so it is measured so many listed levels lower.
_FOR_DIFFERENCES = 1e-10
"""Derived. A solver with a warm start ignores a step below its tol, so differences of f, whose
steps are about 1e-8, end a run only at this one."""


class OneLevel(ExactOracle):
    """`ClimbingOracle` describes what the method uses."""

    levels: Levels
    level: int

    def __init__(self, evaluator: Evaluator, *rest: Any) -> None:
        super().__init__(evaluator, *rest)
        assert self.problem.levels is not None
        self.levels, self.level = self.problem.levels, 0
        evaluator.stay_at(0)
        self._errors: dict[Quantity, LevelErrors] = defaultdict(lambda: errors_for(self.levels))
        self._distances = errors_for(self.levels, is_settled=True)
        self._last_move: Change | None = None
        # A fit, or a gradient by differences, measures its own noise.
        is_plain = not (self.problem.is_fit or self.is_differenced)
        self.is_random, self._may_be_random = False, self.levels.is_listed and is_plain
        self._least_to_end = 0
        if self.is_differenced and not (self.problem.is_fit or self.levels.is_listed):
            self._least_to_end = sum(tol > _FOR_DIFFERENCES for tol in self.levels.settings)

    def evaluate(self, x: Array, order: int, accuracy: float) -> Estimate:
        """The error of a sample that is new at each call is noise, and counts as such."""
        if self._may_be_random:
            self._repeat(x)
        if not (self.is_random and order <= 1):
            return super().evaluate(x, order, accuracy)
        value = self.evaluator.evaluate(x, order).value
        return Estimate(value, self._errors[order].noise(self.level), False)

    def _repeat(self, x: Array) -> None:
        """Repeat the first call with the last bit of x changed, and note any difference."""
        beside = self.evaluator.region.project(np.nextafter(x, np.where(x, 0, 1)))
        for order in 1, 0:
            first, second = (self.evaluator.evaluate(each, order).value for each in (x, beside))
            change = float(np.linalg.norm(first - second))
            self._may_be_random = False
            self.is_random |= change > _REPEATED * float(np.linalg.norm(first))
            if not self.is_random:
                return
            self._errors[order].note_stated(self.level, change)

    def level_for(self, distance: float) -> int:
        errors, level = self._distances, self.level
        if self.levels.is_listed or not errors.is_measured:
            return min(level + errors.span, self.levels.last)
        wanted = min(
            max(errors.cheapest_within(distance), self._least_to_end), level + errors.reach
        )
        return min(max(wanted, level + errors.span // 2), self.levels.last)

    def value_at(self, x: Array, level: int) -> float:
        return float(self.evaluator.evaluate(x, 0, level).value)

    def has_raised(self, error: Exception) -> bool:
        return error is self.evaluator.account.failure

    def climb(self, x: Array, level: int) -> None:
        rough = self.level
        quantities: list[Quantity] = [0, RESIDUALS] if self.problem.is_fit else [0]
        quantities += [1] * self.is_random
        before = {each: self.evaluator.lookup(x, each) for each in quantities}
        self.level, self._last_move = level, None
        self.evaluator.stay_at(level)
        self.forget_noise()
        for quantity, old in before.items():
            defect = self.evaluator.evaluate(x, quantity).value - (old.value if old else math.nan)
            if (size := float(np.linalg.norm(defect))) < math.inf:
                change = Change(rough, level, size, defect if quantity else None)
                self._errors[quantity].note_pair(change)
                self._last_move = self._last_move if quantity == 1 else change

    def note_move(self, step: Array, gradient_change: Array) -> None:
        distance = math.sqrt(abs(dot(step, gradient_change)))
        if (move := self._last_move) is None or not distance < math.inf:
            return
        # This vector has no units, so its angles mean something.
        direction = np.copysign(np.sqrt(np.abs(step * gradient_change)), gradient_change)
        if move.difference is not None:
            # By chance, the residuals' change may have little part along J.
            direction, share = move.difference, len(step) / len(move.difference)
            distance = max(distance, move.distance * math.sqrt(min(1.0, share)))
        # Two tols that give the same values may lie on one stair, which says nothing of the next.
        if move.distance or distance or self.levels.is_listed:
            direction = direction * (distance / (norm(direction) or 1.0))
            self._distances.note_pair(Change(move.rough, move.fine, distance, direction))

    def distance(self) -> float:
        errors = self._distances
        if self.level == self.levels.last:
            return 0.0
        is_known = errors.is_measured and errors.finest == self.level >= self._least_to_end
        return errors.in_distance(self.level) if is_known else math.inf

    def likely_distance(self) -> float:
        errors = self._distances
        return float(errors.bounds[self.level]) if errors.is_measured else math.inf

    def stated_error(self, x: Array, quantity: Quantity | None = None) -> float | None:
        if quantity is None:
            quantity = RESIDUALS if self.problem.is_fit else 1
        found, errors = self.evaluator.lookup(x, quantity), self._errors[quantity]
        if found and found.guaranteed:
            margin = 1.0 if self.level == self.levels.last else STATED_MARGIN
            return margin * found.bound if found.bound < math.inf else None
        if self.is_random and quantity == 1 and self.level:
            return errors.at_termination(self.level) or errors.noise(self.level)
        return None

    def final_error(self, x: Array, quantity: Quantity) -> float:
        """Return the error to report of a value at x; NaN if the run has seen nothing of it."""
        errors = self._errors[quantity]
        if (stated := self.stated_error(x, quantity)) is not None:
            return stated
        if self.level == self.levels.last:
            return 0.0
        return errors.at_termination(self.level) if errors.is_measured else math.nan

    def sample(self, x: Array, points: Sequence[Array], order: int) -> list[Any] | None:
        """A cheaper level's gradients serve, once its own error at x is taken off."""
        if not (order and self.levels.is_listed and self.level > _CHEAPER):
            return super().sample(x, points, order)
        at_x, *found = self.evaluator.at_level(self.level - _CHEAPER).values([x, *points], order)
        if at_x is None:
            return super().sample(x, points, order)
        defect = self.evaluator.evaluate(x, order).value - at_x
        return [None if each is None else each + defect for each in found]

    def check_derivatives(self, x: Array, sizes: Array, is_suspected: bool) -> Fault | None:
        """On a rougher level, a right gradient need not be that of the level's own f."""
        if not (is_suspected and self.level == self.levels.last):
            return None
        return super().check_derivatives(x, sizes, is_suspected)


class OneLevelFit(OneLevel, FitOracle):
    """A fit with a Jacobian of its own, or one by differences."""


class OneLevelRegression(OneLevel, RegressionOracle):
    """A fit whose calls on rougher levels still count, for what they show of J."""

    def climb(self, x: Array, level: int) -> None:
        super().climb(x, level)
        move = self._last_move
        if self.is_regressing:
            self.shift_calls(x, move and move.difference, is_smooth=self.levels.is_listed)
