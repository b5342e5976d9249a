"""Differences at a bound, and their batches."""

import numpy as np
import pytest
from scipy.optimize import rosen

from arqp_cli import minimize
from arqp_cli.evaluation.account import Account
from arqp_cli.evaluation.differences.derivatives import best_derivative
from arqp_cli.evaluation.evaluator import Evaluator
from arqp_cli.numerics.region import Box
from arqp_cli.problems.user.callables import CallableProblem

ROOMS = {
    "face": ([0, 9, 9], [9, 9, 9]),
    "corner": ([0, 9, 0], [9, 0, 9]),
    "beside a face": ([1e-9, 1e-4, 9], [9, 9, 3e-3]),
    "narrow": ([0, 5e-4, 9], [1e-3, 5e-4, 9]),
    "fixed": ([0, 0, 9], [0, 9, 9]),
}


def exponential(n, known, rooms):
    """exp(a'x) in a box around x, with orders up to `known`. The account refuses a call outside."""
    a, x = np.resize([0.7, -1.1, 0.4], n) * 3 / n, np.resize([0.3, 0.5, -1.5], n)
    down, up = (np.resize(each, n) for each in rooms)
    given = [lambda y: a * np.exp(a @ y), lambda y: np.outer(a, a) * np.exp(a @ y)][:known]
    problem = CallableProblem(lambda y: np.exp(a @ y), x, (), *given)
    return (
        Evaluator(problem, Account(True, Box(x - down, x + up))),
        x,
        a * (down + up > 0),
        np.exp(a @ x),
    )


@pytest.mark.parametrize("place", ROOMS)
@pytest.mark.parametrize(
    ("order", "known", "digits"), [(1, 0, 10), (2, 1, 9), (3, 2, 9), (2, 0, 5), (3, 1, 5)]
)
def test_stencils_turn_inward(place, order, known, digits):
    evaluator, x, a, size = exponential(3, known, ROOMS[place])
    found, error, _ = best_derivative(evaluator, x, order)
    true = size * np.einsum(",".join("ijk"[:order]), *[a] * order)
    miss = np.linalg.norm((getattr(found, "entries", found) - true).ravel())
    assert miss <= error <= 10.0**-digits


@pytest.mark.parametrize("place", ROOMS)
@pytest.mark.parametrize(("n", "order"), [(180, 2), (45, 3)])
def test_products_turn_inward(place, n, order):
    evaluator, x, a, size = exponential(n, order - 1, ROOMS[place])
    found, v = best_derivative(evaluator, x, order).value, np.cos(2 * np.pi / 3 * np.arange(n))
    image = (found if order == 2 else found.matrix(v)) @ v
    np.testing.assert_allclose(image, size * (a @ v) ** (order - 1) * a, rtol=1e-5)


@pytest.mark.parametrize("width", [0.0, 1e-12, 1e-7, 1e-3])
@pytest.mark.parametrize("q", [1, 2])
def test_a_narrow_box(width, q):
    result = minimize(rosen, [0.5, 1.0], bounds=[(0.5, 0.5 + width), (None, None)], q=q)
    assert result.success, result.message
    np.testing.assert_allclose(result.x, [0.5 + width, (0.5 + width) ** 2], atol=1e-6)


def test_a_wrong_gradient_is_found_at_a_corner():
    result = minimize(
        lambda x: x.sum() + x @ x, [0.0, 0.0], jac=lambda x: 2 * x - 1, bounds=[(0, 1)] * 2
    )
    assert result.reason == "stalled" and "jac disagrees" in result.message


def test_differences_come_in_batches(monkeypatch):
    sizes, probes = [], Evaluator.values

    def counted(evaluator, points, *rest):
        sizes.append(len(points := list(points)))
        return probes(evaluator, points, *rest)

    monkeypatch.setattr(Evaluator, "values", counted)
    result = minimize(rosen, np.zeros(20))
    assert result.success
    assert sum(size for size in sizes if size >= 8) > 0.9 * result.nfev
