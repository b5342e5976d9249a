"""NIST's nonlinear regression problems from both official starts: the certified digits reached."""

import csv
import sys
import warnings

import numpy as np
from common import ROOT, show
from scipy import optimize

from arqp_cli import load_problem, minimize

NAMES = {"DanWood": "DANIWOOD"}
"""CUTEst keeps a miswritten model under the plain name."""
SIGNS = {"Roszman1": [1, 1, -1, 1]}
"""CUTEst divides by b4 − x where NIST has x − b4, so its b3 has the other sign."""
TIGHT = 1e-12
"""Every solver is asked for more than it can reach, so that digits measure the method."""


def cases():
    with (ROOT / "benchmarks" / "data" / "nist.csv").open() as file:
        for row in csv.DictReader(file):
            problem = load_problem(NAMES.get(row["problem"], row["problem"]) + "LS", "embedded")
            *starts, certified = (
                np.array(row[k].split(), float) * SIGNS.get(row["problem"], 1)
                for k in ("start1", "start2", "certified")
            )
            for k, start in enumerate(starts, start=1):
                yield (
                    f"{row['problem']}/{k}",
                    problem,
                    start,
                    certified,
                    np.array(row["errors"].split(), float),
                )


def solvers(p, eps):
    def peer(method, **given):
        options = {"gtol": eps, "maxiter": 5000}
        return lambda x: optimize.minimize(p.value, x, method=method, options=options, **given)

    return {
        "arqp, f": lambda x: minimize(p.value, x, eps=eps),
        "BFGS, f, forward": peer("BFGS"),
        "BFGS, f, central": peer("BFGS", jac="3-point"),
        "arqp, gradient": lambda x: minimize(p.value, x, jac=p.gradient, eps=eps),
        "BFGS, gradient": peer("BFGS", jac=p.gradient),
        "lean, Hessian": lambda x: minimize(p, x, eps=eps, variant="lean"),
        "trust-exact, Hessian": peer("trust-exact", jac=p.gradient, hess=p.hessian),
    }


def main():
    good, false, missed = {}, {}, {}
    for eps in 1e-5, TIGHT:
        for name, problem, start, certified, _ in cases():
            for label, solve in solvers(problem, eps).items():
                if sys.argv[1:] and not label.startswith(tuple(sys.argv[1:])):
                    continue
                try:
                    result = solve(start)
                except (ValueError, np.linalg.LinAlgError):
                    result = optimize.OptimizeResult(x=start, success=False)
                close = bool((np.abs(result.x / certified - 1) <= 1e-4).all())
                good[label, eps] = good.get((label, eps), 0) + close
                far = result.success and not np.linalg.norm(problem.gradient(result.x)) <= 10 * eps
                false[label] = false.get(label, 0) + far
                missed.setdefault(label, []).extend([name] * (eps == TIGHT and not close))
    header = ["solver, given", "ε = 1e-5", "ε = 1e-12", "successes above 10 ε"]
    rows = [[label, good[label, 1e-5], good[label, TIGHT], false[label]] for label in false]
    show(header, rows)
    for label, names in missed.items():
        print(f"{label} misses:", *names)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main()
