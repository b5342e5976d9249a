"""A solver that is judged at q = 2."""

from pathlib import Path

import numpy as np
import pytest
from conftest import arqp, read_csv, solved

from arqp_cli import minimize

SADDLE = """
import numpy as np
fun = lambda x: x[0] ** 2 + (x[1] ** 2 - 1) ** 2
jac = lambda x: np.array([2 * x[0], 4 * x[1] * (x[1] ** 2 - 1)])
hess = lambda x: np.diag([2, 12 * x[1] ** 2 - 4])
problem = dict(fun=fun, jac=jac, hess=hess, x0=[1.0, 0.0])

def stop(fun, x0):
    return [0.0, 0.0]

def escape(fun, x0, jac):
    for x in np.zeros(2), np.array([0.0, 1.0]):
        jac(x)
    raise AssertionError("the run should have ended")
"""


@pytest.fixture(autouse=True)
def model(in_empty_folder):
    Path("m.py").write_text(SADDLE)


@pytest.mark.parametrize("solver", ["m.py:stop", "bfgs"])
def test_a_saddle_passes_only_at_order_1(solver):
    assert solved("m.py:problem", "--solver", solver)["f"] == pytest.approx(1)
    row = solved("m.py:problem", "--solver", solver, "--q", 2, status=1)
    assert (row["q"], row["status"], row["phi"][1]) == (2, "stalled", 2)
    assert row["message"].count("least curvature is -4") == 1
    assert solved("m.py:problem", "--solver", solver, "--q", 2, "--eps", "1e-5,5", "--f-scale", 9)


def test_a_solver_goes_on_past_a_saddle_and_is_not_charged_for_the_test():
    row = solved("m.py:problem", "--solver", "m.py:escape", "--q", 2)
    assert (row["x"], row["certificate"], row["derivative_evals"]) == ([0, 1], "proved", 2)


@pytest.mark.parametrize(("slope", "passes"), [(1.0, True), (1e-9, False)])
def test_only_a_gradient_that_holds_a_bound_excuses_negative_curvature(slope, passes):
    functions = {"jac": lambda x: slope - 0.2 * x, "hess": lambda x: -0.2, "bounds": [(0, 1)]}
    result = minimize(lambda x: slope * x[0] - 0.1 * x[0] ** 2, [0.0], **functions,
                      solver="l-bfgs-b", q=2)  # fmt: skip
    assert result.success == passes and np.array_equal(result.x, [0])


@pytest.mark.parametrize(("coupling", "passes"), [(3.0, True), (-3.0, False)])
@pytest.mark.parametrize("side", [(0, 2), (-2, 0)])
def test_curvature_that_a_corner_blocks_does_not_count(coupling, passes, side):
    hessian = np.array([[1, coupling], [coupling, 1]])
    functions = {"jac": lambda x: hessian @ x, "hess": lambda x: hessian, "bounds": [side] * 2}
    result = minimize(lambda x: x @ hessian @ x / 2, [0, 0], **functions, solver="l-bfgs-b", q=2)
    assert (result.success, result.phi[1]) == (passes, pytest.approx(0 if passes else 1))


def test_a_grid_judges_a_peer_at_each_order_up_to_2():
    with pytest.warns(UserWarning, match="--q is 2 for a peer"):
        arqp("sweep", "BEALE", "--solver", "bfgs", "--q", 1, "--q", 2, "--q", 3, "--out", "r.csv")
    assert sorted(row["q"] for row in read_csv("r.csv")) == ["1", "2"]
