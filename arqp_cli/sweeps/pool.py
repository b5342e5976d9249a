"""Share tasks among local worker processes.

The user's file may patch anything when it is imported. So a process that has run one serves only
the same configuration afterwards, and is replaced for any other.
"""

from __future__ import annotations

import contextlib
from collections import Counter
from collections.abc import Callable, Generator, Hashable, Iterable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait
from functools import partial
from typing import Any, TypeVar

from pebble import ProcessExpired

from ..activity import Activity
from ..errors import InputError
from ..runs.columns import Row
from ..runs.settings import Run, Target
from .grid import isolation_group
from .process import Worker, cause_of
from .worker import Options, execute, failure_row, keywords_of, size_of

Task = TypeVar("Task")
Answer = TypeVar("Answer")

_MAX_BREAKS = 3  # In a row. One may be an accident; several mean that no worker can start.
_POLL_SECONDS = 0.2


class Workers:
    def __init__(self, jobs: int, options: Options) -> None:
        self.options, self._jobs = options, jobs
        self._idle: list[Worker] = []
        self._busy: dict[Future[Any], tuple[Worker, Any]] = {}

    def rows(self, runs: Iterable[Run]) -> Generator[Row, None, None]:
        """In the order in which the runs end."""
        work = partial(execute, histories=self.options.histories)
        for run, future in self.each(work, runs, isolation_group):
            try:
                yield future.result()
            except ProcessExpired as death:
                yield failure_row(run, *cause_of(death.exitcode))

    def activities(self) -> list[tuple[Activity, str]]:
        """Return what each busy worker of `rows` does, and on which problem."""
        return [(worker.activity, run.target.label) for worker, run in list(self._busy.values())]

    def each(
        self,
        function: Callable[[Task], Any],
        tasks: Iterable[Task],
        group_of: Callable[[Task], Hashable],
    ) -> Iterator[tuple[Task, Future[Any]]]:
        """Each task with its finished future. Its group is None if it runs no file of the user's.

        A worker that dies without a task breaks its pool. No task is to blame, so a new process
        takes the one that was waiting.
        """
        waiting, breaks = iter(tasks), Counter[Worker]()
        served: list[tuple[Task, Future[Any]]] = []

        def start(task: Task) -> None:
            worker = self._take_idle(group := group_of(task))
            self._busy[worker.submit(function, task, group)] = worker, task

        while True:
            while len(self._busy) < self._jobs and (task := next(waiting, None)) is not None:
                start(task)
            # Only now, so that the workers are busy while the caller writes these down.
            yield from served
            if not self._busy:
                return
            served.clear()
            wait(self._busy, _POLL_SECONDS, FIRST_COMPLETED)
            for future, (worker, task) in list(self._busy.items()):
                worker.listen()
                if not (future.done() or worker.is_broken):
                    continue
                self._idle.append(self._busy.pop(future)[0])
                if future.done() and not isinstance(future.exception(), BrokenExecutor):
                    breaks[worker] = 0
                    served.append((task, future))
                else:
                    breaks[worker] += 1
                    _revive(worker, breaks[worker])
                    start(task)

    def close(self) -> None:
        workers = [*self._idle, *(worker for worker, _ in self._busy.values())]
        for worker in workers:
            worker.stop()
        for worker in workers:
            worker.join()

    def _take_idle(self, group: Hashable) -> Worker:
        """Return a worker of this group; or else one that has run no file of the user's, or any."""
        if not self._idle:
            return Worker(self.options)
        best = min(self._idle, key=lambda each: (each.group != group, each.group is not None))
        self._idle.remove(best)
        return best


def _revive(worker: Worker, breaks: int) -> None:
    cause = worker.cause_of_death()
    worker.replace()
    if breaks >= _MAX_BREAKS:
        raise InputError(
            f"workers keep dying before they take a run{f': {cause}' * bool(cause)}. "
            "Once that is mended, the same command resumes"
        )


def sizes_of(targets: Sequence[Target], limit: float | None) -> list[int | None]:
    """Each problem's number of variables; None if it cannot be loaded, which its rows will say."""
    return _answers(partial(size_of, limit=limit), targets, lambda target: target.file or None)


def keywords_in(references: Sequence[str], limit: float | None) -> dict[str, set[str] | None]:
    """The keywords that each solver or variant takes; None if it takes any, or cannot be loaded."""
    found = _answers(partial(keywords_of, limit=limit), references, lambda reference: reference)
    return dict(zip(references, found, strict=True))


def _answers(
    function: Callable[[Task], Answer], tasks: Sequence[Task], group_of: Callable[[Task], Hashable]
) -> list[Answer | None]:
    """Ask a worker, since the sweep itself must never run the user's code."""
    with contextlib.closing(Workers(1, Options())) as workers:
        futures = [future for _, future in workers.each(function, tasks, group_of)]
    return [None if future.exception() else future.result() for future in futures]
