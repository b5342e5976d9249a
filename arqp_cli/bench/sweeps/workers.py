"""Share a sweep's tasks among local worker processes, and run each task there.

The user's file may patch anything when it is imported. So a process that has run one serves only
the same configuration afterwards, and is replaced for any other.
"""

from __future__ import annotations

import contextlib
import math
import os
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from ...runs.columns import Row, settings_row
from ...settings.defaults import settings_for
from ...settings.identity import Run, Target
from ...support.activity import Activity, listeners
from ...support.errors import AnswerError, InputError
from ...support.own_code import keywords_taken, named_object
from ...support.paths import anchored, with_portable_paths
from ...support.processes import tell
from ...support.status import Status
from ...support.text import printable

if TYPE_CHECKING:
    from ...runs.result import Result
    from ..files.dependencies import Recorder


from collections.abc import Callable, Generator, Hashable, Iterable, Sequence
from functools import partial
from typing import TypeVar

from ...support.paths import anchor
from ...support.processes import Failure, Pool
from .grid import isolation_group

THREAD_SETTINGS = (
    "OPENBLAS_NUM_THREADS",
    "OMP_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)
_LOAD_SECONDS = 900.0  # Far above the minute that the largest CUTEst problem takes.
_LEAST_IMPORT_SECONDS = 20.0  # A model may import a large library, however short its runs are.
_GRACE_SHARE, _GRACE_SECONDS = 1.25, 2.0  # A run that keeps its own time limit ends within these.
_LONGEST_MESSAGE = 1000
_MOST_INHERITED = 32
"""Limit. A process whose rows list so many more files than its first row is replaced."""


class Options(NamedTuple):
    """What a sweep asks of its workers, beside the runs."""

    folder: str
    """Where relative paths begin."""
    memory_limit: float | None = None
    histories: bool = False
    table: Path | None = None
    """The sweep's own table, which is no input of a run."""
    traces: bool = False


class _Process:
    """What this process keeps from one run to the next."""

    lifetime = contextlib.ExitStack()
    recorder: Recorder
    loaded: tuple[Target, Any] | None = None
    first_inputs = 0


def initialize(options: Options) -> None:
    os.environ.update(dict.fromkeys(THREAD_SETTINGS, "1"))
    # NumPy reads those settings when this imports it.
    from ..files.dependencies import Recorder

    listeners.append(lambda activity: tell(activity=activity))
    _Process.lifetime.enter_context(anchored(options.folder))
    if os.path.isdir(options.folder):
        os.chdir(options.folder)
    _Process.recorder = Recorder(ignored=[options.table])
    # Standard output is for results, and Fortran writes to it.
    os.dup2(2, 1)
    warnings.formatwarning = lambda message, *_: printable(f"Warning: {message}\n")


def failure_row(run: Run, status: Status, message: str) -> Row:
    text = with_portable_paths(message[:_LONGEST_MESSAGE])
    return settings_row(run) | {"status": status.value, "message": text}


def size_of(target: Target, limit: float | None) -> int:
    """The number of variables, for a sweep that must not load the user's code itself."""
    from ...runs.instance import load

    tell(seconds=_seconds_to_load(bool(target.file), limit))
    return len(load(target).x0)


def keywords_of(reference: str, limit: float | None) -> set[str] | None:
    """The keywords that the user's solver, variant or noise takes; None if it takes any."""
    tell(seconds=_seconds_to_load(True, limit))
    return keywords_taken(named_object(reference))


def _seconds_to_load(is_user_code: bool, limit: float | None) -> float:
    if not (is_user_code and limit):
        return _LOAD_SECONDS
    return min(_LOAD_SECONDS, max(_LEAST_IMPORT_SECONDS, limit))


def execute(run: Run, options: Options) -> Row:
    """Return the run's row, whatever its outcome. The sweep ends a run that does not return."""
    from ..files.dependencies import cell_text

    recorder = _Process.recorder
    recorder.begin_run()
    try:
        row = _solved(run, options)
    except InputError as error:
        status = Status.CRASHED if isinstance(error, AnswerError) else Status.LOAD_ERROR
        row = failure_row(run, status, str(error))
    except (Exception, SystemExit) as error:
        _Process.loaded = None
        row = failure_row(run, Status.CRASHED, f"{type(error).__name__}: {error}")
    tell(seconds=math.inf)
    inputs = recorder.inputs()
    _Process.first_inputs = _Process.first_inputs or len(inputs)
    if len(inputs) > _Process.first_inputs + _MOST_INHERITED:
        tell(is_spent=True)
    return row | {"files": cell_text(inputs)}


def _solved(planned: Run, options: Options) -> Row:
    from ...runs.instance import load
    from ...runs.row import result_row
    from ...runs.run import Watcher, run
    from ..files.dependencies import cell_text

    limit, target = planned.settings.time_limit, planned.target
    is_users, recorder = bool(target.file), _Process.recorder
    runs_users_code = is_users or bool(planned.solver_digest)

    class Timed(Watcher):
        def on_start(self, result: Result) -> None:
            # Reading large inputs for their digests is no part of the time to load.
            tell(seconds=math.inf)
            files = cell_text(recorder.inputs(is_over=False))
            seconds = _GRACE_SHARE * limit + _GRACE_SECONDS if limit else math.inf
            tell(activity=Activity.RUNNING, seconds=seconds, files=files)

    tell(seconds=_seconds_to_load(is_users, limit))
    if is_users or not _Process.loaded or _Process.loaded[0] != target:
        _Process.loaded = None
        with recorder.watching() if is_users else contextlib.nullcontext():
            _Process.loaded = target, load(target, planned.settings.seed)
    instance, watcher = _Process.loaded[1], Timed()
    watcher.keeps_history = options.histories
    tell(seconds=_seconds_to_load(runs_users_code, limit))
    with recorder.watching() if runs_users_code else contextlib.nullcontext():
        result = run(instance, settings_for(planned.settings.given, instance.traits), watcher)
        if result.error:
            raise result.error
        tell(seconds=_seconds_to_load(is_users, limit))
        row = result_row(planned, instance, result) | {"planned": planned.identity}
    if options.histories:
        row["history"] = result.outcome.x.tolist(), [*result.history]
    return row | {"trace": result.trace.rows()} if options.traces else row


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
