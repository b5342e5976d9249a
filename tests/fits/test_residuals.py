"""What the evaluator makes of the user's residuals: values, errors, calls and differences."""

import numpy as np
import pytest
from numpy.linalg import norm
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

from arqp_cli import Adjustable, InputError, least_squares
from arqp_cli.evaluation.account import Account
from arqp_cli.evaluation.evaluator import JACOBIAN, RESIDUALS, Evaluator
from arqp_cli.evaluation.levels import Levels
from arqp_cli.numerics.region import FREE, Box
from arqp_cli.problems.user.residuals import ResidualProblem

T, X = np.linspace(0, 4, 30), np.array([2.0, 0.7])
SINGLE = float(np.finfo(np.float32).eps)


def decay(x):
    return x[0] * np.exp(-x[1] * T) - np.exp(-T)


def jacobian(x):
    return np.c_[np.exp(-x[1] * T), -x[0] * T * np.exp(-x[1] * T)]


def level_of(tol):
    return tol and Levels(1e-2, 1e-12).settings.index(tol)


def evaluator_of(fun=decay, jac=None, region=FREE, x0=X, **given):
    return Evaluator(ResidualProblem(fun, x0, jac=jac, **given), Account(True, region))


@pytest.mark.parametrize("first", [0, 1, RESIDUALS, JACOBIAN])
@pytest.mark.parametrize("paired", [False, True])
def test_one_call_of_each_function_serves_all_quantities(first, paired):
    given = ((lambda x: (decay(x), jacobian(x))), True) if paired else (decay, jacobian)
    evaluator, r = evaluator_of(*given), decay(X)
    evaluator.evaluate(X, first)
    for quantity, true in (
        (0, r @ r / 2),
        (1, r @ jacobian(X)),
        (RESIDUALS, r),
        (JACOBIAN, jacobian(X)),
    ):
        value, error, _ = evaluator.evaluate(X, quantity)
        np.testing.assert_allclose(value, true, rtol=1e-14)
        assert error == 0
    assert evaluator.account.calls == {0: 1, 1: 1}
    assert [evaluator.problem.knows(order) for order in (1, 2)] == [True, False]


def test_arguments_reach_both_functions():
    given = {"args": [2.0], "kwargs": {"b": 3.0}}
    evaluator = evaluator_of(
        lambda x, a, b: a * x + b, lambda x, a, b: (a + b) * np.eye(2), **given
    )
    assert list(evaluator.evaluate(X, 1).value) == list(5 * (2 * X + 3))
    assert evaluator_of(lambda x, a: a * x, args=2.0).evaluate(X, RESIDUALS).value[0] == 4


@pytest.mark.parametrize(("tol", "for_jac"), [(1e-6, 3.2e-5), (1e-3, 1e-2), (None, 1e-12)])
def test_a_separate_jacobian_gets_a_looser_tol(tol, for_jac):
    seen = []
    fun, jac = (lambda x, tol, f=f: seen.append(tol) or f(x) for f in (decay, jacobian))
    evaluator_of(Adjustable(fun, jac)).evaluate(X, 1, level_of(tol))
    assert seen == pytest.approx([tol or 1e-12, for_jac], rel=1e-9, abs=0)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_a_short_format_has_an_error(form):
    r, matrix = decay(X), jacobian(X)
    evaluator = evaluator_of(lambda x: decay(x).astype(np.float32), lambda x: form(jacobian(x)))
    assert evaluator.evaluate(X, RESIDUALS).bound == pytest.approx(SINGLE * norm(r))
    expected = SINGLE * norm(matrix) * (norm(r) + norm(abs(matrix) @ X))
    assert evaluator.evaluate(X, 1).bound == pytest.approx(expected)
    evaluator = evaluator_of(decay, lambda x: form(jacobian(x).astype(np.float32)))
    gradient, error, _ = evaluator.evaluate(X, 1)
    assert error == pytest.approx(SINGLE * norm(matrix) * norm(r))
    assert (0 < norm(gradient - r @ matrix) < error, gradient.dtype) == (True, float)


def test_an_operator_s_precision_is_unknown():
    operator = aslinearoperator(jacobian(X).astype(np.float32))
    evaluator = evaluator_of(lambda x: decay(x).astype(np.float32), lambda x: operator)
    assert evaluator.evaluate(X, 1).bound == 0


