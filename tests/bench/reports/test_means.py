"""Every table has one mean over the same problems, and a cost of 0 is the least."""

import json
import math
from pathlib import Path

import pytest
from conftest import DATA, arqp, read_csv
from made_tables import report, table, theirs

from arqp_cli.bench.files.table import read_table
from arqp_cli.bench.reports.profiles import Study


def timed(**costs):
    lines = (f"P{i},{name},converged,{c}" for name in costs for i, c in enumerate(costs[name]))
    return theirs("problem,solver,status,time", *lines)


def test_a_cost_of_zero_wins_its_problem_and_changes_no_other():
    study = Study(read_table(Path(timed(quick=[0, 0, 0, 4], slow=[6, 0, 1, 2]))))
    quick, slow = study.performance_profile("time").values()
    assert (quick.values, slow.values) == ([1, 1, 1, 2], [1, 1, 2, 7])
    assert study.log_ratios("quick", "slow", "time") == pytest.approx([-math.log2(7), 0, -1, 1])


def test_a_column_with_negative_values_has_no_profile():
    warnings, files = report(timed(a=[-1, 2], b=[-3, 1]), "--metric", "time", formats=["md", "svg"])
    assert "time has values below 0" in warnings and "| P0 | -1 | **-3** |" in files["problems.md"]
    assert not [name for name in files if name.endswith(".svg")]


def test_all_tables_of_a_report_have_the_same_means():
    runs = [("x", "A", 0, 2), ("x", "A", 1, 8), ("x", "B", 0, 16), ("x", "C", 0, 1000)]
    runs += [("y", "A", 0, 1), ("y", "B", 0, 9)]
    rows = [dict(zip(("solver", "problem", "seed", "nfev"), run, strict=True)) for run in runs]
    rows.append({"solver": "y", "problem": "C", "status": "stalled"})
    _, files = report(table("r.csv", *rows), "--metric", "nfev")
    assert "| x | 4/4 | 8 |\n| y | 2/3 | 3 |" in files["summary.md"]
    assert "| x | 8 |\n| y | 3 |" in files["common.md"] and "| **3** | 8 |" in files["ranking.md"]


def test_a_sweep_s_means_are_over_the_problems_that_all_solve():
    words = "BEALE", "ROSENBR", "--source", "embedded", "--max-iter", 20, "--max-iter", 200
    output = arqp("sweep", *words, "--out", "r.csv", "--json").stdout
    rows = read_csv("r.csv")
    assert [row["problem"] for row in rows if row["status"] != "converged"] == ["ROSENBR"]
    (count,) = {int(row["f_evals"]) for row in rows if row["problem"] == "BEALE"}
    means = [each["f_evals"] for each in json.loads(output)["configurations"]]
    assert means == pytest.approx([count, count])


def test_versions_are_told_apart_or_named():
    summary = arqp("sweep", "ROSENBR", "--source", "embedded", "--out", "new.csv")
    assert "Versions" not in summary.stdout
    _, files = report(DATA / "release1.csv", "new.csv", formats=["md", "svg"])
    for name in "page.html", "ranking.md", "performance-f_evals.svg":
        assert "arqp 0.1.0" in " ".join(files[name].replace("--> <!--", "").split()), name
    old = Path("new.csv").read_text().replace(f",{read_csv('new.csv')[0]['version']},", ",0.2.0,")
    Path("old.csv").write_text(old)
    warnings, files = report("old.csv", "new.csv")
    assert "version=0.2.0 | **1**" in files["ranking.md"] and "Left out" not in warnings
    resumed = arqp("sweep", "ROSENBR", "BEALE", "--source", "embedded", "--out", "old.csv")
    assert "1 run of arqp 0.2.0" in " ".join(resumed.stdout.split())
