"""The user's own sum of many terms, which the subsample oracle can sample."""

from __future__ import annotations

from collections.abc import Sequence

from numpy.typing import ArrayLike

from ...errors import InputError
from ..base import Problem, as_start
from .callables import CallableProblem, Function


class FiniteSum(CallableProblem):
    """f(x) = Σ f_i(x) over `terms` terms.

    Each function is called as `function(x, rows)`, where `rows` is a slice of
    `range(terms)`, and returns the sum over those terms alone.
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
