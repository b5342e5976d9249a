"""`minimize` and `scipy_method`."""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import HessianUpdateStrategy, OptimizeResult, OptimizeWarning

from ..engine.driver import Observer
from ..engine.records import Iteration, Kind, Stop
from ..engine.status import Status
from ..errors import ArqpWarning, InputError
from ..oracles.protocol import Oracle
from ..problems.base import Problem, as_start
from ..problems.user.adjustable import Adjustable
from ..problems.user.arguments import problem_from
from ..problems.user.bounds import as_bounds
from ..runs.columns import results_row
from ..runs.covariance import FitResult
from ..runs.plan import method_for
from ..runs.runner import Instance, solve
from ..runs.settings import SETTINGS

_STATUS_CODES = {
    Status.CONVERGED: 0,
    Status.SETTLED: 0,
    Status.MAX_ITERATIONS: 1,
    Status.TIME_LIMIT: 2,
    Status.UNBOUNDED: 3,
    Status.ACCURACY_FLOOR: 4,
    Status.STALLED: 5,
    Status.EVALUATION_ERROR: 6,
    Status.MAX_CALLS: 7,
    Status.INTERRUPTED: 99,
}
_SCALE_OVER_EPS = 1e5  # As for the default ε in units of 1.
_SCIPY_NAMES = {"maxiter": "max_iter", "gtol": "eps", "tol": "eps"}


def minimize(
    fun: Callable[..., Any] | Adjustable | Problem | Oracle,
    x0: ArrayLike | None = None,
    args: Any = (),
    *,
    jac: Callable[..., Any] | bool | str | None = None,
    hess: Callable[..., Any] | str | HessianUpdateStrategy | None = None,
    hessp: Callable[..., Any] | None = None,
    higher: Sequence[Callable[..., Any]] = (),
    autodiff: str | None = None,
    callback: Callable[..., Any] | None = None,
    bounds: Any = None,
    constraints: Sequence[Any] | None = (),
    **options: Any,
) -> OptimizeResult:
    """Find an approximate minimizer of order q, using Taylor models of degree p.

    `fun` is a function, an `Adjustable`, a loaded problem or an oracle. `args`, `jac`, `hess`,
    `hessp`, `bounds` and `callback` follow `scipy.optimize.minimize`.
    `higher` holds functions for the third and later derivatives, as dense symmetric arrays.
    Without a Hessian, p = 2 learns one from the gradients. Other orders that are left out come
    from finite differences, or exactly from JAX with `autodiff="jax"`.

    `options` are the flags of `arqp solve` with underscores: `p`, `q`, `eps`, `omega`,
    `variant`, `oracle` (here "exact" or "secant" by default), `max_iter` and so on.

    The result has `x`, `fun`, `jac`, `success`, `status` (a number, as in SciPy), `reason`
    (the status as a word), `message`, `certificate`, `nit`, `nfev`, `njev` and `nhev`, and the
    counts and costs of a result table. Its `hess_inv` is computed when it is first read.
    """
    if not (constraints is None or (isinstance(constraints, Sequence) and not constraints)):
        raise InputError("arqp takes simple bounds, but no other constraints")
    given = {"jac": jac, "hess": hess, "hessp": hessp, "higher": higher, "autodiff": autodiff}
    instance = _instance(fun, x0, args, given)
    subject = instance.subject
    if bounds is not None:
        instance = instance._replace(bounds=as_bounds(bounds, len(instance.x0)))
    instance = instance._replace(own_start=x0 is not None or not getattr(subject, "vouched", 0))
    if "oracle" in options and not isinstance(subject, Problem):
        raise InputError("`oracle` cannot be chosen when `fun` is itself an oracle")
    traits = instance.traits._replace(asks_differences=isinstance(hess, str))
    result = solve(instance, method_for(_options(options), traits, "exact"), _observer(callback))

    outcome, status = result.outcome, result.outcome.stop.status
    value = outcome.value.value if outcome.value else np.nan
    # A simulation's last value is good enough, and a finer one would be its dearest call.
    if result.truth and (outcome.value is None or (outcome.value.bound and not traits.simulation)):
        with np.errstate(all="ignore"):
            value = result.truth.evaluate(outcome.x, 0)
    fields = results_row(result) | {
        "x": outcome.x.copy(),
        "fun": value,
        "jac": None if outcome.gradient is None else outcome.gradient.copy(),
        "success": status.is_success,
        "status": _STATUS_CODES[status],
        "reason": status.value,
        "nit": outcome.iterations,
    }
    return FitResult.of(fields, result.truth) if result.truth else OptimizeResult(fields)


def scipy_method(
    fun: Callable[..., Any], x0: ArrayLike, args: Any = (), **options: Any
) -> OptimizeResult:
    """For `scipy.optimize.minimize(..., method=scipy_method, options={...})`."""
    options.pop("disp", None)
    known = {*inspect.signature(minimize).parameters, *SETTINGS, *_SCIPY_NAMES}
    if unknown := [name for name in options if name not in known]:
        warnings.warn(
            f"Unknown solver options: {', '.join(unknown)}", OptimizeWarning, stacklevel=3
        )
    # SciPy splits a function with jac=True in two. Whole, each call serves for both.
    if type(fun).__name__ == "MemoizeJac" and getattr(options.get("jac"), "__self__", None) is fun:
        fun, options["jac"] = fun.fun, True
    return minimize(fun, x0, args, **{k: v for k, v in options.items() if k in known})


def _instance(fun: Any, x0: Any, args: Any, given: dict[str, Any]) -> Instance:
    whole = isinstance(fun, Problem) or (isinstance(fun, Oracle) and not callable(fun))
    if x0 is None and not (whole and hasattr(fun, "x0")):
        raise InputError("x0 is required")
    start = as_start(fun.x0 if x0 is None else x0, fun.n if isinstance(fun, Problem) else None)
    if not whole:
        return Instance(problem_from(fun, start, args, **given), start)
    if extra := [name for name, value in given.items() if value]:
        raise InputError(f"{extra[0]} goes with a function, not with a problem or an oracle")
    return Instance(fun, start)


def _options(options: dict[str, Any]) -> dict[str, Any]:
    options = dict(options)
    for theirs, ours in _SCIPY_NAMES.items():
        if theirs in options:
            options.setdefault(ours, options.pop(theirs))
    try:
        largest = float(np.max(options.get("eps", 0.0)))
    except (TypeError, ValueError):
        return options
    if 1 <= largest < np.inf and "f_scale" not in options:
        # Step 0's ε < 1 only fixes the unit of f, and the user's function has its own.
        options["f_scale"] = unit = _SCALE_OVER_EPS * largest
        message = f"Step 0 needs ε < 1, so f is measured in units of f_scale={unit:g}"
        warnings.warn(message, ArqpWarning, stacklevel=3)
    return options


def _observer(callback: Callable[..., Any] | None) -> Observer | None:
    if callback is None:
        return None
    if not callable(callback):
        raise InputError(f"callback must be a function, not {type(callback).__name__}")
    try:
        wants_result = set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except ValueError:
        wants_result = False

    def observe(record: Iteration) -> Stop | None:
        if record.trial is None or record.kind is not Kind.SUCCESSFUL:
            return None
        x = record.trial.arrival.copy()
        try:
            if wants_result:
                state = OptimizeResult(x=x, fun=record.trial.reached.value, nit=record.number + 1)
                callback(intermediate_result=state)
            else:
                callback(x)
        except StopIteration:
            return Stop(Status.INTERRUPTED, "`callback` raised `StopIteration`.")
        return None

    return observe
