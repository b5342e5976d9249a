"""What the engine learns from its trials: whether it makes progress, and how rough f is."""

import math

import numpy as np
import pytest
from made_runs import made_method, made_point, made_trial, move

from arqp_cli import Estimate
from arqp_cli.ending.progress import Progress
from arqp_cli.methods.paper import Paper
from arqp_cli.methods.rounding import RoundingEstimate, is_clear_decrease
from arqp_cli.methods.simulation import Simulation
from arqp_cli.numerics.matrices import EPSILON


def noted(*trials, method=None, progress=None, **point):
    """Return the counts after these trials, all of which end at the same point."""
    progress = progress or Progress(method or made_method())
    if point:
        move(progress._method, **point)
    for trial in trials:
        progress.note(trial)
    return progress


def idle(**fields):
    """An accepted step that leaves f as it is, with a decrement below its error."""
    return made_trial(1.0, 0.0, rounding=1.0, **{"accepted": True} | fields)


def test_the_counts():
    fresh = Progress(made_method())
    assert (fresh.idle_steps, fresh.steady_misfits) == (0, 0)
    progress = noted(made_trial(current=7.0), *[made_trial(overflowed=True)] * 2)
    assert (progress.trials, progress.first_value, progress.overflows) == (3, 7.0, 2)


@pytest.mark.parametrize(("decrease", "falling"), [(5.1, True), (5.0, False)])
def test_a_clear_decrease_is_ten_times_the_error(decrease, falling):
    assert is_clear_decrease(made_trial(decrease, rounding=0.5)) is falling
    assert not is_clear_decrease(made_trial(decrease, rounding=0.5, accepted=False))


def test_idle_steps_end_with_a_lower_gradient_or_a_lower_f():
    assert noted(*[idle()] * 4).idle_steps == 3
    assert noted(idle(), made_trial(1.1, 0.0, rounding=1.0)).idle_steps == 0
    for gradient, count in (0.89, 0), (0.9, 4):
        assert noted(idle(), g=gradient, progress=noted(*[idle()] * 4)).idle_steps == count
    assert noted(*[idle()] * 4, made_trial(11.0, current=30.0, rounding=1.0)).idle_steps == 0


def test_small_decreases_in_a_row_add_up():
    steps = [made_trial(1.0, current=100.0 - k, rounding=1.0) for k in range(12)]
    assert (noted(*steps[:11]).idle_steps, noted(*steps).idle_steps) == (10, 0)
    rejected = made_trial(1.0, -5.0, current=94.0, rounding=1.0)
    assert noted(*steps[:6], rejected, *steps[6:]).idle_steps == 12


def test_a_reset_forgets_the_idle_steps_and_the_gradient():
    progress = noted(*[idle(overflowed=True)] * 4)
    progress.reset()
    assert (progress.idle_steps, progress.overflows) == (0, 0)
    assert noted(idle(), g=5.0, progress=progress).idle_steps == 0


@pytest.mark.parametrize(
    ("bound", "guaranteed", "is_simulation", "weight"),
    [
        (2.0, (True, True), False, 10),
        (0.5, (False, False), False, 4),
        (0.5, (False, False), True, 1),
        (0.5, (True, False), False, 1),
        (0.5, (False, True), False, 1),
    ],
)
def test_idle_steps_count_more_under_noise(bound, guaranteed, is_simulation, weight):
    method = made_method(g=Estimate(np.ones(1), bound, guaranteed[1]))
    method.errors_are_noise = (Simulation if is_simulation else Paper).errors_are_noise
    trial = idle()._replace(current=Estimate(10.0, 0.0, guaranteed[0]))
    assert noted(trial, trial, method=method).idle_steps == weight


def with_rho(*values):
    return [made_trial(1.0, rho) for rho in values]


@pytest.mark.parametrize(
    ("rhos", "misfits", "rejections"),
    [
        ((0.6, 0.6, 0.6), 2, 0),
        ((0.7, 0.7, 0.7), 0, 0),
        ((1.3, 1.3), 0, 0),
        ((1.4, 1.4), 1, 0),
        ((-1.0, -1.0, -1.19), 2, 2),
        ((-1.0, -1.0, -1.25), 0, 1),
        ((-1.0, -1.0, 0.9), 0, 0),
        ((-math.inf, -math.inf), 0, 2),
    ],
)
def test_a_rho_that_repeats_itself(rhos, misfits, rejections):
    progress = noted(*with_rho(*rhos))
    assert (progress.steady_misfits, progress.steady_rejections) == (misfits, rejections)
    progress.reset_failures()
    assert (progress.steady_misfits, progress.steady_rejections) == (0, 0)


