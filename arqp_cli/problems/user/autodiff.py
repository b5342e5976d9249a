"""Exact derivatives of the user's function from JAX, for the orders that the user left out."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ...errors import InputError
from ...ledger.ledger import Answer, Ledger, Reading
from ...taylor.matrices import Array, Matrix, Operator
from ...taylor.tensors import DenseTensor, Derivative, Tensor
from ..base import Problem
from .callables import Function, UsersProblem

_DENSE_ENTRIES = 1_000_000


def _jax() -> Any:
    try:
        import jax
    except ImportError:
        raise InputError("autodiff='jax' needs JAX: pip install jax") from None
    return jax


def on_jax_arrays(function: Any) -> Any:
    """The same function, handed a JAX array, so that `x.at[...]` works in it."""
    as_array = _jax().numpy.asarray
    return (lambda x, *rest: function(as_array(x), *rest)) if callable(function) else function


class JaxProblem(UsersProblem):
    def __init__(self, given: Problem, fun: Function, args: tuple[Any, ...]) -> None:
        jax = _jax()
        super().__init__(given.name, given.source, given.x0)
        self._jax, self._given = jax, given
        self._gradient = jax.grad(lambda x: fun(x, *args))
        self._compiled: dict[tuple[str, int], Function] = {}
        self.paired = given.paired

    def reading(self) -> Reading:
        given = self._given.reading()

        def read(ledger: Ledger, x: Array, order: int, tol: float | None) -> dict[int, Answer]:
            if not self._given.knows(order):
                return {order: Answer(self._derived(ledger, x.copy(), order))}
            with self._double():
                return given(ledger, x, order, tol)

        return read

    def _derived(self, ledger: Ledger, x: Array, order: int) -> Derivative:
        def call(form: str, *vectors: Array) -> Array:
            found: Array = ledger.call((order,), partial(self._call, form, order), x, *vectors)
            return found

        def contracted(v: Array) -> Matrix:
            if self.n**2 <= _DENSE_ENTRIES:
                return call("matrix", v)
            return Operator(self.n, partial(call, "product", v))

        if order == 1 or self.n**order <= _DENSE_ENTRIES:
            return DenseTensor(call("entries")) if order > 2 else call("entries")
        return contracted(x) if order == 2 else _Contraction(self.n, order, contracted)

    def _double(self) -> Any:
        # Double precision for these calls only; the user's own JAX setting stays as it is.
        home = self._jax if hasattr(self._jax, "enable_x64") else self._jax.experimental
        return home.enable_x64(True)

    def _call(self, form: str, order: int, *points: Array) -> Array:
        if (form, order) not in self._compiled:
            self._compiled[form, order] = self._jax.jit(self._derive(form, order))
        with self._double():
            return np.array(self._compiled[form, order](*points), dtype=np.float64)

    def _derive(self, form: str, order: int) -> Any:
        jax, function = self._jax, self._gradient
        if form == "entries":
            for _ in range(order - 1):
                function = jax.jacfwd(function)
            return function

        def slope(x: Any, v: Any, depth: int = order - 2) -> Any:
            if depth == 0:
                return function(x)
            return jax.jvp(lambda y: slope(y, v, depth - 1), (x,), (v,))[1]

        if form == "matrix":
            return jax.jacfwd(slope)
        return lambda x, v, w: jax.jvp(lambda y: slope(y, v), (x,), (w,))[1]


class _Contraction(Tensor):
    def __init__(self, n: int, order: int, contract: Callable[[Array], Matrix]) -> None:
        self.n, self.order, self._contract = n, order, contract

    def matrix(self, v: Array) -> Matrix:
        return self._contract(v)
