"""One problem has one name, whichever source and parameters it came from."""

import pytest
from conftest import arqp
from made_tables import report, table

from arqp_cli.bench.files.table import read_table
from arqp_cli.bench.reports.naming import problem_key
from arqp_cli.bench.reports.selection import aligned


def run(source, params="", n=10, f0=78.3, problem="GENROSE", **more):
    return {"problem": problem, "source": source, "params": params, "n": n, "f0": f0, **more}


def names(*rows):
    return [problem_key(row) for row in aligned(read_table(table("r.csv", *rows)))[0]]


@pytest.mark.parametrize(
    "rows",
    [
        [run("embedded", "N=10"), run("pycutest", "N=10")],
        [run("embedded"), run("pycutest", "N=10", f0=78.31)],
        [run("embedded", "N=500", 500), run("sif", "", 500, f0=78.300001)],
        [run("embedded", "N=500", 500), run("sif", "", 500), run("sif", "N=500", "", "")],
        [run("embedded"), run("", "N=10", "", "", problem="genrose")],
        [run("embedded", "N=10"), run("", "", "", "")],
        [run("embedded", "N=5", 5), run("", "", 5, "")],
        [run("embedded", problem="BAmL1SPLS"), run("pycutest", problem="BA-L1SPLS")],
        [run("embedded", problem="n10FOLDTRLS"), run("pycutest", problem="10FOLDTRLS")],
    ],
)
def test_one_problem(rows):
    assert len(set(names(*rows))) == len(set(names(*rows[::-1]))) == 1


@pytest.mark.parametrize(
    "rows",
    [
        [run("embedded"), run("pycutest", n=500)],
        [run("embedded", "N=500", 500), run("sif", "", 500, f0=79.0)],
        [run("sif", "M=20"), run("sif", "M=30")],
        [run("sif", "M=20"), run("sif", "M=30"), run("")],
        [run("embedded", "N=5", 5), run("", "", "", "")],
        [run("sif", "C=0.5"), run("sif")],
        [run("user", "seed=1", problem="m.py:f"), run("user", problem="m.py:f")],
        [run("embedded", "N=500", 500, perturb=0.1), run("sif", "", 500)],
    ],
)
def test_two_problems(rows):
    assert len(set(names(*rows))) == 2


def test_each_size_is_named_so_that_both_sources_agree():
    rows = [run("embedded"), run("pycutest", "N=10")]
    rows += [run("pycutest", "", 500), run("embedded", "N=500", 500)]
    assert names(*rows) == ["GENROSE N=10"] * 2 + ["GENROSE N=500"] * 2


def test_compare_and_report_match_the_sources():
    table("a.csv", run("embedded", "N=10"), run("embedded", "N=500", 500))
    table("b.csv", run("pycutest", "N=10", solver="b"), run("pycutest", "", 500, solver="b"))
    table("c.csv", run("pycutest", "N=10"), run("pycutest", "", 500))
    assert "No regressions in 2 matched" in arqp("compare", "a.csv", "c.csv").stdout
    warnings, files = report("a.csv", "b.csv")
    assert "lacks" not in warnings and "over the 2 problems" in files["common.md"]
