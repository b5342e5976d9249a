"""The methods for a simulation, whose accuracy has levels that decide the real work.

`Simulation` goes in front of any method, and keeps all the values at a point on one level.
`LeanSimulation` adds lean's departure 11. The model's Hessian and the values of f then have no
accuracy of their own, so all that is chosen is when to ask more of the gradient:

- A tenth of `tol` costs little more, and a second call at one point costs much. So each new point
  gets the accuracy that its gradient is expected to need.
- A listed level costs several times the one before, so the last two or three calls decide the
  work. The run stays on a level until its gradient is well within that level's error, and it never
  leaves a level that could end the run unless its steps cease to gain.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

from ..core.check import VISIBLE, Shortfall
from ..core.iterate import Iterate
from ..core.model import StepModel
from ..core.optimality import OptimalityTest
from ..core.records import Accuracies, Stop, Trial
from ..numerics.matrices import Array, norm
from ..numerics.region import FREE, Region
from ..numerics.subproblems.measures import Measures
from ..numerics.subproblems.step import Step
from ..oracles.meter import Meter
from ..oracles.protocol import LevelOracle
from ..settings.record import Settings
from .approximate import is_too_rough
from .best_point import BestPoint
from .lean import Lean
from .paper import Cause, Paper, Restart
from .secant import LIKELY_SHARE
from .trust_radius import radius_within

_UNCANCELLED = 10.0
"""Tuned. The values of f show a gradient's error in one direction only, so it may be this times
more."""
_NEXT_SHARE = 0.03  # Tuned. A new point's gradient may err by this share of its expected norm.
_FINAL_SHARE = 0.2
"""Tuned. A tol is tightened to this share of ε, as the last pair may show more than was
foretold."""
_LEAST_SIGNAL = 0.4  # Tuned. A gradient below this share of its error calls for a finer level.
_ENOUGH = 0.85  # Tuned. A level whose error is below this share of ε can end the run.
_PATIENCE = 4  # Tuned. So many steps within the error cost about as much as going up would.
_HALVED = 0.5  # Customary. A gradient that has fallen to this share has made progress.
_FIRST_SHARE = 0.1
"""Tuned. The first step is within this share of ‖x‖, or 1, since far away a simulation often
fails."""
_FINER = 0.99  # Rounding: any request below the bound that is held gets the next level.


class Simulation(Paper):
    """What any method must do differently where a finer level replaces all the values at a
    point."""

    oracle: LevelOracle
    errors_are_noise = False

    def __init__(self, c: Settings, meter: Meter, x0: Array, region: Region = FREE) -> None:
        super().__init__(c, meter, x0, region)
        self.best = BestAmongLevels(self.point, meter, self.oracle.levels.is_listed)
        self._stuck_level = -1
        """The finest level at which the run has been stuck."""

    def request(self, point: Iterate, accuracies: Sequence[float]) -> bool:
        """What comes with the gradient follows it to its new level, f among it."""
        wanted = point.too_rough(accuracies)
        if not wanted:
            return True
        is_again = 1 in wanted and 1 in point.estimates
        if is_again:
            wanted |= dict(enumerate(accuracies[: self.c.q], start=1))
        is_finite = point.request(wanted, keeps_better=False)
        if is_again and point.value:
            point.value = self.meter.evaluate(point.x, 0, math.inf)
        # One call may fall short of a request although a finer level could meet it.
        point.at_floor -= {i for i in wanted if wanted[i] and self.oracle.can_refine(point.x, i)}
        return is_finite

    def error_of_gradient_change(self, bound: float, shown: float) -> float:
        """The error of a mesh, or of one sample, changes smoothly with x and mostly cancels."""
        return min(LIKELY_SHARE * bound, _UNCANCELLED * shown)

    def restart_for(self, stop: Stop) -> Restart | None:
        retries, level = self.retries, self.oracle.level
        restart = super().restart_for(stop)
        # Going on at a finer level is no retry, since the levels limit it by themselves. That holds
        # only while the level does rise, which it cannot where finer calls give no value.
        if stop.status.is_stuck and self._stuck_level < level < self.oracle.levels.last:
            self.retries, self._stuck_level = retries, level
        return restart

    def with_revised_errors(self, start: Iterate, failures: int) -> Restart | None:
        restart = super().with_revised_errors(start, failures)
        if restart or start is self.point:
            return restart
        # The run left its start at a rougher level than it has now.
        return Restart(Cause.ERRORS, start.without_values())

    def with_finer_value(self, accuracy: float) -> Restart | None:
        point = self.point
        assert point.value is not None
        before = point.value.value
        point.value = self.meter.refine_value(point.x, accuracy, is_final=True)
        if abs(point.value.value - before) <= accuracy:
            return None
        refined = point.without_values()
        refined.value = point.value
        return Restart(Cause.ERRORS, refined)


class LeanSimulation(Simulation, Lean):
    """Lean for an `Adjustable`, at p ≤ 2."""

    takes_full_steps = False
    """A simulation's valleys are flat as well as curved, and full steps leave them for nothing."""

    _idle_steps, _idle_mark = 0, math.inf
    """The steps from gradients within their error, since the gradient's norm last fell to this."""

    def first_radius(self, measures: Measures) -> float:
        radius = super().first_radius(measures)
        if self.trust.trials:
            return radius
        return radius_within(measures, self.norm, radius, max(1.0, _FIRST_SHARE * norm(self.x0)))

    def wants_accuracy(self, test: OptimalityTest, j: int) -> bool:
        if j > 1 or self._idle_steps >= _PATIENCE:
            return is_too_rough(test, j, VISIBLE)
        can_end = self.point.error_bounds[0] <= _ENOUGH * self.c.eps[0]
        return is_too_rough(test, j, 0.0 if can_end else _LEAST_SIGNAL)

    def check_step(self, model: StepModel, step: Step) -> Shortfall | None:
        return None

    def prepare(self, candidate: Iterate, trial: Trial) -> None:
        super().prepare(candidate, trial)
        if self.point.orders < self.c.p and not self.oracle.paired:
            self.oracle.expect_gradient(self.accuracies_after(trial)[0])

    def improve(self, trial: Trial) -> Trial:
        point = self.point
        gradient_norm = point.taylor.gradient_norm
        if gradient_norm > VISIBLE * point.error_bounds[0]:
            self._idle_steps, self._idle_mark = 0, math.inf
        elif gradient_norm < _HALVED * self._idle_mark:
            self._idle_steps, self._idle_mark = 1, gradient_norm
        else:
            self._idle_steps += 1
        if trial.rho < self.c.eta1:
            # The trial point may just have shown that f(x) errs more than was thought.
            point.value = self.meter.evaluate(point.x, 0, math.inf)
            trial = trial._replace(current=point.value)
        return super().improve(trial)

    def error_of_change(self, trial: Trial) -> float:
        return trial.rounding + trial.current.bound + trial.value.bound

    def accuracies_after(self, trial: Trial) -> tuple[float, ...]:
        point, accuracies = self.point, self.accuracies
        if not accuracies[0]:
            return accuracies
        # The decrement goes like ‖g‖².
        wanted = _NEXT_SHARE * point.taylor.gradient_norm * math.sqrt(self.trend(trial.s))
        is_listed = self.oracle.levels.is_listed
        least = point.error_bounds[0] if is_listed else _FINAL_SHARE * self.c.eps[0]
        return min(self.accuracy_max, max(wanted, least) or self.accuracy_max), *accuracies[1:]

    def next_accuracies(self, accuracies: Accuracies) -> tuple[float, ...]:
        c, point = self.c, self.point
        error = point.error_bounds[0]
        self._idle_steps, self._idle_mark = 0, math.inf
        if len(accuracies.shortfall) > 1:
            return self.tightened(accuracies.shortfall)
        if self.oracle.levels.is_listed:
            return _FINER * min(error, accuracies[0]), *accuracies[1:]
        wanted = max(_NEXT_SHARE * point.taylor.gradient_norm, _FINAL_SHARE * c.eps[0])
        return min(wanted, c.gamma_accuracy * error, _FINER * accuracies[0]), *accuracies[1:]


class BestAmongLevels(BestPoint):
    """Compares values of f from different levels, with as few calls at a fine one as will do."""

    def __init__(self, start: Iterate, meter: Meter, is_listed: bool) -> None:
        super().__init__(start)
        self._meter, self._is_listed = meter, is_listed

    def is_surely_above_start(self, point: Iterate) -> bool:
        start, value = self.start.value, point.value
        return bool(start and value and value.value - value.bound > start.value + start.bound)

    def _refine(self, points: list[Iterate], converged: bool) -> list[Iterate]:
        if converged:
            points = [points[0], self.start]
        for point in points[1:]:
            self._compare_closely(point, points[0])
        # The most accurate value of a listed level could cost more than the whole run.
        if not self._is_listed:
            super()._refine(points, converged)
        return points

    def _compare_closely(self, point: Iterate, last: Iterate) -> None:
        """Refine f at a point until it is clearly above that at `last`, or as accurate."""
        before = None
        while point.value and last.value and point.value.value != before and point is not last:
            before = point.value.value
            accuracy = max(last.value.bound, (before - last.value.value) / 2)
            point.value = self._meter.refine_value(point.x, accuracy, is_final=False)
            if not math.isfinite(point.value.value):
                return
