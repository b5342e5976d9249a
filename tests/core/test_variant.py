"""`Variant` from Python: what it sees, what it may return, and what stays true whatever it does."""

import gc
import math
import runpy
import sys
import types

import numpy as np
import pytest
from conftest import ROOT
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import rosen, rosen_der, rosen_hess

from arqp_cli import InputError, Variant, least_squares, load_problem, minimize
from arqp_cli.evaluation.evaluator import Evaluator
from arqp_cli.problems.base import Problem

BEALE, ROSENBR = (load_problem(name, "embedded") for name in ("BEALE", "ROSENBR"))
BOX = [(-2, 0.5), (None, None)]
COUNTS = "nit", "nfev", "njev", "f_cost", "derivative_cost", "sigma_max", "reason"


def made(**methods):
    return type("Mine", (Variant,), methods)()


class Passing(Variant):
    def step(self, model):
        return list(super().step(model))

    def next_sigma(self, trial):
        assert super().next_sigma(trial) == super().next_sigma(trial)
        return super().next_sigma(trial)

    def next_accuracies(self, accuracies):
        return np.array(super().next_accuracies(list(accuracies)))


class Halving(Variant):
    def __init__(self, factor=2.0):
        self.factor = factor

    def next_sigma(self, trial):
        return trial.sigma / self.factor if trial.accepted else trial.sigma * self.factor


def seen(hook, problem=BEALE, **options):
    records = []

    def record(self, argument):
        records.append(argument)
        return getattr(Variant, hook)(self, argument)

    return records, minimize(problem, variant=made(**{hook: record}), **options)


@pytest.mark.parametrize("variant", [Variant(), Passing])
@pytest.mark.parametrize(
    "options",
    [
        {"p": 1, "max_iter": 50},
        {"p": 3, "q": 2, "oracle": "noise"},
        {"p": 4, "q": 3, "oracle": "noise", "noise": "adversarial", "sigma0": 2.0},
        {"oracle": "noise", "bounds": BOX, "exact_orders": [2]},
        {"curvature": "secant", "max_step": 0.3},
        {"curvature": "gauss-newton"},
        {"sigma_rule": "classic"},
    ],
    ids=str,
)
def test_the_base_class_is_paper(variant, options):
    ours, paper = (minimize(ROSENBR, variant=each, **options) for each in (variant, "paper"))
    assert ours.x.tolist() == paper.x.tolist() and ours.departures == 0
    assert [ours[name] for name in (*COUNTS, "iteration_bound")] == [
        paper[name] for name in (*COUNTS, "iteration_bound")
    ]


@pytest.mark.parametrize(("omega", "eta2"), [(0.001, 0.9), (0.024, 0.9), (0.05, 0.79)])
def test_the_classic_rule_halves_keeps_and_doubles(omega, eta2):
    records, result = seen("next_sigma", ROSENBR, sigma_rule="classic", omega=omega, oracle="noise")
    c = records[0].model.constants
    factors = [0.5 if t.rho >= eta2 else 1 if t.rho >= c.eta1 else 2 for t in records]
    assert c.eta2 == pytest.approx(eta2) and set(factors) == {0.5, 1, 2} and result.success
    assert [t.sigma for t in records] == np.cumprod([1, *factors[:-1]]).tolist()


def test_the_classic_rule_yields_to_given_constants():
    (first, *_), _ = seen("next_sigma", sigma_rule="classic", gamma2=5, sigma_min=4)
    assert (first.sigma, first.model.constants.gamma1, first.model.constants.gamma2) == (4, 0.5, 5)


def test_the_next_model_has_the_sigma_that_was_returned():
    history = minimize(ROSENBR, variant=Halving(3)).history
    factors = [1 / 3 if kind == "successful" else 3 for kind in history["kind"]]
    assert np.divide(history["sigma"][1:], history["sigma"][:-1]) == pytest.approx(factors[:-1])


