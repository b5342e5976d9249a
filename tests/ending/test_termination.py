"""Each stopping test from both sides of its threshold, and the decision on the status."""

import math
import time

import numpy as np
import pytest
from made_runs import made_method, made_trial, move

from arqp_cli import Estimate
from arqp_cli.core.algorithm import NOT_FINITE
from arqp_cli.core.records import Stop
from arqp_cli.ending.outcome import Findings, final_stop
from arqp_cli.ending.stopping import StoppingTests
from arqp_cli.methods.best_point import BestPoint
from arqp_cli.numerics.matrices import EPSILON, Operator
from arqp_cli.numerics.region import Box
from arqp_cli.numerics.subproblems.norm import ModelNorm
from arqp_cli.oracles.protocol import Fault
from arqp_cli.settings.defaults import Traits
from arqp_cli.support.status import Status

PROVED = Stop(Status.CONVERGED, "found", "proved")
FLOOR = Stop(Status.ACCURACY_FLOOR, "too rough")
ROUNDING = Stop(Status.ACCURACY_FLOOR, "rounding in double precision prevents progress")
SETTLED = Stop(
    Status.SETTLED,
    "the decrease that is left is about 5.0e-07",
    remaining=pytest.approx(5e-7),
    passed=("ftol",),
)


FIT = Traits(orders=(1, 2), is_fit=True)


def stopping(point=None, x0=None, **settings):
    """Return the tests of a method with these settings, at a point with these numbers."""
    return StoppingTests(made_method(x0, settings=settings, **point or {}))


def fit_with_eps(point, **settings):
    return stopping(point, traits=FIT, eps=1e-5, **settings)


def after_step_2(tests, decrement):
    stop = tests.after_step_2(decrement)
    return stop and tests.explained(stop)


def test_the_limit_on_iterations_can_only_be_lowered():
    def stop_at(k):
        tests._method.k = k
        return tests.after_step_1()

    tests = stopping(max_iter=7)
    assert stop_at(6) is None
    assert stop_at(7)[:2] == ("max_iterations", "reached the limit of 7 iterations")
    tests.allow_until(5)
    tests.allow_until(9)
    assert (stop_at(4), stop_at(5).status) == (None, "max_iterations")


def test_the_limit_on_time(monkeypatch):
    monkeypatch.setattr(time, "perf_counter", lambda: 100.0)
    limited, unlimited = stopping(time_limit=2), stopping()
    monkeypatch.setattr(time, "perf_counter", lambda: 102.0)
    assert limited.after_step_1() is None
    monkeypatch.setattr(time, "perf_counter", lambda: 102.1)
    assert limited.after_step_1()[:2] == ("time_limit", "reached the limit of 2 seconds")
    assert unlimited.after_step_1() is None


def test_values_that_are_not_finite():
    tests = stopping()
    tests._method.k = 3
    assert tests.explained(NOT_FINITE)[:2] == (
        "evaluation_error",
        "a derivative is not finite at x_3",
    )
    stop = stopping({"f": math.nan, "seen": False}).at_verdict(PROVED)
    assert stop == Stop(Status.EVALUATION_ERROR, "f is nan at x_0")


@pytest.mark.parametrize(("exact", "accuracy"), [((), 0.02 * 1e-5), ((0,), 0.0)])
def test_a_stop_at_the_start_asks_for_f_once(exact, accuracy):
    tests = stopping({"seen": False}, exact_orders=exact)
    assert [tests.at_verdict(PROVED) for _ in range(2)] == [PROVED] * 2
    assert [each for each in tests._method.oracle.requests if each[0] == 0] == [(0, accuracy)]


def test_without_a_gradient_test_nothing_is_certified():
    tests = stopping(gtol=False)
    assert tests.at_verdict(PROVED) == Stop(
        Status.SETTLED, "the gradient is zero", remaining=0.0, passed=("gtol",)
    )
    assert tests.at_verdict(FLOOR) == FLOOR


