"""Limits on a request's size, and the time limit as the subproblems see it.

The sizes lie well above real use, so that only a slip of the finger meets them, and fails at once.

One subproblem can take minutes. It cannot return early either, since an unfinished search for
descent would pass for one that found none. So it raises an exception, which ends the run.
"""

from __future__ import annotations

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from .errors import InputError
from .system import free_memory

MAX_DEGREE = 8
MAX_RUNS = 1_000_000
MAX_FILE_BYTES = 2**30
MAX_LIST_BYTES = 2**24
MAX_SIF_PASSES = 200_000_000
"""Passes through the loops of a SIF file."""
INFINITE_BOUND = 1e20
"""In CUTEst, a bound of this size is none."""
_SMALL_BYTES = 2**26


def require_few_runs(count: int) -> None:
    if count > MAX_RUNS:
        raise InputError(
            f"this sweep has at least {count:,} runs, and the limit is {MAX_RUNS:,}; split it"
        )


def require_memory(size: float, purpose: str) -> None:
    """Refuse `purpose` if its estimated `size` in bytes is more than this process may take."""
    if size < _SMALL_BYTES:
        return
    available = free_memory()
    if size > available:
        raise InputError(
            f"{purpose} needs about {size / 1e9:,.1f} GB of memory, and "
            f"{available / 1e9:,.1f} GB is available; choose a smaller size"
        )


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
