"""A matrix on one face of a box: the rows and columns of the variables that may move."""

from __future__ import annotations

import numpy as np

from .compact import Compact
from .matrices import Array, Gram, Matrix, Operator, Pattern, Sparse, Unassembled, Zero
from .region import Mask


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
