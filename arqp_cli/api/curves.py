"""`curve_fit`, which makes residuals of a model and its data, and hands them to `least_squares`."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import solve_triangular

from ..core.parameters import as_number
from ..numerics.matrices import EPSILON, Array
from ..problems.user.adjustable import Adjustable
from ..settings.defaults import FIT_FTOL
from ..support.arrays import as_plain_array, as_real_array
from ..support.errors import InputError, warn
from .curve_data import CurveData, curve_data
from .fit_result import covariance_of
from .fitting import as_fit_bounds, least_squares


def curve_fit(
    f: Callable[..., Any],
    xdata: Any,
    ydata: ArrayLike,
    p0: ArrayLike | None = None,
    sigma: ArrayLike | None = None,
    absolute_sigma: bool = False,
    check_finite: bool | None = None,
    bounds: Any = (-math.inf, math.inf),
    method: str | None = None,
    jac: Callable[..., Any] | str | None = None,
    *,
    full_output: bool = False,
    nan_policy: str | None = None,
    **kwargs: Any,
) -> tuple[Any, ...]:
    """Fit a curve to data, and return its parameters with their covariance.

    The arguments follow `scipy.optimize.curve_fit`.

    Parameters
    ----------
    f : callable
        The curve `f(xdata, *parameters)`.
    xdata : array_like or object
        Where the data were taken. A list, a tuple or an array goes to `f` as an array of floats.
        A series or a data frame keeps its type, with its integers as floats. Anything else, such
        as a dict of arrays, goes to `f` as it is.
    ydata : array_like, shape (m,)
        The data. Masked ones are left out.
    p0 : array_like, shape (n,), optional
        The start. By default it is 1 for each parameter that `f` names, or the middle of its
        bounds, or 1 inside its only bound.
    sigma : array_like, shape (m,) or (m, m), optional
        The standard errors of the data, or their covariance matrix. A datum whose error is
        infinite or masked is left out.
    absolute_sigma : bool, optional
        Whether `sigma` is known in size. By default only its proportions count, and the size of
        the errors is estimated from the residuals.
    check_finite : bool, optional
        Whether data that are not finite are refused. By default they are, without a `nan_policy`.
    bounds : (lower, upper) or scipy.optimize.Bounds, optional
        Each is a number for all parameters, or one for each.
    method : {"trf", "dogbox", "lm"}, optional
        It has no effect, since arqp has its own.
    jac : callable or str, optional
        The curve's Jacobian `jac(xdata, *parameters)`, of shape (m, n). By default it is
        regressed on the calls already made, as in `least_squares`.
    full_output : bool, optional
        Whether to return `info`, `message` and `status` too.
    nan_policy : {"raise", "omit"}, optional
        Whether data that are NaN or NaT are refused, or left out. In a table of predictors every
        column counts, so give only those that `f` uses.
    **kwargs
        Keywords of `least_squares`, such as `loss` and `max_calls`. MINPACK's `maxfev`, `epsfcn`,
        `diag` and `col_deriv` are understood. So is its `gtol`, which has no units: the fit may
        end once no change of the parameters has a larger cosine with the residuals.

    Returns
    -------
    parameters : ndarray, shape (n,)
        The best fit.
    covariance : ndarray, shape (n, n)
        Their covariance, as `least_squares` has it. The roots of its diagonal are the standard
        errors.
    info : dict
        With `full_output`: the calls `nfev`, and the weighted residuals `fvec`.
    message : str
        With `full_output`: why the fit ended.
    status : int
        With `full_output`: the status number of `least_squares`.

    Raises
    ------
    RuntimeError
        If the fit fails. Its `arqp_result` is the result of `least_squares`.
    InputError
        If an argument, or what `f` returns, cannot be used.

    Examples
    --------
    >>> import numpy as np
    >>> from arqp_cli import curve_fit
    >>> t, y = np.arange(6), [5.1, 2.9, 1.9, 1.1, 0.6, 0.5]
    >>> best, covariance = curve_fit(lambda t, a, k: a * np.exp(-k * t), t, y)
    >>> best.round(2), np.sqrt(covariance.diagonal()).round(2)
    (array([5.05, 0.51]), array([0.09, 0.02]))
    """
    if not callable(f):
        advice = "; least_squares takes one" * isinstance(f, Adjustable)
        raise InputError(f"curve_fit needs a function, not {type(f).__name__}{advice}")
    if "args" in kwargs:
        raise InputError("curve_fit takes no args, since f gets only xdata and the parameters")
    data = curve_data(xdata, ydata, sigma, check_finite, nan_policy)
    curve = _Curve(f, jac, bool(kwargs.pop("col_deriv", False)), data)
    fit = least_squares(
        curve.residuals,
        _first_guess(f, bounds) if p0 is None else p0,
        curve.jacobian if callable(jac) else jac,
        bounds,
        method or "trf",
        **_from_leastsq(kwargs),
    )
    if not fit["success"]:
        # Programs that were written for SciPy look for these first words.
        error = RuntimeError(f"Optimal parameters not found: {fit['message']}")
        vars(error)["arqp_result"] = fit
        raise error
    found = fit["x"], covariance_of(fit, absolute_sigma)
    details = {"nfev": fit["nfev"], "fvec": fit["fun"]}, fit["message"], fit["status"]
    return (*found, *details) if full_output else found


@dataclass(frozen=True)
class _Curve:
    """The residuals L⁻¹ (f(x) − y), where L L' is the covariance of the data."""

    f: Callable[..., Any]
    jac: Any
    is_transposed: bool
    data: CurveData

    def residuals(self, parameters: Array) -> Any:
        # A value that the model masks is one that it could not compute, and so becomes NaN.
        values, y = as_plain_array(self.f(self.data.x, *parameters), "the value of f"), self.data.y
        if values.shape not in (y.shape, (), (1,)) and y.size > 1:
            raise InputError(f"f returns the shape {values.shape}, but ydata has {y.shape}")
        return self._whitened(np.ravel(values - y))

    def jacobian(self, parameters: Array) -> Any:
        found = as_plain_array(self.jac(self.data.x, *parameters), "the value of jac")
        found = found.T if self.is_transposed else found
        shape = self.data.y.size, len(parameters)
        if found.size != math.prod(shape) or (found.ndim > 1 and found.shape[-1] != shape[1]):
            raise InputError(f"jac must return the shape {shape}, but returns {found.shape}")
        return self._whitened(found.reshape(shape))

    def _whitened(self, rows: Any) -> Any:
        rows, factor = rows[self.data.used], self.data.factor
        if factor is None:
            return rows
        if factor.ndim == 2:
            return solve_triangular(factor, rows, lower=True, check_finite=False)
        return (rows.T / factor).T


