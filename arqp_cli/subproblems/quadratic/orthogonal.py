"""Solves with R'R + λI from the factor R alone, so that its condition number is not squared.

Each λ takes a QR factorization of R stacked on √λ I, as in MINPACK (Moré, Lecture Notes in
Mathematics 630, 1978). A pivoted QR first finds the columns that depend on the others within their
errors. Their variables stay where they are, so a singular matrix is as easy as any other.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.linalg import lapack, qr

from ...taylor.matrices import Array, Gram, column_squares
from ...taylor.squares import PANEL
from .factorizations import Solve


class GramShifts:
    """With fewer rows than columns it works in the rows' span, where the shortest step lies."""

    def __init__(self, matrix: Gram) -> None:
        rows, errors = matrix.rows, matrix.errors
        self._basis: Array | None = None
        self._least_diagonal = float(column_squares(rows).min())
        if len(rows) < matrix.n:
            self._basis, rows = _row_space(rows)
            errors = np.array([errors @ np.abs(column) for column in self._basis.T])
        errors = np.where(errors > 0, errors, 1.0)
        triangle, pivots = qr(rows / errors, mode="r", pivoting=True, check_finite=False)
        rank = int((np.abs(triangle.diagonal()) > 1).sum())
        self._independent, self._size = pivots[:rank], len(errors)
        self._triangle = np.asfortranarray(triangle[:rank, :rank] * errors[self._independent])

    def factor(self, shift: float) -> Solve | None:
        basis, independent, triangle = self._basis, self._independent, self._triangle
        rank = len(independent)
        if shift < 0:
            return None
        if shift and rank:
            damping = math.sqrt(shift) * np.eye(rank)
            triangle = lapack.dtpqrt(rank, min(rank, PANEL), triangle, damping)[0]

        def solve(b: Array) -> Array:
            side, found = b if basis is None else b @ basis, np.zeros(self._size)
            if rank:
                found[independent] = lapack.dpotrs(triangle, side[independent])[0]
            return found if basis is None else basis @ found

        return solve

    def spectrum(self) -> tuple[float, float]:
        return 0.0, self._least_diagonal

    def lowest_vector(self) -> Array | None:
        return None


def _row_space(rows: Array) -> tuple[Array, Array]:
    """Return an orthonormal basis Q of the rows' span, and a square T with R'R = Q T'T Q'."""
    # With the largest first, each column of R keeps its own accuracy (Cox and Higham, 1998).
    order = np.argsort(-column_squares(rows))
    basis, triangle, _ = qr(
        rows.take(order, axis=1).T,
        overwrite_a=True,
        mode="economic",
        pivoting=True,
        check_finite=False,
    )
    for column in basis.T:
        column[order] = column.copy()
    return basis, triangle.T
