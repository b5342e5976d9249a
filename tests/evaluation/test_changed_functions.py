"""A journal of another function is refused, or else the answer is that of the function now."""

import functools
import warnings
from pathlib import Path

import numpy as np
import pytest
from conftest import arqp, solved
from forms import X0, Tally, essence, path_of
from numpy.linalg import norm
from scipy.optimize import rosen, rosen_der, rosen_hess

from arqp_cli import Adjustable, FiniteSum, InputError, least_squares, minimize

pytestmark = pytest.mark.usefixtures("without_waiting_for_the_disk")
FILE = Path("fit.journal")
TIMES = np.linspace(0, 1, 20)


def refused(*arguments, run=minimize, **options):
    before = FILE.read_bytes()
    with pytest.raises(InputError, match="another function"):
        run(*arguments, journal=FILE, **options)
    assert FILE.read_bytes() == before


def scaled(a):
    # Equal at the start, whatever `a` is.
    return lambda x: rosen(x) + a[0] * ((x - X0) ** 2).sum()


def rough(function):
    return Adjustable(lambda x, tol: function(x) + tol, tightest=1e-10, loosest=1e-5)


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ({"fun": rosen}, {"fun": lambda x: rosen(x) + 1}),
        ({"fun": scaled(np.ones(1))}, {"fun": scaled(np.zeros(1))}),
        ({"fun": lambda x, a: a * rosen(x), "args": 2.0}, {"args": 3.0}),
        ({"fun": lambda x, a: a[0] * rosen(x), "args": [2]}, {"args": [3]}),
        ({"fun": rosen, "jac": rosen_der}, {"jac": lambda x: 2 * rosen_der(x)}),
        ({"fun": rosen, "jac": rosen_der}, {"fun": lambda x: rosen(x) + 1}),
        ({"fun": rosen}, {"fun": lambda x: (2 * rosen(x), 2 * rosen_der(x)), "jac": True}),
        ({"fun": lambda x: 1e6 + 1e-4 * x @ x}, {"fun": lambda x: 1e6 + 2e-4 * x @ x}),
        ({"fun": rough(rosen)}, {"fun": rough(lambda x: 2 * rosen(x))}),
        ({"fun": rosen}, {"fun": lambda x: np.nan}),
    ],
)
def test_another_function_is_refused(first, second):
    minimize(**first, x0=X0, journal=FILE, max_calls=20)
    refused(**first | second, x0=X0, max_calls=3)


def test_the_same_code_with_other_data_behind_a_cache():
    data = [1.0]
    target = functools.cache(lambda: data[0])
    given = {"fun": lambda x: np.sum((x - target()) ** 2), "jac": lambda x: 2 * (x - target())}
    assert minimize(**given, x0=[0, 0], journal=FILE).certificate == "proved"
    data[0] = 5.0
    target.cache_clear()
    refused(**given, x0=[0, 0])


def test_an_edit_of_a_model_file_is_noticed():
    text = "A = {}\nproblem = dict(fun=lambda x: (x[0] - A) ** 2 {}, x0=[0])"
    words = "model.py:problem", "--oracle", "secant", "--journal", FILE
    Path("model.py").write_text(text.format(1, ""))
    first = solved(*words)
    Path("model.py").write_text(text.format(1, "+ 0"))
    assert f"{first['nfev']} of those calls replayed" in arqp("solve", *words).stdout
    Path("model.py").write_text(text.format(2, ""))
    done = arqp("solve", *words, status=2)
    assert ("another function" in done.stderr, done.stdout) == (True, "")


def line(sign):
    return lambda b: b[0] + sign * b[1] * TIMES + b[2] * 0 - (1 + TIMES)


def squares(residuals):
    return lambda b: np.sum(residuals(b) ** 2) + b[2] ** 2


def test_a_mended_sign_of_a_term_that_ended_on_a_bound():
    given = {"x0": [1.0, 1.0, 1.0], "bounds": [(0, None)] * 3}
    assert minimize(squares(line(-1)), **given, journal=FILE).x[1] == 0
    refused(squares(line(1)), **given)


