"""The error of each level of a simulation, from the changes that going up has made.

If the error falls by the factor r from one level to another, their values at one point, a *pair*,
differ by 1 − r times the error of the rougher. Several pairs give r, and so the errors of the finer
levels, as in Richardson's extrapolation.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from itertools import combinations, pairwise
from typing import NamedTuple

import numpy as np
from scipy import special

from ...evaluation.levels import PER_DECADE, Levels
from ...numerics.matrices import Array

STATED_MARGIN = 1.7
"""Tuned. An error that the function states may be a standard error, so its bound is this much
larger."""
LEAST_POWER = 0.25
"""Limit. The error is assumed to fall at least like this power of tol, or of the expected error."""
_STATED_WEIGHT = 1.0  # Tuned. A stated error is not erratic, so few show its power.
TINY = 1e-300  # Rounding: this stands for an error of 0, so that it has a logarithm.


class Change(NamedTuple):
    """What one pair showed."""

    rough: int
    fine: int
    distance: float
    difference: Array | None = None
    """That of the two values, if they are gradients."""


class LevelErrors(ABC):
    """The error bounds of one quantity, such as the gradient, at each level."""

    span: int
    """The levels between the two calls of a pair."""
    reach: int
    """The levels beyond the last pair for which its errors are trusted."""
    first_share: float
    """The share by which a first derivative is taken to err, until a pair shows more."""

    def __init__(self, levels: Levels, is_settled: bool = False) -> None:
        """`is_settled` says that each pair is made near its level's minimizer."""
        self._levels, self._changes, self._is_settled = levels, list[Change](), is_settled
        self._known: dict[int, float] = {}
        """The bounds at the levels where they were measured, from the roughest."""
        self._power = 1.0
        """The error falls like this power of what the levels lead one to expect."""
        self.bounds: Array = np.zeros(levels.last + 1)
        self.finest = 0
        """The finest level that the last measurement reached."""

    @property
    def is_measured(self) -> bool:
        return bool(self._changes)

    def assume(self, level: int, size: float) -> None:
        """Take level 0 to err by the usual share of this size, if nothing is known yet."""
        if not self._known and self._levels.last:
            self._set(0, self.first_share * size)
            self.finest = level

    def note_pair(self, change: Change) -> None:
        self._add(change)
        self._set(change.rough, self._bound_from(change))
        self.finest = change.fine

    def note_stated(self, level: int, error: float) -> None:
        """Learn from an error that the function itself has stated."""
        self._add(Change(level, level, error))
        self._power = self._mean_power(self._changes[-3:], _STATED_WEIGHT)
        self._set(level, STATED_MARGIN * error)
        self.finest = level

    def cheapest_within(self, accuracy: float) -> int:
        """Return the first level whose bound meets this accuracy, or else the last level."""
        within = np.flatnonzero(self.bounds <= accuracy)
        return int(within[0]) if len(within) else self._levels.last

    def noise(self, level: int) -> float:
        """Return the bound for random values, whose last level errs too."""
        return float(self.bounds[level]) or self._predicted(level)

    def at_worst(self, level: int) -> float:
        """Return the error by the last change alone, if it falls as slowly as is allowed for."""
        return self._by_last_change(level, LEAST_POWER) if self._changes else 0.0

    def rougher(self, level: int, is_final: bool) -> int | None:
        """Return the rougher level with which to pair this one; None if a finer one tells more."""
        return level - 1 if level else None

    def note_rougher(self, change: Change) -> bool:
        """Learn from a pair whose rougher call came second. False if it is not to be believed."""
        self.note_pair(change)
        return True

    def at_termination(self, level: int) -> float:
        """Return the bound on which a success may rest."""
        return float(self.bounds[level])

    def in_distance(self, level: int) -> float:
        """Return the bound for a run that has paired each level with the next."""
        return self.at_termination(level)

    def covers(self, level: int) -> bool:
        """Return whether the last pair says enough of this level for a run to end near its
        point."""
        return True

    @abstractmethod
    def _bound_from(self, change: Change) -> float:
        """Set the power, and return the bound for the rougher level of the newest change."""

    def _add(self, change: Change) -> None:
        """What was seen of finer levels, at an earlier point, is out of date."""
        rougher = [each for each in self._changes if each.rough + self._levels.unit <= change.rough]
        self._changes = [*rougher, change]

    def _gap(self, rough: int, fine: int) -> float:
        return float(self._levels.places[fine] - self._levels.places[rough])

    def _error_of_rougher(self, change: Change, power: float) -> float:
        return change.distance / (1 - math.exp(-power * self._gap(change.rough, change.fine)))

    def _by_last_change(self, level: int, power: float) -> float:
        last = self._changes[-1]
        return self._error_of_rougher(last, power) * math.exp(-power * self._gap(last.rough, level))

    def _mean_power(self, changes: list[Change], weight: float) -> float:
        """Return the power that these changes show, drawn towards 1 as by a gap of this weight."""
        gap = self._gap(changes[0].rough, changes[-1].rough)
        return max(LEAST_POWER, (fall(changes[0], changes[-1]) + weight) / (gap + weight))

    def _predicted(self, level: int) -> float:
        """Return the bound that the last measurement gives this level, by the present power."""
        last = max(self._known, default=level)
        gap = max(0.0, self._gap(last, level))
        return self._known.get(last, 0.0) * math.exp(-self._power * gap)

    def _set(self, level: int, bound: float) -> None:
        """Interpolate between the levels that were measured, and beyond them follow the power."""
        rougher = {k: max(old, bound) for k, old in self._known.items() if k < level}
        self._known = known = rougher | {level: bound}
        places = self._levels.places
        logs = np.interp(places, places[list(known)], np.log(np.maximum([*known.values()], TINY)))
        beyond = places - places.clip(places[min(known)], places[level])
        with np.errstate(over="ignore"):
            self.bounds = np.exp(logs - self._power * beyond) * (logs > math.log(2 * TINY))


