"""A run's row in a table, with the true values by which it is judged."""

from __future__ import annotations

import contextlib
import math
from dataclasses import replace

import numpy as np

from ..evaluation.differences.derivatives import best_derivative
from ..evaluation.evaluator import Evaluator
from ..numerics.compact import submatrix
from ..numerics.matrices import norm
from ..numerics.region import Box
from ..numerics.subproblems.quadratic.choice import least_eigenvalue
from ..settings.choices import peer_named
from ..settings.defaults import without_defaults
from ..settings.identity import Run
from ..support.errors import BudgetExhausted
from ..support.paths import with_portable_paths
from .columns import Row, results_row, settings_row
from .instance import Instance
from .result import Result


def result_row(run: Run, instance: Instance, result: Result) -> Row:
    """Return the whole row, with true values at the start and at the last point."""
    c, traits = result.settings, instance.traits
    if result.truth:
        _measure(result, result.truth, instance.is_builtin)
    row = settings_row(replace(run, settings=c)) | results_row(result)
    row["message"] = with_portable_paths(row["message"])
    if run.target.file:
        run, row["traits"] = (
            replace(run, settings=without_defaults(run.settings, traits)),
            traits.text,
        )
    row["run"] = run.identity
    if traits.is_oracle:
        return row | {"oracle": "user", "noise": ""}
    if traits.is_simulation and c.takes_oracle and not c.oracle_kind.adds_error:
        return row | {"oracle": "adjustable"}
    return row


@np.errstate(all="ignore")
def _measure(result: Result, truth: Evaluator, is_builtin: bool) -> None:
    """Fill in the true values. A cell stays empty if the budget has no room for it."""
    c, x, cells = result.settings, result.outcome.x, result.true_values
    for name, point in ("f", x), ("f0", result.x0):
        with contextlib.suppress(BudgetExhausted):
            cells[name] = truth.evaluate(point, 0).value
    # The user's own code is not run for a Hessian that the solver has done without.
    had_hessian = c.curvature == "hessian" if c.solver == "arqp" else peer_named(c.solver).order > 1
    with contextlib.suppress(BudgetExhausted):
        # The variables that the gradient holds on a bound are left out.
        gradient, around = best_derivative(truth, x, 1).value, truth.region.around(x)
        free = ~around.binding(gradient) if isinstance(around, Box) else np.ones(len(x), bool)
        cells["grad_norm"] = norm(gradient[free])
        if (
            (had_hessian or c.q > 1 or is_builtin)
            and free.any()
            and math.isfinite(cells["grad_norm"])
        ):
            hessian = best_derivative(truth, x, 2).value
            cells["min_eig"] = least_eigenvalue(hessian if free.all() else submatrix(hessian, free))
