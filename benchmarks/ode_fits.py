"""Real work on six bounded ODE fits, against SciPy's least_squares (trf) and fides.

python benchmarks/ode_fits.py                  # arqp, against the recorded peers
python benchmarks/ode_fits.py peers            # run the peers again, and record them
python benchmarks/ode_fits.py --seeds 3 4 5    # peers that the record lacks are run first

It needs the `fits` extra. A fresh integration, tighter than any solver may ask for, judges both
sides. A point is *stationary* if the gradient step, projected on the bounds, is at most `eps` long,
and at the *best fit* if f is at most 0.1 above its minimum near the true parameters. A run is
*done* at a point that is both. arqp must also report success, and pays for all of its run. A peer
is stopped for nothing at the first stationary point whose gradient it asks for.

On each start, the peer's work is that of the cheaper method that is done: at `tightest`, or at any
power of ten in hindsight. Ratios are geometric means over the starts on which both sides are done.
"""

import argparse
import contextlib
import csv
import logging
import math
import warnings
from itertools import product
from pathlib import Path
from statistics import geometric_mean

import numpy as np
from common import ROOT, show
from ode_models import FITS
from scipy import optimize
from tables import publish

STARTS = "near", "far"
CHOICES = "tightest", "hindsight"
RECORD = ROOT / "benchmarks" / "data" / "ode_fit_peers.csv"
COLUMNS = "fit", "start", "seed", "method", "choice", "tol", "work", "best_fit", "done", "least"
GAP = 0.1
"""A difference in log-likelihood that no test of significance would notice."""
PEER_CALLS, PEER_FTOL = 300, 1e-8
"""The second is the default of both peers. It ends only runs that are short of the best fit."""
HOPELESS = 20
"""Hindsight skips a tolerance that leaves this many times `eps` in the gradient at the best fit."""


class StopPeerError(Exception):
    pass


def judge(w, x):
    """The true f and gradient at x. The work is not counted."""
    work, last = w.work, w.last
    value, gradient, _ = w.objective(x, w.reference)
    w.work, w.last = work, last
    return value, gradient


def projected_step(w, x, gradient):
    return np.linalg.norm(np.clip(x - gradient, w.lower, w.upper) - x)


def run_peer(w, method, tol, x0, least=math.inf, budget=math.inf):
    """The work, the last point, and whether that is stationary."""
    import fides

    lowest, end, stationary, error, slack = math.inf, x0, False, 0.0, 3.0

    def objective(x):
        nonlocal lowest, end, stationary, error, slack
        found = value, gradient, _ = w.objective(x, tol)
        # The judge is dear, so it sees only likely points. Its last verdict shows which those are.
        if projected_step(w, x, gradient + error) <= slack * w.eps:
            error, slack = judge(w, x)[1] - gradient, 1.2
            stationary = projected_step(w, x, gradient + error) <= w.eps
        stuck = value > least + GAP and 0 < lowest - value < PEER_FTOL * abs(value)
        if stationary or value < lowest:
            lowest, end = value, x.copy()
        if stationary or stuck or w.work > budget:
            raise StopPeerError
        return found

    def residuals(x):
        return w.residuals(x, tol) if method == "trf-separate" else both(x)[0]

    def both(x):
        objective(x)  # The fit keeps its last integration, so this is no second one.
        return w.both(x, tol)

    w.work, w.last = 0, None
    # Each peer raises one of the last two where a start, or an accepted point, gives NaN.
    with contextlib.suppress(StopPeerError, RuntimeError, ValueError):
        if method == "fides":
            options = {"fatol": 0, "frtol": 0, "gatol": 0, "maxiter": PEER_CALLS}
            settings = {"options": options, "hessian_update": fides.HybridFixed()}  # As in pyPESTO.
            fides.Optimizer(objective, w.upper, w.lower, logging.ERROR, **settings).minimize(x0)
        else:
            options = {"ftol": None, "gtol": None, "xtol": 1e-15, "max_nfev": PEER_CALLS}
            bounds = w.lower, w.upper
            optimize.least_squares(residuals, x0, lambda x: both(x)[1], bounds, **options)
    return w.work, end, stationary


def peer_rows(name, start, seed):
    """Each method at `tightest`, and the cheapest run of all that is done."""
    w = FITS[name](start, seed)
    optimum = run_peer(w, "fides", 100 * w.tightest, w.truth)[1]
    least, slope = judge(w, optimum)
    methods = ["fides", *["trf"] * bool(w.both), *["trf-separate"] * w.separate]

    def row(method, choice, tol, budget=math.inf):
        work, end, stationary = run_peer(w, method, tol, w.x0, least, budget)
        reached = (stationary or choice == "tightest") and judge(w, end)[0] <= least + GAP
        cells = f"{tol:g}", work, int(reached), int(reached and stationary), f"{least:.6f}"
        return dict(zip(COLUMNS, (name, start, seed, method, choice, *cells), strict=True))

    rows = [row(method, "tightest", w.tightest) for method in methods]
    best = min((r for r in rows if r["done"]), key=lambda r: r["work"], default=None)
    powers = range(round(math.log10(w.tightest)) + 1, round(math.log10(w.loosest)) + 1)
    errors = {10.0**k: np.linalg.norm(w.objective(optimum, 10.0**k)[1] - slope) for k in powers}
    series = [tol for tol, error in errors.items() if error <= HOPELESS * w.eps]
    # The likeliest tolerances go first, so that a cheap run soon cuts the others short.
    series.sort(key=lambda tol: (errors[tol] > w.eps, -tol))
    for tol, method in product(series, methods):
        budget = best["work"] if best else max(r["work"] for r in rows)
        found = row(method, "hindsight", tol, budget)
        if found["done"] and found["work"] < budget:
            best = found
    return rows + ([best | {"choice": "hindsight"}] if best else [])