def test_a_steady_rho_that_means_nothing():
    assert (
        noted(
            *with_rho(1.4, 1.4), method=made_method(settings={"curvature": "secant"})
        ).steady_misfits
        == 0
    )
    assert noted(*[made_trial(1.0, 0.5, rounding=0.1)] * 3).steady_misfits == 0


# f = 1 with terms of 1e8 that cancel, so that rounding may be anywhere from 2e-12 to 2e-7.
POINT = made_point(g=0.0, h=1e8)
LIKELY, WORST = EPSILON * (10 + 1e4), 10 * EPSILON * (1 + 1e8)


def guard(estimate, error, length=1.0, decrement=1e-30):
    step = made_trial(decrement, length=length).s
    return estimate.for_trial(POINT, step, 1.0, 1.0 - decrement + error)


def after_rejection(error):
    estimate = RoundingEstimate()
    estimate.note(POINT, POINT, made_trial(1e-30, -error, current=1.0))
    return estimate


def test_the_guard_counts_cancellation_only_for_a_poor_prediction():
    assert guard(RoundingEstimate(), 0.09, decrement=1.0) == 10 * EPSILON
    assert guard(RoundingEstimate(), 0.11, decrement=1.0) == pytest.approx(LIKELY, abs=0)


@pytest.mark.parametrize(
    ("before", "error", "length", "expected"),
    [
        (1e-9, 1e-9, 0.5, 3e-9),
        (1e-9, 0.51e-9, 0.5, 1.53e-9),
        (1e-9, 0.49e-9, 0.5, LIKELY),
        (1e-9, 1e-9, 0.7, LIKELY),
        (1e-7, 1e-7, 0.5, WORST),
        (1e-6, 1e-6, 0.5, LIKELY),
    ],
)
def test_an_error_that_does_not_shrink_with_the_step_is_rounding(before, error, length, expected):
    assert guard(after_rejection(before), error, length) == pytest.approx(expected, rel=1e-5, abs=0)


def test_the_estimate_falls_once_eight_steps_show_less():
    estimate = after_rejection(1e-9)
    guard(estimate, 1e-9, 0.5)
    assert guard(estimate, 0.6e-9, 0.5) == pytest.approx(3e-9, rel=1e-5)
    # From x = 3 to x = 1 the trapezoid rule gives a change of −6e-8.
    before, after = made_point(g=4e-8, x=3.0), made_point(g=2e-8, x=1.0)
    seen = []
    for decrease in [0.0] * 9 + [6.01e-8] * 8:
        estimate.note(before, after, made_trial(1.0, decrease, current=0.0, accepted=True))
        seen.append(guard(estimate, 1e-12))
    assert seen == pytest.approx([3e-9] * 16 + [3e-10], rel=1e-5)


def test_equal_values_do_not_lower_the_estimate():
    estimate = after_rejection(1e-9)
    guard(estimate, 1e-9, 0.5)
    for _ in range(20):
        estimate.note(POINT, POINT, made_trial(1.0, 0.0, accepted=True))
    assert guard(estimate, 1e-12) == pytest.approx(3e-9, rel=1e-5)


def test_unexplained_failures():
    estimate = RoundingEstimate()

    def count(error, length):
        estimate.note(POINT, POINT, made_trial(1e-30, -error, length=length))
        return estimate.unexplained_failures

    counts = [count(*each) for each in [(1, 8), (0.36, 4), (0.12, 2), (0.12, 1), (math.inf, 0.5)]]
    assert counts == [0, 1, 1, 2, 2]
    estimate.note(POINT, POINT, made_trial(1.0, 0.5))
    assert count(1.0, 0.1) == 2
    estimate.note(POINT, POINT, made_trial(1.0, 0.6))
    assert (count(1.0, 1.0), count(1.0, 0.5)) == (0, 1)
    estimate.reset_failures()
    assert count(1.0, 0.1) == 0
