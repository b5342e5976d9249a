"""Factorizations of H + λI that also tell whether it is positive definite.

The secular equation needs both at each λ: solves with H + λI, and whether λ is above −λ_min(H).
Cholesky's method, or LDL', gives them together, since a pivot that is not positive says no.

A banded matrix goes to LAPACK's band routines, which need no ordering and no index arrays. They are
several times as fast as a general sparse factorization.

A matrix R'R is solved from R alone, so that its condition number is not squared. Each λ takes a QR
factorization of R stacked on √λ I, as in MINPACK (Moré, Lecture Notes in Mathematics 630, 1978). A
pivoted QR first finds the columns that depend on the others within their errors. Their variables
stay where they are, so a singular matrix is as easy as any other.
"""

from __future__ import annotations

import math
import threading
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse
from scipy.linalg import lapack, qr

from ...matrices import Array, Gram, Indices, Pattern, Sparse, column_squares, norm, signed_rows
from ...squares import PANEL
from ...work import work

Solve = Callable[[Array], Array]

_CHEAP_EIGENVECTOR = 300  # Limit. Up to this size, one costs less than a few factorizations.
_LONG_ROW, _LONG_ROW_PER_ROOT = 50, 5  # Customary. AMD orders rows that are long beside √n last.
_DISSECTION = 20.0  # Measured. On a grid of width w, a good ordering needs this times n w flops.
_NARROW_BAND_FLOPS = 1000.0  # Limit. At so few for each row, reordering costs more than it saves.
_BENIGN_SCALE = 1e-2  # Rounding: past a capacitance of 1e4, Woodbury's formula needs refining.


class Shifts(Protocol):
    """A symmetric matrix H that can be factored with any shift."""

    def factor(self, shift: float) -> Solve | None:
        """A solver for H + shift I, or None if that is not positive definite."""

    def spectrum(self) -> tuple[float, float]:
        """A lower and an upper bound on the least eigenvalue."""

    def lowest_vector(self) -> Array | None:
        """The lowest eigenvector, where it costs no more than a few factorizations."""


class DenseShifts:
    """Cholesky's method, which unlike an eigendecomposition is indifferent to scaling."""

    def __init__(self, matrix: Array) -> None:
        self.matrix = matrix

    def factor(self, shift: float) -> Solve | None:
        work().factorizations += 1
        shifted = self.matrix.copy()
        if shift:
            shifted.ravel()[:: len(shifted) + 1] += shift
        factor, failed = lapack.dpotrf(shifted.T, 1, 0, 1)
        return None if failed else lambda b: lapack.dpotrs(factor, b, 1)[0]

    def spectrum(self) -> tuple[float, float]:
        diagonal = self.matrix.diagonal()
        discs = diagonal + np.abs(diagonal) - np.abs(self.matrix).sum(axis=1)
        return float(discs.min()), float(diagonal.min())

    def lowest_vector(self) -> Array | None:
        if len(self.matrix) > _CHEAP_EIGENVECTOR:
            return None
        _, vectors, found, _, failed = lapack.dsyevr(self.matrix, range="I", il=1, iu=1)
        return None if failed or not found else np.ascontiguousarray(vectors[:, 0])


class TridiagonalShifts:
    """The tridiagonal matrix of a Lanczos process."""

    def __init__(self, diagonal: Array, off: Array) -> None:
        self.diagonal, self.off = diagonal, off

    def __matmul__(self, v: Array) -> Array:
        product = self.diagonal * v
        product[1:] += self.off * v[:-1]
        product[:-1] += self.off * v[1:]
        return product

    def factor(self, shift: float) -> Solve | None:
        if len(self.diagonal) == 1:
            pivot = self.diagonal[0] + shift
            return (lambda b: b / pivot) if pivot > 0 else None
        d, e, failed = lapack.dpttrf(self.diagonal + shift, self.off)
        return None if failed else lambda b: lapack.dpttrs(d, e, b)[0]

    def spectrum(self) -> tuple[float, float]:
        least = float(self.diagonal.min())
        return least - 2 * float(np.abs(self.off).max(initial=0.0)), least

    def lowest_vector(self) -> Array | None:
        from scipy.linalg import eigh_tridiagonal

        try:
            _, vectors = eigh_tridiagonal(self.diagonal, self.off, select="i", select_range=(0, 0))
        except ValueError:
            # Entries near overflow make the bisection fail.
            return None
        return np.ascontiguousarray(vectors[:, 0])


