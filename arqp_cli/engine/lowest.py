"""The rule on the point that a run returns.

A run that does not converge returns the lowest point that it accepted, and no run ends above its
start. Both hold up to the error of f. Among points that f cannot tell apart, the flattest wins.
"""

from __future__ import annotations

from ..oracles.protocol import Estimate
from .iterate import Iterate


class Lowest:
    def __init__(self, start: Iterate) -> None:
        self.point = start
        self._first: Estimate | None = None
        self._least: Estimate | None = None
        self._rounding, self._outdated = 0.0, False

    def note(self, rounding: float, *points: Iterate) -> None:
        """Accepted points, and the error in a difference of values that no request can remove."""
        self._rounding = rounding
        for point in points:
            value, least = point.value, self._least
            assert value is not None
            if least is None or value.value + value.bound < least.value + least.bound:
                self._first, self._least = self._first or value, value
            if not self.lies_below(point) and self._yields_to(point, value):
                self.point, self._outdated = point, False

    def doubt(self) -> None:
        """The oracle has revised its bounds, so the gradient that is kept may flatter its point."""
        self._outdated = True

    def lies_below(self, point: Iterate) -> bool:
        """Whether an accepted point is clearly lower than this one."""
        return self._is_above(point.value, self._least)

    def has_risen(self, point: Iterate) -> bool:
        """Whether this point is clearly above the start."""
        return self._is_above(point.value, self._first)

    def _yields_to(self, point: Iterate, value: Estimate) -> bool:
        held = self.point
        if self._outdated or held.value is None or self.lies_below(held):
            return True
        return held.value.value - value.value > self._rounding or point.slope < held.slope

    def _is_above(self, value: Estimate | None, other: Estimate | None) -> bool:
        if value is None or other is None:
            return False
        return bool(value.value - other.value > max(self._rounding, value.bound + other.bound))
