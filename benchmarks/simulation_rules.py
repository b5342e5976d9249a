"""What each rule for simulations is worth: the tuned workloads with it switched off.

python benchmarks/simulation_rules.py FIRST_SEED COUNT

The precisions are left out, since they take most of the time and have only two levels.
"""

import math
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from statistics import geometric_mean
from unittest import mock

import numpy as np
from common import JOBS, switch_off
from dynamic_accuracy import StopRunError, adjustable
from tables import publish
from workloads import TUNED

from arqp_cli import least_squares, minimize

MOST_WORK = 10
"""A run without a rule fails once it has done this many times the work of the run with it."""
ORACLE, ERRORS = "oracles.simulation.oracle:", "oracles.simulation.errors:"
METHOD = "methods.simulation:"
RULES = {
    "a fit's steps as pairs": {ORACLE + "FitSteps": lambda values: None},
    "a near pair serves a success": {ORACLE + "_NEAR_THE_END": 0.0},
    "one pair lowers a bound only so far": {ERRORS + "_LEAST_KEPT": 0.0},
    "a steady power": {ERRORS + "ListedErrors._steady_power": lambda *_: None},
    "a power from two changes": {ERRORS + "_PARALLEL": 2.0},
    "a margin for random changes": {ERRORS + "_MISS": math.inf},
    "pools of the last few changes": {ERRORS + "_LEAST_FREEDOM": 1000},
    "a margin for a single pair": {ERRORS + "_MOST_MARGIN": 1.0},
    "leaving a level after idle steps": {METHOD + "_PATIENCE": math.inf},
    "staying on a level that can end the run": {METHOD + "_ENOUGH": 0.0},
    "a short first step": {METHOD + "radius_within": lambda measures, norm, radius, _: radius},
    "errors that cancel in a secant pair": {METHOD + "_UNCANCELLED": math.inf},
}


def run(load, most_work):
    """Return the work, whether the run succeeds, and its true gradient's norm over ε."""

    def limited(x, level):
        if load.work > most_work:
            raise StopRunError
        return load.evaluate(x, level)

    solve = least_squares if load.is_fit else minimize
    try:
        result = solve(adjustable(load, limited), load.x0, eps=load.eps)
    except StopRunError:
        return most_work, False, math.nan
    work = load.work
    return work, result.success, np.linalg.norm(load.true_gradient(result.x)) / load.eps


def runs(job):
    """Return one workload's run with every rule, and then without each."""
    name, index, seed = job
    found = [run(TUNED[name][index](seed), math.inf)]
    for patches in RULES.values():
        switch_off(patches)
        found.append(run(TUNED[name][index](seed), MOST_WORK * found[0][0]))
        mock.patch.stopall()
    return found


def main(first, count):
    kinds = [name for name in TUNED if name != "precision"]
    seeds = range(first, first + count)
    jobs = [(name, i, seed) for name in kinds for i in range(len(TUNED[name])) for seed in seeds]
    with ProcessPoolExecutor(JOBS) as pool:
        found = list(pool.map(runs, jobs))
    table = []
    for k, rule in enumerate(["none", *RULES]):
        ratios = {name: [] for name in kinds}
        for (name, _, _), each in zip(jobs, found, strict=True):
            ratios[name].append(each[k][0] / each[0][0])
        failures = sum(not each[k][1] for each in found)
        misses = sum(bool(each[k][1] and each[k][2] > 1) for each in found)
        table.append([rule, *map(geometric_mean, ratios.values()), failures, misses])
    publish("simulation-rules", ["without", *kinds, "failures", "successes above ε"], table)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main(int(sys.argv[1]), int(sys.argv[2]))
