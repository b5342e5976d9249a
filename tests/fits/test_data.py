"""Data as NumPy, pandas, astropy and pint hold them: missing stays missing, and no unit is lost."""

import numpy as np
import pandas as pd
import pint
import pytest
from astropy import units
from astropy.table import Column, MaskedColumn, QTable, Table
from numpy.testing import assert_allclose
from scipy import optimize

from arqp_cli import InputError, curve_fit, least_squares, minimize, scipy_method

PINT = pint.UnitRegistry()
T = np.linspace(0, 5, 40)
NOISE = np.random.default_rng(0).normal(size=40)
X, Y = np.arange(8.0), np.array([1.2, 2.7, 50, 7.4, 50, 10.6, 50, 15.3])
KEPT = Y < 50


def line(x, a, b):
    return a + b * x


def decay(t, a, k, offset=0.0):
    return a * np.exp(-k * t) + offset


def assert_is_the_line_through_the_kept_data(fit):
    (slope, intercept), covariance = np.polyfit(X[KEPT], Y[KEPT], 1, cov=True)
    assert_allclose(fit[0], [intercept, slope], rtol=1e-6)
    assert_allclose(fit[1], covariance[::-1, ::-1], rtol=1e-5)


@pytest.mark.parametrize(
    "sigma",
    [
        np.where(KEPT, 1, np.inf),
        1 / np.ma.sqrt(np.ma.array(KEPT, dtype=float)),
        [1.0 if kept else np.ma.masked for kept in KEPT],
        MaskedColumn(np.ones(8), mask=~KEPT),
        np.diag(np.where(KEPT, 1, np.inf)),
    ],
    ids=["infinite", "masked", "list", "astropy", "matrix"],
)
def test_data_without_weight_are_no_degrees_of_freedom(sigma):
    assert_is_the_line_through_the_kept_data(curve_fit(line, X, Y, sigma=sigma))


def test_masks_inside_lists_and_tuples():
    y = [value if kept else np.ma.masked for value, kept in zip(Y, KEPT, strict=True)]
    assert_is_the_line_through_the_kept_data(curve_fit(line, X, y))
    pair = np.ma.array(X, mask=~KEPT), np.ones(8)
    assert_is_the_line_through_the_kept_data(
        curve_fit(lambda x, a, b: a * x[1] + b * x[0], pair, Y)
    )


DAYS = np.where(KEPT, np.arange(8).astype("timedelta64[D]"), np.timedelta64("NaT", "D"))
GAPS = np.where(KEPT, X, np.nan)


@pytest.mark.parametrize(
    ("xdata", "column"),
    [
        (DAYS, lambda x: x),
        (np.datetime64(0, "D") + DAYS, lambda x: x),
        (pd.Series(DAYS.astype("timedelta64[s]")), lambda x: x / 86400),
        (pd.Series(GAPS, index=list("abcdefgh")), lambda x: x.values),
        (pd.Series(GAPS).astype("Int64"), lambda x: x),
        (pd.DataFrame({"u": GAPS, "label": list("abcdefgh")}), lambda d: d["u"]),
        (pd.DataFrame({"u": DAYS}), lambda d: d.u.dt.days),
        (pd.DataFrame(np.c_[np.ones(8), GAPS]), lambda d: d[1]),
        ({"u": GAPS, "scale": 1.0, "name": "eight ch"}, lambda d: d["u"] * d["scale"]),
        (QTable({"u": GAPS * units.km}), lambda d: d["u"] / units.km),
        (Table({"u": MaskedColumn(range(8), mask=~KEPT)}), lambda d: d["u"]),
        ([*DAYS[:7].astype("timedelta64[h]"), DAYS[7]], lambda x: x / 24),
        (np.rec.fromarrays([GAPS, X], names="u,v"), lambda d: d["u"]),
    ],
)
def test_a_missing_predictor_is_omitted_or_refused(xdata, column):
    def model(x, a, b):
        return a + b * column(x)

    assert_is_the_line_through_the_kept_data(curve_fit(model, xdata, Y, nan_policy="omit"))
    with pytest.raises(InputError, match="xdata is not finite at datum 2"):
        curve_fit(model, xdata, Y, nan_policy="raise")


def test_a_missing_time_is_refused_by_default():
    with pytest.raises(InputError, match="xdata is not finite at datum 2"):
        curve_fit(line, DAYS, Y)


@pytest.mark.parametrize(
    ("hold", "column"),
    [
        (pd.Series, lambda x: x),
        (pd.Index, lambda x: x),
        (lambda x: pd.Series(x, dtype="Int32"), lambda x: x),
        (lambda x: pd.DataFrame({"speed": x}), lambda d: d.speed),
        (lambda x: pd.DataFrame(x), lambda d: d[0]),
        (lambda x: np.rec.fromarrays([x], names="speed"), lambda d: d.speed),
    ],
)
def test_integers_do_not_overflow_in_the_model(hold, column):
    speeds = np.arange(1000, 10_000, 1000, dtype=np.int32)
    xdata, y = hold(speeds), 60 + 8e-12 * speeds.astype(float) ** 3
    best, _ = curve_fit(lambda x, a, b: a + b * column(x) ** 3, xdata, y)
    assert_allclose(best, [60, 8e-12], rtol=1e-5)
    assert repr(xdata) == repr(hold(speeds))


