"""Evaluations against ε, beside the complexity theorem."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import stdtrit

from ...core.records import Iteration, Kind
from ...evaluation.differences.derivatives import best_derivative
from ...evaluation.evaluator import Evaluator
from ...numerics.tensors import magnitude
from ...problems.base import Problem, Start
from ...runs.columns import Row, results_row
from ...runs.instance import Instance
from ...runs.result import Result
from ...runs.run import Watcher, run
from ...runs.theory.theorem import SlowFunction, theorem
from ...settings.defaults import settings_for
from ...settings.identity import as_stored
from ...settings.record import Settings
from ...support.errors import InputError

COLUMNS = (
    *("eps", "status", "certificate", "iterations", "successful", "f_evals", "derivative_evals"),
    *(
        "accuracy_improving",
        "accuracy_bound",
        "log10_f_evals_bound",
        "log10_derivative_evals_bound",
    ),
    *("lipschitz", "f_gap", "constants", "fitted_exponent", "fitted_uncertainty", "exponent"),
    *("audit_violations", "problem", "p", "q", "omega", "variant", "oracle", "noise", "seed"),
    *("options", "departures", "noise_level", "noise_floor", "failure_probability"),
)
_USUAL_EPS = tuple(10.0**-k for k in range(1, 9))
_WORST_CASE_KNOTS = (100, 200, 400, 800, 1600, 3200)
_WORST_CASE_THETA = 0.05
"""The steps must land close to the knots, so the model is minimized more closely than usual."""
_FIRST_ACCURACY = 0.1
"""One for all tolerances, so that the reductions count from the same start."""


@dataclass
class EpsSweep:
    rows: list[Row]
    exponent: float
    fitted: float
    uncertainty: float
    """Half the width of the slope's 95% confidence interval."""


def fit(rows: Sequence[Row]) -> tuple[float, float]:
    """The least-squares slope of log(derivative evaluations) against log(1/ε)."""
    solved = [row for row in rows if row["status"] == "converged"]
    if len(solved) < 2:
        return math.nan, math.nan
    x, y = np.log([[1 / row["eps"], row["derivative_evals"]] for row in solved]).T
    x, y, freedom = x - x.mean(), y - y.mean(), len(solved) - 2
    slope = float(x @ y / (x @ x))
    if not freedom:
        return slope, math.nan
    error = math.sqrt(((y - slope * x) ** 2).sum() / freedom / (x @ x))
    return slope, float(stdtrit(freedom, 0.975)) * error


def measure(
    problem: Problem,
    x0: Start,
    options: Mapping[str, Any],
    tolerances: Sequence[float],
    given: tuple[float | None, float | None],
    progress: Callable[[float], None],
) -> EpsSweep:
    """`given` holds the user's Lipschitz constant and lower bound on f; None is estimated."""
    lipschitz, lowest = given
    methods = [_method(options, eps) for eps in sorted(set(tolerances or _USUAL_EPS), reverse=True)]
    with np.errstate(all="ignore"):
        first = problem.value(x0)
    if lowest is not None and not lowest <= first:
        raise InputError(f"--f-low must be at most f(x0) = {first:g}, not {lowest:g}")
    sizes = _LargestDerivative(problem)
    watcher = sizes if lipschitz is None else Watcher()
    results = []
    for method in methods:
        progress(method.eps[0])
        results.append(_solved(Instance(problem, x0), method, watcher))
    label = (
        "given"
        if None not in given
        else "estimated"
        if given == (None, None)
        else "partly estimated"
    )
    with np.errstate(all="ignore"):
        lowest = min(problem.value(r.outcome.x) for r in results) if lowest is None else lowest
    constants = (sizes.largest if lipschitz is None else lipschitz), first - lowest, label
    return _summarized(
        [_row(problem, m, r, *constants) for m, r in zip(methods, results, strict=True)]
    )


def worst_case(
    options: Mapping[str, Any], tolerances: Sequence[float], progress: Callable[[float], None]
) -> EpsSweep:
    if fixed := options.keys() & {"sigma0", "sigma_min", "sigma_rule"}:
        raise InputError(f"--worst-case holds σ at p!, so it takes no {min(fixed)}")
    c = settings_for(options)
    descending = sorted(
        set(tolerances or [knots ** (-1 / c.exponent) for knots in _WORST_CASE_KNOTS]), reverse=True
    )
    for eps in descending:
        _method(options, eps)
    rows = []
    for eps, problem in [(eps, SlowFunction(c.p, c.q, eps)) for eps in descending]:
        progress(eps)
        held = {"sigma0": problem.sigma, "sigma_min": problem.sigma, "sigma_rule": "lowest"}
        method = _method(
            {"max_iter": 10 * problem.knots + 100, "theta": _WORST_CASE_THETA, **options, **held},
            eps,
        )
        rows.append(
            _row(
                problem,
                method,
                _solved(Instance(problem, Start(problem.x0)), method, Watcher()),
                *problem.constants(),
                "constructed",
            )
        )
    return _summarized(rows)


def _solved(instance: Instance, planned: Settings, watcher: Watcher) -> Result:
    result = run(instance, settings_for(planned.given, instance.traits), watcher)
    if result.error:
        raise result.error
    return result


class _LargestDerivative(Watcher):
    """Estimates the Lipschitz constant from the true derivatives at the accepted points."""

    def __init__(self, problem: Problem) -> None:
        self.largest, self._truth = 0.0, Evaluator(problem)

    def on_iteration(self, record: Iteration) -> None:
        if record.number == 0 or record.kind is Kind.SUCCESSFUL:
            for order in range(1, record.taylor.degree + 2):
                size = magnitude(best_derivative(self._truth, record.x, order).value)
                self.largest = max(self.largest, size)


def _method(options: Mapping[str, Any], eps: float) -> Settings:
    first = min(_FIRST_ACCURACY, options.get("accuracy_max", math.inf))
    return settings_for({"accuracy0": first, **options, "eps": eps})


def _row(
    problem: Problem, c: Settings, result: Result, lipschitz: float, gap: float, label: str
) -> Row:
    sigma0 = result.outcome.sigma0
    row = results_row(result) | as_stored(c) | {"eps": c.eps[0], "problem": problem.name}
    row |= {"lipschitz": lipschitz, "f_gap": gap, "constants": label}
    if math.isfinite(lipschitz + gap) and not result.has_left_the_theory:
        bounds = theorem(c, sigma0 if sigma0 > 0 else 1.0, lipschitz, gap)
        row["accuracy_bound"] = bounds.accuracy_reductions
        row["log10_f_evals_bound"] = bounds.log_f_evals
        row["log10_derivative_evals_bound"] = bounds.log_derivative_evals
    return {name: row.get(name) for name in COLUMNS}


def _summarized(rows: list[Row]) -> EpsSweep:
    fitted, uncertainty = fit(rows)
    rows = [row | {"fitted_exponent": fitted, "fitted_uncertainty": uncertainty} for row in rows]
    return EpsSweep(rows, rows[0]["exponent"], fitted, uncertainty)
