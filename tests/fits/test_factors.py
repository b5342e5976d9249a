"""J's factor, the solves with it, and the accurate J'r, against exact arithmetic and the SVD."""

from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from arqp_cli.numerics.linearization import Linearization, accurate_gradient, plain_rounding
from arqp_cli.numerics.losses import Loss
from arqp_cli.numerics.matrices import Gram, Sparse, to_dense
from arqp_cli.numerics.squares import column_norms, gram_factor
from arqp_cli.numerics.subproblems.quadratic.factorizations import GramShifts

seeds, sizes = st.integers(0, 10**6), st.integers(1, 7)


def exact(rows):
    return Gram(rows, 1e-14 * np.linalg.norm(rows, axis=0))


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("shape", [(20_000, 4), (9, 4), (3, 4)])
def test_the_factor(shape, form):
    rows = np.random.default_rng(0).normal(size=shape)
    factor = gram_factor(form(rows))
    assert len(factor) == min(shape)
    np.testing.assert_allclose(factor.T @ factor, rows.T @ rows, atol=1e-9)


@given(seeds, sizes, sizes, st.sampled_from([0.0, 1e-3, 10.0]))
def test_a_solve_is_the_shortest_damped_step(seed, m, n, shift):
    rng = np.random.default_rng(seed)
    rows, r = rng.normal(size=(m, n)), rng.normal(size=m)
    stacked = np.vstack([rows, shift**0.5 * np.eye(n)]), np.r_[r, np.zeros(n)]
    found = GramShifts(exact(gram_factor(rows))).factor(shift)(r @ rows)
    np.testing.assert_allclose(found, np.linalg.lstsq(*stacked)[0], rtol=1e-5, atol=1e-9)


def test_a_solve_minds_neither_units_nor_the_square_of_the_condition():
    t = 1e5 + np.linspace(-1, 1, 30)
    rows, r = np.vander(t, 3) * [1e40, 1e-30, 1], (t - 1e5) ** 2
    step = GramShifts(exact(gram_factor(rows))).factor(0.0)(r @ rows)
    assert np.linalg.norm(rows @ step - r) < 1e-3 * np.linalg.norm(r)


@pytest.mark.parametrize(("error", "rank"), [(1e-9, 2), (1e-5, 1)])
def test_a_column_within_its_error_of_the_others_stays(error, rank):
    rows = np.array([[1.0, 1.0, 0.0], [0.0, 1e-7, 0.0], [0.0, 0.0, 0.0]])
    shifts = GramShifts(Gram(rows, error * np.array([1.0, 1.0, 0.0])))
    assert np.count_nonzero(shifts.factor(0.0)(np.array([2.0, 1.0, 0.0]) @ rows)) == rank
    assert shifts.factor(-1.0) is None


@pytest.mark.parametrize(
    ("gap", "error", "is_formed", "is_doubtful"),
    [
        (1e-4, None, True, False),
        (1e-7, None, False, False),
        (1e-2, 1e-8, True, False),
        (1e-4, 1e-6, True, True),
        (1e-4, 1e-3, False, True),
    ],
)
def test_the_matrix_is_formed_only_where_that_is_safe(gap, error, is_formed, is_doubtful):
    rows = np.array([[1e9, 1.0], [0.0, gap], [0.0, 0.0]])
    fit = Linearization(np.ones(3), rows, Loss(), error and np.full(2, error))
    matrix = fit.gauss_newton_matrix()
    assert (isinstance(matrix, np.ndarray), fit.is_doubtful()) == (is_formed, is_doubtful)
    np.testing.assert_allclose(to_dense(matrix), rows.T @ rows, rtol=1e-14)


def test_only_a_singular_sparse_matrix_is_damped():
    chain = sparse.diags_array([1.0, -1.0], offsets=[0, 1], shape=(200, 200), format="csr")
    for rows, is_damped in (chain, False), (chain[:-1], True):
        fit = Linearization(np.ones(rows.shape[0]), rows, Loss(), np.full(200, 1e-8))
        matrix = fit.gauss_newton_matrix()
        added = to_dense(matrix) - (rows.T @ rows).toarray()
        assert isinstance(matrix, Sparse) and (0 < added.max() < 1e-5) == is_damped


@given(seeds, st.sampled_from([np.asarray, sparse.csr_array]))
def test_the_bounds_on_the_gradient_s_rounding_hold(seed, form):
    rng = np.random.default_rng(seed)
    rows = (
        rng.normal(size=(60, 3)) * 10 ** rng.uniform(-3, 3, (60, 1)) * (rng.random((60, 3)) < 0.8)
    )
    y = 1e9 * rng.normal(size=60)
    r = y - rows @ np.linalg.lstsq(rows, y)[0]
    true = [sum(Fraction(a) * Fraction(b) for a, b in zip(c, r, strict=True)) for c in rows.T]
    fit = Linearization(r, form(rows), Loss())
    plain = fit.gradient(), plain_rounding(fit, column_norms(fit.jacobian))
    for gradient, bound in plain, (accurate := accurate_gradient(fit)):
        assert sum((Fraction(g) - t) ** 2 for g, t in zip(gradient, true, strict=True)) <= bound**2
    assert accurate[1] < 1e-10 * plain[1]
