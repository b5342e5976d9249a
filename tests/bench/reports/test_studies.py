"""A study of settings: what the page opens with, plots against a setting, pairs and labels."""

import itertools
import math
import re
import shutil
import subprocess
from pathlib import Path

import pytest
from conftest import arqp, read_csv
from made_tables import report, table
from test_print import assert_clear

from arqp_cli.bench.files.table import read_table
from arqp_cli.bench.reports.formulas import with_formulas
from arqp_cli.bench.reports.profiles import Study
from arqp_cli.bench.reports.report import Choices, Report
from arqp_cli.bench.reports.selection import with_derived_columns

OMEGAS = 0.001, 0.01, 0.1


def grid():
    """The count is p q / ω on A, and four times that on B. Only one run fails, on C."""
    rows = [
        {"problem": problem, "p": p, "q": q, "omega": omega, "eta1": 3 * omega, "f_cost": 1}
        | {"derivative_evals": round(factor * p * q / omega), "derivative_cost": factor}
        | {"status": "stalled" if (problem, p, q, omega) == ("C", 2, 1, 0.1) else "converged"}
        for p, q, omega in itertools.product((2, 3), (1, 2), OMEGAS)
        for problem, factor in (("A", 1), ("B", 4), ("C", 9))
    ]
    return table("r.csv", *rows)


def made(path, **choices):
    return Report(with_derived_columns(read_table(path)), Choices(**choices), [])


def test_a_grid_has_a_curve_for_each_other_choice():
    gallery = made(grid(), against="omega").gallery
    assert list(gallery.trend_styles) == [f"arqp p={p} q={q}" for p in (2, 3) for q in (1, 2)]
    (axes,) = gallery.trends[0].draw().axes
    assert axes.get_xscale() == "log" and axes.lines[3].get_xdata().tolist() == list(OMEGAS)
    assert axes.lines[3].get_ydata() == pytest.approx([2 * 6 / omega for omega in OMEGAS])
    assert gallery.trends[-1].draw().axes[0].lines[0].get_ydata() == pytest.approx([1, 1, 2 / 3])
    looks = [(style["color"], style["linestyle"]) for style in gallery.styles.values()]
    assert len(set(looks)) == 12 and len({colour for colour, _ in looks}) == 4
    for drawing in *gallery.trends, gallery.pairs[0]:
        assert_clear(drawing.draw())


def test_a_large_grid_opens_with_its_widest_setting_and_a_small_one_with_a_profile():
    for words, first in ((), "against omega"), (("--where", "omega=0.01"), "Performance profile"):
        head, _, rest = report(grid(), *words)[1]["page.html"].partition("</figure>")
        assert head.count("<table") == 1 and first in head.partition("<figcaption>")[2]
    # Each name is in the one legend, and in no profile.
    profiles = rest.partition("Pairs, problem by problem")[0]
    assert (head + profiles).count('class="legend"') == 1 and "<!-- arqp p=" not in profiles
    assert "Every configuration solves 3 of 3" in head and "is that of arqp p=2 q=1," in head
    assert "highest is 3 times as large" in head
    assert rest.count("<h3>Geometric means") == 1


def test_the_ranking_puts_solving_first_and_has_ratios_to_the_baseline():
    _, files = report(grid(), "--where", "q=1", "--baseline", "p=3 omega=0.1")
    lines = files["ranking.md"].splitlines()
    assert lines[6].startswith("| arqp p=3 q=1 omega=0.1 | **3** | 60 | 1.00 |")
    assert lines[-1].startswith("| arqp p=2 q=1 omega=0.1 | 2 | **40** | 0.67 |")
    assert files["page.html"].count("<h3>Geometric means") == 1


