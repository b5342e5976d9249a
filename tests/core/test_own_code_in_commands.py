"""The user's variant and solver in the commands: options, stale rows, and isolation."""

import json
from pathlib import Path

import pytest
from conftest import arqp, process, read_csv, solved

from arqp_cli.support.own_code import options_text, parse_options, values_of

MINE = """
from arqp_cli import Variant

class Halving(Variant):
    def __init__(self, factor=2.0):
        self.factor, self.calls = factor, 0

    def next_sigma(self, trial):
        self.calls += 1
        assert self.calls > 1 or list(trial.x) == list(trial.model.x)
        return trial.sigma / self.factor if trial.accepted else trial.sigma * self.factor

class Plain(Variant):
    pass

class Needy(Variant):
    def __init__(self, size): ...

class Faulty(Variant):
    def next_sigma(self, trial):
        return -1.0 if len(trial.x) == 3 else super().next_sigma(trial)

class Raising(Variant):
    def step(self, model):
        return model.nothing

instance = Plain()

def descend(fun, x0, jac, rate=1e-3, steps=3):
    for _ in range(steps):
        x0 = x0 - rate * jac(x0)
    return x0
"""
PATCH = """
from arqp_cli import Variant
from arqp_cli.methods.paper import Paper

usual = Paper.next_sigma
Paper.next_sigma = lambda *given: 50 * usual(*given)

class Mine(Variant):
    pass

def solve(fun, x0):
    return x0

problem = dict(fun=lambda x: x @ x, x0=[1.0])
"""
SWEEP = ["--source", "embedded", "--out", "r.csv", "--jobs", 1]
HALVING = ["--variant", "Mine.py:Halving"]


@pytest.fixture(autouse=True)
def files(in_empty_folder):
    Path("Mine.py").write_text(MINE)


def test_solve_says_where_a_variant_departs():
    done = arqp("solve", "ROSENBR", *HALVING, "--audit")
    assert "sigma interval" in done.stderr and "bound does not apply" in " ".join(
        done.stdout.split()
    )
    assert solved("ROSENBR", *HALVING)["iteration_bound"] is None
    row = solved("ROSENBR", *HALVING, "--option", "factor=3", "--audit")
    assert (row["variant"], row["options"]) == ("Mine.py:Halving", "factor=3")
    assert (row["departures"], row["audit_violations"]) == (0, 0) and row["iteration_bound"] > 0


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("--variant none.py:X", "none.py: no such file"),
        ("--variant Mine.py:Other", "does not define 'Other'"),
        ("--variant Mine.py:descend", "must be a subclass"),
        ("--variant Mine.py:Needy", "'size'; give it with --option"),
        (
            "--variant Mine.py:Halving --option factr=3",
            "factr is not known: Mine.py:Halving takes f",
        ),
        ("--variant Mine.py:Halving --option factor", "NAME=VALUE"),
        ("--variant Mine.py:instance --option a=1", "is an instance"),
        ("--variant Mine.py:Faulty", "Faulty.next_sigma returns must be a finite σ above 0"),
        ("--variant Mine.py:Raising", "Mine.py:Raising raised AttributeError"),
        ("--solver Mine.py:descend --option jac=1", "arqp passes that argument"),
        ("--solver Mine.py:descend --option rat=1", "rat is not known"),
        ("--option a=1", "none is named"),
        ("--variant Mine.py:Plain --trace Mine.py --force", "Mine.py"),
    ],
)
def test_bad_input(words, cause):
    assert cause in arqp("solve", "HELIX", *words.split(), status=2).stderr
    assert Path("Mine.py").read_text() == MINE


def test_a_bad_answer_costs_one_row():
    arqp("sweep", "BEALE", "HELIX", "CUBE", "--variant", "Mine.py:Faulty", *SWEEP)
    rows = read_csv("r.csv")
    assert [row["status"] for row in rows] == ["converged", "crashed", "converged"]
    assert "σ above 0, not -1.0" in rows[1]["message"]


def test_options_make_a_grid_for_those_that_take_them():
    words = ["sweep", "BEALE", *SWEEP, "--variant", "paper", *HALVING, "--variant", "Mine.py:Plain"]
    words += ["--solver", "arqp", "--solver", "Mine.py:descend"]
    options = ["factor=3", "factor=1e1", "steps=5", "rate=0.001", "factor=10.0"]
    done = arqp(*words, *(f"--option={each}" for each in options), "--json")
    assert [each["configuration"] for each in json.loads(done.stdout)["configurations"]] == [
        "Mine.py:descend",
        "arqp p=2 q=1 Mine.py:Halving factor=10.0 random",
        "arqp p=2 q=1 Mine.py:Halving factor=3 random",
        "arqp p=2 q=1 Mine.py:Plain random",
        "arqp p=2 q=1 paper random",
    ]
    rows = {row["options"]: row for row in read_csv("r.csv")}
    assert rows["rate=0.001 steps=5"]["njev"] == "5"
    alone = solved("BEALE", *HALVING, "--option", "factor=3", "--time-limit", 600)
    assert (rows["factor=3"]["run"], int(rows["factor=3"]["nfev"])) == (alone["run"], alone["nfev"])
    assert rows["factor=3"]["phi"] != rows["factor=10.0"]["phi"]
    again = arqp(*words, *(f"--option={each}" for each in reversed(options)))
    assert "5 are there already" in again.stderr
    assert "5 matched runs" in arqp("compare", "r.csv", "r.csv").stdout
    assert "1 matched run" in arqp("compare", "r.csv", "r.csv", "--where", "factor=10").stdout
    assert "size is not known" in arqp(*words, "--option", "size=1", status=2).stderr


