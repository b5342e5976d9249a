"""Random curve fits, each judged by a tight restart with the exact Jacobian.

python benchmarks/random_fits.py FIRST_SEED COUNT [tuned] [held-out] [trf] [ablation] [no-jac]
[list]

A success is false if that restart gains 1% of the cost. A failure is needless if it does not.
At the true cost, a standard error is wrong if it is 10% off that of the exact Jacobian.
"""

import sys
import warnings
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from statistics import geometric_mean
from unittest import mock

import numpy as np
from curves import HELD_OUT, TUNED, curve
from scipy import optimize
from tables import publish

from arqp_cli import least_squares
from arqp_cli.numerics.losses import Loss

FAMILIES = {"tuned": TUNED, "held-out": HELD_OUT}
SOLVERS = {"arqp": least_squares, "differences": least_squares, "trf": optimize.least_squares}
WITHOUT = {
    "no restart in new units": "ending.settling.FitSettling._in_new_units",
    "no final check": "ending.fit_check.FitCheck.review",
    "no refined differences": "oracles.meter.Meter.refine_differences",
    "no units": "methods.gauss_newton.GaussNewton._units_at",
}
TIGHT = {"ftol": 1e-15, "xtol": 1e-15, "gtol": None, "max_nfev": 300}
GAIN = 0.01
SHOWN = {
    "false success": "false successes",
    "needless failure": "needless failures",
    "failure at the true cost": "failures at the true cost",
    "reaches the true cost": "reach the true cost",
}
HARMLESS = {"run", "failure", "reaches the true cost"}


def cost_of(fit, x):
    loss = Loss(fit.options.get("loss", "linear"), fit.options.get("f_scale", 1.0))
    return loss.cost(fit.clean(x))


def restarted(fit, x):
    """The least cost that SciPy reaches from x, in the user's units and in the Jacobian's."""
    costs = [cost_of(fit, x)]
    for x_scale in 1.0, "jac":
        try:
            end = optimize.least_squares(
                fit.clean, x, fit.jacobian, x_scale=x_scale, **TIGHT, **fit.options
            )
        except ValueError:
            continue
        costs.append(end.cost)
    return min(costs)


def error_ratios(fit, result):
    """The standard errors, over those that the exact Jacobian gives. Only equal bounds fix one."""
    lower, upper = fit.options.get("bounds", (-np.inf, np.inf))
    free = np.broadcast_to(np.not_equal(lower, upper), len(result.x))
    rows = fit.jacobian(result.x)[:, free]
    sizes = np.linalg.norm(rows, axis=0)
    if not (len(sizes) and (sizes > 0).all() and (sizes < np.inf).all()):
        return np.ones(1)
    _, values, vectors = np.linalg.svd(rows / sizes, full_matrices=False)
    flat = values < 1e-13
    inverse = np.sum((vectors[~flat] / values[~flat, None]) ** 2, axis=0) / sizes**2
    inverse[(vectors[flat] ** 2).sum(axis=0) > 1e-6] = np.inf
    variances = 2 * result.cost / (len(rows) - len(sizes)) * inverse
    claimed = result.covariance.diagonal()[free]
    return np.where(claimed == variances, 1.0, np.sqrt(claimed / variances))


def judge(seed, families=TUNED, solver="arqp"):
    """Return the fit's label with its message, what it counts as, and its calls."""
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fit, calls = curve(seed, families), []
        if not np.isfinite(fit.residuals(fit.x0)).all():
            return fit.label, set(), 0
        if not np.isfinite(fit.jacobian(fit.x0)).all():
            return fit.label, set(), 0
        jac = [fit.jacobian] if fit.has_jacobian else ["2-point"] * (solver == "differences")
        try:
            result = SOLVERS[solver](
                lambda x: calls.append(0) or fit.residuals(x), fit.x0, *jac, **fit.options
            )
        except ValueError as error:
            if solver != "trf":
                raise
            return f"{fit.label}: {error}", {"run", "failure"}, len(calls)
        cost, floor = cost_of(fit, result.x), fit.rounding**2
        least = restarted(fit, result.x)
        is_good = (1 - GAIN) * cost <= least + floor
        found = {
            "run": True,
            "false success": result.success and not is_good,
            "needless failure": is_good and not result.success,
            "failure": not result.success,
            "reaches the true cost": cost <= (1 + GAIN) * cost_of(fit, fit.truth) + floor,
        }
        found["failure at the true cost"] = found["reaches the true cost"] and not result.success
        if solver != "trf" and found["reaches the true cost"] and "loss" not in fit.options:
            ratios = error_ratios(fit, result)
            found["wrong error"] = (abs(ratios - 1) > 0.1).any()
    label = f"{fit.label}: {result.message}; cost {cost:.3g}, then {least:.3g}"
    return label, {name for name, holds in found.items() if holds}, len(calls)


def judge_named(families, solver, seed):
    if solver in SOLVERS:
        return judge(seed, FAMILIES[families], solver)
    is_check = solver == "no final check"
    with mock.patch(
        f"arqp_cli.{WITHOUT[solver]}", lambda _, first, *__: first if is_check else None
    ):
        return judge(seed, FAMILIES[families])


def main(first, count, words):
    from common import JOBS

    seeds, table = range(first, first + count), []
    others = {"no-jac": ["differences"], "trf": ["trf"], "ablation": WITHOUT}
    for families in [name for name in FAMILIES if name in words] or FAMILIES:
        if "no-jac" in words:
            with np.errstate(all="ignore"):
                every = range(first, first + count)
                seeds = [k for k in every if not curve(k, FAMILIES[families]).has_jacobian]
        for solver in [
            "arqp",
            *(name for word in others if word in words for name in others[word]),
        ]:
            with ProcessPoolExecutor(JOBS) as pool:
                found = list(pool.map(partial(judge_named, families, solver), seeds, chunksize=20))
            counts = Counter(name for _, names, _ in found for name in names)
            calls = geometric_mean(calls for *_, calls in found if calls)
            table.append([families, solver, counts["run"], *(counts[k] for k in SHOWN), calls])
            table[-1].append(counts["wrong error"] if solver != "trf" else None)
            for seed, (label, names, _) in zip(seeds, found, strict=True):
                if "list" in words and solver == "arqp" and (wrong := names - HARMLESS):
                    print(seed, *wrong, f"({label})")
    header = ["models", "solver", "fits", *SHOWN.values(), "calls", "wrong standard errors"]
    if "ablation" in words:
        rows = [[row[1], *row[3:-1]] for row in table]
        publish("fit-rules", [f"of {table[0][2]:,} fits", *header[3:-1]], rows)
    elif "no-jac" in words:
        publish("without-jac", header[1:], [row[1:] for row in table])
    else:
        publish("random-fits", header, table)


if __name__ == "__main__":
    main(int(sys.argv[1]), int(sys.argv[2]), sys.argv[3:])
