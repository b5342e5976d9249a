"""Check what a fit's functions return, and make arrays of our own from it."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy import sparse

from ...alerts import warn
from ...arrays import as_real_array, real_and_masked
from ...errors import InputError
from ...taylor.matrices import Array
from ...taylor.region import Mask
from ...taylor.squares import weighted


class FitReader:
    """Keeps what the first call of one run has settled: the number of residuals, and their mask."""

    def __init__(self, n: int, m: int = 0) -> None:
        self._n, self._m = n, m
        self._is_first = True
        self.level: int | None = None
        """The listed level of the present call. Each may have its own floating-point type."""
        self._precisions: dict[int | None, float] = {}
        self.masked: Mask | None = None
        """The residuals that are left out. They and their rows of J count as zeros."""

    @property
    def precision(self) -> float:
        """The precision of the residuals' format, if it is shorter than double."""
        return self._precisions.get(self.level, 0.0)

    def residuals(self, returned: Any) -> Array:
        if _is_plain(returned, (self._m,)) and not self._is_first and self.masked is None:
            copied: Array = returned.copy()
            return copied
        r, mask = real_and_masked(returned, "the residuals", fill=math.nan)
        r, mask = np.atleast_1d(r), np.atleast_1d(mask)
        if self._is_first and mask.size and mask.all():
            raise InputError("all the residuals are masked at x0")
        if r.ndim != 1 or not len(r):
            raise InputError(f"the residuals must be a non-empty vector, but have shape {r.shape}")
        self._m = self._m or len(r)
        if len(r) == 1 and not np.isfinite(r[0]):
            # A model that fails may say so with one NaN.
            return np.full(self._m, r[0])
        if len(r) != self._m:
            raise InputError(
                f"there are {len(r)} residuals, but earlier calls or jac_sparsity have {self._m}"
            )
        self._precisions[self.level] = max(self.precision, _short_precision(returned))
        if self.masked is not None or mask.any():
            self._leave_out(r, mask)
        self._is_first = False
        return r

    def jacobian(self, returned: Any) -> tuple[Any, float]:
        """Return J, and the precision of its format if that is shorter than double."""
        shape, is_operator = (self._m, self._n), hasattr(returned, "matvec")
        if _is_plain(returned, shape) and self.masked is None:
            return returned.copy("K"), 0.0
        if is_operator:
            matrix = returned
        elif sparse.issparse(returned):
            matrix = sparse.csr_array(returned, dtype=float, copy=True)
        else:
            matrix = as_real_array(returned, "the Jacobian")
            if matrix.ndim < 2 and 1 in shape and matrix.size == math.prod(shape):
                matrix = matrix.reshape(shape)
        if tuple(matrix.shape) != shape:
            raise InputError(
                f"the Jacobian must have a row for each residual, so the shape {shape}, "
                f"but has {matrix.shape}"
            )
        return self.without_masked(matrix), 0.0 if is_operator else _short_precision(returned)

    def without_masked(self, jacobian: Any) -> Any:
        if self.masked is None:
            return jacobian
        if isinstance(jacobian, np.ndarray):
            return np.where(self.masked[:, None], 0.0, jacobian)
        return weighted(jacobian, np.where(self.masked, 0.0, 1.0))

    def _leave_out(self, r: Array, mask: Mask) -> None:
        """NumPy also masks what is not finite, so only the first mask marks missing data."""
        if self._is_first and mask.any():
            self.masked = mask.copy()
        if self.masked is not None:
            if (self.masked & ~mask).any():
                warn("residuals that were masked at x0 are not masked elsewhere, and stay left out")
            r[self.masked] = 0.0


def _is_plain(value: Any, shape: tuple[int, ...]) -> bool:
    """Return whether a value needs no conversion and no further check, as nearly all do."""
    return type(value) is np.ndarray and value.shape == shape and value.dtype.char == "d"


def _short_precision(value: Any) -> float:
    """Return the precision of the value's format if that is shorter than double, and else 0."""
    kind: Any = getattr(value, "dtype", None)
    if isinstance(kind, np.dtype) and kind.itemsize < 8 and kind.kind == "f":
        return float(np.finfo(kind).eps)
    return 0.0
