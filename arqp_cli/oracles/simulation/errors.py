"""The error of each level of a simulation, from the changes that going up has made.

If the error falls by the factor r from one level to another, their values at one point, a *pair*,
differ by 1 − r times the error of the rougher. Several pairs give r, and so the errors of the finer
levels, as in Richardson's extrapolation.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from ...knob import Knob
from ...taylor.matrices import Array

STATED_MARGIN = 1.7
"""Tuned. A bound over the error that the function states, which may be a standard error."""
LEAST_POWER = 0.25  # Limit. Of the expected fall. No success is meant to hold for a slower one.
_STATED_WEIGHT = 1.0  # Tuned. A stated error is not erratic, so few show its power.
TINY = 1e-300  # Rounding: stands for an error of 0, so that it has a logarithm.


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

    def __init__(self, knob: Knob) -> None:
        self._knob, self._changes = knob, list[Change]()
        self._known: dict[int, float] = {}
        """The bounds at the levels where they were measured, from the roughest."""
        self._power = 1.0
        """The error falls like this power of what the knob expects."""
        self.bounds: Array = np.zeros(knob.last + 1)
        self.finest = 0
        """The finest level that the last measurement reached."""
        self.is_doubtful = False
        """Whether the last pair showed far smaller errors than the bounds now are."""

    @property
    def is_measured(self) -> bool:
        return bool(self._changes)

    def assume(self, level: int, size: float) -> None:
        """Take level 0 to err by the usual share of this size, if nothing is known yet."""
        if not self._known and self._knob.last:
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
        return int(within[0]) if len(within) else self._knob.last

    def at_worst(self, level: int) -> float:
        """Return the error by the last change alone, if it falls as slowly as is allowed for."""
        return self._by_last_change(level, LEAST_POWER) if self._changes else 0.0

    def rougher(self, level: int, is_claim: bool) -> int | None:
        """Return the rougher level with which to pair this one; None if a finer one tells more."""
        return level - 1 if level else None

    def note_rougher(self, change: Change) -> bool:
        """Learn from a pair whose rougher call came second. False if it is not to be believed."""
        self.note_pair(change)
        return True

    def for_claim(self, level: int) -> float:
        """Return the bound on which a success may rest."""
        return float(self.bounds[level])

    def covers(self, level: int) -> bool:
        """Return whether the last pair says enough of this level for a claim near its point."""
        return True

    @abstractmethod
    def _bound_from(self, change: Change) -> float:
        """Set the power, and return the bound for the rougher level of the newest change."""

    def _add(self, change: Change) -> None:
        """What was seen of finer levels, at an earlier point, is out of date."""
        rougher = [each for each in self._changes if each.rough + self._knob.unit <= change.rough]
        self._changes = [*rougher, change]

    def _gap(self, rough: int, fine: int) -> float:
        return float(self._knob.places[fine] - self._knob.places[rough])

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
        places = self._knob.places
        logs = np.interp(places, places[list(known)], np.log(np.maximum([*known.values()], TINY)))
        beyond = places - places.clip(places[min(known)], places[level])
        with np.errstate(over="ignore"):
            self.bounds = np.exp(logs - self._power * beyond) * (logs > math.log(2 * TINY))


def fall(first: Change, second: Change) -> float:
    """Return the logarithm of the factor by which the second change is smaller."""
    return math.log(max(first.distance, TINY)) - math.log(max(second.distance, TINY))
