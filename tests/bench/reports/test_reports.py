import re
from pathlib import Path

import pytest
from conftest import arqp
from made_tables import table

from arqp_cli.bench.files.table import read_table
from arqp_cli.bench.reports.profiles import Study, budget
from arqp_cli.bench.reports.selection import aligned

RUNS = [
    {"problem": "A", "derivative_evals": 10},
    {"problem": "B", "derivative_evals": 30},
    {"problem": "C", "status": "stalled"},
    {"problem": "A", "p": 3, "derivative_evals": 20, "f": 1.0},
    {"problem": "B", "p": 3, "derivative_evals": 10},
    {"problem": "B", "p": 3, "derivative_evals": 40, "seed": 1},
    {"problem": "C", "p": 3, "derivative_evals": 1},
]


def test_profiles_against_a_worked_example():
    study = Study(read_table(table("r.csv", *RUNS)))
    second, third = study.performance_profile("derivative_evals").values()
    assert second == ([1, 3], pytest.approx([1 / 3, 2 / 3]))
    assert third == ([1, 1, 2, 4], pytest.approx([1 / 6, 1 / 2, 5 / 6, 1]))
    assert study.curves(budget)["arqp p=2 q=1"].values == pytest.approx([10, 70 / 3])
    assert study.seed_spread("derivative_evals") == {"arqp p=3 q=1": [4]}
    assert [study.minima_differ(name) for name in "ABC"] == [True, False, False]


def test_the_page_is_offline_and_text_stays_text():
    nasty = {
        "problem": "<script>_&$x$|\\input",
        "solver": "$\\bad{$<b>",
        "status": "crashed",
        "message": "<img src=x>",
    }
    arqp("report", table("r.csv", *RUNS, nasty), "--out", "page.html", "--export", "figures")
    page = Path("page.html").read_text(encoding="utf-8")
    assert page.count("<figure>") == 5  # Two counts, the data profile, the seeds and a pair.
    assert "different minima" in page
    assert not re.search(r"<script|<img|<b>|(src|href)=\"(?!#)", page, re.IGNORECASE)
    tex = Path("figures/problems.tex").read_text().replace(r"\allowbreak{}", "")
    assert r"\ensuremath{<}script\ensuremath{>}\_\&\$x\${\textbar}{\textbackslash}" in tex
    assert r"&lt;script&gt;\_&amp;\$x\$\|" in Path("figures/problems.md").read_text(
        encoding="utf-8"
    )
    assert Path("figures/data-profile.pdf").read_bytes().startswith(b"%PDF")


def test_a_report_of_failures_alone():
    arqp(
        "report",
        table("r.csv", {"status": "crashed", "f_evals": "", "n": ""}),
        "--out",
        "page.html",
    )
    assert "crashed" in Path("page.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("change", "status", "words"),
    [
        ({}, 0, "No regressions"),
        ({"f_evals": 14, "derivative_evals": 5}, 0, "No regressions"),
        ({"f_evals": 20}, 1, "slower: A"),
        ({"status": "stalled"}, 1, "lost: A"),
        ({"problem": "Z"}, 1, "missing: A"),
    ],
)
def test_compare(change, status, words):
    old, new = table("old.csv", {}, {"problem": "B"}), table("new.csv", {"problem": "b"}, change)
    assert words in arqp("compare", old, new, status=status).stdout


def test_compare_sees_a_small_rise_in_many_runs():
    old = table("old.csv", *({"seed": i} for i in range(10)))
    new = table("new.csv", *({"seed": i, "f_evals": 12} for i in range(10)))
    assert "f_evals × 1.200" in arqp("compare", old, new, status=1).stdout


def test_compare_refuses_unrelated_tables():
    old, new = table("old.csv", {}), table("new.csv", {"p": 3})
    assert "no run in common" in arqp("compare", old, new, status=2).stderr


def test_another_tool_s_table():
    Path("theirs.csv").write_text("problem,solver,status,f_evals\nA,Mine,converged,5\nB,Mine,no,9")
    words = "--metric", "f_evals", "--where", "solver=Mine|arqp", "--label", "Mine=Theirs"
    arqp("report", table("r.csv", *RUNS[:3]), "theirs.csv", *words, "--out", "page.html")
    assert "Theirs" in Path("page.html").read_text(encoding="utf-8")
    output = arqp("compare", "r.csv", "theirs.csv", status=1).stdout
    assert "lost: B" in output


def test_limits_part_configurations_and_rounding_does_not():
    words = "--source", "embedded", "--omega", 0.0123456789012, "--out", "r.csv", "--jobs", 1
    arqp("sweep", "ROSENBR", "BEALE", *words, "--max-iter", 100, "--max-iter", 200)
    Path("r.csv").write_text(Path("r.csv").read_text().replace("0.0123456789012", "0.012345679", 1))
    study = Study(aligned(read_table(Path("r.csv")))[0])
    assert sorted(len(runs) for runs in study.runs.values()) == [2, 2]
