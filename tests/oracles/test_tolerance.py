import runpy
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
import spoiled
from conftest import ROOT, arqp, read_csv
from scipy.integrate import solve_ivp
from scipy.optimize import rosen, rosen_der, rosen_hess
from workloads import iterative, odes

from arqp_cli import Adjustable, InputError, least_squares, minimize
from arqp_cli.evaluation.evaluator import Evaluator
from arqp_cli.oracles.simulation.oracle import SimulationOracle
from arqp_cli.problems.user.arguments import problem_from

START = [-1.2, 1.0]


class Simulation:
    """Rosenbrock's function, with an error of gain × tol that changes with x and tol."""

    def __init__(self, gain=1.0, breaks_above=np.inf):
        self.gain, self.breaks_above, self.tols = gain, breaks_above, []

    def error(self, x, tol):
        self.tols.append(tol)
        size = self.gain * tol * (1 + 0.5 * np.sin(37 * np.log(tol) + 5 * x.sum()))
        return size if tol <= self.breaks_above else np.nan

    def fun(self, x, tol):
        return rosen(x) + self.error(x, tol)

    def jac(self, x, tol):
        return rosen_der(x) + self.error(x, tol) * np.array([0.6, -0.8])

    def hess(self, x, tol):
        return rosen_hess(x) + self.error(x, tol) * np.eye(2)

    def both(self, x, tol):
        return rosen(x) + self.error(x, tol), self.jac(x, tol)

    def run(self, form="jac", eps=1e-5, options=None, **ends):
        parts = {
            "f": [self.fun],
            "jac": [self.fun, self.jac],
            "pair": [self.both, True],
            "hess": [self.fun, self.jac, self.hess],
        }
        simulation = Adjustable(*parts[form], **{"tightest": 1e-14} | ends)
        return minimize(simulation, START, eps=eps, **(options or {}))


@pytest.mark.parametrize("form", ["jac", "pair", "hess"])
@pytest.mark.parametrize("gain", [1e-6, 1.0, 1e6])
def test_the_gain_is_learned(form, gain):
    simulation = Simulation(gain)
    result = simulation.run(form)
    assert result.certificate == "estimated"
    assert np.linalg.norm(rosen_der(result.x)) <= 1e-5
    assert 1e-14 <= min(simulation.tols) <= max(simulation.tols) <= 1e-2
    assert gain * np.median(simulation.tols) > 1e-9 or np.median(simulation.tols) > 1e-3


def test_values_alone():
    simulation = Simulation()
    result = simulation.run("f", eps=1e-4)
    assert (result.success, result.nfev) == (True, len(simulation.tols))
    assert np.linalg.norm(rosen_der(result.x)) <= 1e-4


def test_a_tightest_that_is_too_loose():
    result = Simulation().run(tightest=1e-3, eps=1e-8)
    assert result.reason == "accuracy_floor"
    assert 1e-4 < float(result.message.split("raise eps to ")[1][:7]) < 1


def test_a_loose_tol_that_gives_no_value():
    result = Simulation(breaks_above=1e-6).run()
    assert result.success
    assert np.linalg.norm(rosen_der(result.x)) <= 1e-5


def test_a_tol_without_effect():
    idle, plain = Simulation(0.0).run(), minimize(rosen, START, jac=rosen_der)
    assert idle.success
    assert idle.nfev + idle.njev <= 1.3 * (plain.nfev + plain.njev)


def test_ends_in_the_wrong_order():
    with pytest.raises(InputError, match="tightest ≤ loosest"):
        Adjustable(rosen, loosest=1e-9, tightest=1e-3)


def test_an_ode_fit_saves_work():
    workload = runpy.run_path(str(ROOT / "examples" / "ode_fit.py"))["Workload"]
    ours, fixed = workload(7), workload(7)
    found = minimize(Adjustable(ours.fun, True, tightest=ours.tightest), ours.x0, eps=1e-5)
    minimize(lambda x: fixed.fun(x, fixed.tightest), fixed.x0, jac=True)
    assert ours.work < fixed.work / 2
    assert np.linalg.norm(ours.fun(found.x, ours.reference)[1]) <= 1e-5


def test_from_the_command_line():
    model = f"{ROOT / 'examples' / 'ode_fit.py'}:problem"
    arqp("solve", model, "--eps", "1e-5", "--trace", "trace.csv", "--plot", "run.svg")
    tols = [float(row["tol"]) for row in read_csv("trace.csv")]
    assert tols[-1] < 1e-2 * tols[0]
    assert "tol" in Path("run.svg").read_text(encoding="utf-8")


def test_the_released_example_of_logistic_growth():
    def rates(t, s, r, k):
        y, room = s[0], 1 - s[0] / k
        return [r * y * room, *(r * (2 * room - 1) * s[1:] + [y * room, r * (y / k) ** 2])]

    def misfit(x, tol):
        s = solve_ivp(rates, (0, 4), [0.1, 0, 0], t_eval=[1, 2, 3, 4], args=x, rtol=tol, atol=tol).y
        miss = s[0] - [0.23, 0.46, 0.69, 0.86]
        return miss @ miss, 2 * s[1:] @ miss

    found = minimize(Adjustable(misfit, jac=True), [0.5, 2.0])
    np.testing.assert_allclose(found.x, [1.011, 0.993], atol=5e-4)


def test_one_tol_only():
    result = Simulation(1e-3).run(loosest=1e-6, tightest=1e-6)
    assert (result.success, result.calls_by_level) == (True, {1e-6: result.nfev + result.njev})


