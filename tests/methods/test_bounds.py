"""Simple bounds through the whole method, against closed forms and brute force."""

import itertools
from pathlib import Path

import campaign
import numpy as np
import pytest
import scipy.optimize
from conftest import solved
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.optimize import Bounds, rosen, rosen_der, rosen_hess, rosen_hess_prod

from arqp_cli import Adjustable, InputError, load_problem, minimize, scipy_method
from arqp_cli.evaluation.account import Account
from arqp_cli.numerics.region import Box
from arqp_cli.numerics.subproblems.binding import BoxMeasures, relaxed
from arqp_cli.numerics.subproblems.measures import Measure
from arqp_cli.support.errors import ArqpWarning

BOX = [(-2, 0.5), (-1, 2)]
"""Rosenbrock's function has its least value in it, 0.25, at (0.5, 0.25)."""


def guarded(function):
    def inside(x, *rest):
        assert -2 <= x[0] <= 0.5 and -1 <= x[1] <= 2, x
        return function(x, *rest)

    return inside


def rough(function):
    return guarded(lambda x, tol: function(x) + tol * np.sin(9 * x.sum()))


F, G, H = map(guarded, (rosen, rosen_der, rosen_hess))
FORMS = {
    "f alone": {},
    "f alone, q = 2": {"q": 2, "eps": 1e-4},
    "gradient": {"jac": G},
    "gradient, q = 2": {"jac": G, "q": 2},
    "paper": {"jac": G, "hess": H},
    "lean": {"jac": G, "hess": H, "variant": "lean"},
    "p = 1": {"jac": G, "p": 1, "eps": 1e-3},
    "p = 3, q = 3": {"jac": G, "hess": H, "q": 3, "eps": 1e-3},
    "sparse": {"jac": G, "hess": lambda x: sparse.csr_array(H(x)), "q": 2},
    "products": {"jac": G, "hessp": guarded(rosen_hess_prod), "q": 2},
    "approximate": {
        "jac": G,
        "hess": lambda x: 2 * abs(H(x)) * np.eye(2),
        "curvature": "approximate",
    },
    "noise": {"jac": G, "hess": H, "oracle": "noise", "noise": "adversarial", "q": 2},
    "differences": {"jac": G, "hess": H, "oracle": "finite-difference"},
    "simulation": {"fun": Adjustable(rough(rosen), rough(rosen_der)), "eps": 1e-5},
    "simulation, f alone": {"fun": Adjustable(rough(rosen)), "eps": 1e-4},
}
ESTIMATED = "f alone", "f alone, q = 2", "differences", "simulation", "simulation, f alone"
"""The audit may find these error bounds a little too low."""


@pytest.mark.filterwarnings("ignore:hess_inv is that of the variables")
@pytest.mark.parametrize("x0", [[-1.2, 1], [0.5, 2]])
@pytest.mark.parametrize("form", FORMS)
def test_no_call_leaves_the_box(form, x0):
    result = minimize(**{"fun": F} | FORMS[form], x0=x0, bounds=BOX, audit=form not in ESTIMATED)
    assert result.success, result.message
    assert (result.x[0], list(result.active_mask)) == (0.5, [1, 0])
    assert result.x[1] == pytest.approx(0.25, abs=1e-5)
    assert not result.audit_violations
    np.testing.assert_allclose(result.hess_inv, [[0.5, 0.5], [0.5, 0.505]], rtol=1e-3)


def test_the_account_refuses_a_point_outside():
    account = Account(True, Box(np.zeros(1), np.ones(1)))
    with pytest.raises(AssertionError):
        account.call((0,), sum, np.array([1 + 1e-15]))


