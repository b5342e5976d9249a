"""Six ODE models with simulated data, bounds and forward sensitivities, for ode_fits.py.

Work is right-hand sides: one for the state, and one for its sensitivity to each parameter.
"""

import contextlib
import io

import numpy as np
from scipy.integrate import solve_ivp

STEP = 1e-30
"""A complex step, which gives derivatives that are exact to rounding."""
MAX_CALLS = 20_000
"""An integration fails after this many calls, as it would at an integrator's limit on steps."""


class IntegrationError(Exception):
    pass


class Fit:
    """Residuals in units of the noise. A subclass gives `rates`, `initial` and `observe`.

    The seed moves the true parameters from `nominal`, and draws the noise and the start. A near
    start is about 20% off in each parameter; a far one is uniform within the bounds.
    """

    eps, loosest, tightest, reference = 1e-3, 1e-2, 1e-11, 1e-12
    method = "RK45"
    logarithmic = True
    """Whether x holds the parameters' logarithms."""
    separate = False
    """Whether residuals may be had alone, from a cheaper integration of the state."""
    state_scale = 1.0
    """The absolute tolerance is tol times this."""

    def __init__(self, start="near", seed=0):
        rng, self.work, self.last = np.random.default_rng(seed), 0, None
        scale = np.log if self.logarithmic else np.array
        self.lower, self.upper = scale(self.smallest), scale(self.largest)
        truth = self.nominal * np.exp(0.1 * rng.standard_normal(len(self.nominal)))
        self.truth, self.sigma = scale(truth), np.array(self.noise)[:, None]
        clean = self.simulate(self.truth, self.reference, False)[0]
        self.data = clean + self.sigma * rng.standard_normal(clean.shape)
        while True:  # No solver can leave a start at which the integration fails.
            near = scale(truth * np.exp(0.2 * rng.standard_normal(len(truth))))
            margin = 0.01 * (self.upper - self.lower)
            near = np.clip(near, self.lower + margin, self.upper - margin)
            self.x0 = near if start == "near" else rng.uniform(self.lower, self.upper)
            if np.isfinite(self.simulate(self.x0, self.tightest)[1]).all():
                break
        self.work, self.last = 0, None

    def integrate(self, rates, jacobian, start, tol, atol):
        """The states at `times`, a column for each."""
        options = {"rtol": tol, "atol": atol}
        if self.method == "LSODA":
            options["jac"] = jacobian
        found = solve_ivp(rates, (0, self.times[-1]), start, self.method, self.times, **options)
        if not found.success:
            raise IntegrationError
        return found.y

    def simulate(self, x, tol, sensitive=True):
        """Outputs[output, time] and their slopes[output, time, parameter]; NaN on failure."""
        if self.last is None or self.last[0] != (x.tobytes(), tol, sensitive):
            shape = len(self.noise), len(self.times)
            try:
                with np.errstate(all="ignore"):
                    found = self.outputs(x, tol, sensitive)
            except (IntegrationError, ArithmeticError):
                found = np.full(shape, np.nan), np.full((*shape, len(x)), np.nan)
            self.last = (x.tobytes(), tol, sensitive), found
        return self.last[1]

    def outputs(self, x, tol, sensitive):
        n = len(x) if sensitive else 0
        # Column j of a complex array carries the derivative by x[j].
        p, moved = (np.exp(v) if self.logarithmic else v for v in (x, nudge(x, np.eye(len(x)))))
        p, moved = p.tolist(), list(moved)
        start = np.array(self.initial(p), float)
        calls = MAX_CALLS if tol >= self.tightest else 10 * MAX_CALLS  # The judge is patient.
        size, limit = len(start), self.work + calls * (1 + n)

        def rates(_, z):
            self.work += 1 + n
            if self.work > limit:
                raise IntegrationError
            if not sensitive:
                return np.array(self.rates(z.tolist(), p))
            found = np.array(self.rates(nudge(z[:size], z[size:].reshape(n, size).T), moved))
            return np.concatenate([found[:, 0].real, found.imag.T.ravel() / STEP])

        def jacobian(_, z):
            """The block diagonal part, as in the simultaneous corrector of CVODES."""
            self.work += size
            block = np.array(self.rates(nudge(z[:size], np.eye(size)), p)).imag / STEP
            return np.kron(np.eye(1 + n), block)

        if sensitive:
            slopes = np.array(np.broadcast_arrays(x, *self.initial(moved))[1:]).imag / STEP
            start = np.concatenate([start, slopes.T.ravel()])
        atol = tol * np.tile(self.state_scale * np.ones(size), 1 + n)
        path = self.integrate(rates, jacobian, start, tol, atol).reshape(1 + n, size, -1)
        values = np.array(self.observe(path[0]))
        if not sensitive:
            return values, None
        slopes = np.array(self.observe(nudge(path[0], np.moveaxis(path[1:], 0, -1)))).imag / STEP
        return values, np.where(np.isfinite(values)[..., None], slopes, np.nan)

    def residuals(self, x, tol):
        return ((self.simulate(x, tol, False)[0] - self.data) / self.sigma).ravel()

    def both(self, x, tol):
        """Residuals and their Jacobian, from one integration."""
        values, slopes = self.simulate(x, tol)
        jacobian = (slopes / self.sigma[..., None]).reshape(-1, len(x))
        return ((values - self.data) / self.sigma).ravel(), jacobian

    def objective(self, x, tol):
        """The negative log-likelihood less a constant, its gradient, and the Fisher matrix."""
        residuals, jacobian = self.both(x, tol)
        return 0.5 * residuals @ residuals, residuals @ jacobian, jacobian.T @ jacobian


