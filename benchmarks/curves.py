"""Random curve fits: the usual models, with the starts, units and flaws that real fits have.

Each model takes complex parameters, so a complex step gives its exact Jacobian.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy import arctan, cos, exp, log, sin, tanh


class Family(NamedTuple):
    model: Callable
    ranges: list[tuple[float, float]]
    """Those of the true parameters. The first parameter is an amplitude."""
    times: tuple[float, float] = (0, 10)
    location: int | None = None
    """The parameter that moves with the origin of t."""
    baseline: int | None = None


def bell(t, centre, width):
    return exp(-0.5 * ((t - centre) / width) ** 2)


SIZE, RATE, PLACE, WIDTH, LEVEL = (0.5, 20), (0.2, 1.5), (3, 7), (0.3, 1.5), (-2, 2)
TUNED = {
    "line": Family(lambda t, a, b: a * t + b, [SIZE, LEVEL], baseline=1),
    "cubic": Family(lambda t, *b: np.polyval(b, t), [(0.1, 1), LEVEL, LEVEL, LEVEL], baseline=3),
    "decay": Family(lambda t, a, k, c: a * exp(-k * t) + c, [SIZE, RATE, LEVEL], baseline=2),
    "growth": Family(lambda t, a, k: a * exp(k * t), [SIZE, (0.02, 0.1)], (0, 45)),
    "two decays": Family(
        lambda t, a, k, b, m: a * exp(-k * t) + b * exp(-m * t), [SIZE, (1, 3), SIZE, (0.1, 0.4)]
    ),
    "power": Family(lambda t, a, p: a * t**p, [SIZE, (-2, 3)], (0.5, 30)),
    "saturation": Family(lambda t, a, k: a * t / (k + t), [SIZE, (0.3, 5)], (0.1, 10)),
    "logistic": Family(
        lambda t, a, k, m: a / (1 + exp(-k * (t - m))), [SIZE, (0.5, 3), PLACE], location=2
    ),
    "gaussian": Family(
        lambda t, a, m, w, c: a * bell(t, m, w) + c, [SIZE, PLACE, WIDTH, LEVEL], (0, 10), 1, 3
    ),
    "lorentzian": Family(
        lambda t, a, m, w, c: a / (1 + ((t - m) / w) ** 2) + c,
        [SIZE, PLACE, WIDTH, LEVEL],
        location=1,
        baseline=3,
    ),
    "damped wave": Family(
        lambda t, a, k, w, p: a * exp(-k * t) * cos(w * t + p), [SIZE, (0.1, 0.5), (1, 3), LEVEL]
    ),
}
TUNED |= {
    "parabola": Family(lambda t, *b: np.polyval(b, t), [SIZE, LEVEL, LEVEL], baseline=2),
    "hill": Family(
        lambda t, a, k, h, c: a / (1 + (k / t) ** h) + c,
        [SIZE, (1, 5), (1, 4), LEVEL],
        (0.1, 10),
        baseline=3,
    ),
    "gompertz": Family(lambda t, a, b, k: a * exp(-b * exp(-k * t)), [SIZE, (2, 8), (0.3, 1)]),
    "arrhenius": Family(lambda t, a, e: a * exp(-e / t), [(1e3, 1e6), (2e3, 5e3)], (280, 400)),
    "stretched": Family(
        lambda t, a, s, p: a * exp(-((t / s) ** p)), [SIZE, (1, 5), (0.4, 2)], (0.1, 10)
    ),
    "rational": Family(
        lambda t, a, b, c, d: (a * t + b) / (1 + c * t + d * t * t), [SIZE, LEVEL, RATE, (0.05, 1)]
    ),
    "logarithm": Family(lambda t, a, s, c: a * log(t + s) + c, [SIZE, (0.2, 3), LEVEL], baseline=2),
    "absorption": Family(
        lambda t, a, k, m: a * (exp(-k * t) - exp(-m * t)), [SIZE, (0.1, 0.4), (1, 3)]
    ),
    "planck": Family(lambda t, a, s: a * t**3 / (exp(t / s) - 1), [SIZE, (0.5, 2)], (0.1, 10)),
    "step": Family(
        lambda t, a, m, w, c: a * tanh((t - m) / w) + c, [SIZE, PLACE, WIDTH, LEVEL], (0, 10), 1, 3
    ),
    "edge": Family(
        lambda t, a, m, w, c: a * arctan((t - m) / w) + c,
        [SIZE, PLACE, WIDTH, LEVEL],
        location=1,
        baseline=3,
    ),
    "two peaks": Family(
        lambda t, a, m, w, b, n, v: a * bell(t, m, w) + b * bell(t, n, v),
        [SIZE, (2.5, 4), (0.4, 1), SIZE, (6, 7.5), (0.4, 1)],
    ),
    "morse": Family(
        lambda t, a, k, m: a * (1 - exp(-k * (t - m))) ** 2, [SIZE, (0.3, 0.8), (1, 2)], location=2
    ),
    "wave": Family(
        lambda t, a, w, p, c: a * sin(w * t + p) + c, [SIZE, (0.5, 2), LEVEL, LEVEL], baseline=3
    ),
}
HELD_OUT = {
    "weibull": Family(
        lambda t, a, s, p: a * (1 - exp(-((t / s) ** p))), [SIZE, (2, 6), (0.8, 3)], (0.1, 10)
    ),
    "inhibition": Family(
        lambda t, a, k, m: a * t / (k + t + t * t / m), [SIZE, (0.3, 2), (2, 8)], (0.1, 10)
    ),
    "lognormal": Family(
        lambda t, a, m, w: a * bell(log(t), m, w) / t, [SIZE, (0.5, 1.5), (0.2, 0.7)], (0.1, 10)
    ),
    "sech": Family(
        lambda t, a, m, w, c: a / np.cosh((t - m) / w) ** 2 + c,
        [SIZE, PLACE, WIDTH, LEVEL],
        location=1,
        baseline=3,
    ),
    "antoine": Family(lambda t, a, b, c: a * exp(-b / (t + c)), [SIZE, (5, 20), (1, 4)]),
    "gamma": Family(lambda t, a, p, k: a * t**p * exp(-k * t), [SIZE, (0.5, 3), RATE], (0.1, 10)),
    "resonance": Family(
        lambda t, a, w, d: a / np.sqrt((t * t - w * w) ** 2 + (d * t) ** 2), [SIZE, PLACE, WIDTH]
    ),
    "softplus": Family(
        lambda t, a, m, w, c: a * w * log(1 + exp((t - m) / w)) + c,
        [SIZE, PLACE, WIDTH, LEVEL],
        location=1,
        baseline=3,
    ),
    "recovery": Family(lambda t, a, b, s: a * (1 - b * exp(-t / s)), [SIZE, (1.5, 2), (1, 4)]),
    "drift": Family(lambda t, a, k, b: a * exp(-k * t) + b * t, [SIZE, RATE, (0.1, 1)]),
    "sips": Family(
        lambda t, a, k, p: a * k * t**p / (1 + k * t**p), [SIZE, RATE, (0.5, 2)], (0.1, 10)
    ),
    "harmonics": Family(
        lambda t, a, b, w: a * cos(w * t) + b * sin(2 * w * t), [SIZE, (0.5, 5), (0.4, 1)]
    ),
}
STARTS = ("good", "good", "poor", "poor", "ones", "zeros", "tiny")
LOSSES = ("huber", "soft_l1", "cauchy", "arctan")


class Curve(NamedTuple):
    """One fit, and what its judge may know."""

    label: str
    residuals: Callable
    """As the solver gets them."""
    clean: Callable
    """The same without rounding."""
    x0: np.ndarray
    truth: np.ndarray
    options: dict
    has_jacobian: bool
    rounding: float
    """The norm of the residuals' error at the true parameters."""

    def jacobian(self, x):
        steps = 1e-30 * np.where(self.truth == 0, 1, abs(self.truth))
        return np.array([self.clean(x + 1j * s).imag for s in np.diag(steps)]).T / steps