def test_a_solver_that_takes_any_keyword_is_said_to_get_the_variant_s():
    Path("any.py").write_text("def solve(fun, x0, **options):\n    return [options['factor']] * 2")
    words = [*HALVING, "--solver", "arqp", "--solver", "any.py:solve", "--option", "factor=1"]
    with pytest.warns(UserWarning, match="any.py:solve does not limit its keywords"):
        done = arqp("sweep", "ROSENBR", *SWEEP, *words, "--max-iter", 20)
    assert read_csv("r.csv")[1]["status"] == "converged"
    assert "Departures from the paper's conditions: 1 run of" in " ".join(done.stdout.split())


def test_the_values_of_options():
    words = [
        "a=3",
        "b=1e-3",
        "c=false",
        "d=two words",
        "e=(1, 2)",
        "f='7'",
        "max-iter=None",
        "g=x=y",
    ]
    text = options_text({name: values[0] for name, values in parse_options(words).items()})
    assert list(values_of(text).values()) == [
        3,
        0.001,
        False,
        "two words",
        (1, 2),
        "7",
        "x=y",
        None,
    ]
    assert list(values_of(text)) == [*"abcdefg", "max_iter"]


def test_an_edit_makes_the_variant_s_rows_stale():
    words = ["sweep", "BEALE", *SWEEP, "--variant", "paper", *HALVING]
    arqp(*words)
    Path("Mine.py").write_text(MINE.replace("2.0", "5.0"))
    assert "1 will be run again, since they are stale: Mine.py:Halving" in arqp(*words).stderr
    assert [row["variant"] for row in read_csv("r.csv")] == ["paper", *["Mine.py:Halving"] * 2]
    with pytest.warns(UserWarning, match="1 stale rows.*Mine.py:Halving"):
        assert "2 matched runs" in arqp("compare", "r.csv", "r.csv").stdout


@pytest.mark.parametrize(
    "words",
    [
        "--variant patch.py:Mine --variant paper --variant Mine.py:Plain",
        "--solver patch.py:solve --solver arqp --variant paper --variant Mine.py:Plain",
        "patch.py:problem --variant paper --variant Mine.py:Plain",
    ],
)
def test_a_file_that_patches_arqp_changes_no_other_row(words):
    Path("patch.py").write_text(PATCH)
    arqp("sweep", *words.split(), "BEALE", "ROSENBR", *SWEEP)
    for name in "BEALE", "ROSENBR":
        rows = [row for row in read_csv("r.csv") if row["problem"] == name]
        counts = {row["variant"]: int(row["nfev"]) for row in rows}
        assert counts["paper"] == counts["Mine.py:Plain"] == solved(name)["nfev"]
        assert counts.get("patch.py:Mine") != counts["paper"]


def test_two_files_may_have_helpers_of_one_name():
    for folder, factor in ("a", 3), ("b", 10):
        Path(folder).mkdir()
        Path(folder, "helper.py").write_text(f"FACTOR = {factor}")
        Path(folder, "v.py").write_text("import helper\n" + MINE.replace("2.0", "helper.FACTOR"))
    arqp("sweep", "ROSENBR", *SWEEP, "--variant", "a/v.py:Halving", "--variant", "b/v.py:Halving")
    assert [int(row["nfev"]) for row in read_csv("r.csv")] == [
        solved("ROSENBR", *HALVING, "--option", f"factor={factor}")["nfev"] for factor in (3, 10)
    ]


@pytest.mark.parametrize(("factor", "has_bound"), [(3, True), (2, False)])
def test_complexity_gives_a_bound_only_within_the_paper(factor, has_bound):
    words = [
        "complexity",
        "ROSENBR",
        "--eps",
        "1e-2,1e-4",
        *HALVING,
        "--option",
        f"factor={factor}",
    ]
    rows = json.loads(arqp(*words, "--json").stdout)["rows"]
    assert [row["log10_f_evals_bound"] is not None for row in rows] == [has_bound] * 2
    assert ("no bound applies" in arqp(*words).stdout) != has_bound


def test_the_worst_case_takes_a_variant():
    words = ["complexity", "--worst-case", "--eps", "0.1,0.05", "--json"]
    ours, paper = process(*words, "--variant", "Mine.py:Plain"), process(*words)
    assert json.loads(ours.stdout)["fitted_exponent"] == json.loads(paper.stdout)["fitted_exponent"]