def fall(first: Change, second: Change) -> float:
    """Return the logarithm of the factor by which the second change is smaller."""
    return math.log(max(first.distance, TINY)) - math.log(max(second.distance, TINY))


_MARGIN = 2.0  # Tuned. An integrator's error is erratic, so one pair may understate it.
_LEAST_KEPT = 0.25  # Tuned. One pair lowers a bound to no less than this share of the predicted.
_WEIGHT = math.log(10)  # Tuned. The power 1 counts for as much as a decade of evidence.
_SCATTER = 2.0  # Tuned. The ratio of two changes is uncertain by this factor.
_SAME_RATIO = _SCATTER**2
"""Derived. Two ratios of a change to its tol may well be equal if they differ by less than this
factor."""
_UNSTEADY = 50.0  # Tuned. An integrator's error strays less far from its law.
_VANISHED = 5e-3
"""Tuned. A change per unit of tol below this share of the largest suggests that both calls lie on
one stair."""
_FLAT = 20.0  # Tuned. A warm start shows a change that is a hundred times too small, or less.
_AGREEMENT = 10.0  # Tuned. Two changes at one point agree if their errors are within this factor.
_FIRST_POWER = 0.5  # Tuned. One pair shows no power, so a distance is taken to fall like this one.
_APART = 3 * PER_DECADE // 2
"""Tuned. Two pairs must lie so many levels apart to show the power of the convergence."""


