import numpy as np
import pytest
import scipy.optimize
from scipy.optimize import rosen, rosen_der, rosen_hess

from arqp_cli import minimize, scipy_method


@pytest.mark.parametrize("eps", [None, 1e-5])
def test_hess_inv_comes_from_the_final_check_or_else_is_computed_when_it_is_read(eps):
    result = minimize(rosen, [-1.2, 1], jac=rosen_der, eps=eps)
    before = result.njev
    np.testing.assert_allclose(result.hess_inv, np.linalg.inv(rosen_hess(result.x)), rtol=1e-4)
    assert (result.njev > before) == bool(eps)


@pytest.mark.parametrize("hess", ["2-point", "3-point", scipy.optimize.BFGS()])
def test_scipy_s_words_for_a_hessian(hess):
    result = scipy.optimize.minimize(rosen, [0, 0], jac=rosen_der, hess=hess, method=scipy_method)
    np.testing.assert_allclose(result.x, 1, atol=1e-4)


def test_an_unknown_option_is_warned_of():
    with pytest.warns(scipy.optimize.OptimizeWarning, match="xtol"):
        scipy.optimize.minimize(rosen, [0, 0], method=scipy_method, options={"xtol": 1e-3})


def test_basinhopping():
    def f(x):
        return np.cos(14.5 * x[0] - 0.3) + (x[0] + 0.2) * x[0]

    local = {"method": scipy_method}
    result = scipy.optimize.basinhopping(f, [1.0], niter=40, minimizer_kwargs=local, seed=0)
    assert result.x[0] == pytest.approx(-0.1951, abs=1e-3)


def test_lmfit():
    lmfit = pytest.importorskip("lmfit")
    t, start = np.linspace(0, 3, 20), lmfit.create_params(a=1.0, k=0.5)
    fit = lmfit.Minimizer(lambda p: p["a"] * np.exp(-p["k"] * t) - 2 * np.exp(-t), start)
    found = fit.scalar_minimize(method=scipy_method).params
    assert (found["a"].value, found["k"].value) == pytest.approx((2, 1), abs=1e-4)


def test_jax_gives_the_function_its_own_arrays():
    pytest.importorskip("jax")
    result = minimize(lambda x: (x.at[0].add(-1.0) ** 2).sum(), [3.0, 3.0], autodiff="jax")
    np.testing.assert_allclose(result.x, [1, 0], atol=1e-5)


def test_a_wrong_hessian_is_named():
    result = minimize(rosen, [-1.2, 1], jac=rosen_der, hess=lambda x: 50 * rosen_hess(x))
    assert "hess disagrees" in result.message
    assert "50 times" in result.message
