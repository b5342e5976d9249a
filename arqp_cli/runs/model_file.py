"""A problem from the user's own file, named as `model.py:problem`."""

from __future__ import annotations

import contextlib
import sys
from collections.abc import Mapping

from ..oracles.protocol import Oracle
from ..problems.base import Problem, as_start
from ..problems.user.arguments import as_bounds, problem_from
from ..problems.user.residuals import ResidualProblem
from ..support.errors import InputError
from ..support.own_code import blaming, named_object

_FIELDS = ("fun", "residuals", "x0", "args", "jac", "hess", "hessp", "higher", "autodiff", "bounds")


def load_user_problem(reference: str, params: Mapping[str, int | float]) -> Problem | Oracle:
    """The named object is a problem, an oracle with `x0`, or a dict or object with `fun` and
    `x0`; or a function that takes the parameters and returns one of those."""
    found = named_object(reference)
    if callable(found) and not hasattr(found, "x0"):
        with blaming(reference), contextlib.redirect_stdout(sys.stderr):
            found, params = found(**params), {}
    if params:
        raise InputError(f"{reference} takes no parameters; make it a function that does")
    if isinstance(found, Problem) or (isinstance(found, Oracle) and hasattr(found, "x0")):
        return found
    if not isinstance(found, Mapping):
        found = {
            key: getattr(found, key) for key in (*_FIELDS, "constraints") if hasattr(found, key)
        }
        # An object's other attributes are its own matter.
        found = {k: v for k, v in found.items() if k != "residuals" or "fun" not in found}
    if "x0" not in found or ("fun" in found) == ("residuals" in found):
        raise InputError(
            f"{reference} must have `x0` and either `fun` or `residuals`, or be an oracle with `x0`"
        )
    if unknown := [key for key in found if key not in _FIELDS]:
        raise InputError(f"{reference} has {unknown[0]!r}; arqp takes only {', '.join(_FIELDS)}")
    given = {**found, "x0": as_start(found["x0"])}
    bounds = as_bounds(given.pop("bounds", None), len(given["x0"]))
    if "residuals" not in given:
        problem = problem_from(**given)
    elif extra := given.keys() - {"residuals", "x0", "args", "jac"}:
        raise InputError(f"{reference} has `residuals`, and {min(extra)!r} goes with `fun`")
    else:
        problem = ResidualProblem(given.pop("residuals"), **given)
    problem.lower, problem.upper = bounds
    return problem
