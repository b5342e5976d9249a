"""Fits that x0, J'J or a dropped error would mislead. The truth never comes from arqp."""

import math
import tracemalloc
from collections import Counter

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from random_fits import judge
from scipy.sparse.linalg import aslinearoperator

from arqp_cli import least_squares
from arqp_cli.numerics.subproblems.quadratic.factorizations import SparseShifts

pytestmark = pytest.mark.filterwarnings("ignore")
NOISE = np.random.default_rng(0).normal(size=30)
T = np.linspace(0, 4, 40)


def noise(size, seed=0):
    return np.random.default_rng(seed).normal(size=size)


def cost_at(residuals, x):
    r = residuals(np.asarray(x, float))
    return 0.5 * r @ r


def assert_near(fit, attainable):
    assert fit.success and fit.cost <= 1.01 * attainable, (fit.message, fit.cost, attainable)


def cost(r):
    return 0.5 * float(np.sum(np.asarray(r, float) ** 2))


def test_a_start_far_too_large_does_not_settle_early():
    """The amplitude passes through 1e-16 on its way from 1. Most of the cost is still to gain."""
    days = np.linspace(0, 45, 40)
    counts = 3 * np.exp(0.05 * days) * (1 + 0.02 * noise(40))

    def residuals(b):
        return b[0] * np.exp(b[1] * days) - counts

    fit = least_squares(residuals, [1.0, 1.0])
    assert fit.cost <= cost_at(residuals, [3, 0.05]), fit.message


def test_a_start_that_is_zero_but_for_rounding_can_move():
    """An earlier fit returns such a number for a coefficient that was zero."""
    rows = np.c_[np.ones(40), T**2]
    data = rows @ [2, 0.5] + 0.01 * noise(40)
    fit = least_squares(lambda b: rows @ b - data, [2.0, 3e-19])
    assert fit.x == pytest.approx(np.linalg.lstsq(rows, data)[0], rel=1e-5), fit.message


def test_a_narrow_peak_far_from_the_origin_is_found_by_differences():
    """A flare of half an hour, timed in Julian days. Doubles resolve 1e-9 of a day there."""
    centre, width = 2460000.5, 0.02
    times = centre + width * np.linspace(-6, 6, 120)

    def model(b):
        return b[0] / (1 + ((times - b[1]) / b[2]) ** 2) + b[3]

    data = model([5, centre, width, 1]) + 0.1 * noise(120)

    def residuals(b):
        return model(b) - data

    fit = least_squares(residuals, [4, centre + 0.01, 0.026, 0.8])
    assert fit.success and fit.cost <= cost_at(residuals, [5, centre, width, 1]), fit.message
    assert fit.covariance[1, 1] ** 0.5 < width / 20


def test_a_well_determined_slope_has_a_finite_error():
    """A line through ten minutes of Unix time. The slope is known to 3%."""
    seconds = 1.7e9 + np.linspace(0, 600, 40)
    data = 3 + (seconds - seconds[0]) / 600 + 0.05 * noise(40)
    rows = np.c_[np.ones(40), seconds]
    fit = least_squares(lambda b: rows @ b - data, [1.0, 1.0], jac=lambda b: rows)
    truth = np.sqrt(2 * fit.cost / 38) / np.linalg.norm(seconds - seconds.mean())
    assert fit.covariance[1, 1] ** 0.5 == pytest.approx(truth, rel=0.01)


def redundant(seed, digits):
    """Only b[0] exp(b[2]) matters, and the model is printed with so many decimals."""
    data = 3 * np.exp(-0.7 * T) + 0.03 * noise(40, seed)
    return lambda b: np.round(b[0] * np.exp(b[2] - b[1] * T), digits) - data


def test_an_undetermined_parameter_is_flagged_when_the_jacobian_has_errors():
    for seed in range(3):
        variances = least_squares(redundant(seed, 6), [1, 0.5, 0.2]).covariance.diagonal()
        assert list(np.isinf(variances)) == [True, False, True]


def test_a_fit_with_a_redundant_parameter_succeeds_at_its_minimum():
    """Without b[2], the same fits all settle."""
    for seed in range(4):
        residuals = redundant(seed, 8)
        fit = least_squares(residuals, [1, 0.5, 0.2])
        assert fit.cost <= cost_at(residuals, [3, 0.7, 0])
        assert fit.success, fit.message


def test_differences_lost_in_rounding_are_no_zero_gradient():
    t = np.linspace(0, 4, 30, dtype=np.float32)
    y = (1e8 * (2 * t + 1 + 0.01 * NOISE)).astype(np.float32)

    def residuals(b):
        return (b[0] * t + b[1]).astype(np.float32) - y

    assert_near(least_squares(residuals, [1.0, 1.0]), cost(residuals([2e8, 1e8])))


