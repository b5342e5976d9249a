"""A run's time limit, as the inner iterations of its subproblems see it.

One subproblem can take minutes. It cannot return early either, since an unfinished search for
descent would pass for one that found none. So it raises an exception, which ends the run.
"""

from __future__ import annotations

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_deadline = ContextVar("deadline", default=math.inf)


class OutOfTime(BaseException):
    """It may pass through the user's variant, so `except Exception` must not catch it."""


@contextmanager
def ending_at(deadline: float) -> Iterator[None]:
    """Let the subproblems within this block run until this reading of `time.perf_counter`."""
    token = _deadline.set(deadline)
    try:
        yield
    finally:
        _deadline.reset(token)


def check_time() -> None:
    """Raise `OutOfTime` if the deadline has passed."""
    if time.perf_counter() > _deadline.get():
        raise OutOfTime
