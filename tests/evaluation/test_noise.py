"""The error model's formulas, its estimate, and its measurement on functions of known noise."""

import math

import numpy as np
import pytest
from numpy.linalg import norm

from arqp_cli.evaluation.account import Account
from arqp_cli.evaluation.evaluator import Evaluator
from arqp_cli.evaluation.noise import Measurement, measure_noise, spacing_for
from arqp_cli.numerics.accuracy import (
    NoiseEstimate,
    is_clearly_above,
    is_jump,
    least_rounding,
    levels_differ,
    likely_rounding,
    worst_rounding,
)
from arqp_cli.numerics.matrices import EPSILON
from arqp_cli.numerics.region import FREE, Box
from arqp_cli.problems.user.callables import CallableProblem


def test_jumps():
    changes = np.array([2e3, -2.1e3, math.nan, math.inf, 0.0])
    assert list(is_jump(changes, 2.0)) == [False, True, True, True, False]
    assert (is_jump(2.0, 1e-3, -1e3), is_jump(2.1, 1e-3, -1e3)) == (False, True)
    assert is_jump(1e-9, 0.0)


def test_the_formulas_of_rounding():
    assert least_rounding(-2.0, 3.0, 4 / EPSILON) == 9 * EPSILON
    assert likely_rounding(-4.0, 9.0) == 46 * EPSILON
    assert worst_rounding(-4.0, 9.0) == 130 * EPSILON


def test_the_worst_rounding_covers_a_sum_that_cancels():
    x = 1e4 + np.random.default_rng(0).uniform(-1e-3, 1e-3, 100)
    error = np.abs(x * x - 2e4 * x + 1e8 - (x - 1e4) ** 2).max()
    assert likely_rounding(1e-6, 2e8) < error < worst_rounding(1e-6, 2e8)


def test_levels_are_known_to_a_factor_of_four():
    assert (is_clearly_above(8.0, 2.0), is_clearly_above(8.1, 2.0)) == (False, True)
    assert [levels_differ(8.0, other) for other in (1.9, 2.0, 32.0, 33.0)] == [1, 0, 0, 1]


def test_an_estimate_rises_and_falls_with_its_measurements():
    estimate = NoiseEstimate()
    assert (estimate.level, estimate.at(1.0), math.isnan(estimate.size)) == (0, 0, True)
    changes = [estimate.replace(level) for level in (1e-3, 2e-3, math.nan, 1e-6)]
    assert (changes, estimate.level, estimate.size) == ([True, False, False, True], 1e-6, 0)


def test_an_estimate_follows_the_root_of_f_downward_only():
    estimate = NoiseEstimate()
    estimate.replace(2.0, -198.0)
    assert [estimate.at(f) for f in (1e6, 198.0, -48.0, 0.0)] == pytest.approx([2, 2, 1, 0.2])


def test_eight_samples_in_a_row_lower_an_estimate():
    estimate = NoiseEstimate()
    estimate.replace(1.0)
    levels = []
    for sample in [0.1] * 3 + [5.0, 0.2] + [0.1] * 8:
        estimate.limit(sample)
        levels.append(estimate.level)
    assert levels == [1.0] * 11 + [0.2, 0.1]
    estimate.replace(1.0)
    estimate.limit(0.1)
    assert estimate.level == 1.0


def test_cancellation_is_not_noise():
    assert (Measurement(200.0, 2.0).beyond_rounding, Measurement(201.0, 2.0).beyond_rounding) == (
        0,
        201,
    )
    assert math.isnan(Measurement(math.nan, 0.0).beyond_rounding)


def test_the_spacing_follows_the_sizes():
    x = np.array([-3.0, 0.0, 50.0])
    assert abs(spacing_for(x)) == pytest.approx([3e-5, 1e-5, 5e-4])
    assert abs(spacing_for(x, 0.1, 7.0)) == pytest.approx([0.3, 0.7, 5.0])
    assert set(np.sign(spacing_for(np.ones(20)))) == {-1, 1}


def measured(function, x=0.7, spacing=1e-5, region=FREE, order=0):
    """The measurement, and the points of its calls."""
    x, points = np.atleast_1d(x), []

    def call(y):
        points.append(y)
        return function(y)

    evaluator = Evaluator(CallableProblem(call, x, jac=call), Account(True, region))
    with np.errstate(all="ignore"):
        return measure_noise(evaluator, order, x, spacing * np.ones(len(x))), points


