"""What goes to a worker, and what comes back."""

from __future__ import annotations

import copy
import pickle
import traceback
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import cloudpickle
import numpy as np

from ...errors import InputError
from .sending import Packed, pack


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
