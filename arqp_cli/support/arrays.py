"""Turn what the user gives into arrays of our own. Every cast of the user's data is made here.

NumPy's own cast drops a mask and a unit, and reads NaT as −9e18.
"""

from __future__ import annotations

import math
import numbers
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .errors import AnswerError, InputError, NotRealError


def as_real_array(value: Any, name: str) -> NDArray[np.float64]:
    """Return a new float64 array, so that none is shared with the user. A missing entry is NaN."""
    if type(value) is np.ndarray and value.dtype == np.float64:
        return value.copy("K")
    return real_and_masked(value, name, fill=math.nan)[0]


def real_and_masked(
    value: Any, name: str, fill: float | None = None
) -> tuple[NDArray[np.float64], NDArray[np.bool_]]:
    """Return a new float64 array and its mask. Masked entries keep their value, or take `fill`."""
    try:
        entries, mask = _unwrapped(value, name)
        if value is None or entries.dtype.kind == "c":
            raise TypeError
        found = entries.astype(np.float64)
    except InputError:
        raise
    except (TypeError, ValueError):
        kind = NotRealError if isinstance(value, complex) else InputError
        raise kind(f"{name} must hold real numbers, not {value!r:.60}") from None
    if fill is not None and mask is not np.ma.nomask:
        found[mask] = fill
    return found, np.broadcast_to(mask, found.shape)


def as_plain_array(value: Any, name: str) -> NDArray[Any]:
    """Return an array of the value's own type, such as float32. A missing entry is NaN."""
    entries, mask = _unwrapped(value, name)
    return entries if mask is np.ma.nomask else np.where(mask, math.nan, entries)


def without_unit(value: Any, name: str) -> Any:
    """Return the pure number that a quantity of astropy, pint or unyt stands for, if it is one."""
    # A table may have a column of either name, so the type is asked.
    method = next((each for each in ("to_value", "m_as") if hasattr(type(value), each)), None)
    if method is None:
        return value
    try:
        return getattr(value, method)("")
    except Exception:
        unit = value.unit if hasattr(value, "unit") else value.units
        raise InputError(
            f"{name} has the unit {unit}, which would be lost; give plain numbers in the unit "
            f"that your function expects, as by .{method}({str(unit)!r})"
        ) from None


def _unwrapped(value: Any, name: str) -> tuple[NDArray[Any], Any]:
    """Return the entries as a plain array, and their mask or `nomask`."""
    mask: Any
    if type(value) is np.ndarray:
        entries, mask = value, np.ma.nomask
    elif isinstance(value, list | tuple) and not _are_scalars(value):
        parts = [_unwrapped(part, name) for part in value]
        entries, mask = np.array([part for part, _ in parts]), np.ma.nomask
        if any(own is not np.ma.nomask for _, own in parts):
            mask = np.array([np.broadcast_to(own, part.shape) for part, own in parts])
    else:
        value = without_unit(value, name)
        entries = np.asarray(value)
        mask = np.ma.getmask(value) if isinstance(value, np.ndarray) else np.ma.nomask
    if entries.dtype.kind in "mM":
        # A time is a count of its array's own unit.
        entries = np.where(np.isnat(entries), math.nan, entries.astype(np.float64))
    return entries, mask


def _are_scalars(values: list[Any] | tuple[Any, ...]) -> bool:
    """Return whether none of these can hide a mask or a unit. NumPy gives their times one unit."""
    return all(issubclass(kind, numbers.Number | np.generic) for kind in set(map(type, values)))


def read_only(array: NDArray[np.float64]) -> NDArray[np.float64]:
    """Return a copy that cannot be written to."""
    copy = np.array(array, dtype=float)
    copy.flags.writeable = False
    return copy


def real_vector(given: Any, size: int, what: str) -> NDArray[np.float64]:
    """Return a new vector of so many real numbers, from a user's variant. `what` names it."""
    try:
        vector = np.asarray(given)
    except (TypeError, ValueError):
        vector = np.asarray(None)
    if vector.dtype.kind not in "fiu":
        raise AnswerError(f"{what} must be {size} real numbers, not {given!r:.40}")
    if np.atleast_1d(vector).shape != (size,):
        found = f"the length {len(vector)}" if vector.ndim == 1 else f"the shape {vector.shape}"
        raise AnswerError(f"{what} must have the length {size}, but has {found}")
    return np.array(vector, dtype=float, ndmin=1)
