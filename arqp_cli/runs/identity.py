"""The identity of a run, which is a format: every release must resume the tables of the others.

An identity is a digest of the text that this module writes. That text looks like Python, but
follows no class of today's, so names in the code are free to change. No numerics are imported here.
"""

from __future__ import annotations

import hashlib
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

_SALT = "0.1.0"
_CONSTANTS = (
    *("p", "q", "eps", "omega", "variant", "sigma0", "sigma_min", "sigma_rule", "eta1", "eta2"),
    *("gamma1", "gamma2", "gamma3", "theta", "varsigma", "delta0", "accuracy0", "accuracy_max"),
    *("gamma_accuracy", "exact_orders", "f_scale", "max_iter", "time_limit"),
)
_CHOICES = ("solver", "oracle", "noise", "seed", "given_order", "failure_probability", "audit")
_OPTIONAL = (
    *("max_calls", "ftol", "fatol", "max_step", "curvature", "perturb", "fixed_accuracy"),
    "options",
)
"""These settings are written only where they have a value. A new setting goes at the end."""


def digest_of_run(
    problem: tuple[str, str, bool, str], settings: Mapping[str, Any], named: Iterable[str]
) -> str:
    """Return the `run` cell, for a problem's label, source, `drop_bounds` and start.

    `named` has the settings that tell this run from another although their values do not.
    """
    optional = [(name, settings[name]) for name in _OPTIONAL if settings[name] not in (None, "")]
    parts = [*map(repr, (_SALT, *problem)), _text_of(settings), *map(repr, (*optional, *named))]
    # The letter keeps a spreadsheet from reading the digits as a number.
    return "r" + _digest(f"({', '.join(parts)})", 16)


def digest_of_start(x0: tuple[float, ...]) -> str:
    return "x" + _digest(repr(x0), 16)


def digest_of_grid(
    targets: Iterable[Mapping[str, Any]],
    settings: Sequence[Mapping[str, Any]],
    seeds: Sequence[int],
    left_out: Sequence[tuple[int, int]],
) -> str:
    """Return the part of a default table's name by which the same command finds it again."""
    names = "name", "source", "params", "drop_bounds", "x0"
    problems = ", ".join(f"Target({_listed(target, names)})" for target in targets)
    methods = ", ".join(map(_text_of, settings))
    text = f"Grid(targets=[{problems}], methods=[{methods}], seeds={seeds}, left_out={left_out})"
    return _digest(text + "".join(each["options"] for each in settings), 8)


def _text_of(settings: Mapping[str, Any]) -> str:
    constants = _listed(settings, _CONSTANTS)
    return f"Method(parameters=Parameters({constants}), {_listed(settings, _CHOICES)})"


def _listed(values: Mapping[str, Any], names: Iterable[str]) -> str:
    return ", ".join(f"{name}={values[name]!r}" for name in names)


def _digest(text: str, length: int) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:length]
