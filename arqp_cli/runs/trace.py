"""How a run went: a row for each iteration, and the least f against the counts."""

from __future__ import annotations

import contextlib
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
from ..support.errors import BudgetExhausted
from .columns import trace_columns

Row = dict[str, Any]
Counts = tuple[int, int, int, int, int]

_OF_A_TRIAL = "f", "f_trial", "f_accuracy", "rho", "step_norm", "decrement", "order"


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
    _unvalued: tuple[Counts, Array] | None = None
    """The point at which the solver is, with the counts before it, until f is asked for there."""

    def listener(self, meter: Meter, account: Account, truth: Evaluator | None) -> Listener:
        """Return what adds an entry whenever the meter is asked about a new lowest point.

        A solver may never ask for f, so a point where it asks only for derivatives gets its true
        f once the solver has left it. Where no true f is at hand, a value counts as lower only
        with its error added.
        """
        # A simulation's true f is its dearest call.
        self._truth = truth = None if meter.oracle.levels else truth
        here, before = b"", (0, 0, 0, 0, 0)

        def note(x: Array, order: int, accuracy: float, estimate: Estimate) -> None:
            nonlocal here, before
            if x.tobytes() != here:
                self.close()
                here, self._unvalued = x.tobytes(), (before, x)
            counts, calls = meter.counts, account.calls
            before = counts.f_evals, counts.derivative_evals, calls[0], calls[1], calls[2]
            if order:
                return
            self._unvalued, (value, error, guaranteed) = None, estimate
            if truth and (error or not guaranteed) and (true := truth.lookup(x, 0)):
                value, error = true.value, 0.0
            self._add(before, value, error)

        return note

    def close(self) -> None:
        """Add the last point, if its f has not been asked for."""
        if self._unvalued and self._truth:
            counts, x = self._unvalued
            with contextlib.suppress(BudgetExhausted):
                self._add(counts, self._truth.evaluate(x, 0).value, 0.0)
        self._unvalued = None

    def _add(self, counts: Counts, value: float, error: float) -> None:
        if value + error < self._lowest:
            self._lowest = value + error
            self.append((*counts, value))
