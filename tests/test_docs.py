"""The manual's examples run and print what it shows, and its links and tables match the product."""

import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import tutorials
from conftest import ROOT, arqp, read_csv
from scipy.optimize import rosen
from tables import pages

from arqp_cli import least_squares, minimize
from arqp_cli.api.fit_result import SCIPY_CODES
from arqp_cli.api.running import STATUS_CODES
from arqp_cli.runs.columns import COLUMNS
from arqp_cli.settings.record import SETTINGS
from arqp_cli.support.status import Status

DOCS = ROOT / "docs"
NUMBER = re.compile(r"(?<![\w\[])\d+\.?\d*(?:e[-+]\d+)?")


def name_of(page):
    return str(page.relative_to(ROOT))


def has_examples(page):
    return any(language in ("python", "sh") for language, _ in tutorials.blocks(page))


def is_alike(shown, printed):
    """The words are the same. Another BLAS may move a count a little, and a tiny number much.

    A page may leave off a table's last column, which holds times.
    """
    printed = re.sub(r"  +(seconds|0\.\d+)$", "", printed) if "   " in shown else printed
    if NUMBER.sub("#", shown).split() != NUMBER.sub("#", printed).split():
        return False
    if "not determined" in shown:
        # Rounding decides where a fit ends along a flat direction.
        return True
    numbers = ([float(word) for word in NUMBER.findall(line)] for line in (shown, printed))
    return np.allclose(*numbers, rtol=0.05, atol=1e-5)


@pytest.mark.parametrize("page", [*filter(has_examples, pages())], ids=name_of)
def test_examples(page):
    if page not in tutorials.TUTORIALS:
        shutil.copytree(ROOT / "examples", "examples")
    for printed, shown in tutorials.follow(page, lambda *words: arqp(*words).stdout):
        for line in shown.splitlines():
            assert any(is_alike(line, each) for each in printed.splitlines()), (line, printed)
    for name in tutorials.pictures_of(page):
        assert any(Path().rglob(name))
    if Path("study.csv").exists() and page.name != "README.md":
        assert {row["status"] for row in read_csv("study.csv")} == {"converged"}


def test_an_outdated_output_is_noticed():
    assert is_alike("x[0]: 0.786 ± 0.036, φ = 8e-09", "x[0]:  0.787 ± 0.036, φ = 3e-12")
    assert not is_alike("x[0]: 0.786 ± 0.036", "x[0]: 0.786 ± 0.05")
    assert not is_alike("proved: 1", "estimated: 1")


@pytest.mark.parametrize("page", pages(), ids=name_of)
def test_links_work_in_plain_markdown(page):
    for link in re.findall(r"\]\((?!https:)(.*?)\)", page.read_text(encoding="utf-8")):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        assert target.exists(), link
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            words = [re.sub(r"[^\w -]", "", title.lower()) for title in titles]
            assert anchor in [title.replace(" ", "-") for title in words], link


def test_the_readme_links_to_every_page():
    linked = re.findall(r"\]\((docs/[\w/-]+\.md)", (ROOT / "README.md").read_text(encoding="utf-8"))
    assert set(map(name_of, pages())) - set(linked) == {"README.md", "docs/index.md"}


def test_every_column_is_described():
    text = (DOCS / "reference" / "columns.md").read_text(encoding="utf-8")
    names = [name for name in COLUMNS.keys() - SETTINGS.keys() if not re.match(r"d\d_", name)]
    assert [name for name in names if f"`{name}`" not in text] == []


def test_every_status_has_both_its_numbers():
    text = (DOCS / "results.md").read_text(encoding="utf-8").replace("−", "-")
    rows = re.findall(r"^\| `(\w+)` \|.*\| ?(-?\d*) \| ?(-?\d*) \|$", text, re.MULTILINE)
    shown = {name: [int(word) for word in numbers if word] for name, *numbers in rows}
    assert shown.keys() == set(Status)
    for status in STATUS_CODES.keys() - {Status.SETTLED}:
        assert shown[status] == [STATUS_CODES[status], SCIPY_CODES.get(status, -1)]
    settled = minimize(rosen, [0, 0], fatol=1e-3), least_squares(lambda x: x[0] ** 2 - [1, 2], [1])
    assert [(each.reason, each.status) for each in settled] == [
        ("settled", number) for number in shown["settled"]
    ]
