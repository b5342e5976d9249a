"""Fits of the logarithms of an ODE's constants. Work is calls of the right-hand side."""

import numpy as np
from scipy.integrate import solve_ivp

from .base import Workload

STEP = 1e-30
"""A complex step, which gives derivatives that are exact to rounding."""


class OdeFit(Workload):
    """A subclass gives `rates`. The sensitivities are integrated with the state."""

    is_fit, method, eps = True, "RK45", 1e-5
    noise, spread = 0.02, 0.25

    def __init__(self, seed):
        rng, self.data = np.random.default_rng(seed), 0
        truth = np.log(self.constants) + 0.1 * rng.normal(size=len(self.constants))
        clean = self.evaluate(truth, 1e-5)[0]
        self.data = clean + self.noise * rng.normal(size=clean.shape)
        self.x0, self.work = truth + self.spread * rng.normal(size=len(truth)), 0

    def evaluate(self, x, tol):
        n, size, centre = len(x), len(self.start), np.log(self.constants)
        moved = np.exp(np.clip(x, centre - 4, centre + 4)[:, None] + 1j * STEP * np.eye(n))

        def rates(t, z):
            self.work += 1
            state = z[:size, None] + 1j * STEP * z[size:].reshape(size, n)
            found = np.array(self.rates(t, *state, *moved))
            return np.concatenate([found[:, 0].real, found.imag.ravel() / STEP])

        start, span = np.r_[self.start, np.zeros(size * n)], (0, self.times[-1])
        path = solve_ivp(rates, span, start, self.method, self.times, rtol=tol, atol=tol / 10)
        if not path.success:
            return np.full(len(self.data), np.nan), np.full((len(self.data), n), np.nan)
        slopes = path.y[size:].reshape(size, n, -1).transpose(0, 2, 1)
        return path.y[list(self.seen)].ravel() - self.data, slopes[list(self.seen)].reshape(-1, n)

    def true_gradient(self, x):
        return self.gradient(x, 1e-5 * self.eps)


class Predators(OdeFit):
    """Rosenzweig and MacArthur's predators and prey."""

    constants, start, seen = (1.0, 4.0, 1.5, 0.8), (1.0, 0.5), (0, 1)
    times, spread = np.linspace(0.5, 12, 24), 0.15

    def rates(self, t, prey, predators, growth, capacity, appetite, death):
        eaten = appetite * prey * predators / (1 + prey)
        return growth * prey * (1 - prey / capacity) - eaten, eaten - death * predators


class Dose(OdeFit):
    """An oral dose in two compartments, by LSODA."""

    constants, start, seen = (2.0, 0.3, 0.8, 0.25), (5.0, 0.0, 0.0), (1,)
    times, method, eps = np.geomspace(0.1, 24, 20), "LSODA", 1e-6

    def rates(self, t, gut, blood, tissue, uptake, clearance, into, back):
        flow = into * blood - back * tissue
        return -uptake * gut, uptake * gut - clearance * blood - flow, flow


class Duffing(OdeFit):
    """A driven spring that hardens, by a method of order 8."""

    constants, start, seen = (0.4, 1.0, 0.5, 0.8), (1.0, 0.0), (0,)
    times, method, eps = np.linspace(0.4, 16, 40), "DOP853", 1e-6

    def rates(self, t, place, speed, damping, stiffness, hardening, force):
        spring = stiffness * place + hardening * place**3
        return speed, force * np.cos(0.7 * t) - damping * speed - spring


class Isomers(OdeFit):
    """A stiff equilibrium that a slow dimerization drains, by BDF."""

    constants, start, seen = (300.0, 100.0, 0.7), (1.0, 0.0), (0, 1)
    times, method, eps, noise, spread = np.geomspace(1e-3, 10, 20), "BDF", 1e-4, 0.01, 0.6

    def rates(self, t, first, second, forward, backward, joining):
        flow = forward * first - backward * second
        return -flow, flow - joining * second**2


class Brusselator(OdeFit):
    """An autocatalytic oscillator."""

    constants, start, seen = (1.0, 2.4, 1.0), (1.5, 2.0), (0, 1)
    times, spread, noise = np.linspace(0.5, 12, 24), 0.12, 0.05

    def rates(self, t, u, v, feed, change, catalysis):
        made = catalysis * u * u * v - change * u
        return feed - u + made, -made


class Fermenter(OdeFit):
    """Growth on a substrate that runs out, by LSODA."""

    constants, start, seen = (0.6, 1.5, 0.5, 0.05), (0.1, 5.0), (0, 1)
    times, method, noise = np.linspace(1, 20, 20), "LSODA", 0.04

    def rates(self, t, cells, food, growth, saturation, gain, death):
        grown = growth * cells * food / np.sqrt(saturation**2 + food**2)
        return grown - death * cells, -grown / gain