@pytest.mark.parametrize("oracle", ["noise", "precision", "subsample"])
@pytest.mark.parametrize("variant", ["paper", "lean"])
@pytest.mark.parametrize(("name", "least"), [("HS4", 8 / 3), ("HS45", 1.0), ("HS5", -1.91322295)])
def test_hock_and_schittkowski(name, least, variant, oracle):
    problem = load_problem(name, "embedded")
    result = minimize(problem, q=2, variant=variant, oracle=oracle, audit=True)
    assert (result.success, result.audit_violations) == (True, 0)
    assert result.fun == pytest.approx(least, abs=1e-7)


def quadratic(matrix, x0, bounds, slope=0.0, **options):
    matrix = np.array(matrix, float)
    return minimize(
        lambda x: x @ matrix @ x / 2 + np.sum(slope * x),
        x0,
        jac=lambda x: matrix @ x + slope,
        hess=lambda x: matrix,
        bounds=bounds,
        **{"audit": True} | options,
    )


@given(st.integers(0, 10**6), st.sampled_from(["paper", "lean"]))
def test_a_convex_quadratic_against_every_face(seed, variant):
    rng = np.random.default_rng(seed)
    a, slope = rng.normal(size=(4, 3)), 3 * rng.normal(size=3)
    matrix, values = a.T @ a, []
    for sides in itertools.product([-1.0, 0.0, 1.0], repeat=3):
        free = (x := np.array(sides)) == 0
        x[free] = np.linalg.solve(matrix[free][:, free], -(slope + matrix @ x)[free])
        values += [x @ matrix @ x / 2 + slope @ x] * bool(abs(x).max() <= 1)
    result = quadratic(matrix, np.zeros(3), [(-1, 1)] * 3, slope, q=2, variant=variant)
    assert (result.certificate, result.audit_violations) == ("proved", 0)
    assert result.fun == pytest.approx(min(values), abs=1e-8)


def test_order_2_leaves_a_saddle_on_a_face_and_at_a_corner():
    on_a_face = quadratic([[0, 0], [0, -2]], [0, 0], [(0, 1), (-1, 1)], np.array([1, 0]), q=2)
    assert (on_a_face.fun, on_a_face.certificate) == (-1, "proved")
    at_a_corner = {"matrix": [[0, -1], [-1, 0]], "x0": [0, 0], "bounds": [(0, 1)] * 2}
    assert quadratic(**at_a_corner).fun == -1
    at_a_corner["eps"] = 1e-5
    assert (quadratic(**at_a_corner).fun, quadratic(**at_a_corner, q=2).fun) == (0, -1)


def test_descent_that_a_bound_blocks_is_not_chased():
    binding = quadratic([[-2]], [0], [(0, 1)], 3.0, q=2)
    assert (binding.nit, binding.certificate) == (0, "proved")
    degenerate = quadratic([[0, 1], [1, 0]], [0, 0], [(0, 1)] * 2, q=2)
    assert (degenerate.nit, degenerate.certificate) == (0, "estimated")
    assert "an active bound with a gradient entry near zero" in degenerate.message


def test_the_audit_and_the_campaign_see_a_saddle_at_a_corner(monkeypatch):
    rows, origin = np.array([[1.0, 1], [1, -1]]), np.zeros(2)
    for sign in 1, -1:
        product = campaign.Ridges(rows, sign * np.array([[0, 0, 1.0], [0, 0, -1]]), False)
        assert campaign.no_descent(product, origin, 1e-5, 1.0, 2, origin, origin + 1) is (sign > 0)
    monkeypatch.setattr(BoxMeasures, "at", lambda it, *_, **__: Measure(np.zeros(2), 0.0, 0.0))
    blind = quadratic([[0, -1], [-1, 0]], [0, 0], [(0, 1)] * 2, q=2, eps=1e-5)
    assert (blind.success, blind.audit_violations) == (True, 1)


