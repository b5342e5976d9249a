"""The subproblem's solver, against closed forms and optimality conditions."""

import itertools
from math import factorial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from arqp_cli import InputError, minimize_model


def contracted(tensor, s, times):
    for _ in range(times):
        tensor = tensor @ s
    return tensor


def symmetric(rng, n, order):
    entries = rng.normal(size=(n,) * order)
    return np.mean([entries.transpose(axes) for axes in itertools.permutations(range(order))], 0)


@given(st.integers(0, 10**6), st.integers(1, 5), st.integers(1, 6), st.integers(-6, 6))
def test_it_is_a_local_minimizer_below_the_origin(seed, p, n, exponent):
    rng, sigma = np.random.default_rng(seed), 10.0**exponent
    terms = [symmetric(rng, n, i) for i in range(1, p + 1)]
    s = minimize_model(terms, sigma)
    length, pairs = np.linalg.norm(s), list(enumerate(terms, start=1))
    shift = sigma * length ** (p - 1) / factorial(p)
    value = sum(contracted(t, s, i) / factorial(i) for i, t in pairs) + shift * s @ s / (p + 1)
    parts = [*(contracted(t, s, i - 1) / factorial(i - 1) for i, t in pairs), shift * s]
    size = max(map(np.linalg.norm, parts))
    hessian = shift * (np.eye(n) + (p - 1) * np.outer(s, s) / length**2)
    hessian += sum(contracted(t, s, i - 2) / factorial(i - 2) for i, t in pairs[1:])
    assert value < 0 and np.linalg.norm(sum(parts)) <= 1e-9 * size
    assert np.linalg.eigvalsh(hessian)[0] >= -1e-7 * size / length
    if p == 2:
        # This makes the minimizer the global one.
        assert np.linalg.eigvalsh(terms[1])[0] + shift >= -1e-7 * size / length


def test_closed_forms():
    assert minimize_model([[3.0, -4.0]], 2.0) == pytest.approx([-1.5, 2.0])
    # In the hard case, σ‖s‖/2 is the least eigenvalue's size.
    s = minimize_model([[0.0, 1.0], np.diag([-3.0, 1.0])], 2.0)
    assert (np.linalg.norm(s), s[1]) == pytest.approx((3.0, -0.25))
    assert abs(minimize_model([np.zeros(2), np.diag([-3.0, 1.0])], 2.0)) == pytest.approx([3, 0])
    assert minimize_model([[0.0], [[0.0]], [[[2.0]]]], 3.0) == pytest.approx([-2.0])
    assert not minimize_model([np.zeros(2), np.eye(2)], 1.0).any()


def test_a_large_sparse_hessian():
    n = 20_000
    hessian = sparse.diags_array([-1.0, 1.5, -1.0], offsets=[-1, 0, 1], shape=(n, n))
    gradient = np.random.default_rng(0).normal(size=n)
    s = minimize_model([gradient, hessian], 0.1)
    assert np.linalg.norm(gradient + hessian @ s + 0.05 * np.linalg.norm(s) * s) < 1e-6


@pytest.mark.parametrize(
    ("terms", "sigma", "words"),
    [
        ([[1.0]], 0, "above 0"),
        ([], 1, "list such as"),
        ([[1.0, 2.0], np.eye(3)], 1, "shape"),
        ([[1.0, np.nan]], 1, "finite"),
        ([[1.0, 1.0], [[1.0, 5.0], [-5.0, 1.0]]], 1, "symmetric"),
    ],
)
def test_bad_input(terms, sigma, words):
    with pytest.raises(InputError, match=words):
        minimize_model(terms, sigma)
