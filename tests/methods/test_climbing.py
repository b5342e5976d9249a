"""Simulations at the defaults, which run level by level to within 0.1 standard errors."""

import ladder
import numpy as np
import pytest
import spoiled
from numpy.linalg import norm
from scipy import optimize
from workloads import likelihoods, meshes, odes

from arqp_cli import Adjustable, Estimate, least_squares, minimize

TIMES, CELLS = np.linspace(0, 3, 30), [4 * 2**k for k in range(10)]
DATA = 2 * np.exp(-0.7 * TIMES) + 0.01 * np.random.default_rng(0).normal(size=30)
SIZES = [64 * 4**k for k in range(9)]


def decay(x, error):
    """The residuals and their Jacobian, for a rate that errs by this share."""
    rates = (1 + error) * TIMES
    curve = np.exp(-x[1] * rates)
    return x[0] * curve - DATA, np.c_[curve, -x[0] * rates * curve]


BEST = optimize.least_squares(lambda x: decay(x, 0)[0], [1, 1], ftol=1e-14, xtol=1e-14)


def standard_errors_from_best(x):
    return norm(BEST.jac @ (x - BEST.x)) / np.sqrt(2 * BEST.cost / 28)


def simulated(has_jac, knob, function=decay, unit=1.0):
    def fun(x, level):
        r, jacobian = function(x, 9 * level**-2.0 if knob == "levels" else 3 * level)
        return (unit * r, unit * jacobian) if has_jac else unit * r

    return Adjustable(fun, has_jac or None, levels=CELLS if knob == "levels" else None)


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
@pytest.mark.parametrize("knob", ["levels", "tol"])
@pytest.mark.parametrize("has_jac", [True, False])
def test_a_fit_ends_within_a_tenth_of_a_standard_error_and_says_so(has_jac, knob, unit):
    fit = least_squares(simulated(has_jac, knob, unit=unit), [1, 1], audit=True)
    assert fit.success and "standard errors away" in fit.message and not fit.audit_violations
    assert standard_errors_from_best(fit.x) <= min(0.1, 2 * fit.distance)
    assert fit.distance <= 0.101
    called = [level for level, calls in fit.calls_by_level.items() if calls]
    assert called[-1] <= 256 if knob == "levels" else called[-1] >= 1e-6
    variances = 2 * BEST.cost / 28 * np.linalg.inv(BEST.jac.T @ BEST.jac).diagonal()
    assert np.sqrt(fit.covariance.diagonal()) == pytest.approx(np.sqrt(variances), rel=0.03)


@pytest.mark.parametrize("has_jac", [True, False])
def test_ftol_asks_for_more(has_jac):
    fit = least_squares(simulated(has_jac, "tol"), [1, 1], ftol=1e-10)
    assert fit.success and standard_errors_from_best(fit.x) < 1e-4


def test_a_fit_without_noise_goes_to_the_last_level():
    def exact(x, error):
        r, jacobian = decay(x, error)
        return r + DATA - 2 * np.exp(-0.7 * TIMES), jacobian

    fit = least_squares(simulated(True, "tol", exact), [1, 1])
    assert fit.success and fit.x == pytest.approx([2, 0.7], rel=1e-9)


def test_without_a_jacobian_a_level_costs_fewer_calls_than_one_difference_and_a_step():
    calls = [*least_squares(simulated(False, "levels"), [1, 1]).calls_by_level.values()]
    later = [each for each in calls[1:] if each]
    assert np.mean(later) < 3


def test_an_error_that_is_constant_in_x_calls_for_no_finer_level():
    def offset(x, n):
        return np.cosh(x - 1) @ [1, 3, 9] + 30 / n, np.sinh(x - 1) * [1, 3, 9]

    simulation = Adjustable(offset, jac=True, levels=[8, 32, 128, 512])
    result = minimize(simulation, [0, 3, 2.0], fatol=1e-2)
    assert result.success and offset(result.x, np.inf)[0] < 13.01
    assert result.calls_by_level[128] == 0
    assert abs(result.fun - offset(result.x, 512)[0]) <= result.fun_error
    assert result.hess_inv == pytest.approx(
        np.diag(1 / np.cosh(result.x - 1) / [1, 3, 9]), abs=1e-5
    )


@pytest.mark.parametrize("options", [{}, {"eps": 1e-6}])
@pytest.mark.parametrize("knob", ["levels", "tol"])
@pytest.mark.parametrize("has_jac", [True, False])
def test_an_exception_at_a_rough_level_is_tried_at_a_finer_one(has_jac, knob, options):
    def fragile(x, error):
        if error > 1e-3:
            raise RuntimeError("the integrator failed")
        return decay(x, error)

    options = options and {"eps": 1e-3}
    fit = least_squares(simulated(has_jac, knob, fragile), [1, 1], **options)
    assert fit.success and standard_errors_from_best(fit.x) < 0.1