def test_no_old_trust_radius_cuts_the_steps_of_another_rule():
    """The first radius is about 1, and the minimizer is 1000 away."""
    result = minimize(
        lambda x: np.hypot(1, x[0] - 1e3) - 5e-4 * math.cos(x[0] - 1e3),
        [0.0],
        jac=lambda x: (x - 1e3) / np.hypot(1, x - 1e3) + 5e-4 * np.sin(x - 1e3),
        hess=lambda x: np.hypot(1, x - 1e3) ** -3 + 5e-4 * np.cos(x - 1e3) - 1e-3 * (x == 0),
        variant=Halving(4),
    )
    lengths = result.history["step_norm"]
    assert result.success and lengths[0] < 2 and max(lengths) > 100


@pytest.mark.parametrize("p", [1, 2, 3])
def test_the_model_is_the_taylor_polynomial_and_the_penalty(p):
    (model, *_), _ = seen("step", p=p, max_iter=1, bounds=[(-1, 1.1), (None, None)])
    s, x = np.array([0.3, -0.2]), BEALE.x0
    terms = [0, *(BEALE.directional(x, s, i) / math.factorial(i) for i in range(1, p + 1))]
    penalty = model.sigma * np.linalg.norm(s) ** (p + 1) / math.factorial(p + 1)
    assert model.taylor_along(s).coef == pytest.approx(terms)
    assert model.value(s) == pytest.approx(sum(terms) + penalty)
    assert model.gradient() == pytest.approx(BEALE.gradient(x))
    assert model.hessian() == pytest.approx(BEALE.hessian(x) if p > 1 else model.sigma * np.eye(2))
    assert (*model.lower, *model.upper) == pytest.approx((-2, -np.inf, 0.1, np.inf))
    assert_derivatives_agree(model, s)


def assert_derivatives_agree(model, s):
    for function, derivative in (model.value, model.gradient), (model.gradient, model.hessian):
        found = [(function(s * (1 + h)) - function(s * (1 - h))) / 2e-6 for h in 1e-6 * np.eye(2)]
        scaled = (derivative(s).T * s).T
        assert scaled == pytest.approx(np.array(found), rel=1e-5, abs=1e-7)


def test_a_fit_s_model_is_in_the_user_s_variables():
    models = []

    def step(self, model):
        models.append(model)
        return 0.9 * Variant.step(self, model)

    def residuals(x):
        return [x[0] / 1e3 - 2, 1e2 * x[1] - 1, x[0] * x[1] - 20]

    fit = least_squares(residuals, [1e3, 0.02], x_scale=[1e3, 1e-2], variant=made(step=step))
    assert fit.x == pytest.approx([2e3, 0.01], rel=1e-4)
    assert models[0].gradient() == pytest.approx([-1e-3, 100], rel=1e-4)
    assert_derivatives_agree(models[0], np.array([300.0, -0.004]))


def test_a_trial_describes_its_iteration():
    trials, result = seen("next_sigma", ROSENBR)
    for trial, after in zip(trials, [*(t.x for t in trials[1:]), result.x], strict=True):
        decrease = rosen(trial.x) - rosen(trial.x + trial.step)
        assert trial.rho * trial.decrement == pytest.approx(decrease, abs=1e-10)
        assert trial.decrement == pytest.approx(-trial.model.taylor_along(trial.step)(1.0))
        assert after == pytest.approx(trial.x + trial.accepted * trial.step)
        assert trial.interval[0] == pytest.approx(trial.sigma * (1e-8 if trial.accepted else 3))


def test_records_are_read_only():
    (trial, *_), _ = seen("next_sigma")
    (accuracies, *_), _ = seen("next_accuracies", oracle="noise")
    for record, name in (trial, "rho"), (trial.model, "sigma"), (accuracies, "needed"):
        with pytest.raises(AttributeError):
            setattr(record, name, 1.0)
    for array in trial.x, trial.step, trial.model.displacement, trial.model.lower:
        with pytest.raises(ValueError, match="read-only"):
            array[0] = 1.0


def test_a_variant_that_overwrites_what_it_is_given_changes_nothing():
    def step(self, model):
        answer = Variant.step(self, model)
        for array in model.x, model.displacement, model.gradient(), model.hessian():
            array.flags.writeable = True
            array[:] = 7.0
        Variant.step(self, model)[:] = 7.0
        return answer

    assert minimize(BEALE, variant=made(step=step)).x.tolist() == minimize(BEALE).x.tolist()


