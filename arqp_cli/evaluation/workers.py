"""Spread the calls of one batch over workers, and hand back their answers in order."""

from __future__ import annotations

import contextlib
import copy
import numbers
import pickle
import sys
import traceback
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import lru_cache, partial
from typing import Any

import cloudpickle
import numpy as np

from ..numerics.matrices import Array
from ..support.errors import InputError
from ..support.processes import Failure, Pool
from ..support.system import core_count
from .calls import Call, agrees, distance, numbers_in, size_of
from .sending import Data, Packed, data_of, pack, restore

_MAX_CONDITION = 1e3
"""Tuned. This is the largest expected relative change of an answer per relative change of x."""
_AS_ZERO = 1e-12  # Derived. The test for noise moves a variable that is 0 by less than this.

_resident: dict[int, Job | bytes] = {}
"""In a worker of our own: the jobs, which are sent once since their data may be large."""


class Workers:
    """The user's map, as `workers(function, items)`."""

    def __init__(self, spread: Callable[..., Any]) -> None:
        self._spread = spread
        self._jobs: dict[tuple[Any, ...], Job] = {}
        self._last: dict[tuple[int, ...], tuple[Call, Array, float]] = {}
        """By their orders: the last call made here, its answer, and the largest answer."""
        self._trusted: set[tuple[int, ...]] = set()

    def note(self, call: Call, answer: Any) -> None:
        """Take note of an answer that did not come from a worker."""
        if call.orders not in self._trusted and not hasattr(answer, "matvec"):
            with contextlib.suppress(TypeError, ValueError):
                entries, largest = numbers_in(answer), self._last.get(call.orders, (0.0,))[-1]
                self._last[call.orders] = call, entries, max(largest, size_of(entries))

    def begin(
        self, calls: Sequence[Call], repeat: Callable[[Call], Any]
    ) -> list[Callable[[], Any]]:
        """For each of these calls of one function, return a function that waits for its answer.

        `repeat` makes a call here, and counts it.
        """
        first = calls[0]
        fixed = {i: each for i, each in enumerate(first.rest) if not first.varies(each)}
        job = Job(first.function, fixed)
        job = self._jobs.setdefault((id(first.function), *map(id, fixed.values())), job)
        items = [(call.x, [each for each in call.rest if call.varies(each)]) for call in calls]
        replies, arrived = self._replies(job, items), list[Any]()

        def wait(i: int) -> Any:
            while len(arrived) <= i:
                arrived.append(next(replies, None))
            reply, arrived[i] = arrived[i], None
            if not isinstance(reply, Reply):
                raise InputError(
                    "workers must be a map: workers(function, items) gives each result"
                )
            answer = reply.opened()
            if reply.is_from_copy and first.orders not in self._trusted:
                self._require_same_function(calls[i], answer, repeat)
            return answer

        return [partial(wait, i) for i in range(len(calls))]

    def close(self) -> None:
        return

    def _require_same_function(self, call: Call, answer: Any, repeat: Callable[..., Any]) -> None:
        """If a copy's first answer is far from the last one here, make the same call here too."""
        last, entries, largest = self._last.get(call.orders, (None, np.empty(0), 0.0))
        if last is None or last.question["with"] != call.question["with"]:
            return
        self._trusted.add(call.orders)
        x = last.x
        move = float(np.max(abs(call.x - x) / np.where(abs(x) > _AS_ZERO, abs(x), 1.0)))
        likely = _MAX_CONDITION * move * largest
        if distance(entries, numbers_in(answer)) > likely and not agrees(
            answer, lambda: repeat(call.asking(call.question)), likely
        ):
            raise InputError(
                "workers: the function gives other answers in another process, as when its data "
                "were loaded into a library or compiled code. Load them when the module is "
                "imported, pass them through `args`, or give the map of a ThreadPoolExecutor"
            )

    def _replies(self, job: Job, items: list[Any]) -> Iterator[Any]:
        try:
            for reply in self._spread(job, items):
                # The map of Dask's client gives futures.
                yield reply.result() if hasattr(reply, "result") else reply
        except InputError:
            raise
        except Exception as error:
            # As a ValueError, it would pass for the edge of the function's domain.
            raise InputError(f"the workers failed: {type(error).__name__}: {error}") from error


