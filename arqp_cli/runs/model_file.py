"""A problem from the user's own file, named as `model.py:problem`."""

from __future__ import annotations

import contextlib
import sys
from collections.abc import Mapping

from ..errors import InputError
from ..oracles.protocol import Oracle
from ..problems.base import Problem, as_start
from ..problems.user.arguments import problem_from
from ..problems.user.bounds import as_bounds
from ..problems.user.scripts import blaming, named_object

_FIELDS = ("fun", "x0", "args", "jac", "hess", "hessp", "higher", "autodiff", "bounds")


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
    if not {"fun", "x0"} <= found.keys():
        raise InputError(f"{reference} must have `fun` and `x0`, or be an oracle with `x0`")
    if unknown := [key for key in found if key not in _FIELDS]:
        raise InputError(f"{reference} has {unknown[0]!r}; arqp takes only {', '.join(_FIELDS)}")
    given = {**found, "x0": as_start(found["x0"])}
    bounds = as_bounds(given.pop("bounds", None), len(given["x0"]))
    problem = problem_from(**given)
    problem.lower, problem.upper = bounds
    return problem
