"""SciPy's `least_squares`, on a sum of squares. Its own stopping tests are as good as off."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import least_squares

from ..engine.records import Stop
from ..engine.status import Status
from ..errors import InputError
from ..ledger.ledger import JACOBIAN, RESIDUALS
from ..limits import require_memory
from ..taylor.matrices import EPSILON, Array
from .referee import MOST_ITERATIONS, Referee


def solve(referee: Referee, method: str) -> Stop:
    """A call of the residuals counts as one of f, and a Jacobian as a gradient."""
    if not referee.problem.has_residuals or referee.accuracy:
        raise InputError(f"{method} needs exact residuals, and this run has none to give")

    def residuals(x: Array) -> Any:
        referee.value(x)
        return referee.part_of_fit(x, RESIDUALS)

    def jacobian(x: Array) -> Any:
        # Both methods ask only at points that they accept.
        referee.gradient(x, accepted=True)
        found = referee.part_of_fit(x, JACOBIAN)
        if method == "lm" and sparse.issparse(found):
            require_memory(24.0 * np.prod(found.shape, dtype=float), "lm's dense Jacobian")
            return found.toarray()
        return found

    off = EPSILON if method == "lm" else None
    limits = {"ftol": off, "gtol": off, "xtol": EPSILON, "max_nfev": MOST_ITERATIONS}
    try:
        result = least_squares(residuals, referee.x, jacobian, referee.bounds, method, **limits)
    except ValueError as error:
        return Stop(Status.EVALUATION_ERROR, f"SciPy stopped: {error}")
    referee.accept(result.x)
    return Stop(Status.STALLED, f"SciPy stopped: {result.message}")
