"""Each stopping test from both sides of its threshold, and the decision on the status."""

import math
import time

import numpy as np
import pytest
from made_runs import made_point, made_state, made_trial

from arqp_cli import Estimate
from arqp_cli.engine.curvature.secant import Secant
from arqp_cli.engine.curvature.structured import StructuredSecant
from arqp_cli.engine.norm import ModelNorm
from arqp_cli.engine.parameters import Parameters
from arqp_cli.engine.records import Stop
from arqp_cli.engine.remaining import remaining
from arqp_cli.engine.status import Status
from arqp_cli.engine.termination import Findings, Termination, final_stop, not_finite
from arqp_cli.engine.tolerances import Tolerances
from arqp_cli.numerics.matrices import EPSILON, Operator
from arqp_cli.numerics.region import Box
from arqp_cli.oracles.protocol import Fault

PROVED = Stop(Status.CONVERGED, "found", "proved")
FLOOR = Stop(Status.ACCURACY_FLOOR, "too rough")
ROUNDING = Stop(Status.ACCURACY_FLOOR, "rounding in double precision prevents progress")
SETTLED = Stop(
    Status.SETTLED,
    "the decrease that is left is about 5.0e-07",
    remaining=pytest.approx(5e-7),
    passed=("ftol",),
)


def stopping(c=None, x0=1.0, **tolerances):
    return Termination(c or Parameters.of(), Tolerances(**tolerances), np.atleast_1d(x0))


def test_the_limit_on_iterations_can_only_be_lowered():
    termination = stopping(Parameters.of(max_iter=7))
    assert termination.limit_reached(6) is None
    assert termination.limit_reached(7)[:2] == (
        "max_iterations",
        "reached the limit of 7 iterations",
    )
    termination.allow_until(5)
    termination.allow_until(9)
    assert (termination.limit_reached(4), termination.limit_reached(5).status) == (
        None,
        "max_iterations",
    )


def test_the_limit_on_time(monkeypatch):
    monkeypatch.setattr(time, "perf_counter", lambda: 100.0)
    limited, unlimited = stopping(Parameters.of(time_limit=2)), stopping()
    monkeypatch.setattr(time, "perf_counter", lambda: 102.0)
    assert limited.limit_reached(0) is None
    monkeypatch.setattr(time, "perf_counter", lambda: 102.1)
    assert limited.limit_reached(0)[:2] == ("time_limit", "reached the limit of 2 seconds")
    assert unlimited.limit_reached(0) is None


def test_values_that_are_not_finite():
    assert not_finite(made_point(), 3)[:2] == (
        "evaluation_error",
        "a derivative is not finite at x_3",
    )
    stop = stopping().at_step_1(made_state(f=math.nan, seen=False), PROVED)
    assert stop == Stop(Status.EVALUATION_ERROR, "f is nan at x_0")


@pytest.mark.parametrize(("exact", "accuracy"), [((), 0.02 * 1e-5), ((0,), 0.0)])
def test_a_stop_at_the_start_asks_for_f_once(exact, accuracy):
    c = Parameters.of(exact_orders=exact)
    state = made_state(c, seen=False)
    assert [stopping(c).at_step_1(state, PROVED) for _ in range(2)] == [PROVED] * 2
    assert [each for each in state.point.meter.oracle.requests if each[0] == 0] == [(0, accuracy)]


def test_without_a_gradient_test_nothing_is_certified():
    termination = stopping(Parameters.of({"eps": 0.0}))
    assert termination.at_step_1(made_state(), PROVED) == Stop(
        Status.SETTLED, "the gradient is zero", remaining=0.0, passed=("gtol",)
    )
    assert termination.at_step_1(made_state(), FLOOR) == FLOOR


@pytest.mark.parametrize("decrement", [0.0, -1.0, math.inf, math.nan])
def test_a_step_without_a_decrement(decrement):
    assert stopping().at_step_2(made_state(), decrement) == ROUNDING
    assert stopping().at_step_2(made_state(), 1e-300) is None


@pytest.mark.parametrize(
    ("f", "is_fit", "size"), [(-50, False, 50), (0.01, False, 1), (0.01, True, 0.01)]
)
def test_ftol(f, is_fit, size):
    # g² / 2h is left.
    state, left = made_state(f=f, g=2e-3, h=4.0), 5e-7
    stop = stopping(ftol=1.01 * left / size, is_fit=is_fit).at_step_2(state, 1e-9)
    assert stop == SETTLED
    assert stopping(ftol=0.99 * left / size, is_fit=is_fit).at_step_2(state, 1e-9) is None


