"""Share a sweep's tasks among local worker processes.

The user's file may patch anything when it is imported. So a process that has run one serves only
the same configuration afterwards, and is replaced for any other.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Generator, Hashable, Iterable, Sequence
from functools import partial
from typing import TypeVar

from ..activity import Activity
from ..engine.status import Status
from ..paths import anchor
from ..processes import Failure, Pool
from ..runs.columns import Row
from ..runs.settings import Run, Target
from .grid import isolation_group
from .worker import Options, execute, failure_row, initialize, keywords_of, size_of

Task = TypeVar("Task")
Answer = TypeVar("Answer")


class Workers(Pool):
    """A pool that turns runs into rows."""

    def __init__(self, jobs: int, options: Options) -> None:
        super().__init__(jobs, partial(initialize, options), memory_limit=options.memory_limit)
        self.options = options

    def rows(self, runs: Iterable[Run]) -> Generator[Row, None, None]:
        """Yield a row for each run, in the order in which the runs end."""
        for run, answer in self.each(partial(execute, options=self.options), runs, isolation_group):
            if isinstance(answer, Failure):
                status = Status.TIME_LIMIT if answer.is_late else Status.CRASHED
                files = (answer.news or {}).get("files", "")
                answer = failure_row(run, status, answer.cause) | {"files": files}
            yield answer

    def activities(self) -> list[tuple[Activity, str]]:
        """Return what each busy worker of `rows` does, and on which problem."""
        return [
            (worker.news.get("activity", Activity.LOADING), worker.task.target.label)
            for worker in list(self.busy)
            if worker.task
        ]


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
    with contextlib.closing(Workers(1, Options(anchor()))) as workers:
        answers = [answer for _, answer in workers.each(function, tasks, group_of)]
    return [None if isinstance(answer, Failure) else answer for answer in answers]
