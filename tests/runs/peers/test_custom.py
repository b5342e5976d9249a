import json
from pathlib import Path

import pytest
from conftest import arqp, solved

SOLVERS = """
import scipy.optimize

def boast(fun, x0, **options):
    return scipy.optimize.OptimizeResult(x=x0, success=True)

def newton(fun, x0, jac, hess, **options):
    import numpy as np
    while True:
        x0 = x0 - np.linalg.solve(hess(x0), jac(x0))

def forever(fun, x0, **options):
    while True:
        x0 = x0 + 1e-9
        fun(x0)

def stuck(call):
    def solve(fun, x0, jac, hess, hessp):
        while True:
            eval(call)
    return solve

on_f, on_jac, on_hess, on_hessp = map(stuck, ["fun(x0)", "jac(x0)", "hess(x0)", "hessp(x0, x0)"])

def only_hessians(fun, x0, hess):
    while True:
        hess(x0 := x0 + 1e-9)
"""


@pytest.fixture(autouse=True)
def solvers(in_empty_folder):
    Path("mine.py").write_text(SOLVERS)


def test_its_own_claim_counts_for_nothing():
    assert solved("ROSENBR", "--solver", "mine.py:boast", status=1)["status"] == "stalled"


def test_our_test_stops_it_and_our_counters_count():
    row = solved("ROSENBR", "--solver", "mine.py:newton")
    # Newton's method takes five steps from (−1.2, 1) to this tolerance.
    assert (row["status"], row["njev"], row["nhev"]) == ("converged", 6, 6)


def test_our_limits_stop_it():
    row = solved("ROSENBR", "--solver", "mine.py:forever", "--time-limit", 0.2, status=1)
    assert row["status"] in ("time_limit", "max_iterations")


@pytest.mark.parametrize("name", ["on_f", "on_jac", "on_hess"])
def test_a_solver_that_stays_at_one_point_is_stalled(name):
    row = solved("ROSENBR", "--solver", f"mine.py:{name}", status=1)
    assert (row["status"], row["message"]) == ("stalled", "the solver keeps evaluating one point")


def test_hessians_and_products_are_under_the_limits_too():
    row = solved("ROSENBR", "--solver", "mine.py:on_hessp", "--time-limit", 0.2, status=1)
    assert row["status"] == "time_limit"
    row = solved("ROSENBR", "--solver", "mine.py:only_hessians", "--max-iter", 20, status=1)
    assert row["status"] == "max_iterations"


def test_histories_give_profiles_on_the_decrease_of_f():
    flags = "--solver", "mine.py:newton", "--solver", "bfgs", "--source", "embedded", "--jobs", 1
    arqp("sweep", "ROSENBR", "BEALE", *flags, "--out", "r.csv", "--histories", "h")
    runs = [json.loads(path.read_text()) for path in Path("h").iterdir()]
    assert len(runs) == 4
    for run in runs:
        assert (len(run["x"]), run["nfev"]) == (2, sorted(run["nfev"]))
    arqp("report", "r.csv", "--histories", "h", "--export", "out", "--format", "svg")
    assert len(list(Path("out").glob("*decrease*"))) >= 4
