"""The count of iterations, and the limits on it and on the time."""

from __future__ import annotations

import math
import time

from .parameters import Parameters
from .records import Stop
from .status import Status


class Limits:
    def __init__(self, c: Parameters) -> None:
        self.k, self._last, self._seconds = 0, c.max_iter, c.time_limit or math.inf
        self.deadline = time.perf_counter() + self._seconds

    def allow_only(self, more: int) -> None:
        self._last = min(self._last, self.k + more)

    def reached(self) -> Stop | None:
        if self.k >= self._last:
            return Stop(Status.MAX_ITERATIONS, f"reached the limit of {self.k} iterations")
        if time.perf_counter() > self.deadline:
            return Stop(Status.TIME_LIMIT, f"reached the limit of {self._seconds:g} seconds")
        return None