def test_ftol_waits_for_a_small_decrement_and_for_f():
    assert stopping(ftol=1e-3).at_step_2(made_state(g=1e-3), 2e-3) is None
    assert stopping(ftol=1e-3).at_step_2(made_state(g=1e-3), 1e-3).status == "settled"
    assert stopping(ftol=1e-3).at_step_2(made_state(g=1e-3, seen=False), 1e-9) is None


@pytest.mark.parametrize("ftol", [1e-3, 1e9])
def test_a_linear_model_never_settles(ftol):
    c = Parameters.of(p=1)
    assert stopping(c, ftol=ftol, is_fit=True).at_step_2(made_state(c, g=1e-9), 1e-20) is None


@pytest.mark.parametrize(("x", "xtol"), [(4.0, 5e-4 / 4), (0.0, math.sqrt(5e-4))])
def test_xtol(x, xtol):
    state = made_state(g=2e-3, h=4.0, x=x)
    stop = stopping(xtol=1.01 * xtol).at_step_2(state, 1.0)
    assert stop == SETTLED._replace(
        message="the step that is left has a length of 5.0e-04", passed=("xtol",)
    )
    assert stopping(xtol=0.99 * xtol).at_step_2(state, 1.0) is None


def test_a_fit_without_residuals_ends_at_the_rounding_of_x():
    # All of f is left, so only the floor of h (2 x ε)² can end it.
    floor = 4 * (2 * 3 * EPSILON) ** 2
    for share, settles in (0.9, True), (1.1, False):
        state = made_state(f=share * floor, g=math.sqrt(8 * share * floor), h=4.0, x=3.0)
        assert bool(stopping(ftol=1e-12, is_fit=True).at_step_2(state, 1e-99)) is settles


def test_what_is_left_with_bounds_weights_and_operators():
    state = made_state(g=[2.0, 3.0], h=[4.0, 1.0], x=[1.0, 1.0])
    for weights in None, np.array([1.0, 30.0]):
        state.regularization.norm = ModelNorm(weights)
        assert remaining(state, np.ones(2)) == pytest.approx((5.0, math.hypot(0.5, 3)), rel=1e-9)
    boxed = made_state(g=3.0, region=Box(np.zeros(1), np.full(1, 9.0)))
    assert remaining(boxed, np.ones(1)) == pytest.approx((2.5, 1.0))
    point = state.point
    point.estimates[2] = Estimate(Operator(2, lambda v: v * [4.0, 1.0]), 0.0)
    point.rebuild()
    state.regularization.norm = ModelNorm()
    assert remaining(state, np.ones(2)).decrease == pytest.approx(5.0)
    assert point.cost_of_rounding == 4 * 5 * EPSILON**2


@pytest.mark.parametrize(("x", "x0", "radius"), [(5.0, 1.0, 1.0), (1.0, 5.0, 1.0), (1.0, 1.0, 5.0)])
def test_on_a_plane_much_is_left(x, x0, radius):
    state = made_state(g=1e-9, h=0.0, x=x)
    state.regularization.trust_radius = radius
    assert remaining(state, np.array([x0])).step_length == pytest.approx(5e3, rel=0.02)


def test_rounding_gives_a_flat_direction_no_descent():
    singular = np.array([[1.0, 1 + 4 * EPSILON], [1 + 4 * EPSILON, 1.0]])
    state = made_state(g=[1e-9, 1e-9], h=singular, x=[1.0, 1.0])
    assert remaining(state, np.ones(2)).decrease == pytest.approx(5e-19, rel=0.01, abs=0)


def test_an_approximate_hessian_must_settle_at_two_points_in_a_row():
    termination = stopping(ftol=1e-3)

    def stop(state):
        return termination.at_step_2(state, 1e-9)

    near, nearer, far = (made_state(g=g, curvature=StructuredSecant) for g in (1e-3, 1e-4, 1.0))
    assert [stop(state) for state in (near, near, far, nearer)] == [None] * 4
    assert stop(near).status == "settled"


