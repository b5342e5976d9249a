"""Each departure of docs/lean.md shows in a run of lean, and not in the same run of `paper`."""

import itertools
from functools import cache

import numpy as np
import pytest
from conftest import method_on
from made_runs import iterate
from scipy.optimize import rosen, rosen_der, rosen_hess

from arqp_cli import Estimate, load_problem, minimize
from arqp_cli.ending.ending import Ending
from arqp_cli.evaluation.evaluator import Evaluator
from arqp_cli.oracles.exact import ExactOracle
from arqp_cli.oracles.noise import NoiseOracle
from arqp_cli.oracles.protocol import RunOracle

pytestmark = pytest.mark.parametrize("variant", ["paper", "lean"])


@cache
def run(variant, name="ROSENBR", noisy=False, **constants):
    problem, records = load_problem(name, "embedded"), []
    oracle = NoiseOracle(Evaluator(problem), 0, False) if noisy else ExactOracle(Evaluator(problem))
    method = method_on(oracle, problem.x0, variant=variant, max_iter=150, **constants)
    Ending(method, records.append).run()
    return records


def trials(*given, **named):
    return [record.trial for record in run(*given, **named) if record.trial]


def test_1_a_short_step_may_have_rough_derivatives(variant):
    short = [r for r in run(variant, noisy=True) if r.trial and r.trial.s.length < 1]
    assert (max(min(record.accuracies) for record in short) > 1e-5) is (variant == "lean")


def test_2_step_5_leaves_the_orders_that_are_not_at_fault(variant):
    records = run(variant, "DENSCHNB", noisy=True, accuracy0=(0.5, 1e-12))
    cuts = [(a, b) for a, b in itertools.pairwise(records) if a.trial is None]
    assert cuts
    assert any(a.accuracies[1] == b.accuracies[1] for a, b in cuts) is (variant == "lean")


def test_3_accuracies_loosen_after_a_success(variant):
    accuracies = np.array([record.accuracies for record in run(variant, noisy=True)])
    assert (np.diff(accuracies, axis=0) > 0).any() == (variant == "lean")
    assert accuracies.max() <= 1e-2


def test_4_f_is_asked_for_more_finely_than_step_3_demands_but_roughly_in_the_last_steps(variant):
    shares = [t.value.bound / (0.02 * t.s.decrement) for t in trials(variant, noisy=True)]
    assert np.median(shares) == pytest.approx(1e-2 if variant == "lean" else 1)
    assert (shares[-1] > 100) is (variant == "lean")


def test_4_the_rough_steps_have_decrements_that_fall_geometrically(variant):
    every = trials(variant, noisy=True)
    rough = [t.s.decrement for t in every if t.value.bound > 0.021 * t.s.decrement]
    assert (len(rough) >= 2) is (variant == "lean")
    assert all(b < 0.03 * a for a, b in itertools.pairwise(rough))


def test_3_and_4_have_no_margins_for_an_incremental_oracle(variant):
    records = run(variant, noisy=True, gamma_accuracy=0.8)
    last = trials(variant, noisy=True, gamma_accuracy=0.8)[-1]
    assert last.value.bound == pytest.approx(0.02 * last.s.decrement)
    after = {b.accuracies for a, b in itertools.pairwise(records) if a.kind == "successful"}
    assert (after == {(1e-2, 1e-2)}) is (variant == "lean")


def test_5_sigma_may_rise_after_a_success_but_to_no_new_maximum(variant):
    # No other departure changes σ within the first six steps.
    records = run(variant, "BEALE")[:6] + run(variant, "HELIX")[:6]
    rises = [
        (a, b)
        for a, b in itertools.pairwise(records)
        if b.number and a.trial.rho >= 0.03 and b.sigma > a.sigma
    ]
    assert bool(rises) is (variant == "lean")
    for a, b in rises:
        assert b.sigma <= max(record.sigma for record in records[: records.index(a) + 1])


