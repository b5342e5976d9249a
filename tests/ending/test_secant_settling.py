"""`ftol` with a secant matrix, on Poisson regressions whose minimum Newton's method gives."""

import numpy as np
import pytest

from arqp_cli import minimize


@pytest.mark.parametrize("spread", [1.0, 0.02], ids=["independent", "nearly collinear"])
@pytest.mark.parametrize("first", [0, 10])
def test_a_settled_run_has_little_left(first, spread):
    for seed in range(first, first + 10):
        rng = np.random.default_rng(seed)
        n = int(rng.integers(3, 7))
        plain = 0.5 * rng.normal(size=(60, 1)) + spread * 0.5 * rng.normal(size=(60, n))
        plain[:, 0], best = 1, np.r_[rng.uniform(2, 6), 0.3 * rng.normal(size=n - 1)]
        counts, rows = rng.poisson(np.exp(plain @ best)), plain * 10 ** rng.uniform(-3, 3, n)
        for _ in range(20):
            rates = np.exp(plain @ best)
            best -= np.linalg.solve(plain.T * rates @ plain, (rates - counts) @ plain)
        least, calls = rates.sum() - counts @ plain @ best, []

        def both(x, rows=rows, counts=counts, calls=calls):
            calls.append(0)
            with np.errstate(over="ignore", invalid="ignore"):
                rates = np.exp(rows @ x)
                return rates.sum() - counts @ rows @ x, (rates - counts) @ rows

        result = minimize(both, np.zeros(n), jac=True, ftol=1e-6)
        assert (result.success, result.njev) == (True, len(calls))
        assert result.fun - least <= 2e-6 * abs(least), seed
        if result.reason == "settled":
            assert result.fun - least <= 2 * result.remaining_decrease + 1e-9 * abs(least)


def test_the_probes_stay_within_the_bounds():
    def f(x):
        assert (x >= 0).all()
        return (x[0] + 1) ** 2 + 1e-6 * (x[1] - 500) ** 2 + np.cosh(x[2] - 1e-5) - 1

    result = minimize(f, np.ones(3), bounds=[(0, None)] * 3, ftol=1e-6, eps=1e-30)
    assert (result.reason, result.fun) == ("settled", pytest.approx(1, abs=1e-5))
