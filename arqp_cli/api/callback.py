"""SciPy's callback, in either of its forms."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any

from scipy.optimize import OptimizeResult

from ..engine.records import Iteration, Kind, Stop, Trial
from ..engine.status import Status
from ..errors import InputError
from ..evaluation.values import RESIDUALS
from ..runs.parts import Parts


class Callback:
    """Shows each accepted point to the user's function, which may end the run."""

    def __init__(self, function: Callable[..., Any], is_fit: bool = False) -> None:
        if not callable(function):
            raise InputError(f"callback must be a function, not {type(function).__name__}")
        self._function, self._is_fit = function, is_fit
        try:
            names = set(inspect.signature(function).parameters)
        except ValueError:
            names = set()
        self._wants_result = names == {"intermediate_result"}

    def attach(self, parts: Parts) -> None:
        self._parts = parts

    def observe(self, record: Iteration) -> Stop | None:
        if record.trial is None or record.kind is not Kind.SUCCESSFUL:
            return None
        try:
            if self._wants_result:
                self._function(intermediate_result=self._state(record.number + 1, record.trial))
            else:
                self._function(record.trial.next_x.copy())
        except StopIteration:
            return Stop(Status.INTERRUPTED, "`callback` raised `StopIteration`.")
        return None

    def _state(self, iterations: int, trial: Trial) -> OptimizeResult:
        x, value, parts = trial.next_x, trial.next_value.value, self._parts
        state = OptimizeResult(x=x.copy(), fun=value, nit=iterations, nfev=parts.account.spent)
        if self._is_fit and parts.truth:
            residuals = parts.truth.lookup(x, RESIDUALS) or parts.truth.evaluate(x, RESIDUALS)
            state.update(cost=value, fun=residuals.value.copy())
        return state
