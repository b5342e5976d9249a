"""Each way of calling the library, against the SciPy call that its user would otherwise make.

python benchmarks/doors.py SEED [--tuned] [--each] [WORD ...]

A WORD chooses the rows whose label holds it. Both sides run to a gradient of `EPS`, or a fit to its
defaults. Ours then runs once more with no ε, and so with the final check.
"""

import sys
import time
import warnings
from functools import partial
from statistics import geometric_mean
from typing import NamedTuple

import common  # noqa: F401  It limits BLAS to one thread.
import numpy as np
from cheap_functions import SET_ASIDE, TUNED
from curves import HELD_OUT, curve
from curves import TUNED as TUNED_CURVES
from scipy import optimize
from scipy.special import expit
from tables import publish

import arqp_cli

EPS, SECONDS = 1e-5, 0.15
PRODUCTS = {
    True: "TRIDIA N=1000, EDENSCH N=2000, DIXMAANF M=300, CRAGGLVY M=499, SPARSQUR N=1000, "
    "DIXMAANJ M=200, NONDQUAR N=600, ENGVAL1 N=1000, POWELLSG N=1000, LIARWHD N=1000, "
    "FREUROTH N=600, BDQRTIC N=600, BRYBND N=1000, DIXMAANH M=500, SCHMVETT N=1000, FMINSRF2 P=31, "
    "EG2 N=1000, FMINSURF P=25, PENALTY1 N=1000, NONCVXU2 N=600, WOODS NS=200, EIGENALS N=15, "
    "TQUARTIC N=1000, GENROSE N=200, CURLY10 N=200",
    False: "ARWHEAD N=1000, BROYDN3DLS N=1000, COSINE N=1000, DIXMAANL M=300, DQRTIC N=1000, "
    "MSQRTALS P=25, NONDIA N=1000, POWER N=1000, SINQUAD N=1000, SPARSINE N=600, SPMSRTLS M=334, "
    "TOINTGSS N=1000, VAREIGVL N=999",
}


class Race(NamedTuple):
    """Each entry takes a `Counter` for the user's functions, and makes the whole call."""

    ours: object
    at_defaults: object
    peers: list


class Counter:
    calls = 0

    def __call__(self, function):
        def counted(*arguments):
            self.calls += 1
            return function(*arguments)

        return counted


def logistic(rng, n):
    """Return f, its gradient and the Hessian's product, for features of unlike sizes."""
    rows = rng.normal(size=(3 * n, n)) * np.geomspace(1, 10 ** -rng.uniform(0, 1.5), n)
    rows *= np.sign(rows @ rng.normal(0, 3 / n**0.5, n) + rng.logistic(size=3 * n))[:, None]
    ridge = 10 ** rng.uniform(-4, -2)

    def product(x, v):
        chances = expit(rows @ x)
        return (chances * (1 - chances) * (rows @ v)) @ rows / len(rows) + ridge * v

    return (
        lambda x: np.logaddexp(0, -rows @ x).mean() + ridge * x @ x / 2,
        lambda x: ridge * x - expit(-(rows @ x)) @ rows / len(rows),
        product,
        np.zeros(n),
    )


def from_cutest(rng, line):
    name, size = line.split()
    key, value = size.split("=")
    problem, held = arqp_cli.load_problem(name, "embedded", {key: int(value)}), {}

    def product(x, v):
        if x.tobytes() not in held:
            held.clear()
            held[x.tobytes()] = problem.hessian(x)
        return held[x.tobytes()] @ v

    return problem.value, problem.gradient, product, problem.x0 * rng.uniform(0.9, 1.1, problem.n)


def by_gradient(f, gradient, x0, peer, bounds=None, **more):
    """A call is counted for each gradient. L-BFGS-B's test is on the largest entry."""

    def ours(count, **options):
        return arqp_cli.minimize(f, x0, jac=count(gradient), bounds=bounds, **options, **more)

    def theirs(count):
        def check(x):
            # It is told when its 2-norm is within ε, which costs it no call.
            if np.linalg.norm(reduced(last["x"], last["g"])) <= EPS:
                raise StopIteration

        def remembered(x):
            last.update(x=x, g=gradient(x))
            return last["g"]

        last, options = {}, {"gtol": 0} | ({"ftol": 0} if peer == "L-BFGS-B" else {})
        given = {"method": peer, "bounds": bounds, "callback": check, "options": options}
        return optimize.minimize(f, x0, jac=count(remembered), **given)

    def reduced(x, g):
        if bounds is None:
            return g
        return g[~(((x <= bounds.lb) & (g > 0)) | ((x >= bounds.ub) & (g < 0)))]

    return Race(partial(ours, eps=EPS), ours, [theirs])


def by_products(f, gradient, product, x0):
    def run(minimize, count, **options):
        return minimize(f, x0, jac=count(gradient), hessp=count(product), **options)

    peers = [
        partial(run, optimize.minimize, method=method, options={"gtol": EPS})
        for method in ("trust-ncg", "trust-krylov")
    ]
    return Race(partial(run, arqp_cli.minimize, eps=EPS), partial(run, arqp_cli.minimize), peers)


