"""A Hessian that is only an approximation, and the stop by `ftol`."""

import numpy as np
import pytest
from conftest import solved
from scipy.optimize import rosen, rosen_der, rosen_hess

from arqp_cli import Adjustable, minimize

DATA = np.random.default_rng(0).normal(3.0, 2.0, 200)
BEST = [DATA.mean(), np.log(DATA.std())]


def likelihood(x):
    """Of a normal sample, by its mean and the logarithm of its deviation."""
    z = (DATA - x[0]) / np.exp(x[1])
    return z @ z / 2 + 200 * x[1], np.array([-z.sum() / np.exp(x[1]), 200 - z @ z])


def fisher(x):
    return np.diag([200 / np.exp(2 * x[1]), 400])


@pytest.mark.parametrize("factor", [1.0, 0.2, 5.0])
def test_gradients_correct_an_approximation(factor):
    points = []

    def approximation(x):
        points.append(x.tobytes())
        return factor * fisher(x)

    result = minimize(likelihood, [0, 0], jac=True, hess=approximation, curvature="approximate")
    assert (result.certificate, result.nfev < 40) == ("proved", True)
    np.testing.assert_allclose(result.x, BEST, atol=1e-6)
    assert len(set(points)) == len(points) == result.nhev


def test_an_approximation_is_asked_once_at_the_gradient_s_tol():
    gradients, approximations = set(), []

    def pair(x, tol):
        gradients.add((x.tobytes(), tol))
        value, gradient = likelihood(x)
        return value + tol, gradient + tol * np.cos(x)

    def approximation(x, tol):
        approximations.append((x.tobytes(), tol))
        return fisher(x)

    assert minimize(Adjustable(pair, True, approximation), [0, 0], curvature="approximate").success
    assert set(approximations) <= gradients
    assert len({x for x, _ in approximations}) == len(approximations)
    assert min(tol for _, tol in gradients) > 1e-10


def test_an_approximation_enters_no_certificate():
    result = minimize(
        lambda x: x[0] ** 2 - x[1] ** 2 + x[1] ** 4,
        [0, 0],
        jac=lambda x: [2 * x[0], 4 * x[1] ** 3 - 2 * x[1]],
        hess=lambda x: np.eye(2),
        curvature="approximate",
        q=2,
    )
    assert (result.fun, result.certificate) == (pytest.approx(-0.25), "estimated")


@pytest.mark.parametrize(
    "given", [{}, {"hess": fisher, "curvature": "approximate"}, {"hess": "2-point"}]
)
def test_ftol_stops_early_and_near(given):
    whole = minimize(likelihood, [0, 0], jac=True, eps=1e-11, **given)
    early = minimize(likelihood, [0, 0], jac=True, eps=1e-11, ftol=1e-5, **given)
    assert (early.reason, early.success, early.certificate) == ("settled", True, "")
    assert early.nfev < whole.nfev
    assert early.fun - likelihood(BEST)[0] <= 1e-5 * early.fun


@pytest.mark.parametrize("given", [{}, {"hess": rosen_hess}])
def test_a_large_sigma_is_no_end(given):
    result = minimize(rosen, [-1.2, 1], jac=rosen_der, ftol=1e-6, sigma0=1e20, **given)
    assert result.success and result.fun < 1e-5


@pytest.mark.parametrize("hess", [None, lambda x: (2 - 4 * x * x) * np.exp(-x * x)])
def test_a_plateau_is_no_end(hess):
    def well(x):
        return -np.exp(-x @ x), 2 * x * np.exp(-x @ x)

    result = minimize(well, [4.0], jac=True, hess=hess, ftol=1e-4, eps=1e-12)
    assert result.fun == pytest.approx(-1, abs=1e-3)


def test_settled_is_a_success_of_the_command():
    row = solved("ROSENBR", "--oracle", "exact", "--ftol", "1e-3")
    assert (row["status"], row["certificate"], row["f"] < 2e-3) == ("settled", "", True)
