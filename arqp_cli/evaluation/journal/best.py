"""The best point in a journal, from which a run goes on once it has left the recorded path.

Another version of arqp, or other settings, soon ask for calls that are not in the journal. Its
records then answer nothing more, but the progress that they paid for need not be lost.
"""

from __future__ import annotations

import math

import numpy as np

from ...numerics.accuracy import Estimate
from ...numerics.matrices import Array, norm
from ...numerics.region import Region
from ...support.errors import LeftThePath
from ..calls import from_plain, numbers_in
from .file import Record

_MOST_VARIABLES, _MOST_POINTS = 100, 1000  # Limit. No regression takes more.


class BestRecord:
    """Compares the values of f in the journal with those that the run has replayed."""

    def __init__(self, region: Region, n: int, is_fit: bool) -> None:
        self._region, self._n, self._is_fit = region, n, is_fit
        self._best: tuple[float, Array] | None = None
        self._arguments: object = None
        """Those of the last record. Values at another tol, or of other terms, do not compare."""
        self._least_replayed, self._recorded, self._replayed = math.inf, 0, 0
        self._unused: dict[bytes, Array] = {}
        """The last points at which a fit was called, and that the run has not replayed."""
        self._has_left = False

    def note_record(self, record: Record) -> None:
        self._recorded += 1
        x, value = record["x"], self._value(record)
        if not (math.isfinite(value) and len(x) == self._n and self._region.contains(x)):
            return
        if self._is_fit and self._n <= _MOST_VARIABLES:
            self._unused[x.tobytes()] = x
            if len(self._unused) > _MOST_POINTS:
                del self._unused[next(iter(self._unused))]
        if self._best is None or value < self._best[0] or record["with"] != self._arguments:
            self._best, self._arguments = (value, x), record["with"]

    def note_replay(self, record: Record) -> None:
        self._replayed += 1
        self._unused.pop(record["x"].tobytes(), None)
        if record["with"] == self._arguments:
            self._least_replayed = min(self._least_replayed, self._value(record))

    def leave(self, is_ours: bool) -> None:
        """At the first call that the journal lacks, raise `LeftThePath` if it holds a lower point.

        A run of our own leaves only the few calls of its report unused, and resumes bit for bit.
        """
        best, self._best = self._best, None
        has_left = not is_ours or 2 * self._replayed < self._recorded
        if best and has_left and best[0] < self._least_replayed:
            self._has_left = True
            raise LeftThePath(best[1])

    def unused_near(self, x: Array, sizes: Array, count: int) -> list[Array]:
        """Return the nearest of those points, for a run that has left their path."""
        points = self._unused.values() if self._has_left else ()
        return sorted(points, key=lambda point: norm((point - x) / sizes))[:count]

    def _value(self, record: Record) -> float:
        if 0 not in record["orders"] or "answer" not in record:
            return math.inf
        answer = from_plain(record["answer"])
        # f comes first, before its derivatives and its error.
        answer = answer[0] if len(record["orders"]) > 1 else answer
        answer = answer.value if isinstance(answer, Estimate) else answer
        numbers = numbers_in(answer)
        with np.errstate(all="ignore"):
            return float(numbers @ numbers if self._is_fit else numbers.sum())
