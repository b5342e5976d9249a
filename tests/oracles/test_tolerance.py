import runpy
from pathlib import Path

import numpy as np
import pytest
from conftest import ROOT, arqp, read_csv
from scipy.integrate import solve_ivp
from scipy.optimize import rosen, rosen_der, rosen_hess

from arqp_cli import Adjustable, InputError, minimize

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

    def run(self, form="jac", eps=1e-5, **ends):
        parts = {
            "f": [self.fun],
            "jac": [self.fun, self.jac],
            "pair": [self.both, True],
            "hess": [self.fun, self.jac, self.hess],
        }
        return minimize(Adjustable(*parts[form], **{"tightest": 1e-14} | ends), START, eps=eps)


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
    found = minimize(Adjustable(ours.fun, True, tightest=ours.tightest), ours.x0)
    minimize(lambda x: fixed.fun(x, fixed.tightest), fixed.x0, jac=True)
    assert ours.work < fixed.work / 2
    assert np.linalg.norm(ours.fun(found.x, ours.reference)[1]) <= 1e-5


def test_from_the_command_line():
    model = f"{ROOT / 'examples' / 'ode_fit.py'}:problem"
    arqp("solve", model, "--trace", "trace.csv", "--plot", "run.svg")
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
