"""The command line and Python choose the same run, and tables of the last release resume."""

import runpy
import shutil
from pathlib import Path

import numpy as np
import pytest
from conftest import DATA, arqp, read_csv, solved
from scipy.optimize import rosen, rosen_der, rosen_hess

from arqp_cli import InputError, least_squares, load_problem, minimize

MODEL = """from scipy.optimize import rosen, rosen_der, rosen_hess
from arqp_cli import Adjustable
values = {"fun": rosen, "x0": [-1.2, 1]}
slopes = values | {"jac": rosen_der}
whole = slopes | {"hess": rosen_hess}
simulation = values | {"fun": Adjustable(lambda x, tol: (rosen(x), rosen_der(x)), jac=True)}
"""
GIVEN = {
    "values": {},
    "slopes": {"jac": rosen_der},
    "whole": {"jac": rosen_der, "hess": rosen_hess},
}


@pytest.mark.parametrize("oracle", ["exact", "secant", "noise", "finite-difference"])
@pytest.mark.parametrize("name", GIVEN)
def test_both_doors_make_the_same_run(name, oracle):
    Path("model.py").write_text(MODEL)
    row = solved(f"model.py:{name}", "--oracle", oracle, "--max-iter", 8, status=1)
    result = minimize(rosen, [-1.2, 1], oracle=oracle, max_iter=8, **GIVEN[name])
    assert (row["x"], row["f_evals"]) == (list(result.x), result.f_evals)
    assert row["omega"] == (1e-4 if (name, oracle) == ("whole", "exact") else 0.02)


def test_a_table_of_the_last_release_resumes():
    Path("model.py").write_text(MODEL)
    shutil.copy(DATA / "release2.csv", "t.csv")
    before = [(row["run"], row["seconds"]) for row in read_csv("t.csv")]
    names = ["ROSENBR", *(f"model.py:{name}" for name in ("values", "whole", "simulation"))]
    for flags in "", "--oracle exact --oracle secant", "--variant lean", "--solver bfgs":
        said = arqp("sweep", *names, "--source", "embedded", "--out", "t.csv", *flags.split())
        assert "are there already" in said.stderr
    assert [(row["run"], row["seconds"]) for row in read_csv("t.csv")] == before


@pytest.mark.parametrize("oracle", ["noise", "precision", "finite-difference", "subsample"])
def test_a_secant_matrix_goes_with_any_oracle(oracle):
    problem = load_problem("BARD", "embedded")
    result = minimize(problem, oracle=oracle, curvature="secant", audit=True)
    assert (result.success, result.nhev, result.audit_violations) == (True, 0, 0)


def test_the_secant_oracle_is_exact_values_with_that_curvature():
    first = solved("BEALE", "--oracle", "secant")
    second = solved("BEALE", "--oracle", "exact", "--curvature", "secant")
    assert (first["run"], first["x"], first["curvature"]) == (second["run"], second["x"], "secant")
    with pytest.raises(InputError, match="take oracle exact"):
        minimize(rosen, [0, 0], oracle="secant", curvature="hessian")


def test_a_perturbed_start_follows_the_seed_and_not_the_solver():
    def start(*flags):
        return solved("ROSENBR", "--perturb", 0.1, "--max-iter", 0, *flags, status=1)

    ours, again, peer = start(), start("--seed", 1), start("--solver", "bfgs", "--seed", 1)
    assert 0 < np.abs(np.array(ours["x"]) / [-1.2, 1] - 1).max() <= 0.1
    assert ours["f0"] == pytest.approx(rosen(ours["x"]))
    assert ours["f0"] != again["f0"] == peer["f0"]
    with pytest.raises(InputError, match="perturb must be at least 0"):
        minimize(rosen, [0, 0], perturb=-1)


FIT = """import numpy as np
t = np.linspace(0, 4, 30)
data = 2.5 * np.exp(-1.3 * t) + 0.01 * np.cos(9 * t)
fit = {"residuals": lambda b: 1e-6 * (b[0] * np.exp(-b[1] * t) - data), "x0": [1, 1]}
"""


@pytest.mark.parametrize(
    "options", [{}, {"oracle": "exact"}, {"eps": 1e-18}, {"ftol": 1e-3}, {"variant": "paper"}]
)
def test_a_model_file_with_residuals_runs_as_least_squares_does(options):
    Path("fit.py").write_text(FIT)
    row = solved("fit.py:fit", *(f"--{name}={value}" for name, value in options.items()))
    fit = least_squares(runpy.run_path("fit.py")["fit"]["residuals"], [1, 1], **options)
    assert (row["x"], row["status"], row["f_evals"]) == (list(fit.x), fit.reason, fit.f_evals)
    # The gradient at the start is 1e-12, which the usual ε would pass.
    assert row["x"] == pytest.approx([2.5, 1.3], abs=0.02)
    assert (row["curvature"], row["eps"]) == ("gauss-newton", [1e-18] if "eps" in options else None)


def test_a_fit_with_and_without_the_usual_eps_are_two_runs():
    Path("fit.py").write_text(FIT)
    for flags in (), ("--eps", 1e-5), (), ("--eps", 1e-5):
        arqp("sweep", "fit.py:fit", "--out", "t.csv", "--jobs", 1, *flags)
    assert [(row["status"], row["eps"]) for row in read_csv("t.csv")] == [
        ("settled", ""),
        ("converged", "1e-05"),
    ]
    arqp("report", "t.csv", "--out", "t.html")
    assert "no gradient test" in arqp("solve", "fit.py:fit", "--plot", "fit.png").stdout


def test_a_released_row_with_the_usual_eps_resumes_when_that_is_given():
    Path("model.py").write_text(MODEL)
    shutil.copy(DATA / "release2.csv", "t.csv")
    assert (
        "there already" in arqp("sweep", "model.py:whole", "--eps", 1e-5, "--out", "t.csv").stderr
    )
