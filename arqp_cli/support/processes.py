"""Worker processes, for a sweep's runs and for the calls of one difference.

loky starts them, since its processes do not run the user's script again. Its executor is not used,
because one death there fails every task, and it leaves the programs of a dead worker running.
"""

from __future__ import annotations

import contextlib
import itertools
import math
import multiprocessing
import os
import pickle
import sys
import time
from collections.abc import Callable, Hashable, Iterable, Iterator
from multiprocessing.connection import Connection, wait
from typing import Any, NamedTuple, TypeVar

from .errors import InputError
from .system import become_worker, end_worker, signal_name, stop_signals_held

Task = TypeVar("Task")

_MAX_FALSE_STARTS = 3  # Limit. One may be an accident, but several mean that no worker can start.
_POLL_SECONDS = 0.2  # Limit. The limits on time and memory are checked this often.
_to_owner: list[Connection] = []
"""In a worker, its connection to the process that owns the pool."""


class Failure(NamedTuple):
    """Stands for the answer to a task that ended its worker, or raised an exception."""

    cause: str
    is_late: bool = False
    news: dict[str, Any] | None = None
    """What the worker had told of the task."""


def tell(**news: Any) -> None:
    """In a worker, update the owner's `Worker.news`. The pool itself reads two entries.

    The worker is ended if it tells no other `seconds` within that time. One that `is_spent` is
    replaced after its task.
    """
    for connection in _to_owner:
        connection.send(news)


class Worker:
    """One process as its owner sees it. It has one task at a time."""

    def __init__(self, setup: Callable[[], None], is_forked: bool) -> None:
        self.group: Hashable = None
        self.task: Any = None
        self.news: dict[str, Any] = {}
        self._deadline = math.inf
        self.connection, theirs = multiprocessing.Pipe()
        if is_forked:
            context: Any = multiprocessing.get_context("fork")
        else:
            from loky.backend import get_context

            context = get_context("loky")
        # As bytes, the setup imports nothing before the worker has its keeper.
        arguments = theirs, os.getpid(), setup if is_forked else pickle.dumps(setup)
        self._process = context.Process(target=_serve, args=arguments)
        with theirs, stop_signals_held():
            self._process.start()

    @property
    def has_begun(self) -> bool:
        """Whether the process has received its task, and so may have died of it."""
        return "pid" in self.news

    def begin(self, function: Callable[[Any], Any], task: Any) -> None:
        self.task, self.news, self._deadline = task, {}, math.inf
        # A death shows in the next `receive`.
        with contextlib.suppress(OSError):
            self.connection.send((function, task))

    def receive(self, memory_limit: float | None) -> bool:
        """Read what has come, and return whether `news` now holds the task's `answer`."""
        try:
            while "answer" not in self.news and self.connection.poll():
                self.news |= (news := self.connection.recv())
                if "seconds" in news:
                    self._deadline = time.monotonic() + news["seconds"]
        except (EOFError, OSError):
            self._process.join()
            self._fail(f"the worker {_cause_of(self._process.exitcode)}")
        if "answer" not in self.news and time.monotonic() > self._deadline:
            self._fail("ended by force: it did not load or return in time", is_late=True)
        if "answer" not in self.news and memory_limit and self._memory() > memory_limit:
            self._fail("the worker passed the limit on memory")
        return "answer" in self.news

    def stop(self) -> None:
        """Begin to end the process, with every program that it has started."""
        if self._process.is_alive():
            end_worker(self._process.pid)

    def join(self) -> None:
        self._process.join()
        self.connection.close()

    def _fail(self, cause: str, is_late: bool = False) -> None:
        self.news |= {"answer": Failure(cause, is_late, dict(self.news)), "is_spent": True}

    def _memory(self) -> float:
        import psutil

        with contextlib.suppress(KeyError, psutil.Error):
            return float(psutil.Process(self.news["pid"]).memory_info().rss)
        return 0.0


