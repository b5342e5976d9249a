"""arqp as an optimizer for pyPESTO, whose multistart, profiles and plots then work with it.

It needs the `pypesto` extra.
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from .settings.defaults import settings_for

try:
    from pypesto import C, OptimizerResult
    from pypesto.history import OptimizerHistory
    from pypesto.history.base import add_fun_from_res
    from pypesto.optimize import Optimizer
    from pypesto.optimize.optimizer import minimize_decorator_collection
except ImportError as error:
    raise ImportError(f"ArqpOptimizer needs pyPESTO ({error}); install the pypesto extra") from None

from .api.minimizing import minimize
from .api.options import read_options
from .numerics.matrices import Array
from .problems.user.adjustable import Adjustable

__all__ = ["ArqpOptimizer"]

_FATOL = 5e-3
"""Customary. In a log-likelihood, this leaves the parameters within 0.1 standard errors."""
_KEPT = 16  # Limit. So many Hessians are kept, one of which belongs to the point returned.
_LOOSEST = 3e-3  # Tuned. At a looser tolerance an integration is hardly cheaper, and often fails.
_POWERS = {
    "relative_tolerance": 1,
    "absolute_tolerance": 1,
    "steady_state_tolerance_factor": -1,
    "steady_state_sensi_tolerance_factor": -1,
}
"""How AMICI's settings follow tol. Its tests for a steady state are those factors times the
tolerances, and must stay as they are."""


class ArqpOptimizer(Optimizer):  # type: ignore[misc]
    """An optimizer for pyPESTO, and so for its multistart, profiles and plots.

    It needs the `pypesto` extra. The objective's Hessian counts as `curvature="approximate"`. A
    result's `exitflag` is the status number of `arqp_cli.minimize`.

    Parameters
    ----------
    options : dict, optional
        Keywords of `arqp_cli.minimize`. `fatol` is 0.005 unless it or `ftol` is given. One more,
        `loosest`, is the loosest relative tolerance that AMICI gets; 3e-3 by default.
    **keywords
        The same, as keywords.

    Notes
    -----
    If AMICI simulates the objective, each call gets a relative tolerance from `loosest` down to the
    solver's own, and an absolute one in proportion. Its tolerances for a steady state stay as
    they are, and all are restored after the call.

    A loose value may be too low. So only a run's last point becomes pyPESTO's best, with f computed
    once more at the solver's own tolerances. A history in memory has every value. In a history
    file the loose ones are NaN, since pyPESTO reads a file's lowest value as the result.

    Examples
    --------
    >>> import pypesto.optimize
    >>> from scipy.optimize import rosen, rosen_der
    >>> from arqp_cli.pypesto import ArqpOptimizer
    >>> problem = pypesto.Problem(pypesto.Objective(rosen, rosen_der), lb=[-2, -2], ub=[2, 2])
    >>> found = pypesto.optimize.minimize(problem, ArqpOptimizer(fatol=1e-8), 3, progress_bar=False)
    >>> found.optimize_result.x[0].round(2)
    array([1., 1.])
    """

    def __init__(self, options: dict[str, Any] | None = None, **keywords: Any) -> None:
        super().__init__()
        self.options = {**(options or {}), **keywords}
        # pyPESTO turns an error within a start into a failed start, so a typing error is met here.
        settings = {k: v for k, v in self.options.items() if k not in ("loosest", "callback")}
        settings_for(read_options(settings, minimize))

    def __repr__(self) -> str:
        return f"<ArqpOptimizer options={self.options}>"

    @minimize_decorator_collection  # type: ignore[untyped-decorator]
    def minimize(
        self,
        problem: Any,
        x0: Array,
        id: str | None = None,
        history_options: Any = None,
        optimize_options: Any = None,
    ) -> Any:
        """Run one start."""
        objective, options = _Objective(problem.objective), dict(self.options)
        loosest = options.pop("loosest", _LOOSEST)
        if not {"fatol", "ftol"} & options.keys():
            options["fatol"] = _FATOL
        if objective.tightest and (options.get("max_calls") or 0) > 1:
            options["max_calls"] -= 1  # For the last value.
        if 2 in objective.orders:
            options.setdefault("curvature", "approximate")
        given: dict[str, Any] = {
            "jac": 1 in objective.orders,
            "hess": 2 in objective.orders or None,
        }
        fun: Any = objective
        if tightest := objective.tightest:
            fun = Adjustable(objective, **given, loosest=max(loosest, tightest), tightest=tightest)
            given = {}
        history = problem.objective.history = _EndOnly(problem.objective.history)
        found = minimize(
            fun, x0, bounds=list(zip(problem.lb, problem.ub, strict=True)), **given, **options
        )
        fval, hess = found.fun, objective.hessian_at(found.x)
        if tightest and np.isfinite(fval):
            fval = objective.values(found.x, (0,))[C.FVAL]
        history.fval_min, history.x_min = fval if np.isfinite(fval) else np.inf, found.x
        history.grad_min, history.hess_min = found.jac, hess
        return OptimizerResult(
            x=found.x,
            fval=history.fval_min,
            grad=found.jac,
            hess=hess,
            exitflag=found.status,
            message=f"{found.reason}: {found.message}",
            optimizer=str(self),
        )

    def is_least_squares(self) -> bool:
        return False

    def supports_maxtime(self) -> bool:
        return True

    def set_maxtime(self, seconds: float) -> None:
        self.options["time_limit"] = seconds

    def supports_maxiter(self) -> bool:
        return True

    def set_maxiter(self, iterations: int) -> None:
        self.options["max_iter"] = iterations

    def supports_maxeval(self) -> bool:
        return True

    def set_maxeval(self, evaluations: int) -> None:
        self.options["max_calls"] = evaluations


class _EndOnly(OptimizerHistory):  # type: ignore[misc]
    """Records each call, but leaves the best point to arqp: a loose value may be too low."""

    def __init__(self, usual: Any) -> None:
        super().__init__(usual.history, usual.x0, usual.lb, usual.ub)
        self.is_loose = False

    def update(self, x: Array, sensi_orders: Any, mode: str, result: dict[str, Any]) -> None:
        result = add_fun_from_res(result)
        if self.fval0 is None and np.array_equal(x, self.x0):  # type: ignore[has-type]
            self.fval0 = result[C.FVAL]
        if self.is_loose and self.history.options.storage_file:
            # From a file, pyPESTO takes the lowest value as the result.
            result = {**result, C.FVAL: np.nan, C.RES: None}
        self.history.update(x, sensi_orders, mode, result)

    def finalize(self, message: str | None = None, exitflag: int | None = None) -> None:
        self.history.finalize(message=message, exitflag=exitflag)


class _Objective:
    """pyPESTO's objective, as one call that gives all the orders that it has."""

    def __init__(self, objective: Any) -> None:
        self._objective, self._solvers = objective, _solvers_of(objective)
        self._mode = C.MODE_FUN if objective.has_fun else C.MODE_RES
        has_gradient, has_hessian = objective.has_grad, objective.has_hess
        if not objective.has_fun:
            has_gradient = has_hessian = objective.has_sres
        self.orders = (0,) if not has_gradient else (0, 1, 2) if has_hessian else (0, 1)
        self.tightest = min((each.get_relative_tolerance() for each in self._solvers), default=0.0)
        self._hessians: dict[bytes, Array] = {}

    def __call__(self, x: Array, tol: float = 0.0) -> Any:
        with self._loosened(tol):
            found = self.values(x, self.orders)
        parts = [found[key] for key in (C.FVAL, C.GRAD, C.HESS)[: len(self.orders)]]
        if 2 in self.orders:
            self._hessians = dict([*self._hessians.items()][-_KEPT:]) | {x.tobytes(): parts[2]}
        return tuple(parts) if len(parts) > 1 else parts[0]

    def values(self, x: Array, orders: tuple[int, ...]) -> dict[str, Any]:
        is_fit = self._mode == C.MODE_RES
        orders = orders[:2] if is_fit else orders
        # With `return_dict`, AMICI would compute and copy all its outputs.
        returned = self._objective(x, sensi_orders=orders, mode=self._mode)
        keys = (C.RES, C.SRES) if is_fit else (C.FVAL, C.GRAD, C.HESS)
        found = dict(zip(keys, returned if len(orders) > 1 else [returned], strict=False))
        return dict(add_fun_from_res(found)) if is_fit else found

    def hessian_at(self, x: Array) -> Array | None:
        return self._hessians.get(x.tobytes())

    @contextlib.contextmanager
    def _loosened(self, tol: float) -> Iterator[None]:
        """Set each solver's relative tolerance, and its absolute one in proportion."""
        saved = [
            (s, {name: getattr(s, f"get_{name}")() for name in _POWERS}) for s in self._solvers
        ]
        self._objective.history.is_loose = tol > self.tightest
        try:
            for solver, own in saved:
                factor = max(1.0, tol / own["relative_tolerance"])
                _set(solver, {name: own[name] * factor**power for name, power in _POWERS.items()})
            yield
        finally:
            self._objective.history.is_loose = False
            for solver, own in saved:
                _set(solver, own)


def _set(solver: Any, values: dict[str, float]) -> None:
    for name, value in values.items():
        getattr(solver, f"set_{name}")(value)


def _solvers_of(objective: Any) -> list[Any]:
    """Return AMICI's solvers, also from the parts of a sum such as a likelihood and a prior."""
    if hasattr(objective, "amici_solver"):
        return [objective.amici_solver]
    return [each for part in getattr(objective, "_objectives", ()) for each in _solvers_of(part)]
