"""A simulation whose accuracy has a knob."""

from __future__ import annotations

import math
import numbers
from collections.abc import Iterable, Mapping, Set
from dataclasses import KW_ONLY, dataclass
from typing import Any

from ...errors import InputError
from ...knob import Knob, ListedKnob, name_of
from ...taylor.matrices import Array
from .callables import CallableProblem, Function


class _Default(float):
    """An end of the range of `tol` that the user has not given."""


_LOOSEST, _TIGHTEST = _Default(1e-2), _Default(1e-12)


@dataclass(frozen=True)
class Adjustable:
    """`fun(x, tol)`, and optionally `jac(x, tol)` and `hess(x, tol)`, dearer as tol falls.

    With `jac=True`, `fun` returns the value and the gradient, and with `hess=True` the Hessian too.
    `tol` lies from `tightest` to `loosest`, and need not bound anything: arqp learns what error it
    leaves. A function that knows the error of a value may return it as `Estimate(value, error)`.

    A function with a few settings, such as meshes, sample sizes or floating-point types, gives them
    as `levels`, cheapest first and each several times dearer than the one before. It then gets one
    of them in place of `tol`. The last counts as the truth.
    """

    fun: Function
    jac: Function | bool | None = None
    hess: Function | bool | None = None
    _: KW_ONLY
    loosest: float = _LOOSEST
    tightest: float = _TIGHTEST
    levels: Iterable[Any] | None = None

    def __post_init__(self) -> None:
        ends = self.tightest, self.loosest
        if self.levels is not None:
            if not all(isinstance(end, _Default) for end in ends):
                raise InputError("Adjustable takes levels, or loosest and tightest, but not both")
            object.__setattr__(self, "levels", _checked_levels(self.levels))
        elif (
            not all(isinstance(end, numbers.Real) for end in ends)
            or not 0 < ends[0] <= ends[1] < math.inf
        ):
            raise InputError(
                f"Adjustable needs 0 < tightest ≤ loosest, but they are {ends[0]!r} and {ends[1]!r}"
            )


def knob_of(simulation: Adjustable) -> Knob:
    if simulation.levels is None:
        return Knob(float(simulation.loosest), float(simulation.tightest))
    return ListedKnob(list(simulation.levels))


def _checked_levels(given: Any) -> tuple[Any, ...]:
    is_ordered = isinstance(given, Iterable) and not isinstance(given, str | bytes | Set | Mapping)
    if not is_ordered or getattr(given, "ndim", 1) == 0:
        raise InputError(f"levels must be a list of settings, cheapest first, not {given!r:.40}")
    levels = tuple(given)
    if not levels:
        raise InputError("levels is empty; list at least one setting, cheapest first")
    names = [name_of(level, i) for i, level in enumerate(levels)]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise InputError(f"levels must differ from each other, but {repeated[0]} is listed twice")
    return levels


class AdjustableProblem(CallableProblem):
    """Its true values are those of the last level."""

    def __init__(self, simulation: Adjustable, x0: Array, args: tuple[Any, ...]) -> None:
        self.knob = knob_of(simulation)
        given = simulation.fun, simulation.jac, simulation.hess
        fun, jac, hess = map(self.knob.wrapped, given)
        super().__init__(fun, x0, args, jac, hess)
