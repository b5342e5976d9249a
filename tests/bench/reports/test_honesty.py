"""A report says what ran, what it left out and what it counted as solved."""

import csv
import re
from pathlib import Path

import pytest
from conftest import DATA, arqp, read_csv
from made_tables import report, table, theirs

from arqp_cli import InputError
from arqp_cli.bench.files.table import read_table
from arqp_cli.bench.reports.naming import configuration, labels, new_names, what_ran
from arqp_cli.runs.columns import COLUMNS, CONFIGURATION, settings_row
from arqp_cli.settings.defaults import settings_for
from arqp_cli.settings.identity import Run, Target
from arqp_cli.support.errors import ArqpWarning

HEADER = "problem,solver,status,nfev"


def row_of(**settings):
    return settings_row(Run(Target("A", "embedded"), settings_for(settings)))


def changed(name, cells):
    """One of our tables, with other cells in its first row."""
    first, *others = read_csv(DATA / "release1.csv")
    with open(name, "w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, first)
        writer.writeheader()
        writer.writerows([first | cells, *others])
    return name


def test_everything_exported_names_the_method_that_all_runs_share():
    words = "--source", "embedded", "--variant", "lean", "--noise", "adversarial", "--theta", 0.25
    summary = arqp("sweep", "ROSENBR", "BEALE", *words, "--jobs", 1, "--audit", "--out", "r.csv")
    assert max(map(len, summary.stdout.splitlines())) <= 80
    _, files = report("r.csv", "--metric", "nfev", formats=("md", "tex", "svg"))
    assert {"page.html", "summary.tex", "common.md", "performance-nfev.svg"} <= files.keys()
    for name, text in (files | {"terminal": summary.stdout}).items():
        assert all(word in text for word in ("lean", "adversarial", "theta=0.25")), name


def test_only_settings_off_their_defaults_join_the_main_ones():
    main = ["paper variant", "random noise", "p=3", "q=2", "omega=0.1", "eps=1e-06,0.001"]
    settings = {"p": 3, "q": 2, "omega": 0.1, "eps": (1e-6, 1e-3)}
    assert what_ran(configuration(row_of(**settings))) == main
    assert what_ran(configuration(row_of(**settings, max_iter=7))) == [*main, "max_iter=7"]
    assert what_ran(configuration(row_of(solver="bfgs"))) == ["exact values", "eps=1e-05"]


@pytest.mark.parametrize("old", ["arqp p=2 q=1 lean", "arqp p=2 q=1", "arqp", "lean"])
def test_a_label_needs_only_enough_words(old):
    rows = [row_of(variant="lean", oracle="exact"), row_of(solver="bfgs")]
    assert new_names(rows, [f"{old}=Ours, p=2"]) == {"arqp p=2 q=1 lean": "Ours, p=2"}


def test_a_label_that_fits_two_is_refused():
    rows = [row_of(variant="lean"), row_of(variant="lean", p=3)]
    with pytest.raises(InputError, match="names no configuration"):
        new_names(rows, ["lean=Ours"])
    assert len(set(labels(map(configuration, rows)).values())) == 2


def test_an_unknown_setting_parts_configurations_and_an_unknown_result_does_not():
    lines = [
        f"{name},lbfgs,converged,{90 - memory},{ord(name) * memory},{memory}"
        for name in "AB"
        for memory in (5, 20)
    ]
    warnings, files = report(theirs(f"{HEADER},millis,memory", *lines))
    assert "differ in memory are" in warnings
    assert "| lbfgs memory=20 | 2/2 | 70 |\n| lbfgs memory=5 | 2/2 | 85 |" in files["summary.md"]
    theirs(f"{HEADER},millis,memory", lines[0].replace("85", "500"), *lines[1:], name="new.csv")
    output = arqp("compare", "theirs.csv", "new.csv", status=1).stdout
    assert "slower: A (lbfgs memory=5, seed 0) has nfev 85 -> 500" in output


def test_runs_with_and_without_bounds_stay_apart():
    rows = {"drop_bounds": 0, "f_evals": 7}, {"drop_bounds": 1, "f_evals": 9}
    _, files = report(table("r.csv", *rows), "--metric", "f_evals")
    assert re.search(r"drop\\_bounds=0 \| 1/1 \| 7 .*\n.*=1 \| 1/1 \| 9 ", files["summary.md"])
    assert "bounds were dropped in 1 run" in files["summary.md"]


def test_rows_that_are_left_out_are_told_everywhere():
    lines = ["A,x,converged,5,1", "A,x,converged,6,2", "B,x,converged,7,3", "B,x,converged,8,4"]
    path = theirs(f"{HEADER},millis", *lines, "A,y,converged,9,5")
    warnings, files = report(path, formats=("md", "tex", "svg"))
    assert "differ in millis, nfev" in warnings and "y lacks B" in warnings
    del files["settings.md"], files["settings.tex"]
    for name, text in (files | {"terminal": warnings}).items():
        words = " ".join(re.sub("<!--|-->|<[^!>]*>", " ", text).split())
        assert "Left out: 2 rows" in words and "1 of 2 problems" in words, name
    assert "Left out: 2 rows" in arqp("compare", path, path).stderr


def test_a_solver_without_the_counts_is_not_drawn_as_a_failure():
    other = theirs(HEADER, "A,mine,converged,5")
    _, files = report(table("r.csv", {"nfev": 3}), other, formats=["svg"])
    assert "<!-- mine -->" in files["performance-nfev.svg"]
    assert "<!-- mine -->" not in files["data-profile.svg"]
    assert "Not drawn" in files["data-profile.svg"]


def test_tables_hold_the_chosen_metrics():
    lines = "A,mine,converged,4,0,12.5", "B,mine,converged,9,0,50", "C,mine,no,1000,0,1"
    path = theirs(f"{HEADER},nhev,joules", *lines)
    _, files = report(path, *(f"--metric={name}" for name in ("joules", "nfev", "nhev")))
    assert "| configuration | solved | joules | nfev | nhev |" in files["summary.md"]
    assert "| mine | 2/3 | 25 | 6 | 0 |" in files["summary.md"]
    assert "| mine | 25 | 6 | 0 |" in files["common.md"]
    assert "| A | 12.5 |" in files["problems.md"] and "| A | 4 |" in files["problems-nfev.md"]


def test_a_comma_that_may_mean_thousands_is_told():
    path = theirs("problem;solver;status;calls", "A;x;converged;1,234", "B;x;converged;17")
    assert "1,234 is read as 1.234" in report(path, "--metric", "calls")[0]


def test_another_tools_words_for_success():
    path = theirs(HEADER, "A,mine,Success,4", "B,mine,0,9", "C,mine,diverged,1")
    warnings, files = report(path)
    assert "No run of mine is solved" in warnings and "'success'" in warnings
    assert "--solved" in warnings and "| 0/3 |" in files["summary.md"]
    warnings, files = report(path, "--solved", "SUCCESS", "--solved", 0, "--solved", "typo")
    assert "No run" not in warnings and "--solved typo has no effect" in warnings
    assert "| mine | 2/3 | 6 |" in files["summary.md"]
    assert "1 run with status success" in files["summary.md"]
    new = theirs(HEADER, "A,mine,diverged,4", "B,mine,0,9", "C,mine,diverged,1", name="new.csv")
    assert "No run of mine" in arqp("compare", path, new).stderr
    assert "lost: A" in arqp("compare", path, new, "--solved", "success", status=1).stdout


def test_solved_does_not_excuse_our_own_failures():
    warnings, files = report(changed("r.csv", {"status": "stalled"}), "--solved", "stalled")
    assert "has no effect" in warnings and "| stalled | 1 |" in files["failures.md"]


def test_settled_is_solved_and_said_so():
    rows = {"status": "settled"}, {"problem": "B"}, {"problem": "C", "status": "max_calls"}
    _, files = report(table("new.csv", *rows), "--metric", "f_evals")
    assert "| arqp p=2 q=1 | 2/3 | 1 | 10 |" in files["summary.md"]
    assert "1 run that settled without a certificate" in files["common.md"]
    assert (
        "| A | 2 | 10‡ |" in files["problems.md"] and "| max\\_calls | 1 |" in files["failures.md"]
    )
    assert "0 old and 1 new" in arqp("compare", table("old.csv", {}), "new.csv").stdout
    proved = table("old.csv", {"certificate": "proved"})
    output = arqp("compare", proved, "new.csv", status=1).stdout
    assert "no longer proved" in output and "lost" not in output


@pytest.mark.parametrize(
    ("cells", "counts"),
    [(["12.5", "3"], [12.5, 3]), (["12,5", "2,125"], [12.5, 2.125]), (["0.125"], [0.125])],
)
def test_a_count_may_be_a_mean(cells, counts):
    path = theirs(HEADER.replace(",", ";"), *(f"A;x;converged;{cell}" for cell in cells))
    assert [row["nfev"] for row in read_table(Path(path))] == counts


def test_a_mean_that_may_be_thousands_is_refused():
    path = theirs(HEADER.replace(",", ";"), "A;x;converged;12.5", "B;x;converged;1,250")
    with pytest.raises(InputError, match=r"line 3: .*write thousands with no mark"):
        read_table(Path(path))


@pytest.mark.parametrize("text", ["NaN", "inf", "-Infinity", "NA", "1e999"])
def test_settings_that_are_no_numbers_are_taken_from_the_same_run(text):
    held = read_csv(DATA / "release1.csv")[0]
    names = [name for name in (*CONFIGURATION, "seed") if COLUMNS[name] is not str and name in held]
    for name in names:
        new = changed("new.csv", {name: text})
        output = arqp("compare", DATA / "release1.csv", new).stdout
        assert "No regressions in 4 matched" in output and "differ" not in output


def test_a_setting_that_stays_unknown_is_no_regression():
    new = changed("new.csv", {"omega": "NaN", "eps": "inf", "run": ""})
    with pytest.warns(ArqpWarning, match="NaN or infinity in omega, eps"):
        assert "ROSENBR" in report(new, "--metric", "f_evals")[1]["problems.md"]
        assert "NaN or infinity" in arqp("compare", DATA / "release1.csv", new, status=2).stderr


def test_compare_names_settings_that_differ_and_counts_that_it_lacks():
    new = changed("new.csv", {"theta": "0.1"})
    assert "theta 0.5 -> 0.1" in arqp("compare", DATA / "release1.csv", new).stdout
    path = theirs("problem,solver,status,joules", "A,x,converged,3")
    assert "No count is in both" in arqp("compare", path, path).stderr
