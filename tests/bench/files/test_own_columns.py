"""A sweep writes the columns that the user added back as they were."""

import csv
from pathlib import Path

import pytest
from conftest import arqp, read_csv

from arqp_cli.bench.files.table import read_table

SWEEP = "sweep", "ROSENBR", "BEALE", "--source", "embedded", "--jobs", 1, "--out", "r.csv"
OWN = {
    "gap": ["-3.5", "+2"],
    "+/- error": ["=A2*2", "'quoted"],
    "a note\non two lines": ["first line\nsecond line", "−1\xa0m,  two blanks\tand a tab"],
    "long": ["x" * 200_000, ""],
}


def own_columns():
    rows = sorted(read_csv("r.csv"), key=lambda row: row["problem"], reverse=True)
    return {title: [row[title] for row in rows] for title in OWN}


@pytest.mark.parametrize("delimiter", [",", ";"])
def test_through_a_rewrite_a_resume_and_a_retry(delimiter):
    arqp(*SWEEP)
    header, *rows = csv.reader(Path("r.csv").read_text().splitlines())
    added = zip(rows, zip(*OWN.values(), strict=True), strict=True)
    with open("r.csv", "w", newline="", encoding="utf-8") as file:
        lines = [[*header, *OWN], *([*row, *cells] for row, cells in added)]
        csv.writer(file, delimiter=delimiter).writerows(lines)
    with pytest.warns(UserWarning, match="the original is"):
        arqp(*SWEEP)
    first = Path("r.csv").read_bytes()
    arqp(*SWEEP)
    assert (own_columns(), Path("r.csv").read_bytes()) == (OWN, first)
    arqp(*SWEEP, "--retry", "converged")
    assert own_columns() == OWN and len(list(Path().glob("*.bak"))) == 1
    assert read_table(Path("r.csv"))[0]["a note on two lines"] == "first line second line"


def test_bytes_that_are_not_utf_8_survive():
    arqp(*SWEEP)
    lines = [line.rpartition(b",") for line in Path("r.csv").read_bytes().splitlines()]
    cells = b",note,", b",caf\xe9,", b",,"
    pairs = zip(lines, cells, strict=True)
    Path("r.csv").write_bytes(b"".join(line[0] + cell + line[2] + b"\n" for line, cell in pairs))
    arqp(*SWEEP, "--retry", "converged")
    assert b",caf\xe9," in Path("r.csv").read_bytes()


def test_an_open_quote_loses_no_rows():
    Path("r.csv").write_text('problem,solver,status\nA,"x,converged\nB,x,converged')
    assert "line 2" in arqp("report", "r.csv", status=2).stderr
