"""The least f so far against the counts, kept in one way for arqp and for every peer."""

from __future__ import annotations

import math

from ..evaluation.account import Account
from ..evaluation.evaluator import Evaluator
from ..numerics.accuracy import Estimate
from ..numerics.matrices import Array
from ..oracles.meter import Meter

Progress = tuple[int, int, int, int, int, float]
"""f_evals, derivative_evals, nfev, njev and nhev so far, and the f that they reached."""


def record_history(
    entries: list[Progress], meter: Meter, account: Account, truth: Evaluator | None
) -> None:
    """Add an entry whenever the meter gives a new lowest f, before the solver does more there.

    The true f is free on a built-in problem. The user's code is not called for it, so there a
    value counts as lower only with its error added.
    """
    lowest = math.inf

    def note(x: Array, estimate: Estimate) -> None:
        nonlocal lowest
        value, error, _ = estimate
        if error and truth and truth.problem.is_builtin:
            value, error = truth.evaluate(x, 0).value, 0.0
        if value + error < lowest:
            lowest, counts, calls = value + error, meter.counts, account.calls
            entries.append(
                (counts.f_evals, counts.derivative_evals, calls[0], calls[1], calls[2], value)
            )

    meter.on_value = note
