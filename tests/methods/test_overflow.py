"""Runs from points where f is near the greatest double, as a watchdog step may reach."""

import numpy as np
import pytest

from arqp_cli import minimize


def exponentials(seed):
    """A signed sum of exponentials, with a start at which the greatest term is above 1e299."""
    rng = np.random.default_rng(seed)
    n = int(rng.integers(1, 5))
    rows, x0 = rng.standard_normal((n + 1, n)) * 10 ** rng.uniform(-1, 1), rng.standard_normal(n)
    shift = rng.uniform(690, 708) - (rows @ x0).max()
    signs = np.where(rng.random(n + 1) < 0.15, -1, 1)

    def terms(x):
        return signs * np.exp(rows @ x + shift)

    return {
        "fun": lambda x: terms(x).sum(),
        "x0": x0,
        "jac": lambda x: rows.T @ terms(x),
        "hess": lambda x: (rows.T * terms(x)) @ rows,
        "higher": [lambda x: np.einsum("r,ri,rj,rk->ijk", terms(x), rows, rows, rows)],
    }


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "settings",
    [{}, {"q": 2}, {"p": 3}, {"p": 3, "q": 2}, {"q": 2, "hess": None, "higher": ()}],
    ids=str,
)
def test_an_overflow_in_the_model_ends_the_run_with_no_claim_and_no_rise(settings):
    for seed in range(300):
        problem = exponentials(seed) | settings
        result = minimize(**problem, variant=["paper", "lean"][seed % 2], max_iter=4)
        assert not result.success
        assert result.fun <= problem["fun"](problem["x0"])
