"""A fit without a Jacobian regresses J on its calls, and hands over to differences in doubt."""

import zlib
from statistics import geometric_mean

import numpy as np
import pytest
from conftest import solved
from curves import TUNED, curve
from hypothesis import given
from hypothesis import strategies as st
from random_fits import error_ratios, restarted
from scipy import optimize

from arqp_cli import curve_fit, least_squares
from arqp_cli.numerics.regression import regressed

T = np.linspace(0, 5, 40)
Y = 3 * np.exp(-0.7 * T) + 0.5 + 0.02 * np.random.default_rng(0).normal(size=40)
X0 = [2.0, 1.0, 0.3]


def decay(x):
    return x[0] * np.exp(-x[1] * T) + x[2] - Y


def columns(x):
    return np.c_[np.exp(-x[1] * T), -x[0] * T * np.exp(-x[1] * T), 1 + 0 * T]


BEST = least_squares(decay, X0, columns)
ERRORS = np.sqrt(BEST.covariance.diagonal())


def counted(fun, *args, solve=least_squares, **options):
    points = []
    return solve(lambda x: points.append(x.copy()) or fun(x), *args, **options), np.array(points)


def has_handed_over(fit):
    return "differences" in fit.history["restart"] or fit.restarts > 0


@given(st.integers(0, 10**6), st.integers(1, 4))
def test_enough_calls_give_a_quadratic_exactly(seed, n):
    rng = np.random.default_rng(seed)
    slopes, bends = rng.normal(size=(5, n)), rng.normal(size=(5, n, n))

    def change(z):
        return slopes @ z + bends @ z @ z

    offsets, z = 1e-3 * rng.normal(size=(3 * n + 10, n)), 1e-3 * rng.normal(size=n)
    model = regressed(offsets, np.array([*map(change, offsets)]), 1e-17, 0.0, 0 * slopes, 1.0)
    assert model.jacobian == pytest.approx(slopes, abs=1e-6)
    assert model.change(z) == pytest.approx(change(z), abs=1e-9)
    hessians = bends + bends.swapaxes(1, 2)
    assert model.jacobian_at(z) == pytest.approx(slopes + hessians @ z, abs=1e-5)
    assert model.curvature(z, np.ones(5)) == pytest.approx(hessians.sum(0), abs=0.05)


def test_the_stated_error_of_j_is_about_its_real_one():
    ratios = []
    for seed in range(60):
        rng = np.random.default_rng(seed)
        rows, offsets = rng.normal(size=(30, 3)), 0.1 * rng.normal(size=(7, 3))
        model = regressed(offsets, np.expm1(offsets @ rows.T), 1e-16, 0.0, 0 * rows, 1.0)
        stated = np.sqrt(model.variance() * model.covariance.trace())
        ratios.append(np.linalg.norm(model.jacobian - rows) / stated)
    assert 0.5 < geometric_mean(ratios) < 2


def test_ordinary_fits_take_about_half_of_scipy_s_calls():
    ratios = []
    for fit in (curve(seed, TUNED, plain=True) for seed in range(100)):
        ours, calls = counted(fit.residuals, fit.x0)
        theirs = counted(fit.residuals, fit.x0, solve=optimize.least_squares)[1]
        ratios.append(len(calls) / len(theirs))
        assert ours.success and ours.nfev == len(calls) and not has_handed_over(ours)
        assert ours.cost <= (1 + 1e-6) * restarted(fit, ours.x)
        assert error_ratios(fit, ours) == pytest.approx(1, abs=0.01)
    assert geometric_mean(ratios) < 0.55


@pytest.mark.parametrize(
    "options",
    [
        {"jac": "2-point"},
        {"jac": "3-point"},
        {"jac_sparsity": np.ones((40, 3))},
        {"diff_step": 1e-6},
        {"workers": map},
        {"variant": "paper"},
    ],
)
def test_differences_are_taken_where_they_are_asked_for(options):
    assert abs(counted(decay, X0, **options)[1][1] - X0).max() < 1e-4
    assert abs(counted(decay, X0)[1][1] - X0).max() > 1e-2


def test_the_other_doors_regress_too(tmp_path):
    calls = curve_fit(lambda t, *x: decay(x) + Y, T, Y, X0, full_output=True)[2]["nfev"]
    assert calls == least_squares(decay, X0).nfev < 0.7 * least_squares(decay, X0, "2-point").nfev
    model = (
        "import numpy as np\nproblem = dict(residuals=lambda x: np.exp(x) - [1, 2, 4], x0=[2.0])"
    )
    (tmp_path / "model.py").write_text(model)
    assert solved("model.py:problem")["traits"].endswith("regression")