def test_an_ill_conditioned_linear_fit_does_not_settle_early():
    u = np.linspace(-1, 1, 30)
    rows, y = np.vander(1.7e9 + 43200 * (u + 1), 3), 1 + u + u * u + 0.02 * NOISE
    fit = least_squares(lambda b: rows @ b - y, np.zeros(3), jac=lambda b: rows)
    assert_near(fit, cost(0.02 * NOISE))


def test_differences_resolve_ten_seconds_of_unix_time():
    t = 1.7e9 + np.linspace(0, 10, 30)
    rows, y = np.c_[np.ones(30), t], 20 + 3 * ((t - t[0]) / 10) + 0.05 * NOISE
    assert_near(least_squares(lambda b: rows @ b - y, [1.0, 1.0]), cost(0.05 * NOISE))


def test_hubers_covariance_has_his_factor_k():
    """Huber (1981), (7.6.5) and (7.6.8); statsmodels' RLM, cov="H1"."""
    rng, (m, n), c = np.random.default_rng(1), (20, 4), 0.5
    A, y = rng.normal(size=(m, n)), rng.standard_t(3, size=m)
    fit = least_squares(lambda b: A @ b - y, np.zeros(n), lambda b: A, loss="huber", f_scale=c)
    psi, bend = np.clip(fit.fun, -c, c), 1.0 * (abs(fit.fun) <= c)
    K = 1 + n / m * bend.var() / bend.mean() ** 2
    huber = K**2 * (psi @ psi) / (m - n) / bend.mean() ** 2 * np.linalg.inv(A.T @ A)
    assert np.allclose(fit.covariance.diagonal(), huber.diagonal(), rtol=0.03, atol=0)


@pytest.mark.parametrize("seed", range(4))
def test_rounded_residuals_settle_at_the_right_answer(seed):
    data = 3 * np.exp(-0.7 * T) + 0.03 * noise(40, seed)
    for rounded in np.float32, lambda values: np.round(values, 3):
        fit = least_squares(lambda b, to=rounded: to(b[0] * np.exp(-b[1] * T)) - data, [1, 1])
        best, covariance = scipy.optimize.curve_fit(lambda t, a, k: a * np.exp(-k * t), T, data)
        errors = np.sqrt(covariance.diagonal())
        assert fit.success and (abs(fit.x - best) < 0.2 * errors).all()
        assert np.sqrt(fit.covariance.diagonal()) == pytest.approx(errors, rel=0.05)


def test_terms_near_overflow():
    days = np.linspace(0, 150, 40)
    counts = 3 * np.exp(0.01 * days) * (1 + 0.02 * noise(40))

    def residuals(b):
        return b[0] * np.exp(b[1] * days) - counts

    assert_near(least_squares(residuals, [1.0, 1.0]), cost_at(residuals, [3, 0.01]))


@pytest.mark.parametrize(("m", "size"), [(1000, 1e9), (1000, 1e6), (70_000, 1e7)])
def test_a_proof_allows_for_the_rounding_of_our_own_sum(m, size):
    ones, certificates = np.ones((m, 1)), []
    for seed in range(10):
        y = np.round(size * noise(m, seed))
        fit = least_squares(lambda b, y=y: b[0] - y, [0.0], lambda b: ones, eps=1e-5, max_iter=50)
        certificates.append(fit.certificate)
        assert fit.certificate != "proved" or abs(math.fsum(fit.fun)) <= 1e-5
    assert size > 1e6 or certificates.count("proved") >= 5


def test_equal_starts_of_two_like_terms_part():
    data = 3 * np.exp(-2 * T) + np.exp(-0.2 * T)
    fit = least_squares(
        lambda b: b[0] * np.exp(-b[1] * T) + b[2] * np.exp(-b[3] * T) - data, np.ones(4)
    )
    assert sorted(fit.x[1::2]) == pytest.approx([0.2, 2])


def peak(b):
    return b[0] * np.exp(-(((T - b[1]) / b[2]) ** 2))


@pytest.mark.parametrize(
    ("x0", "bounds"),
    [
        ([2, 2.05, 1e-12], (-np.inf, np.inf)),
        ([2, 20, 0.5], (-np.inf, np.inf)),
        ([0, 0.6, 0.1], (0, 9)),
    ],
    ids=["no width", "far away", "switched off"],
)
def test_a_fit_leaves_a_plateau(x0, bounds):
    data = peak([3, 2.2, 0.5]) - 0.1
    fit = least_squares(lambda b: peak(b) - data, x0, "cs", bounds, audit=True)
    assert_near(fit, cost(0.1 + 0 * T))
    assert "plateau" in fit.history["restart"]
    assert not fit.audit_violations


@pytest.mark.parametrize("jac", ["2-point", lambda x: np.diag(2 * x)])
def test_a_minimizer_at_which_the_jacobian_is_singular(jac):
    fit = least_squares(lambda x: x**2 + [5, 1], [2.0, 0.7], jac)
    assert (fit.success, fit.cost) == (True, pytest.approx(13, rel=1e-7))
    assert "units" in fit.history["restart"] and fit.remaining_decrease < 1e-5


