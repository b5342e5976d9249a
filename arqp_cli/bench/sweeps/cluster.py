"""Runs on a Dask cluster. Rows come back to the one process that writes the table."""

from __future__ import annotations

import itertools
import logging
import multiprocessing
import os
import threading
import time
import warnings
from collections.abc import Generator, Iterable
from concurrent.futures import CancelledError
from typing import Any

from ...runs.columns import Row
from ...settings.choices import is_reference
from ...settings.identity import Run
from ...support.errors import ArqpWarning, InputError
from ...support.own_code import digest_of, digest_of_references
from ...support.paths import anchored, located
from ...support.status import Status
from ...version import __version__
from .workers import Options, Workers, failure_row

_thread = threading.local()
_IDLE_SECONDS = 5.0


def _isolated(run: Run, options: Options, version: str) -> Row:
    """Run in a child of the Dask worker, which gives the same protection as a local sweep."""
    if version != __version__:
        raise InputError(f"it has arqp {__version__}, and this machine has {version}")
    options = options._replace(folder=_folder_for(run, options.folder))
    if timer := getattr(_thread, "timer", None):
        timer.cancel()
        timer.join()
    held: list[Workers] = _thread.__dict__.setdefault("held", [])
    if held and held[0].options != options:
        held.pop().close()
    if not held:
        # Dask's nanny marks its workers as daemons, which may not have children.
        multiprocessing.current_process().daemon = False
        held.append(Workers(1, options))
    try:
        return next(held[0].rows([run]))
    finally:
        # The cluster outlives the sweep, and the child must not.
        _thread.timer = threading.Timer(_IDLE_SECONDS, lambda: held.pop().close())
        _thread.timer.daemon = True
        _thread.timer.start()


def _folder_for(run: Run, home: str) -> str:
    """Where the run's files are: in the sweep's folder, or as copies in the Dask worker's own."""
    faults = []
    for folder in home, os.getcwd():
        try:
            with anchored(folder):
                _require_same(run)
        except InputError as fault:
            faults.append(fault)
        else:
            return folder
    raise faults[0]


def _require_same(run: Run) -> None:
    name, found = run.target.name, run.target.digest
    if is_reference(name):
        found = digest_of_references([name])
    elif name.upper().endswith(".SIF"):
        if not located(name).is_file():
            raise InputError(f"{name}: no such file")
        found = digest_of(located(name))
    if found == run.target.digest:
        name, found = " or ".join(run.settings.references), run.settings.digest
        if found == run.solver_digest:
            return
    raise InputError(f"its copy of {name} differs from this machine's")


def run_on_cluster(
    runs: Iterable[Run], address: str, options: Options
) -> Generator[Row, None, None]:
    try:
        import distributed
    except ImportError:
        raise InputError("--scheduler needs Dask: pip install 'dask[distributed]'") from None
    # These would print the traceback of a lost connection.
    for logger in ("distributed", "distributed.client", "tornado.application", "asyncio"):
        logging.getLogger(logger).setLevel(logging.CRITICAL)
    try:
        client = distributed.Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot reach the scheduler at {address}: {error}") from None
    try:
        yield from _collect(distributed, client, iter(runs), options)
    except Exception as error:
        # Dask reports the loss with errors of many types, depending on what it was doing.
        if client.status == "running" and not isinstance(error, OSError | CancelledError):
            raise
        raise InputError(f"lost the scheduler at {address}; the same command resumes") from None
    finally:
        client.close()


def _collect(
    distributed: Any, client: Any, runs: Iterable[Run], options: Options
) -> Generator[Row, None, None]:
    pending: dict[Any, Run] = {}
    finished = distributed.as_completed(loop=client.loop)
    threads, counted = 0, -60.0
    while True:
        if time.monotonic() > counted + 2:
            threads, counted = sum(client.nthreads().values()), time.monotonic()
            if not threads:
                warnings.warn("the cluster has no workers yet; waiting", ArqpWarning, stacklevel=2)
        for run in itertools.islice(runs, max(0, 3 * threads + 8 - len(pending))):
            future = client.submit(
                _isolated, run, options, __version__, key=f"arqp-{client.id}-{run.identity}"
            )
            pending[future] = run
            finished.add(future)
        if not pending:
            return
        future = next(finished)
        run = pending.pop(future)
        try:
            row = future.result()
        except distributed.KilledWorker:
            row = failure_row(run, Status.CRASHED, "every Dask worker that took this run died")
        except (ImportError, InputError, RuntimeError) as error:
            raise InputError(f"a Dask worker cannot run arqp: {error}") from None
        yield row
