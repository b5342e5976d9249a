"""Look after one run: its journal, its workers, and its result when an exception ends it."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

from ..alerts import warn
from ..engine.driver import Observer
from ..ledger.book import Book
from ..taylor.matrices import Array
from .result import Result
from .runner import Instance, solve
from .settings import Method

Report = TypeVar("Report")


class Care(NamedTuple):
    """What the user asks for that changes no result."""

    journal: str | os.PathLike[str] | None = None
    workers: Any = None
    verbose: bool | int | None = None


def attended(
    instance: Instance,
    method: Method,
    care: Care,
    observe: Observer,
    report: Callable[[Result], Report],
    watch: Callable[[Book], None] | None = None,
) -> tuple[Result, Report]:
    """Solve and report. An exception in either is left in `result.error`, for the caller to raise.

    The report's own calls go through the same journal, workers and budget.
    """
    with contextlib.ExitStack() as stack:

        def equip(book: Book, x0: Array) -> None:
            book.watch = watch
            if care.journal is not None or care.workers is not None:
                _equip(book, instance, x0, care, stack)

        result = solve(instance, method, observe, catching=(BaseException,), equip=equip)
        try:
            made = report(result)
        except BaseException as error:
            result.error = result.error or error
            result.book.close()
            made = report(result)
        if result.book.journal and not result.error:
            result.book.journal.settle()
    result.book.journal = result.book.workers = result.book.watch = None
    return result, made


def _equip(
    book: Book, instance: Instance, x0: Array, care: Care, stack: contextlib.ExitStack
) -> None:
    from ..ledger.journal import Journal
    from ..ledger.workers import workers_for

    workers = stack.enter_context(workers_for(care.workers))
    if not book.users_code:
        for name in ["journal"] * (care.journal is not None) + ["workers"] * bool(workers):
            message = f"{name} has no effect: it is for your own function, not a CUTEst problem"
            warn(message)
        return
    book.workers = workers
    if care.journal is not None:
        book.journal = stack.enter_context(Journal(care.journal, instance.subject, x0, book.region))