def test_the_result_counts_the_calls_in_each_decade():
    simulation = Simulation()
    result = simulation.run()
    decades = Counter(10.0 ** np.floor(np.log10(1.001 * tol)) for tol in simulation.tols)
    assert sorted(result.calls_by_level.values()) == sorted(decades.values())
    assert list(result.calls_by_level) == pytest.approx(sorted(decades, reverse=True))
    assert abs(result.fun - rosen(result.x)) <= result.fun_error < 1e-2


@pytest.mark.parametrize("seed", range(4))
def test_a_fit_s_steps_show_its_errors_without_a_second_call_at_a_point(seed):
    load, points = odes.Dose(seed), []

    def fun(x, tol):
        points.append(x.tobytes())
        return load.evaluate(x, tol)

    fit = least_squares(Adjustable(fun, True), load.x0, eps=load.eps)
    assert fit.success and load.is_solved(fit.x)
    assert len(points) <= len(set(points)) + 1 and min(fit.calls_by_level) >= 1e-9


@pytest.mark.parametrize("kind", [iterative.Replacement, iterative.Combustion])
@pytest.mark.parametrize("seed", range(6))
def test_a_warm_start_and_newton_s_stairs_give_no_false_success(kind, seed):
    load = kind(seed)
    result = minimize(Adjustable(load.evaluate, True), load.x0, eps=load.eps)
    assert result.success and load.is_solved(result.x)


def test_the_errors_of_a_bad_start_are_forgotten():
    tols = []

    def fun(x, tol):
        tols.append(tol)
        error = tol * (1e-3 + 1e5 * (x[0] < -1))
        return rosen(x) + error, rosen_der(x) + error

    assert minimize(Adjustable(fun, True), [-1.5, 2], eps=1e-4).success
    assert min(tols[:8]) < 1e-5 and np.median(tols[-15:]) > 1e-4


def test_an_early_failure_of_the_loose_tols_does_not_pin_tol():
    tols = []

    def fun(x, tol):
        tols.append(tol)
        error = np.nan if x[0] < -1.1 and tol > 1e-9 else 1e-3 * tol
        return rosen(x) + error, rosen_der(x) + error

    assert minimize(Adjustable(fun, True), START, eps=1e-4).success
    assert np.median(tols[-15:]) > 1e-5


def test_steps_that_are_too_long_are_not_blamed_on_tol():
    far = []

    def well(x, tol):
        y = x - 100
        far.extend([x.tobytes()] * bool(y @ y > 1e-3))
        depth = np.exp(-1e4 * y @ y)
        return 1e-3 * tol - depth, 2e4 * depth * y + 1e-3 * tol

    result = minimize(Adjustable(well, True), [100.012, 100.005], eps=1e-2)
    assert result.success and result.restarts == 0
    assert len(far) == len(set(far)) >= 3


@pytest.mark.parametrize(("x0", "longest"), [([0.0, 0.0], 1), ([3000.0, 4000.0], 500)])
def test_the_first_step_is_short(x0, longest):
    def residuals(x, tol):
        return [1, 1e-3] * (x - 1e4), np.diag([1, 1e-3])

    fit = least_squares(Adjustable(residuals, True), x0, eps=1e-8)
    assert fit.history["step_norm"][0] == pytest.approx(longest, rel=0.02)
    assert fit.x == pytest.approx([1e4, 1e4])


@pytest.mark.parametrize("form", ["jac", "pair", "hess", "f"])
@pytest.mark.parametrize("option", ["ftol", "fatol"])
@pytest.mark.parametrize("gain", [1.0, 300.0])
def test_a_settled_run_s_value_is_as_accurate_as_its_tolerance(form, option, gain):
    result = Simulation(gain).run(form, 1e-12, {option: 1e-4})
    assert result.reason == "settled"
    assert abs(result.fun - rosen(result.x)) <= result.fun_error <= 1e-4
    assert rosen(result.x) < 3e-4


def test_ftol_leaves_no_more_than_its_share_of_the_true_cost():
    load = odes.Dose(0)
    fit = least_squares(Adjustable(load.evaluate, True), load.x0, ftol=1e-8)
    r, jacobian = load.evaluate(fit.x, 1e-13)
    assert fit.reason == "settled" and abs(fit.cost - r @ r / 2) <= fit.cost_error
    assert np.linalg.norm(jacobian @ np.linalg.lstsq(jacobian, r)[0]) ** 2 <= 1e-8 * r @ r


@pytest.mark.parametrize("seed", [301065, 302459, 306429, 314301, 315645, 318368])
def test_stairs_and_starts_at_the_minimizer(seed):
    """These have met failed steps without end, a stair that the last pairs missed, and a rise."""
    assert spoiled.judge(seed)[2] == {"success"}


@pytest.mark.parametrize(("gradient_at_pair", "new_calls"), [(2e-4, 0), (4e-4, 1), (1.0, 1)])
def test_a_success_needs_a_new_pair_unless_the_last_was_made_near_the_end(
    gradient_at_pair, new_calls
):
    tols = []

    def pair(x, tol):
        tols.append(tol)
        return x @ x / 2 + tol, x + tol / 100

    simulation = Adjustable(pair, jac=True, loosest=1e-2, tightest=1e-14)
    oracle = SimulationOracle(Evaluator(problem_from(simulation, np.ones(1))), 1e-5, None)
    for accuracy in 1.0, 1e-5, 1e-7, 1e-9:
        oracle.evaluate(np.array([gradient_at_pair]), 1, accuracy)
    before = len(tols)
    assert oracle.evaluate(np.array([1e-6]), 1, 1e-9).bound < 1e-8
    assert len(tols) - before == 1 + new_calls
