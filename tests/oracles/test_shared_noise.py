"""Noise that every solver of a study gets alike."""

import json
from pathlib import Path

import numpy as np
import pytest
from conftest import arqp, read_csv, solved
from scipy import optimize, sparse

from arqp_cli import Estimate, InputError, load_problem, minimize
from arqp_cli.evaluation.evaluator import Evaluator
from arqp_cli.numerics.tensors import public_form
from arqp_cli.oracles.choice import oracle_for
from arqp_cli.settings.defaults import settings_for

OWN = """
import numpy as np
from arqp_cli import Estimate, Variant

class Scaled:
    def __init__(self, share=0.5):
        self.share = share

    def __call__(self, value, order, accuracy, rng):
        size = np.linalg.norm(np.ravel(value))
        error = self.share * min(accuracy + 1e-9, size) * rng.uniform(-1, 1)
        return Estimate(value * (1 + error / (size or 1)), abs(error) + 1e-15 * size)

class Bare:
    def __call__(self, value, order, accuracy, rng):
        return value

class Thirds(Variant):
    def __init__(self, factor=3):
        self.factor = factor

    def next_sigma(self, trial):
        return trial.sigma / self.factor if trial.accepted else trial.sigma * self.factor

def first_gradient(fun, x0, jac):
    return {"x": x0, "stats": {"first": jac(x0)[0], "second": jac(x0)[0]}}
"""
SWEEP = "sweep", "--source", "embedded", "--out", "t.csv"


@pytest.fixture(autouse=True)
def own_file(in_empty_folder):
    Path("Own.py").write_text(OWN)


def errors(order, count, accuracy=0.0, problem="BARD", params=None, **settings):
    """The true value, each answer's error, and the answers."""
    problem = load_problem(problem, "embedded", params)
    oracle = oracle_for(Evaluator(problem), settings_for(settings))
    x = problem.x0
    true = problem.tensor(x, order) if order else problem.value(x)
    answers = [oracle.evaluate(x, order, accuracy) for _ in range(count)]
    values = [public_form(each.value, order) for each in answers]
    values = [each.toarray() if sparse.issparse(each) else each for each in values]
    return true, np.array(values) - true, answers


@pytest.mark.parametrize("order", range(4))
def test_relative_noise_is_normal_in_each_entry_whatever_is_asked(order):
    true, found, answers = errors(order, 1500, accuracy=1e-9, noise_level=0.1)
    shares = found.reshape(1500, -1)[:, np.ravel(true) != 0] / np.ravel(true)[np.ravel(true) != 0]
    assert shares.std(axis=0) == pytest.approx(0.1, rel=0.1)
    assert abs(shares.mean(axis=0)).max() < 0.012
    assert not any(each.guaranteed for each in answers)
    if order > 1:
        assert found == pytest.approx(found.swapaxes(1, 2))


def test_relative_noise_keeps_a_sparse_pattern():
    true, found, _ = errors(2, 3, problem="GENROSE", params={"N": 200}, noise_level=0.1)
    assert ((found != 0) == (true != 0)).all() and (found == found.swapaxes(1, 2)).all()


@pytest.mark.parametrize(("order", "floor"), [(0, 1e-6), (1, 1e-3), (2, 0.1)])
def test_no_answer_is_finer_than_its_floor(order, floor):
    _, found, answers = errors(order, 30, noise_floor=[1e-6, 1e-3, 0.1])
    sizes = [np.linalg.norm(np.atleast_1d(each), 2) for each in found]
    assert floor * 0.49 < min(sizes) and max(sizes) <= floor
    assert all(each.bound == floor and each.guaranteed for each in answers)


def test_exact_orders_escape_the_noise():
    assert not errors(1, 3, noise_level=0.1, noise_floor=0.1, exact_orders=[1])[1].any()


def test_bounds_break_with_the_given_chance():
    _, found, answers = errors(1, 2000, accuracy=0.01, failure_probability=0.2)
    assert (np.linalg.norm(found, axis=1) > 0.01).mean() == pytest.approx(0.2, abs=0.03)
    assert not any(each.guaranteed for each in answers)


def test_a_floor_below_eps_allows_a_proof_and_one_above_does_not():
    assert solved("BEALE", "--noise-floor", "1e-9")["certificate"] == "proved"
    row = solved("BEALE", "--noise-floor", "1e-2", status=1)
    assert row["status"] == "accuracy_floor" and row["grad_norm"] > 1e-5


@pytest.mark.parametrize("flags", ["--noise-level 0.01", "--failure-probability 0.2"])
def test_nothing_is_proved_on_bounds_that_may_fail(flags):
    solvers = "--solver arqp --solver trust-exact --seeds 3"
    arqp(*SWEEP, "BEALE", "HELIX", *flags.split(), *solvers.split())
    rows = [row for row in read_csv("t.csv") if row["status"] == "converged"]
    assert {row["solver"] for row in rows} == {"arqp", "trust-exact"}
    assert all(r["certificate"] == "estimated" and float(r["grad_norm"]) <= 1e-5 for r in rows)


def test_a_noise_that_hides_the_gradient_gets_no_success():
    def shrunk(value, order, accuracy, rng):
        return Estimate(value * (1e-9 if order == 1 else 1), 0.0)

    result = minimize(load_problem("BEALE", "embedded"), noise=shrunk)
    assert result.reason == "stalled" and "true ones are not" in result.message


