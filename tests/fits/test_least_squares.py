"""`least_squares`, against closed forms, NIST's certified values and SciPy."""

from collections import Counter
from pathlib import Path

import numpy as np
import pytest
import scipy.optimize
from conftest import arqp, solved
from scipy import sparse
from scipy.integrate import solve_ivp
from scipy.sparse.linalg import aslinearoperator

from arqp_cli import Adjustable, InputError, least_squares, load_problem, minimize
from arqp_cli.evaluation.evaluator import RESIDUALS
from arqp_cli.methods.gauss_newton import LeanGaussNewton
from arqp_cli.support.errors import ArqpWarning

T = np.linspace(0, 4, 30)
Y = 2.5 * np.exp(-1.3 * T) + 0.5 + 0.02 * np.random.default_rng(0).normal(size=30)
X0 = np.array([1.0, 1.0, 0.0])
TIGHT = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15}


def decay(x, y=Y):
    return x[0] * np.exp(-x[1] * T) + x[2] - y


def jacobian(x, y=Y):
    return np.c_[np.exp(-x[1] * T), -x[0] * T * np.exp(-x[1] * T), np.ones(30)]


BEST = scipy.optimize.least_squares(decay, X0, jacobian, **TIGHT)
JACOBIANS = {
    "dense": {"jac": jacobian},
    "sparse": {"jac": lambda x: sparse.csr_array(jacobian(x))},
    "operator": {"jac": lambda x: aslinearoperator(jacobian(x))},
    "paired": {"fun": lambda x: (decay(x), jacobian(x)), "jac": True},
    "forward": {"jac": "2-point"},
    "central": {"jac": "3-point"},
    "own step": {"diff_step": 1e-7},
    "scaled": {"jac": jacobian, "x_scale": [1, 10, 0.1]},
    "scaled by J": {"jac": jacobian, "x_scale": "jac"},
}


@pytest.mark.parametrize("form", JACOBIANS)
def test_the_fields_are_scipy_s(form):
    fit = least_squares(**{"fun": decay} | JACOBIANS[form], x0=X0)
    assert (fit.success, fit.reason, fit.status, fit.certificate) == (True, "settled", 2, "")
    for name in "x", "cost", "fun":
        np.testing.assert_allclose(fit[name], BEST[name], atol=1e-6)
    np.testing.assert_allclose(fit.grad, jacobian(fit.x).T @ fit.fun, atol=1e-7)
    assert fit.optimality == abs(fit.grad).max()
    np.testing.assert_allclose(fit.jac @ np.eye(3), BEST.jac, atol=1e-5)
    expected = scipy.optimize.curve_fit(lambda _, *x: decay(x, 0), T, Y, BEST.x)[1]
    np.testing.assert_allclose(fit.covariance, expected, rtol=1e-4)


def test_calls_are_counted_as_the_user_would():
    calls = Counter()

    def counted(function):
        return lambda x: calls.update([function]) or function(x)

    fit = least_squares(counted(decay), X0, counted(jacobian))
    assert (fit.nfev, fit.njev) == (calls.pop(decay), calls.pop(jacobian))
    assert least_squares(counted(decay), X0).nfev == calls.pop(decay)
    cut = least_squares(counted(decay), X0, max_nfev=9)
    assert (calls[decay], cut.status, cut.success) == (9, 0, False)


@pytest.mark.parametrize("loss", ["huber", "soft_l1", "cauchy", "arctan"])
def test_robust_losses(loss):
    y = Y + 3.0 * (np.arange(30) % 11 == 5)
    given = {"loss": loss, "f_scale": 0.05, "kwargs": {"y": y}}
    theirs = scipy.optimize.least_squares(decay, BEST.x, jacobian, **given, **TIGHT)
    ours = least_squares(decay, [2, 1, 0.4], jacobian, **given)
    np.testing.assert_allclose([*ours.x, ours.cost], [*theirs.x, theirs.cost], rtol=1e-5)


