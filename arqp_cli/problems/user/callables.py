"""A problem given by the user's functions under SciPy's conventions, or as a sum of many terms."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from numpy.typing import ArrayLike

from ...evaluation.evaluator import Adapter, Evaluation, Evaluator, Quantity
from ...numerics.accuracy import Estimate
from ...numerics.matrices import Array
from ...numerics.tensors import Derivative
from ...support.errors import InputError
from ..base import Problem, as_start
from .returns import Reader, as_value, read_declared

Function = Callable[..., Any]
_BY_DIFFERENCES = (None, False, "2-point", "3-point", "cs")


class UsersProblem(Problem):
    """The user's own code, which is only ever called through an evaluator."""

    is_builtin = False

    def true_value(self, x: Array) -> float:
        return float(Evaluator(self).evaluate(x, 0).value)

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
        self.asks_differences = isinstance(hess, str)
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
    ) -> Estimate:
        if not order and isinstance(returned, float):
            return Estimate(float(returned), 0.0, False)
        read = self._reader(readers, order, level).read if order else _read_value
        return read_declared(returned, read, self.functions[order][0])

    def _reader(
        self, readers: dict[tuple[int, int | None], Reader], order: int, level: int | None
    ) -> Reader:
        """Each listed level has its own, since each may have its own floating-point type."""
        key = order, level if self.levels and self.levels.is_listed else None
        if key not in readers:
            readers[key] = Reader(self.functions[order][0], order, self.n)
        return readers[key]


def _read_value(value: Any, bound: float = 0.0) -> Estimate:
    return Estimate(as_value(value, "fun"), 0.0, False)


def _parts(returned: Any, count: int) -> Sequence[Any]:
    is_sequence = isinstance(returned, tuple | list) and not isinstance(returned, Estimate)
    if is_sequence and len(returned) == count:
        parts: Sequence[Any] = returned
        return parts
    if count == 2:
        raise InputError("with jac=True, fun must return the pair (value, gradient)")
    raise InputError("with hess=True, fun must return the triple (value, gradient, Hessian)")


class FiniteSum(CallableProblem):
    """A sum f(x) = Σ f_i(x) of many terms, of which the oracle `subsample` takes only some.

    Parameters
    ----------
    fun : callable
        `fun(x, rows)` returns the sum over the terms in `rows`, a slice of `range(terms)`.
    x0 : array_like, shape (n,)
        The start.
    terms : int
        The number of terms.
    jac, hess : callable, optional
        The gradient and the Hessian of that partial sum, called in the same way.
    higher : sequence of callable, optional
        Its derivatives from order 3 up, as dense symmetric arrays.

    Examples
    --------
    >>> import numpy as np
    >>> from arqp_cli import FiniteSum, minimize
    >>> data = np.random.default_rng(0).normal(3.0, 1.0, 100_000)
    >>> location = FiniteSum(
    ...     lambda x, rows: np.cosh(x[0] - data[rows]).sum() / len(data),
    ...     [0.0],
    ...     len(data),
    ...     jac=lambda x, rows: [np.sinh(x[0] - data[rows]).sum() / len(data)],
    ...     hess=lambda x, rows: [[np.cosh(x[0] - data[rows]).sum() / len(data)]],
    ... )
    >>> minimize(location, oracle="subsample", variant="lean").x.round(1)
    array([3.])
    """

    def __init__(
        self,
        fun: Function,
        x0: ArrayLike,
        terms: int,
        *,
        jac: Function | None = None,
        hess: Function | None = None,
        higher: Sequence[Function] = (),
    ) -> None:
        if not isinstance(terms, int) or terms < 1:
            raise InputError(f"terms must be a whole number from 1, not {terms!r}")
        super().__init__(fun, as_start(x0), (slice(0, terms),), jac, hess, None, higher)
        self.terms = terms
        self._given = fun, jac, hess, higher

    def part(self, index: int, count: int) -> Problem:
        fun, jac, hess, higher = self._given
        rows = slice(index, self.terms, count)
        return CallableProblem(fun, self._x0, (rows,), jac, hess, None, higher)
