"""A simulation whose accuracy can be set."""

from __future__ import annotations

import math
import numbers
from collections.abc import Iterable, Mapping, Set
from dataclasses import KW_ONLY, dataclass
from typing import Any

from ...evaluation.levels import Levels, ListedLevels, name_of
from ...numerics.matrices import Array
from ...support.errors import InputError
from .callables import CallableProblem, Function


class _Default(float):
    """An end of the range of `tol` that the user has not given."""


_LOOSEST, _TIGHTEST = _Default(1e-2), _Default(1e-12)


@dataclass(frozen=True)
class Adjustable:
    """A simulation that gets dearer with its accuracy, for `minimize` or `least_squares`.

    arqp chooses the accuracy of each call, and learns what error each choice leaves.

    Parameters
    ----------
    fun : callable
        f or the residuals, as `fun(x, tol, *args)`. A function that knows the error of a value or
        derivative may return it as `Estimate(value, error)`.
    jac : callable or bool, optional
        The gradient or the Jacobian, as `jac(x, tol, *args)`. With True, `fun` returns the pair.
        Prefer that if one integration gives both. Without it, a fit's Jacobian is regressed on
        the calls of all levels, and a gradient is differenced.
    hess : callable or bool, optional
        The Hessian, as `hess(x, tol, *args)`. With True, `fun` returns the triple (f, g, H).
    loosest, tightest : float, optional
        The range of `tol`. It is your own parameter, and need not bound anything. `tightest`
        counts as the truth.
    levels : sequence, optional
        In place of that range, a few settings of any type, such as meshes, sample sizes or
        floating-point types. They come cheapest first, each several times dearer than the one
        before. The functions get one of them in place of `tol`, and none twice at one point. The
        last counts as the truth.

    Notes
    -----
    A fit ends within about 0.1 standard errors of the true minimizer, and gives its `distance`.
    `minimize` leaves a decrease of 0.005, which is the same for a log-likelihood, or 1e-4 of |f|
    and of the decrease so far if that is less. `ftol` or `fatol` replaces that goal. With `eps`
    the gradient is tested instead, and the certificate is `estimated`.

    The last level is called only if it could move the answer. So `fun` is that of a rougher one,
    and `fun_error` says how far off it may be. `hess_inv` takes the last level, and so do the
    true values that `arqp solve` prints. `calls_by_level` has the calls.

    Examples
    --------
    The integral of (exp(x t) − 1 − t)² on [0, 1], by the midpoint rule:

    >>> import numpy as np
    >>> from arqp_cli import Adjustable, minimize
    >>> def misfit(x, cells):
    ...     t = (np.arange(cells) + 0.5) / cells
    ...     miss = np.exp(x * t) - 1 - t
    ...     return np.mean(miss**2), np.mean(2 * miss * t * np.exp(x * t))
    >>> simulation = Adjustable(misfit, jac=True, levels=[4, 16, 64, 256, 1024])
    >>> result = minimize(simulation, [2.0])
    >>> result.x.round(2), result.calls_by_level[1024]
    (array([0.74]), 0)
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


def levels_of(simulation: Adjustable) -> Levels:
    if simulation.levels is None:
        return Levels(float(simulation.loosest), float(simulation.tightest))
    return ListedLevels(list(simulation.levels))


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
        self.levels = levels_of(simulation)
        given = simulation.fun, simulation.jac, simulation.hess
        fun, jac, hess = map(self.levels.wrapped, given)
        super().__init__(fun, x0, args, jac, hess)