def test_a_fit_leaves_a_saddle_along_the_direction_that_the_jacobian_misses():
    # At the frequency 0, a change of the frequency does to first order what one of the rate does.
    def wave(b):
        return b[0] * np.exp(-b[1] * T) * np.cos(b[2] * T + b[3])

    data = wave([2.3, 0.4, 2.4, 1.8])
    fit = least_squares(lambda b: wave(b) - data, [3.3, 1.4, 0, 4.1], "cs", bounds=(0, np.inf))
    assert fit.success and fit.cost < 1e-20


@pytest.mark.parametrize("paired", [False, True])
def test_an_exception_at_a_far_point_of_the_search_loses_no_fit(paired):
    far = []

    def residuals(b):
        if abs(b[1]) > 5:
            far.append(b)
            raise OverflowError
        return (b[0] - T, np.c_[1 + 0 * T, 0 * T]) if paired else b[0] - T

    fit = least_squares(residuals, [1.0, 1.0], paired)
    assert (fit.success, fit.x, bool(far)) == (True, pytest.approx([2, 1]), True)


@pytest.mark.parametrize("size", [1.0, 1e-5])
def test_a_wrong_column_is_not_passed_as_a_restart_that_gains_nothing(size):
    rows = np.c_[np.ones(40), T]
    fit = least_squares(lambda b: rows @ b - T**2, [1.0, size], lambda b: rows * [1, -1])
    assert (fit.reason, fit.message[:13]) == ("stalled", "jac disagrees")


def test_few_residuals_and_many_parameters():
    rows = noise((10, 20_000))
    tracemalloc.start()
    fit = least_squares(lambda x: rows @ x - 1, np.zeros(20_000), lambda x: rows, x_scale=1.0)
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert fit.success and peak_bytes < 100 * rows.nbytes
    np.testing.assert_allclose(fit.x, np.linalg.lstsq(rows, np.ones(10))[0], atol=1e-12)


def test_a_singular_sparse_fit_needs_few_factorizations(monkeypatch):
    # The heights of a ring's points from their differences, which leave the mean height open.
    n, shifts, factor = 400, [], SparseShifts.factor
    ring = scipy.sparse.eye_array(n, format="csr")
    rows = scipy.sparse.vstack([ring - ring[np.roll(np.arange(n), k)] for k in (1, 37)])
    data = np.tanh(rows @ (0.3 * noise(n))) + 0.01 * noise(2 * n, 1)
    monkeypatch.setattr(SparseShifts, "factor", lambda *given: shifts.append(0) or factor(*given))
    fit = least_squares(lambda x: np.tanh(rows @ x) - data, np.zeros(n), jac_sparsity=rows)
    theirs = scipy.optimize.least_squares(
        lambda x: np.tanh(rows @ x) - data, fit.x, jac_sparsity=rows
    )
    assert_near(fit, theirs.cost / 1.01 * (1 + 1e-9))
    assert len(shifts) <= 5 * (fit.nit + 1) and abs(fit.x.mean()) < 0.1


@pytest.mark.parametrize("given", ["jac", "jac_sparsity"])
def test_an_ill_conditioned_sparse_fit_is_not_damped(given):
    # Bratu's equation. J has a condition number of 4e7.
    n = 10_000
    second = n * n * scipy.sparse.diags_array([1.0, -2, 1], offsets=[-1, 0, 1], shape=(n, n))
    jacobians = {
        "jac": lambda x: second + scipy.sparse.diags_array(np.exp(x)),
        "jac_sparsity": second,
    }
    fit = least_squares(lambda x: second @ x + np.exp(x), np.zeros(n), **{given: jacobians[given]})
    assert (fit.success, fit.nit < 15, fit.cost < 1e-11) == (True, True, True)
    assert fit.x.max() == pytest.approx(0.14054, rel=1e-3)


def test_a_small_operator_is_factored_too():
    rows = np.c_[np.ones(40), 1.7e9 + 100 * T]
    fit = least_squares(lambda b: rows @ b - T, [0, 0], lambda b: aslinearoperator(rows))
    assert fit.success and fit.x[1] == pytest.approx(0.01)


@pytest.mark.parametrize("first", range(0, 220, 55))
def test_a_slice_of_the_campaign(first):
    counts = Counter(name for seed in range(first, first + 55) for name in judge(seed)[1])
    assert not (
        counts["false success"] or counts["failure at the true cost"] or counts["wrong error"]
    )
    assert counts["reaches the true cost"] >= 45


def test_a_fit_to_very_many_points_is_differenced_since_a_regression_would_be_slow():
    t = np.linspace(0, 3, 60_000)
    data = 2 * np.exp(-t) + 0.01 * np.sin(1000 * t)
    fits = [
        least_squares(lambda x: x[0] * np.exp(-x[1] * t) - data, [1.0, 2.0], *jac)
        for jac in ([], ["2-point"])
    ]
    assert "differences" in list(fits[0].history["restart"])
    assert fits[0].x == pytest.approx(fits[1].x, rel=1e-6)
