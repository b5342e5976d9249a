import itertools
import math

import numpy as np
import pytest
from conftest import solved
from hypothesis import given, settings
from hypothesis import strategies as st

from arqp_cli.numerics.polynomial import Model, Taylor, taylor_of_model
from arqp_cli.numerics.subproblems.measures import Measures
from arqp_cli.numerics.tensors import DenseTensor


def random_polynomial(rng, n, degree):
    arrays = []
    for order in range(1, degree + 1):
        entries = rng.standard_normal((n,) * order) * 10 ** rng.uniform(-2, 1)
        axes = list(itertools.permutations(range(order)))
        arrays.append(sum(entries.transpose(a) for a in axes) / len(axes))
    return arrays, Taylor([DenseTensor(a) if a.ndim > 2 else a for a in arrays])


def brute_force(rng, arrays, radius):
    n = len(arrays[0])
    points = rng.standard_normal((20000, n))
    lengths = np.minimum(1, rng.uniform(0, 1.2, (20000, 1)) ** 2)
    points *= radius * lengths / np.linalg.norm(points, axis=1)[:, None]
    total, powers = 0, np.ones((len(points), 1))
    for order, entries in enumerate(arrays, start=1):
        powers = (powers[:, :, None] * points[:, None, :]).reshape(len(points), -1)
        total = total - powers @ entries.ravel() / math.factorial(order)
    return max(0.0, total.max())


@given(st.integers(0, 10**6), st.integers(1, 3), st.integers(3, 5), st.sampled_from([1.0, 0.25]))
def test_displacement_and_upper_bound_against_brute_force(seed, n, degree, radius):
    rng = np.random.default_rng(seed)
    arrays, taylor = random_polynomial(rng, n, degree)
    truth, measures = brute_force(rng, arrays, radius), Measures(taylor, None)
    searched = measures.at(degree, radius, 1e-9)
    assert 0.5 * truth <= searched.decrement
    assert truth <= searched.bound
    found = measures.sharpened(degree, radius, 1e-9, searched, 0.95)
    assert np.linalg.norm(found.displacement) <= radius * (1 + 1e-9)
    assert taylor.decrement(found.displacement) == pytest.approx(found.decrement)
    assert truth <= found.bound <= found.decrement / 0.95 + 2e-9


@given(st.integers(0, 10**6), st.integers(3, 5))
def test_the_bound_that_proves_a_nondegenerate_minimizer(seed, degree):
    rng = np.random.default_rng(seed)
    arrays, taylor = random_polynomial(rng, 3, degree)
    arrays[:2] = 1e-4 * arrays[0], np.diag(10 ** rng.uniform(-2, 2, 3))
    measures = Measures(Taylor([*arrays[:2], *taylor.tensors]), None)
    radius = measures.convex_radius(degree, 1.0)
    assert brute_force(rng, arrays, radius) <= measures.norm_bound(degree, radius, 1e-12) < math.inf


@settings(max_examples=20)
@given(st.integers(0, 10**6), st.integers(3, 5))
def test_the_models_own_taylor_polynomial(seed, p):
    rng = np.random.default_rng(seed)
    model = Model(random_polynomial(rng, 3, p)[1], 7.0)
    s, v = rng.standard_normal((2, 3))
    v *= np.linalg.norm(s) / np.linalg.norm(v)
    t = 0.3 * np.cos(np.linspace(0, np.pi, 60))
    values = [-model.decrement(s + step * v) for step in t]
    series = np.polynomial.Polynomial.fit(t, values, 14).convert().coef[1 : p + 1]
    local = taylor_of_model(model, model.expand(s), p)
    np.testing.assert_allclose(local.ray(v), series, atol=1e-5 * np.abs(series).max())
    unit = v / np.linalg.norm(v)
    assert all(abs(tensor.along(unit)) <= tensor.norm_bound() for tensor in local.tensors)


@pytest.mark.parametrize("size", ["", "10", "50"])
@pytest.mark.parametrize(("name", "q", "least"), [("MONKEY", 3, -27 / 256), ("SEXTIC", 4, -4 / 27)])
def test_only_the_higher_order_leaves_the_origin(name, size, q, least):
    stays, leaves = (solved(name + size, "--q", order, "--audit") for order in (q - 1, q))
    assert not np.any(stays["x"])
    assert leaves["f"] == pytest.approx(least, abs=1e-8)
    assert stays["certificate"] == leaves["certificate"] == "proved"
    assert stays["audit_violations"] == leaves["audit_violations"] == 0


@pytest.mark.parametrize("n", [2, 4])
@pytest.mark.parametrize("oracle", ["exact", "noise"])
def test_a_degenerate_minimizer_is_proved(n, oracle):
    row = solved("BOWL4", "--param", f"N={n}", "--q", 4, "--oracle", oracle, "--audit")
    assert (row["certificate"], row["audit_violations"]) == ("proved", 0)
    assert row["f"] < 1e-12


def test_order_6():
    row = solved("ROSENBR", "--q", 6, "--audit")
    assert (row["p"], row["certificate"], row["audit_violations"]) == (6, "proved", 0)


def test_a_large_nondegenerate_minimizer_is_proved():
    row = solved("ENGVAL1", "--param", "N=1000", "--q", 3, "--eps", 1e-3, "--audit")
    assert (row["certificate"], row["audit_violations"]) == ("proved", 0)


def test_a_search_alone_is_only_an_estimate():
    from arqp_cli import minimize

    def derivative(order):
        def at(x):
            entries = np.zeros((6,) * order)
            entries[(np.arange(6),) * order] = math.perm(4, order) * x ** (4 - order)
            return entries

        return at

    jac, hess, *higher = map(derivative, range(1, 5))
    result = minimize(lambda x: (x**4).sum(), np.zeros(6), jac=jac, hess=hess, higher=higher, q=4)
    assert (result.success, result.certificate) == (True, "estimated")
