"""The errors of the user's own levels.

If the changes from one level to the next point the same way and fall steadily, as a mesh's do, they
give the power of the convergence. Other changes are taken as random, like a sample's. One of those
may be small by chance, so they are pooled.
"""

from __future__ import annotations

import math
from itertools import pairwise

from .errors import LEAST_POWER, Change, LevelErrors, fall

_MARGIN = 1.2  # Tuned. A change shows the error only at its own point.
_STEADY_MARGIN = 1.4  # Tuned. Coarse meshes often converge faster than fine ones will.
_RANDOM_MARGIN = 0.8
"""Tuned. A sample's changes do not add up, so the formula overstates its error by about 1.7."""
_SINGLE_MARGIN = 5.0
"""Tuned. In a claim. One random change in one direction is this much too small once in six."""
_ALIGNED, _PARALLEL = 0.9, 0.97
"""Tuned. The cosines above which three changes, or two, point the same way."""
_AGREEMENT = 0.7  # Tuned. In a steady convergence, each power is at least this share of the other.
_UNSTEADY_SHARE = 0.8  # Tuned. Of a power that no other bears out.
_RANDOM_WEIGHT = 4.0  # Tuned. Random changes say little of the power, so 1 counts as six levels.
_POOLED = 0.5  # Tuned. The weight of the earlier changes in a random error's mean square.
_BY_CHANCE = 1e-3  # Customary. A change is not put down to a chance that is rarer than this.
_LEAST_SHORTFALL = 4.0  # Tuned. Whatever n is, a few directions may hold most of the error.


class ListedErrors(LevelErrors):
    """The error bounds of one quantity at each listed level. The last has none."""

    span, reach, first_share = 1, 0, 0.3

    def for_claim(self, level: int) -> float:
        is_single = len(self._changes) == 1 and self.finest < self._knob.last
        return super().for_claim(level) * (_SINGLE_MARGIN if is_single else 1.0)

    def _bound_from(self, change: Change) -> float:
        recent = self._changes[-3:]
        cosines = [_cosine(*pair) for pair in pairwise(recent)]
        n = 1 if change.difference is None else len(change.difference)
        power = self._steady_power(recent, cosines, n)
        self._power = power or self._mean_power(recent, _RANDOM_WEIGHT)
        if change.fine == self._knob.last:
            return _MARGIN * change.distance
        error = self._error_of_rougher(change, self._power)
        if power or not cosines:
            return error * (_STEADY_MARGIN if power else _MARGIN)
        # Random changes that are alike have few directions, and so leave more to chance.
        found = error * (_RANDOM_MARGIN + (_MARGIN - _RANDOM_MARGIN) * abs(cosines[-1]))
        # A random vector of n entries is t times too short with a probability of about t^−n.
        most = found * max(_LEAST_SHORTFALL, _BY_CHANCE ** (-1 / n))
        earlier = min(self._predicted(change.rough), most)
        return math.sqrt((1 - _POOLED) * found * found + _POOLED * earlier * earlier)

    def _steady_power(self, changes: list[Change], cosines: list[float], n: int) -> float | None:
        """Return the power with which these changes fall; None if they may be random."""
        powers = [fall(a, b) / self._gap(a.rough, b.rough) for a, b in pairwise(changes)]
        if not powers or min(powers) <= 0:
            return None
        if len(powers) > 1 and min(cosines) > _ALIGNED and min(powers) > _AGREEMENT * max(powers):
            return max(LEAST_POWER, min(powers))
        # In one or two variables, two changes are often parallel by chance.
        is_parallel = n > 2 and cosines[-1] > _PARALLEL
        return max(LEAST_POWER, _UNSTEADY_SHARE * min(powers)) if is_parallel else None

    def _set(self, level: int, bound: float) -> None:
        super()._set(level, bound)
        self.bounds[-1] = 0.0


def _cosine(first: Change, second: Change) -> float:
    if first.difference is None or second.difference is None:
        return 1.0
    lengths = first.distance * second.distance
    return float(first.difference @ second.difference) / lengths if lengths else 0.0
