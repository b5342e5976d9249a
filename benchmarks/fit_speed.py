"""The time, calls and memory of `least_squares`, as ratios to SciPy's `trf` in the same run.

python benchmarks/fit_speed.py SEED [small] [large]
"""

import sys
import time
import tracemalloc
import warnings
from statistics import geometric_mean

import numpy as np
from common import show
from curves import HELD_OUT, curve
from random_fits import error_ratios
from scipy import optimize, sparse
from tables import publish

from arqp_cli import least_squares

SOLVERS = least_squares, optimize.least_squares
SMALL_FITS, REPEATS = 240, 3


def measured(solve, fit, jac, options):
    """The least CPU time, the calls of the residuals, and the Jacobians."""
    calls, times = [], []
    jac = jac or ("2-point" if solve is optimize.least_squares else None)
    result = solve(lambda x: calls.append(0) or fit.residuals(x), fit.x0, jac, **options)
    for _ in range(REPEATS):
        start = time.process_time()
        solve(fit.residuals, fit.x0, jac, **options)
        times.append(time.process_time() - start)
    return np.array([min(times), len(calls), result.get("derivative_evals", result.njev)])


def remembered(jacobian):
    """A Jacobian that costs next to nothing, so that the time is the solver's own."""
    known = {}

    def jac(x):
        if (key := x.tobytes()) not in known:
            known[key] = jacobian(x)
        return known[key].copy()

    return jac


def small(seed):
    """Ordinary curve fits from good starts."""
    table, fits = [], [curve(seed + k, HELD_OUT, plain=True) for k in range(SMALL_FITS)]
    for label in "jac", "no jac", "jac, bounds", "no jac, bounds":
        ratios = []
        for fit in fits:
            jac = None if label.startswith("no") else remembered(fit.jacobian)
            spans = 3 * abs(fit.truth)
            options = {"bounds": (fit.truth - spans, fit.truth + spans)} if "," in label else {}
            ours, theirs = (measured(solve, fit, jac, options) for solve in SOLVERS)
            ratios.append(ours / theirs)
        table.append([label, *map(geometric_mean, np.transpose(ratios))])
    errors = [
        abs(error_ratios(fit, least_squares(fit.residuals, fit.x0)) - 1).max() for fit in fits
    ]
    print(f"Without jac, the worst standard error is off by {max(errors):.2%}.")
    show(["given", "time / trf's", "calls / trf's", "Jacobians / trf's"], table)


def bundle_adjustment(rng, cameras=12, points=400, views=4):
    """Poses and points from their pixels. A similarity of the whole scene changes no residual."""
    camera = np.concatenate([rng.choice(cameras, views, replace=False) for _ in range(points)])
    point = np.repeat(np.arange(points), views)

    def pixels(x):
        poses, p = x[: 6 * cameras].reshape(-1, 6)[camera], x[6 * cameras :].reshape(-1, 3)[point]
        angle = np.linalg.norm(poses[:, :3], axis=1, keepdims=True)
        axis = poses[:, :3] / angle
        along = (axis * p).sum(axis=1, keepdims=True) * axis
        seen = along + np.cos(angle) * (p - along) + np.sin(angle) * np.cross(axis, p)
        seen += poses[:, 3:]
        return (500 * seen[:, :2] / seen[:, 2:]).ravel()

    poses = np.c_[0.3 * rng.normal(size=(cameras, 3)), rng.normal([0, 0, 8], size=(cameras, 3))]
    truth = np.r_[poses.ravel(), rng.uniform(-2, 2, 3 * points)]
    data = pixels(truth) + 0.5 * rng.normal(size=2 * len(point))
    columns = np.c_[6 * camera[:, None] + np.arange(6), 6 * cameras + 3 * point[:, None] + range(3)]
    columns = np.repeat(columns, 2, axis=0).ravel()
    pattern = sparse.csr_array((np.ones(len(columns)), columns, 9 * np.arange(len(data) + 1)))
    x0 = truth + 0.03 * rng.normal(size=len(truth))
    return lambda x: pixels(x) - data, x0, {"jac_sparsity": pattern}


def linear(rng, m, n):
    rows, data = rng.normal(size=(m, n)), rng.normal(size=m)
    return lambda x: rows @ x - data, np.zeros(n), {"jac": lambda x: rows}


def dense(rng, m, n, rank=None):
    rows = rng.normal(size=(m, n)) / np.sqrt(n)
    rows[:, rank or n :] = rows[:, : n - (rank or n)]
    data = np.tanh(rows @ rng.normal(size=n)) + 0.01 * rng.normal(size=m)
    jacobian = {"jac": lambda x: rows / np.cosh(rows @ x)[:, None] ** 2}
    return lambda x: np.tanh(rows @ x) - data, np.zeros(n), jacobian


def large(seed):
    rng, table = np.random.default_rng(seed), []
    fits = {
        "bundle adjustment, 3,200 × 1,272": bundle_adjustment(rng),
        "linear, 10 × 20,000": linear(rng, 10, 20_000),
        "500,000 × 8": dense(rng, 500_000, 8),
        "the same, rank 7": dense(rng, 500_000, 8, 7),
        "3,000 × 600": dense(rng, 3000, 600),
        "the same, rank 590": dense(rng, 3000, 600, 590),
    }
    for label, (fun, x0, options) in fits.items():
        # trf gets each of its two usual scalings.
        peers = [(SOLVERS[1], options | {"x_scale": scale}) for scale in (1.0, "jac")]
        ours, *theirs = (used(each, fun, x0) for each in [(SOLVERS[0], options), *peers])
        (seconds, memory, cost), best = ours, min(theirs)
        print(f"{label}: our cost less trf's is {cost - best[2]:.1e}")
        table.append([label, seconds / best[0], memory / best[1]])
    publish("large-fits", ["fit", "time / trf's", "memory / trf's"], table)


def used(solver, fun, x0):
    """The CPU time, the peak memory and the final cost."""
    (solve, options), times = solver, []
    while sum(times) < 2 or len(times) < 2:
        start = time.process_time()
        solve(fun, x0, **options)
        times.append(time.process_time() - start)
    tracemalloc.start()
    cost = solve(fun, x0, **options).cost
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return min(times), peak, cost


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for job in sys.argv[2:] or ("small", "large"):
        {"small": small, "large": large}[job](int(sys.argv[1]))
