"""The user's own solver, called as SciPy calls a custom method."""

from __future__ import annotations

import inspect
import math
import numbers
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import Bounds

from ...core.parameters import as_number
from ...core.records import Stop
from ...numerics.accuracy import Estimate
from ...numerics.matrices import Array
from ...numerics.tensors import public_form
from ...problems.base import as_vector
from ...settings.choices import names_oracle
from ...settings.record import Settings
from ...support.errors import InputError
from ...support.limits import MAX_DEGREE
from ...support.own_code import keywords_for, named_object, options_in
from ...support.status import Status
from .harness import Finished, PeerHarness

_SAME_LEVEL = 1e-8  # Rounding: near a minimizer, f cannot tell which of two points is lower.
_LAST_CALLS = 20  # Limit. A solver that has not returned after so many more calls is ended.
_RESERVED = {"fun", "x0", "args", "jac", "hess", "hessp", "bounds", "constraints", "oracle"}


def prepare(c: Settings) -> dict[str, Any]:
    reference = c.solver
    if not callable(function := named_object(reference)):
        raise InputError(f"{reference} must be a function, as solve(fun, x0, jac, hess, **options)")
    if "oracle" in inspect.signature(function).parameters and not names_oracle(reference):
        raise InputError(
            f"{reference} takes `oracle`, but runs are planned from the text of its file, which "
            "does not show that; wrap it there in a def that names the argument"
        )
    if reserved := _RESERVED.intersection(options_in(c.options)):
        raise InputError(f"--option {min(reserved)} cannot be given: arqp passes that argument")
    keywords = keywords_for(reference, function, c.options, c.references)
    return {"reference": reference, "function": function, "keywords": keywords}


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

    def hessian(x: Any) -> Any:
        return public_form(harness.derivative(point(x), 2), 2)

    farewell = _Farewell(harness)

    def oracle(x: Any, order: int, accuracy: float) -> Estimate:
        _require_request(reference, order, accuracy)
        estimate = harness.request(x := point(x), int(order), float(accuracy))
        if order == 1 and is_held(x):
            harness.accept(x)
            harness.enforce_limits()
        return estimate._replace(value=public_form(estimate.value, order))

    offered = {
        "args": (),
        "jac": partial(farewell.answer, 1, gradient),
        "hess": partial(farewell.answer, 2, hessian),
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
        offered["oracle"] = partial(farewell.estimate, oracle)
    if harness.bounded and "bounds" not in offered:
        raise InputError(
            f"{reference} has no argument `bounds`, and this problem has them; "
            "add one, or give --drop-bounds"
        )
    value = partial(farewell.answer, 0, lambda x: harness.value(point(x)))
    try:
        found = function(value, harness.x.copy(), **{**offered, **keywords})
    except (Exception, Finished):
        # What a solver makes of the answers after the end is no part of the run.
        if harness.stop is None:
            raise
        found = None
    stats = _field(found, "stats", None)
    harness.stats = {} if stats is None else stats
    if not (farewell.has_begun or (found is None and harness.stop)):
        harness.stop, x = None, _field(found, "x", found)
        x = harness.inside(as_vector(x, f"the point that {reference} returns", n))
        if harness.stop is None:
            harness.judge(x)
    elif harness.stop and harness.stop.status is not Status.CONVERGED:
        harness.judge(harness.best_point)
    return Stop(Status.STALLED, f"the solver returned a point where {harness.shortcoming}")


def _field(found: Any, name: str, otherwise: Any) -> Any:
    return found.get(name) if isinstance(found, Mapping) else getattr(found, name, otherwise)


class _Farewell:
    """Once the run is over, lets the solver end by itself, so that it can return its `stats`.

    The gradient is then 0, which passes any solver's own test, and the other answers are the last
    ones. None of them is evaluated or counted.
    """

    def __init__(self, harness: PeerHarness) -> None:
        self._harness, self._left = harness, _LAST_CALLS
        self._last: dict[int, Any] = {0: math.nan}

    @property
    def has_begun(self) -> bool:
        return self._left < _LAST_CALLS

    def answer(self, order: int, ask: Callable[[Any], Any], x: Any) -> Any:
        try:
            self._last[order] = ask(x)
        except Finished:
            stop, self._left = self._harness.stop, self._left - 1
            is_late = stop is not None and stop.status is Status.TIME_LIMIT
            self._last[1] = np.zeros(len(self._harness.x))
            if is_late or self._left < 0 or order not in self._last:
                raise
        return self._last[order]

    def estimate(self, oracle: Callable[..., Estimate], x: Any, order: int, accuracy: float) -> Any:
        found = []

        def ask(x: Any) -> Any:
            found.append(oracle(x, order, accuracy))
            return found[0].value

        value = self.answer(order, ask, x)
        return found[0] if found else Estimate(value, 0.0)


def _require_request(reference: str, order: Any, accuracy: Any) -> None:
    if not isinstance(order, numbers.Integral) or not 0 <= int(order) <= MAX_DEGREE:
        raise InputError(
            f"{reference} must ask the oracle for an order from 0 to {MAX_DEGREE}, not {order!r}"
        )
    if as_number(accuracy, f"the accuracy that {reference} asks of the oracle") < 0:
        raise InputError(
            f"{reference} must ask the oracle for an accuracy of at least 0, not {accuracy}"
        )
