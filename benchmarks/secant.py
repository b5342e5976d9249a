"""Without Hessians: real calls of f and the gradient, against BFGS and L-BFGS-B."""

import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
from common import (
    JOBS,
    affordable,
    cell,
    false_certificates,
    lower_f,
    names_in,
    ratio,
    select,
    show,
    solved,
    sweep,
)

from arqp_cli import load_problem, minimize

LIMIT = 20
HEADER = ["", "solved", "gradient calls / peer's", "f calls / peer's", "lower f", "false"]


def as_a_user(paired, name):
    """A row for `minimize` on a plain function, which may return its gradient too."""
    problem = load_problem(name, "embedded")
    fun = (lambda x: (problem.value(x), problem.gradient(x))) if paired else problem.value
    with warnings.catch_warnings(action="ignore"):
        found = minimize(fun, problem.x0, jac=paired or None, time_limit=LIMIT)
        row = {"status": found.reason, "grad_norm": np.linalg.norm(problem.gradient(found.x))}
    return row | {"nfev": found.nfev, "f": problem.value(found.x), "eps": [1e-5], "q": 1}


def user_runs(names, paired):
    with ProcessPoolExecutor(JOBS) as pool:
        rows = pool.map(partial(as_a_user, paired), names)
        return dict(zip(map(str.upper, names), rows, strict=True))


def line(label, runs, peer, measures):
    cells = [cell(runs, peer, measure) if measure else "" for measure in measures]
    return [
        label,
        cell(runs),
        *cells,
        lower_f(runs, peer),
        len(false_certificates(runs)),
    ]


def by_name(rows, **settings):
    return {name.upper(): row for name, row in select(rows, **settings).items()}


def gradients():
    names = affordable()
    sweep("small", names, f"--oracle secant --time-limit {LIMIT}")
    rows = sweep("small", names, f"--solver bfgs --solver l-bfgs-b --time-limit {LIMIT}")
    runs = {"arqp": by_name(rows, oracle="secant")}
    runs |= {peer: by_name(rows, solver=peer) for peer in ("bfgs", "l-bfgs-b")}
    table = [line(k, v, runs["bfgs"], ["njev", "nfev"]) for k, v in runs.items()]
    # SciPy's BFGS takes f and the gradient at the same points, so its nfev counts the pairs.
    paired = line("arqp, jac=True", user_runs(names, True), runs["bfgs"], ["", "nfev"])
    show(HEADER, [*table, paired])


def values():
    names, peers = affordable(), ("bfgs-2-point", "bfgs-3-point")
    few = [name for name in names if load_problem(name, "embedded").n <= 50]
    rows = sweep("small", few, f"--solver {peers[0]} --solver {peers[1]} --time-limit {LIMIT}")
    runs = {"arqp": user_runs(few, False)} | {peer: by_name(rows, solver=peer) for peer in peers}
    show(HEADER, [line(k, v, runs[peers[0]], ["", "nfev"]) for k, v in runs.items()])
    print(f"of {len(few)}; false:", *false_certificates(runs["arqp"]))


def large():
    limits = "--time-limit 60 --max-iter 20000"
    sweep("large", names_in("large"), f"--oracle secant {limits}")
    rows = sweep("large", names_in("large"), f"--solver l-bfgs-b {limits}")
    ours, theirs = select(rows, oracle="secant"), select(rows, solver="l-bfgs-b")
    cells = [len(solved(ours)), len(solved(theirs))]
    cells += [ratio(ours, theirs, measure) for measure in ("njev", "nfev", "seconds")]
    show(["solved", "by L-BFGS-B", "gradient calls", "f calls", "time"], [cells])


if __name__ == "__main__":
    parts = {part.__name__: part for part in (gradients, values, large)}
    for name in sys.argv[1:] or parts:
        parts[name]()
