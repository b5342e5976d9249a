"""Functions whose truth is known, spoiled as people's functions are. Are the answers still true?

python benchmarks/spoiled.py [RUNS [FIRST_SEED]]

A run is a function, a way of spoiling it and a form (f alone, with a gradient, or at q = 2), all
drawn from its seed. A third of the runs have a box.
"""

import re
import sys
import warnings
import zlib
from collections import Counter, defaultdict
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

import numpy as np
from numpy.linalg import norm
from scipy import optimize

from arqp_cli import Adjustable, minimize

FORMS = ("f alone", "gradient", "q = 2")
MAX_ITER = 500
RADIUS = 0.01
"""Negative curvature counts as far as the box and the domain leave it this much room."""


class Truth(NamedTuple):
    f: object
    g: object
    h: object
    x0: np.ndarray
    centre: np.ndarray
    """A minimizer, or a point near one."""


def bowl(rng, n):
    """A rotated sum of cosh, with curvatures from 0.1 to 100."""
    a = np.linalg.qr(rng.normal(size=(n, n)))[0]
    w, c = 10 ** rng.uniform(-1, 2, n), rng.normal(size=n)
    return Truth(
        lambda x: w @ (np.cosh(a @ (x - c)) - 1),
        lambda x: a.T @ (w * np.sinh(a @ (x - c))),
        lambda x: a.T * (w * np.cosh(a @ (x - c))) @ a,
        c + rng.normal(size=n),
        c,
    )


def valley(rng, n):
    x0 = 1 + rng.uniform(-1.5, 1, n)
    return Truth(optimize.rosen, optimize.rosen_der, optimize.rosen_hess, x0, np.ones(n))


def saddle(rng, n):
    """A double well along one axis, often started on its ridge."""
    a = np.linalg.qr(rng.normal(size=(n, n)))[0] if rng.random() < 0.5 else np.eye(n)
    w, c = 10 ** rng.uniform(-1, 1, n), rng.normal(size=n) * rng.integers(2)
    w[0], y0 = -(10 ** rng.uniform(-3, 0)), rng.normal(size=n) * rng.integers(2)
    y0[0] *= rng.integers(2)
    return Truth(
        lambda x: w @ (y := a @ (x - c)) ** 2 / 2 + (y**4).sum() / 4,
        lambda x: a.T @ (w * (y := a @ (x - c)) + y**3),
        lambda x: a.T * (w + 3 * (a @ (x - c)) ** 2) @ a,
        c + a.T @ y0,
        c + a[0] * np.sqrt(-w[0]),
    )


def likelihood(rng, n):
    """A logistic regression with a prior, whose least value is far from 0."""
    a, c = rng.normal(size=(40, n)), rng.normal(size=n)

    def chance(x):
        return (1 + np.tanh(a @ x / 2)) / 2

    y = chance(c)
    return Truth(
        lambda x: np.logaddexp(0, a @ x).sum() - y @ (a @ x) + (x - c) @ (x - c) / 2,
        lambda x: a.T @ (chance(x) - y) + x - c,
        lambda x: a.T * (chance(x) * (1 - chance(x))) @ a + np.eye(n),
        np.zeros(n),
        c,
    )


def scatter(x, size=None):
    """Normal numbers that depend on every bit of x."""
    return np.random.default_rng(zlib.crc32(x.tobytes())).standard_normal(size)


# Each way returns spoil(function, x), and the most error that it leaves in a value of given size.


def clean(rng, truth):
    return (lambda function, x: function(x)), lambda size: 0.0


def rounded(rng, truth):
    digits, unit = rng.integers(3, 13), rng.choice([1.0, 0.37])
    return (
        lambda function, x: unit * np.round(function(x) / unit, digits),
        lambda size: 10.0**-digits,
    )


def printed(rng, truth):
    digits, offset = rng.integers(5, 13), rng.choice([0.0, 10.0, 1000.0])
    through_text = np.vectorize(lambda value: float(f"{value:.{digits}g}"))

    def spoil(function, x):
        value = function(x)
        return through_text(value) if np.ndim(value) else through_text(value + offset) - offset

    return spoil, lambda size: (size + offset) * 10.0 ** (1 - digits)


