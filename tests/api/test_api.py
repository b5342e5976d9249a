import numpy as np
import pytest
import scipy.optimize
from scipy import sparse
from scipy.optimize import rosen, rosen_der, rosen_hess, rosen_hess_prod
from scipy.sparse.linalg import aslinearoperator

from arqp_cli import Estimate, InputError, load_problem, minimize, scipy_method

EXACT = {"jac": rosen_der, "hess": rosen_hess}


@pytest.mark.parametrize(
    ("given", "certificate"),
    [
        (EXACT, "proved"),
        ({"jac": rosen_der, "hessp": rosen_hess_prod}, "proved"),
        ({"jac": rosen_der, "hess": lambda x: sparse.csr_matrix(rosen_hess(x))}, "proved"),
        ({"jac": rosen_der, "hess": lambda x: aslinearoperator(rosen_hess(x))}, "proved"),
        ({"jac": rosen_der, "hess": "3-point"}, "estimated"),
        ({"hess": rosen_hess}, "estimated"),
        ({}, "estimated"),
    ],
)
@pytest.mark.parametrize("p", [2, 3])
def test_each_way_to_give_derivatives(given, certificate, p):
    result = minimize(rosen, [-1, 1], p=p, q=2, **given)
    assert isinstance(result, scipy.optimize.OptimizeResult)
    assert (result.success, result.status, result.certificate) == (True, 0, certificate)
    assert np.linalg.norm(rosen_der(result.x)) <= 1e-5
    assert result.fun == rosen(result.x)


@pytest.mark.parametrize(("form", "certificate"), [("hess", "proved"), ("hessp", "estimated")])
def test_a_large_saddle(form, certificate):
    n = 20000
    signs = np.where(np.arange(n) == 7, -1.0, np.linspace(1, 2, n))
    forms = {
        "hess": lambda x: sparse.diags_array(signs + 3 * x**2),
        "hessp": lambda x, v: (signs + 3 * x**2) * v,
    }
    result = minimize(
        lambda x: signs @ x**2 / 2 + (x**4).sum() / 4,
        np.where(signs < 0, 0.0, 0.1),
        jac=lambda x: signs * x + x**3,
        q=2,
        **{form: forms[form]},
    )
    assert result.fun == pytest.approx(-0.25)
    assert result.certificate == certificate


def test_through_scipy_with_args_and_a_paired_gradient():
    result = scipy.optimize.minimize(
        lambda x, a: (a * rosen(x), a * rosen_der(x)),
        [0, 0],
        args=(3,),
        jac=True,
        hess=lambda x, a: a * rosen_hess(x),
        method=scipy_method,
        tol=1e-9,
        options={"q": 2, "maxiter": 100},
    )
    assert result.success
    assert np.linalg.norm(3 * rosen_der(result.x)) <= 1e-9


def test_counts_are_the_calls_made():
    calls = {"f": 0, "g": 0, "h": 0}

    def counted(name, function):
        def call(x):
            calls[name] += 1
            return function(x)

        return call

    jac, hess = counted("g", rosen_der), counted("h", rosen_hess)
    result = minimize(counted("f", rosen), [-1.2, 1], jac=jac, hess=hess)
    assert (result.nfev, result.njev, result.nhev) == tuple(calls.values())
    calls["f"] = 0
    result = minimize(counted("f", rosen), [-1.2, 1])
    assert result.nfev == calls["f"]


def test_callbacks():
    points, values = [], []

    def stop_at_third(intermediate_result):
        values.append(intermediate_result.fun)
        if len(values) == 3:
            raise StopIteration

    whole = minimize(rosen, [-1.2, 1], callback=points.append, **EXACT)
    assert len(points) == whole.successful
    stopped = minimize(rosen, [-1.2, 1], callback=stop_at_third, **EXACT)
    assert (stopped.success, stopped.status, stopped.fun) == (False, 99, values[-1])
    np.testing.assert_array_equal(stopped.x, points[2])