def decay(rng, points, has_jac, loss=None):
    def model(t, height, rate, level):
        return height * np.exp(-rate * t) + level

    def slopes(t, height, rate, level):
        fall = np.exp(-rate * t)
        return np.stack([fall, -height * t * fall, np.ones_like(t)], axis=1)

    t, truth = np.linspace(0, 5, points), rng.uniform([2, 0.5, 0.2], [6, 2, 1])
    y = model(t, *truth) + 0.1 * (rng.standard_t(2, points) if loss else rng.normal(size=points))
    given = {"p0": truth * rng.uniform(0.6, 1.5, 3), "jac": slopes if has_jac else None}
    given |= {"loss": loss, "f_scale": 0.1, "method": "trf"} if loss else {}

    def run(library, count):
        return library.curve_fit(count(model), t, y, **given)

    return Race(partial(run, arqp_cli), None, [partial(run, optimize)])


def small_fit(fit):
    def run(library, count):
        return library.least_squares(count(fit.residuals), fit.x0, jac=jacobian)

    def jacobian(x):
        # It is remembered, so that the time is the solver's own.
        return (
            known[key] if (key := x.tobytes()) in known else known.setdefault(key, fit.jacobian(x))
        )

    known = {}
    return Race(partial(run, arqp_cli), None, [partial(run, optimize)])


def cheap(rng, function, n, is_bounded):
    f, gradient, x0, box = function(n)
    x0 = x0 * rng.uniform(0.9, 1.1, n)
    if is_bounded:
        return by_gradient(f, gradient, np.clip(x0, *box), "L-BFGS-B", optimize.Bounds(*box))
    return by_gradient(f, gradient, x0, "BFGS")


def paths(rng, is_tuned):
    """Yield each row's label and peer, and its races."""
    functions, curves = (TUNED, TUNED_CURVES) if is_tuned else (SET_ASIDE, HELD_OUT)

    def regressions(sizes, **more):
        for f, gradient, _, x0 in (logistic(rng, n) for n in sizes):
            yield by_gradient(f, gradient, x0, "L-BFGS-B", **more)

    newton = "trust-ncg or trust-krylov"
    yield "`hessp`, logistic", newton, (by_products(*logistic(rng, n)) for n in (600, 800, 1000))
    races = (by_products(*from_cutest(rng, line)) for line in PRODUCTS[is_tuned].split(", "))
    yield "`hessp`, CUTEst", newton, races
    yield "`jac`, logistic", "L-BFGS-B", regressions([200, 300, 400, 600, 1000])
    yield "the same at q = 2", "L-BFGS-B", regressions([200, 400, 1000], q=2)
    races = (cheap(rng, function, n, False) for function in functions for n in (2, 5, 10))
    yield "`jac`, n ≤ 10", "BFGS", races
    races = (cheap(rng, function, n, True) for function in functions for n in (10, 100, 1000))
    yield "`jac` and bounds, n ≤ 1,000", "L-BFGS-B", races
    races = (
        small_fit(curve(int(seed), curves, plain=True)) for seed in rng.integers(10**6, size=20)
    )
    yield "small `least_squares`, `jac`", "trf", races
    for label, sizes, has_jac in (
        ("`jac`, up to 1,000 points", (50, 200, 1000) * 2, True),
        ("no `jac`, up to 1,000 points", (30, 200, 1000) * 2, False),
        ("no `jac`, 10⁶ points", (10**6,), False),
    ):
        yield f"`curve_fit`, {label}", "`curve_fit`", (decay(rng, m, has_jac) for m in sizes)
    pairs = zip((30, 1000, 30_000, 10**6), ("soft_l1", "cauchy", "huber", "soft_l1"), strict=True)
    yield "a robust loss, up to 10⁶ points", "trf", (decay(rng, m, True, loss) for m, loss in pairs)


def measured(runs):
    """Return the least time and the calls of each. They take turns, as speed drifts."""
    found, spent, rounds = [(np.inf, 0)] * len(runs), 0.0, 0
    # The first round may have imports to make.
    while (rounds := rounds + 1) <= 2 or spent < SECONDS:
        for k, run in enumerate(runs):
            count, start = Counter(), time.process_time()
            run(count)
            seconds = time.process_time() - start
            found[k], spent = (min(found[k][0], seconds), count.calls), spent + seconds
    return np.array(found)


def ratios(race):
    """Return our calls and our time, and the time with no ε, each over the best peer's."""
    ours = [race.ours, race.at_defaults] if race.at_defaults else [race.ours]
    found = measured([*ours, *race.peers])
    found = found[: len(ours)] / found[len(ours) :].min(axis=0)
    return found[0, 1], found[0, 0], found[-1, 0]


def main(seed, *words):
    table, chosen = [], [word for word in words if not word.startswith("--")]
    for label, peer, races in paths(np.random.default_rng(int(seed)), "--tuned" in words):
        if not chosen or any(word in label for word in chosen):
            found = [ratios(race) for race in races]
            table.append([label, peer, *map(geometric_mean, zip(*found, strict=True))])
            if "--each" in words:
                print(label, *(f"{calls:.2f}/{seconds:.2f}" for calls, seconds, _ in found))
    publish("doors", ["call", "peer", "our calls / its", "our time / its", "with no ε"], table)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main(*sys.argv[1:])
