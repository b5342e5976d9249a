"""Check and copy what the user's code returns: its shape, its symmetry and its precision."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from ...numerics.accuracy import Estimate
from ...numerics.matrices import DENSE_SIZE, EPSILON, Array, Operator, Sparse, dot, from_scipy, norm
from ...numerics.region import Mask
from ...numerics.squares import weighted
from ...numerics.tensors import DenseTensor, Derivative, Tensor, magnitude, symmetric_part
from ...support.arrays import as_real_array, real_and_masked
from ...support.errors import ArqpWarning, InputError, warn

_ROUNDED_SKEW = 1e4  # Rounding: mirrored entries may be sums that cancel in different orders.
_GROSS_SKEW = 0.25  # Derived. Mirrored entries this far from their mean differ in the first digit.
_SKEW_OF_PRODUCTS = 1e-2
"""Rounding: a `hessp` that is made of differences shows far less asymmetry than this."""
_SINGLE = float(np.finfo(np.float32).eps)
_FEWEST_PRODUCTS = 12  # Limit. One step from an operator takes at least so many products.
_NARROW_VALUES = 3
"""Rounding: one value can fit float32 by cancellation, but hardly three in a row."""


def as_value(value: Any, name: str) -> float:
    if isinstance(value, float):
        return float(value)
    array = as_real_array(value, f"the value of {name}")
    if array.size != 1:
        raise InputError(f"{name} must return one number, but returned shape {array.shape}")
    return float(array.item())


def as_error(estimate: Estimate, name: str) -> float:
    """Return the error that an `Estimate` states. One for each entry gives their 2-norm."""
    errors = as_real_array(estimate.bound, f"the error in the Estimate from {name}")
    if (errors < 0).any():
        raise InputError(f"{name} must return an Estimate with an error of at least 0")
    # An unknown error is no smaller than any other.
    return math.inf if np.isnan(errors).any() else norm(errors.ravel())


def read_declared(returned: Any, read: Callable[..., Estimate], name: str) -> Estimate:
    """Return what `read` makes of a value, which may come as an `Estimate`."""
    if not isinstance(returned, Estimate):
        return read(returned)
    stated = as_error(returned, name)
    value, shown, _ = read(returned.value, stated)
    return Estimate(value, max(stated, shown), True)


class _LastProduct:
    """That of one point's Hessian. A run may go back to an earlier point."""

    vector: Array
    image: Array
    size = largest = 0.0
    """The vector's norm, and the largest factor by which the Hessian has stretched one."""