class _Symbolic:
    """What all matrices with one pattern share: the cost of a factorization, and its ordering."""

    def __init__(self, pattern: Pattern) -> None:
        # The lower triangle by rows is the upper triangle by columns.
        self.keep = np.flatnonzero(pattern.indices <= pattern.rows)
        indptr = np.searchsorted(pattern.rows[self.keep], np.arange(pattern.n + 1))
        self.diagonal = indptr[1:] - 1
        parts = (np.zeros(len(self.keep)), pattern.indices[self.keep], indptr)
        self.upper = sparse.csc_matrix(parts, shape=(pattern.n, pattern.n))
        self.flops = _envelope_flops(pattern)
        self._solver: Any = None
        self._loaded: Array | None = None

    def load(self, data: Array) -> Any:
        """The LDL' factorization of these entries. One workspace serves every matrix."""
        if self._solver is None:
            import qdldl

            self.upper.data[self.diagonal] = 1.0
            self._solver = qdldl.Solver(self.upper, upper=True)
        if self._loaded is not data:
            self.upper.data = self._loaded = data
            self._solver.update(self.upper, upper=True)
        return self._solver


class _Workspaces(threading.local):
    """Each thread has its own, since QDLDL writes to them without holding the GIL."""

    def __init__(self) -> None:
        self.by_pattern: WeakKeyDictionary[Pattern, _Symbolic] = WeakKeyDictionary()


_workspaces = _Workspaces()


def _analysis(pattern: Pattern) -> _Symbolic:
    known = _workspaces.by_pattern
    if pattern not in known:
        known[pattern] = _Symbolic(pattern)
    return known[pattern]


def factorization_flops(pattern: Pattern) -> float:
    return _analysis(pattern).flops


def _envelope_flops(pattern: Pattern) -> float:
    """The work of a banded factorization with the long rows last. Better orderings need less."""
    degrees = np.diff(pattern.indptr)
    short = degrees <= max(_LONG_ROW, _LONG_ROW_PER_ROOT * math.sqrt(pattern.n))
    border = float((~short).sum())
    widths = np.where(
        short, pattern.rows[pattern.diagonal] - pattern.indices[pattern.indptr[:-1]], 0
    )
    flops = float(((widths + border) ** 2).sum())
    if flops > _NARROW_BAND_FLOPS * pattern.n and short.any():
        from scipy.sparse.csgraph import reverse_cuthill_mckee

        graph = pattern.matrix(np.ones(len(pattern.indices)))[short][:, short]
        order = reverse_cuthill_mckee(graph, symmetric_mode=True)
        graph = graph[order][:, order]
        widths = np.arange(len(order)) - np.minimum.reduceat(graph.indices, graph.indptr[:-1])
        widest = float(widths.max()) + border
        dissected = _DISSECTION * widest * max(widest * widest, pattern.n)
        flops = min(flops, float(((widths + border) ** 2).sum()) + border**3, dissected)
    return flops


