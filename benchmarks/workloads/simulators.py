"""Fits to other people's simulators, which the `simulators` extra installs, and to some of ours.

x holds the logarithms of the constants.
"""

import os
from functools import cache

import numpy as np
from scipy.linalg import solve_banded
from scipy.sparse.linalg import splu
from scipy.special import expit

from .base import Workload
from .meshes import MeshFit

os.environ["SUNLOGGER_WARNING_FILENAME"] = os.devnull


class Simulator(Workload):
    """A subclass gives `readings`, with their slopes by x if it `has_jac`."""

    is_fit, has_jac, spread = True, False, 0.3

    def __init__(self, seed):
        rng, self.data, self.seed = np.random.default_rng(seed), 0, seed
        truth = np.log(self.constants) + 0.1 * rng.normal(size=len(self.constants))
        clean = self.evaluate(truth, self.levels[-2])[0]
        self.data = clean + self.noise * rng.normal(size=clean.shape)
        self.x0, self.work = truth + self.spread * rng.normal(size=len(truth)), 0

    def evaluate(self, x, level):
        centre = np.log(self.constants)
        held = np.clip(x, centre - 3, centre + 3)
        found = self.readings(level, *np.exp(held))
        if not self.has_jac:
            return found - self.data, None
        return found[0] - self.data, found[1] * (held == x)


@cache
def bracket(refinements):
    """Return the stiffness of each modulus, the load, and the rows that read the gauges."""
    import skfem
    from skfem.helpers import ddot, div, sym_grad

    mesh = skfem.MeshQuad.init_tensor(np.linspace(0, 2, 3), np.linspace(0, 1, 2))
    basis = skfem.Basis(mesh.refined(refinements), skfem.ElementVector(skfem.ElementQuad1()))
    free = basis.complement_dofs(basis.get_dofs(lambda p: p[0] == 0))
    forms = [
        lambda u, v, w: 2 * (w.x[0] < 1) * ddot(sym_grad(u), sym_grad(v)),
        lambda u, v, w: 2 * (w.x[0] > 1) * ddot(sym_grad(u), sym_grad(v)),
        lambda u, v, w: div(u) * div(v),
    ]
    parts = [skfem.BilinearForm(form).assemble(basis)[free][:, free] for form in forms]
    load = skfem.LinearForm(lambda v, w: 3 * w.x[0] * v[0] - v[1]).assemble(basis)[free]
    places = np.array([(a, b) for a in np.linspace(0.33, 1.93, 5) for b in (0.07, 0.48, 0.91)]).T
    return parts, load, basis.probes(places).tocsr()[:, free]


class Bracket(Simulator):
    """scikit-fem: three elastic moduli of a clamped bracket. Work is unknowns."""

    constants, noise, has_jac, levels = (1.0, 0.5, 1.0), 0.1, True, (1, 2, 3, 4, 5, 6)

    def readings(self, refinements, *moduli):
        parts, load, gauges = bracket(refinements)
        parts = [modulus * part for modulus, part in zip(moduli, parts, strict=True)]
        solve = splu(sum(parts).tocsc(), "MMD_AT_PLUS_A", options={"SymmetricMode": True}).solve
        moved, self.work = solve(load), self.work + len(load)
        return gauges @ moved, -gauges @ solve(np.array([part @ moved for part in parts]).T)


@cache
def mixture():
    import cantera

    return cantera.Solution("h2o2.yaml", transport_model=None)


class Peroxide(Simulator):
    """Cantera: three rates in the decay of hydrogen peroxide. Work is right-hand sides."""

    constants, noise = (1.0, 1.0, 1.0), 0.01
    reactions = "2 OH (+M) <=> H2O2 (+M)", "H2O2 + OH <=> H2O + HO2", "HO2 + OH <=> H2O + O2"

    def readings(self, tol, *factors):
        import cantera

        gas, found = mixture(), []
        for i, equation in enumerate(gas.reaction_equations()):
            if equation in self.reactions:
                gas.set_multiplier(factors[self.reactions.index(equation)], i)
        gas.TPX = 1150, 2 * cantera.one_atm, "H2O2:0.002, AR:0.998"
        reactor = cantera.IdealGasConstPressureReactor(gas, clone=False)
        net = cantera.ReactorNet([reactor])
        net.rtol, net.atol, net.max_steps = tol, tol * 1e-8, 3000
        try:
            for time in np.geomspace(1e-5, 1e-3, 12):
                net.advance(time)
                found.extend(reactor.phase["H2O", "OH", "HO2"].X / [2e-3, 4e-5, 1e-4])
        except cantera.CanteraError:
            found = [np.nan] * 36
        self.work += net.solver_stats["rhs_evals"] + net.solver_stats["jac_evals"] * net.n_vars
        return np.array(found)


class Qubit(Simulator):
    """QuTiP: the drive, detuning and two decays of a pulsed qubit. Work is right-hand sides."""

    constants, noise, spread = (2.0, 0.8, 0.15, 0.1), 0.01, 0.15

    def readings(self, tol, drive, detuning, decay, dephasing):
        import qutip

        def pulse(t):
            self.work += 1
            return drive * np.sin(np.pi * t / 8) ** 2

        x, z = qutip.sigmax(), qutip.sigmaz()
        losses = [decay**0.5 * qutip.sigmam(), (dephasing / 2) ** 0.5 * z]
        system = (
            [detuning / 2 * z, [x / 2, pulse]],
            qutip.basis(2, 0),
            np.linspace(0, 8, 21),
            losses,
        )
        path = qutip.mesolve(*system, e_ops=[x, z], options={"rtol": tol, "atol": tol / 100})
        return np.ravel(path.expect)