@given(st.integers(0, 10**6))
def test_the_relaxed_quadratic_lies_below_on_the_box(seed):
    rng = np.random.default_rng(seed)
    gradient, hessian = rng.normal(size=4) * 10 ** rng.uniform(-2, 2, 4), rng.normal(size=(4, 4))
    hessian, radius = hessian + hessian.T, 10 ** rng.uniform(-2, 0)
    box = Box(-rng.choice([0, 0, 0.1, np.inf], 4), rng.choice([0, 0.1, np.inf], 4))
    slope, bend = relaxed(gradient, hessian, box, radius)
    for d in rng.normal(size=(200, 4)):
        d = box.project(d * radius * rng.random() / np.linalg.norm(d))
        assert slope @ d + d @ bend @ d / 2 <= gradient @ d + d @ hessian @ d / 2 + 1e-13


def test_a_narrow_box_passes_no_test_by_its_width():
    assert quadratic([[0]], [5e-8], [(0, 1e-7)], 1.0).x[0] == 0


@pytest.mark.parametrize("variant", ["paper", "lean"])
@pytest.mark.parametrize(("curvature", "width"), [(1e6, 1e-6), (1.0, 1e-3), (1e-2, 1e-12)])
@pytest.mark.parametrize("signs", [[[-1]], [[0, 1], [1, 0]], [[1, 2], [2, 1]]])
def test_order_2_passes_no_maximizer_or_saddle_by_the_width_of_its_box(
    signs, curvature, width, variant
):
    n, matrix = len(signs), curvature * np.array(signs)
    result = quadratic(matrix, np.zeros(n), [(-width, width)] * n, q=2, variant=variant)
    assert (result.success, result.audit_violations) == (True, 0)
    assert list(abs(result.x)) == [width] * n and result.fun < 0


def test_order_3_passes_no_inflection_by_the_width_of_its_box():
    derivatives = {
        "jac": lambda x: 3 * x**2,
        "hess": lambda x: [6 * x],
        "higher": [lambda x: [[[6]]]],
    }
    result = minimize(lambda x: x[0] ** 3, [0.0], **derivatives, bounds=[(-1e-3, 1e-3)], q=3)
    assert (result.success, result.x[0]) == (True, -1e-3)


def test_a_minimizer_in_a_narrow_box_is_proved_on_radius_1():
    result = quadratic(np.eye(2), [0, 0], [(-1e-6, 1e-6)] * 2, q=2)
    assert (result.nit, result.certificate, result.delta) == (0, "proved", (1, 1))


def hidden_descent(further=0):
    """f falls along e_4 + e_6. The least curvature, in the first two variables, is infeasible."""
    matrix = np.eye(6 + further)
    matrix[:2, :2] = [[1, 20], [20, 1]]
    matrix[2:6, 2:6] = [[3, 4, 6, 8], [4, 2, 4, -3], [6, 4, 1, 0], [8, -3, 0, 1]]
    return matrix


@pytest.mark.parametrize("further", [0, 5])
def test_all_faces_of_six_degenerate_bounds_are_searched_beside_any_binding_ones(further):
    n, slope = 6 + further, np.append(np.zeros(6), np.ones(further))
    result = quadratic(hidden_descent(further), np.zeros(n), [(0, 1)] * n, slope, q=2)
    assert (result.success, result.fun) == (True, pytest.approx(-1.5))


def test_a_bound_that_a_step_has_missed_by_rounding_counts_among_the_faces():
    result = quadratic(hidden_descent(), [1e-14] * 6, [(0, 1)] * 6, q=2)
    assert (result.success, result.fun) == (True, pytest.approx(-1.5))


def test_the_message_says_when_the_faces_were_too_many():
    result = quadratic(np.ones((7, 7)) - np.eye(7), np.zeros(7), [(0, 1)] * 7, q=2)
    assert result.certificate == "estimated" and "7 have too many faces" in result.message


