"""SciPy's `least_squares`, on a sum of squares. Its own stopping tests are as good as off."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.optimize import least_squares
from scipy.sparse.linalg import aslinearoperator

from ..engine.records import Stop
from ..engine.status import Status
from ..errors import InputError
from ..evaluation.values import JACOBIAN, RESIDUALS
from ..limits import require_memory
from ..taylor.matrices import EPSILON, Array
from .harness import MOST_ITERATIONS, PeerHarness


def solve(harness: PeerHarness, method: str) -> Stop:
    """A call of the residuals counts as one of f, and a Jacobian as a gradient."""
    if not harness.problem.has_residuals or harness.accuracy:
        raise InputError(f"{method} needs exact residuals, and this run has none to give")

    # SciPy refuses equal bounds, so it gets the other variables alone.
    x0, (lower, upper) = harness.x, harness.bounds
    free = np.flatnonzero(lower < upper)

    def whole(y: Array) -> Array:
        x = x0.copy()
        x[free] = y
        return x

    def residuals(y: Array) -> Any:
        harness.value(x := whole(y))
        return harness.part_of_fit(x, RESIDUALS)

    def jacobian(y: Array) -> Any:
        # Both methods ask only at points that they accept.
        harness.gradient(x := whole(y), accepted=True)
        found = harness.part_of_fit(x, JACOBIAN)
        if len(free) < len(x):
            found = _columns(found, free)
        if method == "lm" and sparse.issparse(found):
            require_memory(24.0 * np.prod(found.shape, dtype=float), "lm's dense Jacobian")
            return found.toarray()
        return found

    if not len(free):
        harness.gradient(x0, accepted=True)
    off = EPSILON if method == "lm" else None
    limits = {"ftol": off, "gtol": off, "xtol": EPSILON, "max_nfev": MOST_ITERATIONS}
    try:
        result = least_squares(
            residuals, x0[free], jacobian, (lower[free], upper[free]), method, **limits
        )
    except ValueError as error:
        return Stop(Status.EVALUATION_ERROR, f"SciPy stopped: {error}")
    harness.accept(whole(result.x))
    return Stop(Status.STALLED, f"SciPy stopped: {result.message}")


def _columns(jacobian: Any, kept: NDArray[np.intp]) -> Any:
    if isinstance(jacobian, np.ndarray):
        return jacobian[:, kept]
    selection = sparse.eye_array(jacobian.shape[1], format="csc")[:, kept]
    return jacobian @ (selection if sparse.issparse(jacobian) else aslinearoperator(selection))
