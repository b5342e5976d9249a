"""Points, states and trials with chosen numbers, for tests of one part of the engine."""

import math

import numpy as np

from arqp_cli import Estimate
from arqp_cli.engine.curvature.hessian import Hessian
from arqp_cli.engine.iterate import Iterate
from arqp_cli.engine.parameters import Parameters
from arqp_cli.engine.records import Descent, Trial
from arqp_cli.engine.state import State
from arqp_cli.engine.steps.sigma import Regularization
from arqp_cli.numerics.region import FREE
from arqp_cli.numerics.subproblems.step import Step
from arqp_cli.oracles.meter import Meter
from arqp_cli.oracles.protocol import RunOracle


class Constant(RunOracle):
    """Gives the same f, gradient and Hessian at every point."""

    def __init__(self, *estimates):
        self.estimates, self.requests = estimates, []

    def evaluate(self, x, order, accuracy):
        self.requests.append((order, accuracy))
        return self.estimates[order]


def made_point(f=1.0, g=1.0, h=1.0, x=1.0, c=None, curvature=Hessian, region=FREE, seen=True):
    """A number stands for one variable. `seen` says whether f has been asked for."""
    c, x = c or Parameters.of(), np.atleast_1d(np.array(x, float))
    if not isinstance(g, Estimate):
        g = Estimate(np.atleast_1d(np.array(g, float)), 0.0)
    hessian = np.diag(np.atleast_1d(h).astype(float)) if np.ndim(h) < 2 else h
    f = f if isinstance(f, Estimate) else Estimate(f, 0.0)
    point = Iterate(Meter(Constant(f, g, Estimate(hessian, 0.0))), x, c, curvature(c), region)
    point.evaluate([1.0] * c.p)
    if seen:
        point.value_within(math.inf, 0.0)
    return point


def made_state(c=None, **given):
    c = c or Parameters.of()
    state = State(made_point(c=c, **given), c.accuracy0, c.delta0, Regularization(c))
    state.model()
    return state


def made_trial(decrement=1.0, decrease=None, current=10.0, length=1.0, rounding=0.0, **fields):
    """By default the decrease is as predicted, and the step is accepted if ρ ≥ 0.1."""
    decrease = decrement if decrease is None else decrease
    step = Step(np.array([length]), length, decrement, decrement, (), (), True)
    rho, value = decrease / decrement, Estimate(current - decrease, 0.0)
    descent = Descent(1, step.vector, decrement, (1.0,))
    seen = Estimate(current, 0.0), value, rho, 2 * decrement, rounding, step.vector, value
    return Trial(descent, step, *seen, degree=2, accepted=rho >= 0.1)._replace(**fields)
