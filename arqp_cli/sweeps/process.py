"""One worker process, seen from the sweep. Its death costs one task."""

from __future__ import annotations

import os
from collections.abc import Callable, Hashable
from concurrent.futures import BrokenExecutor, Future
from multiprocessing.context import SpawnContext, SpawnProcess
from typing import Any

from pebble import ProcessPool

from ..activity import Activity
from ..engine.status import Status
from ..system import OUT_OF_MEMORY, OUT_OF_TIME, interrupts_held, signal_name
from .worker import Options, initialize

_CLEAN_EXIT = 256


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
        """The last two are kept, since a broken pool does not say how its worker ended."""
        self.started = [*self.started[-1:], _Process(*args, **named)]
        return self.started[-1]


class Worker:
    """A pool of one process, which is started by its first task and replaced when it dies."""

    def __init__(self, options: Options) -> None:
        self._options = options
        self.group: Hashable = None
        self.activity = Activity.LOADING
        """As the process last said, up to the last call of `listen`."""
        self._open()

    def listen(self) -> None:
        while self._news.poll():
            self.activity = self._news.recv()

    @property
    def is_broken(self) -> bool:
        """Whether the process has died without a task. Ask only once it has been given one."""
        return not self._pool.active

    def submit(self, function: Callable[[Any], Any], task: Any, group: Hashable) -> Future[Any]:
        """Start a task. After one with a `group`, the process serves only that group."""
        if self.group not in (None, group):
            self.replace()
        self.listen()
        self.group, self.activity = group, Activity.LOADING
        future: Future[Any] = Future()
        try:
            # The process starts in here, so Ctrl-C reaches only the sweep itself.
            with interrupts_held():
                future = self._pool.schedule(function, [task])
        except RuntimeError as error:
            future.set_exception(BrokenExecutor(error))
        return future

    def cause_of_death(self) -> str:
        """Return how the last process ended, in words; empty if that is not known."""
        codes = [code for process in self._context.started if (code := process.exitcode)]
        return cause_of(codes[-1])[1] if codes else ""

    def replace(self) -> None:
        self.stop()
        self.join()
        self._open()

    def stop(self) -> None:
        self._pool.stop()

    def join(self) -> None:
        self._pool.join()

    def _open(self) -> None:
        self.group = None
        self._context: Any = _Context()
        self._news, self._sender = self._context.Pipe(duplex=False)
        arguments = [os.getpid(), self._options, self._sender]
        self._pool: Any = ProcessPool(
            1, initializer=initialize, initargs=arguments, context=self._context
        )


def cause_of(code: int) -> tuple[Status, str]:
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
