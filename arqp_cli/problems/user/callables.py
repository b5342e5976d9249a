"""A problem given by the user's functions, under SciPy's conventions."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from ...errors import InputError
from ...evaluation.evaluator import Computed, Evaluator, Reading
from ...taylor.matrices import Array
from ...taylor.tensors import Derivative
from ..base import Problem
from .returns import Reader, as_value

Function = Callable[..., Any]
_BY_DIFFERENCES = (None, False, "2-point", "3-point", "cs")


class UsersProblem(Problem):
    """The user's own code, which is only ever called through a ledger."""

    is_builtin = False

    def true_value(self, x: Array) -> float:
        return float(Evaluator(self).evaluate(x, 0))

    def derivative(self, x: Array, order: int) -> Derivative:
        found: Derivative = Evaluator(self).evaluate(x, order)
        return found


class CallableProblem(UsersProblem):
    _hess_is_approximate = False

    def __init__(
        self,
        fun: Function,
        x0: Array,
        args: tuple[Any, ...] = (),
        jac: Any = None,
        hess: Any = None,
        hessp: Any = None,
        higher: Sequence[Function] = (),
    ) -> None:
        super().__init__(getattr(fun, "__name__", "function"), "user", x0)
        if not isinstance(higher, tuple | list):
            raise InputError("higher must be a tuple of functions, from the third derivative up")
        self.args, self.paired = args, jac is True
        named = [("fun", fun), ("fun's gradient", fun) if jac is True else ("jac", jac)]
        named += [("hess", hess) if hessp is None or callable(hess) else ("hessp", hessp)]
        named += [(f"higher[{i}]", function) for i, function in enumerate(higher)]
        self.functions: dict[int, tuple[str, Function]] = {}
        for order, (name, function) in enumerate(named):
            if callable(function):
                self.functions[order] = name, function
            elif order == 0 or not (
                isinstance(function, str | bool | None) and function in _BY_DIFFERENCES
            ):
                raise InputError(f"{name} must be a function, not {type(function).__name__}")

    def knows(self, order: int) -> bool:
        return order in self.functions and not (order == 2 and self._hess_is_approximate)

    def with_approximate_hessian(self) -> Problem:
        changed = copy.copy(self)
        changed._hess_is_approximate = True
        return changed

    def reading(self) -> Reading:
        readers = {k: Reader(name, k, self.n) for k, (name, _) in self.functions.items()}
        return partial(self._read, readers)

    def _read(
        self,
        readers: dict[int, Reader],
        evaluator: Evaluator,
        x: Array,
        order: int,
        tol: float | None,
    ) -> dict[int, Computed]:
        name, function = self.functions[order]
        x, args = x.copy(), self.args if tol is None else (tol, *self.args)
        if name == "hessp":
            found = readers[2].from_products(
                lambda v: evaluator.call((2,), function, x.copy(), v, *args)
            )
            return {2: Computed(found, readers[2].doubt)}
        if not self.paired or order > 1:
            answer = evaluator.call((order,), function, x, *args)
            return {order: _checked(readers[order], answer)}
        answer = evaluator.call((0, 1), function, x, *args)
        if not (isinstance(answer, tuple | list) and len(answer) == 2):
            raise InputError("with jac=True, fun must return the pair (value, gradient)")
        return {k: _checked(readers[k], answer[k]) for k in (0, 1)}


def _checked(reader: Reader, answer: Any) -> Computed:
    return Computed(reader.read(answer) if reader.order else as_value(answer, "fun"), reader.doubt)
