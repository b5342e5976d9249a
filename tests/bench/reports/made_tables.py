"""Small result tables for the tests of reports."""

import csv
import re
from pathlib import Path

from conftest import arqp


def table(name, *rows):
    usual = {"problem": "A", "n": 2, "solver": "arqp", "p": 2, "q": 1, "seed": 0, "f": 0.0}
    usual |= {"status": "converged", "message": "", "f_evals": 10, "derivative_evals": 10}
    with open(name, "w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, dict.fromkeys([*usual, *(k for row in rows for k in row)]))
        writer.writeheader()
        writer.writerows(usual | row for row in rows)
    return Path(name)


def theirs(header, *lines, name="theirs.csv"):
    Path(name).write_text("\n".join([header, *lines, ""]), encoding="utf-8")
    return name


def unpadded(text):
    """The text without the blanks that line up a table's source."""
    return re.sub(" +", " ", text)


def report(*words, formats=("md",)):
    """The warnings, and the text of the page and of each exported file by its name."""
    chosen = [word for suffix in formats for word in ("--format", suffix)]
    warnings = arqp("report", *words, "--out", "out/page.html", "--export", "out", *chosen).stderr
    return warnings, {
        path.name: unpadded(path.read_text(encoding="utf-8")) for path in Path("out").glob("*.*")
    }
