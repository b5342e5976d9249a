"""Each proof against rational arithmetic or brute force: never false, and not timid."""

from fractions import Fraction
from math import factorial

import campaign
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from arqp_cli.numerics.matrices import Sparse, from_scipy, to_dense
from arqp_cli.numerics.subproblems import proofs
from arqp_cli.numerics.tensors import DenseTensor, ZeroTensor, symmetric_part

generators = st.integers(0, 10**6).map(np.random.default_rng)
exact = np.vectorize(Fraction, otypes=[object])


def definite(matrix):
    for k in range(len(matrix)):
        if matrix[k, k] <= 0:
            return False
        matrix = matrix - np.outer(matrix[:, k], matrix[k]) / matrix[k, k]
    return True


def bordered(matrix, shift, border, corner):
    shifted = matrix + Fraction(shift) * np.eye(len(matrix), dtype=int)
    return np.block([[shifted, exact(border)[:, None]], [exact(border), Fraction(corner)]])


def as_sparse(matrix, factor=None, core=None):
    stored = from_scipy(sparse.csr_array(matrix))
    return stored if core is None else Sparse(stored.pattern, stored.data, factor, core)


@given(generators)
def test_a_gradient_at_the_edge(rng):
    g, error = rng.standard_normal(5), rng.choice([0, 0.3])
    eps = (np.linalg.norm(g) + error) * (1 + rng.integers(-3, 12) * 2.0**-53)
    if proofs.gradient_within(g, error, eps):
        assert exact(g) @ exact(g) <= (Fraction(eps) - Fraction(error)) ** 2
    assert proofs.gradient_within(g, error, eps * (1 + 1e-14))
    assert proofs.gradient_within(0 * g, 0.0, 5e-324)


def test_the_level_and_the_loss():
    assert proofs.level(0.5, 0.25, 3, [2.0, 0.0, 4.0]) == Fraction(1, 768) - Fraction(49, 96)
    assert proofs.curvature_loss([3.0, 6.0], 0.5) == 4


@settings(max_examples=400)
@given(generators, st.sampled_from(["dense", "sparse", "low rank"]))
def test_a_matrix_that_is_singular_to_rounding(rng, form):
    n, scale = rng.integers(2, 6), 10.0 ** rng.integers(-12, 17)
    rows = rng.standard_normal((n, n + 1)) * 10.0 ** rng.integers(-2, 3, n + 1)
    rows[-1] *= rng.integers(2)
    whole = scale * rows.T @ rows
    whole = (whole + whole.T) / 2
    block, border, corner = whole[:n, :n], whole[n, :n], whole[n, n]
    matrix, true = block if form == "dense" else as_sparse(block), exact(block)
    if form == "low rank":
        factor, core = rng.standard_normal((2, n)), scale * np.array([[1.0, 0.5], [0.5, -1.0]])
        rest = block - factor.T @ core @ factor
        matrix = as_sparse(rest := (rest + rest.T) / 2, factor, core)
        true = exact(rest) + exact(factor).T @ exact(core) @ exact(factor)
    size = abs(whole).max() + scale
    shift = size * 10 ** rng.uniform(-20, -14) * rng.choice([-1, 0, 1])
    if proofs.positive_definite(matrix, shift, border, corner):
        assert definite(bordered(true, shift, border, corner))
    assert proofs.positive_definite(matrix, 1e-6 * size, border, corner + 1e-6 * size)
    assert not proofs.positive_definite(matrix, -1e-6 * size, border, corner)


@pytest.mark.parametrize("store", [np.array, as_sparse])
def test_neither_triangle_is_believed_alone(store):
    for matrix in [[1.0, 4.0], [1e-9, 1.0]], [[1.0, 1e-9], [4.0, 1.0]]:
        given_matrix = store(np.ones((2, 2)))
        (given_matrix if store is np.array else given_matrix.data).flat = np.ravel(matrix)
        assert not proofs.positive_definite(given_matrix, 0.0)


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_nothing_is_proved_from_a_value_that_is_not_finite(bad):
    with np.errstate(all="ignore"):
        assert not proofs.positive_definite(np.diag([1.0, bad]), 0.0)
        assert not proofs.gradient_within(np.array([bad]), 0.0, 0.5)
        assert proofs.tensor_norm(DenseTensor(np.full((2, 2, 2), bad))) == np.inf