class TolErrors(LevelErrors):
    """The error bounds of one quantity at each tol.

    They are proportional to tol, unless the pairs show a slower fall. That law steers the run, but
    two kinds of solver break it, and a success must hold for them too. The error of Newton's method
    falls in stairs, so a pair on one stair shows nothing. A solver with a warm start answers a
    rougher call with the finer value that it has.
    """

    span, reach, first_share = 2 * PER_DECADE, 3 * PER_DECADE, 0.01
    _is_steady = False
    """Whether the last change was about as the earlier ones had predicted."""
    _largest_per_tol = 0.0
    """The largest ratio of a change to its tol, or of the error that was assumed at first."""
    _flat: Change | None = None
    """A change that was too small to be believed, until the next one."""

    def note_pair(self, change: Change) -> None:
        is_as_predicted = 1 / _UNSTEADY < self._over_predicted(change) < _UNSTEADY
        per_tol = self._per_tol(change)
        self._largest_per_tol = max(
            self._largest_per_tol or self.bounds[0] / self._levels.tol(0), per_tol
        )
        super().note_pair(change)
        # Changes in proportion to tol lie on no stair, however small they are.
        is_proportional = (
            per_tol / _SAME_RATIO < self._per_tol(self._changes[0]) < per_tol * _SAME_RATIO
        )
        has_vanished = per_tol < _VANISHED * self._largest_per_tol and not is_proportional
        self._is_steady = is_as_predicted and len(self._changes) > 1 and not has_vanished
        self._flat = None

    def note_rougher(self, change: Change) -> bool:
        if change.fine < self._levels.last and self._over_predicted(change) < 1 / _FLAT:
            self._flat = change
            return False
        return super().note_rougher(change)

    def rougher(self, level: int, is_final: bool) -> int | None:
        """Until the errors are known, nothing would show that a warm start has spoiled the pair."""
        rough = max(0, level - self.span)
        if level == self._levels.last:
            return rough if level else None
        if not self._changes or rough + PER_DECADE > level:
            return None
        return rough if not is_final or rough >= self._changes[0].rough + _APART else None

    def at_termination(self, level: int) -> float:
        """A success rests on no faster fall of the error than has been seen."""
        if not self._changes or level == self._levels.last:
            return super().at_termination(level)
        first, last = self._ends()
        gap = self._gap(first.rough, last.rough) or math.inf
        power = min(1.0, max(LEAST_POWER, (fall(first, last) - math.log(_SCATTER)) / gap))
        return max(super().at_termination(level), _MARGIN * self._by_last_change(level, power))

    def in_distance(self, level: int) -> float:
        if len(self._changes) > 1:
            return self.at_termination(level)
        return _MARGIN * self._by_last_change(level, _FIRST_POWER)

    def covers(self, level: int) -> bool:
        """A stair may begin just short of the pair's finer level, or go on far beyond it."""
        return self._is_steady and self.finest <= level <= self.finest + PER_DECADE

    def _bound_from(self, change: Change) -> float:
        self._power = min(1.0, self._mean_power(self._ends(), _WEIGHT))
        found = _MARGIN * self._error_of_rougher(change, self._power)
        least = (
            0.0 if change.fine == self._levels.last else _LEAST_KEPT * self._predicted(change.rough)
        )
        if (flat := self._flat) and flat.fine == change.rough:
            # The errors have shrunk as x moved, if both changes at this point say so.
            other = _MARGIN * flat.distance * math.exp(-self._gap(flat.rough, flat.fine))
            least = other if found / _AGREEMENT < other < found * _AGREEMENT else least
        return max(found, least)

    def _set(self, level: int, bound: float) -> None:
        """The looser tols were measured farther back, where the errors may have been far larger."""
        self._known = {}
        super()._set(level, bound)

    def _per_tol(self, change: Change) -> float:
        return change.distance / self._levels.tol(change.rough)

    def _ends(self) -> list[Change]:
        """Return the largest change and the last. A small one at first may be from one stair."""
        return [max(self._changes, key=lambda each: each.distance), self._changes[-1]]

    def _over_predicted(self, change: Change) -> float:
        """Return the bound that a change gives, over the one that was predicted."""
        found = _MARGIN * self._error_of_rougher(change, self._power)
        return found / max(float(self.bounds[change.rough]), TINY)


_CHANGE_MARGIN = 1.2  # Tuned. A change shows the error only at its own point.
_MOST_MARGIN = 20.0
"""Tuned. This is the safety factor at termination when only one pair of levels was compared."""
_ALIGNED, _PARALLEL = 0.95, 0.98
"""Tuned. Three changes, or two, point the same way if their cosines exceed these."""
_POWERS_AGREE = 0.8
"""Tuned. In a steady convergence, each power is at least this share of the other."""
_BEYOND_SAMPLES = 1.3  # Tuned. Powers above this need not agree, since a sample's is 1.
_TURNED = 1.5  # Tuned. A steady error has this times the sine of the last angle as its margin.
_UNSTEADY_SHARE = 0.8
"""Tuned. Only this share of a power is trusted while no second one bears it out."""
_DOUBT = 2
"""Tuned. A few angles may be wide by chance, so this many parallel pairs are added to them."""
_LEAST_FREEDOM = 4  # Tuned. A pool holds changes with so many directions in all, if there are.
_RANDOM_WEIGHT = 8.0
"""Tuned. The expected power of 1 counts as a gap of this over the directions that the random
changes have, since the size of one number says little."""
_CONFIDENCE, _MISS = 0.995, 1.7
"""Tuned. So sure must a run be that a random error is within this multiple of its bound."""


