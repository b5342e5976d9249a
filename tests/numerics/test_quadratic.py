import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, sparse

from arqp_cli.numerics.matrices import Operator, Zero, from_scipy, plus_low_rank, to_dense
from arqp_cli.numerics.region import Box
from arqp_cli.numerics.secant import LimitedSecant
from arqp_cli.numerics.subproblems.quadratic.bounded import BoxQuadratic
from arqp_cli.numerics.subproblems.quadratic.choice import (
    eigenvalue_floor,
    least_eigenvalue,
    quadratic,
)
from arqp_cli.numerics.subproblems.quadratic.factorizations import (
    BandShifts,
    DenseShifts,
    SparseShifts,
    sparse_shifts,
)
from arqp_cli.numerics.subproblems.quadratic.lanczos import Krylov, Rescue
from arqp_cli.numerics.subproblems.quadratic.secular import LEEWAY, Ball, Cubic, Secular

seeds = st.integers(0, 10**6)
cases = st.sampled_from(["easy", "hard", "nearly hard", "no gradient", "singular", "definite"])


def instance(seed, case):
    rng = np.random.default_rng(seed)
    n = rng.integers(1, 9)
    values = np.sort(rng.standard_normal(n) * 10 ** rng.uniform(-2, 2, n))
    parts = rng.standard_normal(n) * 10 ** rng.uniform(-2, 2)
    values -= values[0] * (case == "singular") - (abs(values[0]) + 0.1) * (case == "definite")
    parts[0] *= {"hard": 0, "singular": seed % 2, "nearly hard": 1e-9}.get(case, 1)
    basis = np.linalg.qr(rng.standard_normal((n, n)))[0]
    return basis @ parts * (case != "no gradient"), basis @ np.diag(values) @ basis.T


def best_decrement(g, h, goal):
    """By duality, the least over λ ≥ max(0, −λ_min) of a convex function of one variable."""
    values, basis = np.linalg.eigh(h)
    parts, edge = basis.T @ g, max(0.0, -values[0])

    def dual(log_gap):
        shift = edge + np.exp(log_gap)
        radius = goal.radius(shift)
        inner = (parts**2 / (values + edge + np.exp(log_gap))).sum()
        return 0.5 * (inner + shift * radius**2) - goal.penalty(radius)

    grid = np.linspace(-60, 25, 171)
    i = np.argmin([dual(t) for t in grid])
    bounds = grid[i] - 0.5, grid[i] + 0.5
    return optimize.minimize_scalar(dual, bounds=bounds, options={"xatol": 1e-10}).fun


def gain(g, h, goal, step):
    return -(g @ step + 0.5 * step @ h @ step) - goal.penalty(np.linalg.norm(step))


@given(seeds, cases)
def test_the_ball_and_the_cubic_are_solved_globally(seed, case):
    g, h = instance(seed, case)
    solver, rounding = quadratic(g, h, None), 1e-12 * np.linalg.norm(h)
    for goal in Ball(10.0), Cubic(0.1), Ball(0.01), Cubic(100.0), Ball(1.0):
        found, best = solver.solve(goal), best_decrement(g, h, goal)
        slack = 100 * rounding + 1e-18
        assert gain(g, h, goal, found.step) == pytest.approx(best, rel=1e-7, abs=slack)
        if isinstance(goal, Ball):
            assert np.linalg.norm(found.step) <= goal.size * (1 + 1e-12)
            assert found.bound == pytest.approx(best, rel=1e-6, abs=slack)


def test_the_classic_hard_case():
    found = quadratic(np.array([1.0, 0, -1]), np.diag([0.0, -20, 0]), None).solve(Ball(1.0))
    assert found.multiplier == pytest.approx(20, rel=1e-8)
    np.testing.assert_allclose(np.abs(found.step), [0.05, np.sqrt(0.995), 0.05], rtol=1e-6)


@pytest.mark.parametrize("goal", [Ball(1.0), Cubic(1.0)])
def test_no_gradient_and_no_curvature(goal):
    found = quadratic(np.zeros(3), np.zeros((3, 3)), None).solve(goal)
    assert found.decrement == pytest.approx(0, abs=1e-200)
    assert np.linalg.norm(found.step) <= 1


