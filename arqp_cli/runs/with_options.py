"""A run with a journal and workers, which keeps its result when an exception ends it."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from typing import TypeVar

from ..engine.driver import Observer
from ..evaluation.account import Account
from ..numerics.matrices import Array
from ..problems.base import Problem
from ..support.errors import warn
from .options import RunOptions
from .parts import Parts
from .result import Result
from .runner import Instance, solve
from .settings import Method

Report = TypeVar("Report")


def run_with_options(
    instance: Instance,
    method: Method,
    run_options: RunOptions,
    observe: Observer,
    report: Callable[[Result], Report],
    on_call: Callable[[Account], None] | None = None,
    on_parts: Callable[[Parts], None] | None = None,
) -> tuple[Result, Report]:
    """Solve and report. An exception in either is left in `result.error`, for the caller to raise.

    The report's own calls go through the same journal, workers and budget.
    """
    with contextlib.ExitStack() as stack:

        def prepare(account: Account, x0: Array) -> None:
            account.on_call = on_call
            if run_options.journal is not None or run_options.workers is not None:
                _open_journal_and_workers(account, instance, x0, run_options, stack)

        result = solve(
            instance, method, observe, catching=(BaseException,), prepare=prepare, on_parts=on_parts
        )
        try:
            made = report(result)
        except BaseException as error:
            result.error = result.error or error
            result.account.close()
            made = report(result)
        if result.account.journal and not result.error:
            result.account.journal.settle()
    result.account.journal = result.account.workers = result.account.on_call = None
    return result, made


def _open_journal_and_workers(
    account: Account,
    instance: Instance,
    x0: Array,
    run_options: RunOptions,
    stack: contextlib.ExitStack,
) -> None:
    from ..evaluation.journal.file import JournalFile, path_of
    from ..evaluation.journal.repeats import Repeats
    from ..evaluation.journal.replay import Journal
    from ..evaluation.workers import workers_for

    workers = stack.enter_context(workers_for(run_options.workers))
    if not account.users_code:
        for name in ["journal"] * (run_options.journal is not None) + ["workers"] * bool(workers):
            message = f"{name} has no effect: it is for your own function, not a CUTEst problem"
            warn(message)
        return
    account.workers = workers
    if run_options.journal is not None:
        file, subject = JournalFile(path_of(run_options.journal), x0.tolist()), instance.subject
        has_tol = not isinstance(subject, Problem) or subject.knob is not None
        repeats = Repeats(file, account.repeat, x0, account.region, has_tol)
        account.journal = stack.enter_context(Journal(file, repeats).opened())
