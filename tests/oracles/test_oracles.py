import runpy

import numpy as np
import pytest
from conftest import ROOT, solved
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import rosen

from arqp_cli import Estimate, FiniteSum, load_problem, minimize
from arqp_cli.evaluation.evaluator import Evaluator
from arqp_cli.numerics.matrices import Sparse, to_dense
from arqp_cli.numerics.tensors import entries_of
from arqp_cli.oracles.exact import FiniteDifferenceOracle
from arqp_cli.oracles.meter import cost
from arqp_cli.oracles.noise import NoiseOracle
from arqp_cli.oracles.precision import PrecisionOracle
from arqp_cli.oracles.subsample import SubsampleOracle

BEALE = load_problem("BEALE", "embedded")
CIRCLE = np.array([np.cos(angles := np.linspace(0, np.pi, 2000)), np.sin(angles)]).T


def error_in_two_variables(estimate, problem, x, order):
    """The induced norm of a symmetric tensor is its largest value on the unit circle."""
    true = Evaluator(problem).evaluate(x, order).value
    if order == 0:
        return abs(estimate.value - true)
    error = entries_of(estimate.value) - entries_of(true) if order > 2 else estimate.value - true
    np.testing.assert_allclose(error, error.T, atol=1e-9)
    values = np.broadcast_to(error, (len(CIRCLE), *error.shape))
    for _ in range(order):
        values = np.einsum("k...i,ki->k...", values, CIRCLE)
    return np.abs(values).max()


@given(st.integers(0, 1000), st.integers(0, 5), st.sampled_from([1.0, 1e-4]), st.booleans())
def test_noise_uses_its_allowance_and_no_more(seed, order, accuracy, adversarial):
    estimate = NoiseOracle(Evaluator(BEALE), seed, adversarial).evaluate(BEALE.x0, order, accuracy)
    error = error_in_two_variables(estimate, BEALE, BEALE.x0, order)
    assert estimate.bound == accuracy
    assert (0.98 if adversarial else 0.49) * accuracy <= error <= accuracy


def test_the_adversary_misleads():
    oracle, x = NoiseOracle(Evaluator(BEALE), 0, adversarial=True), BEALE.x0
    gradient, hessian = (oracle.evaluate(x, order, 1.0).value for order in (1, 2))
    assert np.linalg.norm(gradient) == pytest.approx(np.linalg.norm(BEALE.gradient(x)) - 0.99)
    least = np.linalg.eigvalsh(BEALE.hessian(x))[0]
    assert np.linalg.eigvalsh(hessian)[0] == pytest.approx(least + 0.99)
    assert oracle.evaluate(x + 1, 0, 1.0).value < BEALE.value(x + 1)
    assert oracle.evaluate(x, 0, 1.0).value > BEALE.value(x)


@pytest.mark.parametrize("adversarial", [False, True])
def test_noise_keeps_a_hessian_sparse(adversarial):
    problem = load_problem("ARWHEAD", "embedded", {"N": 400})
    noisy = NoiseOracle(Evaluator(problem), 1, adversarial).evaluate(problem.x0, 2, 0.1).value
    assert isinstance(noisy, Sparse)
    assert 0.049 < np.linalg.norm(to_dense(noisy) - problem.hessian(problem.x0).toarray(), 2) <= 0.1


def test_seeds_repeat():
    first, again, other = (solved("HELIX", "--seed", seed)["x"] for seed in (1, 1, 2))
    assert first == again != other


@pytest.mark.parametrize(
    ("value", "bound", "digits"),
    [(5.0, 0, 16), (0.1, 1e-8, 8), (1e4, 1e-4, 8), (1.0, 9.0, 1), (1.0, 1e-30, 16)],
)
def test_cost(value, bound, digits):
    assert cost(Estimate(value, bound)) == pytest.approx((digits / 16) ** 2)


@pytest.mark.parametrize("order", [0, 1, 2, 3])
def test_precision_takes_the_cheapest_format(order):
    x = np.array([1.1, 0.7])
    for accuracy, kind in (1.0, "float16"), (1e-4, "float32"), (1e-10, "float64"):
        oracle = PrecisionOracle(Evaluator(BEALE))
        estimate = oracle.evaluate(x, order, accuracy)
        assert oracle.work[f"{kind}_evals"] == 1
        assert error_in_two_variables(estimate, BEALE, x, order) <= estimate.bound <= accuracy


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_precision_steps_over_an_overflow():
    oracle = PrecisionOracle(Evaluator(BEALE))
    assert np.isfinite(oracle.evaluate(np.array([30.0, 30.0]), 0, 1e30).value)
    assert oracle.work == {"float32_evals": 1, "energy": 0.25}


