"""Real work on simulations of five kinds, against SciPy at a well-chosen fixed accuracy.

python benchmarks/dynamic_accuracy.py                     # the workloads that were tuned on
python benchmarks/dynamic_accuracy.py --aside             # those that were set aside
python benchmarks/dynamic_accuracy.py --kinds mesh --seeds 0 4

The peer is `least_squares` for a fit, and otherwise L-BFGS-B. It runs at the cheapest level, or
power of ten, whose gradient errs by at most ε/2 at the solution and at which it succeeds. It is
stopped for nothing at the first point whose true gradient is within ε. arqp must stop by itself.
A run of ours that fails, or ends with a true gradient above ε, counts as `WORST` times the peer.
The peer's runs are kept in `RESULTS`, since they take most of the time.
"""

import argparse
import json
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from statistics import geometric_mean
from typing import NamedTuple

import numpy as np
from common import JOBS, RESULTS, show
from scipy import optimize
from tables import publish
from workloads import SET_ASIDE, TUNED
from workloads.base import DECADES

from arqp_cli import Adjustable, least_squares, minimize

WORST = 50
OTHER_MINIMUM = 0.01
"""Ends that differ by this share of the decrease are at different minimizers."""


class StopRunError(Exception):
    pass


class Ours(NamedTuple):
    work: float
    """Over the peer's."""
    success: bool
    gradient: float
    """The true gradient's norm, over ε."""
    seconds: float
    x: np.ndarray | None = None
    excess: float = np.nan
    """f above the peer's last, as a share of the peer's decrease."""


def run_peer(load, level):
    """The work, the seconds, the last point, and whether that is solved."""
    seen, judging = {}, 0.0

    def both(x):
        nonlocal judging
        if x.tobytes() not in seen:
            value, derivative = seen[x.tobytes()] = load.evaluate(x, level)
            before = time.perf_counter()
            size = np.linalg.norm(derivative.T @ value if load.is_fit else derivative)
            is_solved = size <= 2 * load.eps and load.is_solved(x)
            judging += time.perf_counter() - before
            if is_solved:
                raise StopRunError(x.copy())
        return seen[x.tobytes()]

    start = time.perf_counter()
    try:
        if load.is_fit:
            limits = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15, "max_nfev": 100}
            parts = (lambda x: both(x)[0]), load.x0, (lambda x: both(x)[1])
            x, is_solved = optimize.least_squares(*parts, **limits).x, False
        else:
            options = {"ftol": 0, "gtol": 0, "maxfun": 1000}
            found = optimize.minimize(both, load.x0, jac=True, method="L-BFGS-B", options=options)
            x, is_solved = found.x, False
    except StopRunError as stop:
        x, is_solved = stop.args[0], True
    return load.work, time.perf_counter() - start - judging, x, is_solved


def informed_peer(kind, seed):
    """The index of the peer's level, its work and its last f; None if no level solves it."""
    near = None
    for index, level in enumerate(kind.levels):
        # A level that is far too rough near the solution need not be run.
        if near is not None and gradient_error(kind(seed), near, level) > 10 * kind.eps:
            continue
        work, _, near, is_solved = run_peer(kind(seed), level)
        if is_solved and gradient_error(kind(seed), near, level) <= kind.eps / 2:
            return index, work, value_at(kind(seed), near, level)
    return None


def value_at(load, x, level):
    value = load.evaluate(x, level)[0]
    return float(value @ value / 2 if load.is_fit else value)


def gradient_error(load, x, level):
    found = [load.gradient(x, level) for _ in range(5 if load.is_random else 1)]
    return np.linalg.norm(found - load.true_gradient(x), axis=1).mean()


def recorded_peer(kind, seed):
    path = RESULTS / "peers" / f"{kind.__name__}-{int(kind.is_random)}-{seed}.json"
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(informed_peer(kind, seed)))
    return json.loads(path.read_text())


def adjustable(load, function):
    return Adjustable(function, jac=True, levels=None if load.levels is DECADES else load.levels)


def run_ours(load, peer_work):
    def limited(x, level):
        if load.work > WORST * peer_work:
            raise StopRunError
        return load.evaluate(x, level)

    solve, start = least_squares if load.is_fit else minimize, time.perf_counter()
    try:
        result = solve(adjustable(load, limited), load.x0, eps=load.eps)
    except StopRunError:
        return Ours(WORST, False, np.nan, np.nan)
    seconds, gradient = time.perf_counter() - start, np.linalg.norm(load.true_gradient(result.x))
    work = min(WORST, load.work / peer_work) if result.success and gradient <= load.eps else WORST
    return Ours(work, result.success, gradient / load.eps, seconds, result.x)


def measure(kind, seed, is_timed):
    """Our run, with its seconds over the peer's; None if the peer does not solve the problem."""
    peer = recorded_peer(kind, seed)
    if peer is None:
        return None
    ours = run_ours(kind(seed), peer[1])
    level, excess = kind.levels[peer[0]], np.nan
    seconds = run_peer(kind(seed), level)[1] if is_timed else np.nan
    if ours.success and not kind.is_random:
        start, end = (value_at(kind(seed), x, level) for x in (kind(seed).x0, ours.x))
        excess = (end - peer[2]) / (start - peer[2])
    return ours._replace(seconds=ours.seconds / seconds, excess=excess)


def measure_named(is_aside, name, index, seed):
    """A class that is made at run time cannot be sent to a worker, so its place is."""
    kind = (SET_ASIDE if is_aside else TUNED)[name][index]
    return measure(kind, seed, is_timed=name == "precision")


def summary(runs):
    successes = [run.gradient for run in runs if run.success]
    times = [run.seconds for run in runs if np.isfinite(run.seconds)]
    return {
        "our work / the peer's": geometric_mean(run.work for run in runs),
        "time": geometric_mean(times) if times else None,
        "successes above ε": sum(gradient > 1 for gradient in successes),
        "above 2 ε": sum(gradient > 2 for gradient in successes),
    }


def print_ends(label, runs):
    lower, higher = (sum(sign * run.excess > OTHER_MINIMUM for run in runs) for sign in (-1, 1))
    successes = sum(run.success for run in runs)
    print(f"{label}: {successes} of {len(runs)} succeed; {lower} end lower, {higher} higher")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--aside", action="store_true")
    parser.add_argument("--kinds", nargs="+", choices=TUNED, default=list(TUNED))
    parser.add_argument("--seeds", nargs=2, type=int, default=(0, 8), metavar=("FIRST", "COUNT"))
    given, rows, means = parser.parse_args(), [], {}
    seeds = range(given.seeds[0], sum(given.seeds))
    for name in given.kinds:
        every = []
        for index, kind in enumerate((SET_ASIDE if given.aside else TUNED)[name]):
            # The precisions are timed, and bound by memory, so they run alone.
            with ProcessPoolExecutor(1 if name == "precision" else JOBS) as pool:
                found = pool.map(partial(measure_named, given.aside, name, index), seeds)
                runs = list(filter(None, found))
            print_ends(f"{name}, {kind.__name__}", runs)
            rows.append({"knob": name, "workload": kind.__name__} | summary(runs))
            every += runs
        means[name] = geometric_mean(run.work for run in every)
    table = list(rows[0]), [list(row.values()) for row in rows]
    if given.aside:
        publish("set-aside", *table)
    else:
        show(*table)
        show(list(means), [list(means.values())])


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main()
