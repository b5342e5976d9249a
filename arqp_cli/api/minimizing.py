"""`minimize` and `scipy_method`."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Unpack

from numpy.typing import ArrayLike
from scipy.optimize import HessianUpdateStrategy, OptimizeWarning

from ..alerts import warn
from ..errors import InputError
from ..oracles.protocol import Oracle
from ..problems.base import Problem, as_start
from ..problems.user.adjustable import Adjustable
from ..problems.user.arguments import problem_from
from ..problems.user.bounds import as_bounds
from ..runs.final_hessian import FinalHessian
from ..runs.plan import method_for
from ..runs.result import Result
from ..runs.runner import Instance
from .callback import Callback
from .options import Options, hint, keywords_of, read_options, showing_options
from .running import common_fields, final_value, run
from .solution import Minimum


@showing_options
def minimize(
    fun: Callable[..., Any] | Adjustable | Problem | Oracle,
    x0: ArrayLike | None = None,
    args: Any = (),
    *,
    jac: Callable[..., Any] | bool | str | None = None,
    hess: Callable[..., Any] | bool | str | HessianUpdateStrategy | None = None,
    hessp: Callable[..., Any] | None = None,
    higher: Sequence[Callable[..., Any]] = (),
    autodiff: str | None = None,
    callback: Callable[..., Any] | None = None,
    bounds: Any = None,
    constraints: Sequence[Any] | None = (),
    **options: Unpack[Options],
) -> Minimum:
    """Find an approximate minimizer of order q, using Taylor models of degree p.

    `fun` is a function, an `Adjustable`, a loaded problem or an oracle. `args`, `jac`, `hess`,
    `hessp`, `bounds` and `callback` follow `scipy.optimize.minimize`. With `jac=True` and
    `hess=True`, `fun` returns f, the gradient and the Hessian.
    `higher` holds functions for the third and later derivatives, as dense symmetric arrays.
    Without a Hessian, p = 2 learns one from the gradients. Other orders that are left out come
    from finite differences, or exactly from JAX with `autodiff="jax"`.

    The other keywords are the settings of a run. The common ones are:

    p, q       the degree of the model (2), and the order of optimality (1)
    eps        the tolerance on the gradient norm (1e-5), or one for each order
    ftol       also stop once the decrease that is left is below ftol × max(1, |f|)
    fatol      the same, in f's own units
    max_step   no step is longer than this
    variant    "paper", "lean", or your own `Variant`
    curvature  where the model's Hessian comes from
    max_calls  a limit on the calls of `fun`, as are `max_iter` and `time_limit` on the run
    journal    a file that keeps each call, so that a second run goes on where this one ended
    workers    a number of processes, or a map, for the calls of a finite difference
    verbose    print the progress

    SciPy's `tol`, `gtol`, `maxiter`, `maxfev`, `maxfun`, `max_nfev` and `disp` are understood.

    The result has `x`, `fun`, `jac`, `success`, `status` (a number, as in SciPy), `reason`
    (the status as a word), `message`, `certificate`, `active_mask`, `nit`, `nfev`, `njev`, `nhev`,
    `history`, `plot()`, and the counts and costs of a result table. Its `hess_inv` is computed when
    it is first read. With an `Adjustable` it has `calls_by_level` and `fun_error` too. An exception
    from your function, or Ctrl-C, has the result as `arqp_result`.
    """
    if not (constraints is None or (isinstance(constraints, Sequence) and not constraints)):
        raise InputError("arqp takes simple bounds, but no other constraints")
    given = {"jac": jac, "hess": hess, "hessp": hessp, "higher": higher, "autodiff": autodiff}
    instance = _instance(fun, x0, args, given)
    subject = instance.subject
    if bounds is not None:
        instance = instance._replace(bounds=as_bounds(bounds, len(instance.x0)))
    instance = instance._replace(
        own_start=x0 is not None or not getattr(subject, "is_builtin", False)
    )
    if "oracle" in options and not isinstance(subject, Problem):
        raise InputError("`oracle` cannot be chosen when `fun` is itself an oracle")
    traits = instance.traits._replace(asks_differences=isinstance(hess, str))
    settings, run_options = read_options(options, minimize)
    method = method_for(settings, traits, "exact")
    observe = None if callback is None else Callback(callback)
    return run(instance, method, run_options, observe, partial(_minimum, run_options.workers))


def _minimum(workers: Any, result: Result) -> Minimum:
    gradient, value = result.outcome.gradient, final_value(result)
    found = Minimum(common_fields(result), fun=value)
    if result.errors:
        found["fun_error"] = result.errors[0]
    found["jac"] = None if gradient is None else gradient.copy()
    if gradient is not None and result.is_differenced:
        # No difference fits between equal bounds, and 0 would say that the variable is at its best.
        found["jac"][result.fixed] = math.nan
    if result.truth and not result.error:
        found.__dict__["_hessian"] = FinalHessian(result.truth, result.outcome.x, gradient, workers)
    return found


def scipy_method(fun: Callable[..., Any], x0: ArrayLike, args: Any = (), **options: Any) -> Minimum:
    """For `scipy.optimize.minimize(..., method=scipy_method, options={...})`.

    The options are the keywords of `minimize`. So `eps` is a tolerance, not a differencing step.
    """
    if unknown := [name for name in options if name not in _KEYWORDS]:
        named = [f"{name} ({h})" if (h := hint(name, _KEYWORDS)) else name for name in unknown]
        warnings.warn(f"Unknown solver options: {', '.join(named)}", OptimizeWarning, stacklevel=3)
    if (eps := options.get("eps")) is not None:
        rivals = [name for name in ("gtol", "tol") if options.get(name) is not None]
        clash = " and ".join(f"{name}={options.pop(name)}" for name in rivals)
        advice = f"It overrides {clash}; leave eps out" if clash else "To mean that, give gtol"
        message = f"eps={eps} is arqp's tolerance on the gradient, not SciPy's differencing step"
        warn(f"{message}. {advice}")
    # SciPy splits a function with jac=True in two. Whole, each call serves for both.
    if type(fun).__name__ == "MemoizeJac" and getattr(options.get("jac"), "__self__", None) is fun:
        fun, options["jac"] = fun.fun, True
    return minimize(fun, x0, args, **{k: v for k, v in options.items() if k in _KEYWORDS})


_KEYWORDS = keywords_of(minimize)


def _instance(fun: Any, x0: Any, args: Any, given: dict[str, Any]) -> Instance:
    whole = isinstance(fun, Problem) or (not callable(fun) and isinstance(fun, Oracle))
    if x0 is None and not (whole and hasattr(fun, "x0")):
        raise InputError("x0 is required")
    start = as_start(fun.x0 if x0 is None else x0, fun.n if isinstance(fun, Problem) else None)
    if not whole:
        return Instance(problem_from(fun, start, args, **given), start)
    if extra := [name for name, value in given.items() if value]:
        raise InputError(f"{extra[0]} goes with a function, not with a problem or an oracle")
    return Instance(fun, start)