@pytest.mark.parametrize(
    ("decrement", "stops"),
    [(0.0, True), (-1.0, True), (math.inf, True), (math.nan, True), (1e-300, False)],
)
def test_a_step_without_a_decrement(decrement, stops):
    tests = stopping()
    tests._method.best = BestPoint(tests._method.point)
    method, usual = tests._method, tests._method.step
    method.step = lambda model: usual(model)._replace(decrement=decrement)
    assert (method.iterate(tests) == ROUNDING) is stops


@pytest.mark.parametrize(
    ("f", "kind", "size"), [(-50, stopping, 50), (0.01, stopping, 1), (0.01, fit_with_eps, 0.01)]
)
def test_ftol(f, kind, size):
    # g² / 2h is left.
    point, left = {"f": f, "g": 2e-3, "h": 4.0}, 5e-7
    assert kind(point, ftol=1.01 * left / size).after_step_2(1e-9) == SETTLED
    assert kind(point, ftol=0.99 * left / size).after_step_2(1e-9) is None


def test_ftol_waits_for_a_small_decrement_and_for_f():
    assert stopping({"g": 1e-3}, ftol=1e-3).after_step_2(2e-3) is None
    assert stopping({"g": 1e-3}, ftol=1e-3).after_step_2(1e-3).status == "settled"
    assert stopping({"g": 1e-3, "seen": False}, ftol=1e-3).after_step_2(1e-9) is None


@pytest.mark.parametrize("ftol", [1e-3, 1e9])
def test_a_linear_model_never_settles(ftol):
    assert fit_with_eps({"g": 1e-9}, p=1, ftol=ftol).after_step_2(1e-20) is None


@pytest.mark.parametrize(("x", "xtol"), [(4.0, 5e-4 / 4), (0.0, math.sqrt(5e-4))])
def test_xtol(x, xtol):
    point = {"g": 2e-3, "h": 4.0, "x": x}
    assert stopping(point, xtol=1.01 * xtol).after_step_2(1.0) == SETTLED._replace(
        message="the step that is left has a length of 5.0e-04", passed=("xtol",)
    )
    assert stopping(point, xtol=0.99 * xtol).after_step_2(1.0) is None


def test_a_fit_without_residuals_ends_at_the_rounding_of_x():
    # All of f is left, so only the floor of h (2 x ε)² can end it.
    floor = 4 * (2 * 3 * EPSILON) ** 2
    for share, settles in (0.9, True), (1.1, False):
        point = {"f": share * floor, "g": math.sqrt(8 * share * floor), "h": 4.0, "x": 3.0}
        assert bool(fit_with_eps(point, ftol=1e-12).after_step_2(1e-99)) is settles


def test_what_is_left_with_bounds_weights_and_operators():
    method = made_method(g=[2.0, 3.0], h=[4.0, 1.0], x=[1.0, 1.0])
    for weights in None, np.array([1.0, 30.0]):
        method.norm = ModelNorm(weights)
        assert np.hstack(method.remaining()) == pytest.approx([-0.5, -3, 5], rel=1e-9)
    boxed = made_method(g=3.0, region=Box(np.zeros(1), np.full(1, 9.0)))
    assert np.hstack(boxed.remaining()) == pytest.approx([-1, 2.5])
    method.point.estimates[2] = Estimate(Operator(2, lambda v: v * [4.0, 1.0]), 0.0)
    method.point.build_polynomial()
    method.norm = ModelNorm()
    assert method.remaining().decrease == pytest.approx(5.0)
    assert method.cost_of_rounding() == 4 * 5 * EPSILON**2


@pytest.mark.parametrize(("x", "x0", "radius"), [(5.0, 1.0, 1.0), (1.0, 5.0, 1.0), (1.0, 1.0, 5.0)])
def test_on_a_plane_much_is_left(x, x0, radius):
    method = made_method(x0, g=1e-9, h=0.0, x=x)
    method.trust.radius = radius
    assert abs(method.remaining().step[0]) == pytest.approx(5e3, rel=0.02)


