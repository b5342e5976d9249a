"""False successes at the defaults: rescaled functions, saddles and wrong derivatives.

python benchmarks/false_successes.py FIRST_SEED COUNT [tuned] [KIND ...] [list]

Each case is a function in plain units, which the solvers see as c f(x / d). The judge goes on from
each answer in plain units, by SciPy's Newton method on exact derivatives. A success is false if
that gains 1e-6 of the decrease from the start, and a failure is needless if it gains under 1e-10.
"""

import sys
import warnings
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from statistics import geometric_mean
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, sparse
from tables import publish

from arqp_cli import load_problem, minimize

TUNED = [
    "ROSENBR",
    "BEALE",
    "BARD",
    "BOX3",
    "BRKMCC",
    "CUBE",
    "DENSCHNA",
    "DENSCHNC",
    "DENSCHNF",
    "ENGVAL2",
    "EXPFIT",
    "GULF",
    "HAIRY",
    "HELIX",
    "HIMMELBG",
    "HIMMELBH",
    "JENSMP",
    "KOWOSB",
    "MEXHAT",
    "OSBORNEB",
    "S308",
    "SISSER",
    "WATSON",
    "ZANGWIL2",
    "POWELLSG",
    "ALLINITU",
    "BROWNDEN",
    "CHNROSNB",
    "EDENSCH",
    "TRIDIA",
    "COSINE",
]
SET_ASIDE = [
    "ERRINROS",
    "BIGGS6",
    "BROWNAL",
    "DENSCHNB",
    "DENSCHND",
    "DENSCHNE",
    "DIXMAANB",
    "DIXON3DQ",
    "ARWHEAD",
    "BDQRTIC",
    "TOINTGSS",
    "ENGVAL1",
    "FREUROTH",
    "GAUSSIAN",
    "GENROSE",
    "HATFLDD",
    "HATFLDE",
    "HILBERTA",
    "HIMMELBB",
    "HIMMELBCLS",
    "LIARWHD",
    "NONDIA",
    "PENALTY1",
    "POWER",
    "QUARTC",
    "SCHMVETT",
    "SINEVAL",
    "SNAIL",
    "TQUARTIC",
    "VARDIM",
    "WAYSEA1",
    "YFITU",
]
FORMS = "values", "gradient", "hessian"
FALSE, NEEDLESS = 1e-6, 1e-10


class Function(NamedTuple):
    """In plain units. `least` is the least value of a function that has no other local minimum."""

    name: str
    fun: Any
    jac: Any
    hess: Any
    x0: np.ndarray
    bounds: Any = None
    least: float | None = None


@cache
def _problem(name):
    return load_problem(name, "embedded")


def small(rng, names, has_bounds=False):
    problem = _problem(names[rng.integers(len(names))])
    x0 = problem.x0 * rng.uniform(0.9, 1.1, problem.n)
    bounds = None
    if has_bounds:
        widths = np.maximum(abs(x0), 0.1) * 10 ** rng.uniform(-1, 1, (2, problem.n))
        bounds = x0 - widths[0] * (rng.random(problem.n) < 0.8), x0 + widths[1]
    hessian = lambda x: sparse.csr_array(problem.hessian(x)).toarray()  # noqa: E731
    return Function(problem.name, problem.value, problem.gradient, hessian, x0, bounds)


def large(rng):
    """A convex chain of up to 10,000 variables, whose least value is 0 or n."""
    n = int(10 ** rng.uniform(1.5, 4))
    weights, best = 10 ** rng.uniform(-1, 1, n), rng.normal(size=n)
    least = n * float(rng.integers(2))
    chain = sparse.diags_array([np.ones(n - 1), -np.ones(n - 1)], offsets=[0, 1], shape=(n - 1, n))
    coupling = (10 ** rng.uniform(-1, 1) * chain.T @ chain).tocsr()

    def fun(x):
        z = x - best
        return 2 * weights @ np.sinh(z / 2) ** 2 + z @ (coupling @ z) / 2 + least

    def jac(x):
        return weights * np.sinh(x - best) + coupling @ (x - best)

    def hess(x):
        return sparse.diags_array(weights * np.cosh(x - best)) + coupling

    return Function(f"chain of {n}", fun, jac, hess, rng.uniform(0.5, 1.5, n), None, least)


