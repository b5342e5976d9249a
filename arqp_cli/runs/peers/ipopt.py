"""IPOPT with exact Hessians, which without bounds is Newton's method with a line search."""

from __future__ import annotations

from functools import partial

import ipyopt
import numpy as np

from ...core.records import Stop
from ...numerics.matrices import Array
from ...support.status import Status
from .compiled import Callbacks, with_whole_pattern
from .harness import MOST_ITERATIONS, PeerHarness

_OPTIONS = {
    "print_level": 0,
    "sb": "yes",
    # Only our test ends a run with success.
    "tol": 1e-300,
    "acceptable_iter": 0,
    # An infinite entry would crash its linear solver.
    "check_derivatives_for_naninf": "yes",
}
_WITH_BOUNDS = {
    # Tuned. Its default, a monotone barrier parameter, takes more iterations.
    "mu_strategy": "adaptive",
    # By default it widens the bounds a little.
    "bound_relax_factor": 0.0,
}
_STATUSES = {4: Status.UNBOUNDED, -1: Status.MAX_ITERATIONS, -13: Status.EVALUATION_ERROR}


def solve(harness: PeerHarness) -> Stop:
    # IPOPT moves its start away from the bounds.
    first = harness.unasked_hessian() if harness.bounded else harness.derivative(harness.x, 2)
    return with_whole_pattern(harness, first, partial(_attempt, harness))


def _attempt(harness: PeerHarness, calls: Callbacks) -> Stop:
    x0, n = harness.x, len(harness.x)

    def gradient(x: Array, out: Array) -> None:
        out[:] = calls.gradient(x)

    def hessian(x: Array, _: Array, weight: float, out: Array) -> None:
        out[:] = weight * calls.hessian(x)

    none, options = np.empty(0), _OPTIONS | (_WITH_BOUNDS if harness.bounded else {})
    problem = ipyopt.Problem(
        *(n, *harness.bounds, 0, none, none),
        ([], []),
        (calls.rows.tolist(), calls.columns.tolist()),
        *(calls.value, gradient, lambda x, out: out, lambda x, out: out, hessian),
        intermediate_callback=lambda *_: not calls.must_end,
        ipopt_options=options | {"max_iter": min(harness.c.max_iter, MOST_ITERATIONS)},
    )
    x, _, code = problem.solve(x0.copy())
    # It asks for no gradient if every variable is fixed.
    if not calls.must_end:
        harness.accept(x)
    return Stop(_STATUSES.get(code, Status.STALLED), f"IPOPT stopped with status {code}")
