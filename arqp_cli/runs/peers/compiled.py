"""What the solvers in Fortran and C++ share."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeGuard

import numpy as np
from scipy import sparse

from ...core.records import Stop
from ...numerics.matrices import Array, Matrix, Sparse, from_scipy, to_dense
from ...support.limits import require_memory
from ...support.status import Status
from .harness import PeerHarness


class Callbacks:
    """The harness's answers, for code that no exception can pass through.

    Once the solver must end they are NaN for f and zeros for a derivative, which end its loop.
    """

    rows: Any
    columns: Any

    def __init__(self, harness: PeerHarness, hessian: Matrix) -> None:
        """`hessian` shows the sparsity pattern."""
        self._harness, self._n, self._first = harness, hessian.shape[0], hessian
        self.raised: BaseException | None = None
        self.wider: Matrix | None = None
        """A matrix with the whole pattern, once a Hessian has had an entry outside this one."""
        if _is_plain(hessian):
            pattern = hessian.pattern
            self._kept = np.flatnonzero(pattern.indices <= pattern.rows)
            self.rows, self.columns = pattern.rows[self._kept], pattern.indices[self._kept]
        else:
            require_memory(64.0 * self._n**2, "the peer's dense Hessian")
            self.rows, self.columns = np.tril_indices(self._n)

    @property
    def must_end(self) -> bool:
        return self._harness.stop is not None or self.wider is not None

    def value(self, x: Array) -> float:
        return float(self._shielded(lambda: self._harness.value(x), np.nan))

    def gradient(self, x: Array) -> Any:
        return self._shielded(lambda: self._harness.gradient(x, accepted=True), np.zeros(self._n))

    def hessian(self, x: Array) -> Any:
        """The entries at `rows` and `columns`."""
        zeros = np.zeros(len(self.rows))
        return self._shielded(
            lambda: np.array(self._entries(self._harness.derivative(x, 2))), zeros
        )

    def _entries(self, matrix: Matrix) -> Any:
        first = self._first
        if not _is_plain(first):
            return to_dense(matrix)[self.rows, self.columns]
        if not _is_plain(matrix) or matrix.pattern is not first.pattern:
            matrix = _united(first, matrix)
        if _is_plain(matrix) and len(matrix.data) == len(first.data):
            return matrix.data[self._kept]
        self.wider = matrix
        return np.zeros(len(self.rows))

    def _shielded(self, ask: Callable[[], Any], ending: Any) -> Any:
        try:
            return ending if self.must_end else ask()
        except BaseException as error:
            self.raised = error
            self._harness.stop = self._harness.stop or Stop(Status.CRASHED, repr(error))
            return ending


def with_whole_pattern(
    harness: PeerHarness, hessian: Matrix, attempt: Callable[[Callbacks], Stop]
) -> Stop:
    """Run a solver that takes one pattern. It goes on from its last point with each wider one.

    The user's sparse Hessian may leave out the entries that are 0 at the start.
    """
    while True:
        stop = attempt(calls := Callbacks(harness, hessian))
        if calls.raised:
            raise calls.raised
        if calls.wider is None or harness.stop:
            return stop
        hessian = calls.wider


def _is_plain(matrix: Matrix) -> TypeGuard[Sparse]:
    return isinstance(matrix, Sparse) and not len(matrix.core)


def _united(first: Sparse, matrix: Matrix) -> Matrix:
    """Return the matrix, with a stored zero wherever only `first` has an entry."""
    if not _is_plain(matrix):
        return matrix
    rows, columns = (
        np.concatenate([getattr(each.pattern, name) for each in (first, matrix)])
        for name in ("rows", "indices")
    )
    values = np.concatenate([np.zeros(len(first.data)), matrix.data])
    return from_scipy(sparse.coo_array((values, (rows, columns)), shape=first.shape))