class Reader:
    """Reads the derivatives of one order, and estimates the error that their form shows."""

    def __init__(self, name: str, order: int, n: int) -> None:
        self.name, self.order, self.n = name, order, n
        self._precision = EPSILON
        self._narrow_values: int | None = 0
        """Values in a row that look like widened float32; None once one has more digits."""
        self._warned, self._is_first = False, True
        self._products = 0

    def read(self, value: Any, bound: float = 0.0) -> Estimate:
        """Return a checked copy. `bound` is an error that the value's source has declared."""
        if self.order > 1 and isinstance(value, Tensor | Sparse | Operator):
            return Estimate(value, 0.0, False)
        if self.order == 2 and hasattr(value, "matvec"):
            self._require_shape(value.shape, 2)
            return self.from_products(value.matvec)
        found: Derivative
        error = 0.0
        if self.order == 2 and sparse.issparse(value) and self.n > DENSE_SIZE:
            self._require_shape(value.shape, 2)
            self._note_precision(value.dtype, None)
            matrix, error = self._symmetric_sparse(sparse.csr_array(value, dtype=float), bound)
            found = from_scipy(matrix)
        else:
            is_sparse = not isinstance(value, np.ndarray) and sparse.issparse(value)
            entries = self._array(value.toarray() if is_sparse else value, self.order)
            if self.order > 1:
                entries, error = self._symmetric(entries, bound)
            found = DenseTensor(entries) if self.order > 2 else entries
        if self._precision > EPSILON:
            # Not zero even for a value of zero, which may be rounded too.
            error += self._precision * magnitude(found) + float(np.finfo(np.float32).tiny)
        return Estimate(found, error, False)

    def from_products(self, product: Callable[[Array], Any]) -> Estimate:
        """Return an operator; or its n columns, if the last point needed more products than n."""
        wasteful = self.n <= DENSE_SIZE and (self.n <= _FEWEST_PRODUCTS or self._products > self.n)
        if wasteful:
            self._products = self.n + 1
            return self.read(np.array([self._array(product(v), 1) for v in np.eye(self.n)]).T)
        self._products = 0
        operator = Operator(self.n, partial(self._product, product, _LastProduct()))
        # A run's first product shows the format.
        size = magnitude(operator) if self._is_first or self._precision > EPSILON else 0.0
        self._is_first = False
        return Estimate(
            operator, self._precision * size if self._precision > EPSILON else 0.0, False
        )

    def _product(self, product: Callable[[Array], Any], last: _LastProduct, v: Array) -> Array:
        """H v. Each product is compared with the one before, since u'Hv must equal v'Hu."""
        size = norm(v)
        if not size:
            return np.zeros(self.n)
        if size == last.size and np.array_equal(last.vector, v):
            return last.image.copy()
        self._products += 1
        image = self._array(product(v.copy()), 1)
        last.largest = max(last.largest, norm(image) / size)
        if last.size:
            skew = abs(dot(last.vector, image) - dot(v, last.image)) / size / last.size
            if skew > _SKEW_OF_PRODUCTS * last.largest:
                raise InputError(f"{self.name} must apply a symmetric matrix, but u'Hv is not v'Hu")
        last.vector, last.image, last.size = v.copy(), image.copy(), size
        return image

    def _require_shape(self, found: tuple[int, ...], order: int) -> None:
        if tuple(found) != (shape := (self.n,) * order):
            raise InputError(f"{self.name} must return shape {shape}, but returned shape {found}")

    def _array(self, value: Any, order: int) -> Array:
        entries = as_real_array(value, f"the value of {self.name}")
        if self.n == 1 == entries.size:
            entries = entries.reshape((1,) * order)
        self._require_shape(entries.shape, order)
        self._note_precision(np.asarray(value).dtype, entries)
        return entries

    def _note_precision(self, kind: np.dtype[Any], entries: Array | None) -> None:
        """By the type, or by digits that end where float32's do although the type is wider."""
        if kind.kind == "f" and kind.itemsize < 8:
            self._precision = float(np.finfo(kind).eps)
        elif self._narrow_values is not None and entries is not None and entries.ndim == 1:
            narrow = entries.astype(np.float32)
            if not np.array_equal(narrow, entries, equal_nan=True):
                self._narrow_values, self._precision = None, EPSILON
            # Round numbers fit any format. Only one that uses float32's last byte counts.
            elif (narrow.view(np.uint32) & 0xFF).any():
                self._narrow_values += 1
                self._precision = (
                    _SINGLE if self._narrow_values >= _NARROW_VALUES else self._precision
                )

    def _symmetric(self, entries: Array, bound: float) -> tuple[Array, float]:
        """Return the symmetric array that was meant, and the error that its asymmetry shows."""
        if self.order == 2 and np.array_equal(entries, entries.T):
            return entries, 0.0
        mean, present = symmetric_part(entries), entries != 0
        skew, largest = np.abs(entries - mean), float(np.abs(entries).max())
        if not present.all() and not (bound and self._within(entries - mean, bound)):
            share = symmetric_part(present.astype(float))
            filled = mean / np.where(share > 0, share, 1.0)
            if np.allclose(filled[present], entries[present], rtol=1e-10, atol=0):
                self._note_filled(float(np.abs(filled[~present]).max()), largest)
                return filled, 0.0
        return mean, self._skew_error(float(skew.max()), norm(skew.ravel()), largest, bound)

    def _within(self, skew: Array, bound: float) -> bool:
        return float(np.abs(skew).max()) <= self.order * bound

    def _symmetric_sparse(self, matrix: Any, bound: float) -> tuple[Any, float]:
        skew = 0.5 * (matrix - matrix.T)
        if not skew.data.any():
            return matrix, 0.0
        largest, worst = float(abs(matrix).max()), float(np.abs(skew.data).max())
        unmatched = matrix - matrix.multiply(matrix.T != 0)
        filled = matrix + unmatched.T
        if abs(filled - filled.T).max() <= 1e-10 * worst and worst > bound:
            self._note_filled(2 * worst, largest)
            return 0.5 * (filled + filled.T), 0.0
        return matrix - skew, self._skew_error(worst, norm(skew.data), largest, bound)

    def _note_filled(self, added: float, largest: float) -> None:
        if added > _ROUNDED_SKEW * self._precision * largest:
            self._warn("returns one triangle of a symmetric array; the rest is mirrored from it")

    def _skew_error(self, worst: float, size: float, largest: float, bound: float) -> float:
        if not worst > max(_ROUNDED_SKEW * self._precision * largest, self.order * bound):
            return 0.0
        if worst > _GROSS_SKEW * largest:
            raise InputError(
                f"{self.name} must return a symmetric array, or one triangle of it, but mirrored "
                f"entries differ by {2 * worst / largest:.0%} of the largest"
            )
        self._warn(
            f"is not symmetric: mirrored entries differ by {2 * worst:.1e}. Their mean is used, "
            "and the difference counts as an error"
        )
        return size

    def _warn(self, text: str) -> None:
        if not self._warned:
            self._warned = True
            warnings.warn(f"{self.name} {text}", ArqpWarning, stacklevel=2)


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
