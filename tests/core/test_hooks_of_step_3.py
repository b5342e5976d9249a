"""`Lean`, and the hooks that screen a step, accept it and choose the next accuracies."""

import numpy as np
import pytest
from scipy import optimize

from arqp_cli import Adjustable, InputError, Lean, Variant, least_squares, load_problem, minimize

BASES = pytest.mark.parametrize("base", [Variant, Lean])


def run(variant, name="ROSENBR", **options):
    problem = load_problem(name, "embedded")
    result = minimize(problem, variant=variant, **{"oracle": "noise", "audit": True, **options})
    assert result.certificate != "proved" or np.linalg.norm(problem.gradient(result.x)) <= 1e-5
    return result


def rules(result):
    return {rule for _, rule, _ in result.violations}


@pytest.mark.parametrize("options", [{}, {"p": 3, "q": 2}, {"curvature": "secant"}])
@pytest.mark.parametrize("name", ["ROSENBR", "EXTROSNB", "BARD"])
def test_lean_itself_takes_leans_steps(name, options):
    ours, theirs = run("lean", name, **options), run(Lean, name, **options)
    assert (ours.x == theirs.x).all() and ours.nit == theirs.nit
    assert not theirs.departures and not theirs.violations


def test_a_subclass_of_lean_has_leans_defaults():
    def tiny(x):
        return 1e-9 * optimize.rosen(x)

    simulation = Adjustable(
        lambda x, tol: optimize.rosen(x) + tol, lambda x, t: optimize.rosen_der(x)
    )
    for solve, subject in (minimize, tiny), (minimize, simulation), (least_squares, np.cos):
        ours, theirs = solve(subject, [0.1, 0.2]), solve(subject, [0.1, 0.2], variant=Lean())
        assert (ours.x == theirs.x).all() and ours.nfev == theirs.nfev > 3


@BASES
@pytest.mark.parametrize("options", [{}, {"p": 3}, {"curvature": "secant"}])
def test_a_screened_step_costs_no_value(base, options):
    class Cautious(base):
        def screen(self, model, step):
            is_short = np.linalg.norm(step) <= 0.1
            self.stats["screened"] += not is_short
            return is_short

    result = run(Cautious, **options)
    steps = np.array([result.history["step_norm"], result.history["f_trial"]])
    assert result.certificate == "proved" and np.isnan(steps[1, steps[0] > 0.1]).all()
    assert result.departures == result.stat_screened == (steps[0] > 0.1).sum() > 0
    assert rules(result) == {"screen"} and len(result.violations) == result.departures


@BASES
def test_a_veto_shortens_the_next_step(base):
    class Picky(base):
        def accept(self, trial):
            return super().accept(trial) and np.linalg.norm(trial.step) <= 0.1

    result = run(Picky)
    assert result.certificate == "proved" and result.departures and "acceptance" in rules(result)


@BASES
@pytest.mark.parametrize("name", ["ROSENBR", "BEALE", "HELIX", "JENSMP", "GULF", "BOX3"])
def test_a_proof_holds_even_if_every_step_is_taken_on_rough_derivatives(base, name):
    class Reckless(base):
        def accept(self, trial):
            return True

        def accuracies_after(self, trial):
            return [10.0, 10.0]

    result = run(Reckless, name, max_iter=1500)
    assert result.departures and np.isnan(result.iteration_bound)
    assert "certificate" not in rules(result)


def test_a_rule_for_accuracy_saves_digits():
    class Relative(Variant):
        def accuracies_after(self, trial):
            return [max(now, 1e-4 * trial.decrement) for now in trial.accuracies]

    ours, printed = run(Relative), run("paper")
    assert ours.certificate == "proved" and "looser accuracy" in rules(ours)
    assert np.nanmax(np.diff(ours.history["accuracy1"])) > 0
    assert np.nanmax(np.diff(printed.history["accuracy1"])) == 0


@BASES
def test_rejecting_everything_ends_the_run(base):
    class Never(base):
        def screen(self, model, step):
            return False

    result = run(Never, audit=False)
    assert not result.success and "left the paper's conditions" in result.message


@pytest.mark.parametrize(
    ("hook", "answer", "words"),
    [
        ("screen", None, "True or False"),
        ("accept", 0.7, "True or False"),
        ("accuracies_after", [1.0], "accuracies_after"),
        ("accuracies_after", [1.0, -1.0], "at least 0"),
    ],
)
def test_a_bad_answer_is_named(hook, answer, words):
    with pytest.raises(InputError, match=words):
        run(type("Bad", (Lean,), {hook: lambda *_: answer}))


def test_a_stat_must_be_a_number():
    class Wordy(Variant):
        def __init__(self):
            self.stats = {"mood": "fine"}

    with pytest.raises(InputError, match=r"mood.*must be a number"):
        run(Wordy)


@pytest.mark.parametrize("p", [1, 2, 3])
def test_the_model_is_minimized_at_any_sigma(p):
    lengths = []

    class Looking(Variant):
        def step(self, model):
            lengths.append([np.linalg.norm(model.minimizer(model.sigma * t)) for t in (1e2, 1e6)])
            s = model.minimizer(model.sigma)
            assert np.linalg.norm(s) >= 1 or np.linalg.norm(model.gradient(s)) <= 1e-5
            return s

    result = run(Looking, "BEALE", p=p, max_iter=40)
    assert result.fun < 0.1 and lengths[0][0] > 2 * lengths[0][1] > 0