@given(generators)
def test_the_dual_bound_is_sharp(rng):
    g, radius, weight, loss = rng.standard_normal(2), *rng.uniform(0.3, 1, 3)
    h = symmetric_part(rng.standard_normal((2, 2)))
    angles, lengths = np.linspace(0, 2 * np.pi, 721), np.linspace(0, radius, 101)
    d = (lengths[:, None, None] * np.c_[np.cos(angles), np.sin(angles)]).reshape(-1, 2)
    best = -(d @ g + ((d @ (weight * h - loss * np.eye(2))) * d).sum(axis=1) / 2).min()

    def proved(limit):
        rest = Fraction(loss), Fraction(weight)
        splits = np.linspace(0, 1, 81)
        return any(proofs.quadratic_within(g, h, radius, Fraction(limit), s, *rest) for s in splits)

    assert proved(1.15 * best)
    assert not proved(0.999 * best)


@given(generators)
def test_the_diagonal_minorant(rng):
    matrix = symmetric_part(rng.standard_normal((4, 4)))
    lower = to_dense(proofs.diagonal_minorant(as_sparse(matrix)))
    assert definite(exact(matrix) - exact(lower))
    assert np.allclose(lower, np.diag(2 * matrix.diagonal().clip(0) - abs(matrix).sum(axis=1)))


@given(generators, st.sampled_from([3, 4]))
def test_tensor_norms_are_attained_by_a_power_of_one_vector(rng, order):
    u, root = rng.standard_normal(3), np.diag(10 ** rng.uniform(-3, 3, 3)) @ (np.tri(3) + 1)
    entries = u
    for _ in range(order - 1):
        entries = np.multiply.outer(entries, u)
    size, hessian = np.linalg.norm(u), root @ root.T
    assert 1 <= proofs.tensor_norm(DenseTensor(entries)) / size**order < 1.001
    relative = (u @ np.linalg.solve(hessian, u)) * size ** (order - 2)
    assert 1 <= proofs.relative_norm(DenseTensor(entries), hessian) / relative < 1.001
    assert proofs.relative_norm(DenseTensor(entries), -hessian) == np.inf


@given(generators, st.sampled_from([0.0, 0.5]))
def test_boxes_close_in_on_the_maximum_from_above(rng, multiplier):
    derivatives = [symmetric_part(rng.standard_normal((2,) * k)) for k in (1, 2, 3)]
    angles, radius = np.linspace(0, 2 * np.pi, 721), rng.uniform(0.5, 1)
    units, t = np.c_[np.cos(angles), np.sin(angles)], np.linspace(0, radius, 101)[:, None]
    specs = "i,ai->a", "ij,ai,aj->a", "ijk,ai,aj,ak->a"
    best = sum(
        -np.einsum(spec, each, *[units] * k) * t**k / factorial(k)
        for k, (spec, each) in enumerate(zip(specs, derivatives, strict=True), 1)
    ).max()
    boxes = proofs.Boxes(derivatives, radius, np.linalg.qr(rng.standard_normal((2, 2)))[0])
    for k in range(16):
        boxes.settle(1.05 * best + 0.01, multiplier)
        assert boxes.bound >= best
        if not len(boxes.low) or not boxes.split(np.full(len(boxes.low), k % 2)):
            break
    assert boxes.bound <= 1.1 * best + 0.05


@pytest.mark.parametrize("store", [np.array, as_sparse])
@pytest.mark.parametrize("scale", [2.0**-60, 1.0, 2.0**60])
def test_a_margin_within_the_rounding_bound_is_not_trusted(store, scale):
    # Real rounding seldom reaches its bound, so only this shows that the bound is applied.
    for roundings, proved in (6, False), (64, True):
        matrix = scale * np.array([[1.0, 1.0], [1.0, 1 + roundings * 2.0**-52]])
        assert proofs.positive_definite(store(matrix), 0.0) is proved
    assert not proofs.positive_definite(store(np.array([[1e-321]])), 0.0)


def test_a_gradient_within_the_rounding_bound_is_not_trusted():
    assert not proofs.gradient_within(np.array([1.0]), 0.0, 1 + 2.0**-51)
    assert not proofs.gradient_within(np.array([0.0]), 1e-322, 2e-322)


@pytest.mark.parametrize(
    ("h", "limit", "split", "weight"), [(1, -1, 2, 1), (1, -1, 0.5, -1), (9, 1, -1, 1)]
)
def test_a_senseless_hint_proves_nothing(h, limit, split, weight):
    given = np.zeros(1), np.array([[9.0 * h]]), 1.0, Fraction(limit), split, Fraction(0)
    assert not proofs.quadratic_within(*given, Fraction(weight))


def test_rational_numbers_are_rounded_down():
    assert Fraction(proofs._below(Fraction(1, 10))) < Fraction(1, 10)
    assert proofs._below(Fraction(-(10**400))) == -np.inf


