"""What runs inside a worker process."""

from __future__ import annotations

import os
import threading
import time
import warnings
from multiprocessing.connection import Connection
from typing import Any, NamedTuple

from ..activity import Activity, announce, listeners
from ..engine.status import Status
from ..errors import InputError, VariantError
from ..peers.keywords import keywords_taken
from ..problems.user.scripts import named_object
from ..runs.columns import Row, settings_row
from ..runs.settings import Run, Target
from ..system import OUT_OF_MEMORY, Alarm, become_worker

THREAD_SETTINGS = (
    "OPENBLAS_NUM_THREADS",
    "OMP_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)
_LOAD_SECONDS = 900.0  # Far above the minute that the largest CUTEst problem takes.
_LEAST_IMPORT_SECONDS = 20.0  # A model may import a large library, however short its runs are.
_GRACE_SHARE, _GRACE_SECONDS = 1.25, 2.0  # A run that keeps its own time limit ends within these.
_LONGEST_ALARM = 1e8
_WATCH_SECONDS = 0.2
_LONGEST_MESSAGE = 1000
_loaded: list[tuple[Target, Any]] = []
_alarm = Alarm()


class Options(NamedTuple):
    """What a sweep asks of its workers, beside the runs."""

    memory_limit: float | None = None
    histories: bool = False
    folder: str | None = None
    """Where relative paths begin, if not in the worker's own working directory."""


def initialize(parent: int, options: Options, to_sweep: Connection) -> None:
    listeners.append(to_sweep.send)
    if options.folder:
        os.chdir(options.folder)
    os.environ.update(dict.fromkeys(THREAD_SETTINGS, "1"))
    # Standard output is for results, and Fortran writes to it.
    os.dup2(2, 1)
    warnings.formatwarning = lambda message, *_: f"Warning: {message}\n"
    become_worker()
    threading.Thread(target=_watch, args=(parent, options.memory_limit), daemon=True).start()


def _watch(parent: int, memory_limit: float | None) -> None:
    import psutil

    process = psutil.Process()
    while psutil.pid_exists(parent) and not (
        memory_limit and process.memory_info().rss > memory_limit
    ):
        time.sleep(_WATCH_SECONDS)
    os._exit(OUT_OF_MEMORY)


def failure_row(run: Run, status: Status, message: str) -> Row:
    return settings_row(run) | {"status": status.value, "message": message[:_LONGEST_MESSAGE]}


def size_of(target: Target, limit: float | None) -> int:
    """The number of variables, for a sweep that must not load the user's code itself."""
    from ..runs.runner import load

    _alarm.set(_seconds_to_load(bool(target.file), limit))
    try:
        return len(load(target).x0)
    finally:
        _alarm.set(0)


def keywords_of(reference: str, limit: float | None) -> set[str] | None:
    """The keywords that the user's solver or variant takes; None if it takes any."""
    _alarm.set(_seconds_to_load(True, limit))
    try:
        return keywords_taken(named_object(reference))
    finally:
        _alarm.set(0)


def _seconds_to_load(is_user_code: bool, limit: float | None) -> float:
    if not (is_user_code and limit):
        return _LOAD_SECONDS
    return min(_LOAD_SECONDS, max(_LEAST_IMPORT_SECONDS, limit))


def execute(run: Run, histories: bool) -> Row:
    """Every outcome is a row. An alarm that nothing handles ends a run that native code holds."""
    from ..runs.history import Progress
    from ..runs.runner import load, result_row, solve

    limit, progress = run.method.parameters.time_limit, list[Progress]()
    is_users = bool(run.target.file)
    try:
        _alarm.set(_seconds_to_load(is_users, limit))
        if not _loaded or _loaded[0][0] != run.target or is_users:
            _loaded.clear()
            _loaded.append((run.target, load(run.target)))
        instance = _loaded[0][1]
        _alarm.set(_seconds_to_load(is_users or bool(run.solver_digest), limit))

        def arm() -> None:
            announce(Activity.RUNNING)
            _alarm.set(min(_LONGEST_ALARM, _GRACE_SHARE * limit + _GRACE_SECONDS) if limit else 0)

        result = solve(instance, run.method, on_start=arm, history=progress if histories else None)
        _alarm.set(_seconds_to_load(is_users, limit))
        row = result_row(run, instance, result)
        return row | {"history": (result.outcome.x.tolist(), progress)} if histories else row
    except InputError as error:
        status = Status.CRASHED if isinstance(error, VariantError) else Status.LOAD_ERROR
        return failure_row(run, status, str(error))
    except (Exception, SystemExit) as error:
        _loaded.clear()
        return failure_row(run, Status.CRASHED, f"{type(error).__name__}: {error}")
    finally:
        _alarm.set(0)
