"""Methods, points and trials with chosen numbers, for tests of one part of a run."""

import math

import numpy as np
from conftest import method_on

from arqp_cli import Estimate
from arqp_cli.core.iterate import Iterate
from arqp_cli.core.records import Trial
from arqp_cli.ending.stopping import StoppingTests
from arqp_cli.numerics.region import FREE
from arqp_cli.numerics.subproblems.step import Step
from arqp_cli.oracles.protocol import RunOracle


class Constant(RunOracle):
    """Gives the same f, gradient and Hessian at every point."""

    def __init__(self, *estimates):
        self.estimates, self.requests = estimates, []

    def evaluate(self, x, order, accuracy):
        self.requests.append((order, accuracy))
        return self.estimates[order]


def made_method(x0=None, region=FREE, settings=None, **point):
    """A method that has chosen its first σ, and is at a point with these numbers."""
    x0 = point.get("x", 1.0) if x0 is None else x0
    method = method_on(Constant(), np.atleast_1d(np.array(x0, float)), region, **settings or {})
    move(method, **point)
    method.set_sigma(method.first_sigma())
    return method


def move(method, f=1.0, g=1.0, h=1.0, x=1.0, seen=True):
    """Put a method at a new point. A number stands for one variable. `seen` says whether f is
    known."""
    if not isinstance(g, Estimate):
        g = Estimate(np.atleast_1d(np.array(g, float)), 0.0)
    hessian = np.diag(np.atleast_1d(h).astype(float)) if np.ndim(h) < 2 else h
    f = f if isinstance(f, Estimate) else Estimate(f, 0.0)
    method.oracle.estimates = f, g, Estimate(hessian, 0.0)
    method.point = point = Iterate(
        method.meter, np.atleast_1d(np.array(x, float)), method.c, method.region
    )
    method.evaluate(point, [1.0] * method.c.p)
    if seen:
        point.value_within(math.inf, 0.0)
    return point


def made_point(**given):
    return made_method(**given).point


def made_trial(decrement=1.0, decrease=None, current=10.0, length=1.0, rounding=0.0, **fields):
    """By default the decrease is as predicted, and the step is accepted if ρ ≥ 0.1."""
    decrease = decrement if decrease is None else decrease
    step = Step(np.array([length]), length, decrement, decrement, (), (), True)
    rho, value = decrease / decrement, Estimate(current - decrease, 0.0)
    trial = Trial(None, step, 2 * decrement, step.vector, Estimate(current, 0.0), value, value)
    is_resolved = decrement > 1e3 * rounding
    judged = {"rho": rho, "rounding": rounding, "is_resolved": is_resolved, "accepted": rho >= 0.1}
    return trial._replace(**judged | fields)


def iterate(method):
    """Return one iteration, or its stop."""
    return method.iterate(StoppingTests(method))