def test_against_an_option_with_a_peer_as_a_level_line():
    rows = [
        {"variant": "v.py:V", "options": f"factor={factor} theta={theta}", "f_evals": factor}
        for factor, theta in itertools.product((2, 10), "ab")
    ]
    path = table("r.csv", *rows, {"solver": "peer", "f_evals": 7})
    gallery = made(path, against="factor", metrics=["f_evals"]).gallery
    assert list(gallery.trend_styles) == [*(f"arqp p=2 q=1 v.py:V theta={t}" for t in "ab"), "peer"]
    first, _, level, _ = gallery.trends[0].draw().axes[0].lines
    assert [*first.get_ydata(), *level.get_ydata()] == pytest.approx([2, 10, 7, 7])
    _, files = report(path, "--against", "option_theta", "--label", "factor=10=Ten")
    assert "| Ten | b | 100% |" in files["against.md"] and "| Ten theta=b |" in files["ranking.md"]


def test_runs_without_the_setting_have_a_line_and_a_name_of_their_own():
    path = table("r.csv", *({"fixed_accuracy": value} for value in ("", 0.1, 0.2)))
    names = made(path, against="fixed_accuracy").gallery.trend_styles
    assert list(names) == ["arqp p=2 q=1", "arqp p=2 q=1, no fixed_accuracy"]


def test_against_n_says_that_its_points_have_different_problems():
    path = table("r.csv", {}, {"problem": "B", "n": 5})
    assert "Each point has only those with its n" in report(path, "--against", "n")[1]["against.md"]
    assert "Each point" not in report(grid())[1]["against.md"]


def test_a_count_of_zero_does_not_turn_the_ranking():
    rows = [
        {"solver": solver, "problem": problem, "f_evals": count}
        for solver, counts in (("few", (0, 0, 7)), ("more", (1, 3, 7)))
        for problem, count in zip("ABC", counts, strict=True)
    ]
    words = "--metric", "f_evals", "--math", "--label", "more=$m$", "--baseline", "$m$"
    text = report(table("r.csv", *rows), *words)[1]["ranking.md"]
    assert "| few | **3** | **1** | 0.33 |\n| $m$ | **3** | 3 | 1.00 |" in text
    assert "shifted since some values are 0" in text


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["--against", "n"], "needs two values"),
        (["--against", "colour"], "no column 'colour'"),
        (["--baseline", "p=2"], "names no one configuration"),
        (["--no-caption"], "give --export"),
        (["--math", "--label", "p=2 q=1 omega=0.1=$x"], "no other closes"),
        (["--math", "--label", r"p=2 q=1 omega=0.1=$\input{x}$"], "cannot be typeset"),
    ],
)
def test_bad_input(words, cause):
    assert cause in arqp("report", grid(), *words, status=2).stderr


def test_cost_is_the_sum_unless_the_table_has_its_own():
    table("a.csv", {"f_cost": 1.5, "derivative_cost": 2}, {"solver": "b", "cost": 9})
    assert "| A | 2 | **3.5** | 9 |" in report("a.csv", "--metric", "cost")[1]["problems.md"]
    table("old.csv", {"f_cost": 10, "derivative_cost": 10})
    table("new.csv", {"f_cost": 10, "derivative_cost": 30})
    assert (
        "cost 20 -> 40"
        in arqp("compare", "old.csv", "new.csv", "--metric", "cost", status=1).stdout
    )


def test_only_a_variant_in_a_file_keeps_its_case():
    path = table("r.csv", {"solver": "x", "variant": "Fast"}, {"variant": "Mine.py:Rule"})
    assert [row["variant"] for row in read_table(path)] == ["fast", "Mine.py:Rule"]


def test_log_ratios():
    costs = {"A": (10, 40), "B": (30, 15), "C": (None, 5), "D": (5, None), "E": (None, None)}
    rows = [
        {"problem": problem, "solver": solver, "f_evals": cost or 1}
        | {"status": "converged" if cost else "stalled"}
        for problem, pair in costs.items()
        for solver, cost in zip("xy", pair, strict=True)
    ]
    path = table("r.csv", *rows)
    found = Study(read_table(path)).log_ratios("x", "y", "f_evals")
    assert found == pytest.approx([-2, 1, math.inf, -math.inf])
    (pair,) = made(path, metrics=["f_evals"], baseline="y").gallery.pairs
    axes = pair.draw().axes[0]
    assert axes.get_title() == "A: x\nB: y"
    assert sum(patch.get_data().values for patch in axes.patches) == pytest.approx(
        [-2.4, -2, 1, 2.4]
    )