@pytest.mark.filterwarnings("ignore:an answer differs")
@pytest.mark.parametrize("changed", range(4))
def test_a_mended_sign_of_a_term_that_never_left_its_bound(changed):
    slopes, box = np.ones(4), [(0, 1)] * 4 + [(None, None)]
    given = {"fun": lambda x: slopes @ x[:4] + np.cosh(x[4]), "x0": [0, 0, 0, 0, 3.0]}
    assert not minimize(**given, bounds=box, journal=FILE).x[:4].any()
    slopes[changed] = -1
    result = minimize(**given, bounds=box, journal=FILE)
    assert (result.success, result.fun) == (True, pytest.approx(0, abs=1e-9))


def test_a_fit_with_one_changed_observation():
    data = 1 + TIMES
    least_squares(lambda b: b[0] + b[1] * TIMES - data, [0.0, 0.0], journal=FILE)
    data[7] += 0.01
    refused(lambda b: b[0] + b[1] * TIMES - data, [0.0, 0.0], run=least_squares)


def shifted(shift, with_jac):
    """Beside its range of 1e8, the shift is slight."""
    given = {"fun": lambda x: np.sum((x - shift) ** 2), "x0": [1e4, -1e4]}
    return given | ({"jac": lambda x: 2 * (x - shift)} if with_jac else {})


@pytest.mark.parametrize(
    "options", [{}, {"q": 2, "audit": True}, {"solver": "bfgs"}, {"variant": "paper"}]
)
def test_a_slight_change_is_warned_of_and_the_run_goes_on_to_the_new_minimizer(options):
    first = minimize(**shifted(0.0, True), **options, journal=FILE)
    with warnings.catch_warnings(record=True, action="always") as heard:
        second = minimize(**shifted(1e-3, True), **options, journal=FILE)
    assert second.success and 2 * norm(second.x - 1e-3) <= 1e-5
    assert second.replayed and second.f_evals > first.f_evals and not second.audit_violations
    if "solver" not in options:
        assert "taken for noise" in str(heard[0].message)
        assert second.history["restart"].count("journal") == second.restarts == 1
        assert second.history["iteration"] == list(range(second.nit))


@pytest.mark.parametrize("with_jac", [False, True])
def test_a_change_that_shows_only_near_the_minimizer(with_jac):
    """The two functions differ only within 1e-4 of the origin."""

    def given(depth):
        def fun(x):
            return x @ x - depth * max(0.0, 1 - 1e8 * x @ x) ** 3 * x[0]

        def jac(x):
            inside = max(0.0, 1 - 1e8 * x @ x)
            return 2 * x + depth * inside**2 * (6e8 * x * x[0] - inside * np.eye(2)[0])

        return {"fun": fun, "x0": [3.0, 4.0], "jac": jac if with_jac else None}, jac

    minimize(**given(0.0)[0], journal=FILE)
    changed, gradient = given(1.0)
    result = minimize(**changed, journal=FILE)
    assert result.success and norm(gradient(result.x)) <= 1e-5
    # The next run replays that one too.
    size = FILE.stat().st_size
    assert list(minimize(**changed, journal=FILE).x) == list(result.x)
    assert FILE.stat().st_size == size


@pytest.mark.parametrize("row", [0, 2000, 3999])
def test_one_changed_term_of_a_finite_sum(row):
    data = np.random.default_rng(0).normal(3.0, 1.0, 4000)
    total = FiniteSum(
        lambda x, rows: np.sum((x[0] - data[rows]) ** 2) / 4000,
        [0.0],
        4000,
        jac=lambda x, rows: [2 * np.sum(x[0] - data[rows]) / 4000],
    )
    minimize(total, oracle="subsample", journal=FILE)
    data[row] += 0.1
    with warnings.catch_warnings(action="ignore"):
        try:
            result = minimize(total, oracle="subsample", journal=FILE)
        except InputError as error:
            assert "another function" in str(error)
        else:
            assert result.success and 2 * abs(result.x[0] - data.mean()) <= 1e-5


@pytest.mark.filterwarnings("ignore:an answer differs")
def test_a_success_that_the_budget_leaves_no_room_to_renew_is_none():
    budget = minimize(**shifted(0.0, False), journal=FILE).nfev
    assert minimize(**shifted(0.0, False), journal=FILE, max_calls=budget).success
    result = minimize(**shifted(1e-3, False), journal=FILE, max_calls=budget)
    assert (result.reason, result.nfev) == ("max_calls", budget)


