import numpy as np
import pytest
from scipy import optimize
from scipy.optimize import rosen, rosen_der

from arqp_cli import load_problem, minimize
from arqp_cli.numerics.compact import Compact, submatrix
from arqp_cli.numerics.matrices import to_dense
from arqp_cli.numerics.secant import LARGEST_DENSE, MEMORY, LimitedSecant, secant_for


@pytest.mark.parametrize("n", [6, 40, LARGEST_DENSE + 1])
def test_each_update_meets_the_secant_equation(n):
    rng, secant = np.random.default_rng(0), secant_for(n, None)
    curvatures = rng.uniform(1, 50, n)
    for s in rng.standard_normal((30, n)):
        secant.learn(s, curvatures * s, 0.0)
        np.testing.assert_allclose(secant.matrix @ s, curvatures * s, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("n", [6, LARGEST_DENSE + 1])
def test_a_change_within_the_gradients_error_is_skipped(n):
    secant, (s, t) = secant_for(n, None), np.eye(n)[:2]
    secant.learn(s, 2 * s, 0.0)
    before = to_dense(secant.matrix).copy()
    secant.learn(1e-6 * t, 1e-4 * t, 1e-3)
    np.testing.assert_array_equal(to_dense(secant.matrix), before)


def test_the_limited_memory_is_bfgs_on_the_last_pairs_and_so_is_each_face():
    rng, n, pairs = np.random.default_rng(0), 30, []
    secant, face = LimitedSecant(n), np.ones(n, bool)
    for s in rng.standard_normal((3 * MEMORY + 10, n)):
        y = rng.uniform(1, 9, n) * s
        # A pair that has an error is taken as it is.
        secant.learn(s, y, 1e-300)
        pairs.append((s, y))
        expected = np.eye(n) * (y @ y) / (s @ y)
        for step, change in pairs[-MEMORY:]:
            image = expected @ step
            expected += np.outer(change, change) / (step @ change)
            expected -= np.outer(image, image) / (step @ image)
        face = face ^ (rng.random(n) < 0.1)
        part, rows = submatrix(secant.matrix, face), secant.matrix.gram.shape[0]
        np.testing.assert_allclose(to_dense(secant.matrix), expected, atol=1e-9)
        np.testing.assert_allclose(to_dense(part), expected[face][:, face], atol=1e-9)
        stored = np.array([part.combined(unit) for unit in np.eye(rows)])
        np.testing.assert_allclose(part.gram, stored @ stored.T, atol=1e-12)


def test_on_a_quadratic_the_limited_memory_keeps_the_equation_of_the_pair_before():
    rng, curvatures = np.random.default_rng(0), np.linspace(1, 9, 30)
    secant, steps = LimitedSecant(30), 1 + rng.standard_normal((2, 30))
    for s in steps:
        secant.learn(s, curvatures * s, 0.0)
    for s in steps:
        np.testing.assert_allclose(secant.matrix @ s, curvatures * s, atol=1e-10)


def test_a_long_run_goes_on_to_the_full_matrix_which_learns_a_quadratic_whole():
    rng, n = np.random.default_rng(0), 30
    secant, curvatures, forms = secant_for(n, None), np.logspace(3, 4, n), []
    for s in rng.standard_normal((n + 1, n)):
        secant.learn(s, curvatures * s, 0.0)
        forms.append(type(secant.matrix))
    assert forms == [Compact] * 15 + [np.ndarray] * 16
    np.testing.assert_allclose(secant.matrix, np.diag(curvatures), atol=1e-4)


def test_a_bounded_rosenbrock_needs_about_as_many_gradients_as_l_bfgs_b():
    given = {"x0": np.resize([-1.2, 0.5], 50), "jac": rosen_der, "bounds": [(-2, 0.8)] * 50}
    ours = minimize(rosen, **given, eps=1e-5)
    theirs = optimize.minimize(rosen, **given, method="L-BFGS-B", options={"ftol": 0})
    assert ours.success and ours.fun == pytest.approx(theirs.fun)
    assert ours.njev <= 1.3 * theirs.njev


def test_order_1_is_proved_from_the_gradient_alone():
    result = minimize(rosen, [-1.2, 1], jac=rosen_der, audit=True)
    assert (result.certificate, result.nhev, result.audit_violations) == ("proved", 0, 0)
    assert np.linalg.norm(rosen_der(result.x)) <= 1e-5


def test_order_2_leaves_a_saddle_that_the_secant_matrix_cannot_see():
    result = minimize(
        lambda x: x[0] ** 2 - x[1] ** 2 + x[1] ** 4,
        [1.0, 0.0],
        jac=lambda x: np.array([2 * x[0], 4 * x[1] ** 3 - 2 * x[1]]),
        q=2,
    )
    assert (result.certificate, result.fun) == ("estimated", pytest.approx(-0.25))


def test_many_variables():
    problem = load_problem("ENGVAL1", "embedded", {"N": 20_000})
    result = minimize(problem, oracle="secant")
    assert np.linalg.norm(problem.gradient(result.x)) <= 1e-5
    assert result.njev < 60