@pytest.mark.parametrize("jac", [jacobian, "2-point"])
def test_bounds(jac):
    def inside(x):
        assert x[1] <= 1.1 and x[2] >= 0
        return decay(x)

    ends = [-np.inf, 0, 0], [np.inf, 1.1, np.inf]
    fit = least_squares(inside, X0, jac, ends)
    linear = np.linalg.lstsq(jacobian([1, 1.1])[:, ::2], Y)[0]
    np.testing.assert_allclose(fit.x, [linear[0], 1.1, linear[1]], rtol=1e-6)
    assert list(fit.active_mask) == [0, 1, 0]
    assert 0 <= fit.optimality < 1e-6 < -fit.grad[1]
    rows = jacobian(fit.x)
    np.testing.assert_allclose(
        fit.covariance, 2 * fit.cost / 27 * np.linalg.inv(rows.T @ rows), rtol=1e-5
    )
    assert list(least_squares(inside, X0, jac, scipy.optimize.Bounds(*ends)).x) == list(fit.x)


@pytest.mark.parametrize("jac", [True, False])
@pytest.mark.parametrize("unit", [1e-12, 1e9])
def test_units_do_not_matter(unit, jac):
    units = np.array([1e-9, 1e7, 1e3])
    scaled = (lambda z: unit * jacobian(z / units) / units) if jac else "2-point"
    fit = least_squares(lambda z: unit * decay(z / units), (X0 + 0.1) * units, scaled)
    assert fit.success
    np.testing.assert_allclose(fit.x / units, BEST.x, rtol=1e-6)


@pytest.mark.parametrize("jac", [jacobian, "2-point"])
@pytest.mark.parametrize("truth", [[2.5, 1.3, 0.5], [2.5, 1.3, 0.0]])
def test_zero_residuals_end_cleanly(truth, jac):
    fit = least_squares(decay, X0, jac, args=(decay(truth, 0),))
    assert (fit.success, fit.nit < 15) == (True, True)
    np.testing.assert_allclose(fit.x, truth, atol=1e-10)


def test_eps_asks_for_a_certificate():
    fit = least_squares(decay, X0, jacobian, eps=1e-9)
    assert (fit.reason, fit.certificate) == ("converged", "proved")
    assert np.linalg.norm(decay(fit.x) @ jacobian(fit.x)) <= 1e-9
    assert least_squares(decay, X0, eps=1e-6).certificate == "estimated"


def test_order_2_sees_a_saddle_that_gauss_newton_cannot():
    fit = least_squares(lambda x: x**2 - 1, [0.0], lambda x: np.diag(2 * x), q=2)
    assert abs(fit.x[0]) == pytest.approx(1)


@pytest.mark.parametrize("jac", [True, False])
def test_parameters_that_the_data_do_not_determine(jac):
    def product(x):
        return x[0] * x[1] * T + x[2] - Y

    def columns(x):
        return np.c_[x[1] * T, x[0] * T, np.ones(30)]

    fit = least_squares(product, [1.0, 2.0, 0.0], columns if jac else "2-point")
    with pytest.warns(ArqpWarning, match=r"x\[0\], x\[1\] cannot be determined"):
        variances = fit.covariance.diagonal()
    assert list(variances[:2]) == [np.inf] * 2
    line = np.polyfit(T, Y, 1, cov=True)[1][1, 1] * 28 / 27
    assert variances[2] == pytest.approx(line, rel=1e-4)


def test_nist_s_certified_values_of_misra1a():
    problem = load_problem("MISRA1ALS", "embedded")
    fit = least_squares(lambda x: problem.part_of_fit(x, RESIDUALS), [500, 1e-4], "2-point")
    np.testing.assert_allclose(fit.x, [238.94212918, 5.5015643181e-4], rtol=1e-6)
    errors = np.sqrt(fit.covariance.diagonal())
    np.testing.assert_allclose(errors, [2.7070075241, 7.2668688436e-6], rtol=1e-5)