class SparseShifts:
    """LDL' of the sparse part, with Woodbury's formula and its inertia for the low-rank part."""

    def __init__(self, matrix: Sparse) -> None:
        self.matrix = matrix
        # Rewrite the low-rank part as rows' diag(signs) rows.
        mix, self.signs = signed_rows(matrix)
        self.rows = mix @ matrix.factor

    def factor(self, shift: float) -> Solve | None:
        work().factorizations += 1
        rows, (symbolic, data) = self.rows, self._shifted(shift)
        pivots = symbolic.load(data).factors()[1]
        negative = int((pivots < 0).sum())
        if negative > (self.signs > 0).sum() or not np.abs(pivots).min() > 0:
            return None

        def plain(b: Array) -> Array:
            return symbolic.load(data).solve(b)  # type: ignore[no-any-return]

        if not len(rows):
            return plain
        solved = np.array([plain(row) for row in rows])
        capacitance = rows @ solved.T + np.diag(self.signs)
        if not np.isfinite(capacitance).all():
            return None
        # Equilibrated, since a dense group can dwarf the other terms.
        scale = 1 / np.sqrt(np.maximum(np.abs(capacitance.diagonal()), 1.0))
        values, vectors = np.linalg.eigh(capacitance * np.outer(scale, scale))
        if negative + (values > 0).sum() != (self.signs > 0).sum() or not values.all():
            return None
        vectors *= scale[:, None]
        inverse = (vectors / values) @ vectors.T

        def woodbury(b: Array) -> Array:
            correction: Array = (inverse @ (solved @ b)) @ solved
            return plain(b) - correction

        if not negative and scale.min() > _BENIGN_SCALE:
            return woodbury

        def refined(b: Array) -> Array:
            x = woodbury(b)
            return x + woodbury(b - self.matrix @ x - shift * x)

        return refined

    def _shifted(self, shift: float) -> tuple[_Symbolic, Array]:
        symbolic = _analysis(self.matrix.pattern)
        data = self.matrix.data[symbolic.keep]
        data[symbolic.diagonal] += shift
        return symbolic, data

    def downward_directions(self, shift: float) -> list[Array]:
        """Directions whose span holds a curvature below −shift, if the matrix has one.

        A negative pivot k of the sparse part S gives L⁻ᵀe_k, and each low-rank term can cancel
        one of those. A negative low-rank term r gives (S + shift I)⁻¹ r.
        """
        from scipy.sparse.linalg import spsolve_triangular

        symbolic, data = self._shifted(shift)
        lower, pivots, order = symbolic.load(data).factors()
        found = [symbolic.load(data).solve(row) for row in self.rows]
        for k in np.flatnonzero(pivots < 0)[: len(self.rows) + 1]:
            unit, direction = np.zeros(len(pivots)), np.zeros(len(pivots))
            unit[k] = 1.0
            upper = sparse.csr_array(lower.T + sparse.eye_array(len(pivots)))
            direction[order] = spsolve_triangular(upper, unit, lower=False)
            found.append(direction)
        return [v / norm(v) for v in found if 0 < norm(v) < math.inf]

    def spectrum(self) -> tuple[float, float]:
        pattern, data = self.matrix.pattern, self.matrix.data
        diagonal = data[pattern.diagonal]
        discs = diagonal + np.abs(diagonal) - np.add.reduceat(np.abs(data), pattern.indptr[:-1])
        downward = sum(norm(row) ** 2 for row in self.rows[self.signs < 0])
        return float(discs.min()) - downward, float((diagonal + self.signs @ self.rows**2).min())

    def lowest_vector(self) -> Array | None:
        return None


_SPEED = 4.0  # Measured: so many flops in a band take the time of one sparse flop.


class _Band(NamedTuple):
    """Where a pattern's lower triangle goes in LAPACK's storage of a band."""

    width: int
    entries: Indices
    places: Indices


_bands: WeakKeyDictionary[Pattern, _Band | None] = WeakKeyDictionary()


def _band_of(pattern: Pattern) -> _Band | None:
    """Return the band, or None if it is so wide that a sparse factorization is faster."""
    if pattern not in _bands:
        depths = pattern.rows.astype(np.intp) - pattern.indices
        width, entries = max(1, int(depths.max())), np.flatnonzero(depths >= 0)
        places = (width + 1) * pattern.indices[entries].astype(np.intp) + depths[entries]
        is_narrow = pattern.n * width**2 <= _SPEED * factorization_flops(pattern)
        _bands[pattern] = _Band(width, entries, places) if is_narrow else None
    return _bands[pattern]


def sparse_shifts(matrix: Sparse) -> SparseShifts:
    """Return the faster of the two factorizations."""
    band = None if len(matrix.core) else _band_of(matrix.pattern)
    return SparseShifts(matrix) if band is None else BandShifts(matrix, band)


class BandShifts(SparseShifts):
    """A sparse matrix without a low-rank part, stored by its diagonals."""

    def __init__(self, matrix: Sparse, band: _Band) -> None:
        super().__init__(matrix)
        self._columns: Array = np.zeros((matrix.pattern.n, band.width + 1))
        self._columns.ravel()[band.places] = matrix.data[band.entries]

    def factor(self, shift: float) -> Solve | None:
        work().factorizations += 1
        columns = self._columns
        if columns.shape[1] == 2:
            return TridiagonalShifts(columns[:, 0], columns[:-1, 1]).factor(shift)
        shifted = columns.copy()
        shifted[:, 0] += shift
        factor, failed = lapack.dpbtrf(shifted.T, lower=1, overwrite_ab=1)
        return None if failed else lambda b: lapack.dpbtrs(factor, b, lower=1)[0]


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
        work().factorizations += 1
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
