"""One behavioural suite, over every variant, degree and kind of noise."""

import itertools

import numpy as np
import pytest
from conftest import method_on
from scipy.optimize import rosen, rosen_der, rosen_hess

from arqp_cli import Estimate, load_problem, minimize
from arqp_cli.core.parameters import Parameters
from arqp_cli.core.records import Kind
from arqp_cli.ending.ending import Ending
from arqp_cli.evaluation.evaluator import Evaluator
from arqp_cli.oracles.noise import NoiseOracle

ORACLES = [{}, {"oracle": "noise"}, {"oracle": "noise", "noise": "adversarial"}]
METHODS = [
    {"variant": variant, "p": p, **oracle}
    for variant, p, oracle in itertools.product(["paper", "lean"], [2, 3], ORACLES)
]


@pytest.fixture(params=METHODS, ids=lambda method: "-".join(map(str, method.values())))
def method(request):
    return request.param


def rosen_third(x):
    entries = np.zeros((2, 2, 2))
    entries[0, 0, 0] = 2400 * x[0]
    entries[0, 0, 1] = entries[0, 1, 0] = entries[1, 0, 0] = -400
    return entries


def run_rosen(scale=1.0, shift=0.0, x0=(-1.2, 1), **options):
    return minimize(
        lambda x: scale * rosen(x) + shift,
        x0,
        jac=lambda x: scale * rosen_der(x),
        hess=lambda x: scale * rosen_hess(x),
        higher=[lambda x: scale * rosen_third(x)],
        **options,
    )


def run_1d(functions, x0, **options):
    f, g, h, t = functions
    return minimize(f, [x0], jac=g, hess=h, higher=[t], **options)


@pytest.mark.parametrize("q", [1, 2])
@pytest.mark.parametrize("name", ["ROSENBR", "BEALE", "HELIX", "BROWNBS", "PENALTY1"])
def test_certificates_are_true(name, q, method):
    problem = load_problem(name, "embedded")
    points, eps = [], (1e-6, 1e-3)[:q]
    result = minimize(problem, q=q, eps=eps, audit=True, callback=points.append, **method)
    assert (result.certificate, result.audit_violations) == ("proved", 0)
    assert np.linalg.norm(problem.gradient(result.x)) <= 1e-6
    assert q == 1 or np.linalg.eigvalsh(problem.hessian(result.x))[0] >= -1e-3
    kinds = result.history["kind"]
    assert (len(kinds), kinds.count("successful")) == (result.nit, len(points))
    assert list(points[-1]) == list(result.x)


@pytest.mark.parametrize("oracle", ORACLES)
@pytest.mark.parametrize("variant", ["paper", "lean"])
def test_first_degree(oracle, variant):
    problem = load_problem("DENSCHNB", "embedded")
    result = minimize(problem, p=1, audit=True, variant=variant, **oracle)
    assert (result.success, result.audit_violations, result.nhev) == (True, 0, 0)
    np.testing.assert_allclose(result.x, [2, -1], atol=1e-4)


def test_second_order_leaves_a_saddle(method):
    def run(q):
        return minimize(
            lambda x: x[0] ** 2 - x[1] ** 2 + x[1] ** 4,
            [0, 0],
            jac=lambda x: [2 * x[0], 4 * x[1] ** 3 - 2 * x[1]],
            hess=lambda x: np.diag([2, 12 * x[1] ** 2 - 2]),
            q=q,
            eps=1e-5,
            **method,
        )

    assert (run(1).success, run(1).fun) == (True, 0)
    assert run(2).fun == pytest.approx(-0.25, abs=1e-9)


def test_a_start_at_the_minimizer(method):
    result = run_rosen(x0=[1, 1], q=2, **method)
    assert (result.certificate, result.successful, list(result.x)) == ("proved", 0, [1, 1])


def test_a_constant_function(method):
    result = run_1d([lambda x: 3.0] + [lambda x: 0.0] * 3, 5.0, q=2, **method)
    assert (result.certificate, result.x[0]) == ("proved", 5)


