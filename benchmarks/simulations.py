"""Real work on four simulations that take a tolerance, against BFGS and L-BFGS-B.

python benchmarks/simulations.py          # arqp, against the recorded peers
python benchmarks/simulations.py peers    # run the peers again, and record them
"""

import csv
import runpy
import sys
import time
import warnings
from statistics import geometric_mean

import numpy as np
from common import ROOT, show
from scipy import optimize
from tables import publish

WORKLOADS = ("ode_fit", "pde_field", "bilevel", "likelihood")
SEEDS = range(5)
RECORD = ROOT / "benchmarks" / "data" / "simulation_peers.csv"
PEER_ITERATIONS = 1000


def workload(name, seed):
    return runpy.run_path(str(ROOT / "examples" / f"{name}.py"))["Workload"](seed)


def is_solved(name, seed, x):
    """By a fresh copy, at a tolerance tighter than any solver may ask for."""
    judge = workload(name, seed)
    slope = judge.fun(x, judge.reference)[1] if judge.jac is True else judge.jac(x, judge.reference)
    return np.linalg.norm(slope) <= judge.eps


def run_peer(name, seed, method, tol):
    """Work and seconds up to the first iterate that is truly solved; None if there is none."""
    w, slopes, found, judging = workload(name, seed), {}, [], [0.0]

    def both(x):
        value, slope = w.fun(x, tol) if w.jac is True else (w.fun(x, tol), w.jac(x, tol))
        slopes[x.tobytes()] = np.linalg.norm(slope)
        return value, slope

    def slope(x):
        slopes[x.tobytes()] = np.linalg.norm(found := w.jac(x, tol))
        return found

    def check(x):
        # The peer is told for nothing when to stop, so it never pays for a check of its own.
        before = time.perf_counter()
        if slopes.get(x.tobytes(), 0) <= 3 * w.eps and is_solved(name, seed, x):
            found.append((w.work, before - start - judging[0]))
            raise StopIteration
        judging[0] += time.perf_counter() - before

    options = {"gtol": 0, "maxiter": PEER_ITERATIONS} | ({} if method == "BFGS" else {"ftol": 0})
    given = (both, True) if w.jac is True else (lambda x: w.fun(x, tol), slope)
    start = time.perf_counter()
    optimize.minimize(given[0], w.x0, jac=given[1], method=method, callback=check, options=options)
    return found[0] if found else None


def record_peers():
    with RECORD.open("w", newline="") as file:
        table = csv.writer(file, lineterminator="\n")
        table.writerow(["workload", "seed", "method", "choice", "tol", "work", "seconds"])
        for name in WORKLOADS:
            for seed in SEEDS:
                w = workload(name, seed)
                series = 10.0 ** np.arange(
                    round(np.log10(w.loosest)), np.log10(w.tightest) - 0.5, -1
                )
                for method in "BFGS", "L-BFGS-B":
                    for choice, tolerances in ("tightest", series[-1:]), ("hindsight", series):
                        for tol in tolerances:
                            if cost := run_peer(name, seed, method, tol):
                                table.writerow(
                                    [
                                        name,
                                        seed,
                                        method,
                                        choice,
                                        f"{tol:g}",
                                        cost[0],
                                        f"{cost[1]:.3g}",
                                    ]
                                )
                                break


def run_ours(name, seed, fixed=False):
    from arqp_cli import Adjustable, minimize

    w, start = workload(name, seed), time.perf_counter()
    if fixed:
        jac = True if w.jac is True else lambda x: w.jac(x, w.tightest)
        result = minimize(lambda x: w.fun(x, w.tightest), w.x0, jac=jac, eps=w.eps)
    else:
        simulation = Adjustable(w.fun, jac=w.jac, loosest=w.loosest, tightest=w.tightest)
        result = minimize(simulation, w.x0, eps=w.eps)
    seconds = time.perf_counter() - start
    return w.work, seconds, result.success and is_solved(name, seed, result.x)


def peer_cost(name, seed, choice):
    """The recorded work of the better peer, and its seconds on this machine now."""
    with RECORD.open(newline="") as file:
        rows = [
            r
            for r in csv.DictReader(file)
            if (r["workload"], r["seed"], r["choice"]) == (name, str(seed), choice)
        ]
    best = min(rows, key=lambda row: int(row["work"]))
    again = run_peer(name, seed, best["method"], float(best["tol"]))
    return int(best["work"]), again[1] if again else np.nan


def main():
    table, every, instances = [], [], []
    for name in WORKLOADS:
        ratios, solved = [], 0
        for seed in SEEDS:
            work, seconds, success = run_ours(name, seed)
            others = [peer_cost(name, seed, choice) for choice in ("tightest", "hindsight")]
            others.append(run_ours(name, seed, fixed=True))
            ratios.append(
                [work / other[0] for other in others] + [seconds / other[1] for other in others]
            )
            solved += success
        every += ratios
        table.append([name, solved, *map(geometric_mean, zip(*ratios, strict=True))])
        instances.append([name, *(f"{row[0]:.2f}, {row[1]:.2f}" for row in ratios)])
    table.append(
        ["all", sum(row[1] for row in table), *map(geometric_mean, zip(*every, strict=True))]
    )
    others = "peer at tightest", "peer in hindsight", "ours at tightest"
    show(
        [
            "workload",
            "solved",
            *(f"{what} / {other}" for what in ("work", "time") for other in others),
        ],
        table,
    )
    header = ["example", "solved", "our work / the peer's at `tightest`", "in hindsight"]
    rows = [[*row[:4], row[5]] for row in table]
    publish("examples", [*header, "time / the peer's at `tightest`"], rows)
    show(["work / peer at tightest, in hindsight", *(f"seed {seed}" for seed in SEEDS)], instances)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    record_peers() if sys.argv[1:] == ["peers"] else main()
