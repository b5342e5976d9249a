"""Large problems, on which rules matter that the small ones do not need."""

import doors
import numpy as np
import pytest
from scipy import optimize

from arqp_cli import load_problem, minimize
from arqp_cli.evaluation.differences.derivatives import Differences
from arqp_cli.evaluation.evaluator import Evaluator
from arqp_cli.numerics.matrices import Operator
from arqp_cli.problems.user.callables import CallableProblem
from arqp_cli.problems.user.returns import Reader


def run(name, size, **options):
    return minimize(
        load_problem(name, "embedded", {"M" if "DIX" in name else "N": size}), **options
    )


@pytest.mark.parametrize(("name", "size"), [("YATP2LS", 50), ("YATP2CLS", 100)])
def test_lanczos_does_not_follow_curvature_that_only_rounding_shows(name, size):
    """All x_ij are equal at the start and at the solution, and the Hessian is indefinite."""
    result = run(name, size, variant="lean", max_iter=20)
    assert (result.success, result.fun < 1e-10) == (True, True)


@pytest.mark.parametrize(("name", "size", "most"), [("DIXMAANB", 1000, 10), ("SBRYBND", 5000, 30)])
def test_the_trust_radius_does_not_alternate(name, size, most):
    assert run(name, size, variant="lean", max_iter=most).success


def test_a_step_after_a_failure_keeps_from_flat_directions():
    assert run("BROWNAL", 200, variant="lean", max_iter=14).success


@pytest.mark.parametrize("name", ["TRIDIA", "NONCVXU2"])
def test_rounding_is_not_blamed_while_f_still_falls(name):
    assert run(name, 1000, oracle="secant").success


@pytest.mark.parametrize("name", ["SCOSINE", "SSCOSINE"])
def test_units_that_differ_from_one_variable_to_the_next(name):
    assert run(name, 5000, variant="lean", max_iter=15).success


def counted_products(solve, **options):
    f, gradient, product, x0 = doors.logistic(np.random.default_rng(3), 200)
    count = doors.Counter()
    result = solve(f, x0, jac=count(gradient), hessp=count(product), **options)
    assert result.success and np.linalg.norm(gradient(result.x)) <= 1e-5
    return count.calls, result


def test_steps_from_products_cost_about_what_truncated_newton_s_do():
    theirs, _ = counted_products(optimize.minimize, method="trust-ncg", options={"gtol": 1e-5})
    ours, _ = counted_products(minimize, eps=1e-5)
    assert ours <= 1.1 * theirs < counted_products(minimize, eps=1e-5, variant="paper")[0]
    assert not counted_products(minimize, eps=1e-5, audit=True)[1].audit_violations


def test_the_test_of_what_is_left_repeats_no_product_of_the_steps():
    f, gradient, product, x0 = doors.logistic(np.random.default_rng(3), 200)
    seen = []

    def noted(x, v):
        seen.append((x.tobytes(), v.tobytes()))
        return product(x, v)

    assert minimize(f, x0, jac=gradient, hessp=noted).success
    assert len(set(seen)) == len(seen)


def test_the_second_order_costs_one_search_for_curvature():
    first, _ = counted_products(minimize, eps=1e-5)
    second, result = counted_products(minimize, eps=1e-5, q=2, audit=True)
    assert not result.audit_violations
    # Conjugate gradients end within n products.
    assert counted_products(minimize, eps=1e-5, q=2)[0] < min(first + 200, second)


def test_products_in_unlike_units_keep_their_forcing_term():
    f, gradient, product, x0 = doors.logistic(np.random.default_rng(3), 200)
    d = np.geomspace(1, 1000, 200)
    given = {"jac": lambda x: gradient(x / d) / d, "hessp": lambda x, v: product(x / d, v / d) / d}
    result = minimize(lambda x: f(x / d), (x0 + 0.1) * d, **given, eps=1e-7)
    assert result.success and result.nhev < 2 * counted_products(minimize, eps=1e-7)[0]


def test_products_within_bounds_end_at_the_minimizer_that_l_bfgs_b_finds():
    f, gradient, product, x0 = doors.logistic(np.random.default_rng(3), 200)
    given = {"jac": gradient, "bounds": [(-0.1, 0.2)] * 200}
    theirs = optimize.minimize(f, x0, **given, options={"ftol": 0, "gtol": 1e-9})
    lean, paper = (
        minimize(f, x0, **given, hessp=product, eps=1e-6, variant=name)
        for name in ("lean", "paper")
    )
    assert lean.success and lean.fun == pytest.approx(theirs.fun, abs=1e-9)
    assert 3 * lean.nhev < paper.nhev


@pytest.mark.parametrize("bounds", [None, [(-3, 3)] * 400, [(0, 3)] * 400])
@pytest.mark.parametrize("has_products", [False, True])
def test_a_saddle_that_no_gradient_shows_is_left_in_many_variables(has_products, bounds):
    curvatures = np.r_[np.geomspace(0.01, 1, 399), -1e-3]
    result = minimize(
        lambda x: curvatures @ x**2 / 2 + (x**4).sum() / 4,
        np.r_[np.ones(399), 0.0],
        jac=lambda x: curvatures * x + x**3,
        hessp=(lambda x, v: (curvatures + 3 * x**2) * v) if has_products else None,
        bounds=bounds,
        q=2,
        eps=1e-7,
    )
    assert result.success and abs(result.x[-1]) == pytest.approx(1e-3**0.5, rel=0.01)


def test_a_differenced_product_takes_one_gradient_where_that_is_accurate_enough():
    f, gradient, product, x0 = doors.logistic(np.random.default_rng(3), 200)
    v, x0 = np.cos(np.arange(200)), x0 + 0.1
    for accuracy, calls, error in (1e-5, 1, 1e-6), (1e-12, 2, 1e-9):
        evaluator = Evaluator(CallableProblem(f, x0, jac=(count := doors.Counter())(gradient)))
        hessian = Differences(evaluator, 200).derivative(x0, 2, 1, accuracy).value
        before = count.calls
        assert hessian @ v == pytest.approx(product(x0, v), abs=error)
        assert count.calls == before + calls


def test_an_operator_reuses_a_product_for_the_multiples_of_its_vector():
    count, v = doors.Counter(), np.array([0.0, 2.0, -1.0, 0.0])
    operator = Operator(4, count(lambda w: w * [1, 2, 3, 4]))
    assert operator.along(v) == 11
    assert operator @ (-0.3 * v) == pytest.approx([0, -1.2, 0.9, 0]) and count.calls == 1
    assert operator @ np.array([0, 2, -1 + 1e-9, 0]) == pytest.approx(
        [0, 4, -3 + 3e-9, 0], abs=1e-14
    )


def test_products_at_an_earlier_point_are_not_compared_with_those_at_a_later_one():
    reader = Reader("hessp", 2, 200)
    first, second = (reader.from_products(lambda v, c=c: c * v).value for c in (1.0, 50.0))
    second @ np.arange(200.0)
    assert (first @ np.ones(200) == 1).all()