def cancelled(rng, truth):
    large = 10 ** rng.uniform(3, 12)
    return (lambda function, x: (function(x) + large) - large), lambda size: 3e-16 * large


def float32(rng, truth):
    """The value alone, or x too; and perhaps widened again, which hides the type."""
    inner, outer = (rng.choice([np.float32, np.float64]) for _ in range(2))
    return (
        lambda function, x: outer(np.float32(function(x.astype(inner).astype(float)))),
        lambda size: 1e-6 * (size + np.sqrt(size)) + 1e-10,
    )


def noisy(rng, truth):
    level, fresh = 10 ** rng.uniform(-13, -2), rng.random() < 0.5

    def spoil(function, x):
        value = function(x)
        shape = np.shape(value) or None
        return value + level * (rng.standard_normal(shape) if fresh else scatter(x, shape))

    return spoil, lambda size: 4 * level


def half_space(rng, truth, outside):
    """The domain is a half-space. The start may be on its edge, and the minimizer beyond it."""
    normal = np.eye(len(truth.x0))[0] if rng.random() < 0.7 else rng.normal(size=len(truth.x0))
    normal = normal * rng.choice([-1, 1])
    edge = normal @ truth.x0 + rng.choice([0.0, 1e-9, 0.3])
    if rng.random() < 0.75:
        edge = max(edge, normal @ truth.centre + rng.choice([0.03, 0.3]))

    def spoil(function, x):
        value = function(x)
        return value if normal @ x <= edge else outside(value)

    return spoil, lambda size: 0.0


def penalty(rng, truth):
    height = rng.choice([1e5, 1e10, 1e30, 1e300])
    return half_space(rng, truth, lambda value: 0 * value if np.ndim(value) else height)


def undefined(rng, truth):
    mark = rng.choice([np.nan, np.inf])
    return half_space(rng, truth, lambda value: np.full(np.shape(value), mark)[()])


# Each of these returns the error that a tolerance leaves, in units of a gain.


def biased(rng):
    return lambda x, tol: tol


def stairs(rng):
    """Newton's residual, which squares at each step, beside a small smooth error."""
    first, smooth = rng.uniform(0.1, 0.6), rng.choice([0.0, 1e-4])

    def error(x, tol):
        residual = first * (1 + 0.3 * np.sin(x.sum()))
        while residual > tol:
            residual *= residual
        return residual + smooth * tol

    return error


def slow(rng):
    return lambda x, tol: 1e-3 * tol**0.25


def warm(rng):
    """A contraction that starts from the last solution, and stops at a short step."""
    rate, state = rng.choice([0.5, 0.9]), {"x": 0.0, "error": 1.0}

    def error(x, tol):
        left = state["error"] + norm(x - state["x"])
        if (1 - rate) * left > tol:
            left *= rate ** np.ceil(np.log(tol / (1 - rate) / left) / np.log(rate))
        state.update(x=x.copy(), error=left)
        return left

    return error


PLAIN = (clean, rounded, printed, cancelled, float32, noisy, penalty, undefined)
WAYS = (*PLAIN, biased, stairs, slow, warm)


