"""The user's own solver, called as SciPy calls a custom method."""

from __future__ import annotations

import inspect
import numbers
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from scipy.optimize import Bounds

from ...core.parameters import as_number
from ...core.records import Stop
from ...numerics.accuracy import Estimate
from ...numerics.matrices import Array, to_public
from ...numerics.tensors import Tensor, entries_of, symmetric_part
from ...problems.base import as_vector
from ...settings.choices import names_oracle
from ...support.errors import InputError
from ...support.limits import MAX_DEGREE, require_memory
from ...support.own_code import named_object, require_keywords
from ...support.status import Status
from .harness import Finished, PeerHarness

_SAME_LEVEL = 1e-8  # Rounding: near a minimizer, f cannot tell which of two points is lower.
_RESERVED = {"fun", "x0", "args", "jac", "hess", "hessp", "bounds", "constraints", "oracle"}


def prepare(reference: str, keywords: Mapping[str, Any] | None = None) -> dict[str, Any]:
    if not callable(function := named_object(reference)):
        raise InputError(f"{reference} must be a function, as solve(fun, x0, jac, hess, **options)")
    if "oracle" in inspect.signature(function).parameters and not names_oracle(reference):
        raise InputError(
            f"{reference} takes `oracle`, but runs are planned from the text of its file, which "
            "does not show that; wrap it there in a def that names the argument"
        )
    if reserved := _RESERVED.intersection(keywords or ()):
        raise InputError(f"--option {min(reserved)} cannot be given: arqp passes that argument")
    require_keywords(reference, function, keywords or ())
    return {"reference": reference, "function": function, "keywords": keywords or {}}


def solve(
    harness: PeerHarness, reference: str, function: Callable[..., Any], keywords: Mapping[str, Any]
) -> Stop:
    n = len(harness.x)

    def vector(x: Any) -> Array:
        return as_vector(x, f"a point from {reference}", n)

    def point(given: Any, product: bool = False) -> Array:
        harness.admit(x := harness.inside(vector(given)), product=product)
        return x

    def is_held(x: Array) -> bool:
        # A line search may cross a plateau far above the lowest f. That is no solution.
        return harness.holds_lowest_value(x, _SAME_LEVEL)

    def gradient(x: Any) -> Array:
        return harness.gradient(x := point(x), accepted=is_held(x))

    def oracle(x: Any, order: int, accuracy: float) -> Estimate:
        _require_request(reference, order, accuracy)
        estimate = harness.request(x := point(x), int(order), float(accuracy))
        if order == 1 and is_held(x):
            harness.accept(x)
            harness.enforce_limits()
        return estimate._replace(value=_public(estimate.value, order))

    offered = {
        "args": (),
        "jac": gradient,
        "hess": lambda x: to_public(harness.derivative(point(x), 2)),
        "hessp": lambda x, v: harness.derivative(point(x, product=True), 2) @ vector(v),
        "bounds": Bounds(*map(np.copy, harness.bounds), keep_feasible=True)
        if harness.bounded
        else None,
        "constraints": (),
        "callback": None,
        "tol": harness.c.eps[0],
    }
    taken = inspect.signature(function).parameters
    if not any(each.kind is each.VAR_KEYWORD for each in taken.values()):
        offered = {name: value for name, value in offered.items() if name in taken}
    if "oracle" in taken:
        offered["oracle"] = oracle
    if harness.bounded and "bounds" not in offered:
        raise InputError(
            f"{reference} has no argument `bounds`, and this problem has them; "
            "add one, or give --drop-bounds"
        )
    try:
        found = function(
            lambda x: harness.value(point(x)), harness.x.copy(), **{**offered, **keywords}
        )
    except Finished:
        if harness.stop and harness.stop.status is not Status.CONVERGED:
            harness.judge(harness.lowest[1])
    else:
        x = found.get("x") if isinstance(found, Mapping) else getattr(found, "x", found)
        harness.stop = None
        x = harness.inside(as_vector(x, f"the point that {reference} returns", n))
        if harness.stop is None:
            harness.judge(x)
    return Stop(Status.STALLED, f"the solver returned a point where {harness.shortcoming}")


def _require_request(reference: str, order: Any, accuracy: Any) -> None:
    if not isinstance(order, numbers.Integral) or not 0 <= int(order) <= MAX_DEGREE:
        raise InputError(
            f"{reference} must ask the oracle for an order from 0 to {MAX_DEGREE}, not {order!r}"
        )
    if as_number(accuracy, f"the accuracy that {reference} asks of the oracle") < 0:
        raise InputError(
            f"{reference} must ask the oracle for an accuracy of at least 0, not {accuracy}"
        )


def _public(value: Any, order: int) -> Any:
    """A number, or an array that shares nothing with ours."""
    if isinstance(value, Tensor):
        what = f"a dense derivative of order {order} in {value.n} variables"
        require_memory(24.0 * value.n**order, what)
        return symmetric_part(entries_of(value))
    return to_public(value) if order == 2 else np.array(value) if order else float(value)
