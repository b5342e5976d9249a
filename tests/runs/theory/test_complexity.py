import json
import math
from pathlib import Path

import numpy as np
import pytest
from conftest import arqp, read_csv
from scipy.stats import linregress, t

from arqp_cli.bench.sweeps.eps_sweep import fit
from arqp_cli.core.parameters import Parameters
from arqp_cli.runs.theory.theorem import SlowFunction, theorem

ORDERS = [(1, 1), (2, 1), (3, 1), (2, 2), (3, 2)]


@pytest.mark.parametrize("variant", ["paper", "lean"])
@pytest.mark.parametrize(("p", "q"), ORDERS)
def test_the_bound_is_sharp(p, q, variant):
    exponent = (p + 1) / (p - q + 1)
    series = ",".join(str(knots ** (-1 / exponent)) for knots in (80, 160, 320))
    flags = "--p", p, "--q", q, "--eps", series, "--variant", variant, "--audit", "--json"
    result = json.loads(arqp("complexity", "--worst-case", "--oracle", "exact", *flags).stdout)
    assert result["exponent"] == exponent
    assert result["fitted_exponent"] == pytest.approx(exponent, rel=0.05)
    for row in result["rows"]:
        assert (row["successful"], row["audit_violations"]) == (row["iterations"], 0)
        assert math.log10(row["f_evals"]) < row["log10_f_evals_bound"]


@pytest.mark.parametrize(("p", "q"), ORDERS)
def test_the_slow_functions_constants_do_not_grow(p, q):
    exponent = (p + 1) / (p - q + 1)
    coarse, fine = (SlowFunction(p, q, knots ** (-1 / exponent)) for knots in (100, 20000))
    assert fine.constants() == pytest.approx(coarse.constants(), rel=0.1)
    grid = np.linspace(-0.5, 2, 4001)
    for order in range(p + 1):
        values = [coarse.directional([x], [1], order) for x in grid]
        assert np.abs(np.diff(values)).max() <= 1.05 * coarse.constants()[0] * (grid[1] - grid[0])


def test_the_fit_against_scipy():
    eps, counts = np.array([1e-1, 1e-2, 1e-3, 1e-4]), [3, 40, 200, 5000]
    rows = [
        {"status": "converged", "eps": e, "derivative_evals": c}
        for e, c in zip(eps, counts, strict=True)
    ]
    line = linregress(-np.log(eps), np.log(counts))
    assert fit(rows) == pytest.approx((line.slope, t.ppf(0.975, 2) * line.stderr))


@pytest.mark.parametrize(("p", "q", "exponent"), [(2, 1, 1.5), (3, 2, 2), (3, 3, 4), (5, 4, 4.8)])
def test_the_whole_bound_grows_with_the_theorems_exponent(p, q, exponent):
    coarse, fine = (
        theorem(Parameters.of(p=p, q=q, eps=eps, accuracy0=1), 1, 10, 1) for eps in (1e-3, 1e-4)
    )
    assert fine.log_f_evals - coarse.log_f_evals == pytest.approx(exponent)
    assert fine.accuracy_reductions - coarse.accuracy_reductions == pytest.approx(q + 1)


def test_an_eps_sweep_on_a_problem():
    assert (
        "estimated"
        in arqp("complexity", "ROSENBR", "--source", "embedded", "--out", "c.csv").stdout
    )
    rows = read_csv("c.csv")
    assert all(0 < int(row["accuracy_improving"]) <= float(row["accuracy_bound"]) for row in rows)
    assert Path("c.png").read_bytes().startswith(b"\x89PNG")
    flags = "--lipschitz", 1e4, "--f-low", 0, "--eps", "1e-2,1e-4", "--json"
    row = json.loads(arqp("complexity", "ROSENBR", "--source", "embedded", *flags).stdout)["rows"][
        0
    ]
    assert (row["constants"], row["lipschitz"], row["f_gap"]) == ("given", 1e4, pytest.approx(24.2))
