"""`curve_fit`, against SciPy's and against generalized least squares in closed form."""

import numpy as np
import pytest
import scipy.optimize
from scipy.linalg import toeplitz

from arqp_cli import InputError, curve_fit

T = np.linspace(0, 4, 30)
SIGMA = 0.02 * (1 + T)
Y = 2.5 * np.exp(-1.3 * T) + 0.5 + SIGMA * np.random.default_rng(0).normal(size=30)
CORRELATED = toeplitz(0.6 ** np.arange(30)) * np.outer(SIGMA, SIGMA)


def decay(t, a, k, c):
    return a * np.exp(-k * t) + c


def columns(t, a, k, c):
    return np.c_[np.exp(-k * t), -a * t * np.exp(-k * t), np.ones(len(t))]


def line(t, a, b):
    return a * t + b


@pytest.mark.parametrize("absolute_sigma", [False, True])
@pytest.mark.parametrize("jac", [None, "2-point", columns, "cs"])
@pytest.mark.parametrize(
    "sigma", [None, 0.1, SIGMA, CORRELATED], ids=["none", "one", "each", "all"]
)
def test_the_answers_are_scipy_s(sigma, jac, absolute_sigma):
    given = decay, T, Y, None, sigma, absolute_sigma
    theirs = scipy.optimize.curve_fit(*given, ftol=1e-14, xtol=1e-14)
    best, covariance = curve_fit(*given, jac=jac)
    np.testing.assert_allclose(best, theirs[0], rtol=1e-5)
    np.testing.assert_allclose(covariance, theirs[1], rtol=1e-5 if jac else 1e-2)


def test_correlated_errors_in_closed_form():
    rows, weights = np.c_[T, np.ones(30)], np.linalg.inv(CORRELATED)
    best, covariance = curve_fit(line, T, Y, sigma=CORRELATED, absolute_sigma=True)
    expected = np.linalg.inv(rows.T @ weights @ rows)
    np.testing.assert_allclose(covariance, expected, rtol=1e-6)
    np.testing.assert_allclose(best, expected @ rows.T @ weights @ Y, rtol=1e-6)


@pytest.mark.parametrize("sigma", [None, SIGMA, CORRELATED], ids=["none", "each", "all"])
@pytest.mark.parametrize("how", ["omit", "mask"])
def test_missing_data_are_left_out(how, sigma):
    t, y, kept = T.copy(), Y.copy(), ~np.isin(np.arange(30), [4, 11])
    t[4] = y[11] = np.nan
    if how == "mask":
        found = curve_fit(decay, np.ma.masked_invalid(t), np.ma.masked_invalid(y), sigma=sigma)
    else:
        found = curve_fit(decay, t, y, sigma=sigma, nan_policy="omit")
    if sigma is not None:
        sigma = sigma[np.ix_(*[kept] * sigma.ndim)]
    theirs = scipy.optimize.curve_fit(decay, T[kept], Y[kept], sigma=sigma, ftol=1e-14)
    for ours, expected, rtol in zip(found, theirs, (1e-4, 1e-2), strict=True):
        np.testing.assert_allclose(ours, expected, rtol=rtol)


def test_several_predictors_and_any_other_xdata():
    x = np.array([T, T**2])
    x[1, 3] = np.nan
    best, _ = curve_fit(lambda x, a, b: a * x[0] + b * x[1], x, 2 * T - T**2, nan_policy="omit")
    assert best == pytest.approx([2, -1])
    assert curve_fit(lambda x, a: a * x["t"], {"t": T}, 3 * T)[0] == pytest.approx([3])


def test_the_first_guess_lies_within_the_bounds():
    seen = []
    bounds = [2, 3, -np.inf, -np.inf], [4, np.inf, -5, np.inf]
    with pytest.raises(
        RuntimeError, match=r"^Optimal parameters not found: reached the"
    ) as failure:
        curve_fit(
            lambda t, a, b, c, d: seen.append((a, b, c, d)) or t, T, Y, bounds=bounds, maxfev=1
        )
    assert seen == [(3, 4, -6, 1)] and failure.value.arqp_result.status == 0


def test_full_output():
    calls = []
    best, _, info, message, status = curve_fit(
        lambda t, *b: calls.append(b) or decay(t, *b), T, Y, [1, 1, 0], SIGMA, full_output=True
    )
    np.testing.assert_allclose(info["fvec"], (decay(T, *best) - Y) / SIGMA)
    assert (info["nfev"], status, message[:12]) == (len(calls), 2, "the decrease")


def test_as_many_data_as_parameters():
    given = line, [0.0, 1.0], [1.0, 3.0]
    with pytest.warns(scipy.optimize.OptimizeWarning, match="no more residuals"):
        assert np.isinf(curve_fit(*given)[1]).all()
    covariance = curve_fit(*given, sigma=0.1, absolute_sigma=True)[1]
    np.testing.assert_allclose(covariance, [[0.02, -0.01], [-0.01, 0.01]], rtol=1e-6)


def test_minpack_s_keywords():
    points, expected = [], curve_fit(decay, T, Y, ftol=1e-12)[0]
    curve_fit(lambda t, a: points.append(a) or a * t, T, Y, [2.0], epsfcn=1e-6, maxfev=0)
    assert points[1] == pytest.approx(2.002)
    found = curve_fit(decay, T, Y, jac=lambda *a: columns(*a).T, col_deriv=1, diag=[1, 2, 3])[0]
    np.testing.assert_allclose(found, expected, rtol=1e-6)
    with pytest.warns(UserWarning, match="^factor sets"):
        curve_fit(decay, T, Y, factor=1.0)


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"ydata": np.where(T > 1, np.nan, Y)}, "ydata is not finite at datum 8"),
        ({"xdata": np.where(T > 1, np.inf, T)}, "xdata is not finite at datum 8"),
        ({"ydata": np.where(T > 1, np.nan, Y), "nan_policy": "raise"}, "ydata is not finite"),
        ({"ydata": np.nan * Y, "nan_policy": "omit"}, "no data are left"),
        ({"nan_policy": "propagate"}, "nan_policy must be"),
        ({"ydata": []}, "ydata holds no data"),
        ({"ydata": Y[1:]}, r"f returns the shape \(30,\), but ydata has \(29,\)"),
        ({"sigma": SIGMA[1:]}, "sigma must have the shape"),
        ({"sigma": T}, "sigma must not be 0 or NaN, but entry 0 is"),
        ({"sigma": -CORRELATED}, "positive definite"),
        ({"jac": lambda *a: columns(*a).T}, r"jac must return the shape \(30, 3\)"),
        ({"f": lambda t, *b: t}, "give p0"),
        ({"args": (1,)}, "takes no args"),
    ],
)
def test_bad_input(given, cause):
    with pytest.raises(InputError, match=cause):
        curve_fit(**{"f": decay, "xdata": T, "ydata": Y} | given)