def test_each_solver_gets_the_same_draws_and_each_call_a_new_one():
    flags = "--noise-level 0.1 --solver Own.py:first_gradient --seeds 2"
    arqp(*SWEEP, "BARD", *flags.split())
    for row in read_csv("t.csv"):
        true, found, _ = errors(1, 2, noise_level=0.1, seed=int(row["seed"]))
        drawn = [float(row["stat_first"]), float(row["stat_second"])]
        assert drawn == pytest.approx(true[0] + found[:, 0]) and row["d1_evals"] == "2"
        assert float(row["grad_norm"]) == pytest.approx(np.linalg.norm(true))


def test_options_reach_the_noise_and_the_variant():
    flags = "--noise Own.py:Scaled --variant paper --variant Own.py:Thirds"
    options = "--option share=0.1 --option share=0.9 --option factor=4"
    arqp(*SWEEP, "BEALE", *flags.split(), *options.split())
    rows = read_csv("t.csv")
    expected = {"share=0.1", "share=0.9", "factor=4 share=0.1", "factor=4 share=0.9"}
    assert {row["options"] for row in rows} == expected
    assert {(row["noise"], row["certificate"]) for row in rows} == {("Own.py:Scaled", "proved")}
    assert "4 are there already" in arqp(*SWEEP, "BEALE", *flags.split(), *options.split()).stderr
    words = "solve BEALE --noise Own.py:Scaled --variant Own.py:Thirds --option shar=1"
    assert "--option shar is not known" in arqp(*words.split(), status=2).stderr


def test_an_edited_noise_makes_its_rows_stale():
    arqp(*SWEEP, "BEALE", "--noise", "Own.py:Scaled")
    Path("Own.py").write_text(OWN.replace("0.5", "0.4"))
    assert "stale" in arqp(*SWEEP, "BEALE", "--noise", "Own.py:Scaled").stderr


def test_a_bad_answer_costs_one_row():
    arqp(*SWEEP, "BEALE", "--noise", "Own.py:Bare", "--noise", "random")
    rows = {row["noise"]: row for row in read_csv("t.csv")}
    assert (rows["Own.py:Bare"]["status"], rows["random"]["status"]) == ("crashed", "converged")
    assert "must return Estimate(value, bound)" in rows["Own.py:Bare"]["message"]


@pytest.mark.parametrize(
    ("answer", "words"),
    [
        (lambda value: Estimate(np.zeros(7), 0.0), "shape"),
        (lambda value: Estimate(value, -1.0), "at least 0"),
        (lambda value: Estimate(value * np.nan, 1.0), "finite"),
    ],
)
def test_bad_answers_are_named(answer, words):
    with pytest.raises(InputError, match=f"the noise .*order 1.*{words}"):
        minimize(load_problem("BEALE", "embedded"), noise=lambda value, *_: answer(value))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"noise": "relative"}, "needs a level"),
        ({"noise_level": -1}, "at least 0"),
        ({"noise_floor": [0, np.inf]}, "finite"),
        ({"failure_probability": 1}, r"\[0, 1\)"),
        ({"noise": "pink"}, "must be one of"),
    ],
)
def test_bad_settings(options, words):
    with pytest.raises(InputError, match=words):
        minimize(optimize.rosen, [0, 0], **options)


@pytest.mark.parametrize("solver", ["arqp", "bfgs"])
def test_the_users_function_gets_it_from_python(solver):
    given = {"jac": optimize.rosen_der, "solver": solver, "max_iter": 15}
    ends = [minimize(optimize.rosen, [0, 0], noise_level=0.01, seed=k, **given) for k in (0, 0, 1)]
    assert (ends[0].x == ends[1].x).all() and (ends[0].x != ends[2].x).all()
    assert ends[0].fun == optimize.rosen(ends[0].x)


def test_complexity_takes_it():
    words = "complexity BEALE --source embedded --eps 1e-1,1e-2,1e-6 --noise-floor 1e-4 --json"
    rows = json.loads(arqp(*words.split()).stdout)["rows"]
    assert [row["status"] for row in rows] == ["converged", "converged", "accuracy_floor"]


def test_seeds_and_text_reach_a_model_file():
    Path("model.py").write_text("""
import numpy as np
from arqp_cli import Estimate

class problem:
    x0 = [1.0]

    def __init__(self, kind, seed):
        self.centre = seed + {"near": 0.25, "a,b": 0.5}[kind]

    def evaluate(self, x, order, accuracy):
        return Estimate([(x[0] - self.centre) ** 2, 2 * (x - self.centre), [[2.0]]][order], 0.0)
""")
    words = "model.py:problem --seeds 2 --param kind=near --param kind=a,b --histories h"
    arqp("sweep", *words.split(), "--out", "t.csv")
    ends = {
        (row["params"], row["seed"]): json.loads(Path(f"h/{row['run']}.json").read_text())["x"][0]
        for row in read_csv("t.csv")
    }
    keys = [(f"kind={kind}", seed) for seed in "01" for kind in ("near", "a,b")]
    assert [ends[key] for key in keys] == pytest.approx([0.25, 0.5, 1.25, 1.5], abs=1e-5)