def read_record(path):
    """The rows of each instance."""
    record = {}
    with path.open(newline="") as file:
        for row in csv.DictReader(file):
            row |= {column: int(row[column]) for column in ("seed", "work", "best_fit", "done")}
            record.setdefault((row["fit"], row["start"], row["seed"]), []).append(row)
    return record


def write_record(path, record):
    with path.open("w", newline="") as file:
        table = csv.DictWriter(file, COLUMNS, lineterminator="\n")
        table.writeheader()
        for rows in record.values():
            table.writerows(rows)


def peer_work(rows, choice):
    return min((r["work"] for r in rows if r["choice"] == choice and r["done"]), default=math.nan)


def peers_reach(instances):
    """How many starts fides, trf, and either of the two take to the best fit at `tightest`."""
    reached = [
        {r["method"].split("-")[0] for r in rows if r["choice"] == "tightest" and r["best_fit"]}
        for rows in instances
    ]
    posed = sum(any(r["method"] == "trf" for r in rows) for rows in instances)
    by_fides, by_trf = (
        sum(method in methods for methods in reached) for method in ("fides", "trf")
    )
    return by_fides, f"{by_trf} of {posed}", sum(map(bool, reached))


def run_ours(w):
    from arqp_cli import Adjustable, least_squares, minimize

    ends = {"loosest": w.loosest, "tightest": w.tightest}
    if w.both is None:
        pair, fisher = (lambda x, tol, k=k: w.objective(x, tol)[k] for k in (slice(2), 2))
        simulation = Adjustable(pair, jac=True, hess=fisher, **ends)
        bounds = optimize.Bounds(w.lower, w.upper)
        return minimize(simulation, w.x0, bounds=bounds, curvature="approximate", eps=w.eps)
    if w.separate:
        simulation = Adjustable(w.residuals, jac=lambda x, tol: w.both(x, tol)[1], **ends)
    else:
        simulation = Adjustable(w.both, jac=True, **ends)
    return least_squares(simulation, w.x0, bounds=(w.lower, w.upper), eps=w.eps)


def mean(ratios):
    """The geometric mean of those that exist."""
    found = [ratio for ratio in ratios if not math.isnan(ratio)]
    return geometric_mean(found) if found else math.nan


def groups(keys):
    for label in *dict.fromkeys(key[0] for key in keys), *STARTS:
        yield label, [key for key in keys if label in key]
    yield "all", keys


def show_peers(record, keys):
    table = []
    for label, part in groups(keys):
        works = [[peer_work(record[key], choice) for choice in CHOICES] for key in part]
        done = [int(count) for count in np.isfinite(works).sum(axis=0)]
        reach = peers_reach([record[key] for key in part])
        table.append([label, len(part), *reach, *done, mean(b / a for a, b in works)])
    reach = "best fit: fides", "trf", "either"
    show(["fit", "starts", *reach, "done: tightest", "hindsight", "hindsight / tightest"], table)


def show_ours(record, keys):
    runs, lines = {}, []
    for key in keys:
        w = FITS[key[0]](*key[1:])
        result = run_ours(w)
        value, gradient = judge(w, result.x)
        stationary = projected_step(w, result.x, gradient) <= w.eps
        gap = value - float(record[key][0]["least"])
        done = bool(result.success and stationary and gap <= GAP)
        ratios = [w.work / peer_work(record[key], c) if done else math.nan for c in CHOICES]
        runs[key] = gap <= GAP, done, result.success and not stationary, *ratios
        counts = result.nfev, result.njev, w.work
        lines.append([*key, result.reason, f"{gap:.2g}", *counts, *(f"{r:.2f}" for r in ratios)])
    against = [f"work / peer, {choice}" for choice in CHOICES]
    show(["fit", "start", "seed", "status", "f − least", "nfev", "njev", "work", *against], lines)
    table = []
    for label, part in groups(keys):
        reached, done, false, *ratios = zip(*(runs[key] for key in part), strict=True)
        counts = sum(reached), *peers_reach([record[key] for key in part]), sum(done), sum(false)
        table.append([label, len(part), *counts, *map(mean, ratios)])
    reach = "best fit: arqp", "fides", "trf", "either"
    show(["fit", "starts", *reach, "done", "false success", *against], table)
    rows = [[row[0], row[2], row[5], *row[-3:]] for row in table if row[0] in (*FITS, "all")]
    header = ["fit", "arqp reaches the best fit", "a peer does", "our successes above ε"]
    publish("ode-fits", [*header, "our work / the peer's at 1e-11", "in hindsight"], rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("side", nargs="?", choices=["arqp", "peers"], default="arqp")
    parser.add_argument("--fits", nargs="+", choices=FITS, default=list(FITS))
    parser.add_argument("--seeds", nargs="+", type=int, default=range(3))
    parser.add_argument("--record", type=Path, default=RECORD, help="the peers' table")
    given = parser.parse_args()
    keys = list(product(given.fits, STARTS, given.seeds))
    record = read_record(given.record) if given.record.exists() else {}
    for key in keys:
        if given.side == "peers" or key not in record:
            record[key] = peer_rows(*key)
    if given.side == "peers":
        write_record(given.record, record)
        show_peers(record, keys)
    else:
        show_ours(record, keys)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main()
