"""`least_squares`."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from ..alerts import warn
from ..arrays import as_real_array
from ..engine.parameters import as_number
from ..engine.status import Status
from ..errors import InputError
from ..evaluation.account import BudgetExhausted
from ..evaluation.evaluator import Evaluator
from ..evaluation.values import JACOBIAN, RESIDUALS, Part
from ..fits.linearization import Linearization
from ..fits.losses import Loss
from ..fits.options import FitOptions
from ..problems.base import as_start
from ..problems.user.adjustable import Adjustable
from ..problems.user.bounds import as_ends
from ..problems.user.residuals import ResidualProblem
from ..runs.covariance import safe_inverse
from ..runs.plan import method_for
from ..runs.result import Result
from ..runs.runner import Instance
from ..taylor.matrices import Array
from ..taylor.squares import gram
from .options import CommonOptions, read_options, showing_options
from .running import common_fields, observer_for, run
from .solution import Solution

_SCIPY_CODES = {
    Status.CONVERGED: 1,
    Status.SETTLED: 2,
    Status.MAX_CALLS: 0,
    Status.MAX_ITERATIONS: 0,
    Status.TIME_LIMIT: 0,
    Status.INTERRUPTED: -2,
}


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
    tr_solver: None = None,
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
    That does not depend on units. `eps` asks for a gradient norm, with a certificate, instead.

    The result has SciPy's fields and status codes, those of `minimize`, and `covariance`.
    """
    for name, value in (
        ("method", method != "trf"),
        ("tr_solver", tr_solver),
        ("tr_options", tr_options),
    ):
        if value:
            raise InputError(
                f"{name} chooses among SciPy's algorithms, and arqp has its own; leave it out"
            )
    given, start = {**options, "ftol": ftol, "gtol": gtol or None}, as_start(x0)
    settings, run_options = read_options(given, least_squares)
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
    if not problem.differenced and (diff_step is not None or jac_sparsity is not None):
        warn("diff_step and jac_sparsity are for differences, so with jac they have no effect")
    instance = Instance(problem, start, _bounds(bounds, len(start)), own_start=True)
    chosen = method_for(settings, instance.traits, "exact")
    return run(
        instance, chosen, run_options, observer_for(callback, "cost"), partial(_fit, problem)
    )


def _bounds(bounds: Any, n: int) -> tuple[Array, Array]:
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


def _fit(problem: ResidualProblem, result: Result) -> Fit:
    assert result.truth is not None
    x, stop = result.outcome.x, result.outcome.stop
    r, jacobian = (_last(result.truth, x, part) for part in (RESIDUALS, JACOBIAN))
    fit = Fit(common_fields(result), cost=math.nan, fun=r, jac=jacobian, grad=None)
    fit.update(status=_SCIPY_CODES.get(stop.status, -1), optimality=math.nan)
    with np.errstate(all="ignore"):
        if r is not None:
            fit["cost"] = problem.loss.cost(r)
        if r is not None and jacobian is not None:
            linearization = Linearization(r, jacobian, problem.loss)
            fit["grad"] = gradient = linearization.gradient()
            fit["optimality"] = float(
                np.abs(result.account.region.around(x).reduced(gradient)).max()
            )
            fit.__dict__["_linearization"] = linearization
    return fit


def _last(truth: Evaluator, x: Array, part: Part) -> Any:
    """What the run saw at x. A finer value from a simulation would be its dearest call."""
    with contextlib.suppress(BudgetExhausted), np.errstate(all="ignore"):
        return held.value if (held := truth.lookup(x, part)) else truth.evaluate(x, part).value
    return None


class Fit(Solution):
    """`covariance` is computed when it is read, from `jac`, and needs no further call."""

    _VALUE, _MORE = "cost", ("fun", "jac", "covariance")
    _LATE = "covariance", "_linearization"

    def __missing__(self, key: str) -> Any:
        if key not in self:
            raise KeyError(key)
        with np.errstate(all="ignore"):
            found = _covariance(self["active_mask"] == 0, self._linearization)
        if isinstance(found, np.ndarray):
            self[key] = found
        return found


def _covariance(free: Any, linearization: Linearization) -> Any:
    """s² (J'J)⁻¹, with s² = ‖r‖² / (m − n); for a robust loss, Huber's counterpart of s²."""
    freedom = len(linearization.residuals) - int(free.sum())
    if freedom <= 0:
        warn("there are no more residuals than free parameters, so covariance is infinite")
        return np.broadcast_to(math.inf, (len(free), len(free)))
    variance = linearization.residual_variance(freedom)
    inverse = safe_inverse(gram(linearization.jacobian), "covariance", free)
    if isinstance(inverse, np.ndarray):
        # A perfect fit does not determine what its Jacobian does not.
        return np.where(np.isinf(inverse), inverse, variance * inverse)
    return variance * inverse
