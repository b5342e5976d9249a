"""Exact derivatives of the user's function from JAX, for the orders that the user left out."""

from __future__ import annotations

import contextlib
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
from .returns import Reader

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


class _Precision:
    """Calls in double precision, unless the function works only in the user's own setting.

    That is so where it holds arrays that were made in single precision, as a scan's carry may be.
    """

    def __init__(self) -> None:
        self.is_double: bool | None = None

    def call(self, function: Function, *arguments: Any) -> Any:
        """The user's own setting stays, in a worker too."""
        jax = _jax()
        if self.is_double is False:
            return function(*arguments)
        try:
            with (jax if hasattr(jax, "enable_x64") else jax.experimental).enable_x64(True):
                found = function(*arguments)
        except TypeError as error:
            if self.is_double or "float32" not in str(error):
                raise
            self.is_double = False
            return function(*arguments)
        self.is_double = True
        return found


class JaxProblem(UsersProblem):
    """The user's problem, with each missing order from JAX."""

    def __init__(self, given: CallableProblem, fun: Function, args: tuple[Any, ...]) -> None:
        super().__init__(getattr(fun, "__name__", given.name), given.source, given.x0)
        self._given, self._fun, self._args, self.paired = given, fun, args, given.paired
        self._precision = _Precision()
        given.functions = {
            order: (name, partial(self._precision.call, function))
            for order, (name, function) in given.functions.items()
        }
        self._compiled: dict[tuple[str, int], Function] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_compiled": {}}

    def adapter(self) -> Adapter:
        given = self._given.adapter()
        readers = {order: Reader("JAX", order, self.n) for order in (1, 2)}

        def evaluate(
            evaluator: Evaluator, x: Array, order: Quantity, level: int | None
        ) -> Evaluation:
            if isinstance(order, int) and not self._given.knows(order):
                found = self._derived(evaluator, x.copy(), order)
                if order in readers and isinstance(found, np.ndarray) and found.itemsize < 8:
                    # The reader gives a short format its error.
                    return {order: readers[order].read(found)}
                return {order: Estimate(found, 0.0, False)}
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
        jax, key = _jax(), (form, order)
        if key in self._compiled:
            found = self._precision.call(self._compiled[key], x, *vectors)
        else:
            # A Python branch on x cannot be compiled, and `odeint` has no forward mode.
            ways = [self._derive(form, order, is_forward) for is_forward in (True, False)]
            *others, last = *map(jax.jit, ways), *ways
            for way in others:
                with contextlib.suppress(TypeError, NotImplementedError, jax.errors.JAXIndexError):
                    found = self._precision.call(way, x, *vectors)
                    break
            else:
                way, found = last, self._precision.call(last, x, *vectors)
            self._compiled[key] = way
        return np.array(found, dtype=None if form == "entries" and order <= 2 else np.float64)

    def _derive(self, form: str, order: int, is_forward: bool) -> Any:
        jax = _jax()
        function = jax.grad(lambda x: self._fun(x, *self._args))
        jacobian = jax.jacfwd if is_forward else jax.jacrev
        if form == "entries":
            for _ in range(order - 1):
                function = jacobian(function)
            return function

        def along(gradient: Any, x: Any, v: Any) -> Any:
            """A gradient's derivative is symmetric, so both modes give the same product."""
            if is_forward:
                return jax.jvp(gradient, (x,), (v,))[1]
            return jax.vjp(gradient, x)[1](v)[0]

        def contracted(x: Any, v: Any, depth: int = order - 2) -> Any:
            return along(lambda y: contracted(y, v, depth - 1), x, v) if depth else function(x)

        if form == "matrix":
            return jacobian(contracted)
        return lambda x, v, w: along(lambda y: contracted(y, v), x, w)


class _Contraction(Tensor):
    """A large tensor, whose contractions are directional derivatives."""

    def __init__(self, n: int, order: int, contract: Callable[[Array], Matrix]) -> None:
        self.n, self.order, self._contract = n, order, contract

    def matrix(self, v: Array) -> Matrix:
        return self._contract(v)