class Pool:
    """Up to `size` workers, which start as tasks come. A worker's death costs one task."""

    def __init__(
        self,
        size: int,
        setup: Callable[[], None],
        *,
        is_forked: bool = False,
        memory_limit: float | None = None,
    ) -> None:
        """Each worker calls `setup` first. Unless the workers are forked, it must pickle."""
        self._size, self._setup, self._is_forked = size, setup, is_forked
        self._memory_limit = memory_limit
        self._idle: list[Worker] = []
        self.busy: list[Worker] = []

    def each(
        self,
        function: Callable[[Task], Any],
        tasks: Iterable[Task],
        group_of: Callable[[Task], Hashable] = lambda task: None,
    ) -> Iterator[tuple[Task, Any]]:
        """Yield each task with its answer or its `Failure`, in the order in which they end.

        After a task whose group is not None, a worker serves only that group.
        """
        while self.busy:
            # Nobody waits for the tasks of an earlier call any more.
            self._finished()
        waiting, answers, false_starts = iter(tasks), list[tuple[Task, Any]](), 0
        while True:
            while len(self.busy) < self._size and (task := next(waiting, None)) is not None:
                self._free_worker(group_of(task)).begin(function, task)
            # The workers are busy by now, while the caller writes these down.
            yield from answers
            if not self.busy:
                return
            answers = []
            for worker in self._finished():
                if worker.has_begun:
                    false_starts = 0
                    answers.append((worker.task, worker.news["answer"]))
                    continue
                false_starts += 1
                if false_starts >= _MAX_FALSE_STARTS * self._size:
                    cause = worker.news["answer"].cause
                    raise InputError(f"workers keep dying before they take a task: {cause}")
                waiting = itertools.chain([worker.task], waiting)

    def close(self) -> None:
        """End the workers at once: after Ctrl-C, no one waits for a call that may take an hour."""
        self._dismiss(*self._idle, *self.busy)
        self._idle, self.busy = [], []

    def _finished(self) -> list[Worker]:
        """Wait a moment, and return the workers whose tasks have ended."""
        wait([worker.connection for worker in self.busy], _POLL_SECONDS)
        done = [worker for worker in self.busy if worker.receive(self._memory_limit)]
        for worker in done:
            if worker.news.get("is_spent"):
                self._dismiss(worker)
            else:
                self._idle.append(worker)
            self.busy.remove(worker)
        return done

    def _free_worker(self, group: Hashable) -> Worker:
        """Return an idle worker of this group or of none, or else a new one."""
        self._idle.sort(key=lambda worker: (worker.group == group, worker.group is None))
        worker = self._idle.pop() if self._idle else None
        if worker and worker.group not in (group, None):
            self._dismiss(worker)
            worker = None
        worker = worker or Worker(self._setup, self._is_forked)
        worker.group = group
        self.busy.append(worker)
        return worker

    def _dismiss(self, *workers: Worker) -> None:
        for worker in workers:
            worker.stop()
        for worker in workers:
            worker.join()


def _serve(connection: Connection, owner: int, setup: Callable[[], None] | bytes) -> None:
    """Carry out tasks until the owner ends this process."""
    become_worker(owner, on_keeping=connection.close)
    _to_owner[:] = [connection]
    (pickle.loads(setup) if isinstance(setup, bytes) else setup)()
    with contextlib.suppress(EOFError, ConnectionError):
        while True:
            function, task = connection.recv()
            tell(pid=os.getpid())
            try:
                message = pickle.dumps({"answer": function(task)})
            except Exception as error:
                message = pickle.dumps({"answer": Failure(f"{type(error).__name__}: {error}")})
            # The process may be ended at any moment after its answer.
            for stream in filter(None, (sys.stdout, sys.stderr)):
                with contextlib.suppress(OSError, ValueError):
                    stream.flush()
            connection.send_bytes(message)


def _cause_of(exit_code: int) -> str:
    sign = signal_name(exit_code)
    if sign == "SIGKILL":
        return "was killed, most likely for want of memory"
    return f"died of {sign}" if sign else f"exited with status {exit_code}, as after a Fortran STOP"
