"""`make benchmark` can renew every table of figures in the manual."""

import math
import re
import subprocess
import sys

import pytest
import tables
from conftest import ROOT
from headline import headline

BENCHMARKS = ROOT / "benchmarks"


def test_each_table_has_a_script_that_is_run_as_the_manual_says():
    listing = "import renew; print(*renew.COMMANDS, sep='\\n')"
    commands = subprocess.check_output([sys.executable, "-c", listing], cwd=BENCHMARKS, text=True)
    scripts = {command.split()[0] for command in commands.splitlines()}
    code = "".join((BENCHMARKS / script).read_text("utf-8") for script in scripts)
    published = set(re.findall(r'publish\(\s*"([a-z-]+)"', code))
    published |= {name for name, *_ in headline(tables.in_manual())}
    assert published == tables.in_manual().keys()
    manual = "".join(page.read_text("utf-8") for page in tables.pages())
    named = {text for text in re.findall(r"`(\w+\.py[^`]*)`", manual) if text.split()[0] in scripts}
    unnamed = {"accuracy_figure.py", "tutorials.py", "headline.py"}
    assert named == set(commands.splitlines()) - unnamed


def test_each_script_finds_what_it_imports():
    names = ", ".join(path.stem for path in BENCHMARKS.glob("*.py"))
    words = [sys.executable, "-c", f"import {names}"]
    done = subprocess.run(words, cwd=BENCHMARKS, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("name", tables.in_manual())
def test_a_cell_of_figures_has_one_number(name):
    header, *rows = tables.in_manual()[name]
    assert rows and {len(row) for row in rows} == {len(header)}
    figures = [cell for row in rows for cell in row if not re.search(r"[A-Za-z]{2}|×", cell)]
    assert [cell for cell in figures if len(cell.split()) > 1 and "=" not in cell] == []


def test_the_readme_repeats_the_benchmarks():
    manual = tables.in_manual()
    for name, header, rows in headline(manual):
        assert manual[name] == [header, *rows]


def test_a_table_is_replaced_and_the_text_around_it_is_kept(tmp_path, monkeypatch):
    page = tmp_path / "page.md"
    page.write_text("Before.\n\n<!-- table: a -->\n| old |\n|--:|\n| 1 |\n\nAfter.\n")
    monkeypatch.setattr(tables, "pages", lambda: [page])
    rows = [["few", 12345, 0.0612], ["many", math.nan, 1.004]]
    output = (
        f"noise\n{tables.marked('a', ['', 'n', 'ratio'], rows)}\n{tables.marked('b', [''], [[1]])}"
    )
    assert tables.copy_into_manual(output) == ["b"]
    table = "| | n | ratio |\n|---|--:|--:|\n| few | 12,345 | 0.061 |\n| many | | 1.00 |\n"
    assert page.read_text() == f"Before.\n\n<!-- table: a -->\n{table}\nAfter.\n"
