"""Wall time on nonconvex logistic regression with a million samples."""

import runpy
import statistics
import sys

import numpy as np
from common import ROOT, show

from arqp_cli import minimize

METHODS = {
    "exact oracle": {},
    "subsample, lean, ω = 0.1": {"oracle": "subsample", "variant": "lean", "omega": 0.1},
    "trust-exact": {"solver": "trust-exact"},
}


def main() -> None:
    make = runpy.run_path(str(ROOT / "examples" / "logistic.py"))["problem"]
    for n in map(int, sys.argv[1:] or ["200"]):
        problem, times, table = make(SAMPLES=10**6, N=n), {}, []
        for label, options in METHODS.items():
            results = [minimize(problem, eps=1e-5, seed=seed, **options) for seed in range(3)]
            times[label] = statistics.median(result.seconds for result in results)
            slope = max(np.linalg.norm(problem.gradient(result.x)) for result in results)
            table.append([label, times[label], times["exact oracle"] / times[label], float(slope)])
        show([f"{n} features", "seconds", "speed-up", "true gradient norm"], table)


if __name__ == "__main__":
    main()
