"""Step 1's thresholds, each approached from both sides."""

from math import factorial

import numpy as np
import pytest

from arqp_cli import Estimate
from arqp_cli.core.certificate import Certifier
from arqp_cli.core.iterate import Iterate
from arqp_cli.core.model import Descent
from arqp_cli.core.optimality import OptimalityTest
from arqp_cli.core.parameters import Parameters
from arqp_cli.core.records import Stop
from arqp_cli.numerics.polynomial import Model
from arqp_cli.numerics.region import FREE
from arqp_cli.numerics.subproblems.measures import Measure
from arqp_cli.numerics.tensors import DenseTensor
from arqp_cli.oracles.meter import Meter
from arqp_cli.oracles.protocol import RunOracle

EPS, OMEGA, VARSIGMA = 1e-3, 0.1, 0.8
BELOW, ABOVE = 1 - 1e-6, 1 + 1e-6


def point_with(values, bounds, floor=False):
    """A function of one variable with these derivatives and error bounds."""
    q = len(values)
    c = Parameters.of(p=q, q=q, eps=(*[EPS / 2] * (q - 1), EPS), omega=OMEGA, varsigma=VARSIGMA)

    class Fixed(RunOracle):
        def evaluate(self, x, order, accuracy):
            entries = np.full((1,) * order, float(values[order - 1]))
            return Estimate(DenseTensor(entries) if order > 2 else entries, bounds[order - 1])

    point = Iterate(Meter(Fixed()), np.zeros(1), c, FREE)
    point.request(point.too_rough([0.0 if floor else 1.0] * q))
    point.build_polynomial()
    return c, point


def step_1(values, bounds=None, sigma=1e-9, radius=1.0, floor=False, falling=False):
    c, point = point_with(values, bounds or [0.0] * len(values), floor)
    test = OptimalityTest(c, point, (radius,) * c.q, falling)
    assert test.stopped is False
    return test.run(lambda: Model(point.taylor, sigma)), test


def only(j, value):
    return [0.0] * (j - 1) + [value]


@pytest.mark.parametrize("radius", [1.0, 0.25])
@pytest.mark.parametrize("j", [1, 2, 3])
def test_the_threshold_of_termination(j, radius):
    edge = -VARSIGMA * EPS / (1 + OMEGA)
    stop, test = step_1(only(j, BELOW * edge), radius=radius)
    assert stop.certificate == "proved"
    assert test.stopped
    assert test.measures == pytest.approx(only(j, -BELOW * edge))
    descent, test = step_1(only(j, ABOVE * edge), radius=radius)
    assert (descent.order, test.stopped) == (j, False)
    assert abs(descent.displacement[0]) == pytest.approx(radius)
    assert descent.model_decrement == pytest.approx(-edge * radius**j / factorial(j), rel=1e-4)


@pytest.mark.parametrize("j", [1, 2, 3])
def test_the_xi_of_check(j):
    edge = OMEGA * VARSIGMA * EPS / 2
    assert isinstance(step_1([0.0] * j, only(j, BELOW * edge))[0], Stop)
    needs = step_1([0.0] * j, only(j, ABOVE * edge))[0]
    assert not isinstance(needs, Stop | Descent)
    assert needs[-1] == pytest.approx(edge)


@pytest.mark.parametrize("j", [1, 2])
def test_the_radius_halves_until_the_model_gains_half_the_threshold(j):
    # With ΔT = δ^j / j!, the model gains that less σ δ^(j+1) / (j+1)!. Equality is at δ = 1/4.
    edge = 4 * (j + 1) * (1 - VARSIGMA * EPS / (1 + OMEGA) / 2)
    assert step_1(only(j, -1.0), sigma=BELOW * edge)[1].radii[-1] == 1 / 4
    assert step_1(only(j, -1.0), sigma=ABOVE * edge)[1].radii[-1] == 1 / 8


@pytest.mark.parametrize("j", [1, 2, 3])
def test_a_proof_counts_the_oracle_s_error(j):
    for share, holds in (0.39, True), (0.41, False):
        c, point = point_with(only(j, -0.6 * EPS), only(j, share * EPS))
        point.measures.sharpened(j, 1.0, 0.0, point.measures.at(j, 1.0, 0.0), 1.0)
        assert Certifier(c, point).proves(j, 1.0) is holds


@pytest.mark.parametrize("j", [1, 2])
def test_at_the_oracle_s_floor(j):
    def outcome(value, error):
        return step_1(only(j, -value * EPS), only(j, error * EPS), floor=True)[0]

    assert outcome(0.4, 0.55).certificate == "proved"
    assert outcome(0.4, 0.65).status == "accuracy_floor"
    assert outcome(1.9, 1.0).status == "accuracy_floor"
    assert outcome(2.1, 1.0).order == j
    certifier = Certifier(*point_with(only(j, -EPS), only(j, 2 * EPS)))
    advised = float(certifier.advice([1.0] * j, 1.0).split("raise eps to ")[1][:7])
    assert 3 * EPS <= advised < 12 * EPS


def test_while_f_falls_a_gradient_within_its_error_is_followed():
    assert step_1([-EPS / 2], [EPS], floor=True, falling=True)[0].order == 1
    assert step_1([0.0], [2 * EPS], floor=True, falling=True)[0].status == "accuracy_floor"


def test_a_radius_that_vanishes():
    stop = step_1([-1.0], sigma=1e308)[0]
    assert (stop.status, "radius of order 1" in stop.message) == ("stalled", True)


def test_the_displacement_is_the_steepest_one():
    c, point = point_with([0.0], [0.0])
    point.estimates[1] = Estimate(np.array([3.0, -4.0]), 0.0)
    point.build_polynomial()
    found = OptimalityTest(c, point, (0.5,)).run(lambda: Model(point.taylor, 1e-9))
    np.testing.assert_allclose(found.displacement, [-0.3, 0.4])


@pytest.mark.parametrize("j", [2, 3])
def test_a_failed_proof_leads_to_a_harder_search(monkeypatch, j):
    c, point = point_with(only(j, -1.0), [0.0] * j)
    measures, calls = point.measures, []
    at, nothing = measures.at, Measure(np.zeros(1), 0.0, 0.0)
    monkeypatch.setattr(measures, "at", lambda k, *rest: at(k, *rest) if calls else nothing)
    monkeypatch.setattr(measures, "look_harder", lambda *given: calls.append(given))
    test = OptimalityTest(c, point, (1.0,) * (j - 1) + (0.5,))
    assert test.run(lambda: Model(point.taylor, 1e-9)).order == j
    threshold = VARSIGMA * EPS / (1 + OMEGA) * 0.5**j / factorial(j)
    assert calls == [(j, 0.5, pytest.approx(threshold))]
