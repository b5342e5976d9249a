import tracemalloc

import numpy as np
import pytest
from conftest import DATA, read_csv

from arqp_cli import load_problem, minimize
from arqp_cli.numerics.matrices import Operator, Sparse, probe, to_dense
from arqp_cli.numerics.tensors import entries_of
from arqp_cli.problems.embedded.python_formulas import formula_of
from arqp_cli.problems.separable.expressions import Graph
from arqp_cli.problems.separable.partials import Kernel

REFERENCE = read_csv(DATA / "derivatives.csv")


def reference_point(problem):
    i, x0 = np.arange(1, problem.n + 1), problem.x0
    x = np.where(x0 == 0, 0.001 * np.sin(2 * i), x0 * (1 + 0.01 * np.sin(i)))
    return x, np.cos(i) / np.linalg.norm(np.cos(i))


@pytest.mark.parametrize("row", REFERENCE, ids=lambda row: row["problem"])
def test_orders_0_to_4_match_high_precision_differences(row):
    problem = load_problem(row["problem"], "embedded")
    assert problem.n == int(row["n"])
    x, v = reference_point(problem)
    for order in range(5):
        column = "fortran_d0" if (problem.name, order) == ("HAHN1LS", 0) else f"d{order}"
        assert problem.directional(x, v, order) == pytest.approx(float(row[column]), 1e-8, 1e-25)


SHAPES = [
    ("HELIX", {}),
    ("OSBORNEB", {}),
    ("CRAGGLVY", {"M": 100}),
    ("BDQRTIC", {"N": 200}),
    ("PENALTY1", {"N": 200}),
    ("VARDIM", {"N": 200}),
    ("BROWNAL", {"N": 60}),
    ("SCHMVETT", {"N": 200}),
]


@pytest.mark.parametrize(("name", "params"), SHAPES)
@pytest.mark.parametrize("order", [2, 3, 4, 5])
def test_a_contraction_is_the_slope_of_the_one_below(name, params, order):
    problem = load_problem(name, "embedded", params)
    x, v = reference_point(problem)
    w, h = probe(problem.n), 1e-5

    def product(point, k):
        derivative = problem.derivative(point, k)
        return (derivative.matrix(v) if k > 2 else derivative) @ w

    if order == 2:
        slope = (problem.gradient(x + h * w) - problem.gradient(x - h * w)) / (2 * h)
    else:
        slope = (product(x + h * v, order - 1) - product(x - h * v, order - 1)) / (2 * h)
    assert np.linalg.norm(product(x, order) - slope) <= 1e-5 * np.linalg.norm(slope) + 1e-7


@pytest.mark.parametrize(("name", "params"), SHAPES)
@pytest.mark.parametrize("order", [3, 4])
def test_the_norm_bound_is_above_power_iteration(name, params, order):
    problem = load_problem(name, "embedded", params)
    tensor, v = problem.derivative(reference_point(problem)[0], order), probe(problem.n)
    for _ in range(20):
        image = tensor.matrix(v) @ v
        assert np.linalg.norm(image) <= tensor.norm_bound() * (1 + 1e-9)
        v = image / np.linalg.norm(image)


def test_order_8_against_a_closed_form():
    # JENSMP is the sum over i of (2 + 2i − exp(i x) − exp(i y))².
    i, x = np.arange(1, 11), np.array([0.1, 0.2])
    rest = 2 + 2 * i - np.exp(i * x[1])
    expected = ((2.0 * i) ** 8 * np.exp(2 * i * x[0]) - 2 * rest * i**8 * np.exp(i * x[0])).sum()
    assert load_problem("JENSMP", "embedded").directional(x, [1, 0], 8) == pytest.approx(expected)


def test_entries_of_a_tensor_known_by_contraction():
    entries = entries_of(load_problem("ROSENBR", "embedded").derivative(np.array([3.0, 5.0]), 4))
    expected = np.zeros((2,) * 4)
    expected[0, 0, 0, 0] = 2400
    np.testing.assert_allclose(entries, expected, atol=1e-9)


def test_a_parameter_as_exponent_stays_finite_at_zero():
    kernel = Kernel([("var", 0), ("param", 0), ("pow", 0, 1)])
    registers, values = {"u": np.zeros((1, 1)), "p": np.full((1, 1), 2.0)}, []
    for order in range(5):
        out = np.empty((1, 1))
        kernel.run(order, registers, out)
        values.append(out.item())
    assert values == [0, 0, 2, 0, 0]


def test_a_cached_formula_cannot_carry_code():
    with pytest.raises(KeyError):
        Graph().load([*formula_of("u0"), ("__import__('os').getcwd", 0)])


@pytest.mark.parametrize("name", ["ARWHEAD", "PENALTY1", "VARDIM", "POWER"])
def test_large_derivatives_hold_no_square_array(name):
    n = 5000
    problem = load_problem(name, "embedded", {"N": n})
    tracemalloc.start()
    matrices = problem.derivative(problem.x0, 2), problem.derivative(problem.x0, 3).matrix(probe(n))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert all(isinstance(matrix, Sparse) for matrix in matrices)
    assert peak < n * n


def test_a_dense_group_as_a_factor_against_its_closed_form():
    problem = load_problem("POWER", "embedded", {"N": 300})
    x, i = probe(300), np.arange(1, 301)
    expected = 8 * np.outer(i * x, i * x) + 4 * (i @ x**2) * np.diag(i)
    np.testing.assert_allclose(to_dense(problem.hessian(x)), expected, atol=1e-8)


@pytest.mark.parametrize("order", [2, 3])
def test_a_hessian_kept_as_products(monkeypatch, order):
    stored, kept = (load_problem("YATP1LS", "embedded", {"N": 14}) for _ in range(2))
    x, v, w = stored.x0 + probe(stored.n), *np.cos(np.arange(2 * stored.n)).reshape(2, -1)

    def matrix(problem):
        found = problem.derivative(x, order)
        return found if order == 2 else found.matrix(v)

    expected = matrix(stored) @ w
    monkeypatch.setattr("arqp_cli.problems.separable.assembly._MOST_PRODUCTS", 0)
    assert isinstance(matrix(kept), Operator)
    np.testing.assert_allclose(matrix(kept) @ w, expected, rtol=1e-9)
    entries = to_dense(2 * matrix(kept) + np.eye(kept.n))
    np.testing.assert_allclose(entries @ w, 2 * expected + w, rtol=1e-9)


def test_a_hessian_kept_as_products_is_still_sparse_for_users_and_proofs(monkeypatch):
    monkeypatch.setattr("arqp_cli.problems.separable.assembly._MOST_PRODUCTS", 0)
    problem = load_problem("BDQRTIC", "embedded", {"N": 200})
    assert isinstance(problem.derivative(problem.x0, 2), Operator)
    assert problem.hessian(problem.x0).nnz < 10 * problem.n
    assert minimize(problem, q=2).certificate == "proved"
