import json

import numpy as np
import pytest
from conftest import ROOT, arqp

from arqp_cli import InputError, load_problem
from arqp_cli.bench.files.lists import targets_of
from arqp_cli.problems.loading import entries


@pytest.mark.parametrize(
    ("written", "name"),
    [
        ("rosenbr", "ROSENBR"),
        ("Rosenbr.sif", "ROSENBR"),
        ("10FOLDTRLS", "n10FOLDTRLS"),
        ("BA-L1SPLS", "BAmL1SPLS"),
    ],
)
def test_spellings(written, name):
    assert load_problem(written, "embedded").name == name


@pytest.mark.parametrize(
    ("name", "params", "cause"),
    [
        ("ROSENBROCK", {}, "did you mean ROSENBR"),
        ("../../etc/passwd", {}, "unknown problem"),
        ("HS71", {}, "has constraints"),
        ("GENROSE", {"M": 3}, "no parameter M; it has N"),
        ("GENROSE", {"N": 2.5}, "whole number"),
        ("GENROSE", {"N": 0}, "N=0"),
        ("POWELLSG", {"N": 5}, "do not fit"),
        ("ARWHEAD", {"N": 10**11}, "GB of memory"),
        ("HILBERTB", {"N": 10**6}, "GB of memory"),
    ],
)
def test_refusals_name_the_cause(name, params, cause):
    with pytest.raises(InputError, match=cause):
        load_problem(name, "embedded", params)


def test_bounds_and_a_start_outside_them():
    problem = load_problem("HS2", "embedded")
    assert (problem.lower.tolist(), problem.upper.tolist()) == ([-np.inf, 1.5], [np.inf] * 2)
    assert problem.x0.tolist() == [-2, 1]


def test_fixed_variables_leave_the_bounds():
    # x1 is free, x2 ≥ 1, −1e10 ≤ x3 ≤ 1 and x4 = 2.
    problem = load_problem("ALLINIT", "embedded")
    assert problem.lower.tolist() == [-np.inf, 1, -1e10]
    assert problem.upper.tolist() == [np.inf, np.inf, 1]


def test_info_counts_the_bounds():
    facts = json.loads(arqp("info", "HS2", "--source", "embedded", "--json").stdout)
    assert [facts[key] for key in ("lower_bounds", "upper_bounds", "x0_outside")] == [1, 0, 1]
    assert "1 lower and 0 upper" in arqp("info", "HS2", "--source", "embedded").stdout


def test_the_bounded_list_is_found_by_name():
    names = {target.name for target in targets_of(["bounded"], "embedded", {}, False)}
    assert len(names) == 143
    assert names < {entry.name for entry in entries("embedded", "bounded")}
    assert "BIGGS3" not in names


def test_dropped_bounds():
    problem = load_problem("HS2", "embedded", drop_bounds=True)
    assert np.isinf([problem.lower, problem.upper]).all()
    assert problem.x0.tolist() == [-2, 1]
    assert problem.directional([2.0, -3.0], [0, 0], 0) == 100 * (-3 - 4) ** 2 + 1


def test_fixed_variables_are_held():
    # BIGGS3 is BIGGS6 with three variables fixed at their optimal values.
    held, free = load_problem("BIGGS3", "embedded"), load_problem("BIGGS6", "embedded")
    assert held.n == 3
    value = free.value(np.array([2.0, 3.0, 1.0, 6.0, 4.0, 3.0]))
    assert held.value(np.array([2.0, 3.0, 6.0])) == pytest.approx(value)


def test_a_later_parameter_alone():
    problem = load_problem("INDEF", "embedded", {"alpha": 2})
    x = problem.x0
    assert problem.value(x) == pytest.approx(x.sum() + 2 * np.cos(2 * x[1:-1] - x[0] - x[-1]).sum())


@pytest.mark.parametrize("damage", [b"", b"PK\x03\x04 torn", b"text"])
def test_a_damaged_cache_entry_is_built_again(tmp_path, monkeypatch, damage):
    monkeypatch.setenv("ARQP_CACHE", str(tmp_path))
    load_problem("ROSENBR", "embedded")
    (entry,) = tmp_path.rglob("*.npz")
    entry.write_bytes(damage)
    assert load_problem("ROSENBR", "embedded").value(np.array([-1.2, 1.0])) == pytest.approx(24.2)
    assert entry.stat().st_size > 1000


def test_a_cache_that_cannot_be_written_is_no_obstacle(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("ARQP_CACHE", str(tmp_path / "file"))
    assert load_problem("BEALE", "embedded").n == 2


@pytest.mark.parametrize(("name", "least"), [("list", 40), ("unconstrained", 248), ("large", 30)])
def test_the_shipped_lists(name, least):
    assert len(targets_of([str(ROOT / "problems" / f"{name}.txt")], "embedded", {}, False)) >= least
