"""Functions as people have them: no Hessian, odd units, noise and mistakes."""

import math

import numpy as np
import pytest
import scipy.optimize
from scipy.integrate import odeint
from scipy.optimize import rosen, rosen_der, rosen_hess, rosen_hess_prod
from scipy.special import expit, log_ndtr

from arqp_cli import load_problem, minimize, scipy_method


class Counted:
    def __init__(self, function):
        self.function, self.calls = function, 0

    def __call__(self, *args):
        self.calls += 1
        return self.function(*args)


def test_counts_are_real_calls():
    f, g, product = Counted(rosen), Counted(rosen_der), Counted(rosen_hess_prod)
    x0 = np.full(4, -1.0)
    said = (
        minimize(f, x0).nfev,
        minimize(rosen, x0, jac=g).njev,
        minimize(rosen, x0, jac=rosen_der, hessp=product).nhev,
    )
    assert said == (f.calls, g.calls, product.calls)


def test_a_gradient_alone_costs_no_more_than_bfgs():
    ours, theirs = Counted(rosen_der), Counted(rosen_der)
    assert minimize(rosen, np.zeros(30), jac=ours).success
    scipy.optimize.minimize(rosen, np.zeros(30), jac=theirs, method="BFGS")
    assert ours.calls <= 1.5 * theirs.calls


def test_a_narrow_peak_far_from_zero():
    centre, width = 59000.3, 0.05
    t = centre + width * np.linspace(-5, 5, 101)

    def peak(p):
        return p[0] * np.exp(-0.5 * ((t - p[1]) / p[2]) ** 2)

    y = peak([1, centre, width])
    result = minimize(lambda p: np.sum((peak(p) - y) ** 2), [0.8, centre + 0.025, 0.065])
    assert abs(result.x[1] - centre) < 1e-4 and result.fun < 1e-8


def test_parameters_near_1e_9():
    t = np.linspace(0.1, 5, 20)
    y = 1e-9 * np.exp(t)
    result = minimize(
        lambda p: np.sum((p[0] * np.exp(p[1] * t / 4e-10) / y - 1) ** 2), [2e-9, 3e-10]
    )
    assert np.allclose(result.x, [1e-9, 4e-10], rtol=1e-4, atol=0)


def test_differences_stay_in_the_domain():
    result = minimize(lambda p: -50 * (math.log(p[0]) - 1000 * p[0]), [9e-4])
    assert result.x[0] == pytest.approx(1e-3, rel=1e-4)


@pytest.mark.parametrize("x0", [[-1.2, 1], [1.3, 0.7, 0.8, 1.9, 1.2]])
def test_float32_values(x0):
    f = Counted(lambda x: rosen(x.astype(np.float32)))
    result = minimize(f, x0, time_limit=10)
    assert np.allclose(result.x, 1, atol=2e-2) and f.calls < 5000
    assert result.success
    assert np.linalg.norm(rosen_der(result.x)) < 1e-3


def test_a_float32_gradient_proves_nothing_beyond_its_rounding():
    def gradient(x):
        return rosen_der(x.astype(np.float32))

    result = minimize(rosen, [-1.2, 1], jac=gradient, hess=rosen_hess, eps=1e-9)
    assert (result.reason, result.fun < 1e-8) == ("accuracy_floor", True)
    assert "derivative 1 is known only to" in result.message


def test_noise_from_an_ode_solver():
    t = np.linspace(0, 10, 100)

    def path(p):
        return odeint(lambda y, _: [y[1], p[0] * y[0] + p[1] * y[1]], [5e-4, 0.2], t)[:, 0]

    data = path([2, 0.1]) + 0.1 * np.random.default_rng(0).normal(size=100)
    f = Counted(lambda p: np.sum((path(p) - data) ** 2))
    result = minimize(f, [1.0, 1.0], time_limit=15)
    assert result.reason not in ("time_limit", "max_iterations") and f.calls < 5000
    assert np.allclose(result.x, [2, 0.1], atol=1e-2)


def test_a_gradient_that_is_100_times_too_large():
    rng = np.random.default_rng(0)
    a = np.c_[np.ones(100), rng.normal(size=(100, 2))]
    y = rng.random(100) < expit(a @ [0.5, 2, -1])
    result = minimize(
        lambda b: np.mean(np.logaddexp(0, a @ b) - y * (a @ b)),
        np.zeros(3),
        jac=lambda b: a.T @ (expit(a @ b) - y),
    )
    assert result.nit < 500 and result.reason == "stalled"
    assert "jac disagrees with differences of fun" in result.message


def test_a_right_answer_is_called_right():
    rng = np.random.default_rng(1)
    event, censor = 10 + 0.01 * rng.normal(size=20000), 10 + rng.normal(size=20000)
    seen, t = event <= censor, np.minimum(event, censor)

    def f(p):
        z = (t - p[0]) / p[1]
        return np.sum(z[seen] ** 2 / 2 + np.log(p[1]) + t[seen]) - log_ndtr(-z[~seen]).sum()

    assert minimize(f, [10.5, 1.0]).success


@pytest.mark.parametrize("given", [{}, {"variant": "paper", "f_scale": 2e-19}])
def test_a_tiny_f_is_minimized(given):
    result = minimize(lambda x: 1e-20 * rosen(x), [-1.2, 1], **given)
    assert np.allclose(result.x, 1, atol=1e-3)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "extra", [{"hess": scipy.optimize.SR1()}, {"options": {"xtol": 1e-8, "return_all": True}}]
)
def test_scipy_s_protocol(extra):
    result = scipy.optimize.minimize(rosen, [0, 0], jac=rosen_der, method=scipy_method, **extra)
    assert np.allclose(result.x, 1, atol=1e-4)


def test_the_first_step_keeps_positive_rates_in_their_order():
    problem = load_problem("LANCZOS3LS", "embedded")
    result = minimize(problem, oracle="secant", eps=1e-11)
    np.testing.assert_allclose(result.x[1::2], [0.95498101505, 2.9515951832, 4.9863565084], 1e-4)


def test_intervals_that_are_out_of_date_end_no_run():
    problem = load_problem("BOXBODLS", "embedded")
    result = minimize(problem.value, [1.0, 1.0], eps=1e-12)
    np.testing.assert_allclose(result.x, [213.80940889, 0.54723748542], rtol=1e-6)
