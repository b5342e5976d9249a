"""The columns of a result row, format 1. No numerics are imported here.

Each setting has its column. A column of results is one line of `_RESULTS`.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from ..settings.choices import ORACLES
from ..settings.identity import Run, as_stored
from ..settings.record import PEER_SETTINGS, SETTINGS, references_in
from ..support.limits import MAX_DEGREE
from ..support.paths import with_portable_paths
from ..support.setting import ORACLE
from ..version import __version__

if TYPE_CHECKING:
    from .result import Result

FORMAT = 1
Row = dict[str, Any]
Reading = Callable[["Result"], Any]


def _ours(read: Reading) -> Reading:
    return lambda r: read(r) if r.settings.solver == "arqp" else None


def _is_own_variant(result: Result) -> bool:
    return result.settings.has_own_variant


def _requests(order: int) -> Reading:
    return lambda r: r.counts.by_order.get(order, 0 if order <= r.settings.p else None)


def _work(name: str) -> Reading:
    return lambda r: r.work.get(name, 0 if name in r.settings.oracle_kind.work else None)


WORK = tuple(dict.fromkeys(name for kind in ORACLES.values() for name in kind.work))
_RESULTS: dict[str, tuple[type, Reading]] = {
    "n": (int, lambda r: len(r.outcome.x)),
    "status": (str, lambda r: r.outcome.stop.status.value),
    "message": (str, lambda r: r.outcome.stop.message),
    "certificate": (str, lambda r: r.outcome.stop.certificate),
    "phi": (tuple, lambda r: r.outcome.phi),
    "delta": (tuple, lambda r: r.outcome.radii),
    "f": (float, lambda r: r.true_values.get("f")),
    "grad_norm": (float, lambda r: r.true_values.get("grad_norm")),
    "min_eig": (float, lambda r: r.true_values.get("min_eig")),
    "remaining_decrease": (float, lambda r: r.outcome.stop.remaining),
    "f0": (float, lambda r: r.true_values.get("f0")),
    "iterations": (int, lambda r: r.outcome.iterations),
    "successful": (int, lambda r: r.kinds["successful"]),
    "unsuccessful": (int, lambda r: r.kinds["unsuccessful"]),
    "accuracy_improving": (int, lambda r: r.kinds["accuracy_improving"]),
    "f_evals": (int, lambda r: r.counts.f_evals),
    "derivative_evals": (int, lambda r: r.counts.derivative_evals),
    **{f"d{order}_evals": (int, _requests(order)) for order in range(1, MAX_DEGREE + 1)},
    "nfev": (int, lambda r: r.calls.get(0, 0)),
    "njev": (int, lambda r: r.calls.get(1, 0)),
    "nhev": (int, lambda r: r.calls.get(2, 0)),
    "f_cost": (float, lambda r: r.counts.f_cost),
    "derivative_cost": (float, lambda r: r.counts.derivative_cost),
    "accuracies": (tuple, _ours(lambda r: r.outcome.accuracies)),
    "floor_hits": (int, lambda r: r.counts.floor_hits),
    "unverified_steps": (int, _ours(lambda r: r.outcome.unverified_steps)),
    "restarts": (int, _ours(lambda r: r.outcome.restarts)),
    "departures": (int, lambda r: r.outcome.departures if _is_own_variant(r) else None),
    "sigma_max": (float, _ours(lambda r: r.outcome.sigma_max)),
    "exponent": (float, _ours(lambda r: r.exponent)),
    "iteration_bound": (float, _ours(lambda r: r.iteration_bound)),
    "audit_violations": (int, lambda r: None if r.violations is None else len(r.violations)),
    "seconds": (float, lambda r: r.seconds),
    "cpu_seconds": (float, lambda r: r.cpu_seconds),
    "factorizations": (int, _ours(lambda r: r.inner_work.factorizations)),
    "inner_iterations": (int, _ours(lambda r: r.inner_work.inner_iterations)),
    "oracle_seconds": (float, lambda r: r.counts.seconds),
    **{name: (float if name == "energy" else int, _work(name)) for name in WORK},
}
_SETTING_TYPES: dict[str, type] = {
    name: tuple if each.each else {int: int, bool: int, float: float}.get(each.kind, str)  # type: ignore[arg-type]
    for name, each in SETTINGS.items()
}
MAIN_SETTINGS = ("solver", "variant", "oracle", "noise", "p", "q", "omega", "eps")
CONFIGURATION = (
    *MAIN_SETTINGS,
    "options",
    *(name for name in SETTINGS if name not in (*MAIN_SETTINGS, "seed", "audit")),
)
"""The settings that tell one configuration from another."""

_TYPES: dict[str, type] = {
    "format": int,
    **dict.fromkeys(("version", "problem", "params"), str),
    "n": int,
    "source": str,
    **{name: _SETTING_TYPES[name] for name in (*MAIN_SETTINGS[:4], "seed", *MAIN_SETTINGS[4:])},
    **{name: kind for name, (kind, _) in _RESULTS.items()},
    **_SETTING_TYPES,
    "options": str,
    "drop_bounds": int,
    # `run` is last, so that a line which ends in one is whole.
    **dict.fromkeys(("start", "digest", "solver_digest", "files", "traits", "run"), str),
}
_FIRST = (
    *("problem", "params", "n", "solver", "variant", "p", "q", "noise", "seed", "status", "f"),
    *("grad_norm", "f_evals", "derivative_evals", "iterations", "seconds", "certificate"),
)
"""What a reader looks for first in a spreadsheet."""
COLUMNS = {name: _TYPES[name] for name in _FIRST} | _TYPES
STAT = "stat_"
"""Begins the name of each column that holds a number from the user's `stats`."""


