"""Which columns of a Jacobian one call can difference.

Columns without a common row share a call (Curtis, Powell and Reid, IMA J. Appl. Math. 13, 1974).
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

from ..taylor.matrices import Array, Indices, column_squares


class Layout:
    """The groups of columns, and where their entries are kept."""

    def __init__(self, n: int, sparsity: Any = None) -> None:
        self.n, self._pattern = n, None if sparsity is None else sparse.csc_array(sparsity != 0)
        self.groups = np.arange(n) if self._pattern is None else _column_groups(self._pattern)
        self.count = n if self._pattern is None else int(self.groups.max()) + 1
        self.columns: Any = slice(None)
        """Takes a number for each variable to one for each entry."""
        if self._pattern is not None:
            self.columns = np.repeat(np.arange(n), np.diff(self._pattern.indptr))

    def moves(self, steps: Array) -> tuple[list[int], Iterator[Array]]:
        """Return the groups in which a variable moves, and the move for each of them."""
        moving = sorted(set(self.groups[steps != 0].tolist()))
        return moving, (steps * (self.groups == k) for k in moving)

    def entries(self, changes: Array) -> Array:
        """Return the entries, from a column of changes for each group."""
        if self._pattern is None:
            return changes
        return np.asarray(changes[self._pattern.indices, self.groups[self.columns]])

    def norms(self, entries: Array) -> Array:
        if self._pattern is None:
            return np.sqrt(column_squares(entries))
        return np.sqrt(np.bincount(self.columns, entries**2, self.n))

    def matrix(self, entries: Array) -> Any:
        if (pattern := self._pattern) is None:
            return entries
        return sparse.csc_array((entries, pattern.indices, pattern.indptr), pattern.shape).tocsr()


def _column_groups(pattern: Any) -> Indices:
    """Return each column's group, which is the first that shares no row with it."""
    # Bit k of a row's number says that a column of group k has an entry there.
    taken, groups = [0] * pattern.shape[0], []
    rows = pattern.indices.tolist()
    for first, last in itertools.pairwise(pattern.indptr.tolist()):
        column, clashes = rows[first:last], 0
        for row in column:
            clashes |= taken[row]
        free = ~clashes & (clashes + 1)
        for row in column:
            taken[row] |= free
        groups.append(free.bit_length() - 1)
    return np.array(groups)
