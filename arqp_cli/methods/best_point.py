"""The rule on the point that a run returns.

A run that does not converge returns the lowest point that it accepted, and no run ends above its
start. Both hold up to the error of f. Among points that f cannot tell apart, the one with the
least gradient is taken.
"""

from __future__ import annotations

from ..core.iterate import Iterate
from ..core.records import Trial


class BestPoint:
    """Keeps the start, the point to return, and the point with the least upper bound on f."""

    def __init__(self, start: Iterate) -> None:
        self.point = self.start = self._least = start
        self._rounding, self._is_outdated = 0.0, False

    def note_trial(self, trial: Trial, before: Iterate, after: Iterate) -> None:
        self._rounding = trial.rounding
        self.note(before)
        if trial.accepted:
            self.note(after)

    def mark_outdated(self) -> None:
        """The oracle has revised its error bounds, so the stored gradient norm may be too low."""
        self._is_outdated = True

    def verify(self, last: Iterate, converged: bool) -> None:
        """Get better values of f, where its estimates leave the points' order open."""
        if last.x is self.start.x:
            self.start = last
        if last.value is None or self.start.value is None:
            return
        points = list(dict.fromkeys([last, self.point, self._least, self.start]))
        if refined := self._refine(points, converged):
            self._least, self._is_outdated = min(refined, key=_upper_bound), True
            self.note(last)

    def _refine(self, points: list[Iterate], converged: bool) -> list[Iterate]:
        """Return the points whose values can now be compared. The run's last comes first."""
        last = points[0]
        barely_fell = last.x is not self.start.x and not self._is_above(self.start, last)
        if not (barely_fell or (not converged and self.lies_below(last))):
            return []
        for point in points:
            if point.value and not point.value.guaranteed:
                point.value = point.oracle.evaluate(point.x, 0, 0.0)
        return points

    def lies_below(self, point: Iterate) -> bool:
        """Return whether an accepted point is clearly lower than this one."""
        return self._is_above(point, self._least)

    def has_risen(self, point: Iterate) -> bool:
        """Return whether this point is clearly above the start."""
        return self._is_above(point, self.start)

    def is_surely_above_start(self, point: Iterate) -> bool:
        """Return whether a success at this point is so clearly above the start as to try again."""
        return self.has_risen(point)

    def note(self, point: Iterate) -> None:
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


def _upper_bound(point: Iterate) -> float:
    assert point.value is not None
    return float(point.value.value + point.value.bound)
