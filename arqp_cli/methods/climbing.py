"""The default method for a simulation: minimize on one level, then go on from there on the next.

Only the minimizer's place matters, so errors are measured as distances in the norm of the Hessian.
For a fit or a likelihood, that counts standard errors. The run leaves a level once it is nearer to
that level's minimizer than this is to the true one. It ends once both distances together are within
the goal, so a finer level is called only if it could move the answer. The model, σ and a
regression's calls all carry over.
"""

from __future__ import annotations

import math

import numpy as np

from ..core.iterate import Iterate
from ..core.records import Stop, Trial
from ..numerics.accuracy import Estimate
from ..numerics.matrices import Array, to_dense
from ..numerics.region import FREE, Region
from ..numerics.secant import LARGEST_DENSE
from ..oracles.meter import Meter
from ..oracles.protocol import ClimbingOracle
from ..settings.record import Settings
from ..support.status import Status
from .best_point import BestPoint
from .paper import Cause, Paper, Restart

_STANDARD_ERRORS = 0.1  # Customary. By default, a run ends so near to the true minimizer.
_OF_VALUE = 1e-4
"""Derived. f need not be a likelihood, so no more than this share of |f| or of the decrease so far
may be left. That is 0.1 standard errors for 100 squares."""
_OF_DECREASE, _SHORT = 1e-10, 1e-3
"""Tuned. Where f tends to 0, the first share of the decrease may be left. A start far up a slope
inflates that, so the step must also be within the second share of each variable's size."""
_FIRST_LEVEL = 1.0, 5.0
"""Tuned. Until a pair shows its error, a level is left at a multiple of the goal: the first with a
secant matrix, which understates what is left, and else the second."""
_STALE = 50.0  # Tuned. A pair says nothing of a point that is this many goals away.
_CAN_END = 0.9
"""Tuned. A level whose distance is within this share of the goal can end the run, and the run aims
at this share of the rest."""
_LEAVING = 0.5  # Tuned. Any other is left at this share of its distance.
_AIM = 0.1  # Tuned. A tol is chosen for this share of the goal, since a tighter one costs little.
_MISSES, _POOR_RHO, _GOOD_RHO = 3, 0.25, 0.5
"""Tuned. After so many steps with a poor ρ and none with a good one, the level is suspected."""
_EXPLAINS = 0.1  # Tuned. It is to blame if f errs by this share of the last step's decrement.
_COLLAPSED = 1e-8  # Tuned. So is it if that decrement is this share of the goal's square.
_LONG = 0.2  # Tuned. In a new sample's noise, curvature is measured over this share of x.
_ROUNDED_UP = 1.001  # Rounding: a distance goes through its square and back.
_TRUSTED = 0.05  # Tuned. A regressed J with this share of error serves, since each probe is dear.


