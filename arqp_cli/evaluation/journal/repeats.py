"""Repeat recorded calls, to see whether the function still gives the journal's answers.

A few calls at the start refuse a function that is clearly another. One that differs slightly may be
the same, with noise or a warm start, and so its records may guide the run. But a success needs the
very answers that the function gives now.
"""

from __future__ import annotations

import json
import math
from array import array
from collections.abc import Callable
from dataclasses import dataclass
from types import UnionType
from typing import Any

import numpy as np

from ...numerics.matrices import Array
from ...numerics.region import Box, Region
from ...support.errors import BudgetExhausted, warn
from ..calls import Call, distance, from_plain, numbers_in, size_of
from .file import JournalFile, Record

_MOST_REPEATS = 3  # Limit. A run starts with so many repeats, while the user waits for new calls.
_ROUNDING = 1e-12  # Rounding: threads and other machines move an answer by this share.
_SLIGHT = 1e-4
"""Tuned. A solver's warm start seldom moves an answer by more than this share of their range."""
_TOL_MARGIN = 100.0  # Tuned. A simulation that starts warm repeats itself only to about its tol.
_NOISE_MARGIN = 100.0  # Derived. Noise passes this times the gap of two calls once in 200 times.
_NEAR = 1e-4  # Derived. A difference's step is seldom longer, in proportion.


@dataclass
class _Series:
    """The records of one function with the same arguments, but for a tol, a vector or a slice."""

    first: int
    most_sensitive: int
    """The place of the record in which a change of the function is most likely to show."""
    score: int
    call: Call | None = None
    """One of this run's, which has the function."""