def _first_guess(f: Callable[..., Any], bounds: Any) -> Array:
    """Return 1 for each parameter of f; or the middle of its bounds, or 1 inside the only one."""
    try:
        kinds = [each.kind for each in inspect.signature(f).parameters.values()]
    except (TypeError, ValueError):
        kinds = []
    n = sum(kind <= inspect.Parameter.POSITIONAL_OR_KEYWORD for kind in kinds) - 1
    if n < 1:
        raise InputError("the signature of f does not show how many parameters it has; give p0")
    lower, upper = as_fit_bounds(bounds, n)
    has_lower, has_upper = np.isfinite(lower), np.isfinite(upper)
    with np.errstate(invalid="ignore"):
        choices = [lower / 2 + upper / 2, lower + 1, upper - 1]
    return np.select([has_lower & has_upper, has_lower, has_upper], choices, 1.0)


def _from_leastsq(options: dict[str, Any]) -> dict[str, Any]:
    """Translate the keywords that SciPy hands on to MINPACK, where 0 stands for the default."""
    if options.get("maxfev") == 0:
        del options["maxfev"]
    if step := options.pop("epsfcn", None):
        options["diff_step"] = math.sqrt(max(as_number(step, "epsfcn"), EPSILON))
    if cosine := options.pop("gtol", None):
        if as_number(cosine, "gtol") < 0:
            raise InputError(f"gtol must be at least 0, not {cosine}")
        # The Gauss-Newton step gains the share cos² of the cost, for the angle between r and the
        # range of J. No column of J has a larger cosine.
        ftol = FIT_FTOL if options.get("ftol") is None else as_number(options["ftol"], "ftol")
        options["ftol"] = max(ftol, cosine**2)
    if (diagonal := options.pop("diag", None)) is not None:
        options["x_scale"] = 1 / as_real_array(diagonal, "diag")
    if options.pop("factor", None) is not None:
        warn("factor sets MINPACK's first step, and has no effect, since arqp chooses its own")
    return options