def saddle(rng):
    """Double wells, a factorization or two equal units, from zeros or a symmetric start."""
    kind, n = rng.integers(3), int(rng.choice([2, 3, 5, 10, 30, 1000, 10_000]))
    if kind == 0:
        depths, best = rng.uniform(0.5, 2, n), rng.normal(size=n)
        is_well = np.arange(n) < rng.choice([1, n // 2, n])
        return Function(
            f"wells, {is_well.sum()} of {n}",
            lambda x: np.where(is_well, (x * x - depths) ** 2, depths * (x - best) ** 2).sum(),
            lambda x: np.where(is_well, 4 * x * (x * x - depths), 2 * depths * (x - best)),
            lambda x: sparse.diags_array(np.where(is_well, 12 * x * x - 4 * depths, 2 * depths)),
            np.zeros(n),
            least=0.0,
        )
    n = min(n, 30)
    if kind == 1:
        target = np.outer(*rng.normal(size=(2, n)))

        def misfit(x):
            return np.outer(x[:n], x[n:]) - target

        def hess(x):
            cross = misfit(x) + np.outer(x[:n], x[n:])
            u, v = (np.eye(n) * (each @ each) for each in (x[n:], x[:n]))
            return np.block([[u, cross], [cross.T, v]])

        return Function(
            f"factors of {n}",
            lambda x: (misfit(x) ** 2).sum() / 2,
            lambda x: np.r_[misfit(x) @ x[n:], x[:n] @ misfit(x)],
            hess,
            np.zeros(2 * n),
            least=0.0,
        )
    # The start has equal entries, and the minimizers have not.
    middle, gap = rng.uniform(1, 3, 2)
    turn = np.array([[1.0, 1], [1, -1]])
    return Function(
        "a pair",
        lambda x: (x.sum() - middle) ** 2 + ((x[0] - x[1]) ** 2 - gap) ** 2,
        lambda x: turn @ [2 * (x.sum() - middle), 4 * (x[0] - x[1]) * ((x[0] - x[1]) ** 2 - gap)],
        lambda x: turn @ np.diag([2, 12 * (x[0] - x[1]) ** 2 - 4 * gap]) @ turn,
        np.full(2, rng.uniform(-2, 2)),
        least=0.0,
    )


def kinked(rng):
    """A robust regression, whose gradient is right but has jumps in its own derivative or
    itself."""
    n = int(rng.integers(2, 8))
    rows, width = rng.normal(size=(40, n)), rng.choice([1e-9, 1e-2, 1.0])
    data = rows @ rng.normal(size=n) + rng.standard_t(2, 40)

    def fun(x):
        sizes = abs(rows @ x - data)
        return np.where(sizes < width, sizes**2 / (2 * width), sizes - width / 2).sum()

    def jac(x):
        return np.clip((rows @ x - data) / width, -1, 1) @ rows

    return Function(f"Huber's loss of width {width}", fun, jac, None, rng.normal(size=n))


def least_near(function, x):
    """The least value that a careful solver finds from x."""
    if function.least is not None:
        return function.least
    given = {"fun": function.fun, "jac": function.jac}
    values = [function.fun(x)]
    if function.bounds is None and function.hess:
        options = {"gtol": 1e-13, "maxiter": 200}
        tries = [given | {"hess": function.hess, "method": "trust-exact", "options": options}]
    else:
        bounds = function.bounds and optimize.Bounds(*function.bounds)
        options = {"gtol": 0, "ftol": 0, "maxcor": 30}
        tries = [given | {"bounds": bounds, "method": "L-BFGS-B", "options": options}]
    for each in tries:
        try:
            values.append(optimize.minimize(x0=x, **each).fun)
        except (ValueError, np.linalg.LinAlgError):
            continue
    return np.nanmin(values)


def seen(function, form, c, d, calls):
    """The arguments of `minimize` for c f(x / d)."""

    def fun(x):
        calls.append(0)
        return c * function.fun(x / d)

    def jac(x):
        calls.append(1)
        return c * function.jac(x / d) / d

    def hess(x):
        units = sparse.diags_array(1 / d)
        return c * (units @ function.hess(x / d) @ units)

    given = {"fun": fun, "x0": function.x0 * d}
    if function.bounds:
        given["bounds"] = optimize.Bounds(*(each * d for each in function.bounds))
    return given | dict([("jac", jac), ("hess", hess)][: FORMS.index(form)])


def case(kind, seed, names):
    """Return a function, the arguments with which the solvers see it, its d, and their calls."""
    rng, calls = np.random.default_rng(seed), []
    form = FORMS[seed % 3]
    if kind == "large":
        function = large(rng)
    elif kind == "saddles":
        function = saddle(rng)
    elif kind == "kinks":
        function, form = kinked(rng), "gradient"
    else:
        function = small(rng, names, has_bounds=kind == "bounds")
    n = len(function.x0)
    if form == "values" and (n > 100 or kind == "wrong"):
        form = "gradient"
    c, d = 10 ** rng.uniform(-8, 8), np.full(n, 10 ** rng.uniform(-8, 8))
    if kind == "plain" or (kind in ("saddles", "wrong") and seed % 2):
        c, d = 1.0, np.ones(n)
    elif kind == "unlike":
        d = 10 ** rng.uniform(-8, 8, n)
    given = seen(function, form, c, d, calls)
    fun, jac = given["fun"], given.get("jac")
    if kind == "noise" and seed % 2:
        given["fun"] = lambda x: fun(x) * (1 + 1e-9 * rng.normal())
    elif kind == "noise":
        given["fun"] = lambda x: np.float32(fun(x))
        given |= {"jac": lambda x: jac(x).astype(np.float32)} if jac else {}
    elif kind == "wrong":
        factors = np.ones(n)
        factors[rng.integers(n)] = rng.choice([0, 0, 2, 0.5, -1])
        given["jac"] = lambda x: factors * jac(x)
    return (
        function._replace(name=f"{function.name}, {form}, c = {c:.0e}, d = {d[0]:.0e}"),
        given,
        d,
        calls,
    )


def scipy_at_its_defaults(**given):
    """It takes BFGS, or L-BFGS-B with bounds. BFGS is too slow for many variables."""
    given.pop("hess", None)
    return optimize.minimize(**given, method="L-BFGS-B" if len(given["x0"]) > 200 else None)


SOLVERS = {"arqp": minimize, "SciPy": scipy_at_its_defaults, "eps": partial(minimize, eps=1e-5)}
KINDS = {
    "plain": "in plain units",
    "rescaled": "c and d from 1e-8 to 1e8",
    "unlike": "and a d for each variable",
    "bounds": "and bounds",
    "noise": "and float32 or noise",
    "large": "and up to 10,000 variables",
    "kinks": "and kinks",
    "saddles": "zero or symmetric starts",
    "wrong": "a wrong entry in `jac`",
}


def judge(kind, seed, names=TUNED, solver="arqp"):
    """Return the case's label with the message, what the run counts as, and its calls."""
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        function, given, d, calls = case(kind, seed, names)
        result = SOLVERS[solver](**given)
        x = np.clip(result.x / d, *function.bounds) if function.bounds else result.x / d
        value, least = function.fun(x), least_near(function, x)
        left = (value - least - 1e-14 * abs(least)) / (function.fun(function.x0) - least or 1.0)
    is_named = "disagrees" in result.message
    found = {
        "false success": result.success and not left <= FALSE,
        "needless failure": not result.success and left < NEEDLESS and kind != "wrong",
        "false alarm": is_named and kind != "wrong",
        "false proof": kind == "wrong" and result.get("certificate") == "proved",
        "success": result.success,
    }
    label = f"{function.name}: {result.message}; {left:.0e} is left after {len(calls)} calls"
    return label, {name for name, holds in found.items() if holds}, len(calls)


def main(first, count, words):
    from common import JOBS

    seeds, table = range(first, first + count), []
    names = TUNED if "tuned" in words else SET_ASIDE
    with ProcessPoolExecutor(JOBS) as pool:

        def run(kind, solver):
            return list(pool.map(partial(judge, kind, names=names, solver=solver), seeds))

        for kind in [kind for kind in KINDS if kind in words] or KINDS:
            found = run(kind, "arqp")
            ours = Counter(name for _, names, _ in found for name in names)
            theirs = Counter(name for _, names, _ in run(kind, "SciPy") for name in names)
            shown = "success", "false success", "needless failure"
            table.append([KINDS[kind], *(ours[name] for name in shown)])
            table[-1] += [ours["false alarm"] + ours["false proof"], *(theirs[k] for k in shown)]
            for seed, (label, wrong, _) in zip(seeds, found, strict=True):
                if "list" in words and wrong - {"success"}:
                    print(kind, seed, *wrong - {"success"}, f"({label})", flush=True)
            if kind == "plain":
                ratios = [a[2] / b[2] for a, b in zip(found, run(kind, "eps"), strict=True)]
                row = [geometric_mean(ratios[(k - first) % 3 :: 3]) for k in range(3)]
                publish("check-cost", ["f alone", "a gradient", "a Hessian"], [row])
    header = ["successes", "false", "needless failures"]
    header = [
        f"of {count:,} runs each",
        *header,
        "derivatives misjudged",
        *(f"SciPy's {h}" for h in header),
    ]
    publish("false-successes", header, table)


if __name__ == "__main__":
    main(int(sys.argv[1]), int(sys.argv[2]), sys.argv[3:])
