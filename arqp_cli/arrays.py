"""Turn what the user gives into arrays of our own."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .errors import InputError, NotRealError


def as_real_array(value: Any, name: str) -> NDArray[np.float64]:
    """Return a new float64 array, so that no array is ever shared with the user."""
    if type(value) is np.ndarray and value.dtype == np.float64:
        return value.copy("K")
    try:
        if value is None or np.iscomplexobj(value):
            raise TypeError
        return np.array(value, dtype=np.float64)
    except (TypeError, ValueError):
        kind = NotRealError if isinstance(value, complex) else InputError
        raise kind(f"{name} must hold real numbers, not {value!r:.60}") from None
