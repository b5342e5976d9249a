"""Calls that run side by side: in processes of our own, or through the user's map."""

from __future__ import annotations

import contextlib
import copy
import multiprocessing
import numbers
import pickle
import sys
import traceback
from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache, partial
from types import ModuleType
from typing import TYPE_CHECKING, Any

import cloudpickle
import numpy as np

from ..errors import InputError
from ..system import become_worker, core_count, interrupts_held

if TYPE_CHECKING:
    from .calls import Call

_resident: dict[int, bytes] = {}
"""In a worker of our own: the jobs, which are sent once since their data may be large."""


class Workers:
    """The user's map, as `workers(function, items)`."""

    def __init__(self, spread: Callable[..., Any]) -> None:
        self._spread = spread
        self._jobs: dict[tuple[Any, ...], _Job] = {}

    def begin(self, calls: Sequence[Call]) -> list[Callable[[], Any]]:
        """For each of these calls of one function, a function that waits for its answer."""
        first = calls[0]
        fixed = {i: each for i, each in enumerate(first.rest) if not first.varies(each)}
        job = _Job(first.function, fixed)
        job = self._jobs.setdefault((id(first.function), *map(id, fixed.values())), job)
        items = [(call.x, [each for each in call.rest if call.varies(each)]) for call in calls]
        replies, arrived = self._replies(job, items), list[Any]()

        def wait(i: int) -> Any:
            while len(arrived) <= i:
                arrived.append(next(replies, None))
            reply, arrived[i] = arrived[i], None
            if not isinstance(reply, _Reply):
                raise InputError(
                    "workers must be a map: workers(function, items) gives each result"
                )
            return reply.opened()

        return [partial(wait, i) for i in range(len(calls))]

    def _replies(self, job: _Job, items: list[Any]) -> Iterator[Any]:
        try:
            for reply in self._spread(job, items):
                # The map of Dask's client gives futures.
                yield reply.result() if hasattr(reply, "result") else reply
        except InputError:
            raise
        except Exception as error:
            # As a ValueError, it would pass for the edge of the function's domain.
            raise InputError(f"the workers failed: {type(error).__name__}: {error}") from error

    def close(self) -> None:
        return


class _Processes(Workers):
    """A pool of our own, to which each function is sent once."""

    def __init__(self, count: int) -> None:
        super().__init__(self._map)
        self._count, self._sent = count, dict[int, bytes]()
        self._pool: Any = None

    def _map(self, job: _Job, items: list[Any]) -> Iterator[Any]:
        from concurrent.futures import ProcessPoolExecutor

        if id(job) not in self._sent:
            self.close()
            self._sent[id(job)] = job.packed()
            context = multiprocessing.get_context(_start_method())
            self._pool = ProcessPoolExecutor(self._count, context, _settle_in, (self._sent,))
        # The pool starts its processes as work comes.
        with _without_main(), interrupts_held():
            replies: Iterator[Any] = self._pool.map(partial(_run_resident, id(job)), items)
        return replies

    def close(self) -> None:
        """At once: after Ctrl-C, no one waits for a call that may take an hour."""
        if pool := self._pool:
            self._pool = None
            for process in list((pool._processes or {}).values()):
                process.kill()
            pool.shutdown(cancel_futures=True)


@contextlib.contextmanager
def workers_for(given: Any) -> Iterator[Workers | None]:
    """From SciPy's `workers`: a number of processes, −1 for one on each core, or a map."""
    found: Workers | None = None
    if isinstance(given, numbers.Integral) and (int(given) > 0 or given == -1):
        count = core_count() if given == -1 else int(given)
        found = _Processes(count) if count > 1 else None
    elif callable(spread := getattr(given, "map", given)):
        found = Workers(spread)
    elif given is not None:
        raise InputError(
            f"workers must be a number from 1, -1 for all cores, or a map, not {given!r:.40}"
        )
    try:
        yield found
    finally:
        if found:
            found.close()


def _start_method() -> str:
    """A fork saves a second of imports, but may hang beside threads such as OpenMP's or JAX's."""
    import psutil

    return "fork" if sys.platform == "linux" and psutil.Process().num_threads() == 1 else "spawn"


@contextlib.contextmanager
def _without_main() -> Iterator[None]:
    """A new process would run the user's script again. It needs none of it, so it sees none."""
    main, sys.modules["__main__"] = sys.modules["__main__"], ModuleType("__main__")
    try:
        yield
    finally:
        sys.modules["__main__"] = main


def _settle_in(jobs: dict[int, bytes]) -> None:
    become_worker()
    _resident.update(jobs)


def _run_resident(name: int, item: Any) -> _Reply:
    return _unpacked(_resident[name])(item)


class _Job:
    """A function with the arguments that all its calls share. It pickles even if it is a lambda."""

    def __init__(self, function: Callable[..., Any], fixed: dict[int, Any]) -> None:
        self._function, self._fixed, self._packed = function, fixed, b""

    def __call__(self, item: tuple[Any, list[Any]]) -> _Reply:
        x, rest = item[0].copy(), list(item[1])
        for place, argument in self._fixed.items():
            rest.insert(place, argument)
        try:
            with np.errstate(all="ignore"):
                answer = self._function(x, *rest)
        except (Exception, SystemExit) as error:
            return _Reply(None, error)
        # The function may write its next answer into the same array.
        return _Reply(answer if hasattr(answer, "matvec") else copy.deepcopy(answer), None)

    def packed(self) -> bytes:
        try:
            self._packed = self._packed or cloudpickle.dumps((self._function, self._fixed))
        except Exception as error:
            raise InputError(
                f"workers: the function cannot be sent to another process ({error}). Define it in "
                "a module that can be imported, or give the map of a ThreadPoolExecutor"
            ) from None
        return self._packed

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpacked, (self.packed(),)


@lru_cache(maxsize=4)
def _unpacked(packed: bytes) -> _Job:
    return _Job(*pickle.loads(packed))


class _Reply:
    """What a worker's call returned, or the exception that it raised."""

    def __init__(self, answer: Any, error: BaseException | None) -> None:
        self._answer, self._error = answer, error

    def opened(self) -> Any:
        if self._error:
            raise self._error
        return self._answer

    def __reduce__(self) -> tuple[Any, ...]:
        error, parts = self._error, None
        if error:
            # A traceback does not pickle, and nor does an exception with its own arguments.
            where = "".join(traceback.format_tb(error.__traceback__)[1:]).rstrip()
            error.add_note(f"In a worker:\n{where}")
            parts = type(error), error.args, vars(error)
        try:
            pickle.loads(packed := cloudpickle.dumps((self._answer, error, None)))
        except Exception:
            if not error:
                raise
            packed = cloudpickle.dumps((None, None, parts))
        return _received, (packed,)


def _received(packed: bytes) -> _Reply:
    answer, error, parts = pickle.loads(packed)
    if parts:
        kind, arguments, state = parts
        error = kind.__new__(kind, *arguments)
        vars(error).update(state)
    return _Reply(answer, error)