def test_a_variant_sees_the_oracle_s_values_and_holds_no_way_to_others():
    (trial, *_), _ = seen("next_sigma", oracle="noise", fixed_accuracy=0.01, eps=0.5)
    assert 0.004 < np.linalg.norm(trial.model.gradient() - BEALE.gradient(trial.x)) <= 0.01
    # A function leads to its module's names, and from there to everything.
    reached = {id(trial): trial} | {id(vars(each)): None for each in [*sys.modules.values()]}
    for each in (waiting := [trial]):
        new = [r for r in gc.get_referents(each) if id(r) not in reached]
        new = [r for r in new if not isinstance(r, type | types.ModuleType)]
        reached |= {id(r): r for r in new}
        waiting += new
    assert not [each for each in reached.values() if isinstance(each, Problem | Evaluator)]


def test_step_5_can_go_straight_to_what_check_needs():
    def next_accuracies(self, accuracies):
        return np.minimum(accuracies.needed, Variant.next_accuracies(self, accuracies))

    options = {"oracle": "noise", "exact_orders": [2], "p": 3, "audit": True}
    ours = minimize(ROSENBR, variant=made(next_accuracies=next_accuracies), **options)
    assert ours.accuracy_improving < minimize(ROSENBR, **options).accuracy_improving / 2
    assert (ours.departures, ours.audit_violations, ours.accuracies[1]) == (0, 0, 0)


@pytest.mark.parametrize("bounds", [None, BOX])
def test_the_model_may_be_minimized_by_another_run(bounds):
    def step(self, model):
        inner = {"jac": model.gradient, "hess": model.hessian, "variant": Halving(3)}
        box = list(zip(model.lower, model.upper, strict=True))
        return minimize(
            model.value, model.displacement, bounds=box, eps=model.tolerances[0], **inner
        ).x

    result = minimize(ROSENBR, p=3, variant=made(step=step), bounds=bounds, audit=True)
    assert (result.certificate, result.departures, result.violations) == ("proved", 0, [])
    assert result.iteration_bound > result.nit


@pytest.mark.parametrize(
    ("methods", "rule"),
    [
        ({"next_sigma": lambda self, t: Halving(2).next_sigma(t)}, "sigma interval"),
        ({"step": lambda self, m: 0.9 * Variant.step(self, m)}, "model stopping rule"),
        ({"step": lambda self, m: 0.1 * m.displacement}, "model decrease"),
        ({"next_accuracies": lambda self, a: np.multiply(a, 0.5)}, "step 5 accuracy"),
    ],
)
def test_a_departure_is_named_and_has_no_bound(methods, rule):
    options = {"variant": made(**methods), "oracle": "noise", "max_iter": 200}
    audited, plain = (minimize(ROSENBR, audit=audit, **options) for audit in (True, False))
    assert rule in {name for _, name, _ in audited.violations}
    assert audited.departures == plain.departures > 0
    assert math.isnan(audited.iteration_bound) and math.isnan(plain.iteration_bound)


def test_a_run_that_a_variant_brings_to_a_halt_does_not_blame_rounding_alone():
    result = minimize(ROSENBR, variant=made(next_sigma=lambda self, trial: 1e80))
    assert not result.success and "the variant has left the paper's" in result.message


def test_other_constants_bring_a_rule_within_the_paper():
    result = minimize(ROSENBR, variant=Halving(2), omega=0.02, gamma2=2, audit=True)
    assert (result.departures, result.violations) == (0, []) and result.iteration_bound > 0


