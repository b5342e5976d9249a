"""What `least_squares` returns: SciPy's fields, a covariance, and the parameters with errors."""

from __future__ import annotations

import contextlib
import math
import warnings
from typing import Any

import numpy as np
from scipy import sparse

from ..core.records import Stop
from ..evaluation.evaluator import JACOBIAN, RESIDUALS, Evaluator, Part
from ..numerics.linearization import Linearization
from ..numerics.matrices import Array
from ..numerics.region import Mask
from ..runs.covariance import LARGEST_DENSE, CovarianceWarning, safe_inverse
from ..runs.result import Result
from ..settings.defaults import usual_ftol
from ..support.errors import BudgetExhausted, warn
from ..support.status import Status
from .running import common_fields
from .solution import Solution

SCIPY_CODES = {
    Status.CONVERGED: 1,
    Status.MAX_CALLS: 0,
    Status.MAX_ITERATIONS: 0,
    Status.TIME_LIMIT: 0,
    Status.INTERRUPTED: -2,
}
_MOST_SHOWN = 30  # Limit. A printed fit shows so many parameters; more would fill the screen.
_ERROR_DIGITS = 2  # Customary. A value is shown as far as these digits of its standard error.


class Fit(Solution):
    """`covariance` is computed when it is read, from `jac`, and needs no further call."""

    _VALUE, _MORE = "cost", ("fun", "jac", "covariance")
    _LATE = "covariance", "_linearization"
    _CALLS = "{nfev} of the residuals, {njev} of the Jacobian"
    _linearization: Linearization
    """Without the residuals that were masked."""
    _fixed: Mask

    def __missing__(self, key: str) -> Any:
        if key not in self:
            raise KeyError(key)
        found = covariance_of(self)
        if isinstance(found, np.ndarray):
            self[key] = found
        return found

    def _point_lines(self) -> dict[str, str]:
        x, sides = self["x"], self["active_mask"]
        if "covariance" not in self or len(x) > _MOST_SHOWN:
            return super()._point_lines()
        # The lines say what the warnings would, and reading `covariance` still gives those.
        with warnings.catch_warnings(action="ignore"):
            errors = np.sqrt(covariance_of(self).diagonal())
        lines = {}
        for i, (value, error) in enumerate(zip(x, errors, strict=True)):
            side = {-1: ", on its lower bound", 0: "", 1: ", on its upper bound"}[sides[i]]
            text = f"{value:.8g}, fixed" if self._fixed[i] else _with_error(value, error) + side
            lines[f"x[{i}]"] = text
        return lines


def _with_error(value: float, error: float) -> str:
    if not error < math.inf:
        return f"{value:.8g}, not determined"
    if not (value and error):
        return f"{value:.8g} ± {error:.{_ERROR_DIGITS}g}"
    error = float(f"{error:.{_ERROR_DIGITS}g}")
    digits = math.floor(math.log10(abs(value))) - math.floor(math.log10(error)) + _ERROR_DIGITS
    shown = [f"{value:#.{min(max(digits, 1), 17)}g}", f"{error:#.{_ERROR_DIGITS}g}"]
    return " ± ".join(text.replace(".e", "e").removesuffix(".") for text in shown)


@np.errstate(all="ignore")
def covariance_of(fit: Fit, is_absolute: bool = False) -> Any:
    """Return s² (J'J)⁻¹; or (J'J)⁻¹ if the residuals are known to have a variance of 1."""
    linearization, free = fit._linearization, ~fit._fixed
    m, n = len(linearization.residuals), int(free.sum())
    if m < n or (m == n and not is_absolute):
        message = "there are no more residuals than free parameters, so covariance is infinite"
        warn(message, CovarianceWarning)
        shape = len(free), len(free)
        return (
            np.broadcast_to(math.inf, shape)
            if len(free) > LARGEST_DENSE
            else np.full(shape, math.inf)
        )
    variance = 1.0 if is_absolute else linearization.residual_variance(n)
    inverse = safe_inverse(linearization.information(LARGEST_DENSE), "covariance", fit._fixed)
    if isinstance(inverse, np.ndarray):
        # A perfect fit does not determine what its Jacobian does not.
        return np.where(np.isinf(inverse) | (inverse == 0), inverse, variance * inverse)
    return variance * inverse


@np.errstate(all="ignore")
def fit_from(result: Result) -> Fit:
    truth, x = result.truth, result.outcome.x
    assert truth is not None
    r, jacobian = _last(truth, x, RESIDUALS), _last(truth, x, JACOBIAN)
    fit = Fit(common_fields(result), cost=math.nan, fun=r, jac=jacobian, grad=None)
    fit["status"], fit["optimality"] = _scipy_status(result), math.nan
    if result.errors:
        fit["cost_error"], fit["fun_error"] = result.errors[0], result.errors[RESIDUALS]
        fit["distance"] = math.nan
    if r is not None:
        fit["cost"] = truth.problem.loss.cost(r)
    if r is None or jacobian is None:
        return fit
    linearization, fixed = truth.linearization(x), result.fixed
    fit["grad"] = gradient = linearization.gradient()
    fit["optimality"] = float(np.abs(result.account.region.around(x).reduced(gradient)).max())
    if truth.masked is not None:
        # Their rows of J are zero, so they matter only to the count and to the loss's means.
        linearization = linearization._replace(residuals=r[~truth.masked])
    if result.errors and len(linearization.residuals) > (n := int((~fixed).sum())):
        squared = 2 * fit["remaining_decrease"] / np.float64(linearization.residual_variance(n))
        fit["distance"] = float(np.sqrt(squared))
    fit.__dict__.update(_linearization=linearization, _fixed=fixed)
    if result.is_differenced and fixed.any():
        # No difference fits between equal bounds, and 0 would say that the variable has no effect.
        unknown = np.where(fixed, math.nan, 1.0)
        fit["grad"] = unknown * gradient
        is_sparse = sparse.issparse(jacobian)
        fit["jac"] = jacobian @ sparse.diags_array(unknown) if is_sparse else unknown * jacobian
    return fit


def _scipy_status(result: Result) -> int:
    stop: Stop = result.outcome.stop
    if stop.status is not Status.SETTLED:
        return SCIPY_CODES.get(stop.status, -1)
    if "gtol" in stop.passed:
        return 1
    if "xtol" not in stop.passed:
        return 2
    # Our default ftol is no test that the user has asked for.
    usual = usual_ftol(
        result.settings.may_regress or bool(result.truth and result.truth.problem.levels)
    )
    return 4 if "ftol" in stop.passed and result.settings.ftol not in (usual, None) else 3


def _last(truth: Evaluator, x: Array, part: Part) -> Any:
    """What the run saw at x. A finer value from a simulation would be its dearest call."""
    if held := truth.lookup(x, part):
        return held.value
    with contextlib.suppress(BudgetExhausted):
        return truth.evaluate(x, part).value
    return None