def settings_row(run: Run) -> Row:
    """A row with the settings filled in, and every result missing."""
    target, c = run.target, run.settings
    names = {*SETTINGS, "options"}
    if c.solver != "arqp":
        kept = {"solver", "p", "q", "perturb", "options", *PEER_SETTINGS} - {"f_scale"}
        names = kept | {name for name, each in SETTINGS.items() if each.heading == ORACLE}
        names -= set() if c.takes_oracle else {"exact_orders"}
    values = as_stored(c) | {"eps": c.eps if c.tests_gradient and not c.is_unit_free else None}
    row: Row = {name: "" if kind is str else None for name, kind in COLUMNS.items()}
    row |= {name: values[name] for name in names if values[name] is not None}
    row |= {"format": FORMAT, "version": __version__, "run": run.identity, "start": target.start}
    row |= {"problem": target.name, "params": target.params_text, "source": target.source}
    row["options"] = with_portable_paths(row["options"])
    row |= {"digest": target.digest, "solver_digest": run.solver_digest}
    return row | {"drop_bounds": int(target.drop_bounds), "audit": int(c.audit)}


def files_in(row: Row) -> tuple[tuple[str, str], tuple[str, str]]:
    """Return the name and the digest of a row's problem, and of its solver, variant and noise."""
    own = " or ".join(references_in(row))
    return (row["problem"], row["digest"]), (own, row["solver_digest"])


def results_row(result: Result) -> Row:
    """The columns that a run fills, without those that do not apply to it."""
    values = {name: read(result) for name, (_, read) in _RESULTS.items()}
    values |= {STAT + name: value for name, value in result.stats.items()}
    return {k: v for k, v in values.items() if v is not None or k == "audit_violations"}


def trace_columns(p: int, q: int) -> list[str]:
    names = ["iteration", "kind", "f", "f_trial", "f_accuracy", "sigma", "rho", "step_norm"]
    names += ["decrement", "order"]
    names += [f"{name}{j}" for name in ("measure", "delta") for j in range(1, q + 1)]
    return [*names, *(f"accuracy{i}" for i in range(1, p + 1)), "tol", "restart", "level"]
