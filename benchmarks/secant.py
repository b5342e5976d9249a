"""Without Hessians: real calls of f and the gradient, against BFGS and L-BFGS-B."""

import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
from common import (
    JOBS,
    affordable,
    false_certificates,
    lower_and_higher,
    names_in,
    ratio,
    select,
    solved,
    sweep,
)
from tables import publish

from arqp_cli import load_problem, minimize

LIMIT = 20
HEADER = ["given", "peer", "arqp solves", "peer solves", "our f calls / its", "our gradients / its"]
HEADER += ["our f is lower", "higher"]


def as_a_user(paired, name):
    """A row for `minimize` on a plain function, which may return its gradient too."""
    problem = load_problem(name, "embedded")
    fun = (lambda x: (problem.value(x), problem.gradient(x))) if paired else problem.value
    with warnings.catch_warnings(action="ignore"):
        found = minimize(fun, problem.x0, jac=paired or None, eps=1e-5, time_limit=LIMIT)
        row = {"status": found.reason, "grad_norm": np.linalg.norm(problem.gradient(found.x))}
    return row | {"nfev": found.nfev, "f": problem.value(found.x), "eps": [1e-5], "q": 1}


def user_runs(names, paired):
    with ProcessPoolExecutor(JOBS) as pool:
        rows = pool.map(partial(as_a_user, paired), names)
        return dict(zip(map(str.upper, names), rows, strict=True))


def line(given, peer, ours, theirs, has_jac=True):
    print(f"{given}: {len(ours)} problems; false claims:", *false_certificates(ours))
    ratios = ratio(ours, theirs, "nfev"), ratio(ours, theirs, "njev") if has_jac else None
    counts = len(solved(ours)), len(solved(theirs))
    return [given, peer, *counts, *ratios, *lower_and_higher(ours, theirs)]


def by_name(rows, **settings):
    return {name.upper(): row for name, row in select(rows, **settings).items()}


def gradients():
    names = affordable()
    sweep("small", names, f"--oracle secant --time-limit {LIMIT}")
    rows = sweep("small", names, f"--solver bfgs --solver l-bfgs-b --time-limit {LIMIT}")
    ours, bfgs = by_name(rows, oracle="secant"), by_name(rows, solver="bfgs")
    yield line("`jac`", "BFGS", ours, bfgs)
    yield line("`jac`", "L-BFGS-B", ours, by_name(rows, solver="l-bfgs-b"))
    # SciPy's BFGS takes f and the gradient at the same points, so its nfev counts the pairs.
    yield line("`jac=True`", "BFGS", user_runs(names, True), bfgs, has_jac=False)


def values():
    names, peers = affordable(), ("bfgs-2-point", "bfgs-3-point")
    few = [name for name in names if load_problem(name, "embedded").n <= 50]
    rows = sweep("small", few, f"--solver {peers[0]} --solver {peers[1]} --time-limit {LIMIT}")
    ours = user_runs(few, False)
    for label, peer in zip(("BFGS, forward", "BFGS, central"), peers, strict=True):
        yield line("f", label, ours, by_name(rows, solver=peer), has_jac=False)


def large():
    limits = "--time-limit 60 --max-iter 20000"
    sweep("large", names_in("large"), f"--oracle secant {limits}")
    rows = sweep("large", names_in("large"), f"--solver l-bfgs-b {limits}")
    ours, theirs = select(rows, oracle="secant"), select(rows, solver="l-bfgs-b")
    print(f"large: our time / L-BFGS-B's is {ratio(ours, theirs, 'seconds'):.2f}")
    yield line("`jac`, large", "L-BFGS-B", ours, theirs)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (gradients, values, large)}
    publish("secant", HEADER, [row for name in sys.argv[1:] or parts for row in parts[name]()])
