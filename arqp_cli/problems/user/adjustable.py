"""A simulation whose accuracy has a knob."""

from __future__ import annotations

import math
import numbers
from dataclasses import KW_ONLY, dataclass
from typing import Any

from ...errors import InputError
from ...taylor.matrices import Array
from .callables import CallableProblem, Function


@dataclass(frozen=True)
class Adjustable:
    """`fun(x, tol)`, and optionally `jac(x, tol)` and `hess(x, tol)`, dearer as tol falls.

    With `jac=True`, `fun` returns the value and the gradient. `tol` lies from `tightest` to
    `loosest`, and need not bound anything: `minimize` learns what error it leaves.
    """

    fun: Function
    jac: Function | bool | None = None
    hess: Function | None = None
    _: KW_ONLY
    loosest: float = 1e-2
    tightest: float = 1e-12

    def __post_init__(self) -> None:
        ends = self.tightest, self.loosest
        if (
            not all(isinstance(end, numbers.Real) for end in ends)
            or not 0 < ends[0] <= ends[1] < math.inf
        ):
            raise InputError(
                f"Adjustable needs 0 < tightest ≤ loosest, but they are {ends[0]!r} and {ends[1]!r}"
            )


class AdjustableProblem(CallableProblem):
    """Its true values are those at the tightest tolerance."""

    loosest: float
    tightest: float

    def __init__(self, simulation: Adjustable, x0: Array, args: tuple[Any, ...]) -> None:
        super().__init__(simulation.fun, x0, args, simulation.jac, simulation.hess)
        self.loosest, self.tightest = float(simulation.loosest), float(simulation.tightest)