class _Processes(Workers):
    """A pool of our own, which gets each function once."""

    def __init__(self, count: int) -> None:
        super().__init__(self._map)
        self._count, self._sent = count, dict[int, Job]()
        self._pool: Pool | None = None

    def close(self) -> None:
        if self._pool:
            self._pool.close()

    def _map(self, job: Job, items: list[Any]) -> Iterator[Any]:
        if self._pool is None or id(job) not in self._sent:
            self.close()
            self._sent[id(job)] = job
            self._pool = self._new_pool()
        ended = self._pool.each(partial(_run_resident, id(job)), enumerate(items))
        early: dict[int, Any] = {}
        for place in range(len(items)):
            while place not in early:
                (number, _), reply = next(ended)
                if isinstance(reply, Failure):
                    raise InputError(f"the workers failed: {reply.cause}")
                early[number] = reply
            yield early.pop(place)

    def _new_pool(self) -> Pool:
        if _may_fork():
            return Pool(self._count, partial(_settle_in, self._sent, {}), is_forked=True)
        packed = {name: job.packed() for name, job in self._sent.items()}
        modules = {module for each in packed.values() for module in each.modules}
        contents = {name: each.content for name, each in packed.items()}
        return Pool(self._count, partial(_settle_in, contents, data_of(modules)))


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


def _may_fork() -> bool:
    """A fork needs no pickle and no imports, but may hang beside threads such as OpenMP's."""
    import psutil

    return sys.platform == "linux" and bool(psutil.Process().num_threads() == 1)


def _settle_in(jobs: Mapping[int, Job | bytes], data: Data) -> None:
    restore(data)
    _resident.update(jobs)


def _run_resident(name: int, task: tuple[int, Any]) -> Reply:
    job = _resident[name]
    return (unpacked(job) if isinstance(job, bytes) else job)(task[1])


class Job:
    """A function with the arguments that all its calls share. It pickles even if it is a lambda."""

    def __init__(self, function: Callable[..., Any], fixed: dict[int, Any]) -> None:
        self._function, self._fixed = function, fixed
        self._packed: Packed | None = None
        self.is_copy = False
        """Whether it has been made from a pickle, and so may lack some of the function's state."""

    def __call__(self, item: tuple[Any, list[Any]]) -> Reply:
        x, rest = item[0].copy(), list(item[1])
        for place, argument in self._fixed.items():
            rest.insert(place, argument)
        try:
            with np.errstate(all="ignore"):
                answer = self._function(x, *rest)
        except BaseException as error:
            return Reply(None, error)
        # The function may write its next answer into the same array.
        answer = answer if hasattr(answer, "matvec") else copy.deepcopy(answer)
        return Reply(answer, None, self.is_copy)

    def packed(self) -> Packed:
        try:
            self._packed = self._packed or pack((self._function, self._fixed))
        except Exception as error:
            raise InputError(
                f"workers: the function cannot be sent to another process ({error}). Define it in "
                "a module that can be imported, or give the map of a ThreadPoolExecutor"
            ) from None
        return self._packed

    def __reduce__(self) -> tuple[Any, ...]:
        return unpacked, (self.packed().content,)


@lru_cache(maxsize=4)
def unpacked(content: bytes) -> Job:
    job = Job(*pickle.loads(content))
    job.is_copy = True
    return job


class Reply:
    """What a worker's call returned, or the exception that it raised."""

    def __init__(
        self, answer: Any, error: BaseException | None, is_from_copy: bool = False
    ) -> None:
        self._answer, self._error, self.is_from_copy = answer, error, is_from_copy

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
        return _received, (packed, self.is_from_copy)


def _received(packed: bytes, is_from_copy: bool) -> Reply:
    answer, error, parts = pickle.loads(packed)
    if parts:
        kind, arguments, state = parts
        error = kind.__new__(kind, *arguments)
        vars(error).update(state)
    return Reply(answer, error, is_from_copy)
