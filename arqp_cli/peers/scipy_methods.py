"""SciPy's trust-exact, BFGS and L-BFGS-B. Their own stopping tests are switched off."""

from __future__ import annotations

from typing import Any

from scipy.optimize import Bounds, minimize

from ..engine.records import Stop
from ..engine.status import Status
from ..limits import require_memory
from ..taylor.matrices import Array, to_dense
from .harness import MOST_ITERATIONS, PeerHarness

_LINE_SEARCH_STEPS = 50  # SciPy's 20 end L-BFGS-B early on badly scaled problems.


def solve(
    harness: PeerHarness, method: str, differences: str | None = None, **options: Any
) -> Stop:
    x0, newton = harness.x, method == "trust-exact"
    options |= {"gtol": 0.0, "maxiter": MOST_ITERATIONS}
    if method == "L-BFGS-B":
        options |= {"ftol": 0.0, "maxfun": MOST_ITERATIONS, "maxls": _LINE_SEARCH_STEPS}
    else:
        require_memory(48.0 * len(x0) ** 2, f"{method}'s dense matrix")
    if differences:
        harness.budget *= 1 + len(x0) * (2 if differences == "3-point" else 1)

    def gradient(x: Array) -> Any:
        # trust-exact asks only at points that it accepts. A line search asks on the way too.
        return harness.gradient(x, accepted=newton or x.tobytes() == x0.tobytes())

    def moved(x: Array) -> None:
        harness.accept(x)
        harness.enforce_limits()

    given: dict[str, Any] = {"callback": moved}
    if newton:
        given = {"hess": lambda x: to_dense(harness.derivative(x, 2))}
    if harness.bounded:
        given["bounds"] = Bounds(*harness.bounds)
    try:
        result = minimize(
            harness.value,
            x0,
            jac=differences or gradient,
            method=method,
            options=options,
            **given,
        )
    except (ValueError, UnboundLocalError) as error:
        return Stop(Status.EVALUATION_ERROR, f"SciPy stopped: {error}")
    harness.accept(result.x)
    return Stop(Status.STALLED, f"SciPy stopped: {result.message}")
