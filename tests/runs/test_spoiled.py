"""A seeded slice of the campaign of spoiled functions, and what it does not cover."""

import numpy as np
import pytest
import spoiled
from scipy.optimize import rosen, rosen_der

from arqp_cli import Adjustable, load_problem, minimize


@pytest.mark.parametrize("first", range(0, 288, 72))
def test_a_slice_of_the_campaign(first):
    found = {seed: spoiled.judge(seed)[2] for seed in range(first, first + 72)}
    faults = {"false proof", "above 2 ε", "wrong point", "which fails"}
    assert not {seed: names for seed, names in found.items() if names & faults}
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
    failed, values = [], []

    def simulation(x, tol):
        if rosen(x) > 1.2 * min(values, default=np.inf):
            failed.append((x.tobytes(), tol))
            return np.nan, np.full(2, np.nan)
        values.append(rosen(x) + 1e-3)
        return rosen(x) + tol, rosen_der(x) + tol

    assert minimize(Adjustable(simulation, True), [-1.2, 1.44]).success
    points = len({x for x, _ in failed})
    assert points >= 4 and len(failed) <= points + np.log2(points) + 1
    assert min(tol for _, tol in failed) > 1e-12


def test_a_tol_too_tight_to_give_a_value_is_a_floor():
    def simulation(x, tol):
        return (rosen(x) + tol, rosen_der(x) + tol) if tol > 1e-4 else (np.nan, np.full(2, np.nan))

    result = minimize(Adjustable(simulation, True), [-1.2, 1], eps=1e-8)
    assert not result.success and result.reason != "evaluation_error"
    assert rosen(result.x) < 1e-2


def test_a_rough_value_on_an_excursion_is_not_taken_for_the_lowest():
    problem = load_problem("PALMER5A", "embedded")
    for limit in range(52, 62):
        seen, given = [], {"q": 2, "variant": "lean", "oracle": "noise", "max_iter": limit}
        result = minimize(problem, callback=seen.append, **given)
        assert result.fun <= min(map(problem.value, seen)) + 1e-5


def test_a_steep_smooth_wall_is_no_edge():
    result = minimize(load_problem("n10FOLDTRLS", "embedded"), variant="lean")
    assert result.success or "edge" not in result.message


@pytest.mark.parametrize("seed", [104337, 106378, 115978])
def test_loose_values_lead_no_run_above_a_stationary_start(seed):
    assert spoiled.judge(seed)[2] == {"success"}
