"""The accuracies at which a simulation can be called, as levels from 0, the cheapest, up.

The user either lists the levels, or gives a range of `tol`, which is cut into four levels a decade.
So the rest of arqp knows a simulation's accuracy only as the number of a level.
"""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

PER_DECADE = 4
"""Tuned. With fewer levels, each call would on average be much tighter than it need be."""
_LEAST_RATIO = 1.9  # Limit. Numbers that are closer may be counts of refinements, or degrees.


class LevelName(str):
    """Stands for one of the user's levels in a call, so that a journal can record any level."""


class Levels:
    """A range of `tol`. The function gets the tol of its level."""

    is_listed = False
    """Whether each level is several times dearer than the one before."""
    unit = PER_DECADE
    """The fewest levels over which the error is sure to change much."""

    def __init__(self, loosest: float, tightest: float) -> None:
        inner = math.ceil(PER_DECADE * (math.log10(loosest) - math.log10(tightest)) - 0.5)
        tols = (float(f"{loosest * 10 ** (-k / PER_DECADE):.2g}") for k in range(1, inner))
        self.settings: Sequence[Any] = list(dict.fromkeys([loosest, *tols, tightest]))
        """What stands for each level in a call."""
        self.places = -np.log(self.settings)
        """For each level, the negative logarithm of its expected error, up to a constant."""

    @property
    def last(self) -> int:
        """The level whose values count as true."""
        return len(self.settings) - 1

    def tol(self, level: int) -> float:
        """Return the relative error that the values of a level may be expected to have, or 0."""
        return float(self.settings[level])

    def wrapped(self, function: Any) -> Any:
        """Return the user's function, as one that takes an entry of `settings`."""
        return function

    def tally(self, calls: Mapping[Any, int]) -> dict[Hashable, int]:
        """From the calls with each setting, return those with each power of ten of `tol`."""
        found: dict[Hashable, int] = {}
        for tol in sorted(calls, reverse=True):
            decade = float(f"1e{f'{tol:e}'.partition('e')[2]}")
            found[decade] = found.get(decade, 0) + calls[tol]
        return found


class ListedLevels(Levels):
    """The user's own list. The function gets each level as it is."""

    is_listed, unit = True, 1

    def __init__(self, levels: Sequence[Any]) -> None:
        self.settings = [name_of(level, i) for i, level in enumerate(levels)]
        self._levels = dict(zip(self.settings, levels, strict=True))
        self.places = _places(levels)

    def tol(self, level: int) -> float:
        return 0.0

    def wrapped(self, function: Any) -> Any:
        return _ByName(function, self._levels) if callable(function) else function

    def tally(self, calls: Mapping[Any, int]) -> dict[Hashable, int]:
        """Return the calls at each level. One that cannot be a key has its name in its place."""
        return {_key(level, name): calls.get(name, 0) for name, level in self._levels.items()}


class _ByName:
    """Calls the user's function with the level that a name stands for."""

    def __init__(self, function: Callable[..., Any], levels: Mapping[LevelName, Any]) -> None:
        self._function, self._levels = function, levels
        self.__name__ = getattr(function, "__name__", "function")

    def __call__(self, x: Any, name: LevelName, /, *args: Any, **kwargs: Any) -> Any:
        return self._function(x, self._levels[name], *args, **kwargs)


def _places(levels: Sequence[Any]) -> NDArray[np.float64]:
    """The error of a sample falls like the root of its size, and few others fall more slowly.

    Levels that are no such sizes are taken to halve the error, as four times the sample does.
    """
    if all(isinstance(level, numbers.Real) and 0 < float(level) < math.inf for level in levels):
        logs = np.log(np.array(levels, float))
        places: NDArray[np.float64] = np.abs(logs - logs[0]) / 2
        if (np.diff(places) >= math.log(_LEAST_RATIO) / 2).all():
            return places
    return np.array([math.log(2) * k for k in range(len(levels))])


def name_of(level: Any, index: int) -> LevelName:
    """Return a name that is the same in every process: the level itself, or else its place."""
    return LevelName(_text(level) or f"levels[{index}]")


def _text(level: Any) -> str:
    if isinstance(level, numbers.Number | str | np.dtype):
        return str(level)
    if isinstance(level, type) and issubclass(level, np.number):
        return level.__name__
    parts = [_text(each) for each in level] if isinstance(level, tuple) else []
    return f"({', '.join(parts)})" if parts and all(parts) else ""


def _key(level: Any, name: LevelName) -> Hashable:
    try:
        hash(level)
    except TypeError:
        return str(name)
    key: Hashable = level
    return key
