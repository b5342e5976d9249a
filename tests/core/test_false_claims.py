"""Inputs on which a careless certificate would be false."""

from fractions import Fraction

import numpy as np
import pytest
from scipy import sparse

from arqp_cli import load_problem, minimize


def quartic_over(matrix, given=None, **options):
    """½ x'Hx + Σ x⁴ from the origin, which is a strict saddle if H is indefinite."""
    given = matrix if given is None else given
    diagonal = sparse.diags_array if sparse.issparse(given) else np.diag
    return minimize(
        lambda x: x @ (matrix @ x) / 2 + np.sum(x**4),
        np.zeros(matrix.shape[0]),
        jac=lambda x: matrix @ x + 4 * x**3,
        hess=lambda x: given + diagonal(12 * x**2),
        q=2,
        **options,
    )


def test_third_order_descent_among_nine_flat_directions():
    flat = np.kron(np.eye(9), [1.0, -1.0])
    steep, last = np.abs(flat), np.eye(9)[-1]

    def along_flat(x, order):
        t = flat @ x
        return [
            t**4 + last * t**3,
            4 * t**3 + 3 * last * t**2,
            12 * t**2 + 6 * last * t,
            24 * t + 6 * last,
        ][order]

    result = minimize(
        lambda x: np.sum((steep @ x) ** 2) + along_flat(x, 0).sum(),
        np.zeros(18),
        jac=lambda x: 2 * steep.T @ steep @ x + flat.T @ along_flat(x, 1),
        hess=lambda x: 2 * steep.T @ steep + (flat.T * along_flat(x, 2)) @ flat,
        higher=[lambda x: np.einsum("r,ri,rj,rk", along_flat(x, 3), flat, flat, flat)],
        q=3,
    )
    assert result.fun == pytest.approx(-27 / 256, abs=1e-5)


@pytest.mark.parametrize("storage", ["dense", "sparse"])
def test_one_triangle_of_a_hessian(storage):
    if storage == "dense":
        whole = np.array([[10.0, 4], [4, 1]])
        given = np.tril(whole)
    else:
        main, off = np.where(np.arange(200) == 100, 0.5, 2.0), -np.ones(199)
        whole = sparse.diags_array([off, main, off], offsets=[-1, 0, 1]).tocsr()
        given = sparse.csr_array(sparse.triu(whole))
    with pytest.warns(UserWarning, match="triangle"):
        assert quartic_over(whole, given).fun < 0


def test_a_radius_that_underflows():
    problem = load_problem("HAHN1LS", "embedded")
    assert not minimize(problem, p=3, eps=1e-300, max_iter=200).success


def test_a_saddle_known_by_products():
    d = 10 ** np.random.default_rng(0).uniform(-3, 6, 1000)
    d[417] = -1e-3
    result = minimize(
        lambda x: d @ x**2 / 2 + np.sum(x**4),
        np.zeros(1000),
        jac=lambda x: d * x + 4 * x**3,
        hessp=lambda x, v: (d + 12 * x**2) * v,
        q=2,
        eps=1e-5,
        max_iter=5,
    )
    assert result.certificate == "proved"
    assert d[417] + 12 * result.x[417] ** 2 >= -1e-5


def test_a_negative_diagonal_entry_in_a_sparse_hessian():
    rng = np.random.default_rng(0)
    links = sparse.random_array((2000, 2000), density=0.0015, random_state=rng)
    links = links + links.T
    scale = sparse.diags_array(10 ** rng.uniform(-1.5, 3, 2000))
    block = scale @ (sparse.diags_array(links.sum(axis=1) + 1) + links) @ scale
    result = quartic_over(sparse.block_diag([block, [[-1e-3]]]).tocsr(), time_limit=30)
    assert result.certificate == "proved"
    assert 12 * result.x[-1] ** 2 - 1e-3 >= -1e-5


def test_a_factorization_that_succeeds_by_rounding():
    rng = np.random.default_rng(0)
    for _ in range(100):
        rows = rng.standard_normal((2, 3))
        matrix = 1e16 * rows.T @ rows
        matrix = (matrix + matrix.T) / 2
        (a, b, c), (_, d, e), (_, _, f) = [map(Fraction, row) for row in matrix.tolist()]
        a, d, f = (entry + Fraction(1e-5) for entry in (a, d, f))
        if a * (d * f - e * e) - b * (b * f - e * c) + c * (b * e - d * c) < 0:
            assert quartic_over(matrix, max_iter=0).certificate != "proved"


def test_a_tie_in_check():
    problem = load_problem("SEXTIC", "embedded")
    assert minimize(problem, q=3, omega=0.16, exact_orders=[1], oracle="noise").success