def nudge(values, directions):
    return values[..., None] + (1j * STEP) * directions


class Epidemic(Fit):
    """SEIR with waning immunity and an unknown first share of cases."""

    nominal, noise = (0.9, 0.3, 0.2, 0.02, 2e-3), (0.005, 0.02)
    smallest, largest = (0.05, 0.02, 0.02, 1e-3, 1e-5), (5, 3, 2, 0.5, 0.1)
    times, state_scale = np.linspace(3, 60, 20), 1e-2

    def initial(self, p):
        return 1 - p[4], 0, p[4]

    def rates(self, y, p):
        susceptible, exposed, ill = y
        caught, onset = p[0] * susceptible * ill, p[1] * exposed
        return p[3] * (1 - susceptible - exposed - ill) - caught, caught - onset, onset - p[2] * ill

    def observe(self, y):
        return y[2], 1 - y[0] - y[1] - y[2]


class Neuron(Fit):
    """FitzHugh and Nagumo's oscillator, seen by its voltage alone."""

    nominal, noise = (0.25, 0.3, 2.5, 0.8), (0.1,)
    smallest, largest = (-0.8, -0.5, 0.5, -2), (0.8, 1.5, 6, 2)
    times = np.linspace(0.4, 10, 25)
    method, logarithmic, separate = "DOP853", False, True

    def initial(self, p):
        return -1, p[3]

    def rates(self, y, p):
        voltage, recovery = y
        spike = voltage - voltage * voltage * voltage / 3
        return p[2] * (spike + recovery), (p[0] - voltage - p[1] * recovery) / p[2]

    def observe(self, y):
        return (y[0],)


class Drug(Fit):
    """An oral dose, two compartments and saturable elimination, with errors in the logarithm."""

    nominal, noise = (1.5, 0.5, 0.2, 1.2, 2.0, 10.0), (0.05,)
    smallest, largest = (0.05, 0.01, 0.01, 0.05, 0.1, 1), (30, 10, 10, 20, 100, 100)
    times, state_scale = np.geomspace(0.1, 36, 24), 0.1
    method, separate = "LSODA", True

    def initial(self, p):
        return p[5], 0, 0

    def rates(self, y, p):
        gut, blood, tissue = y
        absorbed, stored = p[0] * gut, p[1] * blood - p[2] * tissue
        return -absorbed, absorbed - stored - p[3] * blood / (p[4] + blood), stored

    def observe(self, y):
        return (np.log(y[1] + 0.01),)  # The assay's background.


