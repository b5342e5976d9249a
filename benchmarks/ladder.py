"""Simulations at the defaults, against SciPy on each level in turn and at one tight level.

python benchmarks/ladder.py tuned FIRST_SEED COUNT [ablation]
python benchmarks/ladder.py aside FIRST_SEED COUNT

Costs are χ²/2 or a negative log-likelihood. A point is good if its cost at the last level is within
`GAP` of the least. The peers' runs are kept in `RESULTS`, since they take most of the time.
"""

import copy
import json
import math
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from itertools import chain, pairwise
from statistics import geometric_mean
from typing import NamedTuple
from unittest import mock

import numpy as np
from common import JOBS, RESULTS, show, switch_off
from scipy import optimize
from tables import publish
from workloads import AT_DEFAULTS
from workloads.base import DECADES

from arqp_cli import Adjustable, least_squares, minimize
from arqp_cli.oracles.regression import RegressionOracle

GAP = 0.01
WORST = 10
"""A run that fails or misses counts as so many times the work of the dearer peer."""
TIGHT_TOL, TRUE_TOL = 1e-8, 1e-11


def forget_calls(oracle, x, defect, is_smooth):
    RegressionOracle.shift_calls(oracle, x, None, is_smooth)


METHOD, ORACLE = "methods.climbing:", "oracles.simulation.one_level:"
RULES = {
    "leaving a level early": {METHOD + "_LEAVING": 0.01, METHOD + "_FIRST_LEVEL": (1.0, 1.0)},
    "a tol for a tenth of the goal": {METHOD + "_AIM": 0.7},
    "going up after failed steps": {METHOD + "_MISSES": math.inf},
    "carrying the calls up": {ORACLE + "OneLevelRegression.shift_calls": forget_calls},
    "a pair that is near": {METHOD + "_STALE": 1e100},
    "curvature from a cheaper level": {ORACLE + "_CHEAPER": 99},
}


class TooDearError(Exception):
    pass


class Case(NamedTuple):
    kind: type
    has_jac: bool
    seed: int


class Simulation:
    """A workload as its user would call it: in units of the noise, with or without derivatives."""

    def __init__(self, case):
        self.load, self.has_jac, self.most = case.kind(case.seed), case.has_jac, math.inf
        self.has_tol = self.load.levels is DECADES

    def __call__(self, x, level):
        if self.load.work > self.most:
            raise TooDearError
        value, slopes = self.load.evaluate(np.array(x), level)
        if self.load.is_fit:
            noise = np.reshape(self.load.noise, (-1, 1))
            value, slopes = value / noise[:, 0], slopes / noise if self.has_jac else None
        return (value, slopes) if self.has_jac else value

    def cost(self, found):
        value = found[0] if self.has_jac else found
        return float(value @ value / 2 if self.load.is_fit else value)

    def true_cost(self, x):
        other = copy.copy(self)
        other.load, other.most = copy.copy(self.load), math.inf
        return self.cost(other(x, TRUE_TOL if self.has_tol else self.load.levels[-1]))


def by_scipy(simulation, x0, level, ftol=None):
    """Return the end of a run on one level, and the decrease that it has made."""
    at = cache(lambda *x: simulation(x, level))
    first = simulation.cost(at(*x0))
    if not simulation.load.is_fit:
        options = {"ftol": ftol / 100} if ftol else {}
        end = optimize.minimize(lambda x: at(*x), x0, jac=True, method="L-BFGS-B", options=options)
        return end.x, first - end.fun
    given = {"fun": lambda x: at(*x), "x0": x0, "ftol": ftol or 1e-8, "max_nfev": 60}
    if simulation.has_jac:
        given |= {"fun": lambda x: at(*x)[0], "jac": lambda x: at(*x)[1]}
    elif simulation.has_tol and ftol:
        # An expert differences over the root of the tolerance.
        steps = math.sqrt(level) * np.eye(len(x0))
        given["jac"] = lambda x: np.array([at(*x + s) - at(*x) for s in steps]).T / steps[0, 0]
    end = optimize.least_squares(**given)
    return end.x, first - end.cost


def ladder(simulation):
    """Run SciPy on each level, or every second power of ten, until one gains under `GAP`."""
    x, levels = simulation.load.x0, simulation.load.levels
    for level in levels[::2] if simulation.has_tol else levels:
        try:
            x, gain = by_scipy(simulation, x, level, ftol=1e-3)
        except (ValueError, np.linalg.LinAlgError):
            continue
        if gain < GAP and level != levels[0]:
            break
    return x


