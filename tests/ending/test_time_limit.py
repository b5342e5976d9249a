"""The time limit holds within a subproblem. The clock counts products with the Hessian."""

import time

import numpy as np
import pytest

from arqp_cli import minimize

CURVATURES = np.logspace(-4, 4, 400)


@pytest.fixture
def hessp(monkeypatch):
    def product(x, v):
        product.calls += 1
        return product.curvatures * v

    product.calls, product.curvatures = 0, CURVATURES
    monkeypatch.setattr(time, "perf_counter", lambda: float(product.calls))
    return product


def run(hessp, x0, **options):
    h = hessp.curvatures
    return minimize(lambda x: x @ (h * x) / 2, x0, jac=lambda x: h * x, hessp=hessp, **options)


def test_a_long_subproblem_is_cut_short(hessp):
    x0 = 1e-3 / CURVATURES
    assert run(hessp, x0, max_iter=1).nhev > 200
    result = run(hessp, x0, time_limit=30)
    assert (result.reason, result.nit, result.nhev <= 32) == ("time_limit", 0, True)
    assert list(result.x) == list(x0)


def test_an_unfinished_search_for_negative_curvature_is_no_success(hessp):
    hessp.curvatures = np.append(CURVATURES, -1.0)
    result = run(hessp, np.zeros(401), q=2, time_limit=10)
    assert (result.reason, result.certificate) == ("time_limit", "")


def test_the_limit_ends_with_its_run(hessp):
    assert run(hessp, np.ones(400), time_limit=5).reason == "time_limit"
    assert run(hessp, np.ones(400), max_iter=2).reason == "max_iterations"