class Network(Fit):
    """Seven candidate reactions, of which two are absent: their rates often end at the bound 0."""

    nominal, noise = (0.8, 0.3, 0.5, 0.4, 0.1, 0, 0), (0.01, 0.01, 0.01)
    smallest, largest = (0,) * 7, (5,) * 7
    times = np.linspace(0.5, 12, 16)
    logarithmic, separate = False, True

    def initial(self, p):
        return 1, 0, 0

    def rates(self, y, p):
        a, b, c = y
        first, second, direct = p[0] * a - p[1] * b, p[2] * b - p[5] * c, p[6] * a
        paired = p[3] * a * b
        return -first - paired - direct, first - second - paired, second + direct - p[4] * c

    def observe(self, y):
        return y


class Robertson(Fit):
    """Robertson's stiff kinetics over eight decades of time, by CVODE from SUNDIALS."""

    nominal, noise = (0.04, 1e4, 3e7), (0.01, 1e-6)
    smallest, largest = (1e-4, 1e1, 1e4), (1e1, 1e7, 1e10)
    times, state_scale = np.geomspace(1e-4, 1e4, 25), np.array([1e-2, 1e-6, 1e-2])

    def initial(self, p):
        return 1, 0, 0

    def rates(self, y, p):
        slow, fast = p[0] * y[0] - p[1] * y[1] * y[2], p[2] * y[1] * y[1]
        return -slow, slow - fast, fast

    def observe(self, y):
        return y[:2]

    def integrate(self, rates, jacobian, start, tol, atol):
        from sksundae.cvode import CVODE

        def fill_rates(t, z, out):
            out[:] = rates(t, z)

        def fill_jacobian(t, z, _, out):
            out[:] = jacobian(t, z)

        solver = CVODE(fill_rates, jacfn=fill_jacobian, rtol=tol, atol=atol, max_num_steps=5000)
        with contextlib.redirect_stdout(io.StringIO()):  # It prints each failure.
            found = solver.solve(np.r_[0, self.times], start)
        if not found.success:
            raise IntegrationError
        return found.y[1:].T


class Gene(Fit):
    """A gene that its own protein represses. The last two parameters are the levels of noise."""

    nominal, noise = (2.0, 0.5, 0.8, 0.25, 1.5, 0.08, 0.15), (0.08, 0.15)
    smallest, largest = (0.1, 0.02, 0.02, 0.01, 0.05, 1e-3, 1e-3), (30, 5, 10, 5, 30, 10, 10)
    times = np.linspace(0.5, 20, 24)
    both = residuals = None

    def initial(self, p):
        return 0, 0

    def rates(self, y, p):
        message, protein = y
        bound = protein / p[4]
        return p[0] / (1 + bound * bound) - p[1] * message, p[2] * message - p[3] * protein

    def observe(self, y):
        return y

    def outputs(self, x, tol, sensitive):
        values, slopes = super().outputs(x[:-2], tol, sensitive)
        return values, np.pad(slopes, [(0, 0), (0, 0), (0, 2)]) if sensitive else None

    def objective(self, x, tol):
        values, slopes = self.simulate(x, tol)
        noise, count = np.exp(x[-2:, None]), len(self.times)
        misses = (values - self.data) / noise
        jacobian = (slopes / noise[..., None]).reshape(-1, len(x))
        gradient, fisher = misses.ravel() @ jacobian, jacobian.T @ jacobian
        gradient[-2:] += count - np.sum(misses**2, axis=1)
        fisher[-2:, -2:] += 2 * count * np.eye(2)
        return 0.5 * np.sum(misses**2) + count * x[-2:].sum(), gradient, fisher


FITS = {fit.__name__.lower(): fit for fit in (Epidemic, Neuron, Drug, Network, Robertson, Gene)}
