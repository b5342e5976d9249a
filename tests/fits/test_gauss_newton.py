"""The Gauss-Newton model: its units, its secant term and its second-order correction."""

import numpy as np
import pytest
from conftest import method_on
from made_runs import iterate

from arqp_cli import Adjustable, least_squares
from arqp_cli.evaluation.evaluator import Evaluator
from arqp_cli.methods import gauss_newton
from arqp_cli.oracles.exact import ExactOracle
from arqp_cli.oracles.noise import NoiseOracle
from arqp_cli.problems.user.residuals import ResidualProblem


def valley(x):
    return np.array([10 * (x[1] - x[0] ** 2), 1 - x[0]])


def valley_jacobian(x):
    return np.array([[-20 * x[0], 10], [-1, 0]])


def method_of(fun, jac, x0, oracle=ExactOracle, **settings):
    evaluator = Evaluator(ResidualProblem(fun, x0 := np.array(x0, float), jac=jac))
    return method_on(oracle(evaluator), x0, curvature="gauss-newton", **settings)


@pytest.mark.parametrize(
    ("x0", "x_scale", "units"),
    [
        ([2, -8, 4], None, None),
        ([2, -8, 4], np.array([6.0, 3.0, 9.0]), [2, 1, 3]),
        # The columns have the norms 1, 10 and 0, and the larger residual is −18.
        ([2, -8, 4], "jac", [10, 1, 4 / 1.8]),
        ([2, -8, 4], "auto", [2 / 1.8, 1, 4 / 1.8]),
        # Here it is −20.
        ([0, -8, 0], "auto", [20, 2, 1]),
        ([1e-60, -8, 4], "auto", [1, 2, 4]),
    ],
)
def test_the_units(x0, x_scale, units):
    matrix = np.diag([1.0, 10.0, 0.0])
    method = method_of(lambda x: matrix @ x - [20, -79, 0], lambda x: matrix, x0, x_scale=x_scale)
    method.evaluate(method.point, method.accuracies)
    assert method.units == (units and pytest.approx(units))


def first_trial(x0=(-1.2, 1), fun=valley, **given):
    method = method_of(fun, valley_jacobian, x0, **given)
    return iterate(method).trial, method.counts.f_evals - 2


@pytest.mark.parametrize("x_scale", [None, np.array([1.0, 2.0])])
def test_a_correction_returns_to_the_valley(x_scale):
    # The step ends at (1, 0.96). Only the first residual is curved, so one correction is exact.
    trial, corrections = first_trial([0.8, 0.64], x_scale=x_scale)
    np.testing.assert_allclose(trial.s.vector, [0.2, 0.32], rtol=1e-8)
    np.testing.assert_allclose(trial.next_x, [1, 1], rtol=1e-8)
    assert (trial.rho, trial.accepted, corrections) == (pytest.approx(1), True, 1)
    assert trial.value == trial.next_value and trial.value.value < 1e-18


@pytest.mark.parametrize(("x", "corrections"), [(0.951, 0), (0.949, 1)])
def test_only_a_poor_step_is_corrected(x, corrections):
    # Along the valley, ρ = 1 − 100 (1 − x)².
    assert first_trial([x, x * x])[1] == corrections


def test_a_correction_that_is_longer_than_half_the_step_is_not_tried():
    trial, corrections = first_trial([0.0, 0.0])
    assert (trial.accepted, corrections) == (False, 0)


@pytest.mark.parametrize("beyond", [np.nan, 1.0])
def test_a_correction_that_is_no_lower_is_dropped(beyond):
    trial, corrections = first_trial(
        [0.8, 0.64], lambda x: valley(x) + (beyond if x[1] > 0.99 else 0)
    )
    assert (trial.rho, corrections) == (pytest.approx(-3), 1)
    np.testing.assert_allclose(trial.next_x, [1, 0.96])


def test_true_residuals_stay_hidden_behind_noise():
    assert first_trial([0.8, 0.64], oracle=lambda each: NoiseOracle(each, 0, False))[1] == 0


@pytest.mark.parametrize("fixed_accuracy", [None, 1e-9])
def test_a_simulation_keeps_its_corrections(monkeypatch, fixed_accuracy):
    def jacobians():
        simulation = Adjustable(lambda x, tol: valley(x), lambda x, tol: valley_jacobian(x))
        fit = least_squares(simulation, [-1.2, 1], eps=1e-6, fixed_accuracy=fixed_accuracy)
        assert fit.success
        return fit.derivative_evals

    corrected = jacobians()
    monkeypatch.setattr(gauss_newton, "_MOST_CORRECTIONS", 0)
    assert corrected < jacobians()


def test_a_trial_point_s_residuals_serve_its_gradient():
    calls = []

    def residuals(x, tol):
        calls.append(x.tobytes())
        return valley(x) + tol * np.cos(x)

    fit = least_squares(
        Adjustable(residuals, lambda x, tol: valley_jacobian(x)), [-1.2, 1], eps=1e-6
    )
    assert fit.success and len(calls) - len(set(calls)) < fit.successful


def test_the_secant_term_learns_what_large_residuals_add():
    # At the minimizer 0, J'J = 2 while the Hessian is 2 + 2 · 0.9.
    method = method_of(
        lambda x: np.array([x[0] + 1, -0.9 * x[0] ** 2 + x[0] - 1]),
        lambda x: np.array([[1.0], [1 - 1.8 * x[0]]]),
        [0.1],
        eps=1e-13,
    )
    hessians = [iterate(method).taylor.hessian[0, 0] for _ in range(5)]
    assert (hessians[0], hessians[-1]) == pytest.approx((1 + 0.82**2, 3.8), rel=0.02)
