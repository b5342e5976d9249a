import importlib.util
from pathlib import Path

import numpy as np
import pytest
from conftest import arqp, read_csv, solved
from scipy.optimize import rosen, rosen_der, rosen_hess

from arqp_cli import minimize
from arqp_cli.settings.choices import PEERS

MODEL = """
import numpy as np
from scipy.optimize import rosen, rosen_der, rosen_hess

def guarded(function):
    def call(x):
        assert x[0] <= 0.5
        return function(x)
    return call

fun, jac, hess = map(guarded, (rosen, rosen_der, rosen_hess))
boxed = dict(fun=fun, jac=jac, hess=hess, x0=[-1.2, 1], bounds=[(None, 0.5), (None, None)])
fixed = boxed | dict(x0=[0.5, 1], bounds=[(0.5, 0.5), (None, None)])
# In rounded arithmetic x − g is x here, though no bound is near.
far = dict(fun=lambda x: 1e-3 * x[0], jac=lambda x: np.full(1, 1e-3), x0=[1e15], bounds=[(0, None)])
"""
SOLVERS = """
import numpy as np
from scipy.optimize import minimize

def slsqp(fun, x0, jac, bounds):
    return minimize(fun, x0, jac=jac, bounds=bounds, method="SLSQP", tol=1e-16)

def rounds(fun, x0, **options):
    fun(x := [np.nextafter(0.5, 1), 0.25])
    return x

def leaves(fun, x0, **options):
    fun([1, 1])

def returns_outside(fun, x0, **options):
    return [1, 0.25]

def stays(fun, x0, **options):
    return x0

def unaware(fun, x0):
    return x0
"""


@pytest.fixture(autouse=True)
def files(in_empty_folder):
    Path("model.py").write_text(MODEL)
    Path("mine.py").write_text(SOLVERS)


def installed(name):
    if name in PEERS and PEERS[name].needs and not importlib.util.find_spec(PEERS[name].needs[0]):
        pytest.skip(f"{name} is not installed")
    return name


@pytest.mark.parametrize("problem", ["boxed", "fixed"])
@pytest.mark.parametrize(
    "solver", ["galahad-trb", "ipopt", "l-bfgs-b", "cobyqa", "mine.py:slsqp", "mine.py:rounds"]
)
def test_a_peer_finds_the_minimizer_on_a_bound(solver, problem):
    row = solved(f"model.py:{problem}", "--solver", installed(solver))
    np.testing.assert_allclose(row["x"], [0.5, 0.25], atol=2e-5)
    assert row["x"][0] <= 0.5
    assert row["message"] == "‖P(x − g) − x‖ is within eps"


@pytest.mark.parametrize("name", ["leaves", "returns_outside"])
def test_a_solver_that_leaves_the_bounds_is_told_where(name):
    row = solved("model.py:boxed", "--solver", f"mine.py:{name}", status=1)
    assert row["status"] == "evaluation_error"
    assert row["message"] == "the solver left the bounds: x[0] = 1 is not in [-inf, 0.5]"


def test_a_large_x_does_not_hide_the_gradient():
    assert solved("model.py:far", "--solver", "mine.py:stays", status=1)["phi"] == [1e-3]


def test_a_peer_without_bounds_gives_a_row_that_says_why():
    flags = "--solver", "bfgs", "--solver", "mine.py:unaware", "--jobs", 1
    arqp("sweep", "model.py:boxed", *flags, "--out", "r.csv")
    first, second = read_csv("r.csv")
    assert first["status"] == second["status"] == "load_error"
    assert "bfgs cannot take bounds" in first["message"]
    assert "has no argument `bounds`" in second["message"]


@pytest.mark.parametrize("solver", ["galahad-trb", "galahad-arc", "ipopt", "l-bfgs-b"])
def test_a_limit_beyond_32_bits_is_no_limit(solver):
    usual = solved("ROSENBR", "--solver", installed(solver))
    assert solved("ROSENBR", "--solver", solver, "--max-iter", 3_000_000_000)["x"] == usual["x"]


def test_cobyqa_is_charged_for_values_alone():
    row = solved("ROSENBR", "--solver", "cobyqa")
    assert row["grad_norm"] <= 1e-5
    assert (row["njev"], row["nhev"], row["nfev"] > 50) == (0, 0, True)


@pytest.mark.parametrize(("solver", "limit"), [("bfgs", 5), ("bfgs-2-point", 15)])
def test_the_limit_says_what_it_counts(solver, limit):
    row = solved("ROSENBR", "--solver", solver, "--max-iter", 5, status=1)
    assert row["message"] == f"reached the limit of {limit} evaluations of f after the first"
    assert row["f_evals"] == limit + 1


@pytest.mark.parametrize("solver", ["galahad-trb", "ipopt", "l-bfgs-b", "cobyqa", "mine.py:slsqp"])
def test_the_limit_on_calls_is_reached_and_not_passed(solver):
    row = solved("HS38", "--solver", installed(solver), "--max-calls", 7, status=1)
    assert (row["status"], row["nfev"]) == ("max_calls", 7)


@pytest.mark.parametrize("solver", ["galahad-tru", "ipopt"])
@pytest.mark.parametrize("name", ["fun", "jac", "hess"])
def test_an_exception_comes_out_of_compiled_code_as_it_went_in(solver, name):
    given, calls = {"fun": rosen, "jac": rosen_der, "hess": rosen_hess}, []
    function = given[name]

    def failing(x):
        calls.append(x)
        if len(calls) == 12:
            raise KeyboardInterrupt
        return function(x)

    with pytest.raises(KeyboardInterrupt):
        minimize(x0=[-1.2, 1], solver=installed(solver), **given | {name: failing})
    assert len(calls) == 12


@pytest.mark.parametrize("solver", ["trf", "ipopt", "l-bfgs-b", "galahad-trb"])
@pytest.mark.parametrize(("second", "x"), [("(None, None)", [0.5, 0.25]), ("(1, 1)", [0.5, 1])])
@pytest.mark.parametrize("form", ["np.array", "csr_array"])
def test_fixed_variables(solver, second, x, form):
    if (needs := PEERS[solver].needs) and not importlib.util.find_spec(needs[0]):
        pytest.skip(f"needs {needs[1]}")
    Path("fit.py").write_text(
        "import numpy as np\n"
        "from scipy.sparse import csr_array\n"
        "problem = dict(residuals=lambda x: [10 * (x[1] - x[0] ** 2), 1 - x[0]], x0=[0.5, 1],\n"
        f"    jac=lambda x: {form}([[-20 * x[0], 10], [-1, 0]]), bounds=[(0.5, 0.5), {second}])"
    )
    assert solved("fit.py:problem", "--solver", solver)["x"] == pytest.approx(x)
