"""The user's own solver, called as SciPy calls a custom method."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from scipy.optimize import Bounds

from ..engine.records import Stop
from ..engine.status import Status
from ..errors import InputError
from ..problems.base import as_vector
from ..problems.user.scripts import named_object
from ..taylor.matrices import Array, to_public
from .referee import Finished, Referee

_SAME_LEVEL = 1e-8  # Rounding: near a minimizer, f cannot tell which of two points is lower.


def prepare(reference: str) -> dict[str, Any]:
    if not callable(function := named_object(reference)):
        raise InputError(f"{reference} must be a function, as solve(fun, x0, jac, hess, **options)")
    return {"reference": reference, "function": function}


def solve(referee: Referee, reference: str, function: Callable[..., Any]) -> Stop:
    n, checked = len(referee.x), referee.unless_finished

    def vector(x: Any) -> Array:
        return as_vector(x, f"a point from {reference}", n)

    def point(given: Any, product: bool = False) -> Array:
        checked(None)
        referee.admit(x := referee.inside(vector(given)), product=product)
        checked(None)
        return x

    def gradient(x: Any) -> Any:
        # A line search may cross a plateau far above the lowest f. That is no solution.
        x = point(x)
        return checked(referee.gradient(x, accepted=referee.holds_lowest_value(x, _SAME_LEVEL)))

    offered = {
        "args": (),
        "jac": gradient,
        "hess": lambda x: to_public(referee.derivative(point(x), 2)),
        "hessp": lambda x, v: referee.derivative(point(x, product=True), 2) @ vector(v),
        "bounds": Bounds(*map(np.copy, referee.bounds), keep_feasible=True)
        if referee.bounded
        else None,
        "constraints": (),
        "callback": None,
        "tol": referee.c.eps[0],
    }
    taken = inspect.signature(function).parameters
    if not any(each.kind is each.VAR_KEYWORD for each in taken.values()):
        offered = {name: value for name, value in offered.items() if name in taken}
    if referee.bounded and "bounds" not in offered:
        raise InputError(
            f"{reference} has no argument `bounds`, and this problem has them; "
            "add one, or give --drop-bounds"
        )
    try:
        found = function(lambda x: checked(referee.value(point(x))), referee.x.copy(), **offered)
    except Finished:
        if referee.stop and referee.stop.status is not Status.CONVERGED:
            referee.judge(referee.lowest[1])
    else:
        x = found.get("x") if isinstance(found, Mapping) else getattr(found, "x", found)
        referee.stop = None
        x = referee.inside(as_vector(x, f"the point that {reference} returns", n))
        if referee.stop is None:
            referee.judge(x)
    return Stop(Status.STALLED, f"the solver returned a point where {referee.measure} is above eps")
