"""Runs on local worker processes, where a death costs one run."""

from __future__ import annotations

import contextlib
import itertools
import os
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait
from functools import partial
from multiprocessing.context import SpawnContext, SpawnProcess
from typing import Any, TypeVar

from pebble import ProcessExpired, ProcessPool

from ..engine.status import Status
from ..errors import InputError
from ..runs.columns import Row
from ..runs.settings import Run, Target
from ..system import OUT_OF_MEMORY, OUT_OF_TIME, interrupts_held, signal_name
from .worker import Options, execute, failure_row, initialize, size_of

Task = TypeVar("Task")

_CLEAN_EXIT = 256
_MAX_BREAKS = 3  # In a row. One may be an accident; several mean that no worker can start.
_POLL_SECONDS = 1.0
_KEPT_PROCESSES = 16


class _Process(SpawnProcess):
    @property
    def exitcode(self) -> int | None:
        # A Fortran STOP exits with 0, which the pool would take for a planned retirement.
        code = super().exitcode
        return _CLEAN_EXIT if code == 0 else code


class _Context(SpawnContext):
    def __init__(self) -> None:
        self.started: list[_Process] = []

    def Process(self, *args: Any, **named: Any) -> _Process:  # type: ignore[override]
        """The latest are kept, since a broken pool does not say how its workers ended."""
        self.started = [*self.started[-_KEPT_PROCESSES:], _Process(*args, **named)]
        return self.started[-1]


class Workers:
    def __init__(self, jobs: int, options: Options) -> None:
        self.options, self._jobs, self._context = options, jobs, _Context()
        self._pool = self._new_pool()

    def rows(self, runs: Iterable[Run]) -> Iterator[Row]:
        """In the order in which the runs end."""
        for run, future in self.each(partial(execute, histories=self.options.histories), runs):
            try:
                yield future.result()
            except ProcessExpired as death:
                yield failure_row(run, *_cause_of(death.exitcode))

    def each(
        self, function: Callable[[Task], Any], tasks: Iterable[Task]
    ) -> Iterator[tuple[Task, Future[Any]]]:
        """Each task with its finished future. Few tasks are queued, so memory stays flat.

        A worker that dies without a task breaks the pool. No task is to blame, so a new pool
        takes over those that were queued.
        """
        waiting, breaks = iter(tasks), 0
        pending: dict[Future[Any], Task] = {}
        while True:
            for task in itertools.islice(waiting, 3 * self._jobs - len(pending)):
                pending[self._submit(function, task)] = task
            if not pending:
                return
            done = wait(pending, _POLL_SECONDS, FIRST_COMPLETED).done
            served = [each for each in done if not isinstance(each.exception(), BrokenExecutor)]
            for future in served:
                breaks = 0
                yield pending.pop(future), future
            if not served and (done or not self._pool.active):
                breaks += 1
                self._restart(breaks)
                pending = {self._submit(function, task): task for task in pending.values()}

    def close(self) -> None:
        self._pool.stop()
        self._pool.join()

    def _new_pool(self) -> Any:
        context: Any = self._context
        arguments = [os.getpid(), self.options]
        return ProcessPool(self._jobs, initializer=initialize, initargs=arguments, context=context)

    def _submit(self, function: Callable[[Task], Any], task: Task) -> Future[Any]:
        future: Future[Any] = Future()
        try:
            # Workers start in here, so Ctrl-C reaches only the sweep itself.
            with interrupts_held():
                future = self._pool.schedule(function, [task])
        except RuntimeError as error:
            future.set_exception(BrokenExecutor(error))
        return future

    def _restart(self, breaks: int) -> None:
        codes = [code for process in self._context.started if (code := process.exitcode)]
        cause = f": {_cause_of(codes[-1])[1]}" if codes else ""
        self.close()
        self._context = _Context()
        self._pool = self._new_pool()
        if breaks >= _MAX_BREAKS:
            raise InputError(
                f"workers keep dying before they take a run{cause}. "
                "Once that is mended, the same command resumes"
            )


def _cause_of(code: int) -> tuple[Status, str]:
    sign = signal_name(code)
    if sign == "SIGALRM" or code == OUT_OF_TIME:
        return Status.TIME_LIMIT, "ended by force: it did not load or return in time"
    if sign == "SIGKILL" or code == OUT_OF_MEMORY:
        cause = (
            "was killed, most likely for want of memory" if sign else "passed the limit on memory"
        )
    else:
        cause = (
            f"died of {sign}"
            if sign
            else f"exited with status {code % _CLEAN_EXIT}, as after a Fortran STOP"
        )
    return Status.CRASHED, f"the worker {cause}"


def sizes_of(targets: Sequence[Target], limit: float | None) -> list[int | None]:
    """Each problem's number of variables; None if it cannot be loaded, which its rows will say."""
    with contextlib.closing(Workers(1, Options())) as workers:
        sizes = {
            target.instance: None if future.exception() else future.result()
            for target, future in workers.each(partial(size_of, limit=limit), targets)
        }
    return [sizes[target.instance] for target in targets]


def run_locally(runs: Iterable[Run], jobs: int, options: Options) -> Generator[Row, None, None]:
    with contextlib.closing(Workers(jobs, options)) as workers:
        yield from workers.rows(runs)