@given(st.integers(0, 10**6))
def test_no_call_crosses_a_bound(seed):
    rng = np.random.default_rng(seed)
    lower, upper = (X0 + sign * rng.choice([0, 1e-3, 0.1, 5], 3) for sign in (-1, 1))
    fit, calls = counted(decay, X0, bounds=(lower, upper))
    assert (lower <= calls).all() and (calls <= upper).all()
    exact = least_squares(decay, X0, columns, (lower, upper))
    assert fit.success and fit.cost == pytest.approx(exact.cost, rel=1e-6)


@pytest.mark.parametrize("loss", ["huber", "soft_l1", "cauchy", "arctan"])
def test_a_robust_loss(loss):
    def spoiled(x):
        return decay(x) + 2.0 * (np.arange(40) % 13 == 5)

    fit, exact = (
        least_squares(spoiled, X0, jac, loss=loss, f_scale=0.05) for jac in (None, columns)
    )
    assert abs((fit.x - exact.x) / ERRORS).max() < 0.01 and not has_handed_over(fit)


def test_a_first_probe_beyond_the_domain_is_shortened():
    fit = least_squares(lambda x: decay(x) if x[1] < 1.01 else np.nan * Y, X0)
    assert fit.x == pytest.approx(BEST.x, rel=1e-4) and not has_handed_over(fit)


def test_a_variable_far_from_its_origin_gets_a_scale_of_its_own():
    def peak(x):
        return x[0] * np.exp(-(((1e6 + T - x[1]) / x[2]) ** 2))

    fit = least_squares(lambda x: peak(x) - peak([3, 1e6 + 2, 1]), [2.5, 1e6 + 2.3, 1.2])
    assert fit.x - [0, 1e6, 0] == pytest.approx([3, 2, 1], abs=1e-6) and fit.nfev < 30


def test_a_dormant_variable_wakes_and_an_unused_one_stays():
    fit = least_squares(decay, [0.0, 1.0, 0.0])
    assert fit.x == pytest.approx(BEST.x, rel=1e-4) and not has_handed_over(fit)
    fit = least_squares(decay, [*X0, 7.0])
    assert fit.x == pytest.approx([*BEST.x, 7], rel=1e-4) and has_handed_over(fit)


@pytest.mark.parametrize("repeats", [False, True])
@pytest.mark.parametrize("level", [1e-7, 1e-5, 3e-4])
def test_it_stops_under_noise(level, repeats):
    calls, fresh = [], np.random.default_rng(1)
    for seed in range(10):

        def noisy(x):
            rng = np.random.default_rng(zlib.crc32(x.tobytes())) if repeats else fresh
            return decay(x) + level * rng.normal(size=40)

        fit = least_squares(noisy, np.add(X0, seed / 50))
        assert fit.success and abs((fit.x - BEST.x) / ERRORS).max() < 0.5
        assert np.sqrt(fit.covariance.diagonal()) == pytest.approx(ERRORS, rel=0.05)
        calls.append(fit.nfev)
    assert np.median(calls) < 35


@pytest.mark.parametrize("most", range(1, 12))
def test_a_budget_is_kept_and_the_best_point_returned(most):
    fit, calls = counted(decay, X0, max_calls=most)
    assert len(calls) == fit.nfev <= most and fit.cost == pytest.approx(
        decay(fit.x) @ decay(fit.x) / 2
    )
    assert most < 6 or fit.cost < 0.1


def test_a_certificate_rests_on_differences():
    fit = least_squares(decay, X0, eps=1e-6)
    assert fit.reason == "converged" and np.linalg.norm(decay(fit.x) @ columns(fit.x)) <= 1e-6


def test_the_audit_changes_nothing():
    plain, audited = (least_squares(decay, [*X0, 7.0], audit=audit) for audit in (False, True))
    assert (plain.x == audited.x).all() and audited.violations == []


def test_a_journal_resumes_bit_for_bit():
    least_squares(decay, X0, journal="j", max_calls=7)
    fit, calls = counted(decay, X0, journal="j")
    whole = least_squares(decay, X0)
    assert (fit.x == whole.x).all() and fit.replayed == 7 and len(calls) <= whole.nfev - 4


def test_the_calls_of_another_run_are_data():
    least_squares(decay, X0, "2-point", journal="j", max_calls=13)
    fit, calls = counted(decay, X0, journal="j")
    assert fit.x == pytest.approx(BEST.x, rel=1e-4) and fit.replayed >= 10
    assert len(calls) < least_squares(decay, X0).nfev
