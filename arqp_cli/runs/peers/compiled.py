"""What the solvers in Fortran and C++ share."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from ...core.records import Stop
from ...numerics.matrices import Array, Matrix, Sparse, to_dense
from ...oracles.noise import LARGEST_ROTATED
from ...support.limits import require_memory
from ...support.status import Status
from .harness import PeerHarness


class Callbacks:
    """The harness's answers, for code that no exception can pass through.

    Once the run is over they are NaN for f and zeros for a derivative, which end the solver's loop.
    """

    def __init__(self, harness: PeerHarness, hessian: Matrix) -> None:
        """`hessian` shows the sparsity pattern."""
        self._harness, self._n = harness, hessian.shape[0]
        self._raised: BaseException | None = None
        # Noise fills a Hessian, even if it was too small to be added to this one.
        full = harness.accuracy > 0 and self._n <= LARGEST_ROTATED
        self.rows, self.columns, self._pick = _lower_triangle(hessian, full)

    def value(self, x: Array) -> float:
        return float(self._shielded(lambda: self._harness.value(x), np.nan))

    def gradient(self, x: Array) -> Any:
        return self._shielded(lambda: self._harness.gradient(x, accepted=True), np.zeros(self._n))

    def hessian(self, x: Array) -> Any:
        """The entries at `rows` and `columns`."""
        zeros = np.zeros(len(self.rows))
        return self._shielded(lambda: np.array(self._pick(self._harness.derivative(x, 2))), zeros)

    def raise_held(self) -> None:
        """Once the solver has returned, raise what it could not pass on."""
        if self._raised:
            raise self._raised

    def _shielded(self, ask: Callable[[], Any], ending: Any) -> Any:
        try:
            return ending if self._harness.stop else ask()
        except BaseException as error:
            self._raised = error
            self._harness.stop = self._harness.stop or Stop(Status.CRASHED, repr(error))
            return ending


def _lower_triangle(hessian: Matrix, full: bool) -> tuple[Any, Any, Callable[[Any], Array]]:
    """Rows, columns, and a function that picks those entries from a Hessian of this form."""
    if isinstance(hessian, Sparse) and not (full or len(hessian.core)):
        pattern = hessian.pattern
        keep = np.flatnonzero(pattern.indices <= pattern.rows)
        rows, columns = pattern.rows[keep], pattern.indices[keep]

        def pick(matrix: Sparse) -> Array:
            same = matrix.pattern is pattern
            return matrix.data[keep] if same else np.ravel(matrix.csr[rows, columns])

        return rows, columns, pick
    require_memory(64.0 * hessian.shape[0] ** 2, "the peer's dense Hessian")
    below = np.tril_indices(hessian.shape[0])
    return *below, lambda matrix: to_dense(matrix)[below]