@pytest.mark.parametrize("options", [{}, {"eps": 1e-6}])
def test_an_exception_at_every_level_is_raised(options):
    with pytest.raises(ZeroDivisionError) as caught:
        least_squares(simulated(True, "levels", lambda x, error: 1 / 0), [1, 1], **options)
    assert caught.value.arqp_result.nfev == len(CELLS)


def test_a_slip_in_the_code_is_not_tried_again():
    with pytest.raises(TypeError) as caught:
        least_squares(simulated(True, "levels", lambda x, error: len(error)), [1, 1])
    assert caught.value.arqp_result.nfev == 1


def test_a_pair_far_from_the_end_vouches_for_nothing():
    def hidden(x, error):
        """The first level has no value beyond a wall, where alone the others err."""
        r, jacobian = decay(x, 300 * error * max(0.0, x[0] - 1.1))
        return (np.nan * r if error > 1e-2 and x[0] > 1.05 else r), jacobian

    fit = least_squares(simulated(True, "tol", hidden), [1, 1])
    assert fit.success and standard_errors_from_best(fit.x) < 0.1


def test_the_stated_error_of_residuals_spares_the_finer_levels():
    def fun(x, cells):
        r, jacobian = decay(x, 0)
        return Estimate(r, 1e-5), jacobian

    fit = least_squares(Adjustable(fun, True, levels=CELLS), [1, 1])
    assert fit.success and fit.calls_by_level[4] == fit.nfev


def sampled(seed, n):
    """A bowl whose slope errs like the mean of one stream of numbers, mostly in one direction."""
    rng = np.random.default_rng(seed)
    sums = np.cumsum(rng.normal(size=(9, n)) * np.sqrt(np.diff([0, *SIZES]))[:, None], axis=0)
    spreads = 10 ** rng.uniform(-0.8, 0.6) * np.geomspace(1, 0.03, n)
    means = dict(zip(SIZES, spreads * sums / np.array(SIZES)[:, None], strict=True))
    return lambda x, size: ((x - 3) @ ((x - 3) / 2 - means[size]), x - 3 - means[size])


@pytest.mark.parametrize("options", [{"eps": 1e-2}, {"fatol": 5e-5}])
@pytest.mark.parametrize("n", [1, 4])
def test_successes_on_samples_seldom_miss_by_a_factor_of_two(n, options):
    misses = 0
    for seed in range(150):
        fun = sampled(seed, n)
        result = minimize(Adjustable(fun, True, levels=SIZES), np.zeros(n), **options)
        assert result.success
        misses += norm(fun(result.x, SIZES[-1])[1]) > 2e-2
    assert misses <= 2


@pytest.mark.parametrize("seed", range(8))
def test_samples_that_are_new_at_each_call_count_as_noise(seed):
    rng, calls = np.random.default_rng(seed), []

    def fun(x, size):
        calls.append(size)
        noise = rng.normal(size=6) / np.sqrt(size)
        return (x - 3) @ ((x - 3) / 2 + noise[1:]) + noise[0] / 10, x - 3 + noise[1:]

    result = minimize(Adjustable(fun, True, levels=SIZES), np.zeros(5), fatol=1e-3)
    assert result.success and norm(result.x - 3) ** 2 / 2 < 2e-3
    assert result.nfev == len(calls) and max(calls) < SIZES[-1]


def test_noise_that_hides_the_first_gradient_at_the_origin():
    rng = np.random.default_rng(0)

    def fun(x, size):
        return (x - 1) @ (x - 1) / 2, x - 1 + 20 * rng.normal(size=3) / np.sqrt(size)

    result = minimize(Adjustable(fun, True, levels=SIZES), np.zeros(3), fatol=1e-2)
    assert result.success and norm(result.x - 1) ** 2 / 2 < 2e-2


@pytest.mark.parametrize("seed", [8, 69, 81, 128, 227, 561, 716, 717, 863])
def test_stairs_warm_starts_and_starts_at_the_minimizer(seed):
    assert spoiled.judge_at_defaults(seed)[1:] == (False, False)


@pytest.mark.parametrize(
    ("kind", "has_jac"),
    [(odes.Dose, True), (odes.Dose, False), (meshes.Heat, False), (likelihoods.Visits, True)],
)
def test_less_work_than_scipy_on_each_level_in_turn(kind, has_jac):
    ours, theirs = (ladder.Simulation(ladder.Case(kind, has_jac, 1)) for _ in range(2))
    result, end = ladder.run_ours(ours), ladder.ladder(theirs)
    assert result.success and ours.true_cost(result.x) < theirs.true_cost(end) + 0.01
    assert ours.load.work < 0.8 * theirs.load.work