def test_a_table_of_problems_has_n_and_every_parameter():
    rows = [{"problem": "GENROSE", "source": "embedded", "n": 10, "solver": s} for s in "xy"]
    _, files = report(
        table("r.csv", rows[0], rows[1] | {"derivative_evals": 9}), formats=["md", "tex"]
    )
    assert "| GENROSE N=10 | 10 | 10 | **9** |" in files["problems.md"]
    assert r"GENROSE N=10 & 10 & 10 & \textbf{9}" in files["problems.tex"]


def test_captions_move_from_the_figures_to_a_table():
    path = table("r.csv", {"variant": "paper"})
    assert "All runs" in report(path, formats=["svg"])[1]["data-profile.svg"]
    _, files = report(path, "--no-caption", formats=["svg"])
    assert not any("All runs" in text for name, text in files.items() if name.endswith(".svg"))
    assert "All runs: paper variant" in files["captions.md"]
    assert "| data-profile | Data profile" in files["captions.md"]


def test_mathematics_is_typeset_only_in_labels_and_on_request():
    path = table("r.csv", {"solver": "x", "problem": "$p$"}, {"solver": "$y$", "problem": "$p$"})
    words = path, "--label", r"x=AR$_3$, $\omega = ε|x|$ & 5\$"
    assert r"AR\$\_3\$" in report(*words, formats=["tex"])[1]["problems.tex"]
    _, files = report(*words, "--math", formats=["tex", "md", "svg"])
    assert r"\$p\$ & " in files["problems.tex"] and r"\$y\$" in files["problems.tex"]
    assert r"AR$_3$, $\omega = {\ensuremath{\varepsilon}}|x|$ \& 5\$" in files["summary.tex"]
    assert r"AR$_3$, $\omega = ε\vert x\vert $ &amp; 5\$" in files["summary.md"]
    assert r"<!-- AR$_3$, $\omega = ε|x|$ &amp; 5\$ -->" in files["data-profile.svg"]
    assert files["page.html"].count("data:image/svg+xml") == 2
    assert not any(re.search("[\U000f0000-\U000ffffd]", text) for text in files.values())
    if shutil.which("pdflatex"):
        head = r"\documentclass{article}\usepackage{booktabs}\begin{document}"
        Path("a.tex").write_text(head + files["ranking.tex"] + r"\end{document}")
        done = subprocess.run(["pdflatex", "-halt-on-error", "a"], capture_output=True, input=b"")
        assert done.returncode == 0


def test_a_long_label_is_never_broken_inside_a_formula():
    label = with_formulas(
        r"a rather long name for it $\alpha + \beta + \gamma + \delta + 1 + 2$ " * 2
    )
    gallery = made(table("r.csv", {"solver": "x"}), renamed={"x": label}).gallery
    lines = gallery.profiles[0].draw().legends[0].get_texts()[0].get_text().splitlines()
    assert len(lines) > 1 and all(line.count("$") % 2 == 0 for line in lines)


def test_settings_that_follow_omega_are_named_with_a_way_to_hold_them():
    words = ["sweep", "BEALE", "--omega", 0.001, "--omega", 0.15, "--jobs", 1]
    done = arqp(*words, "--out", "a.csv")
    fact = "change with omega: eta1 from 0.003 to 0.31, eta2 from 0.03 to 0.31"
    assert fact in " ".join(done.stdout.split()) and fact in report("a.csv")[1]["common.md"]
    flags = re.search(r"To hold them fixed, give (.*)\.", done.stderr)[1].split()
    assert "change with" not in arqp(*words, *flags, "--out", "b.csv").output
    assert len({(row["eta1"], row["eta2"]) for row in read_csv("b.csv")}) == 1


def test_a_rule_for_sigma_is_named_for_itself():
    rules = "--sigma-rule", "classic", "--sigma-rule", "adaptive"
    done = arqp("sweep", "BEALE", *rules, "--jobs", 1, "--json")
    assert "arqp p=2 q=1 sigma_rule=classic" in done.stdout and "change with" not in done.stderr