class Climbing(Paper):
    """Goes in front of the lean method that the function would get without its levels."""

    oracle: ClimbingOracle
    errors_are_noise, takes_full_steps, trusted_error = False, False, _TRUSTED

    def __init__(self, c: Settings, meter: Meter, x0: Array, region: Region = FREE) -> None:
        super().__init__(c, meter, x0, region)
        self._misses, self._most_misses, self._missed_decrement = 0, _MISSES, 0.0
        self._has_own_goal = c.ftol is not None or c.fatol is not None
        self._goal = 0.0
        """The distance from the true minimizer within which the run may end, as last worked out."""
        self._largest_change = 0.0
        """The most that going up has changed f. It gives a scale to a start at the minimizer."""
        self._paired_until = -math.inf
        """Below this f, the run has gone too far from its last pair."""
        self._has_measured = False
        self._stuck_at = -1
        """The iteration at which the run last went up because it was stuck."""

    def allowance(self, tolerated: float) -> float:
        by_default = self._by_default()
        self._goal = _distance_of(tolerated if self._has_own_goal else by_default)
        if (error := self._error()) == math.inf:
            multiple = _FIRST_LEVEL[self.is_newton_like]
            distance = multiple * max(_distance_of(by_default), self._goal / _FIRST_LEVEL[True])
        elif self._can_end():
            distance = _CAN_END * math.sqrt(self._goal**2 - error**2)
        else:
            distance = _LEAVING * min(error, self.oracle.likely_distance())
        return super().allowance(distance * distance / 2)

    def _by_default(self) -> float:
        """Return the decrease that `_STANDARD_ERRORS` amount to."""
        point, start, share = self.point, self.best.start.value, _STANDARD_ERRORS**2 / 2
        if not (point.value and start):
            return 0.0
        if self.c.is_fit:
            return share * self._variance()
        value = point.value.value
        decrease = max(start.value - value, self._largest_change)
        left, least = _OF_VALUE * min(abs(value), decrease), _OF_DECREASE * decrease
        if left < least and hasattr(point, "taylor") and point.taylor.degree > 1:
            is_short = np.abs(self.remaining().step) <= _SHORT * self._sizes()
            left = least if is_short.all() else left
        return min(share, left)

    def _sizes(self) -> Array:
        return np.maximum(np.abs(self.point.x), self.extent)

    def _variance(self) -> float:
        """Return that of a residual; 0 where the fit has too few to show it."""
        at, n = self.oracle.linearization(self.point.x), len(self.x0)
        variance = at.residual_variance(n) if at and len(at.residuals) > n else 0.0
        return variance if variance < math.inf else 0.0

    def _error(self) -> float:
        """Return how far this level's minimizer may lie from the true one; inf if unknown."""
        point = self.point
        is_stale = point.value and point.value.value < self._paired_until
        stated = self.oracle.stated_error(point.x)
        if stated and not self.c.is_fit:
            is_small = hasattr(point, "taylor") and len(point.x) <= LARGEST_DENSE
            hessian = to_dense(point.taylor.hessian) if is_small else None
            least = 0.0 if hessian is None else np.linalg.eigvalsh(hessian)[0]
            stated = stated / math.sqrt(least) if least > 0 else None
        if stated is not None:
            return stated
        return math.inf if is_stale and not self._is_on_last_level() else self.oracle.distance()

    def _can_end(self) -> bool:
        return self._error() <= _CAN_END * self._goal

    def review(self, trial: Trial) -> Trial:
        trial = super().review(trial)
        if not trial.rho > _POOR_RHO:
            self._misses, self._missed_decrement = self._misses + 1, trial.s.decrement
        elif trial.rho > _GOOD_RHO:
            self._misses = 0
        return trial

    def restart_after(self, trial: Trial) -> Restart | None:
        """Go up after failed steps, if the error of this level explains them."""
        point, oracle = self.point, self.oracle
        if self._is_on_last_level():
            return None if oracle.is_random else super().restart_after(trial)
        if self._misses < self._most_misses or point.value is None:
            return None
        change = oracle.value_at(point.x, oracle.level_for(math.inf)) - point.value.value
        # The next level may lie on the same stair, so a step that has collapsed needs no cause.
        if max(abs(change) / _EXPLAINS, _COLLAPSED * self._goal**2) < self._missed_decrement:
            self._most_misses *= 2
            return None
        return self._climb(math.inf)

    def with_revised_errors(self, start: Iterate, failures: int) -> Restart | None:
        """Going up costs less than measuring a level's noise."""
        is_needed = self._is_on_last_level() and not self.oracle.is_random
        return super().with_revised_errors(start, failures) if is_needed else None

    def resumes(self, stop: Stop) -> bool:
        if not self._ends_on_this_level(stop):
            return False
        may_be_wrong = self.oracle.is_random and not (self.is_newton_like or self._has_measured)
        if may_be_wrong and not stop.status.is_limit and len(self.x0) <= LARGEST_DENSE:
            self._measure_curvature()
            return True
        return super().resumes(stop)

    def _measure_curvature(self) -> None:
        """Replace a secant matrix, which may have learned from noise, by long differences."""
        x, gradient, self._has_measured = self.point.x, self.point.taylor.gradient, True
        sizes = self._sizes()
        sides, lengths = self.region.inward(x, _LONG * np.maximum(sizes, sizes.mean() or 1.0), 1)
        steps = np.where(sides < 0, -lengths, lengths)
        found = self.meter.sample(x, [self.region.moved(x, s) for s in np.diag(steps)], 1, 0.0)
        if all(each is not None for each in found):
            rows = (np.array(found) - gradient) / np.where(steps, steps, 1.0)[:, None]
            self.learn_curvature(Estimate((rows + rows.T) / 2, _LONG, False))

    def restart_for(self, stop: Stop) -> Restart | None:
        if self._ends_on_this_level(stop):
            return super().restart_for(stop)
        if stop.status.is_success:
            return self._climb(_AIM * self._goal)
        # If going up has not helped, the cause may be the model's.
        if self.k == self._stuck_at and (restart := super().restart_for(stop)):
            return restart
        self._stuck_at = self.k
        return self._climb(math.inf)

    def on_finer_level(self, error: Exception | None = None) -> Restart | None:
        if self._is_on_last_level() or (error and not self.oracle.has_raised(error)):
            return None
        self.oracle.climb(self.point.x, self.oracle.level_for(math.inf))
        return self._restart_on_level(self.point.without_values())

    def error_of_gradient_change(self, bound: float, shown: float) -> float:
        """Short steps in noise would spoil a measured Hessian."""
        return math.inf if self._has_measured else super().error_of_gradient_change(bound, shown)

    def hides_curvature(self) -> bool:
        return self.oracle.is_random

    def concluded(self, stop: Stop) -> Stop:
        if stop.status is not Status.SETTLED or stop.remaining is None:
            return stop
        distance = self._distance_at(stop)
        if self._has_own_goal and self._error() > self._goal:
            cause = "the error of the last level hides a decrease of"
            return Stop(
                Status.ACCURACY_FLOOR, f"{cause} {distance**2 / 2:.1e}; raise ftol or fatol"
            )
        left = distance * distance / 2
        message = f"the decrease that is left is about {left:.1e}"
        if self.c.is_fit and (variance := self._variance()) and distance**2 < variance:
            message = (
                f"the answer is about {distance / math.sqrt(variance):.1g} standard errors away"
            )
        return stop._replace(message=message, remaining=left)

    def _distance_at(self, stop: Stop) -> float:
        """The two distances have no common cause, so their squares add up."""
        return math.hypot(_distance_of(stop.remaining or 0.0), self._error())

    def _is_on_last_level(self) -> bool:
        return self.oracle.level == self.oracle.levels.last

    def _ends_on_this_level(self, stop: Stop) -> bool:
        if self._is_on_last_level() or stop.status.is_limit:
            return True
        is_near = "xtol" in stop.passed or self._distance_at(stop) <= _ROUNDED_UP * self._goal
        return stop.status.is_success and self._can_end() and is_near

    def _climb(self, aim: float) -> Restart:
        """Go up at x_k, and learn from the change of the model's minimizer."""
        old, oracle = self.point, self.oracle
        is_whole = old.value is not None and hasattr(old, "taylor")
        before = self.remaining().step if is_whole else None
        oracle.climb(old.x, oracle.level_for(aim))
        restart = self._restart_on_level(old.without_values())
        new = self.point = restart.point
        if before is not None and new.x is old.x and self.evaluate(new, self.accuracies):
            change = new.taylor.gradient - old.taylor.gradient
            step, left = self.remaining()
            oracle.note_move(step - before, change)
            assert new.value is not None
            self._paired_until = new.value.value - max(4 * left, (_STALE * self._goal) ** 2 / 2)
        return restart

    def _restart_on_level(self, point: Iterate) -> Restart:
        """Begin at this point; or at x0 if a rough level has led to a higher one."""
        old, start = self.point.value, self.best.start
        value = point.value_within(0.0, 0.0)
        if old and (change := abs(value.value - old.value)) < math.inf:
            self._largest_change = max(self._largest_change, change)
        if point.x is not start.x and start.value and not value.value <= start.value.value:
            start = start.without_values()
            if not value.value <= start.value_within(0.0, 0.0).value:
                point = start
        elif point.x is start.x:
            start = point
        elif start.value and old:
            # The decrease so far stays, whatever constant the level adds to f.
            start.value = start.value._replace(value=start.value.value + value.value - old.value)
        self.best = BestPoint(point)
        self.best.start, self._misses = start, 0
        # The model has been borne out on a cheaper level.
        self.points_to_settle = 1
        return Restart(Cause.LEVEL, point)


def _distance_of(decrease: float) -> float:
    return math.sqrt(2 * max(0.0, decrease))