def test_a_model_may_fail_with_one_nan():
    evaluator = evaluator_of(lambda x: decay(x) if x[0] > 0 else np.nan, jacobian)
    evaluator.evaluate(X, 0)
    assert np.isnan(evaluator.evaluate(-X, RESIDUALS).value).sum() == 30
    assert (np.isnan(evaluator.evaluate(-X, 1).value).sum(), evaluator.account.calls[1]) == (2, 0)


def test_one_row_or_one_column_may_be_a_vector():
    assert list(evaluator_of(lambda x: 3.0, lambda x: [1, 2]).evaluate(X, 1).value) == [3, 6]
    evaluator = evaluator_of(lambda x: [3, 4], lambda x: [1, 2], x0=X[:1])
    assert list(evaluator.evaluate(X[:1], 1).value) == [11]


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"fun": 3}, "the residuals must be a function, not int"),
        ({"jac": 3}, "jac must be a function, True, '2-point', '3-point' or 'cs', not 3"),
        ({"jac": True}, "with jac=True, fun must return the pair (residuals, Jacobian)"),
        ({"fun": lambda x: []}, "the residuals must be a non-empty vector, but have shape (0,)"),
        ({"fun": jacobian}, "the residuals must be a non-empty vector, but have shape (30, 2)"),
        ({"fun": lambda x: None}, "the residuals must hold real numbers, not None"),
        ({"jac": lambda x: None}, "the Jacobian must hold real numbers, not None"),
        ({"jac_sparsity": "a"}, "jac_sparsity must hold real numbers, not 'a'"),
        (
            {"jac_sparsity": np.ones((30, 3))},
            "jac_sparsity must have 2 columns, but has shape (30, 3)",
        ),
        (
            {"jac_sparsity": np.ones((5, 2))},
            "there are 30 residuals, but earlier calls or jac_sparsity have 5",
        ),
        (
            {"jac": lambda x: np.ones(60)},
            "the Jacobian must have a row for each residual, so the shape (30, 2), but has (60,)",
        ),
        (
            {"fun": Adjustable(decay), "jac": jacobian},
            "the residuals are an Adjustable: give jac to it, not beside it",
        ),
        (
            {"fun": Adjustable(decay, hess=decay)},
            "the residuals are an Adjustable: a fit takes no hess",
        ),
    ],
)
def test_bad_input(given, message):
    with pytest.raises(InputError) as refusal:
        evaluator_of(**given).evaluate(X, 1)
    assert str(refusal.value) == message


def differenced(fun=decay, x=X, tol=None, **given):
    """The true error of the differenced Jacobian, the estimated one, and the calls beside r(x)."""
    evaluator = evaluator_of(fun, x0=x, **given)
    with np.errstate(all="ignore"):
        found, error, _ = evaluator.evaluate(x, JACOBIAN, level_of(tol))
    return norm(found - jacobian(x)), error, evaluator.account.spent - 1


@pytest.mark.parametrize(("jac", "most", "calls"), [("2-point", 1e-6, 3), ("3-point", 1e-8, 4)])
def test_clean_differences(jac, most, calls):
    true, estimated, made = differenced(jac=jac)
    assert (true < estimated < most, made) == (True, calls)


def test_refined_differences_are_central_and_long_for_a_linear_variable():
    evaluator = evaluator_of()
    evaluator.evaluate(X, JACOBIAN)
    assert evaluator.refine_differences(X)
    errors = norm(evaluator.evaluate(X, JACOBIAN).value - jacobian(X), axis=0)
    claimed = evaluator.linearization(X).column_errors * norm(jacobian(X), axis=0)
    assert (errors < claimed).all() and (claimed < [1e-13, 1e-8]).all()
    spent = evaluator.account.spent
    assert (evaluator.refine_differences(X), evaluator.account.spent) == (False, spent)


def test_the_noise_of_f_follows_from_that_of_the_residuals():
    evaluator = evaluator_of(lambda x: np.round(decay(x), 4), jacobian)
    assert (evaluator.evaluate(X, 0).bound, evaluator.refine_differences(X)) == (0, True)
    # Each residual errs uniformly within ±0.5e-4.
    deviation = 1e-4 / 12**0.5 * norm(decay(X))
    assert deviation < evaluator.evaluate(X, 0).bound < 5 * deviation


def test_the_user_s_own_step():
    points = []
    differenced(
        lambda x: points.append(x) or decay(x), np.array([-2.0, 0.0]), diff_step=np.full(2, 1e-3)
    )
    np.testing.assert_allclose(points, [[-2, 0], [-1.998, 0], [-2, 1e-3]])