def noisy(level, seed=0, smooth=np.exp):
    rng = np.random.default_rng(seed)
    return lambda x: smooth(x) + level * rng.standard_normal(len(x))


def test_normal_noise_is_two_and_a_half_deviations():
    found = [measured(noisy(1e-7, seed)) for seed in range(200)]
    assert np.sqrt(np.mean([each.level**2 for each, _ in found])) == pytest.approx(2.5e-7, rel=0.06)
    assert np.median([len(points) for _, points in found]) == 8


def test_the_noise_of_a_vector_is_its_norm():
    found, _ = measured(noisy(1e-7), np.ones(100), order=1)
    assert found.level == pytest.approx(2.5e-6, rel=0.1)


def test_a_clean_function_has_only_rounding():
    found, points = measured(lambda x: 5 + 3 * x, x=2.0)
    assert found.rounding == pytest.approx(17 * EPSILON, rel=1e-4, abs=0)
    assert (found.level < found.rounding, len(points)) == (True, 8)


def test_a_line_on_which_the_shape_shows_is_shortened():
    found, points = measured(noisy(1e-9, smooth=lambda x: np.exp(30 * (x - 0.7))), spacing=1e-2)
    assert 5e-10 < found.level < 1e-8
    assert abs(points[-1] - 0.7) == pytest.approx(1e-2 / 900)


@pytest.mark.parametrize("digits", [2, 4, 7, 10])
@pytest.mark.parametrize("spacing", [1e-14, 1e-9, 1e-6])
@pytest.mark.parametrize("x", [0.7, -31.4159])
def test_rounded_values_show_their_last_digit(digits, spacing, x):
    found, points = measured(lambda x: np.round(np.sin(x), digits), x, spacing)
    assert 0.3 < found.level * 10**digits < 1.5
    assert len(points) < 70


def test_a_plateau_at_a_minimum_shows_the_height_of_its_stair():
    found, _ = measured(lambda x: np.round(np.cosh(9 * x), 1), 0.0)
    assert found.level == pytest.approx(0.1)


def test_a_hinge_is_no_stair():
    assert measured(lambda x: np.maximum(abs(x) - 0.3, 0.0), 0.0)[0].level == 0


def test_a_constant_tells_nothing():
    found, points = measured(lambda x: 1.0, 3.0)
    assert math.isnan(found.level) and found.rounding == 0
    assert (max(map(norm, points)), len(points)) == (6.0, 1 + 4 * 7)
    assert len(measured(lambda x: 1.0, region=Box(np.full(1, 0.6999), np.full(1, 0.7001)))[1]) < 20


@pytest.mark.parametrize("outside", [math.nan, math.inf, 1e6])
@pytest.mark.parametrize("side", [1, -1])
@pytest.mark.parametrize("gap", [0.0, 5e-6])
def test_the_line_turns_away_from_an_edge(outside, side, gap):
    inside = noisy(1e-9)
    found, points = measured(lambda x: inside(x) if side * (x[0] - 0.7) <= gap else outside)
    assert (5e-10 < found.level < 1e-8, len(points) <= 15) == (True, True)
    assert min(side * (point[0] - 0.7) for point in points) == pytest.approx(
        -1e-3 if outside == 1e6 else -1e-5
    )
    assert side * (points[-1] - 0.7) < 0


@pytest.mark.parametrize("outside", [math.nan, 1e6])
def test_between_two_edges_the_line_is_shortened(outside):
    inside = noisy(1e-9)
    found, points = measured(lambda x: inside(x) if abs(x[0] - 0.7) < 1e-6 else outside)
    assert 5e-10 < found.level < 1e-8
    assert abs(points[-1] - 0.7) == pytest.approx(1e-5 / 30)


@pytest.mark.parametrize("ends", [(0.7, 9.0), (0.0, 0.7)])
def test_the_line_leads_inward_from_a_bound(ends):
    found, points = measured(noisy(1e-9), region=Box(*np.array(ends)[:, None]))
    assert (5e-10 < found.level < 1e-8, len(points)) == (True, 8)
    assert abs(points[-1] - 0.7) == pytest.approx(1e-5)


def test_no_value_or_no_room_tells_nothing():
    assert math.isnan(measured(lambda x: math.nan)[0].level)
    assert math.isnan(measured(np.exp, region=Box(np.full(1, 0.7), np.full(1, 0.7)))[0].level)


def test_the_rounding_of_values_far_from_x_is_no_noise():
    found, _ = measured(lambda x: 2.0**60 * x / 3, x=0.0)
    assert found.level > 0 and found.beyond_rounding == 0
