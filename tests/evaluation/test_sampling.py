"""Random noise in f: how few calls find it, and how a run on values alone fares in it."""

import math
import re

import numpy as np
import pytest

from arqp_cli import minimize
from arqp_cli.evaluation.account import Account
from arqp_cli.evaluation.evaluator import Evaluator
from arqp_cli.evaluation.noise import noise_beyond
from arqp_cli.numerics.region import FREE, Box
from arqp_cli.problems.user.callables import CallableProblem

X = np.array([0.7, -2.0])
CENTRE = np.array([0.7, 0.9, -0.4, 0.6])


def sampled(function, assumed=0.0, region=FREE):
    """The noise that is found at X, and the points of the calls."""
    points = []

    def call(x):
        points.append(x)
        return function(x)

    evaluator = Evaluator(CallableProblem(call, X), Account(True, region))
    return noise_beyond(evaluator, X, function(X), assumed), points


def noisy(deviation, seed=0):
    rng = np.random.default_rng(seed)
    return lambda x: x @ x + deviation * rng.standard_normal()


@pytest.mark.parametrize(("deviation", "assumed"), [(0.0, 0.0), (1e-4, 1e-3)])
def test_one_call_shows_that_there_is_no_more_noise_than_was_assumed(deviation, assumed):
    level, points = sampled(noisy(deviation), assumed)
    assert (level, len(points)) == (0, 1)


def test_three_calls_estimate_two_and_a_half_deviations():
    levels, points = zip(*(sampled(noisy(1e-4, seed)) for seed in range(300)), strict=True)
    assert np.isnan(levels).mean() < 0.02
    assert np.sqrt(np.nanmean(np.square(levels))) == pytest.approx(2.5e-4, rel=0.1)
    assert {len(each) for each in points} == {3}


def test_the_calls_stay_in_the_box():
    level, points = sampled(noisy(1e-4), region=Box(np.array([0.7, -3]), np.array([1, -2.0])))
    assert level > 0 and all(x[0] >= 0.7 and x[1] <= -2 for x in points)


@pytest.mark.parametrize(
    "function", [lambda x: 1 + 1e9 * (x[0] - 0.7), lambda x: 1.0 + 1e6 * (x[0] != 0.7)]
)
def test_neither_a_steep_slope_nor_a_jump_is_taken_for_noise(function):
    assert math.isnan(sampled(function)[0])


def mean_of_samples(seed):
    """It can fall by 0.9 from the origin, and its noise is about 0.05."""
    rng = np.random.default_rng(seed)
    return lambda x: np.mean(np.sum((x - rng.normal(CENTRE, 1, (1500, 4))) ** 2, axis=1)) / 2


def test_sampling_noise_neither_pins_the_start_nor_leads_to_an_eps_that_the_start_meets():
    results = [minimize(mean_of_samples(seed), np.zeros(4)) for seed in range(10, 17)]
    gaps = [np.sum((result.x - CENTRE) ** 2) / np.sum(CENTRE**2) for result in results]
    assert np.median(gaps) < 0.15
    assert not any(result.success for result in results)
    messages = " ".join(result.message for result in results)
    assert "lower that noise" in messages
    assert all(float(eps) < 2 for eps in re.findall(r"raise eps to (\S+),", messages))


@pytest.mark.parametrize(("noise", "gradients"), [(0.0, 6), (1e-6, 6), (1e-3, 10)])
def test_far_from_a_minimizer_relative_noise_costs_few_calls(noise, gradients):
    """Calls to gain 99% of the decrease, in forward differences' n + 1."""
    weights, counts = np.linspace(1, 3, 8), []
    for seed in range(5):
        rng, values = np.random.default_rng(seed), []

        def f(x, rng=rng, values=values):
            values.append(weights @ (x - 5) ** 2)
            return values[-1] * (1 + noise * rng.uniform(-1, 1))

        minimize(f, np.ones(8), max_calls=300)
        counts.append(np.flatnonzero(np.array(values) < 0.01 * values[0])[0])
    assert np.median(counts) <= 9 * gradients
