"""What each rule of lean and of the secant model is worth: the same runs with it switched off.

python benchmarks/ablation.py SEED [MODE...]    # on starts perturbed by 10%
"""

import math
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from pkgutil import resolve_name
from statistics import geometric_mean
from unittest import mock

from common import JOBS, small_collection
from tables import publish

from arqp_cli import load_problem, minimize
from arqp_cli.engine.variants.paper import Paper

DEAR = ("DMN", "DIAMON", "HYDC", "BA", "SPIN", "EIGEN", "MNIST")
"""Left out, by the start of their names: these few would take most of the time."""
MODES = {
    "noise": {"variant": "lean", "oracle": "noise", "omega": 0.05},
    "exact": {"variant": "lean"},
    "cubic": {"variant": "lean", "p": 3},
    "secant": {"oracle": "secant"},
    "fits": {"curvature": "gauss-newton"},
}
ACCURACY = "engine.variants.lean.accuracy:LeanAccuracy."
LEAN = "engine.variants.lean.variant:Lean."
NO_EXTRAPOLATION = {"engine.variants.lean.extrapolation:_MOST_VALUES": 0}
RULES = {
    "noise": {
        "1: step length": {ACCURACY + "check_model": Paper.check_model},
        "2: single orders": {ACCURACY + "next_accuracies": Paper.next_accuracies},
        "3: loosening": {ACCURACY + "accuracies_after": Paper.accuracies_after},
        "4: finer f": {ACCURACY + "value_request": Paper.value_request},
    },
    "exact": {
        "5: σ's return": {LEAN + "sigma_ceiling": lambda _, state, high: high},
        "6: gradients judge": {LEAN + "judges_by_gradients": lambda *_: False},
        "7: extrapolation": NO_EXTRAPOLATION,
        "8: watchdog": {"engine.variants.lean.watchdog:_FIRST_WAIT": math.inf},
        "9: units": {"engine.curvature.hessian:units_of_start": lambda *_: None},
        "9: scaled norm": {
            f"engine.variants.lean.scaling:{name}": math.inf
            for name in ("_FIRST_TURN", "_EARLY_TURN")
        },
    },
    "cubic": {
        "7: extrapolation": NO_EXTRAPOLATION,
        "12: quadratic turns": {"engine.variants.lean.degree:Degree.choose": lambda *_: None},
    },
    "secant": {
        "units": {"engine.curvature.secant:units_of_start": lambda *_: None},
        "correction by f": {"engine.curvature.secant:corrected": lambda s, y, *_: y},
        "flat first matrix": {"taylor.secant:_FIRST_SHARE": 1.0},
        "limited memory first": {"taylor.secant:_ALWAYS_DENSE": math.inf},
    },
    "fits": {
        "7: extrapolation": NO_EXTRAPOLATION,
        "10: corrections": {"engine.curvature.gauss_newton:_MOST_CORRECTIONS": 0},
        "secant term": {"taylor.secant:Correction.learn": lambda *_: None},
    },
}


@cache
def problems():
    names = [name for name in small_collection() if not name.startswith(DEAR)]
    return {name: load_problem(name, "embedded") for name in names}


def runs(mode, seed, rule):
    """For each problem that is solved, its evaluations and their modelled cost."""
    found, options = {}, MODES[mode] | {"perturb": 0.1, "seed": seed}
    for target, value in RULES[mode].get(rule, {}).items():
        module, _, path = target.partition(":")
        owner, _, name = path.rpartition(".")
        mock.patch.object(resolve_name(f"arqp_cli.{module}:{owner}"), name, value).start()
    for name, problem in problems().items():
        if "curvature" in options and not problem.has_residuals:
            continue
        with warnings.catch_warnings(action="ignore"):
            r = minimize(problem, max_iter=300, **options)
        if r.success:
            found[name] = r.f_evals + r.derivative_evals, r.f_cost + r.derivative_cost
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
            ratios = [geometric_mean(without[k][i] / whole[k][i] for k in both) for i in (0, 1)]
            changes = [f"{r - 1:+.1%}" for r in ratios]
            # On exact values, the cost says no more than the evaluations.
            changes[1] = changes[1] if mode == "noise" else None
            table.append([mode, rule, *changes, f"{len(without) - len(whole):+d}"])
    publish("departures", ["runs", "without", "evaluations", "cost", "solved"], table)


if __name__ == "__main__":
    main(int(sys.argv[1]), sys.argv[2:] or MODES)
