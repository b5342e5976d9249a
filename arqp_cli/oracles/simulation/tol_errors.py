"""The errors of a range of `tol`: proportional to it, unless the pairs show a slower fall.

That law steers the run, but two kinds of solver break it, and a success must hold for them too. The
error of Newton's method falls in stairs, so a pair on one stair shows nothing. A solver with a warm
start answers a rougher call with the finer value that it has.
"""

from __future__ import annotations

import math

from ...knob import PER_DECADE
from .errors import LEAST_POWER, TINY, Change, LevelErrors, fall

_MARGIN = 2.0  # Tuned. An integrator's error is erratic, so one pair may understate it.
_KEPT = 0.25  # Tuned. One pair lowers a bound to no less than this share of the predicted.
_WEIGHT = math.log(10)  # Tuned. The power 1 counts for as much as a decade of evidence.
_SCATTER = 2.0  # Tuned. The ratio of two changes is uncertain by this factor.
_SAME_GAIN = _SCATTER**2  # Derived. Two gains that differ by less may well be the same.
_UNSTEADY = 50.0  # Tuned. An integrator's error strays less far from its law.
_VANISHED = 5e-3  # Tuned. Of the largest gain. Below this, the pairs may all lie on one stair.
_FLAT = 20.0  # Tuned. A warm start shows a change that is a hundred times too small, or less.
_AGREEMENT = 10.0  # Tuned. Two changes at one point agree if their errors are within this factor.
_APART = 3 * PER_DECADE // 2  # Tuned. Levels between two pairs that are to show the power.


class TolErrors(LevelErrors):
    """The error bounds of one quantity at each tol."""

    span, reach, first_share = 2 * PER_DECADE, 3 * PER_DECADE, 0.01
    _is_steady = False
    """Whether the last change was about as the earlier ones had predicted."""
    _largest_gain = 0.0
    """The largest ratio of a change to its tol, or of the error that was assumed at first."""
    _flat: Change | None = None
    """A change that was too small to be believed, until the next one."""

    def note_pair(self, change: Change) -> None:
        is_as_predicted = 1 / _UNSTEADY < self._surprise(change) < _UNSTEADY
        gain = self._gain(change)
        self._largest_gain = max(self._largest_gain or self.bounds[0] / self._knob.tol(0), gain)
        super().note_pair(change)
        # Changes in proportion to tol lie on no stair, however small they are.
        is_proportional = gain / _SAME_GAIN < self._gain(self._changes[0]) < gain * _SAME_GAIN
        has_vanished = gain < _VANISHED * self._largest_gain and not is_proportional
        self._is_steady = is_as_predicted and len(self._changes) > 1 and not has_vanished
        self._flat = None

    def note_rougher(self, change: Change) -> bool:
        if change.fine < self._knob.last and self._surprise(change) < 1 / _FLAT:
            self._flat = change
            return False
        return super().note_rougher(change)

    def rougher(self, level: int, is_claim: bool) -> int | None:
        """Until the errors are known, nothing would show that a warm start has spoiled the pair."""
        rough = max(0, level - self.span)
        if level == self._knob.last:
            return rough if level else None
        if not self._changes or rough + PER_DECADE > level:
            return None
        return rough if not is_claim or rough >= self._changes[0].rough + _APART else None

    def for_claim(self, level: int) -> float:
        """A success rests on no faster fall of the error than has been seen."""
        if not self._changes or level == self._knob.last:
            return super().for_claim(level)
        first, last = self._ends()
        gap = self._gap(first.rough, last.rough) or math.inf
        power = min(1.0, max(LEAST_POWER, (fall(first, last) - math.log(_SCATTER)) / gap))
        return max(super().for_claim(level), _MARGIN * self._by_last_change(level, power))

    def covers(self, level: int) -> bool:
        """A stair may begin just short of the pair's finer level, or go on far beyond it."""
        return self._is_steady and self.finest <= level <= self.finest + PER_DECADE

    def _bound_from(self, change: Change) -> float:
        self._power = min(1.0, self._mean_power(self._ends(), _WEIGHT))
        found = _MARGIN * self._error_of_rougher(change, self._power)
        least = 0.0 if change.fine == self._knob.last else _KEPT * self._predicted(change.rough)
        if (flat := self._flat) and flat.fine == change.rough:
            # The errors have shrunk as x moved, if both changes at this point say so.
            other = _MARGIN * flat.distance * math.exp(-self._gap(flat.rough, flat.fine))
            least = other if found / _AGREEMENT < other < found * _AGREEMENT else least
        self.is_doubtful = found < least / _MARGIN
        return max(found, least)

    def _set(self, level: int, bound: float) -> None:
        """The looser tols were measured farther back, where the errors may have been far larger."""
        self._known = {}
        super()._set(level, bound)

    def _gain(self, change: Change) -> float:
        return change.distance / self._knob.tol(change.rough)

    def _ends(self) -> list[Change]:
        """Return the largest change and the last. A small one at first may be from one stair."""
        return [max(self._changes, key=lambda each: each.distance), self._changes[-1]]

    def _surprise(self, change: Change) -> float:
        """Return the bound that a change gives, over the one that was predicted."""
        found = _MARGIN * self._error_of_rougher(change, self._power)
        return found / max(float(self.bounds[change.rough]), TINY)
