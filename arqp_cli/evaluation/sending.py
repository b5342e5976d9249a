"""Pickle the user's function, so that a new process evaluates the same one.

Pickle names a module, which the new process imports afresh. What the user has loaded into that
module would be lost. So the data of each module of the user's that the function reaches go along.
cloudpickle's `register_pickle_by_value` would fail on a module that also holds a lock or a library.
"""

from __future__ import annotations

import contextlib
import functools
import importlib
import io
import pickle
import sys
from collections.abc import Callable, Iterator
from types import ModuleType
from typing import Any, NamedTuple, TypeAlias

import cloudpickle

from ..support.paths import LIBRARIES

_CACHED_FUNCTION = type(functools.cache(len))

Data: TypeAlias = dict[tuple[str, ...], bytes]
"""Pickled values, each under the names of its module, its class if it has one, and its own."""


class Packed(NamedTuple):
    """A pickle, and the names of the user's modules that it refers to."""

    content: bytes
    modules: set[str]


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    """Notes the user's modules, and takes the cached helpers of a script by value."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.modules: set[str] = set()

    def reducer_override(self, it: Any) -> Any:
        home = it.__name__ if isinstance(it, ModuleType) else getattr(it, "__module__", None)
        if isinstance(home, str) and _is_users(home):
            self.modules.add(home)
        if isinstance(it, _CACHED_FUNCTION) and not _can_be_imported(it):
            return _cached, (it.__wrapped__, it.cache_parameters())
        if isinstance(it, functools.cached_property):
            return functools.cached_property, (it.func,), {"attrname": it.attrname}
        return super().reducer_override(it)


def pack(value: Any) -> Packed:
    pickler = _Pickler(file := io.BytesIO())
    pickler.dump(value)
    return Packed(file.getvalue(), pickler.modules)


def data_of(modules: set[str]) -> Data:
    """Return what these modules hold now, and those that they reach. Some values do not pickle."""
    data, waiting = Data(), sorted(modules)
    for module in waiting:
        for names, value in _values_in(sys.modules[module]):
            with contextlib.suppress(Exception):
                data[module, *names], reached = pack(value)
                waiting += sorted(reached - {*waiting})
    return data


def restore(data: Data) -> None:
    """In a new process, set each value that the import has not made the same."""
    for (module, *classes, name), content in data.items():
        with contextlib.suppress(Exception):
            owner = functools.reduce(getattr, classes, importlib.import_module(module))
            if not _is_held(owner, name, content):
                setattr(owner, name, pickle.loads(content))


def _is_held(owner: Any, name: str, content: bytes) -> bool:
    try:
        return pack(getattr(owner, name)).content == content
    except Exception:
        return False


def _values_in(module: ModuleType) -> Iterator[tuple[tuple[str, ...], Any]]:
    for name, value in list(vars(module).items()):
        if not name.startswith("__"):
            yield (name,), value
        if isinstance(value, type) and value.__module__ == module.__name__:
            for member, held in list(vars(value).items()):
                if not (member.startswith("__") or hasattr(held, "__get__")):
                    yield (name, member), held


def _is_users(module: str) -> bool:
    """Whether a new process can import this module, and it is no library's."""
    file = getattr(sys.modules.get(module), "__file__", None)
    return module != "__main__" and isinstance(file, str) and not file.startswith(LIBRARIES)


def _can_be_imported(function: Any) -> bool:
    home = function.__module__
    return home != "__main__" and home in sys.modules and "<" not in function.__qualname__


def _cached(function: Callable[..., Any], parameters: dict[str, Any]) -> Any:
    return functools.lru_cache(**parameters)(function)
