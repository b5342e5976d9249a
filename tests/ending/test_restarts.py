"""Restarts are marked, and on every other iteration σ follows Step 4."""

import itertools
from pathlib import Path

import numpy as np
import pytest
from conftest import arqp, read_csv
from scipy.optimize import rosen, rosen_der, rosen_hess

from arqp_cli import load_problem, minimize
from arqp_cli.core.algorithm import Method
from arqp_cli.ending.ending import Ending
from arqp_cli.methods.paper import Cause, Paper, Restart

MODEL = """import numpy as np
def fun(x):
    return np.nan if x[0] < 0 else 100 * (x[0] - x[1] ** 2 + 0.5) ** 2 + (x[1] - 1.2) ** 2
def jac(x):
    return np.array([200, -400 * x[1]]) * (x[0] - x[1] ** 2 + 0.5) + [0, 2 * (x[1] - 1.2)]
def hess(x):
    u, v = x
    return np.array([[200, -400 * v], [-400 * v, 1200 * v * v - 400 * (u + 0.5) + 2]])
problem = {"fun": fun, "jac": jac, "hess": hess, "x0": [0.05, 0.1]}
"""
exec(MODEL, NAMES := {})
EDGE = NAMES["problem"]


def test_the_trace_says_why_sigma_falls_after_a_failure():
    Path("edge.py").write_text(MODEL)
    said = arqp(
        "solve", "edge.py:problem", "--oracle", "exact", "--audit", "--trace", "t.csv"
    ).stdout
    assert all(words in said for words in ("proved", "no violations", "restarts"))
    pairs = [
        (a, b) for a, b in itertools.pairwise(read_csv("t.csv")) if a["kind"] == "unsuccessful"
    ]
    assert {(float(b["sigma"]) < float(a["sigma"]), b["restart"]) for a, b in pairs} == {
        (True, "edge"),
        (False, ""),
    }


@pytest.mark.parametrize("given", [{}, {"variant": "lean"}, {"hess": None}])
def test_a_restart_shows_in_the_result_the_progress_and_the_plot(given, capsys):
    result = minimize(**EDGE | given, audit=True, verbose=True)
    assert (result.success, result.audit_violations) == (True, 0)
    assert 1 <= result.history["restart"].count("edge") <= result.restarts
    assert "restart (edge)" in capsys.readouterr().out
    assert "restart" in result.plot().axes[2].get_legend_handles_labels()[1]


def test_revised_error_bounds_are_a_restart():
    result = minimize(lambda x: round(rosen(x), 4), [-1.2, 1], jac=rosen_der, hess=rosen_hess)
    assert result.success and "errors" in result.history["restart"]
    assert minimize(rosen, [-1.2, 1], jac=rosen_der, hess=rosen_hess).restarts == 0


def test_the_bound_on_iterations_allows_for_restarts():
    result = minimize(**EDGE, gamma1=0.5, gamma2=2.0, sigma0=1.0, sigma_min=1e-3)
    plain = 2 * result.successful + np.log2(result.sigma_max)
    assert result.iteration_bound == pytest.approx(
        plain + result.restarts * np.log2(1e3 * result.sigma_max)
    )


def test_the_audit_finds_a_restart_that_is_not_marked(monkeypatch):
    def unmarked(ending, *given):
        restart(ending, *given)
        ending._cause = ""

    restart = Ending._restart
    monkeypatch.setattr(Ending, "_restart", unmarked)
    assert minimize(**EDGE, audit=True).audit_violations


@pytest.mark.parametrize("cause", Cause)
def test_the_audit_finds_a_restart_without_its_cause(monkeypatch, cause):
    def restarting(ending, trial):
        stop, method = review(ending, trial), ending._method
        if method.k == 1:
            ending._restart(Restart(cause, method.point.without_values()))
        return stop

    review = Ending._review
    monkeypatch.setattr(Ending, "_review", restarting)
    assert minimize(load_problem("SISSER", "embedded"), audit=True).audit_violations == 1


@pytest.mark.parametrize("variant", ["paper", "lean"])
@pytest.mark.parametrize("curvature", ["hessian", "gauss-newton", "secant"])
def test_the_audit_checks_step_4_with_any_curvature(monkeypatch, variant, curvature):
    def violations():
        given = {"variant": variant, "curvature": curvature, "max_iter": 40, "gamma2": 1e3}
        return minimize(load_problem("CUBE", "embedded"), audit=True, **given).audit_violations

    assert violations() == 0
    monkeypatch.setattr(Method, "sigma_interval", lambda method, rho: (method.sigma_min, 1e300))
    assert violations() > 0


def test_the_audit_finds_a_sigma_that_changes_in_step_5(monkeypatch):
    def changing(method, needs):
        record = improve(method, needs)
        method.sigma *= 0.99
        return record

    improve = Method._improve_accuracy
    monkeypatch.setattr(Method, "_improve_accuracy", changing)
    assert minimize(
        load_problem("ROSENBR", "embedded"), oracle="noise", audit=True
    ).audit_violations


def test_a_subclass_of_paper_overrides_step_4_alone(monkeypatch):
    class Halving(Paper):
        def next_sigma(self, trial):
            return trial.sigma * (0.5 if trial.accepted else 4.0)

    monkeypatch.setattr("arqp_cli.runs.run.method_for", Halving)
    result = minimize(load_problem("ROSENBR", "embedded"), p=3, sigma0=1.0)
    sigmas = np.array(result.history["sigma"])
    assert (result.certificate, set(sigmas[1:] / sigmas[:-1])) == ("proved", {0.5, 4.0})


def test_a_steep_smooth_rise_is_not_taken_for_an_edge():
    """Near this minimizer, long steps in a flat direction raise f like their fourth power."""
    result = minimize(load_problem("PALMER3", "embedded"), variant="lean")
    assert (result.success, result.fun) == (True, pytest.approx(2265.95822))