class RoughValues(RunOracle):
    """Exact derivatives, and an f that is known only to 10."""

    def evaluate(self, x, order, accuracy):
        return Estimate((rosen, rosen_der, rosen_hess)[order](x), 0.0 if order else 10.0)


def test_6_gradients_judge_a_step_that_f_cannot(variant):
    record = iterate(method_on(RoughValues(), np.array([0.9, 0.81]), variant=variant))
    trial, s = record.trial, record.trial.s.vector
    by_gradients = -(rosen_der(record.x) + rosen_der(record.x + s)) @ s / 2 / trial.s.decrement
    assert abs(by_gradients - 1) > 0.5
    assert trial.rho == pytest.approx(by_gradients if variant == "lean" else 1, rel=1e-3)


def test_7_a_short_newton_step_is_extrapolated(variant):
    longer = [trial for trial in trials(variant, "QUARTC") if trial.multiple > 1]
    assert bool(longer) is (variant == "lean")
    assert all(trial.next_value.value < trial.value.value for trial in longer)


def test_7_a_short_step_of_a_limited_memory_is_extrapolated(variant):
    result = minimize(
        load_problem("ARWHEAD", "embedded", {"N": 500}), oracle="secant", variant=variant
    )
    assert result.success
    assert (result.f_evals > result.nit + 1) is (variant == "lean")


def test_8_the_watchdog_accepts_a_rise_of_f(variant):
    rises = [
        t for t in trials(variant, "CUBE") if t.accepted and t.next_value.value > t.current.value
    ]
    assert bool(rises) is (variant == "lean")


def test_9_the_sizes_of_a_start_in_odd_units_are_the_first_norm(variant):
    weights, x0 = (
        trials(variant, "SCOSINE")[0].model.norm.weights,
        load_problem("SCOSINE", "embedded").x0,
    )
    assert weights == (pytest.approx(x0 / x0.min()) if variant == "lean" else None)


def test_9_a_start_that_merely_lies_near_0_gives_no_units(variant):
    x0 = np.array([1e-4, 1.0, 2.0])
    units_from = method_on(RoughValues(), x0, variant=variant).units_from
    assert units_from(x0, np.ones(3)) is None
    assert (units_from(x0, 1 / x0) is not None) is (variant == "lean")
    grid = np.linspace(0, 1, 1001)[1:]
    assert units_from(grid, 1 / grid) is None


def test_7_a_short_step_of_a_matrix_learned_from_differences_is_extrapolated(variant):
    result = minimize(lambda x: np.sum(x**4), [3.0, -2.0], variant=variant)
    assert (result.f_evals > result.nit + 1) is (variant == "lean")


def test_10_a_fit_s_poor_step_is_corrected(variant):
    problem = load_problem("ROSENBR", "embedded")
    result = minimize(problem, curvature="gauss-newton", variant=variant, sigma_rule="lowest")
    assert (result.f_evals > result.nit + 1) is (variant == "lean")


@pytest.mark.parametrize("name", ["HUMPS", "MARATOSB"])
def test_12_across_ripples_and_in_a_long_valley_the_model_is_quadratic_for_a_turn(variant, name):
    degrees = [trial.degree for trial in trials(variant, name, p=3)]
    turns = [(degree, len(list(same))) for degree, same in itertools.groupby(degrees)]
    assert [degree for degree, _ in turns[:3]] == ([3, 2, 3] if variant == "lean" else [3])
    result = minimize(load_problem(name, "embedded"), variant=variant, p=3, max_iter=40)
    assert (result.d3_evals < result.d2_evals - 5) is (variant == "lean")


@pytest.mark.parametrize(("name", "q"), [("BEALE", 1), ("HUMPS", 3)])
def test_12_a_short_run_keeps_its_degree_and_so_does_one_of_order_3(variant, name, q):
    assert {trial.degree for trial in trials(variant, name, p=3, q=q)} == {3}
