"""The work in a run's subproblems, counted where it is done."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass


@dataclass(slots=True)
class Work:
    factorizations: int = 0
    """Those of H + λI that were tried. The tridiagonal ones within Lanczos' method do not count."""
    inner_iterations: int = 0
    """Multipliers tried in the secular equation, Lanczos steps, and moves of a descent on a
    model."""


_current: ContextVar[Work] = ContextVar("work")
_UNSEEN = Work()


def work() -> Work:
    """Return the counts of the innermost run in this thread."""
    return _current.get(_UNSEEN)


@contextmanager
def counting(counts: Work) -> Iterator[None]:
    token = _current.set(counts)
    try:
        yield
    finally:
        _current.reset(token)
