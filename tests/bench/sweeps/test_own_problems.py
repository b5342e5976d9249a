"""Sweeps over the user's files: edits, retries, faults on import, and tables edited by hand."""

import csv
from collections import Counter
from pathlib import Path

import pytest
from conftest import DATA, arqp, process, read_csv

from arqp_cli.bench.files import lists
from arqp_cli.settings.identity import Run, Target

MODEL = """
import os
def Bowl():
    assert "BROKEN" not in os.environ
    return {"fun": lambda x: (x[0] - 1) ** 2 + LEVEL, "x0": [0.0]}
"""


def sweep(*words):
    return arqp("sweep", *words, "--out", "r.csv", "--jobs", 1, "--source", "embedded")


def test_an_edited_model_is_stale():
    Path("sub").mkdir()
    Path("sub/list.txt").write_text("Model.py:Bowl")
    for level in "1", "1", "20":
        Path("sub/Model.py").write_text(MODEL.replace("LEVEL", level))
        output = sweep("sub/list.txt")
    rows = read_csv("r.csv")
    assert [round(float(row["f"])) for row in rows] == [1, 20]
    assert rows[0]["problem"].endswith("Model.py:Bowl")
    assert "stale" in output.stderr


def test_retry_replaces_rows_by_status(monkeypatch):
    Path("m.py").write_text(MODEL.replace("LEVEL", "0"))
    monkeypatch.setenv("BROKEN", "1")
    sweep("m.py:Bowl", "ROSENBR")
    monkeypatch.delenv("BROKEN")
    sweep("m.py:Bowl", "ROSENBR")
    assert sorted(row["status"] for row in read_csv("r.csv")) == ["converged", "load_error"]
    sweep("m.py:Bowl", "ROSENBR", "--retry", "load_error")
    assert [row["status"] for row in read_csv("r.csv")] == ["converged"] * 2


@pytest.mark.parametrize("code", ["import os; os.abort()", "import time; time.sleep(1000)"])
def test_a_fault_on_import_costs_one_run(code):
    Path("m.py").write_text(code)
    words = "m.py:problem", "ROSENBR", "--source", "embedded", "--time-limit", 1
    assert process("sweep", *words, "--out", "r.csv").returncode == 0
    assert sorted(row["status"] == "converged" for row in read_csv("r.csv")) == [False, True]


def test_an_exit_inside_the_function_is_no_success():
    Path("m.py").write_text("import sys\nproblem = {'fun': lambda x: sys.exit(0), 'x0': [0.0]}")
    done = process("solve", "m.py:problem")
    assert done.returncode != 0
    assert "exit" in done.stdout + done.stderr


def test_sizes_make_a_grid_and_a_default_size_counts_once():
    Path("list.txt").write_text("GENROSE\nGENROSE N=5|10")
    sweep("list.txt")
    assert sorted(int(row["n"]) for row in read_csv("r.csv")) == [5, 10]


def test_a_column_that_the_user_added_is_kept():
    sweep("ROSENBR")
    rows = [row | {"My note": "fine"} for row in read_csv("r.csv")]
    with open("r.csv", "w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, rows[0], delimiter=";")
        writer.writeheader()
        writer.writerows(rows)
    sweep("ROSENBR", "BEALE")
    assert [row["My note"] for row in read_csv("r.csv")] == ["fine", ""]


def test_a_table_of_the_first_release_resumes():
    Path("r.csv").write_bytes((DATA / "release1.csv").read_bytes())
    before = read_csv("r.csv")
    sweep("ROSENBR", "BEALE", "HELIX", "--p", 2, "--p", 3)
    after = read_csv("r.csv")
    assert [row["problem"] for row in after[len(before) :]] == ["HELIX"] * 2
    assert all(old.items() <= new.items() for old, new in zip(before, after, strict=False))
    arqp("compare", DATA / "release1.csv", "r.csv")


def test_resuming_takes_a_few_identities_for_each_run_however_many_there_are(monkeypatch):
    Path("m.py").write_text("problem = lambda a: {'fun': lambda x: (x[0] - a) ** 2, 'x0': [0.0]}")
    words = "m.py:problem", "--param", "a=" + "|".join(map(str, range(200))), "--max-iter", 0
    sweep(*words)
    calls = Counter()
    for owner, name in (Run, "identity_with"), (Target, "__init__"), (lists, "sources"):
        monkeypatch.setattr(owner, name, counting(getattr(owner, name), calls))
    assert "200 are there already" in sweep(*words).stderr
    assert calls["sources"] == 1 and max(calls.values()) < 5 * 200


def counting(function, calls):
    def counted(*arguments, **named):
        calls[function.__name__] += 1
        return function(*arguments, **named)

    return counted
