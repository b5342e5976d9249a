"""Tables that compile and fit, and figures in which nothing is covered or cut."""

import itertools
import math
import re
import shutil
import subprocess
from pathlib import Path

import click
import pytest
from conftest import arqp
from made_tables import report, table, theirs, unpadded
from matplotlib.backends.backend_agg import FigureCanvasAgg

from arqp_cli.bench.files.histories import write_history
from arqp_cli.bench.files.table import read_table
from arqp_cli.bench.reports import figures
from arqp_cli.bench.reports.markup import escaped, latex
from arqp_cli.bench.reports.profiles import Study
from arqp_cli.bench.reports.report import Choices, Report
from arqp_cli.bench.reports.summary import Summary, TextTable
from arqp_cli.cli.views import print_fields, print_table

NAMES = [
    "[x] *y",
    "*",
    "Müller–Ørsted ą",
    "求解器 😀",
    'a_&%$#{}~^\\|<>"`\a',
    "W" * 90,
    "Привет" * 4,
]


def crowded(solvers, problems):
    lines = [
        f"PROBLEM{i},solver number {k},converged,{seed},{100 + 7 * i + seed}"
        for i, k, seed in itertools.product(range(problems), range(solvers), (0, 1))
    ]
    made = Report(
        read_table(Path(theirs("problem,solver,status,seed,nfev", *lines))), Choices(), []
    )
    return unpadded(latex(made.tables["problems"], f"crowded-{solvers}"))


def full_summary():
    cells = {"variant": "paper", "noise": "adversarial", "certificate": "proved", "f_cost": 1.234}
    cells |= {"derivative_cost": 123.4, "seconds": 0.00123, "audit_violations": 0}
    others = {"variant": "lean", "noise": "random", "status": "settled"}
    return latex(Summary(read_table(table("r.csv", cells, cells | others))).tables()[0], "summary")


def test_latex_is_plain():
    _, files = report(theirs("problem,solver,status,nfev", "A,mine,converged,37"), formats=["tex"])
    text = files["summary.tex"]
    assert (
        "\\toprule\nconfiguration & solved & nfev \\\\\n\\midrule\nmine & 1/1 & 37 \\\\\n" in text
    )
    assert "\\caption{Geometric means" in text and "\\label{tab:summary}" in text


def test_only_a_table_with_too_many_numbers_is_cut():
    assert full_summary().count(r"\caption") == 1
    assert r"PROBLEM0 & \textbf{100.5 (100--101)} & " in crowded(2, 3)
    long = crowded(9, 60)
    assert long.count(r"\begin{longtable}") == 1 and "(9) solver number 8" in long
    parts = crowded(20, 1)
    assert parts.count(r"\caption") == 2 and parts.count("100.5") == 20


def test_characters_in_latex():
    assert escaped("Mü ε≤ 求 ﬁ") == r"M\"u \ensuremath{\varepsilon}\ensuremath{\leq} (U+6C42) fi"
    assert escaped("".join(map(chr, range(1, 0x3000)))).isascii()


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs LaTeX")
@pytest.mark.parametrize("points", [10, 12])
def test_latex_compiles_and_fits(points):
    odd = TextTable(
        NAMES[4], ["name", *NAMES[:3]], [[name, "1", name, "2"] for name in NAMES], NAMES
    )
    letters = TextTable(
        "All",
        ["letter", "n"],
        [[chr(code), "1"] for code in (*range(33, 0x400), *range(0x2000, 0x2270))],
    )
    tables = [full_summary(), crowded(9, 60), crowded(20, 2), latex(odd, "a"), latex(letters, "b")]
    head = rf"\documentclass[{points}pt]{{article}}\usepackage{{booktabs,longtable}}"
    Path("all.tex").write_text("\n".join([head, r"\begin{document}", *tables, r"\end{document}"]))
    done = subprocess.run(
        ["pdflatex", "-halt-on-error", "-draftmode", "all"], capture_output=True, input=b""
    )
    assert done.returncode == 0, done.stdout[-500:]
    assert not re.findall(
        rb"Overfull.*|Float too large|Missing character.*", Path("all.log").read_bytes()
    )


def test_a_band_spans_the_curves_of_single_seeds():
    counts = {("A", 0): 10, ("A", 1): 40, ("B", 0): 10, ("B", 1): 20}
    rows = [{"problem": p, "seed": seed, "f_evals": count} for (p, seed), count in counts.items()]
    made = Report(read_table(table("r.csv", *rows)), Choices(["f_evals"]), [])
    (axes,) = made.gallery.profiles[0].draw().axes
    (band,) = axes.collections[0].get_paths()
    # Seed 0 solves both at τ = 1. Seed 1 solves one at τ = 2, and the other at τ = 4.
    points = (1.5, 0.1), (3, 0.4), (3, 0.6), (4.5, 0.9)
    assert [band.contains_point(point) for point in points] == [True, False, True, False]


