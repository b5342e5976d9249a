"""The core runs by itself, on nothing but an oracle, and its hooks steer it."""

import numpy as np
import pytest
from numpy.linalg import norm
from scipy.optimize import rosen, rosen_der, rosen_hess

from arqp_cli import Estimate
from arqp_cli.core.algorithm import Method
from arqp_cli.core.parameters import Parameters
from arqp_cli.core.records import Counts, Kind, Stop


class Biased:
    """Spends all of each allowance, in one direction."""

    def __init__(self):
        self.counts, self.requests = Counts(), []

    def evaluate(self, x, order, accuracy):
        self.requests.append((tuple(x), order, accuracy))
        unit = (1.0, np.array([0.6, 0.8]), np.eye(2))[order]
        return Estimate((rosen, rosen_der, rosen_hess)[order](x) + accuracy * unit, accuracy)


class NoOtherTests:
    def after_step_1(self):
        return None

    def after_step_2(self, decrement):
        return None


def run(kind=Method):
    oracle, records = Biased(), []
    method = kind(Parameters.of(q=2, gamma1=0.5), oracle, np.array([-1.2, 1.0]))
    while not isinstance(found := method.iterate(NoOtherTests()), Stop):
        records.append(found)
        assert len(records) < 2000
    assert found.certificate == "proved" and norm(rosen_der(method.point.x)) <= 1e-5
    return [record.trial for record in records if record.trial], oracle.requests, records


def test_the_printed_algorithm_has_all_three_kinds_of_iteration():
    assert {record.kind for record in run()[2]} == set(Kind)


def test_a_step_that_is_screened_out_costs_no_value_and_raises_sigma():
    class Cautious(Method):
        def screen(self, model, step):
            return step.length <= 0.1

    trials, requests, _ = run(Cautious)
    asked = {x for x, *_ in requests}
    long = [k for k, trial in enumerate(trials) if trial.s.length > 0.1]
    assert long and not any(tuple(trials[k].next_x) in asked for k in long)
    assert all(trials[k + 1].sigma > trials[k].sigma for k in long)


def test_acceptance_is_the_hook_s_decision():
    class Choosy(Method):
        def accept(self, trial):
            return trial.rho >= self.c.eta1 and self.k % 3 > 0

    _, _, records = run(Choosy)
    assert Kind.SUCCESSFUL not in {record.kind for record in records[::3]}


@pytest.mark.parametrize("accuracy", [0.01, 1e-12])
def test_a_new_point_gets_the_accuracies_that_the_hook_names(accuracy):
    class Steady(Method):
        def accuracies_after(self, trial):
            return accuracy, accuracy

    trials, requests, _ = run(Steady)
    first = {(x, order): asked for x, order, asked in reversed(requests)}
    assert {first[tuple(trial.next_x), 1] for trial in trials if trial.accepted} == {accuracy}
