import copy
import multiprocessing
import pickle
import threading
import warnings

import numpy as np
import pytest
from forms import FORMS, Tally
from scipy import sparse
from scipy.optimize import rosen, rosen_der, rosen_hess
from scipy.special import expit

from arqp_cli import Adjustable, load_problem, minimize
from arqp_cli.runs.covariance import safe_inverse

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize("given", ["f", "jac", "hessp", "hess"])
@pytest.mark.parametrize("eps", [None, 1e-8])
def test_a_loop_over_data_gives_the_fit_s_own(given, eps):
    """The least f is 0 for all data, so only another point can show the change."""
    data, n = {}, 20 if given == "hessp" else 2
    forms = {
        "jac": lambda x: data["a"] * np.sinh(x),
        "hessp": lambda x, v: data["a"] * np.cosh(x) * v,
        "hess": lambda x: data["a"] * np.diag(np.cosh(x)),
    }
    chosen = {name: forms[name] for name in ({"jac", given} if given != "f" else ())}
    fits, chosen["eps"] = [], eps
    for data["a"] in 2.0, 50.0:
        fits.append(minimize(lambda x: data["a"] * (np.cosh(x) - 1).sum(), np.ones(n), **chosen))
    np.testing.assert_allclose(fits[1].hess_inv, np.eye(n) / 50, atol=1e-6)
    if eps and given in ("f", "jac"):
        # Such a run has not measured its curvature, and its steps have gone along one line.
        with pytest.warns(UserWarning, match="function has changed") as seen:
            np.testing.assert_allclose(fits[0].hess_inv @ np.ones(n), 0.5, rtol=0.05)
        assert seen[0].filename == __file__
    elif eps and given == "hessp":
        with pytest.warns(UserWarning, match="function has changed"):
            assert np.isnan(fits[0].hess_inv).all()
    else:
        np.testing.assert_allclose(fits[0].hess_inv, np.eye(n) / 2, atol=1e-5)


def test_noise_and_warm_starts_are_no_change():
    rng = np.random.default_rng(0)
    fit = minimize(lambda x: x @ x + 1, [1.0, 2.0], jac=lambda x: 2 * x + 1e-7 * rng.normal(size=2))
    np.testing.assert_allclose(fit.hess_inv, np.eye(2) / 2, atol=1e-3)
    state = {"error": 1.0}
    fit = minimize(Adjustable(lambda x, tol: (x @ x + 1) * (1 + state["error"] * tol)), [1.0, 2.0])
    state["error"] = -1.0
    np.testing.assert_allclose(fit.hess_inv, np.eye(2) / 2, atol=1e-3)


@pytest.mark.parametrize("form", [form for form in FORMS if form not in ("oracle", "edge")])
def test_copies_keep_it_and_cost_no_call(form):
    result = minimize(**FORMS[form](tally := Tally()))
    before = tally.calls.copy()
    copies = [pickle.loads(pickle.dumps(result)), copy.deepcopy(result), copy.copy(result)]
    assert tally.calls == before
    for each in copies:
        np.testing.assert_array_equal(each.hess_inv, result.hess_inv)
        assert each.history["kind"] == result.history["kind"]
    assert (result.nfev, result.nhev) == (tally.calls["f"], tally.calls["h"])
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(result)).hess_inv, result.hess_inv)


def test_a_function_that_cannot_be_pickled_and_a_loaded_problem():
    lock = threading.Lock()
    for given in (lambda x: lock and rosen(x), [0, 0]), (load_problem("ROSENBR", "embedded"),):
        back = pickle.loads(pickle.dumps(minimize(*given)))
        np.testing.assert_allclose(back.hess_inv, np.linalg.inv(rosen_hess(back.x)), rtol=1e-4)


def fitted(a):
    return minimize(lambda x: a * rosen(x), [0, 0], jac=lambda x: a * rosen_der(x))


def test_a_multi_start_over_processes():
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        fits = pool.map(fitted, [1.0, 7.0])
    for a, fit in zip([1, 7], fits, strict=True):
        np.testing.assert_allclose(fit.hess_inv, np.linalg.inv(a * rosen_hess(fit.x)), rtol=1e-4)


