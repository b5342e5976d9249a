"""The rule on the point that a run returns.

A run that does not converge returns the lowest point that it accepted, and no run ends above its
start. Both hold up to the error of f. Among points that f cannot tell apart, the one with the
least gradient is taken.
"""

from __future__ import annotations

import math

from .iterate import Iterate
from .state import Candidate


class BestPoint:
    """Keeps the start, the point to return, and the point with the least upper bound on f."""

    def __init__(self, start: Iterate) -> None:
        self.point = self.start = self._least = start
        self._rounding, self._is_outdated = 0.0, False

    def note_trial(self, point: Iterate, candidate: Candidate) -> None:
        """Take note of a trial from `point`."""
        self._rounding = candidate.trial.rounding
        self._note(point)
        if candidate.trial.accepted:
            self._note(candidate.point)

    def mark_outdated(self) -> None:
        """The oracle has revised its error bounds, so the stored gradient norm may be too low."""
        self._is_outdated = True

    def verify(self, last: Iterate, converged: bool) -> None:
        """Get better values of f, where its estimates leave the points' order open."""
        if last.x is self.start.x:
            self.start = last
        start = self.start
        if last.value is None or start.value is None:
            return
        knob = last.meter.oracle.knob
        points = list(dict.fromkeys([last, self.point, self._least, start]))
        if knob:
            points = [last, start] if converged else points
            for point in points[1:]:
                _compare_closely(point, last)
        barely_fell = last.x is not start.x and not self._is_above(start, last)
        is_open = barely_fell or (not converged and self.lies_below(last))
        if is_open and not (knob and knob.is_listed):
            for point in points:
                if point.value and not point.value.guaranteed:
                    point.value = point.meter.value(point.x, 0.0)
        elif not knob:
            return
        self._least, self._is_outdated = min(points, key=_upper_bound), True
        self._note(last)

    def lies_below(self, point: Iterate) -> bool:
        """Return whether an accepted point is clearly lower than this one."""
        return self._is_above(point, self._least)

    def has_risen(self, point: Iterate) -> bool:
        """Return whether this point is clearly above the start."""
        return self._is_above(point, self.start)

    def is_above_start_at_best(self, point: Iterate) -> bool:
        """Return whether this point is above the start; for a simulation, by its best values."""
        start, value = self.start.value, point.value
        if not (point.meter.oracle.knob and start and value):
            return self.has_risen(point)
        return bool(value.value - value.bound > start.value + start.bound)

    def _note(self, point: Iterate) -> None:
        if point is self.point and point is self._least and not self._is_outdated:
            return
        # The same x comes again when the oracle has revised its values.
        if point.x is self.start.x:
            self.start = point
        if point.x is self._least.x or _upper_bound(point) < _upper_bound(self._least):
            self._least = point
        # A run may restart before its start has a value.
        if self.point.value is None or not self._may_be_lowest(self.point):
            self.point = self._least
        if self.point is not point and self._may_be_lowest(point) and self._is_better(point):
            self.point = point
        if self.point is point:
            self._is_outdated = False

    def _is_better(self, point: Iterate) -> bool:
        held = self.point
        assert held.value is not None and point.value is not None
        if self._is_outdated or held.value.value - point.value.value > self._rounding:
            return True
        return point.gradient_norm_bound < held.gradient_norm_bound

    def _may_be_lowest(self, point: Iterate) -> bool:
        """Compare upper bounds, so that a rough value of its own does not favour a point."""
        assert self._least.value is not None
        error = max(self._rounding, 2 * self._least.value.bound)
        return _upper_bound(point) - _upper_bound(self._least) <= error

    def _is_above(self, point: Iterate, other: Iterate) -> bool:
        if point.value is None or other.value is None:
            return False
        error = max(self._rounding, point.value.bound + other.value.bound)
        return bool(point.value.value - other.value.value > error)


def _compare_closely(point: Iterate, last: Iterate) -> None:
    """Refine a simulation's f at a point until it is clearly above that at `last`, or as accurate.

    Its most accurate value is dear; that of a listed level could cost more than the whole run.
    """
    before = None
    while point.value and last.value and point.value.value != before and point is not last:
        before = point.value.value
        accuracy = max(last.value.bound, (before - last.value.value) / 2)
        point.value = point.meter.refined_value(point.x, accuracy)
        if not math.isfinite(point.value.value):
            return


def _upper_bound(point: Iterate) -> float:
    assert point.value is not None
    return float(point.value.value + point.value.bound)
