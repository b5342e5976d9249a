"""The Jacobian of an analytic function from complex steps, which is exact to rounding.

Im r(x + i h e_j) / h is column j up to O(h²), and nothing cancels in it, so h can be tiny (Squire
and Trapp, SIAM Review 40, 1998).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..errors import InputError
from ..evaluation.account import Account
from ..taylor.matrices import Array
from .layout import Layout

_SHARE = 1e-30  # Rounding: of |x_j|. Its square is invisible even beside a narrow feature far out.
_LEAST_SIZE = 1e-30  # Rounding: the size of a variable at 0, so that its step does not underflow.


@dataclass(frozen=True)
class ComplexStep:
    """A real function of x and a group of columns, so that journals and workers take its calls."""

    fun: Callable[..., Any]
    layout: Layout

    def __call__(self, x: Array, group: int, *args: Any) -> Any:
        found = self.fun(x + 1j * _steps(x) * (self.layout.groups == group), *args)
        if not np.iscomplexobj(found):
            raise InputError("jac='cs' needs complex residuals for a complex x, but they are real")
        return np.atleast_1d(np.imag(found))

    def jacobian(self, account: Account, x: Array, args: tuple[Any, ...]) -> Any:
        layout = self.layout
        calls = [partial(account.call, (0,), self, x.copy(), k, *args) for k in range(layout.count)]
        account.start_workers(calls)
        try:
            table = np.array([call() for call in calls], float)
        finally:
            account.release_workers()
        return layout.matrix(layout.entries(table.T) / _steps(x)[layout.columns])


def _steps(x: Array) -> Array:
    return _SHARE * np.maximum(np.abs(x), _LEAST_SIZE)
