import numpy as np
import pytest
from conftest import arqp, read_csv
from numpy.linalg import norm
from scipy.optimize import rosen, rosen_der, rosen_hess

from arqp_cli import Adjustable, InputError, least_squares, load_problem, minimize

START = np.array([-1.2, 1.0])
TIMES = np.linspace(0, 3, 20)
RUNS = {
    "paper": {"jac": rosen_der, "hess": rosen_hess},
    "lowest": {"jac": rosen_der, "hess": rosen_hess, "sigma_rule": "lowest"},
    "lean": {"jac": rosen_der, "hess": rosen_hess, "variant": "lean"},
    "cubic": {"jac": rosen_der, "hess": rosen_hess, "variant": "lean", "p": 3, "q": 2},
    "secant": {"jac": rosen_der},
    "box": {"jac": rosen_der, "bounds": [(-2, 0.8), (0.2, 2)]},
}


def longest_step(solve, x0):
    path = [np.array(x0, float)]
    result = solve(lambda x: path.append(x.copy()))
    assert result.success
    return norm(np.diff(path, axis=0), axis=1).max(), result


@pytest.mark.parametrize("run", RUNS)
@pytest.mark.parametrize("limit", [0.02, 0.1])
def test_no_step_is_longer_than_max_step(run, limit):
    def solve(callback):
        return minimize(rosen, START, **RUNS[run], max_step=limit, callback=callback)

    longest, result = longest_step(solve, START)
    assert 0.8 * limit < longest <= limit >= np.nanmax(result.history["step_norm"])
    assert result.nit < 30 + 6 / limit


@pytest.mark.parametrize("options", [{"p": 1}, {"variant": "lean"}])
def test_nor_is_a_steepest_descent_step_or_an_extrapolated_one(options):
    def solve(callback):
        parts = {"jac": lambda x: 4 * x**3, "hess": lambda x: np.diag(12 * x**2)}
        return minimize(
            lambda x: np.sum(x**4),
            [9, 5],
            **parts,
            **options,
            eps=1e-2,
            max_step=1,
            callback=callback,
        )

    assert longest_step(solve, [9, 5])[0] <= 1


@pytest.mark.parametrize("is_simulation", [False, True])
def test_nor_is_a_fit_s_in_units_of_its_own(is_simulation):
    def residuals(x, *tol):
        return x[0] * np.exp(-x[1] * TIMES) - 40 * np.exp(-0.05 * TIMES)

    def solve(callback):
        fun = Adjustable(residuals) if is_simulation else residuals
        return least_squares(fun, [5.0, 0.01], max_step=2, callback=callback)

    longest, fit = longest_step(solve, [5.0, 0.01])
    assert longest <= 2 and fit.x == pytest.approx([40, 0.05])


def test_an_infinite_max_step_is_none():
    problem = load_problem("BEALE", "embedded")
    assert list(minimize(problem, max_step=np.inf).x) == list(minimize(problem).x)


@pytest.mark.parametrize("run", ["lean", "secant"])
def test_fatol_does_not_depend_on_a_constant_in_f(run):
    def solve(constant, **tolerance):
        return minimize(lambda x: rosen(x) + constant, START, **RUNS[run], eps=1e-12, **tolerance)

    plain, raised = solve(0, fatol=1e-4), solve(1e5, fatol=1e-4)
    assert (plain.reason, raised.reason, rosen(plain.x) < 2e-4) == ("settled", "settled", True)
    assert rosen(raised.x) < 2e-4 < rosen(solve(1e5, ftol=1e-4).x)


def test_fatol_ends_a_fit_sooner():
    def residuals(x):
        return x[0] * np.exp(-x[1] * TIMES) - 1 / (1 + TIMES**2)

    whole, short = (least_squares(residuals, [3.0, 2.0], fatol=t) for t in (None, 1e-4))
    assert (short.status, short.nit < whole.nit) == (2, True)
    assert 0 < short.cost - whole.cost < 2e-4


@pytest.mark.parametrize("given", [{"fatol": -1}, {"max_step": 0}, {"max_step": "long"}])
def test_bad_values(given):
    with pytest.raises(InputError, match=next(iter(given))):
        minimize(rosen, START, **given)


def test_the_flags_are_recorded():
    flags = ["--max-step", "0.1", "--fatol", "1e-3", "--oracle", "exact"]
    arqp("solve", "ROSENBR", *flags, "--out", "r.csv", "--trace", "t.csv")
    (row,) = read_csv("r.csv")
    assert (row["status"], float(row["max_step"]), float(row["fatol"])) == ("settled", 0.1, 1e-3)
    assert max(float(each["step_norm"] or 0) for each in read_csv("t.csv")) <= 0.1
