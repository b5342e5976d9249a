"""Cholesky's method for a sparse matrix whose entries all lie near the diagonal.

LAPACK's band routines need no ordering and no index arrays. So they are several times as fast as a
general sparse factorization, and they stop at the first pivot that is not positive.
"""

from __future__ import annotations

from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from scipy.linalg import lapack

from ...taylor.matrices import Array, Indices, Pattern, Sparse
from .factorizations import Solve, SparseShifts, TridiagonalShifts, factorization_flops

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
        columns = self._columns
        if columns.shape[1] == 2:
            return TridiagonalShifts(columns[:, 0], columns[:-1, 1]).factor(shift)
        shifted = columns.copy()
        shifted[:, 0] += shift
        factor, failed = lapack.dpbtrf(shifted.T, lower=1, overwrite_ab=1)
        return None if failed else lambda b: lapack.dpbtrs(factor, b, lower=1)[0]
