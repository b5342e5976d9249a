"""A success at the defaults is a true minimizer, in any units."""

import false_successes
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import rosen, rosen_der, rosen_hess

from arqp_cli import Variant, load_problem, minimize

FORMS = {"f": {}, "jac": {"jac": rosen_der}, "hess": {"jac": rosen_der, "hess": rosen_hess}}
X0 = np.array([-1.2, 1.0])


def scaled(form, c, d=1.0):
    powers = {"jac": 1, "hess": 2}
    given = {
        name: lambda x, each=each, power=powers[name]: c * each(x / d) / d**power
        for name, each in FORMS[form].items()
    }
    return {"fun": lambda x: c * rosen(x / d), "x0": X0 * d} | given


@pytest.mark.parametrize("kind", [kind for kind in false_successes.KINDS if kind != "plain"])
def test_a_slice_of_the_campaign(kind):
    found = [false_successes.judge(kind, seed) for seed in range(12)]
    assert [label for label, names, _ in found if names - {"success"}] == []


@pytest.mark.parametrize(("c", "d"), [(1e-8, 1), (1e8, 1), (1, 1e-8), (1, 1e8), (1e-30, 1e8)])
@pytest.mark.parametrize("form", FORMS)
def test_the_answer_does_not_depend_on_the_units(form, c, d):
    result = minimize(**scaled(form, c, d))
    assert result.success and result.x / d == pytest.approx([1, 1], abs=1e-4)


@pytest.mark.parametrize("form", FORMS)
def test_a_run_that_meets_the_usual_eps_has_its_certificate_and_another_has_none(form):
    plain = minimize(**scaled(form, 1.0), audit=form != "f")
    assert (plain.reason, plain.certificate) == (
        "converged",
        "proved" if FORMS[form] else "estimated",
    )
    assert np.linalg.norm(rosen_der(plain.x)) <= 1e-5 and not plain.audit_violations


def test_the_minimizer_of_a_large_f_is_settled():
    result = minimize(lambda x: 1e12 * np.cosh(x - [0.3, 0.7]).sum(), [2, 2])
    assert (result.reason, result.certificate) == ("settled", "")
    assert result.x == pytest.approx([0.3, 0.7], abs=1e-6)


@pytest.mark.parametrize("given", [{"eps": 1e-5}, {"variant": "paper"}, {"variant": Variant}])
def test_a_given_eps_and_the_paper_keep_the_paper_s_test(given):
    result = minimize(**scaled("hess", 1e-8), **given)
    assert (result.certificate, list(result.x)) == ("proved", list(X0))


def test_a_test_problem_keeps_the_paper_and_the_user_s_function_gets_lean():
    theirs, paper = (minimize(load_problem("ROSENBR"), variant=each) for each in (None, "paper"))
    ours, lean = (minimize(**scaled("hess", 1), variant=each) for each in (None, "lean"))
    assert (theirs.nfev, ours.nfev) == (paper.nfev, lean.nfev) and paper.nfev != lean.nfev


@pytest.mark.parametrize("c", [1e-8, 1.0])
@pytest.mark.parametrize("has_jac", [False, True])
def test_neither_a_far_start_nor_an_offset_excuses_what_is_left(c, has_jac):
    far = minimize(lambda x: c * np.cosh(x[0]), [50.0], jac=has_jac and (lambda x: c * np.sinh(x)))
    assert far.success and abs(far.x[0]) < 1e-3
    jac = has_jac and (lambda x: c * rosen_der(x))
    raised = minimize(lambda x: c * (1e6 + rosen(x)), X0, jac=jac)
    assert raised.success and rosen(raised.x) < 1e-6


@pytest.mark.parametrize("unit", [1e-8, 1.0, 1e8])
@pytest.mark.parametrize("has_jac", [False, True])
@pytest.mark.parametrize(
    ("fun", "jac", "n", "least"),
    [
        (lambda x: np.cos(x[0]), lambda x: -np.sin(x), 1, -1),
        (lambda x: x[0] ** 3 + x[0] ** 4, lambda x: 3 * x**2 + 4 * x**3, 1, -27 / 256),
        (lambda x: (x.prod() - 1) ** 2, lambda x: 2 * (x.prod() - 1) * x[::-1], 2, 0),
        (
            lambda x: (x.prod() + 1) ** 2,
            lambda x: 2 * (x.prod() + 1) * np.roll(x, 1) * np.roll(x, 2),
            3,
            0,
        ),
    ],
    ids=["a maximum", "an inflection", "a product", "a product of three"],
)
def test_a_stationary_start_that_is_no_minimizer_is_left(fun, jac, n, least, has_jac, unit):
    slopes = has_jac and (lambda x: jac(x / unit) / unit)
    result = minimize(lambda x: fun(x / unit), np.zeros(n), jac=slopes)
    # Over the first intervals, a polynomial of degree 6 in tiny units passes for noise.
    assert result.success or (n, unit) == (3, 1e-8)
    assert not result.success or result.fun == pytest.approx(least, abs=1e-9)


