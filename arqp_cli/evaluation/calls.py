"""One call of the user's code: what tells it from another, and its answer as plain numbers."""

from __future__ import annotations

import hashlib
import math
import numbers
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import ujson
from scipy import sparse

from ..numerics.accuracy import Estimate
from ..numerics.matrices import Array
from ..support.arrays import without_unit
from .levels import LevelName

_SAME = 1e-8  # Rounding: threads and warm starts move the last digits, and cancellation more.
_NOISE_MARGIN = 10.0
"""Derived. Noise alone exceeds this times the spread of a few calls about once in 1,000."""
_MOST_TRIES = 5


@dataclass
class Call:
    """A call of `function(x, *rest)`, which gives values of these orders."""

    orders: tuple[int, ...]
    function: Callable[..., Any]
    x: Array
    rest: tuple[Any, ...]

    def make(self) -> Any:
        return self.function(self.x, *self.rest)

    def varies(self, argument: Any) -> bool:
        """Whether an argument can differ between calls, as a level, a slice or a vector do."""
        if type(argument) is np.ndarray:
            vector = argument.shape == self.x.shape and argument.dtype == float
            return vector and max(self.orders) > 1
        return isinstance(argument, int | float | slice | LevelName)

    @cached_property
    def question(self) -> dict[str, Any]:
        """Take this before the call, which may write into x."""
        varying = [to_plain(each) for each in self.rest if self.varies(each)]
        return {"orders": list(self.orders), "with": varying, "x": self.x.tolist()}

    @cached_property
    def key(self) -> bytes:
        return key_of(self.question | {"x": self.x})

    def asking(self, question: dict[str, Any]) -> Call:
        """Return the call of the same function that has this question."""
        given = iter(question["with"])
        rest = [_argument(next(given)) if self.varies(each) else each for each in self.rest]
        return Call(self.orders, self.function, np.array(question["x"], float), tuple(rest))


def key_of(question: dict[str, Any]) -> bytes:
    arguments = ujson.dumps([question["orders"], question["with"]]).encode()
    return hashlib.sha256(arguments + question["x"].tobytes()).digest()


def _argument(plain: Any) -> Any:
    if isinstance(plain, dict) and "slice" in plain:
        return slice(*plain["slice"])
    return LevelName(plain) if isinstance(plain, str) else from_plain(plain)


def to_plain(value: Any) -> Any:
    """For JSON, with the type and the layout that a result may hang on; or a TypeError."""
    if isinstance(value, int | float):
        return float(value) if isinstance(value, float) else value
    if isinstance(value, LevelName):
        return str(value)
    if isinstance(value, Estimate):
        return {"estimate": [to_plain(value.value), to_plain(value.bound), bool(value.guaranteed)]}
    if isinstance(value, tuple | list):
        return {"tuple" if isinstance(value, tuple) else "list": [*map(to_plain, value)]}
    if isinstance(value, slice):
        return {"slice": [value.start, value.stop, value.step]}
    if isinstance(value, complex):
        return {"complex": [value.real, value.imag]}
    value = without_unit(value, "the value of your function")
    if np.ma.is_masked(value):
        return to_plain(np.asarray(value)) | {"masked": np.flatnonzero(value.mask).tolist()}
    if sparse.issparse(value):
        rows = sparse.csr_array(value)
        parts = to_plain((rows.data, rows.indices, rows.indptr))
        return {"csr": parts, "shape": [*map(int, rows.shape)]}
    if (array := np.asarray(value)).dtype.kind == "O" and isinstance(value, numbers.Number):
        array = array.astype(float)
    if array.dtype.kind not in "biuf":
        raise TypeError(type(value).__name__)
    array = array.astype(float) if array.itemsize > 8 else array
    order: Any = "F" if array.copy("K").flags.fnc else "C"
    entries = array.ravel(order).tolist()
    return {"array": entries, "shape": array.shape, "type": array.dtype.name, "order": order}


def from_plain(plain: Any) -> Any:
    match plain:
        case int() | float():
            return plain
        case {"tuple": parts}:
            return tuple(map(from_plain, parts))
        case {"estimate": [value, bound, guaranteed]}:
            return Estimate(from_plain(value), from_plain(bound), guaranteed)
        case {"list": parts}:
            return list(map(from_plain, parts))
        case {"complex": [real, imaginary]}:
            return complex(real, imaginary)
        case {"csr": parts, "shape": shape}:
            (matrix := sparse.csr_array(from_plain(parts), shape=tuple(shape))).check_format()
            return matrix
        case {"masked": places, **rest}:
            mask = np.zeros(np.shape(entries := from_plain(rest)), bool)
            mask.flat[places] = True
            return np.ma.array(entries, mask=mask)
        case {"array": entries, "shape": shape, "type": kind, "order": order}:
            if np.dtype(kind).kind in "biuf":
                return np.array(entries, kind).reshape(shape, order=order)[()]
    raise ValueError("not an answer")


def agrees(recorded: Any, again: Callable[[], Any], slack: float) -> bool:
    """Whether a function still gives the recorded answer, up to rounding, `slack` and its noise.

    One call is enough if it does. A second shows whether a difference can be noise.
    """
    old, seen, noise = numbers_in(recorded), list[Array](), 0.0
    while len(seen) < _MOST_TRIES and (noise or len(seen) < 2):
        new = numbers_in(again())
        noise = max([noise, *(distance(new, each) for each in seen)])
        seen.append(new)
        if distance(old, new) <= _SAME * size_of(old) + slack + _NOISE_MARGIN * noise < math.inf:
            return True
    return False


def numbers_in(answer: Any) -> Array:
    """Return an answer of any form as one vector. A large matrix gives one product."""
    if isinstance(answer, tuple | list):
        return np.concatenate([np.empty(0), *map(numbers_in, answer)])
    if sparse.issparse(answer) or hasattr(answer, "matvec"):
        answer = answer @ np.cos(np.arange(answer.shape[-1]))
    return np.real(np.ravel(np.ma.filled(answer, 0))).astype(float)


def size_of(vector: Array) -> float:
    return float(np.abs(vector[np.isfinite(vector)]).max(initial=0.0))


def distance(first: Array, second: Array) -> float:
    """Return the greatest gap between entries. NaN equals itself, and is far from all else."""
    if first.shape != second.shape:
        return math.inf
    differs = (first != second) & ~(np.isnan(first) & np.isnan(second))
    gap = float(np.abs(first[differs] - second[differs]).max(initial=0.0))
    return math.inf if math.isnan(gap) else gap
