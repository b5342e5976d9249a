"""The user's own sum of many terms, which the subsample oracle can sample."""

from __future__ import annotations

from collections.abc import Sequence

from numpy.typing import ArrayLike

from ...errors import InputError
from ..base import Problem, as_start
from .callables import CallableProblem, Function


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
