"""What a study records of each run, and that it is fair to other solvers."""

import json
from pathlib import Path

import numpy as np
import pytest
from conftest import ROOT, arqp, read_csv, solved
from scipy import optimize, sparse
from scipy.linalg import lapack

from arqp_cli import InputError, load_problem, minimize

OWN = """
import numpy as np
from arqp_cli import Lean

class Counting(Lean):
    def accept(self, trial):
        if not super().accept(trial):
            self.stats["refused"] += 1
        return super().accept(trial)

def newton(fun, x0, jac, hess, most=100):
    x, steps = x0, 0
    while np.linalg.norm(gradient := jac(x)) > 1e-300 and steps < most:
        x, steps = x - np.linalg.solve(hess(x), gradient), steps + 1
    return {"x": x, "stats": {"steps": steps}}
"""
SWEEP = "sweep", "--source", "embedded", "--out", "t.csv"


@pytest.fixture(autouse=True)
def own_file(in_empty_folder):
    Path("own.py").write_text(OWN)


def test_factorizations_are_those_that_lapack_sees(monkeypatch):
    calls, factor = [], lapack.dpotrf
    monkeypatch.setattr(lapack, "dpotrf", lambda *given: calls.append(0) or factor(*given))
    row = solved("ROSENBR", "--p", "3")
    assert row["inner_iterations"] > row["factorizations"] == len(calls) > row["iterations"]
    assert 0 < row["cpu_seconds"] < 2 * row["seconds"] + 0.1


def test_lanczos_steps_are_inner_iterations_and_no_factorizations():
    given = {"jac": optimize.rosen_der, "hessp": optimize.rosen_hess_prod, "eps": 1e-5}
    result = minimize(optimize.rosen, np.full(300, 1.3), **given)
    assert result.factorizations == 0 and result.nhev / 2 < result.inner_iterations <= result.nhev


def test_stats_are_columns_that_resume_and_profile():
    words = *SWEEP, "ROSENBR", "DENSCHNA", "--variant", "own.py:Counting", "--oracle", "exact"
    arqp(*words)
    arqp(*words, "--retry", "converged")
    rows = {row["problem"]: row for row in read_csv("t.csv")}
    assert rows["ROSENBR"]["stat_refused"] == rows["ROSENBR"]["unsuccessful"] != "0"
    assert rows["DENSCHNA"]["stat_refused"] == "" and list(rows["ROSENBR"])[-1] == "run"
    arqp("report", "t.csv", "--metric", "stat_refused", "--out", "r.html", "--export", "f")
    assert any(Path("f").glob("performance-stat*refused.*"))


def test_a_solver_returns_its_stats_although_we_end_its_run():
    row = solved("ROSENBR", "--solver", "own.py:newton")
    assert row["status"] == "converged" and row["stat_steps"] == row["njev"] - 1 > 3
    row = solved("ROSENBR", "--solver", "own.py:newton", "--max-iter", "2", status=1)
    assert row["stat_steps"] == 3 and row["f"] != row["f0"]


def test_a_solver_that_never_calls_f_has_a_history():
    arqp(*SWEEP, "ROSENBR", "--solver", "own.py:newton", "--histories", "h")
    (row,) = read_csv("t.csv")
    history = json.loads(Path(f"h/{row['run']}.json").read_text())
    assert history["f"][0] == pytest.approx(24.2) and history["f"][-1] == float(row["f"]) < 1e-8
    assert history["njev"][-1] == int(row["njev"]) - 1 and row["nfev"] == "0"


def test_a_sweeps_trace_is_that_of_solve():
    arqp(*SWEEP, "BEALE", "--solver", "arqp", "--solver", "bfgs")
    arqp(*SWEEP, "BEALE", "--solver", "arqp", "--solver", "bfgs", "--traces", "traces")
    solved("BEALE", "--trace", "one.csv")
    (trace,) = Path("traces").iterdir()
    assert trace.read_bytes() == Path("one.csv").read_bytes()
    assert [row["solver"] for row in read_csv("t.csv") if row["run"] == trace.stem] == ["arqp"]


def test_a_new_table_opens_with_what_matters():
    solved("BEALE", "--out", "t.csv")
    assert {"problem", "solver", "status", "f", "f_evals"} <= set(list(read_csv("t.csv")[0])[:15])


@pytest.mark.parametrize(("solver", "module"), [("ipopt", "ipyopt"), ("galahad-tru", "galahad")])
def test_a_peer_gets_hessian_entries_that_are_zero_at_the_start(solver, module):
    pytest.importorskip(module)
    given = {"jac": optimize.rosen_der, "solver": solver}
    ends = [
        minimize(
            optimize.rosen, np.zeros(160), hess=lambda x, f=form: f(optimize.rosen_hess(x)), **given
        )
        for form in (sparse.csr_array, np.asarray)
    ]
    assert ends[0].success and ends[0].njev < 1.5 * ends[1].njev


@pytest.mark.parametrize("solver", ["lm", "trf"])
def test_a_peer_is_judged_on_the_function_that_it_gets(solver):
    try:
        problem = load_problem("PALMER1D", source="pycutest")
    except InputError:
        pytest.skip("CUTEst is not installed")
    assert minimize(problem, solver=solver).success


def test_pre_rejection_saves_values_of_f():
    flags = "--p", "3", "--oracle", "exact", "--option", "prereject=true", "--option"
    variant = f"{ROOT}/examples/interpolation.py:Interpolation"
    arqp(*SWEEP, "MGH_01", "MGH_07", "MGH_14", *flags, "prereject=false", "--variant", variant)
    totals = {"prereject=True": 0, "prereject=False": 0}
    for row in read_csv("t.csv"):
        totals[row["options"]] += int(row["f_evals"])
        assert row["status"] == "converged" and row["departures"] == row["stat_prerejected"]
    assert totals["prereject=True"] < totals["prereject=False"]


def test_offar_never_evaluates_f():
    row = solved("MGH_05", "--solver", f"{ROOT}/examples/offar.py:solve", "--noise-level", "0.05")
    assert (row["status"], row["nfev"]) == ("converged", 0) and row["f"] < 1e-8
