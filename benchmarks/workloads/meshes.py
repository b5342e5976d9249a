"""Partial differential equations on meshes of several sizes. Work is cells."""

import numpy as np
from scipy.fft import dst, dstn
from scipy.linalg import eigh_tridiagonal, solve_banded

from .base import Workload

STEP = 1e-30
"""A complex step, which gives derivatives that are exact to rounding."""


def laplacian_spectrum(cells):
    return (2 * cells * np.sin(np.pi * np.arange(1, cells) / (2 * cells))) ** 2


class MeshFit(Workload):
    """A subclass gives `readings`, for complex constants. x holds their logarithms."""

    is_fit, noise, spread = True, 0.01, 0.5

    def __init__(self, seed):
        rng, self.data = np.random.default_rng(seed), 0
        truth = np.log(self.constants) + 0.2 * rng.normal(size=len(self.constants))
        clean = self.evaluate(truth, self.levels[3])[0]
        self.data = clean + self.noise * rng.normal(size=clean.shape)
        self.x0, self.work = truth + self.spread * rng.normal(size=len(truth)), 0

    def evaluate(self, x, cells):
        self.work += cells**self.dimension
        moved = np.exp(np.clip(x, -8, 8) + 1j * STEP * np.eye(len(x)))
        found = np.array([self.readings(cells, *constants) for constants in moved])
        return found[0].real - self.data, found.imag.T / STEP


class Heat(MeshFit):
    """Diffusion with decay and a source, by Crank and Nicolson's method in space and time."""

    constants, dimension = (0.1, 0.8, 2.0), 2
    eps, levels = 3e-4, [8 * 2**k for k in range(9)]

    def readings(self, cells, diffusion, decay, source):
        nodes = np.arange(1, cells) / cells
        rate = diffusion * laplacian_spectrum(cells) + decay
        steady = source * dst(np.exp(-20 * (nodes - 0.3) ** 2), 1, norm="ortho") / rate
        first = dst(8 * nodes**2 * (1 - nodes), 1, norm="ortho")
        factor = ((2 * cells - rate) / (2 * cells + rate)) ** 2
        steps = np.arange(1, 5)[:, None] * cells // 8
        states = dst(steady + (first - steady) * np.exp(steps * np.log(factor)), 1, norm="ortho")
        return states[:, np.arange(1, 8) * cells // 8 - 1].ravel()


class Plume(MeshFit):
    """Transport with diffusion and decay, by upwind differences, whose error is of first order."""

    constants, dimension = (0.05, 1.0, 4.0), 1
    eps, levels = 6e-3, [16 * 4**k for k in range(7)]

    def readings(self, cells, diffusion, decay, source):
        nodes, side = np.arange(1, cells) / cells, diffusion * cells**2
        bands = np.outer([-side, 2 * side + cells + decay, -side - cells], np.ones(cells - 1))
        found = solve_banded((1, 1), bands, source * np.exp(-60 * (nodes - 0.3) ** 2))
        return found[np.arange(1, 16) * cells // 16 - 1]


class Fin(MeshFit):
    """A plate that conducts unequally in two directions and loses heat, under a moved heater."""

    constants, dimension, spread, noise = (1.0, 0.4, 6.0, 0.45), 2, 0.3, 0.005
    eps, levels = 2e-3, [8 * 2**k for k in range(7)]

    def readings(self, cells, along, across, loss, place):
        nodes, spectrum = np.arange(1, cells) / cells, laplacian_spectrum(cells)
        heater = 60 * np.outer(np.exp(-25 * (nodes - place) ** 2), np.exp(-25 * (nodes - 0.4) ** 2))
        modes = dstn(heater, 1, norm="ortho") / (
            along * spectrum[:, None] + across * spectrum + loss
        )
        sensors = np.arange(1, 8) * cells // 8 - 1
        return dstn(modes, 1, norm="ortho")[np.ix_(sensors, sensors)].ravel()


class Sources(Workload):
    """25 positive sources in Poisson's equation that should match a field, with an adjoint."""

    eps, levels = 3e-5, [8 * 2**k for k in range(7)]

    def __init__(self, seed):
        self.shape, self.x0 = 0.3 * np.random.default_rng(seed).normal(size=(3, 3)), np.zeros(25)

    def evaluate(self, x, cells):
        self.work += cells**2
        nodes, spectrum = np.arange(1, cells) / cells, laplacian_spectrum(cells)

        def solve(side):
            return dstn(
                dstn(side, 1, norm="ortho") / (spectrum[:, None] + spectrum), 1, norm="ortho"
            )

        bumps = 6 * np.exp(-60 * (nodes[:, None] - np.arange(1, 6) / 6) ** 2)
        waves, strengths = np.sin(np.pi * np.outer(nodes, [1, 2, 3])), np.exp(np.minimum(x, 20))
        target = waves @ (self.shape + np.diag([1.5, 0, 0])) @ waves.T
        miss = solve(bumps @ strengths.reshape(5, 5) @ bumps.T) - target
        slopes = strengths * (bumps.T @ solve(miss) @ bumps).ravel() / cells**2
        return np.mean(miss**2) * ((cells - 1) / cells) ** 2 / 2 + 5e-4 * x @ x, slopes + 1e-3 * x


class Well(Workload):
    """Ten modes of a potential, chosen so that its lowest five energies have given values."""

    eps, levels = 1e-3, [8 * 4**k for k in range(6)]

    def __init__(self, seed):
        shifts = 0.6 * np.random.default_rng(seed).normal(size=5)
        self.energies, self.x0 = np.arange(1, 6) ** 2 + shifts, np.zeros(10)

    def evaluate(self, x, cells):
        self.work += cells
        modes = np.cos(np.pi * np.outer(np.arange(1, cells) / cells, np.arange(1, 11)))
        side = (cells / np.pi) ** 2
        values, states = eigh_tridiagonal(
            2 * side + modes @ x,
            np.full(cells - 2, -side),
            select="i",
            select_range=(0, 4),
            tol=1e-13,
        )
        miss, penalty = values - self.energies, 1e-3 * np.arange(1, 11)
        return (miss @ miss + penalty @ x**2) / 2, states**2 @ miss @ modes + penalty * x
