"""A limited-memory matrix in compact form, and the same matrix on a face of a box.

For many variables, each pass over the stored vectors costs more than all other work. So a face
shares those vectors, and their inner products are updated from one face to the next, as in L-BFGS-B
(Byrd, Lu, Nocedal and Zhu, SIAM J. Sci. Comput. 16, 1995).
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.linalg.lapack import dgetrf, dgetrs

from .matrices import (
    Array,
    Gram,
    Indices,
    Matrix,
    Operator,
    Pattern,
    Sparse,
    Unassembled,
    Zero,
    dot,
)
from .region import Mask, any_of

_UPDATES = 50  # Rounding: after so many changes of face, their errors are wiped out.


def inverse_of(matrix: Array) -> Callable[[Array], Array]:
    """Return v -> matrix⁻¹ v for a small symmetric matrix; v -> 0 if it is singular."""
    factors, pivots, failed = dgetrf(matrix.T)
    return np.zeros_like if failed else lambda v: dgetrs(factors, pivots, v)[0]


class StoredRows:
    """A few long vectors, with their inner products over all entries and over the last face."""

    def __init__(self, count: int, n: int) -> None:
        self.rows, self.gram = np.empty((count, n)), np.zeros((count, count))
        self.used = 0
        self._face: Mask | None = None
        self._face_gram, self._updates = np.zeros((count, count)), 0

    def replace(self, k: int, vector: Array, divisor: float) -> None:
        """Let row k be vector / divisor. Rows are first filled in their order."""
        self.used = used = max(self.used, k + 1)
        row, rows = np.divide(vector, divisor, out=self.rows[k]), self.rows[:used]
        self.gram[k, :used] = self.gram[:used, k] = products = rows.dot(row)
        if self._face is not None:
            on_face = row * self._face
            if any_of(on_face != row):
                products = rows.dot(on_face)
            self._face_gram[k, :used] = self._face_gram[:used, k] = products

    def gram_on(self, face: Mask) -> Array:
        """Return the inner products of the rows in use over these entries."""
        used, last, self._face = self.used, self._face, face
        rows, gram = self.rows[:used], self._face_gram[:used, :used]
        changed = (face if last is None else face != last).nonzero()[0]
        if last is None or len(changed) >= np.count_nonzero(face) or self._updates == _UPDATES:
            part = rows.compress(face, axis=1)
            gram[:], self._updates = part.dot(part.T), 0
        elif len(changed):
            part = rows.take(changed, axis=1)
            gram += (part * (2.0 * face.take(changed) - 1)).dot(part.T)
            self._updates += 1
        return gram.copy()


class Compact(Operator):
    """The positive definite matrix shift I − W' middle⁻¹ W, with gram = W W'.

    W is the first rows of `stored`; on a face, only their entries at `columns`.
    """

    def __init__(
        self,
        shift: float,
        stored: StoredRows,
        middle: Array,
        gram: Array,
        columns: Indices | None = None,
    ) -> None:
        self.shift, self.middle, self.gram = shift, middle, gram
        self._stored, self._rows, self._columns = stored, stored.rows[: len(gram)], columns
        self.n = self._rows.shape[1] if columns is None else len(columns)

    def __matmul__(self, vector: Array) -> Array:
        return self.shift * vector - self.combined(self._inverse(self.projected(vector)))

    def along(self, vector: Array) -> float:
        parts = self.projected(vector)
        return self.shift * dot(vector, vector) - dot(parts, self._inverse(parts))

    def projected(self, vector: Array) -> Array:
        """Return W v."""
        if self._columns is not None:
            vector, entries = np.zeros(self._rows.shape[1]), vector
            vector[self._columns] = entries
        parts: Array = self._rows.dot(vector)
        return parts

    def combined(self, weights: Array) -> Array:
        """Return W' w."""
        vector: Array = weights.dot(self._rows)
        return vector if self._columns is None else vector.take(self._columns)

    def on_face(self, face: Mask) -> Compact:
        """Return the rows and columns of these variables. This matrix must be the whole one."""
        count = len(self.gram)
        gram = self._stored.gram_on(face)[:count, :count]
        return Compact(self.shift, self._stored, self.middle, gram, face.nonzero()[0])

    @cached_property
    def _inverse(self) -> Callable[[Array], Array]:
        return inverse_of(self.middle)


def submatrix(matrix: Matrix, keep: Mask) -> Matrix:
    """In the form that the matrix has. At least one variable must be kept."""
    if np.count_nonzero(keep) == len(keep):
        return matrix
    if isinstance(matrix, np.ndarray):
        return matrix.compress(keep, axis=0).compress(keep, axis=1)
    if isinstance(matrix, Sparse):
        pattern, places = matrix.pattern, np.cumsum(keep) - 1
        kept = keep[pattern.rows] & keep[pattern.indices]
        starts = np.searchsorted(places[pattern.rows[kept]], np.arange(places[-1] + 2))
        smaller = Pattern(starts, places[pattern.indices[kept]])
        return Sparse(smaller, matrix.data[kept], matrix.factor[:, keep], matrix.core)
    if isinstance(matrix, Gram):
        return Gram(matrix.rows[:, keep], matrix.errors[keep])
    if isinstance(matrix, Compact):
        return matrix.on_face(keep)
    if isinstance(matrix, Zero):
        return Zero(int(keep.sum()))

    def product(v: Array) -> Array:
        return (matrix @ widened(v, keep))[keep]

    if isinstance(matrix, Unassembled):
        return Unassembled(int(keep.sum()), product, lambda: matrix.entries()[keep][:, keep])
    return Operator(int(keep.sum()), product)


def widened(v: Array, keep: Mask) -> Array:
    """A vector on the face as one in all the variables, with zeros for the others."""
    whole = np.zeros(len(keep))
    whole[keep] = v
    return whole