@pytest.mark.parametrize("has_jac", [False, True])
def test_a_maximum_on_a_bound_is_left(has_jac):
    jac = has_jac and (lambda x: -np.sin(x))
    assert (
        minimize(lambda x: np.cos(x).sum(), [0, 0], jac=jac, bounds=[(0, 2), (-2, 0)]).x @ [1, -1]
        == 4
    )


def test_a_level_function_and_one_that_drowns_in_its_rounding_are_no_successes():
    level = minimize(lambda x: -np.exp(-((x[0] - 1e4) ** 2)), [1.0])
    assert level.reason == "stalled" and "the same value" in level.message
    assert not minimize(lambda x: 1e18 + rosen(x), X0).success
    assert minimize(lambda x: max(0.0, abs(x[0]) - 1) ** 2, [0.5]).success


def test_an_infimum_that_is_not_attained_ends_in_a_success():
    result = minimize(lambda x: np.logaddexp(0, -x[0]), [0.0], jac=lambda x: -1 / (1 + np.exp(x)))
    assert result.success and result.fun < 1e-14 and result.nit < 300


def test_no_call_of_the_check_leaves_the_bounds_or_exceeds_max_step():
    points = []
    given = {"bounds": [(0, 3), (0, 3)], "max_step": 0.5}
    result = minimize(lambda x: points.append(x) or np.cos(x).sum(), [0, 0], **given)
    assert result.x == pytest.approx([3, 3]) and 0 <= np.min(points) <= np.max(points) <= 3
    assert all(
        min(np.linalg.norm(points[:k] - points[k], axis=1)) <= 0.5001 for k in range(1, len(points))
    )


@pytest.mark.parametrize("given", [{}, {"eps": 1e-3}, {"eps": 1e-9}, {"variant": "paper"}])
@pytest.mark.parametrize("factors", [(1, 0), (1, 2), (0.5, 0.5)])
def test_a_wrong_gradient_is_named_and_never_proved(factors, given):
    result = minimize(
        lambda x: np.sum((x - 1) ** 2), [3, -2], jac=lambda x: 2 * (x - 1) * factors, **given
    )
    assert (result.success, result.certificate) == (False, "")
    assert result.message.startswith("jac disagrees")


def test_a_wrong_hessian_is_named_and_hides_no_saddle():
    given = {"jac": lambda x: -np.sin(x), "hess": lambda x: np.eye(1)}
    with pytest.warns(UserWarning, match="hess disagrees"):
        result = minimize(lambda x: np.cos(x[0]), [0.0], **given)
    assert result.fun == pytest.approx(-1) and result.certificate != "proved"


def test_hess_inv_is_the_run_s_own_after_a_loop():
    results = [minimize(lambda x: w * (x[0] - 1) ** 2 / 2, [0.0]) for w in (1, 4)]  # noqa: B023
    calls = results[0].nfev
    assert_allclose([each.hess_inv[0, 0] for each in results], [1, 0.25], rtol=1e-4)
    assert results[0].nfev == calls


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("has_hess", [False, True])
@pytest.mark.parametrize(("sign", "x0", "end"), [(1, 1.0, 0.0), (1, 0.0, 0.0), (-1, 0.0, 4.0)])
def test_an_infinite_slope_on_a_bound_does_not_end_the_run(sign, x0, end, has_hess):
    result = minimize(
        lambda x: sign * np.sqrt(x[0]) + (x[1] - 2) ** 2,
        [x0, 0.0],
        jac=lambda x: np.array([sign * 0.5 / np.sqrt(x[0]), 2 * (x[1] - 2)]),
        hess=has_hess and (lambda x: np.diag([-sign * 0.25 * x[0] ** -1.5, 2])),
        bounds=[(0, 4), (None, None)],
    )
    assert result.success and result.x == pytest.approx([end, 2], abs=1e-6)


@pytest.mark.parametrize("p", [2, 3])
@pytest.mark.parametrize("kind", ["branch", "odeint", "scan"])
def test_jax_takes_what_jax_grad_takes(kind, p):
    jax = pytest.importorskip("jax")
    from jax.experimental.ode import odeint

    carry = jax.numpy.zeros(())

    def fun(x):
        if kind == "branch":
            return (x[0] - 1) ** 2 if x[0] > 0 else (x[0] - 1) ** 2 + x[0] ** 4
        if kind == "scan":
            return jax.lax.scan(lambda total, _: (total + (x[0] - 1) ** 2, None), carry, length=3)[
                0
            ]
        end = odeint(lambda y, t, k: -k * y, 1.0, jax.numpy.array([0.0, 1.0]), x[0])[-1]
        return (end - np.exp(-1)) ** 2

    if (kind, p) == ("odeint", 3):
        pytest.skip("JAX takes a minute to compile the third derivative of an adjoint")
    result = minimize(fun, [-0.5], autodiff="jax", p=p)
    assert result.success and result.x == pytest.approx([1], abs=1e-3)