@pytest.mark.parametrize(
    ("hook", "answer", "words"),
    [
        *(("next_sigma", bad, "σ above 0") for bad in (0, -1.0, math.nan, math.inf, None, "2")),
        *(("next_sigma", bad, "σ above 0") for bad in (True, 1j, np.ones(2), [1.0])),
        ("step", [1.0], "length 2, but has the length 1"),
        ("step", np.ones((2, 1)), r"has the shape \(2, 1\)"),
        *(("step", bad, "2 real numbers") for bad in (None, [1j, 1], [1, [2]], {"x": 1})),
        ("step", [0.1, math.nan], "entry 1 is nan"),
        ("step", [0.0, 0.0], "must lower the Taylor polynomial"),
        ("step", [5.0, 0.0], "from model.lower to model.upper, but entry 0"),
        ("next_accuracies", 1e-3, "length 2"),
        *(("next_accuracies", [bad, 0], "at least 0") for bad in (-1, math.nan, math.inf)),
        ("next_accuracies", [1.0, 1.0], "must lower one"),
    ],
)
def test_a_bad_answer_is_a_clear_error(hook, answer, words):
    variant = made(**{hook: lambda self, _: answer})
    with pytest.raises(InputError, match=f"what Mine.{hook} returns .*{words}"):
        minimize(ROSENBR, variant=variant, oracle="noise", bounds=BOX)


def test_mistakes_in_the_use_of_the_class():
    for bad in object(), dict, 3, "mine", "mine:Class":
        with pytest.raises(InputError, match="variant"):
            minimize(BEALE, variant=bad)
    with pytest.raises(InputError, match="only in a run"):
        Variant().next_accuracies((0.1, 0.1))
    with pytest.raises(InputError, match="the very record"):
        minimize(BEALE, variant=made(next_sigma=lambda self, t: Variant.next_sigma(self, t.model)))
    with pytest.warns(UserWarning, match="Mine.update_sigma overrides nothing"):
        minimize(BEALE, variant=made(update_sigma=lambda self, trial: 1.0))
    with pytest.warns(UserWarning, match="next_sgima overrides nothing"):
        minimize(
            BEALE,
            variant=made(
                step=lambda self, m: Variant.step(self, m), next_sgima=lambda self, t: 1.0
            ),
        )


def test_a_class_named_lean_is_not_lean():
    kind = type("lean", (Variant,), {})
    assert minimize(ROSENBR, variant=kind).nfev == minimize(ROSENBR).nfev


class Erratic(Variant):
    def __init__(self, seed):
        self.rng = np.random.default_rng(seed)

    def step(self, model):
        return self.rng.choice([self.rng.uniform(0.3, 1), 1.0]) * super().step(model)

    def next_sigma(self, trial):
        return trial.sigma * 10 ** (self.rng.uniform(-2, 1) + 1.5 * (not trial.accepted))

    def next_accuracies(self, accuracies):
        factors = self.rng.uniform(0.01, 3, len(accuracies))
        return accuracies * np.where(factors == factors.min(), 0.01, factors)


@settings(max_examples=25)
@given(st.integers(0, 10**6), st.sampled_from([(2, 1), (2, 2), (3, 2)]))
def test_a_proof_is_true_whatever_the_variant(seed, orders):
    p, q = orders
    options = {"oracle": "noise", "noise": "adversarial", "perturb": 0.5, "max_iter": 400}
    result = minimize(ROSENBR, variant=Erratic(seed), p=p, q=q, eps=1e-3, seed=seed, **options)
    assert result.certificate == "proved"
    assert np.linalg.norm(rosen_der(result.x)) <= 1e-3
    assert np.linalg.eigvalsh(rosen_hess(result.x))[0] >= -1e-3


EXAMPLE = runpy.run_path(str(ROOT / "examples" / "interpolation.py"))


@pytest.mark.parametrize("p", [2, 3])
def test_the_published_rule_stays_within_the_paper(p):
    result = minimize(ROSENBR, p=p, variant=EXAMPLE["Interpolation"](prereject=False), audit=True)
    assert (result.certificate, result.violations, result.departures) == ("proved", [], 0)


def test_the_published_rule_finds_the_sigma_of_a_closed_form():
    """For f = −x + x³/3 at x = 0, the step s = √(2/σ) has ρ = 1.5 − s²/2 over the model."""
    functions = {"jac": lambda x: x**2 - 1, "hess": lambda x: 2 * x}
    variant = EXAMPLE["Interpolation"]()
    result = minimize(lambda x: x[0] ** 3 / 3 - x[0], [0.0], **functions, variant=variant,
                      sigma_rule="lowest", sigma0=0.1)  # fmt: skip
    assert result.history["sigma"][1] == pytest.approx(2 / (2 * (1.5 - 0.01)))