def test_trial_points_outside_the_domain(method):
    functions = lambda x: x - np.log(x), lambda x: 1 - 1 / x, lambda x: x**-2, lambda x: -2 / x**3
    result = run_1d(functions, 10.0, **method)
    assert result.success
    assert result.x[0] == pytest.approx(1, abs=2e-5)


@pytest.mark.parametrize("slope", [0.0, 1.0, np.nan])
def test_nan_everywhere(method, slope):
    result = run_1d(
        [lambda x: np.nan, lambda x: slope, lambda x: 1.0, lambda x: 0.0], 0.0, **method
    )
    assert (result.reason, result.success, result.certificate) == ("evaluation_error", False, "")


def test_derivatives_that_overflow_on_the_way(method):
    functions = [
        lambda x: x**2,
        lambda x: 2 * x if x[0] > 1 else np.inf,
        lambda x: 2.0,
        lambda x: 0.0,
    ]
    result = run_1d(functions, 5.0, **method)
    assert result.reason == "evaluation_error"
    assert 1 < result.x[0] < 5


def test_unbounded_below(method):
    assert minimize(load_problem("INDEF", "embedded"), **method).reason == "unbounded"
    line = [lambda x: x, lambda x: 1.0, lambda x: 0.0, lambda x: 0.0]
    assert run_1d(line, 0.0, **method).reason == "unbounded"


@pytest.mark.parametrize("scale", [1e-10, 1e10])
def test_scaling_f_changes_little(method, scale):
    plain, scaled = run_rosen(**method), run_rosen(scale, eps=1e-5 * scale, f_scale=scale, **method)
    assert scaled.success
    assert np.linalg.norm(rosen_der(scaled.x)) <= 1e-5
    assert abs(scaled.nit - plain.nit) <= 5


def test_shifting_f_beyond_its_decrease(method):
    result = run_rosen(shift=1e12, **method)
    assert result.success
    assert np.linalg.norm(rosen_der(result.x)) <= 1e-5


def test_a_tolerance_beyond_double_precision(method):
    result = minimize(load_problem("BARD", "embedded"), eps=1e-30, **method)
    assert result.reason == "accuracy_floor"
    assert "raise eps" in result.message
    assert result.nit < 150


def test_a_wrong_gradient_is_not_blamed_on_rounding():
    result = minimize(rosen, [-1.2, 1], jac=lambda x: -rosen_der(x), hess=rosen_hess)
    assert result.reason == "stalled"
    assert "check the derivatives" in result.message


def test_limits():
    assert (run_rosen(max_iter=3).reason, run_rosen(max_iter=3).nit) == ("max_iterations", 3)
    assert run_rosen(time_limit=1e-9).reason == "time_limit"


class Floored:
    def __init__(self, floors):
        self.floors = floors

    def evaluate(self, x, order, accuracy):
        return Estimate((rosen, rosen_der, rosen_hess)[order](x), max(accuracy, self.floors[order]))


@pytest.mark.parametrize("variant", ["paper", "lean"])
def test_an_oracles_floor(variant):
    stopped = minimize(Floored([0, 1e-3, 0]), [-1.2, 1], variant=variant)
    assert stopped.reason == "accuracy_floor"
    # Step 1 does not use the Hessian when q = 1, so the run goes on.
    went_on = minimize(Floored([1e-9, 0, 1e-1]), [-1.2, 1], variant=variant)
    assert went_on.certificate == "proved"
    assert went_on.floor_hits > 0


class Recorder(NoiseOracle):
    def __init__(self):
        super().__init__(Evaluator(load_problem("ROSENBR", "embedded")), 0, False)
        self.requests = []

    def evaluate(self, x, order, accuracy):
        self.requests.append((x.tobytes(), order, accuracy))
        return super().evaluate(x, order, accuracy)