def test_a_stuck_run_settles_if_little_is_left():
    state, forced = made_state(g=1e-3), SETTLED._replace(is_forced=True)
    termination = stopping(ftol=1e-6)
    assert termination.no_progress(state) == termination.at_step_1(state, FLOOR) == forced
    assert termination.at_step_1(state, PROVED) == PROVED
    assert termination.no_progress(made_state(g=2e-3)) == ROUNDING
    assert termination.no_progress(made_state(g=1e-3, seen=False)) == ROUNDING
    assert stopping(xtol=1.0).no_progress(state) == ROUNDING


def fitting():
    return stopping(ftol=1e-12, is_fit=True, ftol_at_floor=1e-6)


@pytest.mark.parametrize(("noise", "settles"), [(6e-7, True), (4e-7, False)])
def test_a_stuck_fit_settles_within_its_noise(noise, settles):
    stop = fitting().no_progress(made_state(f=Estimate(1.0, noise, False), g=1e-3))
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
    termination, state = fitting(), made_state()
    stops = [
        termination.at_step_2(made_state() if moves else state, first * factor**k) for k in range(5)
    ]
    assert stops == [None] * 4 + [ROUNDING if is_slow else None]


@pytest.mark.parametrize(("left", "settles"), [(0.9e-10, True), (1.1e-10, False)])
def test_after_a_slow_step_two_digits_less_will_do(left, settles):
    termination, state = fitting(), made_state(g=math.sqrt(2 * left))
    assert [bool(termination.at_step_2(state, left)) for _ in range(2)] == [False, settles]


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
    termination, trial = stopping(x0=x0), made_trial(first - value, current=first)
    termination.progress.first_value = first
    stop = termination.at_end_of_iteration(made_state(x=x), trial, False)
    message = f"f fell to {value:.3g} at ‖x‖ = {x:.3g}; it appears to be unbounded below"
    assert stop == (Stop(Status.UNBOUNDED, message) if unbounded else None)
    assert termination.unbounded_below(made_point(x=x), trial._replace(accepted=False)) is None


@pytest.mark.parametrize(("given", "patience"), [({}, 100), ({"curvature": Secant}, 250)])
def test_stagnation(given, patience):
    termination, state = stopping(), made_state(**given)
    termination.progress.trials, termination.progress.idle_steps = 1000, patience - 1
    assert termination.at_end_of_iteration(state, made_trial(), False) is None
    assert termination.at_end_of_iteration(state, made_trial(), True) == ROUNDING
    termination.progress.idle_steps += 1
    assert termination.at_end_of_iteration(state, made_trial(), False) == ROUNDING


def test_overflows():
    termination, state = stopping(), made_state()
    termination.progress.overflows = 19
    assert termination.stagnated(state) is None
    termination.progress.overflows = 20
    message = "the derivatives are not finite at the points that lower f; rescale the problem"
    assert termination.stagnated(state) == Stop(Status.EVALUATION_ERROR, message)


def test_the_cause_of_no_progress():
    termination = stopping()
    noisy = termination.no_progress(made_state(f=Estimate(1.0, 2e-3, False)))
    assert noisy == Stop(Status.ACCURACY_FLOOR, "noise of about 2.0e-03 in f prevents progress")
    assert termination.no_progress(made_state(f=Estimate(1.0, 2e-3))) == ROUNDING
    termination.progress.steady_rejections = 3
    assert termination.no_progress(made_state(f=Estimate(1.0, 0.0, False))) == ROUNDING
    termination.progress.steady_rejections = 4
    assert termination.no_progress(made_state())[:2] == (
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
        (PROVED, {"fault": JAC}, Stop(PROVED.status, "found; but jac is wrong", "estimated")),
        (PROVED, {"fault": HESS}, Stop(PROVED.status, "found; but hess is wrong", "proved")),
    ],
)
def test_the_final_status(stop, findings, expected):
    assert final_stop(stop, Findings(**findings), q=1) == expected


@pytest.mark.parametrize(
    ("blocked", "names"),
    [
        ([], "x"),
        ([0, 1, 2, 3, 7], "x[0], x[1], x[2], x[3], x[7]"),
        ([0, 1, 2, 3, 7, 8], "x[0], x[1], x[2], x[3], x[7] and others"),
    ],
)
def test_nothing_is_claimed_within_temporary_bounds(blocked, names):
    assert final_stop(PROVED, Findings(blocked, fault=JAC), q=1) == Stop(
        Status.STALLED,
        f"the edge of f's domain holds back {names}: just beyond it, f is not finite or jumps; "
        "give bounds, or change variables so that f is smooth everywhere",
    )
