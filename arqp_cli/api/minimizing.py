"""`minimize` and `scipy_method`."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any, Unpack

from numpy.typing import ArrayLike
from scipy.optimize import HessianUpdateStrategy, OptimizeWarning

from ..oracles.protocol import Oracle
from ..problems.base import Problem, as_start
from ..problems.user.adjustable import Adjustable
from ..problems.user.arguments import as_bounds, problem_from
from ..runs.final_hessian import FinalHessian
from ..runs.instance import Instance
from ..runs.result import Result
from ..settings.defaults import settings_for
from ..support.errors import InputError
from .keyword_types import Options
from .options import hint, keywords_of, read_options, showing_options
from .running import common_fields, final_value, solve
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

    The arguments follow `scipy.optimize.minimize`. Your arrays are never changed. Unless you give
    `eps`, a run on your own function ends by a final check that does not depend on the units.

    Parameters
    ----------
    fun : callable, Adjustable, Problem, FiniteSum or Oracle
        The function `fun(x, *args)`, whose values count as exact. Or a simulation, a problem from
        `load_problem`, a sum that can be sampled, or your own oracle. Those bring their own
        derivatives.
    x0 : array_like, shape (n,)
        The start. A problem has its own, which this replaces.
    args : tuple, optional
        Further arguments of `fun` and of its derivatives.
    jac : callable, bool or str, optional
        The gradient `jac(x, *args)`. With True, `fun` returns f and the gradient. By default, and
        with "2-point" or "3-point", it is differenced.
    hess : callable, bool, str or HessianUpdateStrategy, optional
        The Hessian `hess(x, *args)`, dense, sparse or a `LinearOperator`. With True, and
        `jac=True`, `fun` returns f, the gradient and the Hessian. "2-point" or "3-point" has it
        differenced. By default, and with a `HessianUpdateStrategy`, a run with p = 2 learns a
        secant matrix from the gradients.
    hessp : callable, optional
        The product `hessp(x, v, *args)` of the Hessian with a vector, in place of `hess`.
    higher : sequence of callable, optional
        The derivatives from order 3 up, each as a dense symmetric array. Orders that are left out
        are differenced, and a certificate that rests on one is `estimated`.
    autodiff : {"jax"}, optional
        Take the derivatives that are left out from JAX, exactly. `fun` then gets JAX arrays. It
        needs the `jax` extra.
    callback : callable, optional
        Called at each accepted point as `callback(x)`. If its one argument is named
        `intermediate_result`, it gets a result with `x`, `fun`, `nit` and `nfev`. It ends the run
        by raising `StopIteration`.
    bounds : sequence of (low, high) or scipy.optimize.Bounds, optional
        None or an infinite value is no bound, and equal bounds fix a variable. A start outside
        is moved in, with a warning. `fun` is never called outside the bounds.
    constraints : sequence, optional
        It must be empty. SciPy passes it to every method.
    **options
        The settings of the run, which are the flags of `arqp solve` with underscores. SciPy's
        names serve too: `tol` and `gtol` for `eps`, `maxiter` for `max_iter`, `disp` for
        `verbose`, and `maxfev`, `maxfun` and `max_nfev` for `max_calls`. `gtol=0` switches the
        test on the gradient off. In Python, `eps` may be 1 or more.

    Returns
    -------
    result : scipy.optimize.OptimizeResult
        It prints in a few lines. Beside the counts and costs of a result table, such as `f_evals`
        and `derivative_cost`, it has these fields:

        x : ndarray, shape (n,)
            The last point. A run that fails returns the lowest point that it accepted.
        fun : float
            f at `x`. With your own oracle, that is its last value.
        jac : ndarray, shape (n,)
            The gradient at `x`. If it is differenced, a fixed variable's entry is NaN.
        hess_inv : ndarray or LinearOperator
            The inverse of the Hessian at `x`, yours or a differenced one. See the notes.
        success : bool
            Whether the run converged or settled.
        status : int
            0 for a success, and otherwise a number for each `reason`.
        reason : str
            How the run ended, as a word: "converged", "settled", "max_calls" and so on.
        message : str
            The cause in words, with advice.
        certificate : str
            "proved" or "estimated" if the run converged, and otherwise empty.
        remaining_decrease : float
            What is left to gain; NaN after a limit, or where `eps` alone has ended the run.
        active_mask : ndarray of int, shape (n,)
            −1 for a variable that is on its lower bound or fixed, 1 on its upper, and otherwise 0.
        nit : int
            The iterations, rejected steps among them.
        nfev, njev, nhev : int
            The calls of f, the gradient and the Hessian, as your own counter would count them.
        history : dict of list
            The columns of a trace, with an entry for each iteration; empty for a peer.
        plot : callable
            `result.plot()` returns the Matplotlib figure of `arqp solve --plot`.
        violations : list of tuple
            With `audit=True`, the iteration, the rule and the numbers of each violation.
        replayed : int
            With a `journal`, the calls that came from it.
        calls_by_level : dict
            With an `Adjustable`, the calls at each level, or in each decade of `tol`.
        fun_error : float
            With an `Adjustable`, how large the error of `fun` may be; NaN if no calls showed it.

    Raises
    ------
    InputError
        If an argument, or what your function returns, cannot be used. An exception from your
        function, or Ctrl-C, passes through with the result so far as its `arqp_result`.

    Notes
    -----
    `hess_inv` comes from your Hessian, or from the curvature that the final check has measured.
    If neither gives it three digits, it is computed when you read it, and its calls are counted
    then. Above 2,000 variables it is an operator. It is unusual in these cases, each with a
    warning:

    - It is NaN if it needs calls, and `max_calls` leaves no room for them.
    - If it needs calls and the function has changed, as when a loop replaces its data, it is only
      the run's own estimate.
    - If the Hessian is singular, within rounding, its estimated error or the distance to the
      minimizer, each undetermined variable has an infinite variance and covariances of NaN.

    A variable with equal bounds has a row and a column of zeros. Other bounds change nothing.

    A pickle or a deep copy of the result holds the Hessian if that is at hand, and otherwise the
    function with its data. If those cannot be pickled, or exceed 64 MB, the Hessian is computed.

    Runs share no mutable state, so threads may run side by side, if your function allows that.

    Examples
    --------
    >>> from scipy.optimize import rosen, rosen_der, rosen_hess
    >>> from arqp_cli import minimize
    >>> result = minimize(rosen, [-1.2, 1], jac=rosen_der, hess=rosen_hess, q=2, eps=1e-8)
    >>> result.x.round(6), result.reason, result.certificate
    (array([1., 1.]), 'converged', 'proved')

    With q = 3, a run leaves an inflection point that second-order methods accept.

    >>> result = minimize(
    ...     lambda x: x[0] ** 3 + x[0] ** 4,
    ...     [0.0],
    ...     jac=lambda x: 3 * x**2 + 4 * x**3,
    ...     hess=lambda x: [6 * x + 12 * x**2],
    ...     higher=[lambda x: [[6 + 24 * x]]],
    ...     q=3,
    ... )
    >>> result.x.round(4)
    array([-0.75])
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
    if options.get("oracle") not in (None, "exact") and not isinstance(subject, Problem):
        raise InputError("`oracle` cannot be chosen when `fun` is itself an oracle")
    settings = settings_for(read_options(options, minimize), instance.traits, "exact")
    return solve(instance, settings, callback, _minimum)


def _minimum(result: Result) -> Minimum:
    gradient, value = result.outcome.gradient, final_value(result)
    found = Minimum(common_fields(result), fun=value)
    if result.errors:
        found["fun_error"] = result.errors[0]
    found["jac"] = None if gradient is None else gradient.copy()
    if gradient is not None and result.is_differenced:
        # No difference fits between equal bounds, and 0 would say that the variable is at its best.
        found["jac"][result.fixed] = math.nan
    if result.truth and not result.error:
        found.__dict__["_hessian"] = FinalHessian(
            result.truth, result.outcome, result.settings.workers
        )
    return found


def scipy_method(fun: Callable[..., Any], x0: ArrayLike, args: Any = (), **options: Any) -> Minimum:
    """Run `minimize` as a custom method of `scipy.optimize.minimize`.

    It also serves where such a method is passed on, as by `basinhopping` and lmfit.

    Parameters
    ----------
    fun : callable
        The function, which SciPy passes.
    x0 : array_like, shape (n,)
        The start, which SciPy passes.
    args : tuple, optional
        Further arguments of `fun`, which SciPy passes.
    **options
        The keywords of `minimize`, from SciPy's own arguments and its `options`. An unknown one
        gets a warning. Without `jac`, `eps` is refused, since to SciPy it is the differencing
        step; give `gtol`.

    Returns
    -------
    result : scipy.optimize.OptimizeResult
        The result of `minimize`, with all its fields.

    Examples
    --------
    >>> from scipy.optimize import minimize, rosen, rosen_der
    >>> from arqp_cli import scipy_method
    >>> result = minimize(rosen, [-1.2, 1], jac=rosen_der, method=scipy_method, options={"q": 2})
    >>> result.x.round(3), result.reason
    (array([1., 1.]), 'converged')
    """
    if unknown := [name for name in options if name not in _KEYWORDS]:
        named = [f"{name} ({h})" if (h := hint(name, _KEYWORDS)) else name for name in unknown]
        warnings.warn(f"Unknown solver options: {', '.join(named)}", OptimizeWarning, stacklevel=3)
    if options.get("eps") is not None and not callable(options.get("jac")):
        raise InputError(
            "without jac, eps may mean SciPy's differencing step or arqp's tolerance on the "
            "gradient. For the tolerance, give gtol. arqp chooses its own steps"
        )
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
