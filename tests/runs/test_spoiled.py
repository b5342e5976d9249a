"""A seeded slice of the campaign of spoiled functions, and what it does not cover."""

import numpy as np
import pytest
import spoiled
from scipy.optimize import rosen, rosen_der

from arqp_cli import Adjustable, load_problem, minimize
from arqp_cli.evaluation.evaluator import Evaluator
from arqp_cli.oracles.simulation.oracle import SimulationOracle
from arqp_cli.problems.user.arguments import problem_from


@pytest.mark.parametrize("first", range(0, 288, 72))
def test_a_slice_of_the_campaign(first):
    found = {seed: spoiled.judge(seed)[2] for seed in range(first, first + 72)}
    faults = {"false proof", "above 2 ε", "wrong point"}
    assert not {seed: names for seed, names in found.items() if names & faults}
    assert sum("which fails" in names for names in found.values()) <= 1
    assert sum("success" in names for names in found.values()) >= 54


def test_a_run_goes_on_along_an_edge_to_a_minimizer_beyond_the_corner():
    assert spoiled.judge(990)[2] == {"success"}


def test_the_work_to_reach_a_level_does_not_follow_eps():
    def calls(eps):
        values = []
        minimize(lambda x: values.append(rosen(x)) or values[-1], np.zeros(5), eps=eps)
        return np.argmax(np.array(values) < 1e-2)

    assert 0 < calls(1e-9) <= 1.05 * calls(1e-5)


def test_failures_at_trial_points_are_seldom_tried_again():
    tols = []

    def simulation(x, tol):
        tols.append(tol)
        return (x @ x + tol, 2 * x + tol) if x[0] < 2 else (np.nan, np.full(1, np.nan))

    problem = problem_from(Adjustable(simulation, True), np.ones(1))
    oracle = SimulationOracle(Evaluator(problem), 0.0, lean_q=1)
    assert oracle.evaluate(np.ones(1), 1, 0.1).bound <= 0.1
    tols.clear()
    for k in range(32):
        assert np.isnan(oracle.evaluate(np.full(1, 3.0 + k), 1, 0.1).value).all()
    assert (len(tols), min(tols) > 1e-6) == (32 + 6, True)


def test_a_tol_too_tight_to_give_a_value_is_a_floor():
    def simulation(x, tol):
        return (rosen(x) + tol, rosen_der(x) + tol) if tol > 1e-4 else (np.nan, np.full(2, np.nan))

    starts = np.random.default_rng(0).normal([-1.2, 1], 0.05, (12, 2))
    results = [minimize(Adjustable(simulation, True), x0, eps=1e-8) for x0 in starts]
    assert not [each for each in results if each.success or each.reason == "evaluation_error"]
    assert max(each.restarts for each in results) < 100
    assert np.median([rosen(each.x) for each in results]) < 1e-2


def test_a_rough_value_of_a_watchdog_step_is_not_taken_for_the_lowest():
    problem = load_problem("PALMER5A", "embedded")
    for limit in range(52, 62):
        seen, given = [], {"q": 2, "variant": "lean", "oracle": "noise", "max_iter": limit}
        result = minimize(problem, callback=seen.append, **given)
        assert result.fun <= min(map(problem.value, seen)) + 1e-5


def test_a_steep_smooth_rise_is_no_edge():
    result = minimize(load_problem("n10FOLDTRLS", "embedded"), variant="lean", max_iter=200)
    assert result.reason != "stalled", result.message
    assert (result.restarts, result.nit > 10) == (0, True)


@pytest.mark.parametrize("seed", [104337, 106378, 115978])
def test_loose_values_lead_no_run_above_a_stationary_start(seed):
    assert spoiled.judge(seed)[2] == {"success"}


def test_the_last_restart_claims_nothing_within_its_own_bounds(monkeypatch):
    monkeypatch.setattr("arqp_cli.ending.edges._MOST_RESTARTS", 1)
    result = spoiled.judge(990)[1]
    assert (result.reason, result.certificate) == ("stalled", "")
