"""What runs inside a worker process."""

from __future__ import annotations

import os
import threading
import time
import warnings
from typing import Any, NamedTuple

from ..engine.status import Status
from ..errors import InputError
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


def initialize(parent: int, options: Options) -> None:
    if options.folder:
        os.chdir(options.folder)
    os.environ.update(dict.fromkeys(THREAD_SETTINGS, "1"))
    # Standard output is for results, and Fortran writes to it.
    os.dup2(2, 1)
    warnings.formatwarning = lambda message, *_: f"warning: {message}\n"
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

    _alarm.set(_seconds_to_load(target, limit))
    try:
        return len(load(target).x0)
    finally:
        _alarm.set(0)


def _seconds_to_load(target: Target, limit: float | None, own_solver: bool = False) -> float:
    user_code = target.source == "user" or own_solver
    return (
        min(_LOAD_SECONDS, max(_LEAST_IMPORT_SECONDS, limit))
        if user_code and limit
        else _LOAD_SECONDS
    )


def execute(run: Run, histories: bool) -> Row:
    """Every outcome is a row. An alarm that nothing handles ends a run that native code holds."""
    from ..runs.runner import Progress, load, result_row, solve

    limit, progress = run.method.parameters.time_limit, list[Progress]()
    try:
        _alarm.set(_seconds_to_load(run.target, limit))
        if not _loaded or _loaded[0][0] != run.target or run.target.source == "user":
            _loaded.clear()
            _loaded.append((run.target, load(run.target)))
        instance = _loaded[0][1]
        _alarm.set(_seconds_to_load(run.target, limit, bool(run.solver_digest)))

        def arm() -> None:
            _alarm.set(min(_LONGEST_ALARM, _GRACE_SHARE * limit + _GRACE_SECONDS) if limit else 0)

        result = solve(instance, run.method, on_start=arm, history=progress if histories else None)
        _alarm.set(_seconds_to_load(run.target, limit))
        row = result_row(run, instance, result)
        return row | {"history": (result.outcome.x.tolist(), progress)} if histories else row
    except InputError as error:
        return failure_row(run, Status.LOAD_ERROR, str(error))
    except (Exception, SystemExit) as error:
        _loaded.clear()
        return failure_row(run, Status.CRASHED, f"{type(error).__name__}: {error}")
    finally:
        _alarm.set(0)