def test_a_tensor_s_own_estimate_of_its_norm_is_checked(monkeypatch):
    assert proofs.tensor_norm(DenseTensor(np.zeros((2, 2, 2)))) == 0
    assert proofs.tensor_norm(ZeroTensor(2, 3)) == 0
    monkeypatch.setattr(DenseTensor, "norm_bound", lambda _: 0.999)
    assert proofs.tensor_norm(DenseTensor(np.ones((1, 1, 1)))) == np.inf


@given(generators)
def test_the_boxes_corners_are_values_of_the_polynomial(rng):
    derivatives = [symmetric_part(rng.standard_normal((2,) * k)) for k in (1, 2, 3)]
    axes = np.linalg.qr(rng.standard_normal((2, 2)))[0] @ np.diag([0.95, 1.05])
    boxes = proofs.Boxes(derivatives, 0.5, axes)
    assert np.linalg.svd(boxes.basis)[1].min() >= 0.5
    boxes.split(np.array([1]))
    (g, h, t), slack = derivatives, boxes._slack()
    for k, y in enumerate(zip(boxes.high[:, 0], boxes.low[:, 1], strict=True)):
        d = boxes.basis @ y
        assert boxes.coefficients[k, -1, 0] == pytest.approx(-(g + (h / 2 + t @ d / 6) @ d) @ d)
        assert slack[k, -1, 0] == pytest.approx(1 - np.dot(y, y))
    assert 1e-15 < boxes.rounding / abs(boxes.coefficients).max() < 1e-11


def test_the_ball_s_multiplier_removes_the_corners_of_a_box():
    boxes = proofs.Boxes([np.zeros(2), -2 * np.eye(2), np.zeros((2, 2, 2))], 1.0, np.eye(2))
    boxes.settle(0.0, 1.0)
    assert 1 + boxes.rounding < boxes.bound < 1 + 1e-12
    boxes.settle(0.0, 0.5)
    assert boxes.bound == pytest.approx(1.5)


def test_axes_far_from_orthogonal_bound_nothing():
    boxes = proofs.Boxes([np.ones(2), np.eye(2), np.zeros((2, 2, 2))], 1.0, np.diag([1.0, 0.1]))
    boxes.settle(0.0, 0.0)
    assert boxes.bound == np.inf


@pytest.mark.parametrize("first", range(0, 300, 100))
def test_a_slice_of_the_campaign(first):
    results = [campaign.judged(seed) for seed in range(first, first + 100)]
    assert [claim for _, claim, true in results if not true] == []
    assert sum(claim == "proved" for _, claim, _ in results) >= 50


@pytest.mark.parametrize("scale", [2.0**-100, 2.0**100])
def test_a_singular_matrix_is_refused_in_any_units(scale):
    rng = np.random.default_rng(0)
    for _ in range(50):
        rows = rng.integers(-999, 1000, (7, 8)).astype(float)
        assert not proofs.positive_definite(scale * rows.T @ rows, 0.0, corner=scale)


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_the_triangle_that_is_not_factored_counts_in_any_units(scale):
    assert not proofs.positive_definite(scale * np.array([[1.0, 2.1], [0.0, 1.0]]), 0.0)
    assert proofs.positive_definite(scale * np.array([[1.0, 0.1], [0.0, 1.0]]), 0.0)


def test_factors_that_outgrow_their_margin_prove_nothing(monkeypatch):
    sizes = iter([1.0, 10.0, 100.0])
    monkeypatch.setattr(
        proofs, "_factored", lambda *_: (next(sizes) * np.eye(2), np.ones(2), slice(None))
    )
    assert not proofs._inertia_holds(np.eye(2), np.ones(2), 0)


def test_no_relative_norm_comes_from_a_hessian_that_is_singular_to_rounding():
    hessian = np.array([[1.0, 1.0], [1.0, 1 + 2.0**-50]])
    assert proofs.relative_norm(DenseTensor(np.ones((2, 2, 2))), hessian) == np.inf


def test_halving_keeps_the_bound_and_ends_before_a_midpoint_is_rounded():
    boxes = proofs.Boxes([np.array([-1.0]), np.zeros((1, 1))], 1.0, np.eye(1))
    boxes.settle(0.5, 0.0)
    for _ in range(60):
        rounding = boxes.rounding
        if not boxes.split(np.zeros(len(boxes.low), int)):
            break
        assert boxes.bound >= 1
        assert boxes.rounding > rounding
        boxes.settle(
            boxes.coefficients.max() + boxes.rounding - (boxes.high - boxes.low).min() / 2, 0.0
        )
    assert (boxes.high - boxes.low).min() == 2.0**-51