def test_rounding_gives_a_flat_direction_no_descent():
    singular = np.array([[1.0, 1 + 4 * EPSILON], [1 + 4 * EPSILON, 1.0]])
    method = made_method(g=[1e-9, 1e-9], h=singular, x=[1.0, 1.0])
    assert method.remaining().decrease == pytest.approx(5e-19, rel=0.01, abs=0)


def test_an_approximate_hessian_must_settle_at_two_points_in_a_row():
    tests = stopping(ftol=1e-3, curvature="approximate")

    def stop(point):
        tests._method.point = point
        return tests.after_step_2(1e-9)

    near, nearer, far = (move(tests._method, g=g) for g in (1e-3, 1e-4, 1.0))
    assert [stop(point) for point in (near, near, far, nearer)] == [None] * 4
    assert stop(near).status == "settled"


def test_a_stuck_run_settles_if_little_is_left():
    tests, forced = stopping({"g": 1e-3}, ftol=1e-6), SETTLED._replace(is_forced=True)
    assert tests.no_progress() == tests.at_verdict(FLOOR) == forced
    assert tests.at_verdict(PROVED) == PROVED
    assert stopping({"g": 2e-3}, ftol=1e-6).no_progress() == ROUNDING
    assert stopping({"g": 1e-3, "seen": False}, ftol=1e-6).no_progress() == ROUNDING
    assert stopping({"g": 1e-3}, xtol=1.0).no_progress() == ROUNDING


@pytest.mark.parametrize(("noise", "settles"), [(6e-7, True), (4e-7, False)])
def test_a_stuck_fit_settles_within_its_noise(noise, settles):
    stop = stopping({"f": Estimate(1.0, noise, False), "g": 1e-3}, traits=FIT).no_progress()
    assert (stop.status == "settled") is settles


@pytest.mark.parametrize(
    ("first", "factor", "moves", "is_slow"),
    [
        (9e-7, 1.0, True, True),
        (1.1e-6, 1.0, True, False),
        (9e-7, 0.8, True, False),
        (9e-7, 0.1, False, True),
        (1e-12, 3.0, True, False),
    ],
)
def test_a_fit_stops_after_small_steps_that_neither_converge_nor_grow(
    first, factor, moves, is_slow
):
    tests, stops = stopping(traits=FIT), []
    for k in range(5):
        if moves:
            move(tests._method)
        stops.append(after_step_2(tests, first * factor**k))
    assert stops == [None] * 4 + [ROUNDING if is_slow else None]


@pytest.mark.parametrize(("left", "settles"), [(0.9e-10, True), (1.1e-10, False)])
def test_after_a_slow_step_two_digits_less_will_do(left, settles):
    tests = stopping({"g": math.sqrt(2 * left)}, traits=FIT)
    assert [bool(tests.after_step_2(left)) for _ in range(2)] == [False, settles]


@pytest.mark.parametrize(
    ("first", "value", "x", "x0", "unbounded"),
    [
        (0.0, -1.1e50, 1.0, 1.0, True),
        (0.0, -0.9e50, 1.0, 1.0, False),
        (-100.0, -0.9e52, 1.0, 1.0, False),
        (0.0, -1.1e10, 1.1e10, 0.5, True),
        (0.0, -0.9e10, 1.1e10, 0.5, False),
        (0.0, -1.1e10, 0.9e10, 0.5, False),
        (0.0, -1.1e10, 2.9e10, 3.0, False),
        (1e60, 0.0, 1e20, 1.0, False),
    ],
)
def test_unbounded_below(first, value, x, x0, unbounded):
    tests, trial = stopping({"x": x}, x0), made_trial(first - value, current=first)
    tests.progress.first_value = first
    message = f"f fell to {value:.3g} at ‖x‖ = {x:.3g}; it appears to be unbounded below"
    assert tests.after_trial(trial) == (Stop(Status.UNBOUNDED, message) if unbounded else None)
    assert tests.unbounded_below(trial._replace(accepted=False)) is None


