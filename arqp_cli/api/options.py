"""The keywords that every Python function takes: their types, and SciPy's names for them."""

from __future__ import annotations

import difflib
import inspect
import os
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, Literal, TypedDict, TypeVar

import numpy as np

from ..alerts import warn
from ..engine.variants.user.variant import Variant
from ..errors import InputError
from ..runs.options import RunOptions

Function = TypeVar("Function", bound=Callable[..., Any])

_SCALE_OVER_EPS = 1e5  # As for the default ε in units of 1.
SCIPY_NAMES = {
    "maxiter": "max_iter",
    "gtol": "eps",
    "tol": "eps",
    "maxfev": "max_calls",
    "maxfun": "max_calls",
    "max_nfev": "max_calls",
    "disp": "verbose",
}


class CommonOptions(TypedDict, total=False):
    """Each setting of a run, for editors and type checkers. None stands for the default."""

    p: int | None
    q: int | None
    eps: float | Sequence[float] | None
    fatol: float | None
    max_step: float | None
    max_calls: int | None
    max_iter: int | None
    time_limit: float | None
    journal: str | os.PathLike[str] | None
    workers: int | Callable[..., Any] | None
    verbose: bool | int | None
    variant: Literal["paper", "lean"] | str | Variant | type[Variant] | None
    curvature: Literal["hessian", "secant", "gauss-newton", "approximate"] | str | None
    oracle: str | None
    omega: float | None
    solver: str | None
    audit: bool | None
    seed: int | None
    perturb: float | None
    fixed_accuracy: float | None
    noise: str | None
    given_order: int | None
    failure_probability: float | None
    exact_orders: int | Sequence[int] | None
    sigma0: float | None
    sigma_min: float | None
    sigma_rule: str | None
    eta1: float | None
    eta2: float | None
    gamma1: float | None
    gamma2: float | None
    gamma3: float | None
    theta: float | None
    varsigma: float | None
    delta0: float | Sequence[float] | None
    accuracy0: float | Sequence[float] | None
    accuracy_max: float | None
    gamma_accuracy: float | None
    maxiter: int | None
    tol: float | None
    maxfev: int | None
    maxfun: int | None
    max_nfev: int | None
    disp: bool | int | None


class Options(CommonOptions, total=False):
    """With those that `least_squares` takes by position."""

    ftol: float | None
    gtol: float | None
    f_scale: float | None


def showing_options(function: Function) -> Function:
    """Spell out `**options` in the signature that `help` and a notebook show."""
    signature = inspect.signature(function)
    *own, rest = signature.parameters.values()
    more = [
        inspect.Parameter(name, rest.KEYWORD_ONLY, default=None, annotation=kind.__forward_arg__)
        for name, kind in Options.__annotations__.items()
        if name not in SCIPY_NAMES and name not in signature.parameters
    ]
    vars(function)["__signature__"] = signature.replace(parameters=[*own, *more, rest])
    return function


def keywords_of(function: Callable[..., Any]) -> set[str]:
    return {*inspect.signature(function).parameters, *SCIPY_NAMES} - {"options"}


def hint(name: str, known: Collection[str]) -> str:
    """A question that offers the nearest known name; empty if none is near."""
    nearest = difflib.get_close_matches(name.lower(), sorted(known), n=1)
    return f"did you mean {nearest[0]!r}?" if nearest else ""


def read_options(
    options: Mapping[str, Any], function: Callable[..., Any], is_fit: bool = False
) -> tuple[dict[str, Any], RunOptions]:
    """Split the keywords of `function` into the settings for `method_for` and the run's options."""
    for name in options:
        if name not in Options.__annotations__:
            advice = hint(name, keywords_of(function))
            listing = f"help(arqp_cli.{function.__name__}) lists the options"
            raise InputError(f"unknown option {name!r}; {advice} {listing}".replace("  ", " "))
    given = {name: value for name, value in options.items() if value is not None}
    for theirs, ours in SCIPY_NAMES.items():
        if theirs in given:
            _translate(given, theirs, ours, clashes=options.get(ours) is not None)
    run_options = RunOptions(*(given.pop(name, None) for name in RunOptions._fields))
    if "eps" in given and "f_scale" not in given:
        _choose_unit(given, is_fit)
    return given, run_options


def _translate(given: dict[str, Any], theirs: str, ours: str, clashes: bool) -> None:
    value = given.pop(theirs)
    if not np.array_equal(kept := given.setdefault(ours, value), value) and clashes:
        message = f"{theirs}={value} and {ours}={kept} name the same option; {theirs} is ignored"
        warn(message)


def _choose_unit(given: dict[str, Any], is_fit: bool) -> None:
    """Step 0's ε < 1 only fixes the unit of f, and the user's function has its own."""
    try:
        largest = float(np.max(given["eps"]))
    except (TypeError, ValueError):
        return
    if 1 <= largest < np.inf:
        given["f_scale"] = unit = _SCALE_OVER_EPS * largest
        name = "" if is_fit else "f_scale="  # In a fit, that is the scale of the loss.
        warn(f"Step 0 needs ε < 1, so f is measured in units of {name}{unit:g}")