@pytest.mark.parametrize("pairs", [0, 1, 30])
@pytest.mark.parametrize("goal", [Ball(1e-2), Ball(1e3), Cubic(1e-3), Cubic(1e3)])
def test_a_limited_memory_from_its_first_zero_matrix_on(goal, pairs):
    rng, secant = np.random.default_rng(0), LimitedSecant(50)
    for s in rng.standard_normal((pairs, 50)):
        secant.learn(s, rng.uniform(1, 99, 50) * s, 0.0)
    g, h = rng.standard_normal(50), to_dense(secant.matrix)
    assert isinstance(secant.matrix, Zero) is (pairs == 0)
    found = quadratic(g, secant.matrix, None).solve(goal)
    assert gain(g, h, goal, found.step) == pytest.approx(best_decrement(g, h, goal), rel=2e-3)
    assert found.decrement == pytest.approx(gain(g, h, Ball(1.0), found.step))


@given(seeds, cases, st.sampled_from([0.01, 1.0, 10.0]))
def test_a_rough_step_is_the_solution_for_a_radius_near_the_one_asked_for(seed, case, radius):
    g, h = instance(seed, case)
    found = quadratic(g, h, None).solve(Ball(radius, is_rough=True))
    length, slack = np.linalg.norm(found.step), 1e-9 * np.linalg.norm(h) + 1e-18
    assert length <= (1 + LEEWAY) * radius
    least = best_decrement(g, h, Ball(max(length, (1 - LEEWAY) * radius)))
    assert gain(g, h, Ball(radius), found.step) == pytest.approx(least, rel=1e-6, abs=slack)


@given(seeds)
def test_a_rough_step_in_a_box_is_feasible_and_gains_most_of_what_can_be_had(seed):
    (g, h), rng = instance(seed, "definite"), np.random.default_rng(seed)
    lower, upper = -rng.choice([0, 0.1, 9], len(g)), rng.choice([0, 0.1, 9], len(g))
    found = BoxQuadratic(Box(lower, upper), g, h, None).solve(Ball(1e3, is_rough=True))
    assert ((lower <= found.step) & (found.step <= upper)).all()
    assert found.decrement == pytest.approx(gain(g, h, Ball(1.0), found.step))
    # A bound that is binding at the origin may be kept, although another step would leave it.
    held = ((lower == 0) & (g > 0)) | ((upper == 0) & (g < 0))
    face = np.transpose([lower * ~held, upper * ~held])
    best = optimize.minimize(lambda s: g @ s + s @ h @ s / 2, 0 * g, bounds=face)
    assert found.decrement >= -0.8 * best.fun


@pytest.mark.parametrize("width", [1, 2, 7])
def test_a_band_is_factored_as_one(width):
    rng, n = np.random.default_rng(width), 200
    offsets = range(width + 1)
    upper = sparse.diags_array([rng.standard_normal(n - k) for k in offsets], offsets=offsets)
    h, b = (upper + upper.T).toarray(), rng.standard_normal(n)
    shifts, least = sparse_shifts(from_scipy(upper + upper.T)), np.linalg.eigvalsh(h)[0]
    assert isinstance(shifts, BandShifts)
    assert shifts.factor(-least - 1e-6) is None
    for shift in -least + 1e-3, 50.0:
        np.testing.assert_allclose((h + shift * np.eye(n)) @ shifts.factor(shift)(b), b, atol=1e-9)


def test_an_arrow_is_no_band():
    arrow = sparse.eye_array(200).tolil()
    arrow[0, 1:] = arrow[1:, 0] = 0.01
    assert not isinstance(sparse_shifts(from_scipy(arrow.tocsr())), BandShifts)


def test_scaling_over_thirty_orders_of_magnitude():
    scale = np.array([1e-8, 1.0, 1e8])
    h = np.outer(scale, scale) * (np.eye(3) + 0.5)
    step = quadratic(-h @ (1 / scale), h, None).solve(Ball(1e9)).step
    np.testing.assert_allclose(step, 1 / scale, rtol=1e-10)