def scatter(x):
    return np.random.default_rng(list(x.tobytes())).standard_normal(30)


NOISY = {
    "float32": (lambda x: decay(x.astype(np.float32)).astype(np.float32), 1e-3),
    "printed": (lambda x: np.round(decay(x), 6), 0.1),
    "random": (lambda x: decay(x) + 1e-7 * scatter(x), 1e-3),
}


@pytest.mark.parametrize("kind", NOISY)
def test_intervals_suit_the_noise(kind):
    fun, most = NOISY[kind]
    true, estimated, calls = differenced(fun)
    assert (true < estimated < 1, true < most, calls < 60) == (True, True, True)


def test_intervals_follow_a_simulation_s_tol():
    simulation = Adjustable(lambda x, tol: decay(x) + tol * scatter(x))
    loose, tight = (differenced(simulation, tol=tol) for tol in (1e-6, 1e-10))
    assert (tight[0] < 1e-3 < loose[0] < 0.1, loose[2], tight[2]) == (True, 3, 3)


def test_measured_noise_falls_with_the_residuals():
    def relative(x):
        return (decay(x) - decay(X)) * (1 + 1e-5 * scatter(x))

    evaluator = evaluator_of(relative)
    far, near = (evaluator.evaluate(X + gap, JACOBIAN) for gap in (0.5, 1e-6))
    assert norm(near.value - jacobian(X + 1e-6)) < near.bound < far.bound / 2


@pytest.mark.parametrize("jac", ["2-point", "3-point"])
@pytest.mark.parametrize("side", [1, -1])
@pytest.mark.parametrize("outside", [np.nan, 1e10, ValueError])
def test_differences_turn_away_from_an_edge(jac, side, outside):
    def fun(x):
        if side * (x[1] - X[1]) <= 0:
            return decay(x)
        return np.full(30, float("no number") if outside is ValueError else outside)

    assert differenced(fun, jac=jac)[0] < 1e-4


def test_differences_shorten_between_two_edges():
    assert differenced(lambda x: decay(x) if abs(x[1] - X[1]) < 1e-9 else np.nan)[0] < 1e-3


@pytest.mark.parametrize(("jac", "most"), [("2-point", 1e-6), ("3-point", 1e-8)])
def test_differences_lead_inward_from_bounds(jac, most):
    assert differenced(jac=jac, region=Box(X - [0, 1], X + [1, 0]))[0] < most  # noqa: RUF005


def test_a_fixed_variable_has_a_column_of_zeros():
    found, error, _ = evaluator_of(region=Box(X * [1, 0], X * [1, 2])).evaluate(X, JACOBIAN)
    assert (found[:, 0].any(), norm(found[:, 1] - jacobian(X)[:, 1]) < error < 1e-6) == (
        False,
        True,
    )


def test_a_variable_that_is_nearly_zero_gets_a_longer_interval():
    assert differenced(x=np.array([2.0, 1e-13]))[0] < 1e-2


def test_a_central_interval_shrinks_to_a_narrow_feature():
    x = np.array([1e3])
    evaluator = evaluator_of(lambda b: np.sin(1e3 * (b - 1e3) + T), "3-point", x0=x)
    found, error, _ = evaluator.evaluate(x, JACOBIAN)
    assert norm(found[:, 0] - 1e3 * np.cos(T)) < error < 1.0


def test_columns_without_a_common_row_share_a_call():
    matrix = sparse.diags_array([1.0, 2.0, 3.0], offsets=[-1, 0, 1], shape=(30, 30))
    evaluator = evaluator_of(lambda x: matrix @ x**2, x0=T + 1, jac_sparsity=matrix)
    found, error, _ = evaluator.evaluate(T + 1, JACOBIAN)
    assert norm(found.toarray() - matrix.toarray() * 2 * (T + 1)) < error < 1e-3
    assert evaluator.account.spent == 1 + 3 + 1


def test_a_fit_whose_differences_overflow_the_store_repeats_no_call():
    t, seen = np.linspace(0, 4, 800_000), []

    def residuals(x):
        seen.append(tuple(x))
        return x[0] * np.exp(-x[1] * t) - np.exp(-t) - 0.01 * np.sin(1e5 * t)

    assert least_squares(residuals, X).x == pytest.approx([1, 1], abs=1e-4)
    assert len(set(seen)) == len(seen)
