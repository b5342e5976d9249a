"""A run as a table knows it: its problem, its settings, and its identity.

The identity is a format, since every release must resume the tables of the others. It is a digest
of the text that this module writes. That text looks like Python, but follows no class of today's,
so names in the code are free to change. No numerics are imported here.
"""

from __future__ import annotations

import hashlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from ..core.parameters import USUAL_EPS
from ..support.paths import with_portable_paths
from .record import Settings

_SALT = "0.1.0"
_CONSTANTS = (
    *("p", "q", "eps", "omega", "variant", "sigma0", "sigma_min", "sigma_rule", "eta1", "eta2"),
    *("gamma1", "gamma2", "gamma3", "theta", "varsigma", "delta0", "accuracy0", "accuracy_max"),
    *("gamma_accuracy", "exact_orders", "f_scale", "max_iter", "time_limit"),
)
_CHOICES = ("solver", "oracle", "noise", "seed", "given_order", "failure_probability", "audit")
_OPTIONAL = (
    *("max_calls", "ftol", "fatol", "max_step", "curvature", "perturb", "fixed_accuracy"),
    *("options", "noise_level", "noise_floor"),
)
"""These settings are written only where they have a value. A new setting goes at the end."""
_FOLLOW_THE_FUNCTION = {"oracle", "curvature", "variant", "omega", "gamma_accuracy", "accuracy0"}
"""The settings whose defaults depend on what the user's file turns out to hold."""


@dataclass(frozen=True)
class Target:
    """A problem by name, with its parameters and start."""

    name: str
    source: str
    """embedded, pycutest, sif, or user for `file.py:name`."""
    params: Mapping[str, Any] = field(default_factory=dict)
    drop_bounds: bool = False
    x0: tuple[float, ...] | None = None
    digest: str = field(default="", repr=False)
    """Of the user's file, or the SIF file, that defines it."""
    defaults: Mapping[str, int | float] = field(default_factory=dict, repr=False)

    @property
    def file(self) -> str:
        """The user's Python file that defines it; empty for any other problem."""
        return self.name.rpartition(":")[0] if self.source == "user" else ""

    @property
    def params_text(self) -> str:
        return with_portable_paths(" ".join(f"{k}={value}" for k, value in self.params.items()))

    @property
    def label(self) -> str:
        return f"{self.name} {self.params_text}".strip()

    @property
    def instance(self) -> tuple[Any, ...]:
        """Equal for two spellings of one problem, such as GENROSE and GENROSE N=10."""
        return self.name, self.source, *sorted({**self.defaults, **self.params}.items())

    @property
    def start(self) -> str:
        """A fingerprint of a start that is not the problem's own."""
        return "" if self.x0 is None else "x" + _digest(repr(self.x0), 16)


@dataclass(frozen=True)
class Run:
    """One row of a table. Its settings have the defaults of a test problem, until that is
    loaded."""

    target: Target
    settings: Settings
    solver_digest: str = ""
    """Of the user's solver, variant and noise."""

    @cached_property
    def identity(self) -> str:
        """Equal only for runs with the same settings. The digests tell if their files changed."""
        return self.identity_with(self.named)

    @property
    def named(self) -> list[str]:
        """The given settings that may tell two runs of a user's file apart, though they are equal
        for a test problem."""
        if self.target.source != "user":
            return []
        c, given = self.settings, self.settings.given
        names = sorted(given.keys() & _FOLLOW_THE_FUNCTION)
        if c.is_secant and "oracle" in given:
            names = [name for name in names if name != "curvature"]
        # A fit has no ε by default. Any other ε is in the identity already.
        if "eps" in given and c.eps == (USUAL_EPS,):
            names.append("eps")
        # Without a Hessian, exact values take a secant matrix, which reads this setting.
        if (
            c.solver == "arqp"
            and c.oracle == "exact"
            and not c.is_secant
            and "given_order" in given
        ):
            names.append(f"given_order={given['given_order']}")
        return names

    def identity_with(self, named: Sequence[str]) -> str:
        t, values = self.target, as_stored(self.settings)
        if values["curvature"] == "hessian" or self.settings.is_secant:
            values["curvature"] = None
        optional = [(name, values[name]) for name in _OPTIONAL if values[name] not in (None, "")]
        problem = _SALT, t.label, t.source, t.drop_bounds, t.start
        parts = [*map(repr, problem), _text_of(values), *map(repr, (*optional, *named))]
        # The letter keeps a spreadsheet from reading the digits as a number.
        return "r" + _digest(f"({', '.join(parts)})", 16)


def as_stored(settings: Settings) -> dict[str, Any]:
    """Return the settings as tables spell them: exact values with a secant matrix are `secant`."""
    return vars(settings) | {"oracle": "secant" if settings.is_secant else settings.oracle}


def digest_of_grid(
    targets: Iterable[Target],
    grid: Sequence[Settings],
    seeds: Sequence[int],
    left_out: Sequence[tuple[int, int]],
) -> str:
    """Return the part of a default table's name by which the same command finds it again."""
    names = "name", "source", "params", "drop_bounds", "x0"
    problems = ", ".join(f"Target({_listed(vars(target), names)})" for target in targets)
    methods = ", ".join(_text_of(as_stored(settings)) for settings in grid)
    text = f"Grid(targets=[{problems}], methods=[{methods}], seeds={seeds}, left_out={left_out})"
    noises = (each for c in grid for each in (c.noise_level, c.noise_floor) if each)
    return _digest(text + "".join([*(c.options for c in grid), *map(repr, noises)]), 8)


def _text_of(values: Mapping[str, Any]) -> str:
    return (
        f"Method(parameters=Parameters({_listed(values, _CONSTANTS)}), {_listed(values, _CHOICES)})"
    )


def _listed(values: Mapping[str, Any], names: Iterable[str]) -> str:
    return ", ".join(f"{name}={values[name]!r}" for name in names)


def _digest(text: str, length: int) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:length]