def test_a_pattern_makes_differences_cheap():
    def broyden(x):
        padded = np.r_[0, x, 0]
        return (3 - x) * x + 1 - padded[:-2] - 2 * padded[2:]

    pattern = sparse.diags_array([1.0] * 3, offsets=[-1, 0, 1], shape=(2000, 2000))
    fit = least_squares(broyden, -np.ones(2000), jac_sparsity=pattern)
    assert (fit.success, fit.nfev < 80, abs(fit.fun).max() < 1e-10) == (True, True, True)


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"method": "newton"}, "method"),
        ({"tr_solver": "best"}, "tr_solver"),
        ({"jac": "5-point"}, "jac must be"),
        ({"loss": "hubre"}, "loss must be"),
        ({"f_scale": 0}, "f_scale"),
        ({"x_scale": [1, -1, 1]}, "x_scale"),
        ({"bounds": [(0, 1)] * 3}, "the pair"),
        ({"jac": lambda x: jacobian(x).T}, "a row for each residual"),
        ({"max_nfve": 3}, "max_nfev"),
    ],
)
def test_what_is_not_honoured_is_refused_by_name(given, cause):
    with pytest.raises(InputError, match=cause):
        least_squares(decay, X0, **given)


@pytest.mark.parametrize("form", ["paired", "separate", "alone"])
def test_a_simulation(form):
    tols = []

    def both(x, tol):
        tols.append(tol)
        rates = lambda _, s: [-x[1] * s[0], -s[0] - x[1] * s[1]]  # noqa: E731
        y, by_rate = solve_ivp(rates, (0, 4), [1, 0], t_eval=T, rtol=tol, atol=tol).y
        return x[0] * y + x[2] - Y, np.c_[y, x[0] * by_rate, np.ones(30)]

    alone, columns = (lambda x, tol, k=k: both(x, tol)[k] for k in (0, 1))
    given = {"paired": (both, True), "separate": (alone, columns), "alone": (alone,)}[form]
    fit = least_squares(Adjustable(*given), X0, eps=1e-5)
    assert fit.success
    assert np.linalg.norm(decay(fit.x) @ jacobian(fit.x)) <= 1e-5
    assert form == "alone" or (min(tols) > 1e-10 and np.median(tols) > 1e-6)


def test_a_second_order_correction_follows_a_valley(monkeypatch):
    problem = load_problem("SINEVAL", "embedded")
    corrected = minimize(problem, curvature="gauss-newton", audit=True)
    monkeypatch.setattr(LeanGaussNewton, "_corrected", lambda _, trial: trial)
    plain = minimize(problem, curvature="gauss-newton")
    assert (corrected.success, corrected.audit_violations) == (True, 0)
    assert corrected.derivative_evals < plain.derivative_evals


def test_large_residuals_need_the_secant_term():
    result = minimize(load_problem("BROWNDEN", "embedded"), curvature="gauss-newton")
    assert (result.success, result.nhev, result.njev < 40) == (True, 0, True)
    assert result.fun == pytest.approx(85822.2016)


@pytest.mark.parametrize("oracle", ["exact", "noise", "precision", "subsample"])
def test_cutest_under_any_oracle(oracle):
    row = solved("BARD", "--curvature", "gauss-newton", "--oracle", oracle, "--audit")
    assert (row["grad_norm"] <= 1e-5, row["audit_violations"], row["nhev"]) == (True, 0, 0)


def test_the_command_line():
    for peer in "trf", "lm":
        assert solved("BARD", "--solver", peer)["f"] == pytest.approx(8.21487e-3)
    refusal = arqp("solve", "COSINE", "--curvature", "gauss-newton", status=2).stderr
    assert "needs a sum of squares" in refusal
    model = "p = dict(residuals=lambda x: x - [1, 2], x0=[0, 0], bounds=[(0, 1)] * 2)"
    Path("m.py").write_text(model)
    assert solved("m.py:p", "--oracle", "exact")["x"] == pytest.approx([1, 1])


