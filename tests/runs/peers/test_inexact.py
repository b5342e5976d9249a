"""Peers on inexact values: a fixed accuracy for any solver, and the oracle for the user's."""

import json
import math
from pathlib import Path

import numpy as np
import pytest
from conftest import arqp, read_csv, solved
from scipy.optimize import rosen, rosen_der, rosen_hess
from test_bounds_and_limits import installed

from arqp_cli import Adjustable, InputError, minimize

SOLVERS = """
import functools, json
import numpy as np

def asks(fun, x0, oracle):
    requests = (0, 1e-3), (0, 1e-3), (1, 1e-2), (2, 1e-1), (1, 1e-6), (3, 1e-1)
    answers = [oracle(x0, *request) for request in requests]
    seen = [[np.asarray(value).tolist(), bound] for value, bound, _ in answers]
    with open("seen.json", "w") as file:
        json.dump([*seen, fun(x0)], file)
    return x0

def looks(fun, x0, jac, hess, **options):
    assert "oracle" not in options
    with open("seen.json", "w") as file:
        json.dump([fun(x0), jac(x0).tolist(), hess(x0).tolist()], file)
    return x0

def newton(fun, x, oracle, accuracy=1e-9):
    while True:
        x = x - np.linalg.solve(oracle(x, 2, accuracy).value, oracle(x, 1, accuracy).value)

def trusts(fun, x0, oracle):
    assert not oracle(x0, 1, 1e3).value.any()
    return x0

def tightens(fun, x0, oracle):
    for accuracy in 1e-1, 1e-2, 1e-3:
        oracle(x0, 0, accuracy)
    return x0

made = functools.partial(newton, accuracy=1e-10)
hidden = eval("lambda fun, x0, oracle: x0")

def odd_order(fun, x0, oracle):
    oracle(x0, 1.5, 0.1)

def odd_accuracy(fun, x0, oracle):
    oracle(x0, 1, -1)
"""
X0 = np.array([-1.2, 1.0])
TRUE = [rosen(X0), rosen_der(X0), rosen_hess(X0), np.zeros((2, 2, 2))]
TRUE[3][0, 0, 0] = 2400 * X0[0]
TRUE[3][0, 0, 1] = TRUE[3][0, 1, 0] = TRUE[3][1, 0, 0] = -400


@pytest.fixture(autouse=True)
def solvers(in_empty_folder):
    Path("mine.py").write_text(SOLVERS)


def seen():
    return json.loads(Path("seen.json").read_text())


def error(value, order):
    return np.linalg.norm(np.ravel(value - TRUE[order]))


def price(value, bound):
    return (math.log10(np.linalg.norm(np.ravel(value)) / bound) / 16) ** 2


def test_the_oracle_errs_as_asked_and_each_request_is_counted_and_costed():
    row = solved("ROSENBR", "--solver", "mine.py:asks", status=1)
    *answers, exact = seen()
    assert [bound for _, bound in answers] == [1e-3, 1e-3, 1e-2, 1e-1, 1e-6, 1e-1]
    for (value, bound), order in zip(answers, (0, 0, 1, 2, 1, 3), strict=True):
        # Frobenius's norm is at most √2 times the induced one here.
        assert 0.4 * bound < error(np.array(value), order) < 2**0.5 * bound
    assert exact == pytest.approx(TRUE[0], rel=1e-14)
    counts = [row[name] for name in ("f_evals", "derivative_evals", "d1_evals", "d3_evals")]
    assert (row["oracle"], counts) == ("noise", [3, 2, 2, 1])
    prices = [price(*answer) for answer in answers]
    assert row["f_cost"] == pytest.approx(sum(prices[:2]) + 1)
    assert row["derivative_cost"] == pytest.approx(sum(prices[2:]))


def test_a_fixed_accuracy_overrides_every_request_but_for_exact_orders():
    flags = "--fixed-accuracy", 1e-4, "--exact-orders", 2
    solved("ROSENBR", "--solver", "mine.py:asks", *flags, status=1)
    assert [bound for _, bound in seen()[:-1]] == [1e-4, 1e-4, 1e-4, 0, 1e-4, 1e-4]


