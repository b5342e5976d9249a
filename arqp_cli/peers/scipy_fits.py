"""SciPy's `least_squares`, on a sum of squares. Its own stopping tests are as good as off."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import least_squares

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

    def residuals(x: Array) -> Any:
        harness.value(x)
        return harness.part_of_fit(x, RESIDUALS)

    def jacobian(x: Array) -> Any:
        # Both methods ask only at points that they accept.
        harness.gradient(x, accepted=True)
        found = harness.part_of_fit(x, JACOBIAN)
        if method == "lm" and sparse.issparse(found):
            require_memory(24.0 * np.prod(found.shape, dtype=float), "lm's dense Jacobian")
            return found.toarray()
        return found

    off = EPSILON if method == "lm" else None
    limits = {"ftol": off, "gtol": off, "xtol": EPSILON, "max_nfev": MOST_ITERATIONS}
    try:
        result = least_squares(residuals, harness.x, jacobian, harness.bounds, method, **limits)
    except ValueError as error:
        return Stop(Status.EVALUATION_ERROR, f"SciPy stopped: {error}")
    harness.accept(result.x)
    return Stop(Status.STALLED, f"SciPy stopped: {result.message}")
