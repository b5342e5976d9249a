"""What a SciPy user expects of `least_squares`: options, status numbers, messages and output."""

import pickle
import warnings

import numpy as np
import pytest
import scipy.optimize
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

from arqp_cli import InputError, least_squares, minimize
from arqp_cli.support.errors import ArqpWarning

T = np.linspace(0, 4, 40)
ROWS = np.c_[np.ones(40), T]
Y = 1 + 2 * T + 0.05 * np.random.default_rng(0).normal(size=40)
MISSING = np.isin(np.arange(40), [5, 20])


def decay(b):
    return b[0] * np.exp(-b[1] * T) - np.exp(-Y / 2)


def masked(b):
    return ROWS @ b - np.ma.array(np.where(MISSING, -999, Y), mask=MISSING)


@pytest.mark.parametrize(
    "given", [{"method": "lm"}, {"tr_solver": "lsmr"}, {"tr_options": {"a": 1}}]
)
def test_the_choice_of_scipy_s_algorithm_is_passed_over(given):
    with pytest.warns(ArqpWarning, match=f"^{next(iter(given))} chooses among SciPy's"):
        fit = least_squares(decay, [2.0, 1.0], **given)
    with warnings.catch_warnings(action="error"):
        plain = least_squares(decay, [2.0, 1.0], method="trf", tr_solver=None, tr_options={})
    assert list(fit.x) == list(plain.x)


@pytest.mark.parametrize(
    ("given", "status"),
    [
        ({"gtol": 1e-3}, 1),
        ({"ftol": 1e-3}, 2),
        ({"xtol": 1e-3}, 3),
        ({"ftol": 0.999, "xtol": 0.9}, 4),
        ({"max_nfev": 2}, 0),
    ],
)
def test_the_status_numbers(given, status):
    given = {"ftol": None, "xtol": None, "gtol": 1e-14} | given
    theirs = scipy.optimize.least_squares(decay, [0.6, 1.1], **given)
    assert least_squares(decay, [0.6, 1.1], **given).status == theirs.status == status


def test_the_callback_s_fields():
    seen, calls = [], []

    def callback(intermediate_result):
        seen.append((intermediate_result, len(calls)))

    least_squares(lambda b: calls.append(0) or decay(b), [2.0, 1.0], callback=callback)
    for state, made in seen:
        assert (state.keys(), state.nfev) == ({"x", "fun", "cost", "nit", "nfev"}, made)
        assert (list(state.fun), state.cost) == (list(decay(state.x)), state.fun @ state.fun / 2)
    assert len(seen) > 2


@pytest.mark.parametrize("given", [{}, {"bounds": (0, [9, 1])}, {"jac_sparsity": np.ones((40, 2))}])
def test_complex_steps_are_exact_and_counted(given):
    calls = []
    fit = least_squares(lambda b: calls.append(0) or decay(b), [2.0, 1.0], "cs", **given)
    exact = np.exp(-fit.x[1] * T)[:, None] * np.c_[np.ones(40), -fit.x[0] * T]
    np.testing.assert_allclose(fit.jac @ np.eye(2), exact, rtol=1e-14)
    assert (fit.success, fit.nfev, fit.njev) == (True, len(calls), 0)


def test_complex_steps_need_a_function_that_keeps_them():
    with pytest.raises(InputError, match="needs complex residuals"):
        least_squares(lambda b: decay(b).real, [2.0, 1.0], "cs")


@pytest.mark.parametrize("loss", ["linear", "huber"])
@pytest.mark.parametrize("form", ["2-point", "cs", np.asarray, sparse.csr_array, aslinearoperator])
def test_masked_residuals_are_left_out(form, loss):
    jac, given = (
        form if isinstance(form, str) else lambda b: form(ROWS),
        {"loss": loss, "f_scale": 0.04},
    )
    fit = least_squares(masked, [1.0, 1.0], jac, **given)
    without = least_squares(lambda b: (ROWS @ b - Y)[~MISSING], [1.0, 1.0], **given)
    for name in "x", "cost", "covariance":
        np.testing.assert_allclose(fit[name], without[name], rtol=1e-5)
    assert not fit.fun[MISSING].any()


def test_a_mask_that_grows_marks_the_edge_of_the_domain():
    # Masked, the first residual would vanish for x ≤ 0, where the second is least.
    fit = least_squares(lambda x: np.ma.concatenate([np.ma.log(x), x + 3]), [5.0], ftol=1e-14)
    assert fit.x == pytest.approx(scipy.optimize.brentq(lambda x: np.log(x) / x + x + 3, 0.1, 1))
    with pytest.warns(ArqpWarning, match="masked at x0 are not masked elsewhere"):
        least_squares(lambda x: np.ma.concatenate([np.ma.log(x), x - 3]), [-1.0])
    with pytest.raises(InputError, match="all the residuals are masked"):
        least_squares(np.ma.log, [-1.0])