@given(st.integers(0, 10**6))
def test_a_corner_passes_order_2_exactly_if_the_hessian_is_copositive(seed):
    """By Kaplan's test: no principal submatrix has a positive eigenvector of negative curvature."""
    rng = np.random.default_rng(seed)
    n = rng.integers(2, 7)
    upper = np.triu(rng.choice([-1, 0, 1, 5], (n, n)) * rng.uniform(0.3, 1.5, (n, n)), 1)
    matrix, least = upper + upper.T + np.eye(n), 0.0
    for free in itertools.product([False, True], repeat=n):
        values, vectors = np.linalg.eigh(matrix[np.ix_(free, free)])
        is_feasible = (vectors > 0).all(axis=0) | (vectors < 0).all(axis=0)
        least = min([least, *values[is_feasible]])
    result = quadratic(matrix, np.zeros(n), [(0, 1)] * n, q=2, max_iter=0, audit=False)
    assert result.success == (least > -1e-5)


@pytest.mark.parametrize("seed", [2218, 2438])
def test_order_3_finds_the_descent_along_a_flat_direction_of_a_face_or_of_a_narrow_box(seed):
    function, x0, options = campaign.draw(seed)
    box = options["bounds"]
    assert not campaign.no_descent(function, x0, options["eps"], 1.0, 3, box.lb - x0, box.ub - x0)
    assert not minimize(function, x0, **options | {"max_iter": 0}).success


def test_order_2_finds_descent_that_first_rises_from_a_weakly_binding_bound():
    function, x0, options = campaign.draw(43283)
    result, box = minimize(function, x0, **options), options["bounds"]
    rooms = box.lb - result.x, box.ub - result.x
    assert result.success
    assert campaign.no_descent(function, result.x, options["eps"], result.delta[1], 2, *rooms)


def test_one_step_finds_the_face_of_an_obstacle_problem():
    problem = load_problem("OBSTCLAE", "embedded", {"PX": 30, "PY": 30})
    result = minimize(problem, variant="lean", q=2)
    assert (result.certificate, result.derivative_evals <= 3) == ("proved", True)
    step = np.clip(result.x - problem.gradient(result.x), problem.lower, problem.upper) - result.x
    assert np.linalg.norm(step) <= 1e-5


@pytest.mark.parametrize(
    "bounds", [BOX, [(None, 0.5), (None, None)], Bounds([-2, -1], [0.5, np.inf]), np.array(BOX)]
)
def test_the_forms_of_bounds(bounds):
    result = scipy.optimize.minimize(rosen, [0, 0], bounds=bounds, method=scipy_method)
    np.testing.assert_allclose(result.x, [0.5, 0.25], atol=1e-6)


def test_equal_bounds_fix_a_variable_and_infinite_ones_are_none():
    fixed = minimize(rosen, [2, 0], bounds=[(2, 2), (None, None)])
    assert list(fixed.x) == [2, pytest.approx(4)]
    assert minimize(rosen, [2, 3], bounds=[(2, 2), (3, 3)], q=2).success
    free, open_ = minimize(rosen, [0, 0]), minimize(rosen, [0, 0], bounds=Bounds())
    assert (list(free.x), free.nfev) == (list(open_.x), open_.nfev)


def test_a_start_outside_is_moved_in():
    with pytest.warns(ArqpWarning, match="entry 0 from 7 to 0.5"):
        assert minimize(F, [7, 0], bounds=BOX).success


@pytest.mark.parametrize(
    ("bounds", "cause"),
    [([(1, 0), (0, 1)], "crossed"), ([(np.nan, 1), (0, 1)], "NaN"), ([(0, 1)] * 3, "3")],
)
def test_bad_bounds(bounds, cause):
    with pytest.raises(InputError, match=cause):
        minimize(rosen, [0, 0], bounds=bounds)


def test_bounds_from_the_command_line():
    assert solved("HS45")["active_mask"] == [1] * 5
    assert solved("HS45", "--drop-bounds", status=1)["status"] == "unbounded"
    Path("m.py").write_text(
        f"from scipy.optimize import rosen\np = dict(fun=rosen, x0=[0, 0], bounds={BOX})"
    )
    assert solved("m.py:p", "--oracle", "exact")["f"] == pytest.approx(0.25)
