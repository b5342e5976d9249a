"""A row for each iteration of one run."""

from __future__ import annotations

from math import factorial, nan
from typing import Any

from ..engine.parameters import Parameters
from ..engine.records import Iteration, Outcome
from .columns import Row

_OF_A_TRIAL = "f", "f_trial", "f_accuracy", "rho", "step_norm", "decrement", "order"


def trace_columns(c: Parameters) -> list[str]:
    names = [
        "iteration",
        "kind",
        "f",
        "f_trial",
        "f_accuracy",
        "sigma",
        "rho",
        "step_norm",
        "decrement",
        "order",
    ]
    names += [f"{name}{j}" for name in ("measure", "delta") for j in range(1, c.q + 1)]
    return [*names, *(f"accuracy{i}" for i in range(1, c.p + 1)), "tol", "restart", "level"]


def _numbered(name: str, values: tuple[float, ...]) -> Row:
    return {f"{name}{i}": value for i, value in enumerate(values, start=1)}


class Trace:
    """Every run from Python keeps one, so an iteration only puts its numbers aside."""

    def __init__(self) -> None:
        self._seen: list[tuple[Any, ...]] = []

    def add(self, record: Iteration) -> None:
        k, kind, _, _, sigma, accuracies, measures, radii, trial, setting, restart = record
        tried: tuple[Any, ...] = ()
        if trial:
            value, step = trial.value, trial.step
            tried = trial.current.value, value.value, value.bound, trial.rho
            tried += step.length, step.decrement, trial.descent.order
        self._seen.append((k, kind, sigma, setting, restart, tried, measures, radii, accuracies))

    def close(self, label: str, c: Parameters, outcome: Outcome) -> None:
        self._label, self._c, self._status = label, c, outcome.stop.status.value
        value = outcome.value.value if outcome.value else None
        self._last = outcome.iterations, value, outcome.phi, outcome.radii

    def rows(self) -> list[Row]:
        return [
            {"iteration": k, "kind": kind.value, "sigma": sigma}
            | {"level": str(setting) if isinstance(setting, str) else ""}
            | {"tol": None if isinstance(setting, str) else setting}
            | {"restart": restart.value if restart else ""}
            | dict(zip(_OF_A_TRIAL, tried, strict=False))
            | _numbered("measure", measures)
            | _numbered("delta", radii)
            | _numbered("accuracy", accuracies)
            for k, kind, sigma, setting, restart, tried, measures, radii, accuracies in self._seen
        ]

    def columns(self) -> dict[str, list[Any]]:
        rows = self.rows()
        return {
            name: [nan if row.get(name) is None else row[name] for row in rows]
            for name in trace_columns(self._c)
        }

    def to_draw(self) -> tuple[str, list[Row], tuple[float, ...], int]:
        """The title, the rows with the last pass through Step 1, ε and p."""
        c, (k, value, phis, radii) = self._c, self._last
        pairs = enumerate(zip(phis, radii, strict=False), start=1)
        measures = tuple(phi * factorial(j) / (radius**j or 1) for j, (phi, radius) in pairs)
        final = {"iteration": k, "kind": "final", "f": value} | _numbered("measure", measures)
        title = f"{self._label}, {c.variant}, p = {c.p}, q = {c.q}: {self._status}"
        return title, [*self.rows(), final], c.eps, c.p