def noisy(seed, tally):
    rng = np.random.default_rng(seed)
    return tally("f", lambda x: rosen(x) + 0.1 * rng.normal())


@pytest.mark.filterwarnings("ignore:an answer differs")
def test_a_random_function_is_the_same_function():
    first = minimize(noisy(0, Tally()), X0, journal=FILE, max_calls=80)
    for seed in range(1, 100):
        again = minimize(noisy(seed, tally := Tally()), X0, journal=FILE, max_calls=80)
        assert essence(again) == essence(first) and tally.calls["f"] <= 3


@pytest.mark.filterwarnings("ignore:an answer differs")
@pytest.mark.parametrize("budget", [1, 2, 3])
def test_the_test_of_a_random_function_keeps_to_the_budget(budget):
    minimize(noisy(0, Tally()), X0, journal=FILE, max_calls=30)
    result = minimize(noisy(1, tally := Tally()), X0, journal=FILE, max_calls=budget)
    assert tally.calls["f"] <= result.nfev == result.replayed == budget


def test_a_simulation_with_a_warm_start_resumes():
    def simulation():
        state = np.zeros(2)

        def pair(x, tol):
            # The solution of y = x, by halving the residual.
            while norm(state - x) > tol:
                state[:] += (x - state) / 2
            return rosen(state), rosen_der(state)

        return Adjustable(pair, jac=True)

    first = minimize(simulation(), [-1.2, 1.0], journal=FILE, max_calls=30)
    second = minimize(simulation(), [-1.2, 1.0], journal=FILE)
    third = minimize(simulation(), [-1.2, 1.0], journal=FILE)
    assert second.replayed == first.nfev and third.replayed > second.replayed
    for result in second, third:
        assert result.success and rosen(result.x) <= 1e-10 * rosen([-1.2, 1.0])


def test_other_code_with_the_same_answers_costs_three_calls():
    whole, tally = minimize(rosen, X0, journal=FILE), Tally()
    again = minimize(tally("f", lambda x: rosen(x) + 0), X0, journal=FILE)
    assert (path_of(again), tally.calls["f"], again.nfev) == (path_of(whole), 3, whole.nfev + 3)


@pytest.mark.parametrize("changed", ["fun", "jac"])
def test_each_answer_at_the_last_point_must_repeat_and_not_only_one(changed):
    """The change is confined to the point at which the first run ended."""
    given = {"fun": rosen, "jac": rosen_der, "hess": rosen_hess}
    end = minimize(**given, x0=X0, journal=FILE).x
    old = given[changed]
    given[changed] = lambda x: old(x) + 1e-4 * (x == end).all()
    with warnings.catch_warnings(action="ignore"):
        result = minimize(**given, x0=X0, journal=FILE)
    assert result.fun == given["fun"](result.x)
    assert not result.success or norm(given["jac"](result.x)) <= 1e-5


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("broken", [np.nan, 1e10])
@pytest.mark.parametrize("has_jac", [False, True])
def test_a_mended_function_does_not_fail_by_its_journal(has_jac, broken):
    def mended(x):
        return (x[0] - 5) ** 2 + (x[1] - 1) ** 2

    given = {"x0": [0, 0], "jac": has_jac and (lambda x: 2 * (x - [5, 1])), "journal": FILE}
    assert not minimize(lambda x: broken if x[0] > 2 else mended(x), **given).success
    try:
        result = minimize(mended, **given)
    except InputError as error:
        assert "another function" in str(error)
    else:
        assert result.success and result.x == pytest.approx([5, 1], abs=1e-5)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("limit", [{"max_iter": 5}, {"max_calls": 8}])
def test_a_run_that_ends_at_a_limit_returns_no_stale_value(limit):
    given = {"x0": X0, "jac": rosen_der, "journal": FILE} | limit
    end = minimize(rosen, **given).x

    def mended(x):
        return rosen(x) + 1e-4 * (x == end).all()

    result = minimize(mended, **given)
    assert not abs(result.fun - mended(result.x)) > 0


def test_a_run_that_leaves_the_recorded_path_goes_on_from_the_best_point():
    first = minimize(rosen, X0, journal=FILE, variant="paper", curvature="hessian", max_calls=700)
    second = minimize(rosen, X0, journal=FILE)
    start = second.history["restart"].index("journal")
    assert second.success and second.history["f"][start] <= first.fun < 3
