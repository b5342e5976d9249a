"""The docstrings describe the whole public surface, and a setting is declared in one place."""

import doctest
import importlib
import inspect
import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from conftest import ROOT, arqp
from scipy.optimize import rosen

import arqp_cli
from arqp_cli import Adjustable, Oracle, Variant, least_squares, minimize
from arqp_cli.core.variant import HOOKS
from arqp_cli.runs.columns import COLUMNS
from arqp_cli.settings.record import OPTIONS

PUBLIC = [*arqp_cli.__all__, "ArqpOptimizer"]
METHODS = [Oracle.evaluate, *(getattr(Variant, hook) for hook in HOOKS)]


def public(name):
    if name in arqp_cli.__all__:
        return getattr(arqp_cli, name)
    pytest.importorskip("pypesto")
    return getattr(importlib.import_module("arqp_cli.pypesto"), name)


def described(subject, *titles, indent=""):
    """The names that these sections of a NumPy-style docstring list."""
    parts = re.split(r"^([\w ]+)\n-+\n", inspect.getdoc(subject), flags=re.MULTILINE)
    sections = dict(zip(parts[1::2], parts[2::2], strict=True))
    text = "".join(sections.get(title, "") for title in titles)
    lines = re.findall(rf"^{indent}\**(\w+(?:, \w+)*)(?: :.*)?$", text, re.MULTILINE)
    return [name for line in lines for name in line.split(", ")]


@pytest.mark.parametrize("name", PUBLIC)
def test_the_example_runs(name):
    test = doctest.DocTestParser().get_doctest(inspect.getdoc(public(name)), {}, name, None, None)
    failed, tried = doctest.DocTestRunner().run(test)
    assert tried and not failed


@pytest.mark.parametrize(
    "subject", [*(n for n in PUBLIC if n not in ("InputError", "Oracle")), *METHODS]
)
def test_each_parameter_is_described_once(subject):
    subject = public(subject) if isinstance(subject, str) else subject
    names = [name for name in inspect.signature(subject).parameters if name != "self"]
    assert sorted(described(subject, "Parameters", "Other Parameters")) == sorted(names)


def test_the_fields_are_those_that_results_have():
    plain = minimize(rosen, [0, 0], journal="calls.journal", audit=True)
    simulated = minimize(Adjustable(lambda x, tol: (x @ x, 2 * x), jac=True), [1.0])
    fit = least_squares(Adjustable(lambda x, tol: np.exp(x) - [1, 2, 4]), [0.0])
    fields = set(described(minimize, "Returns", indent="    "))
    of_a_fit = set(described(least_squares, "Returns", indent="    "))
    assert all(hasattr(plain, name) or hasattr(simulated, name) for name in fields)
    assert all(hasattr(fit, name) for name in of_a_fit)
    assert {*plain, *simulated} - COLUMNS.keys() <= fields
    assert fit.keys() - COLUMNS.keys() <= fields | of_a_fit


def test_the_reference_has_every_name_and_command():
    pages = {page.stem: page.read_text("utf-8") for page in (ROOT / "docs/reference").iterdir()}
    assert sorted(re.findall(r"<!-- python: (\w+)", pages["python"])) == sorted(PUBLIC)
    commands = re.findall(r"^  (\w+) ", arqp("--help").stdout.partition("Commands:")[2], re.M)
    assert sorted(re.findall(r"<!-- command: (\w+)", pages["commands"])) == commands
    headings = {each.heading for each in OPTIONS.values()}
    assert set(re.findall(r"<!-- settings: (.*) -->", pages["options"])) == headings


def test_help_lists_no_argument_among_the_flags():
    assert "\n  NAME\n" not in arqp("solve", "--help").stdout


def test_help_shows_the_usual_flags_and_help_all_every_one():
    usual, every = (arqp("solve", word).stdout for word in ("--help", "--help-all"))
    assert len(usual.splitlines()) <= 62 and "--omega" in usual and "--gamma1" not in usual
    flags = (f"--{name.replace('_', '-')} " for name, each in OPTIONS.items() if each.has_flag)
    assert all(flag in every for flag in flags)


def test_the_reference_reads_as_plain_markdown():
    for name, words in (
        ("python", "`x0` (array"),
        ("options", "`--eta1`"),
        ("commands", "`--jobs N`"),
    ):
        text = (ROOT / "docs/reference" / f"{name}.md").read_text("utf-8")
        assert words in text and "```{" not in text


def test_a_new_setting_takes_one_edit():
    # A copy of the package in the working directory is imported first.
    shutil.copytree(ROOT / "arqp_cli", "arqp_cli", ignore=shutil.ignore_patterns("*.pyc"))
    source = Path("arqp_cli/settings/record.py")
    field = '    patience: int = setting(int, "Steps to wait.", LIMITS, 7)\n'
    text = source.read_text("utf-8")
    source.write_text(text.replace("    max_iter: int =", f"{field}    max_iter: int ="), "utf-8")

    def output(*words):
        return subprocess.check_output([sys.executable, *words], encoding="utf-8")

    flags = output("-m", "arqp_cli", "solve", "--help-all")
    assert re.search(r"--patience INTEGER +Steps to wait. +\[default: 7\]", flags)
    words = ["solve", "ROSENBR", "--source", "embedded", "--patience", "3", "--json"]
    assert json.loads(output("-m", "arqp_cli", *words))["patience"] == 3
    program = "from arqp_cli import *; minimize(lambda x: x @ x, [1], patience=3); help(minimize)"
    assert re.search(r"patience : int, optional\s+Steps to wait. Default: 7", output("-c", program))
