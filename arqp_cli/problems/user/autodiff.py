"""Exact derivatives of the user's function from JAX, for the orders that the user left out."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ...evaluation.evaluator import Adapter, Evaluation, Evaluator, Quantity
from ...numerics.accuracy import Estimate
from ...numerics.matrices import Array, Matrix, Operator
from ...numerics.tensors import DenseTensor, Derivative, Tensor
from ...support.errors import InputError
from .callables import CallableProblem, Function, UsersProblem

_DENSE_ENTRIES = 1_000_000


def _jax() -> Any:
    try:
        import jax
    except ImportError:
        raise InputError("autodiff='jax' needs JAX: pip install jax") from None
    return jax


def on_jax_arrays(function: Any) -> Any:
    """The same function, handed a JAX array, so that `x.at[...]` works in it."""
    _jax()
    return partial(_on_jax_array, function) if callable(function) else function


def _on_jax_array(function: Function, x: Array, *rest: Any) -> Any:
    return function(_jax().numpy.asarray(x), *rest)


def _in_double(function: Function, *arguments: Any) -> Any:
    """Double precision for this call only, in a worker too. The user's own setting stays."""
    jax = _jax()
    with (jax if hasattr(jax, "enable_x64") else jax.experimental).enable_x64(True):
        return function(*arguments)


class JaxProblem(UsersProblem):
    """The user's problem, with each missing order from JAX."""

    def __init__(self, given: CallableProblem, fun: Function, args: tuple[Any, ...]) -> None:
        super().__init__(getattr(fun, "__name__", given.name), given.source, given.x0)
        self._given, self._fun, self._args, self.paired = given, fun, args, given.paired
        given.functions = {
            order: (name, partial(_in_double, function))
            for order, (name, function) in given.functions.items()
        }
        self._compiled: dict[tuple[str, int], Function] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_compiled": {}}

    def adapter(self) -> Adapter:
        given = self._given.adapter()

        def evaluate(
            evaluator: Evaluator, x: Array, order: Quantity, level: int | None
        ) -> Evaluation:
            if isinstance(order, int) and not self._given.knows(order):
                return {order: Estimate(self._derived(evaluator, x.copy(), order), 0.0, False)}
            return given(evaluator, x, order, level)

        return evaluate

    def _derived(self, evaluator: Evaluator, x: Array, order: int) -> Derivative:
        def call(form: str, *vectors: Array) -> Array:
            found: Array = evaluator.account.call((order,), self._call, x, form, order, *vectors)
            return found

        def contracted(v: Array) -> Matrix:
            if self.n**2 <= _DENSE_ENTRIES:
                return call("matrix", v)
            return Operator(self.n, partial(call, "product", v))

        if order == 1 or self.n**order <= _DENSE_ENTRIES:
            return DenseTensor(call("entries")) if order > 2 else call("entries")
        return contracted(x) if order == 2 else _Contraction(self.n, order, contracted)

    def _call(self, x: Array, form: str, order: int, *vectors: Array) -> Array:
        if (form, order) not in self._compiled:
            self._compiled[form, order] = _jax().jit(self._derive(form, order))
        return np.array(_in_double(self._compiled[form, order], x, *vectors), dtype=np.float64)

    def _derive(self, form: str, order: int) -> Any:
        jax = _jax()
        function = jax.grad(lambda x: self._fun(x, *self._args))
        if form == "entries":
            for _ in range(order - 1):
                function = jax.jacfwd(function)
            return function

        def contracted(x: Any, v: Any, depth: int = order - 2) -> Any:
            if depth == 0:
                return function(x)
            return jax.jvp(lambda y: contracted(y, v, depth - 1), (x,), (v,))[1]

        if form == "matrix":
            return jax.jacfwd(contracted)
        return lambda x, v, w: jax.jvp(lambda y: contracted(y, v), (x,), (w,))[1]


class _Contraction(Tensor):
    """A large tensor, whose contractions are directional derivatives."""

    def __init__(self, n: int, order: int, contract: Callable[[Array], Matrix]) -> None:
        self.n, self.order, self._contract = n, order, contract

    def matrix(self, v: Array) -> Matrix:
        return self._contract(v)
