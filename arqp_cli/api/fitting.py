"""`least_squares`."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from ..core.parameters import as_number
from ..numerics.losses import Loss
from ..numerics.matrices import Array
from ..problems.base import as_start
from ..problems.user.adjustable import Adjustable
from ..problems.user.arguments import as_ends
from ..problems.user.residuals import ResidualProblem
from ..runs.instance import Instance
from ..settings.defaults import settings_for
from ..support.arrays import as_real_array
from ..support.errors import InputError, warn
from .fit_result import Fit, fit_from
from .keyword_types import CommonOptions
from .options import read_options, showing_options
from .running import solve

_SCIPY_ALGORITHMS = {"method": ("trf", "dogbox", "lm"), "tr_solver": (None, "exact", "lsmr")}
"""The values that SciPy takes, with its default first."""


@showing_options
def least_squares(
    fun: Callable[..., Any] | Adjustable,
    x0: ArrayLike,
    jac: Callable[..., Any] | bool | str | None = None,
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
    """Minimize half the sum of the squares of some residuals, or a robust loss of them.

    The arguments follow `scipy.optimize.least_squares`. By default there is no test on the
    gradient, whose size depends on the units. The fit ends as `settled` once next to nothing is
    left to gain. `eps` asks for the gradient test and its certificate instead.

    Parameters
    ----------
    fun : callable or Adjustable
        The m residuals `fun(x, *args, **kwargs)`. Those that are masked at `x0` are left out. One
        that is masked only later counts as NaN, since NumPy masks what it cannot compute.
    x0 : array_like, shape (n,)
        The start.
    jac : callable, bool or str, optional
        The Jacobian `jac(x, *args, **kwargs)`, dense, sparse or a `LinearOperator`. With True,
        `fun` returns the residuals and the Jacobian. By default it is regressed on the calls
        already made. "2-point" and "3-point" take differences, with intervals that follow from the
        columns' sizes and the noise, and "cs" takes complex steps.
    bounds : (lower, upper) or scipy.optimize.Bounds, optional
        Each is a number for all variables, or one for each. Equal bounds fix a variable.
    method : {"trf", "dogbox", "lm"}, optional
        It has no effect, since arqp has its own. Any but the default gets a warning.
    ftol : float, optional
        The share of the cost that may be left to gain. Default: 1e-12; 1e-8 for a regressed
        Jacobian; 0.1 standard errors for an `Adjustable`; none with `eps`.
    xtol : float, optional
        Also stop once the step that is left is this small beside x. Default: none.
    gtol : float, optional
        Also stop once the gradient's 2-norm is this small. Default: none.
    x_scale : array_like or "jac", optional
        The unit of each variable. With "jac", it is the move that changes the residuals as much as
        they must change. The default is the same, but no more than the variable's own size, unless
        that is near 0. With `eps`, the default is 1.
    loss : {"linear", "soft_l1", "huber", "cauchy", "arctan"} or callable, optional
        The function of each squared residual that is summed, as in SciPy. All but the first
        lessen the weight of outliers.
    f_scale : float, optional
        The size from which the loss takes a residual for an outlier.
    diff_step : array_like, optional
        The relative interval of each variable's differences. One that rounding would spoil is
        lengthened.
    tr_solver : {"exact", "lsmr"}, optional
        It has no effect, and gets a warning.
    tr_options : dict, optional
        It has no effect, and gets a warning.
    jac_sparsity : array_like or sparse array, shape (m, n), optional
        The entries of a differenced Jacobian that may be nonzero. Columns that share no row are
        then differenced in one call.
    args : tuple, optional
        Further arguments of `fun` and `jac`.
    kwargs : dict, optional
        Further keywords of `fun` and `jac`.
    callback : callable, optional
        As for `minimize`. An `intermediate_result` has the residuals as `fun`, and `cost`.
    **options
        The settings of the run, as for `minimize`.

    Returns
    -------
    fit : scipy.optimize.OptimizeResult
        Printed, it shows each parameter with its standard error. It has the fields of the result
        of `minimize`, without `hess_inv` and with these differences:

        cost : float
            Half the sum of the squares, or of the loss, at `x`.
        fun : ndarray, shape (m,)
            The residuals at `x`. A masked one is 0.
        jac : ndarray, sparse array or LinearOperator, shape (m, n)
            Their Jacobian, not scaled by the loss; None if the calls ran out before the first.
        grad : ndarray, shape (n,)
            The gradient of the cost.
        optimality : float
            Its largest entry in size, without those at binding bounds.
        covariance : ndarray, shape (n, n)
            The covariance of the parameters. It needs no further call. See the notes.
        status : int
            SciPy's number, in which 0 is no success. 1 to 4 are successes, by the gradient, the
            cost, the step, or the last two. 0 is a limit, −1 another failure, and −2 an
            interruption. `reason` has the word.
        remaining_decrease : float
            How much of the cost may be left to gain.
        distance : float
            With an `Adjustable`, about how far x is from the true minimizer, in standard errors.
        cost_error : float
            With an `Adjustable`, how large the error of `cost` may be.

    Raises
    ------
    InputError
        If an argument, or what your function returns, cannot be used.

    Notes
    -----
    The covariance is s² (JᵀJ)⁻¹, with s² = ‖r‖²/(m − n). For a robust loss it is Huber's (1981)
    first estimate, with his factor K². It comes from the singular values of J, and one that lies
    within J's error counts as 0. With a warning, an undetermined parameter then has an infinite
    variance and covariances of NaN. The others keep theirs. A parameter that ends on a bound has
    the errors that it would have without the bound. Only one with equal bounds has zeros.

    Examples
    --------
    >>> import numpy as np
    >>> from arqp_cli import least_squares
    >>> t, y = np.arange(6), np.array([5.1, 2.9, 1.9, 1.1, 0.6, 0.5])
    >>> fit = least_squares(lambda x: x[0] * np.exp(-x[1] * t) - y, [1, 1], bounds=(0, np.inf))
    >>> fit.reason, fit.x.round(2), np.sqrt(fit.covariance.diagonal()).round(2)
    ('settled', array([5.05, 0.51]), array([0.09, 0.02]))
    """
    _note_algorithm({"method": method, "tr_solver": tr_solver, "tr_options": tr_options})
    given, start = {**options, "ftol": ftol, "gtol": gtol or None}, as_start(x0)
    chosen = read_options(given, least_squares)
    if "eps" in chosen and given.get("eps") is None:
        chosen["gtol"] = chosen.pop("eps")
    chosen["xtol"] = None if xtol is None else as_number(xtol, "xtol")
    chosen["x_scale"] = _units(x_scale, len(start))
    problem = ResidualProblem(
        fun,
        start,
        args,
        jac,
        kwargs=kwargs,
        loss=Loss(loss, f_scale),
        jac_sparsity=jac_sparsity,
        diff_step=_positive(diff_step, "diff_step", len(start)),
    )
    if not problem.differences_jacobian and (diff_step is not None or jac_sparsity is not None):
        warn("diff_step and jac_sparsity are for differences, so with jac they have no effect")
    instance = Instance(problem, start, as_fit_bounds(bounds, len(start)), own_start=True)
    return solve(instance, settings_for(chosen, instance.traits, "exact"), callback, fit_from)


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