def large_instance(seed, hard):
    rng, n = np.random.default_rng(seed), 300
    off = rng.standard_normal(n - 1)
    band = sparse.diags_array([off, 3 * rng.standard_normal(n), off], offsets=[-1, 0, 1])
    h = plus_low_rank(from_scipy(band), rng.standard_normal((2, n)) / 8, np.diag([5.0, -3.0]))
    g, lowest = rng.standard_normal(n) / 100, np.linalg.eigh(to_dense(h))[1][:, 0]
    return g - hard * (g @ lowest) * lowest, h


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("hard", [False, True])
@pytest.mark.parametrize("kind", [Secular, Krylov])
def test_large_matrices_with_a_low_rank_part(seed, hard, kind):
    g, h = large_instance(seed, hard)
    solver = quadratic(g, h if kind is Secular else Operator(len(g), h.__matmul__), 1e-8)
    assert isinstance(solver, kind)
    for goal in Ball(2.0), Cubic(5.0):
        best = best_decrement(g, to_dense(h), goal)
        found = gain(g, to_dense(h), goal, solver.solve(goal).step)
        assert found == pytest.approx(best, rel=1e-8 if kind is Secular else 1e-4)


@pytest.mark.parametrize("seed", range(3))
def test_inertia_and_the_least_eigenvalue(seed):
    h = large_instance(seed, False)[1]
    least = np.linalg.eigvalsh(to_dense(h))[0]
    assert SparseShifts(h).factor(-least + 1e-6) is not None
    assert SparseShifts(h).factor(-least - 1e-6) is None
    assert least_eigenvalue(h) == pytest.approx(least, rel=1e-5)
    assert 1.2 * least < eigenvalue_floor(h) <= least


def test_a_rejected_step_reuses_the_krylov_space():
    g, h = large_instance(0, False)
    products = []
    solver = quadratic(g, Operator(len(g), lambda v: products.append(1) or h @ v), None)
    solver.solve(Cubic(1.0))
    first = len(products)
    solver.solve(Cubic(10.0))
    assert len(products) - first <= 2 < first


@pytest.mark.parametrize("least", [-1e-3, 0.0, 1e-3])
def test_a_least_eigenvalue_below_the_rounding_of_the_largest(least):
    rng = np.random.default_rng(0)
    basis = np.linalg.qr(rng.standard_normal((6, 6)))[0]
    stiff = basis @ np.diag(np.linspace(1e15, 2e15, 6)) @ basis.T
    coupling = 1e7 * rng.standard_normal(6)
    # The Schur complement is `least`, and the eigenvalue is the same to 14 digits.
    corner = least + coupling @ np.linalg.solve(stiff, coupling)
    matrix = np.block([[stiff, coupling[:, None]], [coupling, corner]])
    order = [0, 1, 2, 6, 3, 4, 5]
    assert least_eigenvalue(matrix[np.ix_(order, order)]) == pytest.approx(least, abs=1e-8)


@pytest.mark.parametrize("least", [1e-4, -1e-4])
@pytest.mark.parametrize("goal", [Ball(1e3), Cubic(1e-4)])
def test_one_factorization_rescues_lanczos_on_a_wide_spectrum(goal, least):
    rng = np.random.default_rng(0)
    basis = np.linalg.qr(rng.standard_normal((200, 200)))[0]
    h = basis @ np.diag([least, *np.logspace(-3, 6, 199)]) @ basis.T
    g, made = 1e-4 * rng.standard_normal(200), []

    def shifts():
        made.append(None)
        return DenseShifts(h)

    best = best_decrement(g, h, goal)
    plain = Krylov(g, h, None).solve(goal)
    solver = Krylov(g, h, None, Rescue(300, shifts))
    assert gain(g, h, goal, plain.step) < 0.9 * best
    for _ in range(2):
        assert gain(g, h, goal, solver.solve(goal).step) == pytest.approx(best, rel=1e-3)
    assert len(made) == 1


def test_a_factorization_that_passes_by_mistake_is_not_repeated():
    diagonal, tried = np.array([1.0, -1e-3]), []

    class Credulous(DenseShifts):
        def factor(self, shift):
            tried.append(shift)
            return super().factor(shift) if shift else lambda b: b / diagonal

    g, h = np.array([1.0, 1e-4]), np.diag(diagonal)
    found = Secular(g, Credulous(h), h.__matmul__).solve(Ball(0.5))
    assert tried.count(0) == 1
    assert found.step == pytest.approx([-0.5, -1e-4 / 0.999], rel=1e-4)
