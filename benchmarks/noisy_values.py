"""f alone, with relative noise: calls to gain all but 1e-3 of the decrease, against COBYQA.

python benchmarks/noisy_values.py SEED [--tuned] [--each]    # on starts perturbed by 10%

Each value is f(x) (1 + noise u), with u uniform on [−1, 1] and new at each call. A run has solved
its problem at the first call whose true f is low enough, as in Moré and Wild's data profiles (SIAM
J. Optim. 20, 2009). DFO-LS, which sees the residuals, is added where it is installed.
"""

import contextlib
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from statistics import geometric_mean

import numpy as np
from common import JOBS, affordable, show
from scipy import optimize

from arqp_cli import load_problem, minimize

NOISES = 1e-6, 1e-3
SHARE = 1e-3
LARGEST_N = 12
CALLS_PER_VARIABLE = 200


class Ended(BaseException):
    """Ends a solver's run from within f."""


@cache
def problem_named(name):
    return load_problem(name, "embedded")


def names(tuned):
    """Every other small problem is set aside."""
    small = [name for name in affordable() if problem_named(name).n <= LARGEST_N]
    return small[0 if tuned else 1 :: 2]


def start_and_goal(name, seed):
    """Return x0, and the value that solves the problem; None if Newton's method finds no goal."""
    problem = problem_named(name)
    run = partial(minimize, problem, variant="lean", perturb=0.1, seed=seed)
    x0, found = run(max_iter=0).x, run(max_iter=1000, eps=1e-8)
    decrease = problem.value(x0) - found.fun
    is_usable = found.reason in ("converged", "accuracy_floor") and decrease > 0
    return (x0, found.fun + SHARE * decrease) if is_usable else None


def calls_to_solve(solver, name, x0, goal, noise, seed):
    """Return the calls up to the first that reaches the goal; None if there is none."""
    problem, rng = problem_named(name), np.random.default_rng(seed)
    budget, values = CALLS_PER_VARIABLE * (problem.n + 1), []

    def f(x):
        values.append(problem.value(x))
        if values[-1] <= goal or len(values) == budget:
            raise Ended
        return values[-1] * (1 + noise * rng.uniform(-1, 1))

    with contextlib.suppress(Ended):
        SOLVERS[solver](f, x0, budget)
    return len(values) if values[-1] <= goal else None


def cobyqa(f, x0, budget):
    options = {"maxfev": budget, "maxiter": 10 * budget, "final_tr_radius": 1e-10}
    optimize.minimize(f, x0, method="COBYQA", options=options)


SOLVERS = {"arqp": lambda f, x0, budget: minimize(f, x0), "COBYQA": cobyqa}


def runs(seed, name):
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        if not (instance := start_and_goal(name, seed)):
            return None
        return {
            (solver, noise): calls_to_solve(solver, name, *instance, noise, seed)
            for solver in SOLVERS
            for noise in NOISES
        }


def main(seed, words):
    chosen = names("--tuned" in words)
    with ProcessPoolExecutor(JOBS) as pool:
        found = dict(zip(chosen, pool.map(partial(runs, seed), chosen), strict=True))
    found, table = {name: row for name, row in found.items() if row}, []
    for noise in NOISES:
        pairs = [(row["arqp", noise], row["COBYQA", noise]) for row in found.values()]
        ratios = [ours / theirs for ours, theirs in pairs if ours and theirs]
        solved = [sum(bool(pair[k]) for pair in pairs) for k in (0, 1)]
        table.append([noise, len(pairs), *solved, geometric_mean(ratios), np.median(ratios)])
    show(["noise", "problems", "arqp solves", "COBYQA solves", "our calls / its", "median"], table)


if __name__ == "__main__":
    main(int(sys.argv[1]), sys.argv[2:])
