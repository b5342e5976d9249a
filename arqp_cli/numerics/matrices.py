"""Symmetric matrices in three forms: dense, sparse plus low rank, and known by products.

All three support `a + b`, `weight * a` and `a @ vector`.
"""

from __future__ import annotations

import math
import threading
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, TypeAlias
from weakref import WeakValueDictionary

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.linalg.blas import dnrm2

from ..support.limits import check_time, require_memory

Array: TypeAlias = NDArray[np.float64]
Indices: TypeAlias = NDArray[np.intp]

EPSILON = float(np.finfo(np.float64).eps)
_PARALLEL = 2e-15  # Rounding: a vector that was scaled twice has turned by less.
DENSE_SIZE = 150
"""Up to this many variables, dense algebra beats sparse algebra on any pattern. Tuned."""


def norm(vector: Array) -> float:
    """The 2-norm, without overflow or underflow in the squares."""
    return dnrm2(vector) if vector.size else 0.0


def dot(first: Array, second: Array) -> float:
    """The inner product, as a Python number, whose arithmetic is faster than NumPy's."""
    return float(first.dot(second))


def column_squares(matrix: Array) -> Array:
    """The squared norm of each column."""
    squares: Array = np.einsum("ij,ij->j", matrix, matrix)
    return squares


@lru_cache(maxsize=32)
def probe(n: int, seed: int = 0) -> Array:
    """A fixed unit vector that is unrelated to any problem's structure."""
    vector = np.random.default_rng(seed).standard_normal(n)
    vector /= norm(vector)
    vector.flags.writeable = False
    return vector


class Pattern:
    """The nonzero positions of a symmetric matrix in CSR order, with the whole diagonal.

    Matrices that share a pattern add entry by entry and share one symbolic factorization.
    """

    def __init__(self, indptr: NDArray[Any], indices: NDArray[Any]) -> None:
        self.n = len(indptr) - 1
        self.indptr = indptr.astype(np.int32)
        self.indices = indices.astype(np.int32)
        self.rows = np.repeat(np.arange(self.n, dtype=np.int32), np.diff(indptr))
        self.diagonal = np.flatnonzero(self.rows == self.indices)

    def matrix(self, data: Array) -> Any:
        return sparse.csr_array((data, self.indices, self.indptr), shape=(self.n, self.n))


@dataclass(frozen=True, eq=False)
class Sparse:
    """S + factor' core factor, with S sparse, `factor` r × n and `core` symmetric r × r."""

    pattern: Pattern
    data: Array
    factor: Array
    core: Array

    __array_ufunc__ = None

    @property
    def shape(self) -> tuple[int, int]:
        return self.pattern.n, self.pattern.n

    @cached_property
    def csr(self) -> Any:
        return self.pattern.matrix(self.data)

    def __matmul__(self, vector: Array) -> Array:
        check_time()
        product: Array = self.csr @ vector
        if len(self.core):
            product += self.factor.T @ (self.core @ (self.factor @ vector))
        return product

    def __rmul__(self, weight: float) -> Sparse:
        return Sparse(self.pattern, weight * self.data, self.factor, weight * self.core)

    def __add__(self, other: Matrix) -> Matrix:
        if isinstance(other, np.ndarray):
            return to_dense(self) + other
        if isinstance(other, Operator):
            return other + self
        if self.pattern is other.pattern:
            pattern, data = self.pattern, self.data + other.data
        else:
            total = from_scipy(self.csr + other.csr)
            pattern, data = total.pattern, total.data
        return Sparse(pattern, data, *_stack(self, other.factor, other.core))

    __radd__ = __add__


class Operator:
    """A symmetric matrix known only by its products with vectors."""

    diagonal: Callable[[], Array] | None = None
    """Returns the diagonal, where that costs little."""
    _known: tuple[tuple[Array, Array], ...] = ()
    """A few unit vectors, with their products."""

    def __init__(self, n: int, product: Callable[[Array], Array]) -> None:
        self.n, self._product = n, product

    __array_ufunc__ = None

    @property
    def shape(self) -> tuple[int, int]:
        return self.n, self.n

    def __matmul__(self, vector: Array) -> Array:
        check_time()
        for known, image in self._known:
            # Two entries rule out most vectors, at next to no cost.
            cross = vector[0] * known[-1]
            if abs(cross - vector[-1] * known[0]) <= 1e-9 * abs(cross):
                multiple = dot(vector, known)
                if norm(vector - multiple * known) <= _PARALLEL * abs(multiple):
                    return multiple * image
        return self._product(vector)

    def remember(self, vector: Array, image: Array) -> None:
        """Keep a product, which then serves for the multiples of its vector too."""
        if 0 < (size := norm(vector)) < math.inf:
            self._known = (*self._known[-2:], (vector / size, image / size))

    def along(self, vector: Array) -> float:
        """Return v'Av."""
        self.remember(vector, image := self @ vector)
        return dot(vector, image)

    def __rmul__(self, weight: float) -> Operator:
        return Operator(self.n, lambda v: weight * (self @ v))

    def __add__(self, other: Matrix) -> Operator:
        return Operator(self.n, lambda v: self @ v + other @ v)

    __radd__ = __add__


