import importlib.util
from pathlib import Path

import numpy as np
import pytest
import scipy.optimize
from conftest import solved
from forms import FORMS, X0, Tally, essence
from scipy.optimize import rosen

from arqp_cli import minimize, scipy_method
from arqp_cli.settings.choices import PEERS

MODEL = """
from scipy.optimize import rosen

def fun(x):
    with open("calls", "a") as file:
        file.write(".")
    return rosen(x)

problem = {"fun": fun, "x0": [-1.2, 1.0]}
"""


@pytest.mark.parametrize("form", FORMS)
def test_the_budget_is_never_exceeded_and_changes_nothing_else(form):
    whole = minimize(**FORMS[form](Tally()))
    for budget in {1, 2, whole.nfev // 2, whole.nfev - 1}:
        result = minimize(**FORMS[form](tally := Tally()), max_calls=budget)
        assert result.nfev == tally.calls["f"] <= budget
        if budget <= whole.nfev // 2:
            assert (result.reason, result.status, result.success) == ("max_calls", 7, False)
    assert essence(minimize(**FORMS[form](Tally()), max_calls=whole.nfev)) == essence(whole)


@pytest.mark.parametrize("form", ["f alone", "jac", "hess"])
def test_the_result_is_the_lowest_point_that_was_accepted(form):
    for budget in range(1, 60, 3):
        points = [X0]
        result = minimize(**FORMS[form](Tally()), max_calls=budget, callback=points.append)
        assert result.fun == rosen(result.x) <= min(map(rosen, points))


@pytest.mark.parametrize("name", ["maxfev", "maxfun", "max_nfev"])
def test_scipy_s_names(name):
    result = scipy.optimize.minimize(rosen, -np.ones(20), method=scipy_method, options={name: 100})
    assert (result.nfev, result.reason) == (100, "max_calls")


@pytest.mark.parametrize("solver", [name for name in PEERS if name not in ("trf", "lm")])
@pytest.mark.parametrize("form", ["f alone", "paired", "hess"])
def test_peers(solver, form):
    if (needs := PEERS[solver].needs) and not importlib.util.find_spec(needs[0]):
        pytest.skip(f"{needs[1]} is not installed")
    for budget in 1, 9:
        given = FORMS[form](tally := Tally()) | {"p": None, "q": None}
        result = minimize(**given, solver=solver, max_calls=budget)
        assert result.reason == "max_calls"
        assert result.nfev == tally.calls["f"] <= budget
        assert rosen(result.x) <= rosen(X0)


def test_the_users_own_solver_cannot_swallow_the_end():
    Path("mine.py").write_text(
        "def solve(fun, x0):\n"
        "    while True:\n"
        "        try:\n"
        "            fun(x0 := x0 + 0.01)\n"
        "        except Exception:\n"
        "            pass\n"
    )
    row = solved("ROSENBR", "--solver", "mine.py:solve", "--max-calls", 5, status=1)
    assert (row["status"], row["nfev"]) == ("max_calls", 5)
    assert row["f"] == pytest.approx(rosen([-1.15, 1.05]))


@pytest.mark.parametrize("flags", [("--oracle", "secant"), ("--oracle", "noise"), ("--audit",)])
def test_the_report_and_the_audit_leave_cells_empty(flags):
    Path("model.py").write_text(MODEL)
    row = solved("model.py:problem", "--max-calls", 40, *flags, status=1)
    assert (row["status"], row["nfev"], len(Path("calls").read_text())) == ("max_calls", 40, 40)
    assert (row["f"], row["min_eig"]) == (rosen(row["x"]), None)


def test_true_values_of_a_cutest_problem_are_free():
    row = solved("ROSENBR", "--max-calls", 6, "--audit", status=1)
    assert (row["status"], row["nfev"], row["audit_violations"]) == ("max_calls", 6, 0)
    assert row["grad_norm"] == pytest.approx(np.linalg.norm(scipy.optimize.rosen_der(row["x"])))


def test_hess_inv_keeps_to_the_budget():
    result = minimize(**FORMS["f alone"](tally := Tally()), max_calls=30)
    with pytest.warns(UserWarning, match="raise max_calls"):
        assert np.isnan(result.hess_inv).all()
    assert result.nfev == tally.calls["f"] == 30
