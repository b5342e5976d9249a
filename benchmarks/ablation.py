"""What each rule of lean and of the secant model is worth: the same runs with it switched off.

python benchmarks/ablation.py SEED [MODE...]    # on starts perturbed by 10%

The modes `large` run that list, and the others the small problems.
"""

import math
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from statistics import geometric_mean
from unittest import mock

from common import JOBS, names_in, small_collection, switch_off
from tables import publish

from arqp_cli import load_problem, minimize
from arqp_cli.bench.files.lists import parse_params
from arqp_cli.methods.paper import Paper

DEAR = ("DMN", "DIAMON", "HYDC", "BA", "SPIN", "EIGEN", "MNIST")
"""Left out, by the start of their names: these few would take most of the time."""
MODES = {
    "noise": {"variant": "lean", "oracle": "noise", "omega": 0.05},
    "exact": {"variant": "lean"},
    "cubic": {"variant": "lean", "p": 3},
    "large": {"variant": "lean"},
    "large, cubic": {"variant": "lean", "p": 3},
    "secant": {"oracle": "secant"},
    "large, secant": {"oracle": "secant"},
    "fits": {"curvature": "gauss-newton"},
}
ACCURACY, LEAN = "methods.lean_accuracy:LeanAccuracy.", "methods.lean:Lean."
NO_EXTRAPOLATION = {"methods.lean:_MOST_VALUES": 0}
NO_WATCHDOG = {"methods.watchdog:_FIRST_WAIT": math.inf}
NO_TURNS = {"methods.lean:QuadraticTurns.note": lambda *_: None}
NO_UNITS = {LEAN + "units_from": Paper.units_from}
NO_CONJUGATION = {"numerics.secant:_SKEW": 0.0}
RULES = {
    "noise": {
        "1: step length": {ACCURACY + "check_model": Paper.check_model},
        "2: single orders": {ACCURACY + "next_accuracies": Paper.next_accuracies},
        "3: loosening": {ACCURACY + "accuracies_after": Paper.accuracies_after},
        "4: finer f": {ACCURACY + "value_accuracy": Paper.value_accuracy},
    },
    "exact": {
        "5: σ's return": {LEAN + "sigma_ceiling": lambda _, high: high},
        "6: gradients judge": {LEAN + "is_hidden": lambda *_: False},
        "7: extrapolation": NO_EXTRAPOLATION,
        "8: watchdog": NO_WATCHDOG,
        "9: units": NO_UNITS,
    },
    "large": {"8: watchdog": NO_WATCHDOG},
    "cubic": {"7: extrapolation": NO_EXTRAPOLATION, "12: quadratic turns": NO_TURNS},
    "large, cubic": {"12: quadratic turns": NO_TURNS},
    "secant": {
        "units": NO_UNITS,
        "correction by f": {"methods.secant:corrected": lambda s, y, *_: y},
        "flat first matrix": {"numerics.secant:_FIRST_SHARE": 1.0},
        "limited memory first": {"numerics.secant:_ALWAYS_DENSE": math.inf},
        "conjugate pairs": NO_CONJUGATION,
    },
    "large, secant": {"conjugate pairs": NO_CONJUGATION},
    "fits": {
        "7: doubled steps": NO_EXTRAPOLATION,
        "10: corrections": {"methods.gauss_newton:_MOST_CORRECTIONS": 0},
        "secant term": {"numerics.secant:Correction.learn": lambda *_: None},
    },
}


@cache
def problems(is_large):
    small = [name for name in small_collection() if not name.startswith(DEAR)]
    found = {}
    for line in names_in("large") if is_large else small:
        name, *words = line.split()
        found[line] = load_problem(name, "embedded", parse_params(words))
    return found


def runs(mode, seed, rule):
    """For each problem that is solved, its evaluations and their modelled cost."""
    found, options = {}, MODES[mode] | {"perturb": 0.1, "seed": seed}
    switch_off(RULES[mode].get(rule, {}))
    for name, problem in problems(mode.startswith("large")).items():
        if "curvature" in options and not problem.has_residuals:
            continue
        with warnings.catch_warnings(action="ignore"):
            r = minimize(problem, max_iter=300 if problem.n <= 200 else 1000, **options)
        if r.success:
            found[name] = r.f_evals, r.derivative_evals, r.f_cost + r.derivative_cost
    mock.patch.stopall()
    return found


def main(seed, modes):
    table = []
    for mode in modes:
        run = partial(runs, mode, seed)
        with ProcessPoolExecutor(JOBS) as pool:
            whole, *others = pool.map(run, [None, *RULES[mode]])
        print(f"{mode}: {len(whole)} solved")
        for rule, without in zip(RULES[mode], others, strict=True):
            both = whole.keys() & without.keys()
            ratios = [geometric_mean(without[k][i] / whole[k][i] for k in both) for i in range(3)]
            changes = [f"{r - 1:+.1%}" for r in ratios]
            # On exact values, the cost says no more than the evaluations.
            changes[2] = changes[2] if mode == "noise" else None
            table.append([mode, rule, *changes, f"{len(without) - len(whole):+d}"])
    header = ["runs", "without", "values of f", "derivatives", "cost", "solved"]
    publish("departures", header, table)


if __name__ == "__main__":
    main(int(sys.argv[1]), sys.argv[2:] or MODES)