class Puts(Simulator):
    """QuantLib: a volatility, a rate and a yield from American puts. Work is nodes of the grid."""

    constants, noise, levels = (0.25, 0.06, 0.03), 0.02, (12, 24, 48, 96, 192, 384)

    def readings(self, steps, volatility, rate, dividend):
        import QuantLib as ql

        today, days = ql.Settings.instance().evaluationDate, ql.Actual365Fixed()
        curves = (ql.FlatForward(today, each, days) for each in (dividend, rate))
        surface = ql.BlackConstantVol(today, ql.NullCalendar(), volatility, days)
        process = ql.BlackScholesMertonProcess(
            ql.makeQuoteHandle(100),
            *map(ql.YieldTermStructureHandle, curves),
            ql.BlackVolTermStructureHandle(surface),
        )
        found, self.work = [], self.work + steps * steps
        for term in 180, 365, 730:
            for strike in 80, 90, 100, 110, 120:
                payoff = ql.PlainVanillaPayoff(ql.Option.Put, strike)
                option = ql.VanillaOption(payoff, ql.AmericanExercise(today, today + term))
                option.setPricingEngine(ql.FdBlackScholesVanillaEngine(process, steps, steps))
                found.append(option.NPV())
        return np.array(found)


class Burgers(MeshFit):
    """A viscous wave that steepens, by central differences and an implicit diffusion."""

    constants, dimension, spread = (0.05, 1.0, 0.3), 2, 0.3
    eps, levels = 3e-3, [16 * 2**k for k in range(7)]

    def readings(self, cells, viscosity, height, drift):
        u = drift + height * np.sin(2 * np.pi * np.arange(cells) / cells)
        step, found = 0.2 / cells, []
        waves = (2 * cells * np.sin(np.pi * np.fft.rfftfreq(cells))) ** 2
        factor = (2 - step * viscosity * waves) / (2 + step * viscosity * waves)

        def slope(v):
            return (np.roll(v * v, 1) - np.roll(v * v, -1)) * cells / 4

        def filtered(v, by):
            return np.fft.irfft(np.fft.rfft(v) * by)

        for k in range(1, 2 * cells + 1):
            u = u + step * slope(u + step / 2 * slope(u))
            # The transform would mix the complex step with the state, so the parts go separately.
            crossed = filtered(u.imag, factor.real) + filtered(u.real, factor.imag)
            u = filtered(u.real, factor.real) + 1j * crossed
            if k % (cells // 2) == 0:
                found.append(u[:: cells // 8])
        return np.ravel(found)


class Queue(Simulator):
    """Two constants of the service in a queue, from its first customers' waits.

    It reads the means of each wait and of a root of it. Work is the days that are simulated, from
    one stream of numbers.
    """

    constants, noise, has_jac = (0.6, 0.7), 0.02, True
    levels = tuple(50 * 4**k for k in range(6))

    def readings(self, days, typical, spread):
        rng, self.work = np.random.default_rng([self.seed, 3]), self.work + days
        draws, waits, found = rng.standard_normal((days, 15, 3)), np.zeros((3, days)), []
        for first, second, third in draws.transpose(1, 2, 0):
            service = typical * np.exp(np.minimum(spread * first, 10))
            left = 8 * (waits[0] + service - (second**2 + third**2) / 2)
            smooth = np.logaddexp(0, left)
            waits[1:] = np.exp(left - smooth) * (
                waits[1:] + service * np.array([first**0, spread * first])
            )
            waits[0] = smooth / 8
            root = np.sqrt(1 + 8 * waits[0])
            found += [waits.mean(1), [root.mean(), *(4 * waits[1:] / root).mean(1)]]
        return np.array(found)[:, 0], np.array(found)[:, 1:]


class Cooling(MeshFit):
    """A slab whose conductivity grows with its temperature, by implicit steps that lag that."""

    constants, dimension, spread, noise = (0.3, 1.0, 0.8), 2, 0.3, 0.005
    levels = tuple(10 * 2**k for k in range(7))

    def readings(self, cells, conductivity, growth, loss):
        u, found = 1 + np.cos(np.pi * (np.arange(cells) + 0.5) / cells) + 0j, []
        for k in range(1, cells + 1):
            faces = np.r_[0, conductivity * (1 + growth * (u[1:] + u[:-1]) / 2) * cells / 2, 0]
            bands = np.array([-faces[:-1], 1 + faces[:-1] + faces[1:], -faces[1:]])
            bands[1, -1] += loss / 2
            u = solve_banded((1, 1), bands, u)
            if k % (cells // 5) == 0:
                found.append(u.reshape(5, -1).mean(1))
        return np.ravel(found)


class Hits(Simulator):
    """The drift, noise and pull of a random walk, from the smoothed shares of paths above levels.

    Work is the paths, from one stream of numbers.
    """

    constants, noise, has_jac = (0.5, 0.6, 1.0), 0.01, True
    levels = tuple(60 * 4**k for k in range(6))

    def readings(self, paths, drift, spread, pull):
        rng, self.work = np.random.default_rng([self.seed, 5]), self.work + paths
        state, found = np.zeros((4, paths)), []
        for k, kicks in enumerate(spread / 2 * rng.standard_normal((paths, 8)).T):
            pulled = pull / 4 * state
            state += (
                np.array([drift / 4 + kicks, drift / 4 + 0 * kicks, kicks, -pulled[0]]) - pulled
            )
            for height in (-0.2, 0.3, 0.8) if k % 2 else ():
                share = expit(5 * (state[0] - height))
                found.append([share.mean(), *(5 * share * (1 - share) * state[1:]).mean(1)])
        return np.array(found)[:, 0], np.array(found)[:, 1:]