@pytest.mark.parametrize("orders", [0, 1, 2])
@pytest.mark.parametrize("seed", range(6))
def test_an_intercept_beside_all_dummies(seed, orders):
    rng = np.random.default_rng(seed)
    a = np.c_[np.ones(300), np.eye(3)[rng.integers(0, 3, 300)], rng.normal(size=300)]
    y = rng.random(300) < expit(a @ [0, 0.5, -0.5, 0, 1])

    def hess(b):
        return (a.T * (expit(a @ b) * expit(-a @ b))) @ a

    given = dict([("jac", lambda b: a.T @ (expit(a @ b) - y)), ("hess", hess)][:orders])
    fit = minimize(lambda b: np.sum(np.logaddexp(0, a @ b) - y * (a @ b)), np.zeros(5), **given)
    with pytest.warns(UserWarning, match=r"x\[0\], x\[1\], x\[2\], x\[3\] cannot be determined"):
        variances = fit.hess_inv.diagonal()
    # The slope is that of the same model without its intercept.
    assert variances == pytest.approx(
        [np.inf] * 4 + [np.linalg.inv(hess(fit.x)[1:, 1:])[3, 3]], 1e-3
    )


@pytest.mark.parametrize("seed", range(10))
def test_a_product_of_two_parameters(seed):
    rng, t = np.random.default_rng(seed), np.linspace(0, 2, 30)
    data = 3 * np.exp(-t) + 0.05 * rng.normal(size=30)
    fit = minimize(
        lambda b: np.sum((b[0] * np.exp(b[1] - b[2] * t) - data) ** 2), rng.random(3) + 1
    )
    with pytest.warns(UserWarning, match=r"so x\[0\], x\[1\] cannot be determined"):
        assert 0 < fit.hess_inv[2, 2] < 0.1


@pytest.mark.parametrize("degree", [3, 6])
def test_odd_units_and_strong_correlations_are_not_singular(degree):
    a = np.vander(np.linspace(0, 100, 50), degree + 1)
    root = np.linalg.inv(np.linalg.qr(a)[1])
    np.testing.assert_allclose(
        safe_inverse(a.T @ a, "it", np.zeros(degree + 1, bool)), root @ root.T, rtol=1e-4
    )


def test_a_saddle_is_no_covariance():
    with pytest.warns(UserWarning, match="not positive definite"):
        assert safe_inverse(
            np.diag([2.0, -4.0]), "it", np.zeros(2, bool)
        ).diagonal() == pytest.approx([0.5, -0.25])


def test_fixed_variables_are_left_out():
    hessian = np.array([[2.0, 1, 1], [1, 2, 1], [1, 1, 2]])
    found = safe_inverse(hessian, "it", np.array([False, True, False]))
    np.testing.assert_allclose(3 * found, [[2, 0, -1], [0, 0, 0], [-1, 0, 2]])


@pytest.mark.parametrize("form", ["hess", "hessp"])
def test_a_large_one_is_an_operator(form):
    d = np.linspace(0, 2, 2500)
    given = {"hess": lambda x: sparse.diags_array(d), "hessp": lambda x, v: d * v}
    fit = minimize(
        lambda x: d @ x**2 / 2, np.ones(2500), jac=lambda x: d * x, **{form: given[form]}
    )
    last, first = np.eye(1, 2500, 2499)[0], np.eye(1, 2500)[0]
    assert (fit.hess_inv @ last)[-1] == pytest.approx(0.5)
    back = pickle.loads(pickle.dumps(fit))
    with pytest.warns(UserWarning, match="singular"):
        assert np.isnan((fit.hess_inv @ first)[0])
    d *= 2
    assert (back.hess_inv @ last)[-1] == pytest.approx(0.5)
    with warnings.catch_warnings(record=True, action="always") as seen:
        found = (fit.hess_inv @ last)[-1]
    assert (np.isnan(found) and seen) if form == "hessp" else found == pytest.approx(0.5)


@pytest.mark.parametrize("seed", range(4))
def test_noise_in_f_is_not_taken_for_curvature(seed):
    rng = np.random.default_rng(seed)
    fit = minimize(lambda x: x @ x + 1 + 1e-7 * rng.normal(), [1.0, 2.0])
    np.testing.assert_allclose(fit.hess_inv, np.eye(2) / 2, atol=1e-2)