def test_no_array_is_shared_with_the_user():
    x0, hessian, buffer = np.array([3.0, 4.0]), 2 * np.eye(2), np.empty(2)

    def vandal(x):
        buffer[:] = 2 * x
        x[:] = np.nan
        return buffer

    result = minimize(lambda x: x @ x, x0, jac=vandal, hess=lambda x: hessian, oracle="noise")
    assert result.success
    assert (x0.tolist(), hessian.tolist()) == ([3, 4], [[2, 0], [0, 2]])


@pytest.mark.parametrize("error", [ZeroDivisionError, KeyboardInterrupt, StopIteration])
@pytest.mark.parametrize("place", ["fun", "hess"])
def test_the_users_exception_propagates(error, place):
    def failing(x):
        raise error

    with pytest.raises(error):
        minimize(**{"fun": rosen, "x0": [0, 0], **EXACT, place: failing})


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (
            {"jac": lambda x: np.zeros(3)},
            r"jac must return shape \(2,\), but returned shape \(3,\)",
        ),
        ({"hess": lambda x: np.zeros(2)}, r"hess must return shape \(2, 2\)"),
        ({"hess": lambda x: [[1, 9], [2, 1]]}, "symmetric"),
        ({"higher": (rosen_hess,), "p": 3}, r"higher\[0\] must return shape \(2, 2, 2\)"),
        ({"fun": lambda x: x}, "one number"),
        ({"fun": lambda x: None}, "real numbers"),
        ({"jac": True}, "the pair"),
        ({"hess": 3}, "must be a function"),
        ({"x0": [[1, 2], [3, 4]]}, "vector"),
        ({"x0": [1, np.nan]}, "finite"),
        ({"x0": None}, "x0 is required"),
        ({"bounds": [(1, 0), (0, 1)]}, "crossed"),
        ({"constraints": {"type": "eq", "fun": sum}}, "constraints"),
        ({"xtol": 1}, "unknown option 'xtol'"),
    ],
)
def test_bad_input(change, words):
    with pytest.raises(InputError, match=words):
        minimize(**{"fun": rosen, "x0": [0, 0], **EXACT, **change})


@pytest.mark.filterwarnings("error")
def test_a_tolerance_in_the_users_own_large_units():
    scaled = {"jac": lambda x: 1e10 * rosen_der(x), "hess": lambda x: 1e10 * rosen_hess(x)}
    result = minimize(lambda x: 1e10 * rosen(x), [-1.2, 1], eps=1e5, **scaled)
    assert np.linalg.norm(rosen_der(result.x)) <= 1e-5


def test_a_loaded_problem():
    problem = load_problem("GENROSE", source="embedded", params={"N": 20})
    assert minimize(problem).fun == pytest.approx(1)
    assert minimize(problem, np.ones(20)).nit == 0


@pytest.mark.parametrize(("guaranteed", "certificate"), [(True, "proved"), (False, "estimated")])
def test_the_users_own_oracle(guaranteed, certificate):
    class Rounding:
        def evaluate(self, x, order, accuracy):
            value = (rosen, rosen_der, rosen_hess)[order](x)
            return Estimate(np.round(value / accuracy) * accuracy, accuracy, guaranteed)

    result = minimize(Rounding(), [-1.2, 1], q=2)
    assert result.certificate == certificate
    assert np.linalg.norm(rosen_der(result.x)) <= 1e-5


@pytest.mark.parametrize("n", [2, 120])
def test_jax(n):
    jnp = pytest.importorskip("jax.numpy", reason="the jax extra is not installed")

    def monkey(x):
        return x[0] ** 3 - 3 * x[0] * x[1] ** 2 + (x[0] ** 2 + x[1] ** 2) ** 2 + jnp.sum(x[2:] ** 2)

    result = minimize(monkey, np.zeros(n), q=3, eps=1e-4, autodiff="jax")
    assert result.fun == pytest.approx(-27 / 256, abs=1e-9)
    assert result.certificate == ("proved" if n == 2 else "estimated")
    assert jnp.ones(1).dtype == np.float32
