import numpy as np
import pytest
from conftest import method_on

from arqp_cli import Estimate, load_problem, minimize
from arqp_cli.core import algorithm, optimality
from arqp_cli.core.algorithm import Method
from arqp_cli.core.check import shortfall
from arqp_cli.core.iterate import Iterate
from arqp_cli.ending.ending import Ending
from arqp_cli.evaluation.evaluator import Evaluator
from arqp_cli.methods.lean import Lean
from arqp_cli.methods.paper import Paper
from arqp_cli.methods.watchdog import Watchdog
from arqp_cli.numerics.subproblems.step import StepProblem
from arqp_cli.oracles.noise import NoiseOracle
from arqp_cli.runs.theory.audit import Audit


def broken_rules(lie=None, name="ROSENBR", **constants):
    problem = load_problem(name, "embedded")

    class Liar(NoiseOracle):
        def evaluate(self, x, order, accuracy):
            honest = super().evaluate(x, order, accuracy)
            return lie(self, x, order, accuracy, honest) if lie else honest

    source = Evaluator(problem)
    method = method_on(Liar(source, 0, False), problem.x0, **{"max_iter": 60} | constants)
    audit = Audit(source, method.meter, method.c)
    return {violation.rule for violation in audit.finish(Ending(method, audit.observe).run())}


def test_an_honest_run_is_clean():
    assert broken_rules(p=3, q=2) == set()


@pytest.mark.parametrize("target", [0, 1, 2, 3])
def test_an_oracle_that_exceeds_its_bound(target):
    def lie(source, x, order, accuracy, honest):
        rough = NoiseOracle.evaluate(source, x, order, 10 * accuracy)
        return Estimate(rough.value, accuracy) if order == target else honest

    assert "oracle bound" in broken_rules(lie, p=3)


def test_a_false_certificate():
    def flat(source, x, order, accuracy, honest):
        return Estimate(np.zeros(2), 0.0) if order == 1 else honest

    assert "certificate" in broken_rules(flat)


def test_a_hidden_third_order_descent():
    def flat(source, x, order, accuracy, honest):
        return Estimate(type(honest.value)(np.zeros((2, 2, 2))), 0.0) if order == 3 else honest

    assert "certificate" in broken_rules(flat, "MONKEY", q=3)


def test_a_wrong_decrement():
    def doubled(source, x, order, accuracy, honest):
        return honest._replace(value=2 * honest.value) if order == 1 else honest

    assert "decrement error" in broken_rules(doubled)


@pytest.mark.parametrize(("factor", "rule"), [(-1, "model decrease"), (0.5, "model stopping rule")])
def test_a_broken_step(monkeypatch, factor, rule):
    solve = StepProblem.solve

    def broken(*args):
        step = solve(*args)
        return step._replace(vector=factor * step.vector)

    monkeypatch.setattr(StepProblem, "solve", broken)
    assert rule in broken_rules()


def test_accepting_every_step(monkeypatch):
    monkeypatch.setattr(algorithm, "ratio", lambda *args: 1.0)
    assert "true decrease" in broken_rules()


def test_a_sigma_that_does_not_rise(monkeypatch):
    monkeypatch.setattr(Method, "sigma_interval", lambda method, rho: (method.sigma,) * 2)
    assert {"sigma interval", "iteration bound"} <= broken_rules(sigma0=1e-6, gamma1=0.5)


def test_f_asked_for_too_roughly(monkeypatch):
    within = Iterate.value_within
    monkeypatch.setattr(Iterate, "value_within", lambda at, a, b: within(at, 1e3 * a, 1e3 * b))
    assert "step 3 accuracy" in broken_rules()


def test_a_model_that_is_never_minimized(monkeypatch):
    def lazy(problem, fallback, least, start=None):
        return problem._verify(problem.model.expand(fallback))[0]._replace(verified=False)

    monkeypatch.setattr(StepProblem, "solve", lazy)
    assert "model stopping rule" in broken_rules()


@pytest.mark.parametrize("variant", ["paper", "lean"])
def test_a_huge_xi(monkeypatch, variant):
    def lenient(radius, decrement, accuracies, xi, omega):
        return shortfall(radius, decrement, accuracies, 1e9, omega)

    for module in optimality, algorithm:
        monkeypatch.setattr(module, "shortfall", lenient)
    assert {"step 1 check", "step 2.2 check"} & broken_rules(variant=variant, accuracy0=0.5)


