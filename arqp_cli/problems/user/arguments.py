"""From the arguments of `minimize`, or the fields of a `model.py`, to a problem with its bounds."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ...numerics.matrices import Array
from ...support.arrays import as_real_array
from ...support.errors import InputError
from ..base import Problem, Start
from .adjustable import Adjustable, AdjustableProblem
from .callables import CallableProblem


def is_update_strategy(hess: Any) -> bool:
    """Whether this is one of SciPy's `HessianUpdateStrategy` objects, without importing SciPy."""
    return all(hasattr(hess, name) for name in ("initialize", "update", "get_matrix"))


def problem_from(
    fun: Any, x0: Start, args: Any = (), autodiff: Any = None, **given: Any
) -> Problem:
    """`given` holds `jac`, `hess`, `hessp` and `higher`."""
    args = args if isinstance(args, tuple) else (args,)
    if isinstance(fun, Adjustable):
        if extra := [name for name, value in (given | {"autodiff": autodiff}).items() if value]:
            raise InputError(
                f"{extra[0]} cannot stand beside an Adjustable; give jac and hess to it"
            )
        return AdjustableProblem(fun, x0, args)
    if is_update_strategy(given.get("hess")):
        # It asks for a secant model, and ours is the one that the regularization can use.
        given["hess"] = None
    if autodiff is None:
        return CallableProblem(fun, x0, args, **given)
    if autodiff != "jax":
        raise InputError(f"autodiff must be 'jax' or None, not {autodiff!r}")
    from .autodiff import JaxProblem, on_jax_arrays

    problem = CallableProblem(on_jax_arrays(fun), x0, args, **given)
    return JaxProblem(problem, (lambda *a: fun(*a)[0]) if problem.paired else fun, args)


def as_bounds(bounds: Any, n: int) -> tuple[Array, Array]:
    """From a `scipy.optimize.Bounds`, or a pair (lower, upper) for each variable."""
    if bounds is None or hasattr(bounds, "lb"):
        return as_ends(getattr(bounds, "lb", None), getattr(bounds, "ub", None), n)
    try:
        pairs = [(None, None) if pair is None else tuple(pair) for pair in bounds]
    except TypeError:
        pairs = [()]
    if any(len(pair) != 2 for pair in pairs):
        raise InputError(
            "bounds must be a scipy.optimize.Bounds, or a pair (lower, upper) for each variable, "
            f"not {bounds!r:.60}"
        )
    # SciPy lets one pair stand for all.
    if len(pairs) not in (1, n):
        raise InputError(f"bounds has {len(pairs)} pairs, but x0 has {n} variables")
    return as_ends([pair[0] for pair in pairs], [pair[1] for pair in pairs], n)


def as_ends(lower: Any, upper: Any, n: int) -> tuple[Array, Array]:
    """From all the lower bounds and all the upper ones. None is no bound."""
    if type(lower) is float and type(upper) is float and -math.inf <= lower < upper <= math.inf:
        return np.full(n, lower), np.full(n, upper)
    low, high = _end(lower, "lower", -math.inf, n), _end(upper, "upper", math.inf, n)
    if (crossed := (low > high) | (low == math.inf) | (high == -math.inf)).any():
        i = int(crossed.argmax())
        raise InputError(
            f"the bounds of variable {i} are crossed: no number lies from its lower bound "
            f"{low[i]:g} to its upper bound {high[i]:g}"
        )
    return low, high


def _end(given: Any, side: str, none: float, n: int) -> Array:
    if given is None or isinstance(given, list | tuple) or getattr(given, "dtype", 0) == "O":
        entries = [given] if given is None else given
        given = [none if v is None else v[0] if np.shape(v) == (1,) else v for v in entries]
    values = as_real_array(given, f"the {side} bounds")
    if values.ndim > 1 or values.size not in (1, n):
        raise InputError(f"the {side} bounds have shape {values.shape}, but x0 has {n} variables")
    if np.isnan(values).any():
        i = int(np.isnan(values).argmax())
        raise InputError(f"the {side} bound of variable {i} is NaN; for no bound, give None or inf")
    return np.full(n, values)
