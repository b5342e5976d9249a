"""A problem given by the user's functions, under SciPy's conventions."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from ...errors import InputError
from ...estimate import Estimate
from ...evaluation.evaluator import Adapter, Evaluation, Evaluator
from ...evaluation.values import Computed, Quantity
from ...taylor.matrices import Array
from ...taylor.tensors import Derivative
from ..base import Problem
from .returns import Reader, as_value, read_declared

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
        if hess is True and not self.paired:
            raise InputError("hess=True says that fun returns (f, g, H), so it needs jac=True too")
        self._together = (0, 1, 2) if hess is True else (0, 1) if self.paired else ()
        """The orders that one call of `fun` gives."""
        if hess is True:
            named += [("fun's Hessian", fun)]
        else:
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

    @property
    def orders_of_one_call(self) -> tuple[int, ...]:
        return self._together

    def knows(self, order: int) -> bool:
        return order in self.functions and not (order == 2 and self._hess_is_approximate)

    def with_approximate_hessian(self) -> Problem:
        changed = copy.copy(self)
        changed._hess_is_approximate = True
        return changed

    def adapter(self) -> Adapter:
        return partial(self._evaluate, {})

    def _evaluate(
        self,
        readers: dict[tuple[int, int | None], Reader],
        evaluator: Evaluator,
        x: Array,
        order: Quantity,
        level: int | None,
    ) -> Evaluation:
        assert isinstance(order, int)
        name, function = self.functions[order]
        call, x, args = evaluator.account.call, x.copy(), self.arguments(level, self.args)
        if name == "hessp":
            reader = self._reader(readers, 2, level)
            return {2: reader.from_products(lambda v: call((2,), function, x.copy(), v, *args))}
        if order not in self._together:
            return {order: self._read(readers, order, level, call((order,), function, x, *args))}
        parts = _parts(call(self._together, function, x, *args), len(self._together))
        return {k: self._read(readers, k, level, each) for k, each in enumerate(parts)}

    def _read(
        self,
        readers: dict[tuple[int, int | None], Reader],
        order: int,
        level: int | None,
        returned: Any,
    ) -> Computed[Any]:
        if not order and isinstance(returned, float):
            return Computed(float(returned))
        read = self._reader(readers, order, level).read if order else _read_value
        return read_declared(returned, read, self.functions[order][0])

    def _reader(
        self, readers: dict[tuple[int, int | None], Reader], order: int, level: int | None
    ) -> Reader:
        """Each listed level has its own, since each may have its own floating-point type."""
        key = order, level if self.knob and self.knob.is_listed else None
        if key not in readers:
            readers[key] = Reader(self.functions[order][0], order, self.n)
        return readers[key]


def _read_value(value: Any, bound: float = 0.0) -> Computed[float]:
    return Computed(as_value(value, "fun"))


def _parts(returned: Any, count: int) -> Sequence[Any]:
    is_sequence = isinstance(returned, tuple | list) and not isinstance(returned, Estimate)
    if is_sequence and len(returned) == count:
        parts: Sequence[Any] = returned
        return parts
    if count == 2:
        raise InputError("with jac=True, fun must return the pair (value, gradient)")
    raise InputError("with hess=True, fun must return the triple (value, gradient, Hessian)")