@pytest.mark.parametrize(("curvature", "patience"), [("hessian", 100), ("secant", 250)])
def test_stagnation(curvature, patience):
    tests = stopping(curvature=curvature)
    tests.progress.trials, tests.progress.idle_steps = 1000, patience - 1
    assert tests.after_trial(made_trial()) is None
    tests.progress.idle_steps += 1
    assert tests.after_trial(made_trial()) == ROUNDING


def test_overflows():
    tests = stopping()
    tests.progress.overflows = 19
    assert tests.stagnated() is None
    tests.progress.overflows = 20
    message = "the derivatives are not finite at the points that lower f; rescale the problem"
    assert tests.stagnated() == Stop(Status.EVALUATION_ERROR, message)


def test_the_cause_of_no_progress():
    noisy = stopping({"f": Estimate(1.0, 2e-3, False)}).no_progress()
    assert noisy == Stop(Status.ACCURACY_FLOOR, "noise of about 2.0e-03 in f prevents progress")
    assert stopping({"f": Estimate(1.0, 2e-3)}).no_progress() == ROUNDING
    tests = stopping({"f": Estimate(1.0, 0.0, False)})
    tests.progress.steady_rejections = 3
    assert tests.no_progress() == ROUNDING
    tests.progress.steady_rejections = 4
    assert tests.no_progress()[:2] == (
        "stalled",
        "no step lowers f as the model predicts; "
        "check the derivatives, and that f is smooth and finite near x",
    )


JAC, HESS = Fault(1, "jac is wrong"), Fault(2, "hess is wrong")
BLAMED = Stop(Status.STALLED, "jac is wrong; check the derivatives")
RISEN = "the derivatives led to a point above the start; check them, and that f is smooth"
LIMIT, LATE = Stop(Status.MAX_ITERATIONS, "limit"), Stop(Status.TIME_LIMIT, "late")


@pytest.mark.parametrize(
    ("stop", "findings", "expected"),
    [
        (PROVED, {}, PROVED),
        (FLOOR, {"advice": "; raise eps"}, Stop(FLOOR.status, "too rough; raise eps")),
        (PROVED, {"is_above_start": True}, Stop(Status.STALLED, RISEN)),
        (LIMIT, {"is_above_start": True, "was_cut_short": True}, LIMIT),
        (PROVED, {"is_above_start": True, "fault": JAC}, BLAMED),
        (FLOOR, {"fault": JAC}, BLAMED),
        (LIMIT, {"fault": JAC, "was_cut_short": True}, BLAMED),
        (LIMIT, {"fault": JAC}, Stop(LIMIT.status, "limit; but jac is wrong")),
        (LATE, {"fault": JAC, "was_cut_short": True}, Stop(LATE.status, "late; but jac is wrong")),
        (PROVED, {"fault": JAC}, BLAMED),
        (PROVED, {"fault": HESS}, Stop(PROVED.status, "found; but hess is wrong", "estimated")),
    ],
)
def test_the_final_status(stop, findings, expected):
    assert final_stop(stop, Findings(**findings)) == expected


@pytest.mark.parametrize(
    ("blocked", "names"),
    [
        ([], "x"),
        ([0, 1, 2, 3, 7], "x[0], x[1], x[2], x[3], x[7]"),
        (list(range(10)), "x[0], x[1], x[2], x[3], x[4], x[5], x[6], x[7] and 2 more"),
    ],
)
def test_nothing_is_claimed_within_temporary_bounds(blocked, names):
    assert final_stop(PROVED, Findings(blocked, fault=JAC)) == Stop(
        Status.STALLED,
        f"the edge of f's domain holds back {names}: just beyond it, f is not finite or jumps; "
        "give bounds, or change variables so that f is smooth everywhere",
    )