def test_a_solver_without_the_oracle_sees_the_fixed_error():
    row = solved("ROSENBR", "--solver", "mine.py:looks", "--fixed-accuracy", 1e-3, status=1)
    for order, value in enumerate(seen()):
        assert 4e-4 < error(np.array(value), order) < 1.5e-3
    assert row["f_cost"] + row["derivative_cost"] == pytest.approx(
        sum(price(value, 1e-3) for value in seen())
    )
    assert (row["fixed_accuracy"], row["floor_hits"]) == (1e-3, 0)


def test_a_gradient_that_only_looks_small_is_no_solution():
    row = solved("ROSENBR", "--solver", "mine.py:trusts", "--noise", "adversarial", status=1)
    assert row["phi"] == [pytest.approx(np.linalg.norm(TRUE[1]))]


@pytest.mark.parametrize("solver", ["arqp", "ipopt", "galahad-tru", "trust-exact", "l-bfgs-b"])
def test_any_solver_converges_at_a_fine_accuracy_and_not_at_a_rough_one(solver):
    flags = "--solver", installed(solver), "--max-iter", 200, "--fixed-accuracy"
    row = solved("ROSENBR", *flags, 1e-12)
    assert np.linalg.norm(rosen_der(np.array(row["x"]))) <= 1e-5
    assert row["f_cost"] < row["f_evals"]
    assert solved("ROSENBR", *flags, 0.1, "--noise", "adversarial", status=1)["grad_norm"] > 1e-5


@pytest.mark.parametrize("variant", ["paper", "lean"])
@pytest.mark.parametrize("accuracy", [1e-2, 1e-7, 1e-12])
def test_arqp_keeps_its_rules_at_a_fixed_accuracy(variant, accuracy):
    given = {"jac": rosen_der, "hess": rosen_hess, "variant": variant, "audit": True}
    result = minimize(rosen, X0, fixed_accuracy=accuracy, **given)
    assert result.audit_violations == 0
    assert result.success == (np.linalg.norm(rosen_der(result.x)) <= 1e-5) == (accuracy < 1e-5)


def test_a_simulation_gives_its_own_oracle():
    tols = []
    simulation = Adjustable(lambda x, tol: tols.append(tol) or rosen(x) + tol)
    minimize(simulation, X0, solver="mine.py:tightens")
    assert max(tols) > 1e-4


def test_a_grid_of_oracles_multiplies_only_the_solvers_that_take_one():
    flags = [word for name in ("made", "looks") for word in ("--solver", f"mine.py:{name}")]
    flags += "--oracle", "noise", "--oracle", "precision", "--jobs", 1, "--histories", "h"
    arqp("sweep", "ROSENBR", "--source", "embedded", *flags, "--out", "r.csv")
    assert {(row["solver"], row["oracle"], row["status"]) for row in read_csv("r.csv")} == {
        ("mine.py:made", "noise", "converged"),
        ("mine.py:made", "precision", "converged"),
        ("mine.py:looks", "exact", "stalled"),
    }


def test_a_history_holds_true_values():
    flags = "--solver", "mine.py:tightens", "--jobs", 1, "--histories", "h", "--out", "r.csv"
    arqp("sweep", "ROSENBR", "--source", "embedded", *flags)
    (path,) = Path("h").iterdir()
    assert json.loads(path.read_text())["f"] == [pytest.approx(TRUE[0], rel=1e-14)]


@pytest.mark.parametrize(
    ("name", "words"),
    [("hidden", "wrap it"), ("odd_order", "from 0 to 8, not 1.5"), ("odd_accuracy", "at least 0")],
)
def test_a_misuse_of_the_oracle_is_named(name, words):
    assert words in arqp("solve", "ROSENBR", "--solver", f"mine.py:{name}", status=2).stderr


def test_a_bad_or_idle_fixed_accuracy_is_named():
    with pytest.raises(InputError, match="fixed_accuracy must be at least 0"):
        minimize(rosen, X0, fixed_accuracy=-1)
    with pytest.warns(UserWarning, match="--fixed-accuracy has no effect with --oracle exact"):
        solved("ROSENBR", "--oracle", "exact", "--fixed-accuracy", 1e-3)
