"""`least_squares`."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from ..alerts import warn
from ..arrays import as_real_array
from ..engine.parameters import as_number
from ..errors import InputError
from ..fits.losses import Loss
from ..fits.options import FitOptions
from ..problems.base import as_start
from ..problems.user.adjustable import Adjustable
from ..problems.user.bounds import as_ends
from ..problems.user.residuals import ResidualProblem
from ..runs.plan import method_for
from ..runs.runner import Instance
from ..taylor.matrices import Array
from .callback import Callback
from .fit_result import Fit, fit_from
from .options import CommonOptions, read_options, showing_options
from .running import run

_SCIPY_ALGORITHMS = {"method": ("trf", "dogbox", "lm"), "tr_solver": (None, "exact", "lsmr")}
"""The values that SciPy takes, with its default first."""


@showing_options
def least_squares(
    fun: Callable[..., Any] | Adjustable,
    x0: ArrayLike,
    jac: Callable[..., Any] | bool | str | None = "2-point",
    bounds: Any = (-math.inf, math.inf),
    method: str = "trf",
    ftol: float | None = None,
    xtol: float | None = None,
    gtol: float | None = None,
    x_scale: ArrayLike | str | None = None,
    loss: str | Callable[..., Any] = "linear",
    f_scale: float = 1.0,
    *,
    diff_step: ArrayLike | None = None,
    tr_solver: str | None = None,
    tr_options: Mapping[str, Any] | None = None,
    jac_sparsity: Any = None,
    args: Any = (),
    kwargs: Mapping[str, Any] | None = None,
    callback: Callable[..., Any] | None = None,
    **options: Unpack[CommonOptions],
) -> Fit:
    """Minimize half the sum of the squares of the residuals `fun(x)`, or a robust loss of them.

    The arguments are those of `scipy.optimize.least_squares`, and the options of `minimize`.
    With `jac=True`, `fun` returns the residuals and their Jacobian. `fun` may be an `Adjustable`.
    `bounds` is the pair (lower, upper), or a `Bounds`. `f_scale` is the scale of the loss.

    By default the run ends, as `settled`, once under `ftol` = 1e-12 of the cost is left to gain.
    That does not depend on units. For an `Adjustable` it is 1e-8. `eps` asks for a gradient norm,
    with a certificate, instead.

    The result has SciPy's fields and status codes, those of `minimize`, and `covariance`.
    Printed, it shows each parameter with its standard error.
    """
    _note_algorithm({"method": method, "tr_solver": tr_solver, "tr_options": tr_options})
    given, start = {**options, "ftol": ftol, "gtol": gtol or None}, as_start(x0)
    settings, run_options = read_options(given, least_squares, is_fit=True)
    fit_options = FitOptions(
        xtol=0.0 if xtol is None else as_number(xtol, "xtol"),
        x_scale=_units(x_scale, len(start)),
        has_gtol="eps" in settings and given.get("eps") is None,
    )
    problem = ResidualProblem(
        fun,
        start,
        args,
        jac,
        kwargs=kwargs,
        loss=Loss(loss, f_scale),
        jac_sparsity=jac_sparsity,
        diff_step=_positive(diff_step, "diff_step", len(start)),
        options=fit_options,
    )
    if not problem.differences_jacobian and (diff_step is not None or jac_sparsity is not None):
        warn("diff_step and jac_sparsity are for differences, so with jac they have no effect")
    instance = Instance(problem, start, as_fit_bounds(bounds, len(start)), own_start=True)
    chosen = method_for(settings, instance.traits, "exact")
    observe = None if callback is None else Callback(callback, is_fit=True)
    return run(instance, chosen, run_options, observe, fit_from)


def _note_algorithm(given: Mapping[str, Any]) -> None:
    """Programs such as lmfit pass these on, so they are checked and then passed over."""
    ignored = ["tr_options"] if given["tr_options"] else []
    for name, choices in _SCIPY_ALGORITHMS.items():
        if given[name] not in choices:
            raise InputError(f"{name} must be one of {choices}, not {given[name]!r:.40}")
        if given[name] != choices[0]:
            ignored.insert(0, name)
    for name in ignored:
        warn(f"{name} chooses among SciPy's algorithms, and has no effect, since arqp has its own")


def as_fit_bounds(bounds: Any, n: int) -> tuple[Array, Array]:
    if bounds is None or hasattr(bounds, "lb"):
        return as_ends(getattr(bounds, "lb", None), getattr(bounds, "ub", None), n)
    if not hasattr(bounds, "__len__") or len(bounds) != 2:
        raise InputError(
            "bounds must be a scipy.optimize.Bounds, or the pair (lower, upper) of all the "
            f"variables, not {bounds!r:.60}"
        )
    return as_ends(bounds[0], bounds[1], n)


def _positive(value: Any, name: str, n: int) -> Array | None:
    if value is None:
        return None
    found = as_real_array(value, name)
    if found.shape not in ((), (1,), (n,)) or not ((found > 0) & (found < math.inf)).all():
        raise InputError(f"{name} must be a number above 0, or {n} of them, not {value!r:.60}")
    return np.full(n, found)


def _units(x_scale: Any, n: int) -> Array | str | None:
    if isinstance(x_scale, str) and x_scale == "jac":
        return x_scale
    return _positive(x_scale, "x_scale", n)