@pytest.mark.parametrize("journal", [None, "calls.journal"])
def test_a_masked_value_of_f_is_not_zero(journal):
    data = np.ma.masked_invalid([1, 2, np.nan, 3, 2.5, -1.5])

    def likelihood(v):
        return (np.ma.log(v[0] + 0 * data) + data**2 / v[0]).sum()

    result = minimize(likelihood, [100.0], journal=journal)
    assert_allclose(result.x, [(data**2).mean()], rtol=1e-3)


def test_a_masked_start_or_gradient_is_not_zero():
    with pytest.raises(InputError, match="x0 must be finite, but entry 1"):
        minimize(optimize.rosen, np.ma.array([1.0, 0.0], mask=[0, 1]))
    result = minimize(lambda x: x @ x, [1.0, 1.0], jac=lambda x: np.ma.log(0 * x))
    assert result.reason == "evaluation_error"


@pytest.mark.parametrize(
    ("call", "name"),
    [
        (lambda: curve_fit(line, X * units.deg, Y), "xdata has the unit deg"),
        (lambda: curve_fit(line, (X * units.m, X * units.s), Y), "xdata has the unit m"),
        (lambda: curve_fit(line, X, Y * PINT.km), "ydata has the unit kilometer"),
        (lambda: curve_fit(line, X, Y, sigma=Y * units.mm), "sigma has the unit mm"),
        (lambda: curve_fit(line, X, Y, p0=[1, 2 * units.s]), "x0 has the unit s"),
        (lambda: curve_fit(lambda x, a: a * x * units.km, X, Y), "f has the unit km"),
        (lambda: least_squares(lambda x: x * units.m, [1.0], journal="j"), "has the unit m"),
        (lambda: minimize(np.sum, [1.0], bounds=[(0 * units.m, None)]), "bounds has the unit m"),
    ],
)
def test_a_unit_is_not_dropped(call, name):
    with pytest.raises(InputError, match=name):
        call()


@pytest.mark.parametrize("ratio", [units.km / units.m, PINT.km / PINT.m])
def test_a_quantity_without_dimension_is_its_pure_number(ratio):
    fit = curve_fit(line, Column(X[KEPT], unit="s"), Y[KEPT] / 1000 * ratio)
    assert_is_the_line_through_the_kept_data(fit)


def test_a_parameter_on_a_bound_has_scipy_s_errors():
    data = decay(T, 3, 0.4, -0.2) + 0.05 * NOISE
    best, covariance = curve_fit(decay, T, data, bounds=(0, np.inf))
    assert best[2] == 0
    assert_allclose(covariance, optimize.curve_fit(decay, T, data, bounds=(0, np.inf))[1], 1e-3)


def test_a_variable_on_a_bound_has_its_row_of_the_inverse_hessian():
    hessian = np.array([[2.0, 1.0], [1.0, 3.0]])
    result = minimize(lambda x: x @ hessian @ x / 2, [2.0, 2.0], bounds=[(1, None), (None, None)])
    assert result.x[0] == 1
    assert_allclose(result.hess_inv, np.linalg.inv(hessian), rtol=1e-3)


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
@pytest.mark.parametrize("gtol", [1e-8, 1e-2])
def test_gtol_of_curve_fit_is_a_cosine(unit, gtol):
    data = unit * (decay(T, 5, 0.5) + 0.02 * NOISE)
    (a, k), _ = curve_fit(decay, T, data, p0=[unit, 1], gtol=gtol)
    r = decay(T, a, k) - data
    for column in np.exp(-k * T), T * np.exp(-k * T):
        assert abs(column @ r) <= max(gtol, 1e-5) * np.linalg.norm(column) * np.linalg.norm(r)


@pytest.mark.parametrize("start", [[1, 1, 1], [1, 1, 1e-9]])
@pytest.mark.parametrize("step", [{"epsfcn": 1e-40}, {"diff_step": 1e-20}, {"diff_step": 1e-15}])
def test_a_difference_step_below_rounding_is_lengthened(step, start):
    data = decay(T, 5, 0.5, 0.1) + 0.02 * NOISE
    best, covariance = curve_fit(decay, T, data, start, **step)
    theirs = optimize.curve_fit(decay, T, data, [5, 0.5, 0.1])
    assert_allclose(best, theirs[0], rtol=1e-4)
    assert_allclose(covariance, theirs[1], rtol=1e-2)


@pytest.mark.parametrize(
    "given", [{"options": {"gtol": 0, "maxiter": np.inf}}, {"tol": 0, "options": {"maxiter": 200}}]
)
def test_scipy_s_users_may_switch_a_test_off(given):
    def small(x):
        return 1e-9 * optimize.rosen(x), 1e-9 * optimize.rosen_der(x)

    result = optimize.minimize(small, [-1.2, 1], jac=True, method=scipy_method, **given)
    assert_allclose(result.x, [1, 1], atol=1e-10)
