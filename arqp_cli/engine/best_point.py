"""The rule on the point that a run returns.

A run that does not converge returns the lowest point that it accepted, and no run ends above its
start. Both hold up to the error of f. Among points that f cannot tell apart, the flattest wins.
"""

from __future__ import annotations

from .iterate import Iterate


class BestPoint:
    def __init__(self, start: Iterate) -> None:
        self.point = self.start = self._least = start
        """`point` is the one to return. `_least` has the least upper bound on f."""
        self._rounding, self._outdated = 0.0, False

    def note(self, point: Iterate, rounding: float) -> None:
        """An accepted point, and the error in a difference of values that no request removes."""
        self._rounding, held = rounding, self.point
        if point is held is self._least and not self._outdated:
            return
        # The same x comes again when the oracle has revised its values.
        if point.x is self.start.x:
            self.start = point
        if point.x is self._least.x or _ceiling(point) < _ceiling(self._least):
            self._least = point
        if not self._may_be_lowest(held):
            held = self._least
        if held is not point and self._may_be_lowest(point):
            fell = held.value and point.value and held.value.value - point.value.value > rounding
            held = (
                point
                if self._outdated or fell or point.gradient_norm_bound < held.gradient_norm_bound
                else held
            )
        self.point, self._outdated = held, self._outdated and held is not point

    def _may_be_lowest(self, point: Iterate) -> bool:
        """A rough value of its own does not make a point a candidate."""
        assert self._least.value is not None
        error = max(self._rounding, 2 * self._least.value.bound)
        return _ceiling(point) - _ceiling(self._least) <= error

    def doubt(self) -> None:
        """The oracle has revised its bounds, so the gradient that is kept may flatter its point."""
        self._outdated = True

    def verify(self, last: Iterate, converged: bool) -> None:
        """Where estimates of f leave the order of the points in doubt, get the best values."""
        start = self.start
        if last.value is None or start.value is None:
            return
        barely_fell = last.x is not start.x and not self._is_above(start, last)
        if barely_fell or (not converged and self.lies_below(last)):
            points = dict.fromkeys([last, self.point, self._least, start])
            for point in points:
                if point.value and not point.value.guaranteed:
                    point.value = point.meter.value(point.x, 0.0)
            self._least, self._outdated = min(points, key=_ceiling), True
            self.note(last, self._rounding)

    def lies_below(self, point: Iterate) -> bool:
        """Whether an accepted point is clearly lower than this one."""
        return self._is_above(point, self._least)

    def was_misled(self, point: Iterate) -> bool:
        """Whether a simulation's best values show a rise that its loose ones have hidden."""
        start, value = self.start.value, point.value
        if not (point.meter.oracle.tolerance and start and value):
            return self.has_risen(point)
        return bool(value.value - value.bound > start.value + start.bound)

    def has_risen(self, point: Iterate) -> bool:
        """Whether this point is clearly above the start."""
        return self._is_above(point, self.start)

    def _is_above(self, point: Iterate, other: Iterate) -> bool:
        if point.value is None or other.value is None:
            return False
        error = max(self._rounding, point.value.bound + other.value.bound)
        return bool(point.value.value - other.value.value > error)


def _ceiling(point: Iterate) -> float:
    assert point.value is not None
    return float(point.value.value + point.value.bound)