@pytest.mark.parametrize(
    ("known", "order"), [(0, 1), (0, 2), (1, 2), (1, 3), (2, 3), (2, 4), (3, 4)]
)
def test_differences_meet_the_request_and_cost_more_for_more(known, order):
    problem, spent = load_problem("HIMMELBG", "embedded"), []
    for accuracy in 1e-1, 1e-7:
        oracle = FiniteDifferenceOracle(Evaluator(problem), known)
        estimate = oracle.evaluate(problem.x0, order, accuracy)
        assert (
            error_in_two_variables(estimate, problem, problem.x0, order)
            <= estimate.bound
            <= accuracy
        )
        assert not estimate.guaranteed
        spent.append(oracle.work["lower_order_evals"])
    assert spent[0] < spent[1]


def test_differences_lost_in_rounding_do_not_pass_for_a_zero_gradient():
    assert minimize(lambda x: rosen(x) + 1e18, [-1.2, 1]).reason == "accuracy_floor"


@pytest.mark.parametrize(("p", "given_order"), [(2, 1), (3, 2), (3, 1)])
def test_differences_at_scale(p, given_order):
    flags = "--oracle", "finite-difference", "--given-order", given_order
    row = solved("ENGVAL1", "--param", "N=300", "--p", p, *flags)
    assert row["grad_norm"] <= 1e-5
    assert row["lower_order_evals"] > 0


def test_a_certificate_on_differences_is_an_estimate():
    flags = "ROSENBR", "--oracle", "finite-difference", "--q"
    assert [solved(*flags, q)["certificate"] for q in (1, 2)] == ["proved", "estimated"]


def mean_of_squares(terms=20000):
    data = np.sort(np.random.default_rng(0).standard_normal((terms, 3)) + 1, axis=0)
    return data, FiniteSum(
        lambda x, rows: ((data[rows] - x) ** 2).sum() / terms,
        np.full(3, 50.0),
        terms,
        jac=lambda x, rows: 2 * (x - data[rows]).sum(axis=0) / terms,
        hess=lambda x, rows: 2 * len(data[rows]) * np.eye(3) / terms,
    )


def test_a_sample_grows_with_the_accuracy_and_keeps_its_promise():
    problem, spent, failures = mean_of_squares()[1], [], 0
    for accuracy in 1.0, 0.01, 1e-9:
        oracles = [SubsampleOracle(Evaluator(problem), seed, 0.05, 0.0) for seed in range(100)]
        for oracle in oracles:
            estimate = oracle.evaluate(np.zeros(3), 1, accuracy)
            error = np.linalg.norm(estimate.value - problem.gradient(np.zeros(3)))
            failures += error > estimate.bound + 1e-12
        spent.append(sum(oracle.work["terms"] for oracle in oracles) / 100)
    assert spent[0] < 0.3 * problem.terms < spent[2]
    assert spent[0] <= spent[1] <= spent[2]
    assert (estimate.bound, estimate.guaranteed) == (0, True)
    assert failures <= 10


def logistic():
    return runpy.run_path(str(ROOT / "examples" / "logistic.py"))["problem"](N=4)


def test_a_tighter_request_adds_to_the_sample():
    problem = logistic()
    oracle = SubsampleOracle(Evaluator(problem), 0, 0.01, 0.0)
    for accuracy in 1.0, 0.03, 0.02, 1e-9:
        estimate = oracle.evaluate(problem.x0, 1, accuracy)
    assert oracle.work["terms"] == problem.terms
    np.testing.assert_allclose(estimate.value, problem.gradient(problem.x0), atol=1e-14)


@pytest.mark.parametrize("order", [0, 1, 2])
def test_a_short_step_needs_a_small_sample(order):
    problem, x = logistic(), np.full(4, 0.3)
    oracle = SubsampleOracle(Evaluator(problem), 0, 0.01, 0.0)
    oracle.evaluate(x, order, 1e-9)
    estimate = oracle.evaluate(x + 1e-3, order, 1e-4)
    assert oracle.work["terms"] < 1.3 * problem.terms
    error = np.atleast_2d(estimate.value - Evaluator(problem).evaluate(x + 1e-3, order).value)
    assert 0 < np.linalg.norm(error, 2) <= 1e-4


