"""The keywords that every Python function takes: how they are shown, and how they are read."""

from __future__ import annotations

import difflib
import inspect
import textwrap
from collections.abc import Callable, Collection, Mapping
from typing import Any, TypeVar

import numpy as np

from ..settings.record import OPTIONS
from ..support.errors import InputError

Function = TypeVar("Function", bound=Callable[..., Any])

_DOCSTRING_WIDTH = 92  # That of the other sections, without their indent.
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


def showing_options(function: Function) -> Function:
    """Spell out `**options` in the signature and the docstring that `help` and a notebook show."""
    signature = inspect.signature(function)
    *own, rest = signature.parameters.values()
    added = {name: each for name, each in OPTIONS.items() if name not in signature.parameters}
    more = [
        inspect.Parameter(name, rest.KEYWORD_ONLY, default=None, annotation=each.annotation)
        for name, each in added.items()
    ]
    vars(function)["__signature__"] = signature.replace(parameters=[*own, *more, rest])
    lines = ["Other Parameters", "----------------"]
    for name, each in added.items():
        lines.append(f"{name} : {each.annotation.removesuffix(' | None')}, optional")
        lines += [f"    {line}" for line in textwrap.wrap(each.description, _DOCSTRING_WIDTH)]
    # NumPy's style has this section just before Raises.
    section = "\n".join([*lines, "", "Raises", ""])
    function.__doc__ = (inspect.getdoc(function) or "").replace("Raises\n", section, 1)
    return function


def keywords_of(function: Callable[..., Any]) -> set[str]:
    return {*inspect.signature(function).parameters, *SCIPY_NAMES} - {"options"}


def hint(name: str, known: Collection[str]) -> str:
    """A question that offers the nearest known name; empty if none is near."""
    nearest = difflib.get_close_matches(name.lower(), sorted(known), n=1)
    return f"did you mean {nearest[0]!r}?" if nearest else ""


def read_options(options: Mapping[str, Any], function: Callable[..., Any]) -> dict[str, Any]:
    """Return the keywords of `function` under our names, as `settings_for` takes them."""
    for name in options:
        if name not in OPTIONS and name not in SCIPY_NAMES:
            advice = hint(name, keywords_of(function))
            listing = f"help(arqp_cli.{function.__name__}) lists the options"
            raise InputError(f"unknown option {name!r}; {advice} {listing}".replace("  ", " "))
    given = {name: value for name, value in options.items() if value is not None}
    if given.keys() & {"eps", "gtol"}:
        # As in SciPy, `tol` is only the default of a method's own tolerance.
        given.pop("tol", None)
    is_switched_off = np.array_equal(given.get("gtol", given.get("tol", ())), 0)
    _translate(given)
    if is_switched_off:
        del given["eps"]
        given["gtol"] = False
    if "eps" in given and "f_scale" not in given:
        _choose_unit(given)
    return given


def _translate(given: dict[str, Any]) -> None:
    """Replace SciPy's names by ours. Two names of one option must not have different values."""
    written = {name: name for name in given}
    for theirs in [name for name in given if name in SCIPY_NAMES]:
        ours, value = SCIPY_NAMES[theirs], given.pop(theirs)
        first, kept = written.setdefault(ours, theirs), given.setdefault(ours, value)
        if first != theirs and not np.array_equal(kept, value):
            raise InputError(f"{first}={kept} and {theirs}={value} name the same option; give one")


def _choose_unit(given: dict[str, Any]) -> None:
    """Step 0's ε < 1 only fixes the unit of f, and the user's function has its own."""
    try:
        largest = float(np.max(given["eps"]))
    except (TypeError, ValueError):
        return
    if 1 <= largest < np.inf:
        given["f_scale"] = _SCALE_OVER_EPS * largest