def least_near(simulation, x):
    """Return the last level's minimizer that is nearest, and its cost."""
    simulation.most, levels = math.inf, simulation.load.levels
    best, _ = by_scipy(simulation, x, TRUE_TOL if simulation.has_tol else levels[-1], 1e-9)
    return best, simulation.true_cost(best)


def run_peers(case):
    """Return the least cost, the ladder's work and its gap, and the work at a tight level."""
    simulation = Simulation(case)
    end, levels = ladder(simulation), simulation.load.levels
    work, tight = simulation.load.work, TIGHT_TOL
    best, least = least_near(simulation, end)
    if not simulation.has_tol:
        # A careful user takes one level more than the roughest that would have done.
        tight = levels[-1]
        for rough, fine in pairwise(levels[:-1]):
            if simulation.true_cost(by_scipy(simulation, best, rough, 1e-6)[0]) - least < GAP:
                tight = fine
                break
    by_scipy(careful := Simulation(case), careful.load.x0, tight)
    return least, work, simulation.true_cost(end) - least, careful.load.work


def recorded_peers(case):
    path = RESULTS / "ladder" / f"{case.kind.__name__}-{case.has_jac:d}-{case.seed}.json"
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(run_peers(case)))
    return json.loads(path.read_text())


def run_ours(simulation):
    load = simulation.load
    levels = None if simulation.has_tol else load.levels
    subject = Adjustable(simulation, jac=simulation.has_jac or None, levels=levels)
    try:
        if load.is_fit:
            return least_squares(subject, load.x0)
        return minimize(subject, load.x0, fatol=GAP)
    except TooDearError:
        return None


class Run(NamedTuple):
    by_ladder: float
    by_tight: float
    misses: bool
    is_false: bool
    """Whether it is a success that leaves over twice the decrease that it may."""
    ladder_misses: bool


def measure(case):
    least, *peers = recorded_peers(case)
    simulation = Simulation(case)
    simulation.most = WORST * max(peers[0], peers[2])
    result = run_ours(simulation)
    success = bool(result and result.success)
    gap, goal = simulation.true_cost(result.x) - least if success else math.inf, GAP
    if success and simulation.load.is_fit:
        goal = 0.1**2 * least / (len(result.fun) - len(result.x))
    work, is_false = simulation.load.work if gap <= GAP else simulation.most, False
    if success and gap > 2 * goal:
        # The run may have found another minimizer.
        is_false = simulation.true_cost(result.x) - least_near(simulation, result.x)[1] > 2 * goal
    return Run(work / peers[0], work / peers[2], gap > GAP, is_false, peers[1] > GAP)


def without_each_rule(case):
    found = [measure(case)]
    for patches in RULES.values():
        switch_off(patches)
        found.append(measure(case))
        mock.patch.stopall()
    return found


def cases_of(split, seeds):
    """Yield a workload's label, and its cases."""
    for kind in AT_DEFAULTS[split]:
        for has_jac in [True] * kind.has_jac + [False] * kind.is_fit:
            label = kind.__name__, "yes" if has_jac else "no"
            yield label, [Case(kind, has_jac, seed) for seed in seeds]


def summary(runs):
    by_ladder, by_tight, *counts = zip(*runs, strict=True)
    return geometric_mean(by_ladder), geometric_mean(by_tight), *map(sum, counts)


def main(split, first, count, *words):
    groups = dict(cases_of(split, range(int(first), int(first) + int(count))))
    header = "our work / the ladder's", "/ tight SciPy's", "misses", "false", "the ladder's misses"
    with ProcessPoolExecutor(JOBS) as pool:
        if words:
            found = zip(*pool.map(without_each_rule, chain(*groups.values())), strict=True)
            rows = [
                [rule, *summary(runs)[:4]]
                for rule, runs in zip(["none", *RULES], found, strict=True)
            ]
            return publish("climbing-rules", ["without", *header[:4]], rows)
        found = {label: list(pool.map(measure, cases)) for label, cases in groups.items()}
    rows = [[*label, *summary(runs)] for label, runs in found.items()]
    for name, is_fit in ("all fits", True), ("all likelihoods", False):
        chosen = [label for label, cases in groups.items() if cases[0].kind.is_fit == is_fit]
        rows.append([name, "", *summary([run for label in chosen for run in found[label]])])
    columns = ["workload", "derivatives", *header]
    if split == "aside":
        return publish("ladder-aside", columns, rows)
    show(columns, rows)
    return publish("ladder-tuned", columns, [row for row in rows if row[2] > 1 or not row[1]])


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main(*sys.argv[1:])
