"""A fit that succeeds is at a minimizer, and one that is not says what to do."""

from types import SimpleNamespace

import numpy as np
import pytest
from random_fits import judge
from scipy import optimize, sparse
from scipy.sparse.linalg import aslinearoperator

from arqp_cli import curve_fit, least_squares
from arqp_cli.methods.gauss_newton import _squared_terms
from arqp_cli.numerics.squares import gram

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
T = np.linspace(0, 5, 40)
NOISE = np.random.default_rng(0).normal(size=40)


def decay(t, a, k):
    return a * np.exp(-k * t)


@pytest.mark.parametrize("jac", ["2-point", "cs"])
@pytest.mark.parametrize("truth", [(3, 0.7), (-3, 0.7), (3, -0.2)])
def test_a_fit_from_zeros_leaves_its_saddle(truth, jac):
    def model(p):
        return p[0] * (1 - np.exp(-p[1] * T))

    fit = least_squares(lambda p: model(p) - model(truth), [0, 0], jac)
    assert fit.success and fit.x == pytest.approx(truth, rel=1e-5)


def test_a_start_between_two_mirrored_peaks_is_left():
    t = np.linspace(-4, 4, 41)
    data = np.exp(-((t - 2) ** 2)) + np.exp(-((t + 2) ** 2))
    fit = least_squares(lambda p: np.exp(-((t - p[0]) ** 2)) - data, [0.0], "cs")
    assert fit.success and abs(fit.x[0]) == pytest.approx(2, abs=0.01)


@pytest.mark.parametrize(
    ("model", "t", "truth", "words"),
    [
        (
            lambda t, a, m, w: a * np.exp(-(((t - m) / w) ** 2)),
            1e6 + T,
            (5, 1e6 + 2, 0.5),
            "nothing was fitted|valley",
        ),
        (
            lambda t, a, k, m: a / (1 + np.exp(k * (m - t))),
            1900 + 24 * T,
            (5, 0.1, 1960),
            "plateau",
        ),
    ],
    ids=["peak", "logistic"],
)
def test_a_curve_far_from_its_start_fails_with_advice(model, t, truth, words):
    with pytest.raises(RuntimeError, match=f"({words}).*give a start nearer"):
        curve_fit(model, t, model(t, *truth))


def test_a_distant_slope_is_not_taken_for_noise():
    """Far from its origin, the line on which noise is measured reaches the curve's rise."""
    label, findings, _ = judge(3104382)
    assert "logistic, poor, origin" in label and "nothing was fitted" in label
    assert "false success" not in findings


def test_an_endless_valley_is_a_failure():
    """From a positive rate, the best decay through rising, convex data is a line."""
    t = np.arange(36.0, 73)
    with pytest.raises(RuntimeError, match="valley that has no end"):
        curve_fit(
            lambda t, a, k, c: decay(t, a, k) + c,
            t,
            2 * np.exp(0.1 * t),
            [-1e3, 0.01, 1e3],
            bounds=([-np.inf, 0, -np.inf], np.inf),
        )


@pytest.mark.filterwarnings("ignore:the Jacobian is singular")
@pytest.mark.parametrize(
    ("model", "lowest"),
    [
        (lambda t, a, k, b: decay(t, a * b, k), -np.inf),
        (lambda t, a, k, unused: decay(t, a, k), -np.inf),
        (lambda t, a, k, b, w: decay(t, a, k) - b * np.exp(-w * w * t * t) - 3 * b, [0, 0, 0, -9]),
    ],
    ids=["redundant", "unused", "switched off"],
)
def test_a_minimizer_that_leaves_some_parameters_open_is_a_success(model, lowest):
    data = decay(T, 3, 0.4) + 0.1
    best, _ = curve_fit(model, T, data, bounds=(lowest, np.inf))
    plain, _ = optimize.curve_fit(decay, T, data)
    assert model(T, *best) == pytest.approx(decay(T, *plain), abs=1e-4)


def test_an_ordinary_fit_pays_one_call_with_a_jacobian():
    points = []

    def residuals(p):
        return points.append(p) or decay(T, *p) - decay(T, 3, 0.4) - 0.05 * NOISE

    fit = least_squares(residuals, [2, 0.5], lambda p: np.c_[decay(T, 1, p[1]), -T * decay(T, *p)])
    assert fit.success and list(points[-2]) == list(fit.x)


@pytest.mark.parametrize("factor", [lambda a: 1, lambda a: 1.1 * a, lambda a: 0])
def test_a_jacobian_that_lacks_a_factor_gives_no_standard_errors(factor):
    def jac(t, a, k):
        return np.c_[np.exp(-k * t), -factor(a) * t * np.exp(-k * t)]

    with pytest.raises(RuntimeError, match="jac disagrees"):
        curve_fit(decay, T, decay(T, 3, 0.4) + 0.05 * NOISE, jac=jac)


@pytest.mark.parametrize("small", [1e-5, 1e-11])
def test_an_operator_with_columns_in_unlike_units_does_not_settle_early(small):
    sizes = np.r_[np.linspace(1, 2, 155), np.full(5, small)]
    matrix = sparse.vstack([sparse.diags_array(sizes)] * 2).tocsr()
    data, jac = np.repeat([1.0, 1.1], 160), aslinearoperator(matrix)
    fit = least_squares(lambda x: matrix @ x - data, np.zeros(160), jac=lambda x: jac)
    assert fit.success and fit.cost == pytest.approx(0.4, rel=1e-5)


@pytest.mark.parametrize("gap", [1e-7, 1e-9, *np.geomspace(1e-10, 1e-11, 9)])
def test_an_ill_conditioned_sparse_jacobian_does_not_settle_early(gap):
    block = np.array([[1, 1], [1, 1 + gap], [1, 1 - gap]])
    matrix = sparse.block_diag([block] * 100, format="csr")
    data = np.tile([1.0, 2.0, 0.3], 100)
    fit = least_squares(lambda x: matrix @ x - data, np.zeros(200), jac=lambda x: matrix)
    # The columns span 1 and (0, 1, −1), which leaves the part of the data along (2, −1, −1).
    assert fit.success and fit.cost == pytest.approx(50 * 0.3**2 / 6, rel=1e-3)


def test_an_infinite_column_on_a_bound_does_not_end_a_fit():
    def jac(p):
        return np.c_[T * 0.5 / np.sqrt(p[0]), np.ones(40)]

    fit = least_squares(lambda p: np.sqrt(p[0]) * T + p[1] - (2 - T), [1, 0], jac, ([0, -9], 9))
    assert fit.success and fit.x == pytest.approx([0, -0.5], abs=1e-6)


def test_the_rounding_of_a_sparse_fit_comes_from_its_jacobian_and_not_from_a_secant_term():
    point = SimpleNamespace(x=np.full(400, 3.0), cancellation=1e30)
    terms = _squared_terms(point, gram(2 * sparse.eye_array(400, format="csr")))
    # Each residual has the one term 2 × 3.
    assert 400 * 6**2 <= terms <= 2 * 400 * 6**2
