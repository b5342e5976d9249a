"""Values alone, with relative noise: calls to gain all but 1e-3 of the decrease, against peers.

python benchmarks/noisy_values.py SEED [--tuned] [values] [residuals]    # starts perturbed by 10%

Each value of f, or each residual, is multiplied by 1 + noise u, with u uniform on [−1, 1] and new
at each call. A run has solved its problem at the first call whose true f is low enough, as in Moré
and Wild's data profiles (SIAM J. Optim. 20, 2009). The residuals need the `fits` extra.
"""

import contextlib
import itertools
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from statistics import geometric_mean

import numpy as np
from common import JOBS, affordable
from scipy import optimize
from tables import publish

from arqp_cli import least_squares, load_problem, minimize
from arqp_cli.evaluation.evaluator import RESIDUALS

NOISES = 0.0, 1e-6, 1e-3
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


def calls_to_solve(part, solver, name, x0, goal, noise, seed):
    """Return the calls up to the first that reaches the goal; None if there is none."""
    problem, rng = problem_named(name), np.random.default_rng(seed)
    budget, values = CALLS_PER_VARIABLE * (problem.n + 1), []

    def noisy(x):
        values.append(problem.value(x))
        if values[-1] <= goal or len(values) == budget:
            raise Ended
        true = values[-1] if part == "values" else problem.part_of_fit(x, RESIDUALS)
        return true * (1 + noise * rng.uniform(-1, 1, np.shape(true)))

    with contextlib.suppress(Ended):
        SOLVERS[part][solver](noisy, x0, budget)
    return len(values) if values[-1] <= goal else None


def cobyqa(f, x0, budget):
    options = {"maxfev": budget, "maxiter": 10 * budget, "final_tr_radius": 1e-10}
    optimize.minimize(f, x0, method="COBYQA", options=options)


def dfols(residuals, x0, budget, **options):
    import dfols

    # The units of x0 are its best setting.
    units = np.where(x0, abs(x0), 1.0)
    with contextlib.suppress(np.linalg.LinAlgError, ValueError):
        dfols.solve(
            lambda y: residuals(y * units), x0 / units, maxfun=budget, do_logging=False, **options
        )


SOLVERS = {
    "values": {"arqp": lambda f, x0, _: minimize(f, x0), "COBYQA": cobyqa},
    "residuals": {
        "arqp": lambda residuals, x0, _: least_squares(residuals, x0),
        "DFO-LS": dfols,
        "DFO-LS, told of the noise": partial(dfols, objfun_has_noise=True),
    },
}


def runs(part, seed, name):
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        if not (instance := start_and_goal(name, seed)):
            return None
        return {
            (solver, noise): calls_to_solve(part, solver, name, *instance, noise, seed)
            for solver in SOLVERS[part]
            for noise in NOISES
        }


def main(seed, words):
    table = []
    for part in [word for word in words if word in SOLVERS] or SOLVERS:
        chosen = names("--tuned" in words)
        chosen = [name for name in chosen if part == "values" or problem_named(name).has_residuals]
        with ProcessPoolExecutor(JOBS) as pool:
            rows = list(filter(None, pool.map(partial(runs, part, seed), chosen)))
        for peer, noise in itertools.product(list(SOLVERS[part])[1:], NOISES):
            pairs = [(row["arqp", noise], row[peer, noise]) for row in rows]
            ratio = geometric_mean(ours / theirs for ours, theirs in pairs if ours and theirs)
            solved = [sum(bool(pair[k]) for pair in pairs) for k in (0, 1)]
            table.append([peer, f"{noise:g}", len(rows), *solved, ratio])
    header = ["peer", "noise", "problems", "arqp solves", "peer solves", "our calls / its"]
    publish("noise", header, table)


if __name__ == "__main__":
    main(int(sys.argv[1]), sys.argv[2:])