def recorded(**constants):
    oracle, records = Recorder(), []
    outcome = Ending(method_on(oracle, oracle.problem.x0, **constants), records.append).run()
    return oracle.requests, records, outcome


@pytest.mark.parametrize("variant", ["paper", "lean"])
def test_every_request_is_counted_and_none_is_needless(variant):
    requests, _, outcome = recorded(p=3, q=2, variant=variant)
    orders = [order for _, order, _ in requests]
    assert outcome.counts.by_order == {order: orders.count(order) for order in range(4)}
    held = {}
    for x, order, accuracy in requests:
        assert accuracy < held.get((x, order), np.inf)
        held[x, order] = accuracy


def test_step_5_cuts_every_accuracy_and_keeps_the_rest():
    _, records, _ = recorded(p=3, q=2, gamma_accuracy=0.25, sigma0=1.0)
    pairs = [(a, b) for a, b in itertools.pairwise(records) if a.kind is Kind.ACCURACY_IMPROVING]
    assert pairs
    for before, after in pairs:
        assert after.accuracies == tuple(0.25 * accuracy for accuracy in before.accuracies)
        assert (after.sigma, list(after.x)) == (before.sigma, list(before.x))


def test_short_steps_meet_both_checks_of_step_2_2():
    c = Parameters.of(p=3, q=2, omega=0.05)
    _, records, _ = recorded(p=3, q=2, omega=0.05)
    short = [record for record in records if record.trial and record.trial.s.length < 1]
    xi = c.theta * (1 - c.omega) * 1e-5 / (2 * (1 + c.omega) ** 2)
    assert short
    assert all(record.trial.s.verified for record in short)
    assert all(3 * max(record.accuracies) <= c.omega * xi for record in short)


def test_exact_orders_carry_no_error():
    requests, _, outcome = recorded(p=3, exact_orders=(0, 2))
    assert {order for _, order, accuracy in requests if accuracy == 0} == {0, 2}
    assert outcome.counts.by_order[2] == 1 + outcome.kinds[Kind.SUCCESSFUL]


@pytest.mark.parametrize("name", ["HILBERTB", "TRIDIA", "ZANGWIL2"])
def test_degree_three_solves_a_quadratic_in_one_step(name):
    result = minimize(load_problem(name, "embedded"), p=3)
    assert (result.success, result.nit) == (True, 1)


def test_curvature_lost_in_rounding_is_not_certified():
    # Adding any shift near ε leaves this singular matrix as it is.
    hessian = np.full((2, 2), 2.0**60)
    result = minimize(
        lambda x: x @ hessian @ x / 2,
        [0, 0],
        jac=lambda x: hessian @ x,
        hess=lambda x: hessian,
        q=2,
        eps=1e-5,
    )
    assert result.reason == "accuracy_floor"
    assert "eigenvalues" in result.message


def test_lean_stops_loosening_after_many_cuts():
    problem, records = load_problem("GENROSE", "embedded", {"N": 50}), []
    method = method_on(NoiseOracle(Evaluator(problem), 0, False), problem.x0, variant="lean")
    # A watchdog that fails goes back to its old accuracies.
    method._cuts, method._watchdog._wait = 20, np.inf
    assert Ending(method, records.append).run().stop.status == "converged"
    assert (np.diff([record.accuracies for record in records], axis=0) <= 0).all()


def test_a_run_that_lowers_its_gradient_is_not_taken_to_be_slow():
    problem = load_problem("SBRYBND", "embedded", {"N": 100})
    result = minimize(problem, variant="lean")
    assert (result.success, result.derivative_evals < 15) == (True, True)


@pytest.mark.parametrize("name", ["SCOSINE", "SSCOSINE"])
def test_a_diagonal_entry_near_zero_does_not_set_its_variable_loose(name):
    result = minimize(load_problem(name, "embedded", {"N": 300}), variant="lean")
    assert (result.success, result.derivative_evals < 50) == (True, True)