class ListedErrors(LevelErrors):
    """The error bounds of one quantity at each listed level. The last has none.

    If the changes from one level to the next point the same way and fall steadily, as a mesh's do,
    they give the power of the convergence. Other changes are taken as random, like a sample's. One
    of those may be small by chance, so they are pooled.
    """

    span, reach, first_share = 1, 0, 0.3

    _is_steady = False
    _margin = _MOST_MARGIN
    """The factor by which the bounds may fall short, by chance."""

    def at_termination(self, level: int) -> float:
        is_known = self.finest == self._levels.last
        return super().at_termination(level) * (1.0 if is_known else self._margin)

    def in_distance(self, level: int) -> float:
        """The last level counts as true, so a steady error ends there."""
        beyond = math.exp(-self._power * self._gap(level, self._levels.last))
        return self.at_termination(level) * (1 - beyond * self._is_steady)

    def note_stated(self, level: int, error: float) -> None:
        super().note_stated(level, error)
        self._margin = 1.0

    def _bound_from(self, change: Change) -> float:
        changes, recent = self._changes, self._changes[-3:]
        n = 1 if change.difference is None else len(change.difference)
        cosines = [_cosine(*pair) for pair in pairwise(recent)]
        power = self._steady_power(recent, cosines, n)
        # Random vectors with k directions have squared cosines of 1/k.
        squares = [_cosine(*pair) ** 2 for pair in combinations(changes, 2)]
        directions = min(n, (len(squares) + _DOUBT) / (sum(squares) + _DOUBT))
        self._power = power or self._mean_power(recent, _RANDOM_WEIGHT / directions)
        if cosines and min(cosines) < _ALIGNED and not self._is_settled:
            # Far from the minimizer the errors were larger, which would pass for a faster fall.
            self._power = power or min(self._power, 1.0)
        self._margin, self._is_steady = _MOST_MARGIN, bool(power)
        if power:
            # Changes that turn hold a second term, which falls more slowly.
            self._margin = 1.0 + _TURNED * math.sqrt(max(0.0, 1 - cosines[-1] ** 2))
        if change.fine == self._levels.last:
            return _CHANGE_MARGIN * change.distance
        if power or not squares:
            return _CHANGE_MARGIN * self._error_of_rougher(change, self._power)
        kept = math.exp(-2 * self._power * self._gap(change.rough, change.fine))
        # Pooling all the changes is surest, but with many directions the last few may say less.
        firsts = range(max(1, len(changes) + 1 - math.ceil(_LEAST_FREEDOM / directions)))
        pools = [self._pooled(changes[first:], directions) for first in firsts]
        size, self._margin = min(pools, key=math.prod)
        return size / math.sqrt(1 - kept)

    def _pooled(self, changes: list[Change], directions: float) -> tuple[float, float]:
        """Return the size that these changes foretell for the last of them, and its margin."""
        last = changes[-1].rough
        sizes = [c.distance * math.exp(-self._power * self._gap(c.rough, last)) for c in changes]
        # A squared error over their mean square follows Fisher's distribution.
        ratio = special.fdtri(directions, directions * len(sizes), _CONFIDENCE)
        return math.hypot(*sizes) / math.sqrt(len(sizes)), max(1.0, math.sqrt(ratio) / _MISS)

    def _steady_power(self, changes: list[Change], cosines: list[float], n: int) -> float | None:
        """Return the power with which these changes fall; None if they may be random."""
        powers = [fall(a, b) / self._gap(a.rough, b.rough) for a, b in pairwise(changes)]
        if not powers or min(powers) <= 0:
            return None
        # In one or two variables, changes are often parallel by chance.
        is_fast = n > 2 and min(powers) > _BEYOND_SAMPLES
        is_steady = is_fast or min(powers) > _POWERS_AGREE * max(powers)
        if len(powers) > 1 and min(cosines) > _ALIGNED and is_steady:
            return max(LEAST_POWER, min(powers))
        is_parallel = n > 2 and cosines[-1] > _PARALLEL
        return max(LEAST_POWER, _UNSTEADY_SHARE * min(powers)) if is_parallel else None

    def _set(self, level: int, bound: float) -> None:
        super()._set(level, bound)
        self.bounds[-1] = 0.0


def errors_for(levels: Levels, is_settled: bool = False) -> LevelErrors:
    return (ListedErrors if levels.is_listed else TolErrors)(levels, is_settled)


def _cosine(first: Change, second: Change) -> float:
    if first.difference is None or second.difference is None:
        return 1.0
    lengths = first.distance * second.distance
    return float(first.difference @ second.difference) / lengths if lengths else 0.0
