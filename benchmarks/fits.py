"""Least squares against SciPy's: CUTEst's sums of squares, NIST's fits, and a large sparse one.

python benchmarks/fits.py SEED [cutest] [residuals] [nist] [sparse]

SEED draws the starts that are perturbed by 10%.
"""

import contextlib
import resource
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from statistics import geometric_mean

import nist
import numpy as np
from common import JOBS, names_in, print_failures, ratio, select, show, solved, sweep
from scipy import optimize, sparse
from tables import publish

from arqp_cli import least_squares, load_problem, minimize
from arqp_cli.evaluation.evaluator import JACOBIAN, RESIDUALS

NEAR, CALLS = 1e-7, 500
"""With residuals alone: the share of the whole decrease to come within; the calls, over n + 1."""
SOLVERS = {"arqp": least_squares, "trf": optimize.least_squares}


def parts(problem):
    def jacobian(x):
        found = problem.part_of_fit(x, JACOBIAN)
        return found.toarray() if sparse.issparse(found) else found

    return partial(problem.part_of_fit, part=RESIDUALS), jacobian


def lanczos1():
    """NIST's data have 13 digits, on which its errors rest. The SIF file has room for fewer."""
    t = np.arange(24)[:, None] / 20
    data = [float(f"{y:.12e}") for y in np.exp(-t * [1, 3, 5]) @ [0.0951, 0.8607, 1.5576]]

    def jacobian(b):
        return np.stack([terms := np.exp(-t * b[1::2]), -t * b[::2] * terms], 2).reshape(24, 6)

    return lambda b: np.exp(-t * b[1::2]) @ b[::2] - data, jacobian


def cutest(seed):
    table = []
    for starts, moved in ("standard", ""), ("perturbed", f"--perturb 0.1 --seed {seed}"):
        for flags in "--oracle exact --curvature gauss-newton", "--solver trf --solver lm":
            rows = sweep(f"fits-{starts}", names_in("squares"), f"{flags} {moved} --time-limit 3")
        runs = {name: select(rows, solver=name) for name in ("arqp", "trf", "lm")}
        for name, ours in runs.items():
            ratios = [ratio(ours, runs["trf"], m) for m in ("derivative_evals", "f_evals")]
            table.append([starts, name, len(solved(ours)), *ratios])
        print_failures(starts, runs["arqp"])
    publish(
        "squares",
        ["starts", "solver", "solved", "Jacobians / trf's", "residual calls / trf's"],
        table,
    )


def costs_seen(seed, name):
    """For each solver at its defaults, but with no early stop: the cost at each of its calls."""
    problem, seen = load_problem(name, "embedded"), {solver: [] for solver in SOLVERS}
    x0 = minimize(problem, max_iter=0, perturb=0.1 * bool(seed), seed=seed).x
    for solver, costs in seen.items():

        def residuals(x, costs=costs):
            if len(costs) == CALLS * (problem.n + 1):
                raise TimeoutError
            r = problem.part_of_fit(x, RESIDUALS)
            costs.append(np.nan_to_num(r @ r, nan=np.inf))
            return r

        limits = {"ftol": 1e-12, "xtol": 1e-12, "gtol": None, "max_nfev": 10**6}
        with contextlib.suppress(TimeoutError, ValueError), np.errstate(all="ignore"):
            SOLVERS[solver](residuals, x0, **limits if solver == "trf" else {})
    least = min(map(min, seen.values()))
    level = least + NEAR * (seen["trf"][0] - least)
    return [next((k for k, f in enumerate(costs, 1) if f <= level), 0) for costs in seen.values()]


def residuals(seed):
    table = []
    for starts, each in ("standard", 0), ("perturbed", seed):
        with ProcessPoolExecutor(JOBS) as pool:
            calls = list(pool.map(partial(costs_seen, each), names_in("squares")))
        mean = geometric_mean(ours / theirs for ours, theirs in calls if ours and theirs)
        table.append([starts, *np.count_nonzero(calls, axis=0).tolist(), mean])
    publish("residuals", ["starts", "arqp gets there", "trf does", "our calls / trf's"], table)


def standard_errors(fit):
    if "covariance" in fit:
        return np.sqrt(fit.covariance.diagonal())
    # As SciPy's curve_fit has them.
    _, values, vectors = np.linalg.svd(fit.jac, full_matrices=False)
    variance = 2 * fit.cost / (len(fit.fun) - len(fit.x))
    return np.sqrt(variance * np.sum((vectors / values[:, None]) ** 2, axis=0))


def certified(_):
    table = {"the Jacobian": [], "residuals alone": []}
    lm = partial(optimize.least_squares, method="lm")
    for solver, solve in (SOLVERS | {"lm": lm}).items():
        for given, counts in table.items():
            misses = []
            for name, problem, start, values, errors in nist.cases():
                fun, jac = lanczos1() if name.startswith("Lanczos1") else parts(problem)
                fit = solve(fun, start, *[jac] * (given == "the Jacobian"))
                near = np.allclose(fit.x, values, rtol=1e-4, atol=0)
                share = 1e-3 if given == "the Jacobian" else 1e-2
                if not (near and np.allclose(standard_errors(fit), errors, rtol=share, atol=0)):
                    misses.append(name)
            print(f"{solver}, given {given}, misses:", *misses)
            counts.append(54 - len(misses))
    publish("nist", ["given", *SOLVERS, "lm"], [[given, *row] for given, row in table.items()])


def sparse_fit(solver, m=100_000, n=10_000):
    """A smooth signal under an exponential link. Each sample depends on four neighbours."""
    rng = np.random.default_rng(0)
    columns = np.sort(rng.integers(0, n - 3, m))[:, None] + np.arange(4)
    weights = rng.dirichlet(np.ones(4), m).ravel()
    mix = sparse.csr_array((weights, columns.ravel(), 4 * np.arange(m + 1)), (m, n))
    data = np.exp(mix @ np.sin(np.arange(n) / 50)) + 0.01 * rng.standard_normal(m)
    start = time.perf_counter()
    fit = SOLVERS[solver](
        lambda x: np.exp(mix @ x) - data,
        np.zeros(n),
        lambda x: sparse.diags_array(np.exp(mix @ x)) @ mix,
    )
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    return [solver, f"{fit.cost:.10g}", fit.njev, time.perf_counter() - start, megabytes]


def large(_):
    with ProcessPoolExecutor(1, max_tasks_per_child=1) as pool:
        rows = list(pool.map(sparse_fit, SOLVERS))
    print("costs:", *(row.pop(1) for row in rows))
    show(["solver", "Jacobians", "seconds", "peak MB"], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    jobs = {"cutest": cutest, "residuals": residuals, "nist": certified, "sparse": large}
    for job in sys.argv[2:] or jobs:
        jobs[job](int(sys.argv[1]))
