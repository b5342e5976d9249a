"""A problem given by the user's functions, under SciPy's conventions."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from ...errors import InputError
from ...evaluation.evaluator import Adapter, Evaluation, Evaluator
from ...evaluation.values import Computed, Quantity
from ...taylor.matrices import Array
from ...taylor.tensors import Derivative
from ..base import Problem
from .returns import Reader, as_value

Function = Callable[..., Any]
_BY_DIFFERENCES = (None, False, "2-point", "3-point", "cs")


class UsersProblem(Problem):
    """The user's own code, which is only ever called through an evaluator."""

    is_builtin = False

    def true_value(self, x: Array) -> float:
        return Evaluator(self).evaluate(x, 0).value

    def derivative(self, x: Array, order: int) -> Derivative:
        found: Derivative = Evaluator(self).evaluate(x, order).value
        return found


class CallableProblem(UsersProblem):
    """f and any of its derivatives, each as a Python function."""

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

    def adapter(self) -> Adapter:
        readers = {k: Reader(name, k, self.n) for k, (name, _) in self.functions.items()}
        return partial(self._evaluate, readers)

    def _evaluate(
        self,
        readers: dict[int, Reader],
        evaluator: Evaluator,
        x: Array,
        order: Quantity,
        tol: float | None,
    ) -> Evaluation:
        assert isinstance(order, int)
        name, function = self.functions[order]
        call, x = evaluator.account.call, x.copy()
        args = self.args if tol is None else (tol, *self.args)
        if name == "hessp":
            return {2: readers[2].from_products(lambda v: call((2,), function, x.copy(), v, *args))}
        if self.paired and order <= 1:
            pair = call((0, 1), function, x, *args)
            if not (isinstance(pair, tuple | list) and len(pair) == 2):
                raise InputError("with jac=True, fun must return the pair (value, gradient)")
            return {0: Computed(as_value(pair[0], "fun")), 1: readers[1].read(pair[1])}
        returned = call((order,), function, x, *args)
        if order == 0:
            return {0: Computed(as_value(returned, "fun"))}
        return {order: readers[order].read(returned)}
