"""How a run went: a row for each iteration, and the least f against the counts."""

from __future__ import annotations

import math
from math import factorial, nan
from typing import Any

from ..core.records import Iteration
from ..ending.outcome import Outcome
from ..evaluation.account import Account
from ..evaluation.evaluator import Evaluator
from ..numerics.accuracy import Estimate
from ..numerics.matrices import Array
from ..oracles.meter import Listener, Meter
from ..oracles.protocol import RunOracle
from ..settings.record import Settings

Row = dict[str, Any]

_OF_A_TRIAL = "f", "f_trial", "f_accuracy", "rho", "step_norm", "decrement", "order"


def trace_columns(p: int, q: int) -> list[str]:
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
    names += [f"{name}{j}" for name in ("measure", "delta") for j in range(1, q + 1)]
    return [*names, *(f"accuracy{i}" for i in range(1, p + 1)), "tol", "restart", "level"]


def _numbered(name: str, values: tuple[float, ...]) -> Row:
    return {f"{name}{i}": value for i, value in enumerate(values, start=1)}


class Trace:
    """Every run keeps one, so an iteration only puts its numbers aside."""

    def __init__(self) -> None:
        self._seen: list[tuple[Any, ...]] = []

    def add(self, record: Iteration, oracle: RunOracle) -> None:
        k, kind, _, _, sigma, accuracies, measures, radii, trial, restart = record
        # This is the tol, or the name of the level, at which a simulation last gave the gradient.
        setting = oracle.levels.settings[oracle.level or 0] if oracle.levels else None
        tried: tuple[Any, ...] = ()
        if trial:
            value, step = trial.value, trial.s
            tried = trial.current.value, value.value, value.bound, trial.rho
            tried += step.length, step.decrement, trial.model.descent.order
        self._seen.append((k, kind, sigma, setting, restart, tried, measures, radii, accuracies))

    def close(self, label: str, c: Settings, outcome: Outcome) -> None:
        """Keep what a plot needs. The settings may hold the user's objects, which do not pickle."""
        self._title = f"{label}, {c.variant}, p = {c.p}, q = {c.q}: {outcome.stop.status.value}"
        self._eps, self._p = c.eps, c.p
        value = outcome.value.value if outcome.value else None
        self._last = outcome.iterations, value, outcome.phi, outcome.radii

    def rows(self) -> list[Row]:
        return [
            {"iteration": k, "kind": kind.value, "sigma": sigma}
            | {"level": str(setting) if isinstance(setting, str) else ""}
            | {"tol": None if isinstance(setting, str) else setting}
            | {"restart": str(restart)}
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
            for name in trace_columns(self._p, len(self._eps))
        }

    def to_draw(self) -> tuple[str, list[Row], tuple[float, ...], int]:
        """The title, the rows with the last pass through Step 1, ε and p."""
        k, value, phis, radii = self._last
        pairs = enumerate(zip(phis, radii, strict=False), start=1)
        measures = tuple(phi * factorial(j) / (radius**j or 1) for j, (phi, radius) in pairs)
        final = {"iteration": k, "kind": "final", "f": value} | _numbered("measure", measures)
        return self._title, [*self.rows(), final], self._eps, self._p


class LowestValues(list[tuple[int, int, int, int, int, float]]):
    """f_evals, derivative_evals, nfev, njev and nhev at each new lowest f, and that f.

    It is kept in one way for arqp and for every peer.
    """

    _lowest = math.inf

    def listener(self, meter: Meter, account: Account, truth: Evaluator | None) -> Listener:
        """Return what adds an entry whenever the meter gives a new lowest f.

        The true f is free on a built-in problem. The user's code is not called for it, so there a
        value counts as lower only with its error added.
        """

        def note(x: Array, order: int, accuracy: float, estimate: Estimate) -> None:
            if order:
                return
            value, error, _ = estimate
            if error and truth and truth.problem.is_builtin:
                value, error = truth.evaluate(x, 0).value, 0.0
            if value + error < self._lowest:
                self._lowest, counts, calls = value + error, meter.counts, account.calls
                requests = counts.f_evals, counts.derivative_evals
                self.append((*requests, calls[0], calls[1], calls[2], value))

        return note