def start_for(kind, truth, rng):
    n = len(truth)
    if kind == "ones":
        return np.ones(n)
    if kind == "poor":
        return truth * 10 ** rng.uniform(-0.7, 0.7, n)
    x0 = truth * (1 + 0.1 * rng.normal(size=n))
    if kind != "good":
        x0[rng.integers(n)] = 0.0 if kind == "zeros" else 10 ** rng.uniform(-20, -10)
    return x0


def curve(seed, families, plain=False):
    """Draw a fit. A `plain` one has a good start, and no flaw but the noise of its data."""
    rng = np.random.default_rng(seed)
    name = list(families)[seed % len(families)]
    family, start = families[name], "good" if plain else rng.choice(STARTS)
    model, labels, options = family.model, [name, start], {}

    def has(flaw, chance):
        if plain or rng.random() >= chance:
            return False
        labels.append(flaw)
        return True

    m = int(rng.integers(20, 120))
    t, truth = np.linspace(*family.times, m), np.array([rng.uniform(*r) for r in family.ranges])
    signal = model(t, *truth)
    sigma = np.full(m, np.ptp(signal) * 10 ** rng.uniform(-3, -1.3))
    weights = 1.0
    if has("weights", 0.25):
        sigma *= 10 ** rng.uniform(-1, 0.5, m)
        weights = 1 / sigma
    errors = sigma * rng.normal(size=m) * (not has("exact data", 0.04))
    if has("loss", 0.15):
        errors += 30 * sigma * rng.normal(size=m) * (rng.random(m) < 0.08)
        options = {"loss": rng.choice(LOSSES), "f_scale": 2 * np.median(sigma * weights)}
    x0, shifts = start_for(start, truth, rng), np.zeros(len(truth))
    if family.baseline is not None and has("baseline", 0.15):
        shifts[family.baseline] = np.ptp(signal) * 10 ** rng.uniform(2, 5)
        signal = signal + shifts[family.baseline]
    if family.location is not None and has("origin", 0.3):
        shifts[family.location] = origin = 10 ** rng.uniform(3, 9.3)
        t = t + origin
    elif name in ("line", "parabola") and has("origin", 0.4):
        origin = 10 ** rng.uniform(3, 9.3 if name == "line" else 5)
        moved = np.poly1d(truth + shifts)(np.poly1d([1, -origin])).coeffs
        t, truth, x0, shifts = t + origin, moved, start_for(start, moved, rng), 0 * shifts
    truth, x0, data = truth + shifts, x0 + shifts, signal + errors

    if has("redundant", 0.1):
        # A second parameter that only adds to the amplitude, or multiplies it.
        join = np.add if rng.random() < 0.5 else lambda a, extra: a * exp(extra)
        model = lambda t, a, *b: family.model(t, join(a, b[-1]), *b[:-1])  # noqa: E731
        truth, x0, shifts = np.r_[truth, 0], np.r_[x0, rng.choice([0, 0.2, 1])], np.r_[shifts, 0]
    n, units, unit = len(truth), np.ones(len(truth)), 1.0
    if has("units", 0.3):
        units, unit = 10 ** rng.uniform(-6, 6, n), 10 ** rng.uniform(-6, 6)
        options |= {"f_scale": options["f_scale"] * unit} if options else {}
    if has("bounds", 0.25):
        spans = abs(truth - shifts) * rng.uniform(0.05, 3, (2, n))
        lower, upper = np.minimum(truth, x0) - spans[0], np.maximum(truth, x0) + spans[1]
        lower = np.where((truth > 0) & (x0 >= 0) & (rng.random(n) < 0.5), 0.0, lower)
        upper = np.where((upper == lower) | (rng.random(n) < 0.5), np.inf, upper)
        # Now and then a bound cuts the true value off.
        is_cut = (rng.random(n) < 0.15) & (x0 < truth)
        upper = np.where(is_cut, truth + 0.1 * (x0 - truth), upper)
        truth = np.minimum(truth, upper)
        options["bounds"] = lower * units, upper * units

    rounded = None
    if abs(data).max() < 1e5 * sigma.min() and has("float32", 0.08):
        rounded = np.float32
    elif has("printed", 0.08):
        grid = sigma.min() * 10 ** rng.uniform(-6, -1.5)
        rounded = lambda values: np.round(values / grid) * grid  # noqa: E731

    def clean(x):
        return (model(t, *x / units) - data) * (weights * unit)

    def flawed(x):
        return (rounded(model(t, *x / units)) - data) * (weights * unit)

    residuals, truth = flawed if rounded else clean, truth * units
    rounding = np.linalg.norm(residuals(truth) - clean(truth))
    fit = Curve("", residuals, clean, x0 * units, truth, options, rng.random() < 0.5, rounding)
    terms = abs(fit.jacobian(truth)) @ abs(truth)
    labels += ["jac"] * fit.has_jacobian
    return fit._replace(label=", ".join(labels), rounding=rounding + 1e-15 * np.linalg.norm(terms))
