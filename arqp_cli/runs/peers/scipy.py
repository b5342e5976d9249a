"""SciPy's solvers as peers. Their own stopping tests are switched off, or as good as off."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.optimize import Bounds, least_squares, minimize
from scipy.sparse.linalg import aslinearoperator

from ...core.records import Stop
from ...evaluation.evaluator import JACOBIAN, RESIDUALS
from ...numerics.matrices import EPSILON, Array, to_dense
from ...support.errors import InputError
from ...support.limits import require_memory
from ...support.status import Status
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


def solve_squares(harness: PeerHarness, method: str) -> Stop:
    """A call of the residuals counts as one of f, and a Jacobian as a gradient."""
    if not harness.problem.has_residuals or harness.accuracy or harness.c.has_shared_noise:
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


_FINAL_RADIUS = 1e-12  # Rounding: its own 1e-6 would end many runs above ε.


def solve_cobyqa(harness: PeerHarness) -> Stop:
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
