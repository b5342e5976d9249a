"""Histories count every solver in one way, and those of format 1 still open."""

import json
from pathlib import Path

import pytest
from conftest import DATA, arqp

from arqp_cli.bench.files.histories import read_history
from arqp_cli.bench.files.table import read_table


def test_a_solver_gets_the_same_history_as_arqp_for_the_same_run():
    Path("same.py").write_text(
        "from types import SimpleNamespace\n"
        "from arqp_cli import minimize\n"
        "def solve(fun, x0, oracle, tol):\n"
        "    return minimize(SimpleNamespace(evaluate=oracle), x0, eps=tol, variant='paper').x\n"
    )
    solvers = "--solver", "arqp", "--solver", "same.py:solve"
    arqp("sweep", "HELIX", "--source", "embedded", *solvers, "--histories", "h", "--out", "r.csv")
    ours, theirs = (read_history(Path("h"), row) for row in read_table(Path("r.csv")))
    assert ours.pop("f") == pytest.approx(theirs.pop("f"))
    assert ours == theirs and len(ours["njev"]) > 5
    assert "before arqp 0.6" not in arqp("report", "r.csv", "--histories", "h").stderr


def test_format_1_opens_whole_and_its_bias_is_named():
    folder = DATA / "histories1"
    for row in read_table(folder / "runs.csv"):
        history, written = read_history(folder, row), (folder / f"{row['run']}.json").read_text()
        assert len(history) == 6 and history.items() <= json.loads(written).items()
    done = arqp("report", folder / "runs.csv", "--histories", folder)
    assert "histories of 1 run are from before arqp 0.6" in done.stderr


def test_a_later_format_is_refused():
    row = read_table(DATA / "histories1" / "runs.csv")[0]
    text = (DATA / "histories1" / f"{row['run']}.json").read_text()
    Path(f"{row['run']}.json").write_text(text.replace('"format": 1', '"format": 3'))
    with pytest.raises(ValueError, match="needs a newer arqp"):
        read_history(Path(), row)