@pytest.mark.parametrize("order", [0, 1, 2])
def test_samples_keep_their_promise_along_a_path(order):
    problem, rng, failures, sampled = logistic(), np.random.default_rng(0), 0, 0
    oracle, x = SubsampleOracle(Evaluator(problem), 0, 0.05, 0.0), problem.x0
    for _ in range(200):
        x = x + 10 ** rng.uniform(-3, 0) * rng.standard_normal(4)
        estimate = oracle.evaluate(x, order, 10 ** rng.uniform(-3, -1))
        error = np.atleast_2d(estimate.value - Evaluator(problem).evaluate(x, order).value)
        failures += np.linalg.norm(error, 2) > estimate.bound + 1e-12
        sampled += estimate.bound > 0
    assert sampled > 100
    assert failures <= 0.05 * sampled


def test_a_wild_trial_point_does_not_spoil_the_next_sample():
    problem = FiniteSum(lambda x, rows: len(range(64)[rows]) * x[0] ** 2, [1.0], 64)
    oracle = SubsampleOracle(Evaluator(problem), 0, 0.01, 0.0)
    oracle.evaluate(np.array([1e15]), 0, 0.1)
    assert oracle.evaluate(np.ones(1), 0, 0.1).value == pytest.approx(64, abs=0.1)


@pytest.mark.parametrize("seed", range(5))
def test_a_dominant_term_is_in_every_sample_once_seen(seed):
    weights = np.r_[1e9, np.ones(63)]
    problem = FiniteSum(lambda x, rows: weights[rows].sum() * x[0] ** 2, [1.0], 64)
    oracle = SubsampleOracle(Evaluator(problem), seed, 0.01, 0.0)
    while oracle.evaluate(np.ones(1), 0, 1.0).bound:
        oracle = SubsampleOracle(Evaluator(problem), seed := seed + 5, 0.01, 0.0)
    for x in 2.0, 3.0, 4.0:
        assert oracle.evaluate(np.array([x]), 0, 1.0).value == pytest.approx(weights.sum() * x * x)


def test_a_subsampled_run():
    data, problem = mean_of_squares()
    result = minimize(problem, oracle="subsample", variant="lean")
    np.testing.assert_allclose(result.x, data.mean(axis=0), atol=1e-5)
    assert result.terms < problem.terms * (result.nfev + result.njev + result.nhev)


def test_the_groups_of_a_problem_sum_to_it():
    problem = load_problem("CRAGGLVY", "embedded", {"M": 20})
    parts = [problem.part(i, 7) for i in range(7)]
    for order in range(3):
        total = sum(Evaluator(part).evaluate(problem.x0, order).value for part in parts)
        np.testing.assert_allclose(
            total, Evaluator(problem).evaluate(problem.x0, order).value, atol=1e-9
        )


@pytest.mark.parametrize("variant", ["paper", "lean"])
@pytest.mark.parametrize("p", [2, 3])
@pytest.mark.parametrize(
    ("oracle", "work"),
    [("precision", "energy"), ("finite-difference", "lower_order_evals"), ("subsample", "terms")],
)
@pytest.mark.parametrize("n", [50, 300])
def test_each_real_oracle_solves_and_reports_its_work(oracle, work, p, variant, n):
    row = solved("ENGVAL1", "--param", f"N={n}", "--oracle", oracle, "--p", p, "--variant", variant)
    assert row["grad_norm"] <= 1e-5
    assert row[work] > 0


def test_lean_asks_for_less():
    paper, lean = (solved("ROSENBR", "--variant", variant) for variant in ("paper", "lean"))
    assert lean["derivative_cost"] < 0.6 * paper["derivative_cost"]
    assert lean["f_evals"] < paper["f_evals"]


@pytest.mark.parametrize("order", [4, 5])
@pytest.mark.parametrize("adversarial", [False, True])
def test_noise_keeps_its_bound_on_a_huge_tensor(order, adversarial):
    problem, x = load_problem("MEYER3", "embedded"), np.array([5.6e-3, 6181.0, 345.2])
    true, errors = entries_of(problem.derivative(x, order)), []
    for seed, accuracy in enumerate(np.geomspace(1e-10, 1e2, 40)):
        found = NoiseOracle(Evaluator(problem), seed, adversarial).evaluate(x, order, accuracy)
        errors.append(abs(entries_of(found.value) - true).max())
        assert errors[-1] <= found.bound <= accuracy
    assert errors[-1] > 1