def test_a_robust_covariance_matches_the_spread_of_the_estimates():
    rng = np.random.default_rng(0)
    fits = [
        least_squares(
            lambda b, y=y: b - y, [0.1], lambda b: np.ones(200), loss="huber", f_scale=0.5
        )
        for y in rng.standard_t(2, (150, 200))
    ]
    claimed = np.mean([fit.covariance[0, 0] for fit in fits])
    assert claimed == pytest.approx(np.mean([fit.x**2 for fit in fits]), rel=0.25)


def test_no_more_residuals_than_parameters():
    fit = least_squares(lambda x: x - 1, [0.0, 3.0])
    with pytest.warns(ArqpWarning, match="^there are no more residuals than free parameters"):
        assert fit.covariance.tolist() == [[np.inf] * 2] * 2
    with pytest.raises(KeyError, match="hess_inv"):
        fit["hess_inv"]


@pytest.mark.parametrize(
    ("given", "words"), [({"xtol": 1e-2}, "the step"), ({"ftol": 1e-2}, "the decrease")]
)
def test_a_looser_tolerance_stops_sooner(given, words):
    whole, early = (least_squares(decay, X0, jacobian, **each) for each in ({}, given))
    assert (early.message.startswith(words), early.njev < whole.njev) == (True, True)
    np.testing.assert_allclose(early.x, BEST.x, atol=0.03)


def test_gtol_adds_a_test_and_eps_replaces_one():
    loose = least_squares(decay, X0, jacobian, gtol=1e-2)
    assert (loose.status, loose.certificate, loose.optimality <= 1e-2) == (1, "proved", True)
    whole = least_squares(decay, X0, jacobian, gtol=1e-30)
    assert (whole.reason, whole.njev > loose.njev) == ("settled", True)
    tight = least_squares(decay, X0, jacobian, eps=1e-30)
    assert (tight.reason, tight.status) == ("accuracy_floor", -1)


def test_a_start_that_fits_exactly():
    fit = least_squares(lambda x: x - 1, [1.0])
    assert (fit.reason, fit.message, fit.certificate) == ("settled", "the gradient is zero", "")


def test_a_default_fit_shows_no_gradient_tolerance(capsys):
    fit = least_squares(decay, X0, verbose=True)
    assert capsys.readouterr().out.splitlines()[0].endswith("q = 1, ftol = 1e-08")
    assert fit.plot().axes[1].get_ylim()[0] > 1e-20


def test_a_fit_that_noise_stops_settles_if_little_is_left():
    fit = least_squares(lambda x: np.round(decay(x), 7), X0)
    assert (fit.reason, fit.cost) == ("settled", pytest.approx(BEST.cost, rel=1e-5))


@pytest.mark.parametrize("seed", range(3))
def test_a_fit_that_a_slanted_edge_holds_back_does_not_settle(seed):
    rng = np.random.default_rng(seed)
    centre, normal = rng.normal(size=2), rng.uniform(0.5, 1, 2)

    def residuals(x):
        return np.r_[np.sinh(x - centre), 0.1] if normal @ (x - centre) < -1 else np.nan

    fit = least_squares(residuals, centre - [3, 1.5])
    assert (fit.reason, "edge of f's domain" in fit.message) == ("stalled", True)


def test_a_callback_sees_the_cost():
    seen = []
    fit = least_squares(
        decay, X0, callback=lambda intermediate_result: seen.append(intermediate_result.cost)
    )
    assert seen[-1] == fit.cost < seen[0]


def test_options_for_differences_beside_a_jacobian():
    for given in {"diff_step": 1e-3}, {"jac_sparsity": np.ones((30, 3))}:
        with pytest.warns(ArqpWarning, match="^diff_step and jac_sparsity are for differences"):
            least_squares(decay, X0, jacobian, **given)


def test_a_budget_that_ends_before_the_first_jacobian():
    fit = least_squares(decay, X0, max_nfev=2)
    assert (fit.cost, fit.jac, fit.grad) == (decay(X0) @ decay(X0) / 2, None, None)
    assert np.isnan(fit.optimality) and "covariance" not in fit
