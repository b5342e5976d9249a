"""SciPy's COBYQA, an interpolation method that takes values of f alone."""

from __future__ import annotations

import numpy as np
from scipy.optimize import Bounds, minimize

from ..engine.records import Stop
from ..engine.status import Status
from ..limits import require_memory
from ..taylor.matrices import Array
from .harness import MOST_ITERATIONS, PeerHarness

_FINAL_RADIUS = 1e-12  # Rounding: its own 1e-6 would end many runs above ε.


def solve(harness: PeerHarness) -> Stop:
    x0 = harness.x
    require_memory(500.0 * len(x0) ** 2, "COBYQA's interpolation system")
    # As for differences, a limit on iterations allows n + 1 values for each.
    harness.budget *= 1 + len(x0)

    def moved(x: Array) -> None:
        harness.accept(x)
        harness.enforce_limits()

    moved(x0)
    limits = {"maxfev": MOST_ITERATIONS, "maxiter": MOST_ITERATIONS}
    try:
        result = minimize(
            harness.value,
            x0,
            method="COBYQA",
            bounds=Bounds(*harness.bounds),
            callback=moved,
            options=limits | {"final_tr_radius": _FINAL_RADIUS},
        )
    except (ValueError, np.linalg.LinAlgError) as error:
        return Stop(Status.EVALUATION_ERROR, f"SciPy stopped: {error}")
    harness.accept(result.x)
    return Stop(Status.STALLED, f"SciPy stopped: {result.message}")