@pytest.mark.parametrize(("perturb", "ratios"), [("", [1, 3]), (0.1, [1, 1])])
def test_a_perturbed_start_is_a_contest_of_its_own(perturb, ratios):
    counts = {("x", 0): 10, ("x", 1): 30, ("y", 0): 20, ("y", 1): 60}
    rows = [
        {"solver": name, "seed": seed, "f_evals": count, "perturb": perturb}
        for (name, seed), count in counts.items()
    ]
    first, _ = Study(read_table(table("r.csv", *rows))).performance_profile("f_evals").values()
    assert first.values == ratios


def with_histories():
    rows = [
        {"solver": solver, "problem": problem, "seed": seed, "f0": 9.0, "run": f"r{i}", "nfev": 8}
        for i, (solver, problem, seed) in enumerate(
            itertools.product(["a long name of a solver", "y"], ["../a b", "../a/b"], (0, 1))
        )
    ]
    for row in (found := read_table(table("r.csv", *rows))):
        values = [5.0, 6.0, 1.0] if row["solver"] == "y" else [4.0, 3.0, 1 + 1e-13]
        steps = [(k, k, k, k, 0, f) for k, f in zip((2, 3, 5), values, strict=True)]
        write_history(Path("h"), row, None, steps)
    return Report(found, Choices(["nfev"], histories=Path("h")), [])


def test_each_problem_has_its_f_against_evaluations():
    made = with_histories()
    assert [d.name for d in made.gallery.descents.values()] == [
        "progress/___a_b",
        "progress/___a_b-1",
    ]
    _, line, floor = made.gallery.descents["../a b"].draw().axes[0].lines
    low = floor.get_ydata()[0]
    assert line.get_xydata().tolist() == [[0, 8], [2, 4], [3, 4], [5, low], [8, low]]


def boxes(figure):
    """Where the legends, the axes, and each axis's visible tick labels are."""
    FigureCanvasAgg(figure).draw()
    whole = figure.get_tightbbox()
    assert whole.x0 >= 0 <= whole.y0 and (whole.p1 <= figure.get_size_inches() + 0.01).all()
    legends = [*figure.legends, *filter(None, (axes.get_legend() for axes in figure.axes))]
    yield [part.get_window_extent() for part in (*legends, *figure.axes, *figure.texts)]
    for axis in (axis for axes in figure.axes for axis in (axes.xaxis, axes.yaxis)):
        low, high = sorted(axis.get_view_interval())
        ticks = [*axis.get_major_ticks(), *axis.get_minor_ticks()]
        shown = [t.label1 for t in ticks if low <= t.get_loc() <= high and t.label1.get_visible()]
        yield [label.get_window_extent() for label in shown if label.get_text()]


def assert_clear(figure):
    for group in boxes(figure):
        assert not any(a.overlaps(b) for a, b in itertools.combinations(group, 2))


def test_a_reports_figures_are_clear_and_name_their_tolerance():
    made = with_histories()
    drawn = {each.name: each.draw() for each in made.gallery.drawings}
    for name in "seeds", "performance-nfev", "decrease-data-1e-3", "progress/___a_b":
        assert_clear(drawn[name])
    titles = {name[-4:]: f.axes[0].get_title() for name, f in drawn.items() if "decrease" in name}
    assert len(titles) == 4 and all(tolerance in title for tolerance, title in titles.items())


@pytest.mark.parametrize("growth", [1, 1.1, 1.5, 1e9])
def test_the_run_plot_is_clear(growth):
    trace = [
        {"iteration": k, "kind": "unsuccessful", "f": 0.5**k, "sigma": 130 * growth**k}
        | {"measure1": 1.0, "measure2": math.nan, "tol": 0.1, "f_accuracy": 0.1**k}
        | {"accuracy1": 0.1, "accuracy2": 1e-4, "accuracy3": None if k else 1e-8}
        for k in range(10)
    ]
    figure = figures.history("A", trace, (1e-5, 1e-3), 3)
    assert_clear(figure)
    low, high = figure.axes[2].get_ylim()
    assert sum(low <= tick <= high for tick in figure.axes[2].get_yticks()) >= 2


def test_a_plot_shows_in_a_notebook():
    assert figures.history("A", [], (1e-5,), 2)._repr_png_().startswith(b"\x89PNG")


def test_a_piped_summary_keeps_to_80_columns_and_every_number(capsys):
    header = ["configuration", *(f"heading{i}" for i in range(9))]
    print_table(
        TextTable("Title", header, [["name " * 9, *map(str, range(100, 109))]], ["a " * 60])
    )
    print_fields({"status": click.style("stalled", fg="red") + " because" * 30})
    output = capsys.readouterr().out
    assert max(map(len, output.splitlines())) <= 80
    assert re.findall(r"\d{3}", output) == list(map(str, range(100, 109)))


def test_help_cuts_nothing_short():
    assert "..." not in arqp("--help").stdout.partition("Commands:")[2]