@pytest.mark.parametrize("jac", ["2-point", "cs"])
def test_masks_and_complex_steps_pass_through_a_journal_and_workers(jac):
    plain = least_squares(masked, [1.0, 1.0], jac)
    first = least_squares(masked, [1.0, 1.0], jac, journal="fit.journal", workers=map)
    again = least_squares(masked, [1.0, 1.0], jac, journal="fit.journal")
    assert list(plain.x) == list(first.x) == list(again.x)
    assert again.replayed == plain.nfev


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"fun": lambda b: np.where(np.arange(40) == 7, np.nan, T)}, "residual 7 is nan at x_0"),
        (
            {"fun": lambda b: np.where(MISSING, np.inf, T), "jac": lambda b: ROWS},
            "residual 5 is inf, and 1 more are not finite, at x_0",
        ),
        (
            {"fun": decay, "jac": lambda b: np.nan * ROWS},
            "the Jacobian, or its product with the residuals, is not finite at x_0",
        ),
        (
            {"fun": lambda b: T + (0 if b[0] == 1 else np.nan)},
            "the residuals have no finite differences at x_0",
        ),
    ],
)
def test_what_is_not_finite_is_named(given, message):
    fit = least_squares(x0=[1.0, 1.0], **given)
    assert (fit.reason, fit.message) == ("evaluation_error", message)


def test_no_advice_names_what_the_call_does_not_use():
    kinked = least_squares(lambda b: 1 + abs(b - 0.3) * [1, 3], [1.0, 1.0], eps=1e-8)
    assert not kinked.success and "derivatives" not in kinked.message


def test_a_fixed_parameter_has_no_warning_and_no_made_up_slope():
    with warnings.catch_warnings(action="error"):
        fit = least_squares(lambda b: ROWS @ b - Y, [1.5, 1.0], bounds=([1.5, 0], [1.5, 9]))
        covariance = fit.covariance
        result = minimize(lambda x: x @ x, [1.0, 2.0], bounds=[(-5, 5), (2, 2)])
        assert result.hess_inv.ravel() == pytest.approx([0.5, 0, 0, 0], rel=1e-4)
    assert covariance.ravel() == pytest.approx([0, 0, 0, 2 * fit.cost / 39 / (T @ T)])
    for slopes in fit.grad, fit.jac[3], result.jac[::-1]:
        assert list(np.isnan(slopes)) == [True, False]


def test_the_decrease_that_is_left():
    least = np.linalg.lstsq(ROWS, Y)[1][0] / 2
    given = lambda b: ROWS @ b - Y, [1.0, 2.0], lambda b: ROWS
    fit = least_squares(*given, eps=0.99, x_scale=1.0, sigma0=300.0)
    assert fit.remaining_decrease == pytest.approx(fit.cost - least, rel=1e-6)
    assert 0 <= least_squares(*given).remaining_decrease <= 1e-12 * least
    assert np.isnan(least_squares(*given, max_iter=0).remaining_decrease)
    assert np.isnan(minimize(lambda x: x @ x, [1.0], eps=1e-5).remaining_decrease)


def test_a_printed_fit_shows_each_parameter_with_its_error():
    lower, upper = [-np.inf] * 3 + [2, 0.25], [np.inf] * 3 + [2, 9]
    rows = np.c_[ROWS * [1e-6, 1], 0 * T, T**2, T**3]
    with warnings.catch_warnings(action="error"):
        data = Y + 2 * T**2
        fit = least_squares(
            lambda b: rows @ b - data, [1, 1, 7, 2, 1], lambda b: rows, (lower, upper)
        )
        lines = [line.strip() for line in str(pickle.loads(pickle.dumps(fit))).splitlines()]
    best, columns = np.polyfit(T, Y - T**3 / 4, 1), np.c_[T, T**0, T**3]
    errors = np.sqrt(np.linalg.inv(columns.T @ columns).diagonal() * 2 * fit.cost / 36)
    assert lines[3:8] == [
        f"x[0]: {best[1]:.2f}e+06 ± {10 * errors[1]:.1f}e+05",
        f"x[1]: {best[0]:.2f} ± {errors[0]:.2f}",
        "x[2]: 7, not determined",
        "x[3]: 2, fixed",
        f"x[4]: 0.250 ± {errors[2]:.3f}, on its lower bound",
    ]
    with pytest.warns(ArqpWarning):
        assert fit.covariance[2, 2] == np.inf