class Zero(Operator):
    """The Hessian of a linear model."""

    def __init__(self, n: int) -> None:
        super().__init__(n, np.zeros_like)

    def along(self, vector: Array) -> float:
        return 0.0


class Unassembled(Operator):
    """A matrix whose entries cost far more than its products, so that steps do without them."""

    def __init__(
        self, n: int, product: Callable[[Array], Array], entries: Callable[[], Any]
    ) -> None:
        """`entries` multiplies it out, into what `to_public` returns."""
        super().__init__(n, product)
        self.entries = entries

    def __rmul__(self, weight: float) -> Unassembled:
        return Unassembled(
            self.n, super().__rmul__(weight).__matmul__, lambda: weight * self.entries()
        )

    def __add__(self, other: Matrix) -> Operator:
        total = super().__add__(other)
        if isinstance(other, Operator):
            return total
        return Unassembled(self.n, total.__matmul__, lambda: self.entries() + to_public(other))

    __radd__ = __add__


class Gram(Operator):
    """The matrix rows' rows, left as its factor because the product would lose its digits."""

    def __init__(self, rows: Array, errors: Array) -> None:
        """A column that lies within its error of the others' span is taken to depend on them."""
        super().__init__(rows.shape[1], lambda v: (rows @ v) @ rows)
        self.rows, self.errors = rows, errors


Matrix: TypeAlias = Array | Sparse | Operator


class _Patterns(threading.local):
    """Those that this thread's matrices are using, by a checksum."""

    def __init__(self) -> None:
        self.in_use: WeakValueDictionary[int, Pattern] = WeakValueDictionary()

    def find(self, indptr: NDArray[Any], indices: NDArray[Any]) -> Pattern:
        key = hash((indptr.tobytes(), indices.tobytes()))
        found = self.in_use.get(key)
        if not (
            found
            and np.array_equal(found.indptr, indptr)
            and np.array_equal(found.indices, indices)
        ):
            found = self.in_use[key] = Pattern(indptr, indices)
        return found


_patterns = _Patterns()


def from_scipy(matrix: Any) -> Sparse:
    """A SciPy matrix with both triangles. A pattern that is in use is recognised and shared."""
    n = matrix.shape[0]
    entries, every = sparse.coo_array(matrix), np.arange(n)
    # Zeros at the mirrored and diagonal positions make the pattern whole.
    rows = np.concatenate([entries.row, entries.col, every])
    columns = np.concatenate([entries.col, entries.row, every])
    values = np.concatenate([entries.data, np.zeros(entries.nnz + n)])
    return from_whole(sparse.csr_array((values, (rows, columns)), shape=(n, n), dtype=np.float64))


def from_whole(matrix: Any) -> Sparse:
    """The same for a symmetric CSR array with sorted entries, which holds its whole diagonal."""
    pattern = _patterns.find(matrix.indptr, matrix.indices)
    return Sparse(pattern, matrix.data, np.empty((0, pattern.n)), np.empty((0, 0)))


def _stack(matrix: Sparse, factor: Array, core: Array) -> tuple[Array, Array]:
    rank = len(matrix.core)
    if not len(core):
        return matrix.factor, matrix.core
    if not rank:
        return factor, core
    both = np.zeros((rank + len(core),) * 2)
    both[:rank, :rank], both[rank:, rank:] = matrix.core, core
    return np.concatenate([matrix.factor, factor]), both


def plus_diagonal(matrix: Matrix, diagonal: Array | float) -> Matrix:
    if isinstance(matrix, np.ndarray):
        result = matrix.copy()
        result.ravel()[:: len(matrix) + 1] += diagonal
        return result
    if isinstance(matrix, Sparse):
        data = matrix.data.copy()
        data[matrix.pattern.diagonal] += diagonal
        return Sparse(matrix.pattern, data, matrix.factor, matrix.core)
    return Operator(matrix.n, lambda v: matrix @ v + diagonal * v)


def plus_low_rank(matrix: Matrix, factor: Array, core: Array) -> Matrix:
    """matrix + factor' core factor."""
    if isinstance(matrix, Gram):
        if len(matrix.rows) < matrix.n:
            return matrix
        matrix = matrix.rows.T @ matrix.rows
    if isinstance(matrix, np.ndarray):
        result: Array = matrix + factor.T.dot(core.dot(factor))
        return result
    if isinstance(matrix, Sparse):
        return Sparse(matrix.pattern, matrix.data, *_stack(matrix, factor, core))
    return Operator(matrix.n, lambda v: matrix @ v + factor.T @ (core @ (factor @ v)))


