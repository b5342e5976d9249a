"""IPOPT with exact Hessians, which without bounds is Newton's method with a line search."""

from __future__ import annotations

import ipyopt
import numpy as np

from ..engine.records import Stop
from ..engine.status import Status
from ..taylor.matrices import Array
from .referee import MOST_ITERATIONS, Referee, lower_triangle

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


def solve(referee: Referee) -> Stop:
    x0, n = referee.x, len(referee.x)
    # IPOPT moves its start away from the bounds.
    first = referee.unasked_hessian() if referee.bounded else referee.derivative(x0, 2)
    rows, columns, pick = lower_triangle(first)

    def gradient(x: Array, out: Array) -> None:
        out[:] = 0.0 if referee.stop else referee.gradient(x, accepted=True)

    def hessian(x: Array, _: Array, weight: float, out: Array) -> None:
        out[:] = 0.0 if referee.stop else weight * pick(referee.derivative(x, 2))

    none, options = np.empty(0), _OPTIONS | (_WITH_BOUNDS if referee.bounded else {})
    problem = ipyopt.Problem(
        *(n, *referee.bounds, 0, none, none),
        ([], []),
        (rows.tolist(), columns.tolist()),
        *(referee.value, gradient, lambda x, out: out, lambda x, out: out, hessian),
        intermediate_callback=lambda *_: referee.stop is None,
        ipopt_options=options | {"max_iter": min(referee.c.max_iter, MOST_ITERATIONS)},
    )
    code = problem.solve(x0.copy())[2]
    return Stop(_STATUSES.get(code, Status.STALLED), f"IPOPT stopped with status {code}")