class Case:
    def __init__(self, seed):
        self.rng = rng = np.random.default_rng(seed)
        self.way, self.form = WAYS[seed % len(WAYS)], FORMS[seed // len(WAYS) % len(FORMS)]
        n, family = rng.choice([2, 2, 3, 5]), rng.choice([bowl, valley, saddle, likelihood])
        self.truth = truth = family(rng, n)
        self.eps, self.paired = rng.choice([1e-3, 1e-5, 1e-5, 1e-7]), rng.random() < 0.5
        self.lower, self.upper = np.full(n, -np.inf), np.full(n, np.inf)
        if rng.random() < 1 / 3:
            self.lower = truth.x0 - rng.choice([0, 1e-3, 0.5, np.inf, np.inf], n)
            self.upper = truth.x0 + rng.choice([0, 0.5, np.inf, np.inf], n)
        self.bounds = optimize.Bounds(self.lower, self.upper)
        self.has_gradient = self.form == "gradient" or (self.form == "q = 2" and rng.random() < 0.7)
        if self.way in PLAIN:
            self._spoil_values()
        else:
            self._spoil_by_tolerance()

    def _spoil_values(self):
        spoil, self.error = self.way(self.rng, self.truth)
        f, g, rough = self.truth.f, self.truth.g, self.rng.random() < 0.7
        rough = rough or self.way in (penalty, undefined)
        self.fun = lambda x, *tol: float(spoil(f, x))
        self.jac = lambda x, *tol: spoil(g, x) if rough else g(x)

    def _spoil_by_tolerance(self):
        rng, truth = self.rng, self.truth
        error, gain = self.way(rng), 10 ** rng.uniform(-2, 2)
        tilt, phase = rng.normal(size=len(truth.x0)), rng.uniform(0, 7)
        self.fun = lambda x, tol: truth.f(x) + gain * error(x, tol) * np.sin(tilt @ x + phase)
        self.jac = lambda x, tol: (
            truth.g(x) + gain * error(x, tol) * (tilt * np.cos(tilt @ x + phase) + 0.3)
        )
        self.error = lambda size: 0.0

    def solve(self, x0, eps, callback=None):
        fun, jac = self.fun, self.jac if self.has_gradient else None
        if jac and self.paired:
            fun, jac = (lambda *args: (self.fun(*args), self.jac(*args))), True
        if self.way not in PLAIN:
            fun, jac = Adjustable(fun, jac, tightest=self.tightest), None
        options = {"q": 2 if self.form == "q = 2" else 1, "max_iter": MAX_ITER, "eps": eps}
        return minimize(fun, x0, jac=jac, bounds=self.bounds, callback=callback, **options)

    @property
    def tightest(self):
        """What is left at the tightest tol is the function's own, so it must be tiny."""
        return 1e-40 if self.way is slow else 1e-14

    def gradient_norm(self, x):
        g = self.truth.g(x)
        binding = ((x == self.lower) & (g > 0)) | ((x == self.upper) & (g < 0))
        return norm(g[~binding])

    def measure(self, x):
        """In units of ε: the reduced gradient, and at q = 2 the curvature that x may follow."""
        free, down = (self.lower < x) & (x < self.upper), 0.0
        if self.form == "q = 2" and free.any():
            hessian, v = self.truth.h(x), np.zeros(len(x))
            v[free] = np.linalg.eigh(hessian[np.ix_(free, free)])[1][:, 0]
            for way in RADIUS * v, -RADIUS * v:
                d = np.clip(x + way, self.lower, self.upper) - x
                if self.height(x + d) < np.inf:
                    down = max(down, -d @ hessian @ d / RADIUS**2)
        return max(self.gradient_norm(x), down) / self.eps

    def bfgs_reaches_eps(self):
        """With its own differences if there is no gradient, and at the tightest tol."""
        boxed = np.isfinite([self.lower, self.upper]).any()
        method = {"method": "L-BFGS-B", "bounds": self.bounds} if boxed else {"method": "BFGS"}
        options = {"gtol": self.eps / 3, "maxiter": MAX_ITER} | ({"ftol": 0} if boxed else {})
        given = {"args": (self.tightest,), "jac": self.jac if self.has_gradient else None}
        x = optimize.minimize(self.fun, self.truth.x0, options=options, **given, **method).x
        return (
            self.gradient_norm(x) <= self.eps and self.measure(x) <= 1 and self.height(x) < np.inf
        )

    def height(self, x):
        """The true f, which is infinite outside the domain."""
        value = self.truth.f(x)
        return np.inf if self.way in (penalty, undefined) and self.fun(x) != value else value


def judge(seed):
    """The case, its result, and the names of what is to be counted."""
    case, accepted = Case(seed), []
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        result = case.solve(case.truth.x0, case.eps, lambda x: accepted.append(case.height(x)))
        measure, start, end = (
            case.measure(result.x),
            case.height(case.truth.x0),
            case.height(result.x),
        )
        level = start if result.success else min([start, *accepted])
        # Noise is measured to a factor of 2, and a difference of values has two errors.
        slack = 4 * case.error(abs(level)) + 1e-12 * (1 + abs(level))
        slack += 0.0 if case.way in PLAIN else abs(result.fun - end)
        named = re.search(r"raise eps to ([\d.]+e[-+]\d+)", result.message)
        found = {
            "success": result.success,
            "false proof": result.certificate == "proved" and measure > 1,
            "above 10 ε": result.success and measure > 10,
            "above 2 ε": result.success and measure > 2,
            "wrong point": not end <= level + slack,
            "stops short": not result.success and measure > 1 and case.bfgs_reaches_eps(),
            "names an ε": bool(named),
            "which fails": named and not case.solve(result.x, float(named[1])).success,
        }
    return case, result, {name for name, holds in found.items() if holds}


def judge_at_defaults(seed):
    """Return the way of a simulation that gets no ε, whether it fails, and whether it is false."""
    case = Case(seed)
    case.form = FORMS[case.has_gradient]
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        result, truth = case.solve(case.truth.x0, None), case.truth
        options = {"jac": truth.g, "bounds": case.bounds, "options": {"ftol": 0, "gtol": 1e-12}}
        least = optimize.minimize(truth.f, result.x, method="L-BFGS-B", **options).fun
    fall, size = truth.f(truth.x0) - least, max(abs(least), abs(result.fun))
    goal = max(min(0.005, max(1e-4 * min(size, fall), 1e-10 * fall)), 1e-14 * max(1.0, size))
    # A start near the minimizer gets a wider goal, which the result states.
    is_false = result.success and truth.f(result.x) - least > 4 * max(
        goal, result.remaining_decrease
    )
    return case.way.__name__, not result.success, is_false


COLUMNS = {
    "success": "successes",
    "false proof": "falsely `proved`",
    "above 2 ε": "`estimated`, but above 2 ε",
    "above 10 ε": "and above 10 ε",
    "wrong point": "returned a point above its start or its best",
    "stops short": "stopped short, where BFGS reaches ε",
    "names an ε": "advised an ε",
    "which fails": "and that ε fails too",
}


def way_and_findings(seed):
    case, _, found = judge(seed)
    return case.way.__name__, found


def main(runs=20_000, first=0):
    from common import JOBS, show
    from tables import publish

    counts, seeds = defaultdict(Counter), defaultdict(list)
    every = range(first, first + runs)
    with ProcessPoolExecutor(JOBS) as pool:
        judged = list(pool.map(way_and_findings, every, chunksize=50))
    for seed, (way, found) in zip(every, judged, strict=True):
        for row in way, "all":
            counts[row].update([*found, "runs"])
        for name in found - {"success", "names an ε"}:
            seeds[name].append(seed)
    rows = [*(way.__name__ for way in WAYS), "all"]
    show(["way", *COLUMNS], [[row, *(counts[row][name] for name in COLUMNS)] for row in rows])
    rows = [[label, counts["all"][name]] for name, label in COLUMNS.items()]
    publish("spoiled", [f"of {runs:,} runs", ""], rows)
    with ProcessPoolExecutor(JOBS) as pool:
        chosen = [seed for seed in every if WAYS[seed % len(WAYS)] not in PLAIN]
        ends = list(pool.map(judge_at_defaults, chosen, chunksize=50))
    rows = [
        [way, *np.sum([(1, *end[1:]) for end in ends if end[0] == way], axis=0).tolist()]
        for way in (each.__name__ for each in WAYS[len(PLAIN) :])
    ]
    publish("spoiled-simulations", ["the error of a tol", "runs", "fail", "false"], rows)
    for name, faulty in seeds.items():
        print(f"{name}: seeds", *faulty[:20])


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