def plus_projection(matrix: Matrix, shift: float, unit: Array, weight: float) -> Matrix:
    """matrix + shift (I + weight unit unit'), the form of a norm's Hessian."""
    if not isinstance(matrix, np.ndarray):
        return plus_low_rank(plus_diagonal(matrix, shift), unit[None], np.array([[shift * weight]]))
    result = (shift * weight * unit)[:, None] * unit
    result += matrix
    result.ravel()[:: len(unit) + 1] += shift
    return result


def signed_rows(matrix: Sparse) -> tuple[Array, Array]:
    """M and signs with core ≈ M' diag(signs) M, found with the factor's rows scaled to length 1."""
    lengths = np.sqrt(np.einsum("ij,ij->i", matrix.factor, matrix.factor))
    core = matrix.core * np.outer(lengths, lengths)
    if not (core.any() and np.isfinite(core).all()):
        return np.empty((0, len(core))), np.empty(0)
    values, vectors = np.linalg.eigh(core)
    keep = values != 0
    mix = (vectors * np.sqrt(np.abs(values))).T[keep] / np.where(lengths > 0, lengths, 1)
    return mix, np.sign(values[keep])


def to_dense(matrix: Matrix) -> Array:
    if isinstance(matrix, np.ndarray):
        return matrix
    if isinstance(matrix, Sparse):
        dense: Array = matrix.csr.toarray() + matrix.factor.T @ matrix.core @ matrix.factor
        return dense
    if isinstance(matrix, Unassembled):
        entries = matrix.entries()
        return np.asarray(entries.toarray() if sparse.issparse(entries) else entries)
    columns = np.array([matrix @ unit for unit in np.eye(matrix.n)])
    return 0.5 * (columns + columns.T)


def to_public(matrix: Matrix) -> Any:
    """A fresh NumPy array, or a SciPy sparse array where that is smaller."""
    n = matrix.shape[0]
    # A stored entry takes 12 bytes, and a dense one 8.
    if isinstance(matrix, Unassembled):
        entries = matrix.entries()
        full = sparse.issparse(entries) and 12 * entries.nnz >= 8 * n * n
        return entries.toarray() if full else entries
    if isinstance(matrix, Sparse):
        filled = len(matrix.data) + int(matrix.factor.any(axis=0).sum()) ** 2
        if 12 * filled < 8 * n * n:
            if not len(matrix.core):
                return matrix.csr.copy()
            rows = sparse.csr_array(matrix.factor)
            return sparse.csr_array(matrix.csr + rows.T @ sparse.csr_array(matrix.core) @ rows)
    require_memory(24.0 * n * n, "the dense Hessian")
    return np.array(to_dense(matrix))


def congruent(matrix: Matrix, weights: Array) -> Matrix:
    """diag(weights) matrix diag(weights)."""
    if isinstance(matrix, np.ndarray):
        result: Array = matrix * (weights * weights[:, None])
        return result
    if isinstance(matrix, Sparse):
        pattern = matrix.pattern
        data = matrix.data * (weights[pattern.rows] * weights[pattern.indices])
        return Sparse(pattern, data, matrix.factor * weights, matrix.core)
    if isinstance(matrix, Gram):
        return Gram(matrix.rows * weights, matrix.errors * weights)
    if isinstance(matrix, Zero):
        return matrix
    scaled = Operator(matrix.n, lambda v: weights * (matrix @ (weights * v)))
    if diagonal := matrix.diagonal:
        scaled.diagonal = lambda: weights * weights * diagonal()
    return scaled


def frobenius(matrix: Matrix) -> float:
    """The Frobenius norm: exact if dense, an upper bound if sparse, else an estimate."""
    if isinstance(matrix, np.ndarray):
        return norm(matrix.ravel())
    if isinstance(matrix, Sparse):
        lengths = np.linalg.norm(matrix.factor, axis=1)
        return norm(matrix.data) + float(lengths @ np.abs(matrix.core) @ lengths)
    return math.sqrt(matrix.n) * norm(matrix @ probe(matrix.n))


def known_diagonal(matrix: Matrix) -> Array | None:
    """The diagonal; None for a matrix that is known only by its products."""
    if isinstance(matrix, (np.ndarray, Sparse, Gram)):
        return diagonal_of(matrix)
    return matrix.diagonal() if matrix.diagonal else None


def diagonal_of(matrix: Array | Sparse | Gram) -> Array:
    if isinstance(matrix, np.ndarray):
        return matrix.diagonal()
    if isinstance(matrix, Gram):
        return column_squares(matrix.rows)
    entries: Array = matrix.data[matrix.pattern.diagonal]
    if len(matrix.core):
        entries += (matrix.factor * (matrix.core @ matrix.factor)).sum(axis=0)
    return entries