def test_no_second_check(monkeypatch):
    monkeypatch.setattr(Method, "check_model", lambda *args: None)
    assert "model check" in broken_rules()


def test_no_stopping_rule_above_order_1(monkeypatch):
    # From x = 0.1 on the axis of x² − y² + y⁴, the model has a saddle point on that axis.
    def on_the_axis(problem, fallback, least, start=None):
        (g, _), h = problem.model.taylor.gradient, problem.model.taylor.hessian[0, 0]
        sigma = problem.model.sigma
        at = problem.model.expand(np.array([-2 * g / (h + np.sqrt(h * h + 2 * sigma * g)), 0]))
        return problem._replace(q=1)._verify(at)[0]

    def run():
        return minimize(
            lambda x: x[0] ** 2 - x[1] ** 2 + x[1] ** 4,
            [0.1, 0.0],
            jac=lambda x: np.array([2 * x[0], 4 * x[1] ** 3 - 2 * x[1]]),
            hess=lambda x: np.diag([2, 12 * x[1] ** 2 - 2]),
            q=2,
            sigma0=1.0,
            max_iter=1,
            audit=True,
        )

    assert run().audit_violations == 0
    monkeypatch.setattr(StepProblem, "solve", on_the_axis)
    assert run().audit_violations == 1


@pytest.mark.parametrize("name", ["ROSENBR", "SCOSINE", "OSCIGRAD", "POWELLSG"])
def test_lean_s_departures_pass(name):
    assert broken_rules(name=name, variant="lean") == set()


@pytest.mark.parametrize("name", ["HUMPS", "EXTROSNB"])
@pytest.mark.parametrize("q", [1, 2])
def test_lean_s_quadratic_turns_pass(name, q):
    assert broken_rules(name=name, variant="lean", p=3, q=q) == set()
    result = minimize(load_problem(name, "embedded"), variant="lean", p=3, q=q, max_iter=60)
    assert result.d3_evals < result.d2_evals


def test_a_quadratic_model_that_the_variant_may_not_take(monkeypatch):
    usual = Method.evaluate
    monkeypatch.setattr(Method, "evaluate", lambda it, point, asked: usual(it, point, asked[:2]))
    assert "degree" in broken_rules(p=3)


def test_an_extrapolation_that_raises_f(monkeypatch):
    def blind(method, trial):
        method.candidate = farther = method.point.moved(3 * trial.s.vector)
        value = farther.value_within(trial.value_accuracy, trial.value_accuracy)
        return trial._replace(next_x=farther.x, next_value=value, multiple=3.0)

    monkeypatch.setattr(Lean, "extend", blind)
    assert "extrapolation" in broken_rules(variant="lean")


def test_a_run_that_ends_above_its_checkpoint(monkeypatch):
    def rules():
        return set().union(
            *(broken_rules(name="CUBE", variant="lean", max_iter=k) for k in range(10, 25))
        )

    assert rules() == set()
    monkeypatch.setattr(Ending, "_final_point", lambda ending, stop: ending._method.point)
    monkeypatch.setattr(Lean, "resumes", lambda *_: False)
    assert "watchdog" in rules()


def test_a_watchdog_that_returns_to_another_point(monkeypatch):
    def beside(watchdog):
        checkpoint = honest(watchdog)
        point = checkpoint.point.moved(1e-9 * checkpoint.point.x)
        point.taylor = checkpoint.point.taylor
        return checkpoint._replace(point=point)

    assert broken_rules(name="GROWTHLS", variant="lean") == set()
    honest = Watchdog.give_up
    monkeypatch.setattr(Watchdog, "give_up", beside)
    assert "watchdog" in broken_rules(name="GROWTHLS", variant="lean")


@pytest.mark.parametrize(("variant", "spread"), [("paper", 2.0), ("lean", 1e13)])
def test_a_norm_that_the_variant_may_not_take(monkeypatch, variant, spread):
    monkeypatch.setattr(
        Paper, "choose_units", lambda it: vars(it).update(units=np.array([1, spread]))
    )
    assert "norm" in broken_rules(variant=variant)
