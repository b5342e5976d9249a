"""What a run solves: a loaded problem or the user's oracle, with its start and its bounds."""

from __future__ import annotations

import contextlib
import inspect
import random
import sys
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ..numerics.matrices import Array
from ..numerics.region import FREE, Region, region_of
from ..oracles.protocol import Oracle
from ..problems.base import Problem, Start, as_start
from ..problems.loading import load_problem
from ..problems.user.arguments import as_bounds, problem_from
from ..problems.user.residuals import ResidualProblem
from ..settings.defaults import Traits
from ..settings.identity import Target
from ..settings.record import Settings
from ..support.errors import InputError, warn
from ..support.limits import MAX_DEGREE
from ..support.own_code import blaming, named_object

_STREAM = 1  # Any number keeps these draws apart from the oracle's, which has the same seed.
_FIELDS = ("fun", "residuals", "x0", "args", "jac", "hess", "hessp", "higher", "autodiff", "bounds")


class Instance(NamedTuple):
    """A loaded problem, or the user's oracle, with the start to use."""

    subject: Problem | Oracle
    x0: Start
    bounds: tuple[Array, Array] | None = None
    """In place of the problem's own."""
    own_start: bool = False
    """Whether the user chose x0, and so should hear if it lies outside the bounds."""

    @property
    def region(self) -> Region:
        if self.bounds is None and isinstance(self.subject, Problem):
            return region_of(self.subject.lower, self.subject.upper)
        return FREE if self.bounds is None else region_of(*self.bounds)

    def start(self, region: Region, c: Settings) -> Array:
        x0 = region.project(self.x0)
        if self.own_start and (moved := np.flatnonzero(x0 != self.x0)).size:
            i, others = moved[0], f" and {len(moved) - 1} more" * (len(moved) > 1)
            message = f"x0 lies outside the bounds, and is moved into them: entry {i} from "
            warn(f"{message}{self.x0[i]:g} to {x0[i]:g}{others}")
        return _perturbed(x0, c.perturb, c.seed, region) if c.perturb else x0

    @property
    def traits(self) -> Traits:
        problem = self.subject
        if not isinstance(problem, Problem):
            return Traits(orders=(), is_oracle=True, is_job=True)
        orders = tuple(filter(problem.knows, range(1, MAX_DEGREE + 1)))
        is_simulation = problem.levels is not None
        flags = problem.is_fit, is_simulation, False, problem.asks_differences, problem.may_regress
        return Traits(orders, *flags, is_job=not problem.is_builtin)

    @property
    def is_builtin(self) -> bool:
        return isinstance(self.subject, Problem) and self.subject.is_builtin


def load(target: Target, seed: int = 0) -> Instance:
    """Return the target's problem. Only a model file reads the seed."""
    subject: Problem | Oracle
    if target.source == "user":
        subject = _from_model_file(target.name, target.params, seed)
    else:
        subject = load_problem(target.name, target.source, target.params, target.drop_bounds)
    own = subject.x0  # type: ignore[union-attr]
    if target.x0 is not None and len(target.x0) != np.size(own):
        raise InputError(
            f"--x0 has {len(target.x0)} numbers, but {target.label} has {np.size(own)} variables"
        )
    x0, n = as_start(own if target.x0 is None else target.x0), np.size(own)
    bounds = getattr(subject, "bounds", None)
    ends = as_bounds(None if target.drop_bounds else bounds, n)
    own_start = target.source == "user" or target.x0 is not None
    return Instance(
        subject, x0, ends if target.drop_bounds or bounds is not None else None, own_start
    )


def _from_model_file(reference: str, params: Mapping[str, Any], seed: int) -> Problem | Oracle:
    """Return the problem that `model.py:problem` names.

    That is a problem, an oracle with `x0`, or a dict or object with `fun` and `x0`; or a function
    that takes the parameters, and perhaps `seed`, and returns one of those.
    """
    # A model that draws from the global generators is then repeatable too.
    random.seed(seed)
    np.random.seed(seed)
    found = named_object(reference)
    is_oracle_class = isinstance(found, type) and hasattr(found, "evaluate")
    if is_oracle_class or (callable(found) and not hasattr(found, "x0")):
        with blaming(reference), contextlib.redirect_stdout(sys.stderr):
            if "seed" in inspect.signature(found).parameters:
                params = {"seed": seed, **params}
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


def _perturbed(x0: Array, size: float, seed: int, region: Region) -> Array:
    """Move each entry at random by up to `size` times its own size, or times 1 where it is 0."""
    shares = np.random.default_rng([seed, _STREAM]).uniform(-size, size, len(x0))
    return region.project(x0 + shares * np.where(x0 == 0, 1.0, np.abs(x0)))