class Repeats:
    """Chooses the recorded calls to repeat, and judges their answers."""

    def __init__(
        self,
        file: JournalFile,
        make: Callable[[Call], Any],
        x0: Array,
        region: Region,
        has_tol: bool,
    ) -> None:
        """`make` counts and makes a call. `has_tol` says that its first float is its accuracy."""
        self._file, self._make, self._x0, self._region = file, make, x0, region
        self._has_tol = has_tol
        self._series: dict[str, _Series] = {}
        self._checked, self._left = set[tuple[int, ...]](), _MOST_REPEATS
        self._agreed: dict[int, bool] = {}
        """By its place, whether each repeated record had the function's answer, bit for bit."""
        self._replays = array("q")
        """The place of each replay since the last success, and a hash of its point, in turn."""
        self._worst: tuple[float, Record, Call] | None = None
        """The last replay that gave no finite value, or else the largest f, as of a penalty."""
        self._is_noisy = False

    @property
    def is_same(self) -> bool:
        """Whether every repeated call has given the recorded answer."""
        return all(self._agreed.values())

    def note_record(self, place: int, record: Record) -> None:
        x = record["x"]
        if "answer" in record and x.shape == self._x0.shape and self._region.contains(x):
            score = self._score(x)
            series = self._series.setdefault(self._series_key(record), _Series(place, place, score))
            if score >= series.score:
                series.most_sensitive, series.score = place, score

    def note_replay(self, place: int, call: Call, record: Record) -> None:
        answer = numbers_in(from_plain(record.get("answer", math.nan)))
        size = size_of(answer) * (0 in call.orders) if np.isfinite(answer).all() else math.inf
        if self._worst is None or size >= self._worst[0]:
            self._worst = size, record, call
        if "raised" in record:
            return
        if series := self._series.get(self._series_key(call.question)):
            series.call = call
            self._replays.extend((place, hash(call.x.tobytes())))

    def before(self, call: Call) -> None:
        """Before a function's first call, repeat one of its records; two if there is no other."""
        if call.orders in self._checked or not self._series:
            return
        if series := self._series.get(self._series_key(call.question)):
            series.call, (first, most_sensitive) = (
                call,
                map(self._numbers, (series.first, series.most_sensitive)),
            )
            spread = distance(first, most_sensitive)
            for place in [series.most_sensitive, series.first][
                : 2 if len(self._series) == 1 else 1
            ]:
                if place not in self._agreed:
                    self._compare(place, spread if spread < math.inf else size_of(most_sensitive))
            self._checked.add(call.orders)
        elif not self._checked:
            raise self._file.refused("is for another function, or other arguments")

    def confirm(self, x: Array) -> bool:
        """Repeat the replays on which a success at x rests. True if each answer is the same."""
        (places, hashes), self._replays = np.array(self._replays).reshape(-1, 2).T, array("q")
        if not (is_at_x := hashes == hash(x.tobytes())).any():
            return True
        if not all(self._agreed.get(place, True) for place in places.tolist()):
            return False
        # Of the calls that differ only in their accuracy, the last is the one that was used.
        at_x = places[is_at_x].tolist()
        last = {self._request_key(self._file.read(place)): place for place in at_x}
        if not all(map(self._agrees, last.values())):
            return False
        # Of a variable that is the same in all repeated calls, only its own difference tells.
        points = [self._point(place) for place, agrees in self._agreed.items() if agrees]
        is_untested = (np.array(points) == x).all(axis=0)
        for place in reversed(places[is_at_x.argmax() :].tolist()):
            if not is_untested.any():
                break
            if (is_untested & (is_moved := self._point(place) != x)).any():
                if not self._agrees(place):
                    return False
                is_untested &= ~is_moved
        return True

    def confirm_failure(self, x: Array, is_limit: bool) -> bool:
        """Repeat the replays that a failure at x reports, or that may have caused it."""
        worst, self._worst = self._worst, None
        if worst and not is_limit and self._is_mended(*worst):
            return False
        if self._is_noisy or (is_limit and self._has_tol):
            return True
        places, hashes = np.array(self._replays).reshape(-1, 2).T
        self._replays = array("q")
        at_x = places[hashes == hash(x.tobytes())].tolist()
        # A limit needs only the value that it reports.
        if is_limit:
            at_x = [place for place in at_x if 0 in self._file.read(place)["orders"]][-1:]
        last = {self._request_key(self._file.read(place)): place for place in at_x}
        return all(map(self._agrees, last.values()))

    def _is_mended(self, size: float, record: Record, like: Call) -> bool:
        """Return whether a call now gives a finite answer, and one far below the recorded size."""
        try:
            answer = numbers_in(self._make(like.asking(record)))
        except (ValueError, ArithmeticError):
            return False
        return bool(np.isfinite(answer).all()) and size_of(answer) < size / 2

    def _agrees(self, place: int) -> bool:
        if place not in self._agreed:
            self._again(place)
        return self._agreed[place]

    def _compare(self, place: int, spread: float) -> None:
        """Refuse the journal if the answer differs by more than its rounding, tol and noise."""
        old, seen = self._numbers(place), list[Array]()
        tol = self._tol(self._file.read(place)["with"])
        size = size_of(old)
        allowed = _ROUNDING * size + _SLIGHT * spread + _TOL_MARGIN * tol * max(size, 1.0)
        gap, noise = 0.0, 0.0
        while self._left:
            try:
                new = self._again(place)
            except BudgetExhausted:
                break
            self._left -= 1
            noise = max([noise, *(distance(new, each) for each in seen)])
            seen.append(new)
            self._is_noisy |= noise > 0
            gap = distance(old, new)
            if gap <= allowed + _NOISE_MARGIN * noise or (len(seen) > 1 and not noise):
                break
        if len(seen) > 1 and gap > allowed + _NOISE_MARGIN * noise:
            raise self._file.refused(
                "holds answers that this function does not give, so it is for another function"
            )
        if gap > _ROUNDING * size and not (noise or tol):
            warn(
                f"an answer differs by {gap:.1e} from that in the journal {self._file.name}. That "
                "is taken for noise; if the function has changed, delete the journal"
            )

    def _again(self, place: int) -> Array:
        record = self._file.read(place)
        like = self._series[self._series_key(record)].call
        assert like is not None
        new = numbers_in(self._make(like.asking(record)))
        is_same = distance(self._numbers(place), new) == 0
        self._agreed[place] = is_same and self._agreed.get(place, True)
        return new

    def _point(self, place: int) -> Array:
        return np.asarray(self._file.read(place)["x"])

    def _numbers(self, place: int) -> Array:
        return numbers_in(from_plain(self._file.read(place)["answer"]))

    def _score(self, x: Array) -> int:
        """A term is most often lost at 0 or on a bound, and next at the start's round numbers."""
        ends = [self._region.lower, self._region.upper] if isinstance(self._region, Box) else []
        is_clear = np.all([abs(x - each) > _NEAR * np.minimum(1, abs(x)) for each in ends], axis=0)
        is_clear &= abs(x) > _NEAR * np.where(self._x0, abs(self._x0), 1.0)
        return int(2 * is_clear.sum() + (abs(x - self._x0) > _NEAR * abs(x)).sum())

    def _tol(self, arguments: list[Any]) -> float:
        floats = (each for each in arguments if self._has_tol and isinstance(each, float))
        return next(floats, 0.0)

    def _series_key(self, question: Record) -> str:
        """Return a key shared by calls that differ only in x, a tol, a vector or a slice."""
        arguments = self._without_accuracy(question["with"], float)
        kinds = [sorted(each) if isinstance(each, dict) else each for each in arguments]
        return json.dumps([question["orders"], kinds])

    def _request_key(self, question: Record) -> str:
        """Return a key shared by calls that differ only in x, a vector, and their tol or level."""
        arguments = self._without_accuracy(question["with"], float | str)
        kept = [each for each in arguments if not (isinstance(each, dict) and "array" in each)]
        return json.dumps([question["orders"], kept])

    def _without_accuracy(self, arguments: list[Any], kind: type | UnionType) -> list[Any]:
        """Return the arguments with None for a simulation's accuracy, the first of this kind."""
        kept = list(arguments)
        places = [i for i, each in enumerate(kept) if isinstance(each, kind)]
        if self._has_tol and places:
            kept[places[0]] = None
        return kept
