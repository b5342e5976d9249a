"""Wall time on nonconvex logistic regression with a million samples."""

import runpy
from collections import defaultdict
from statistics import geometric_mean

import numpy as np
from common import ROOT
from tables import publish

from arqp_cli import minimize

METHODS = {
    "exact oracle": {},
    "subsample": {"oracle": "subsample", "variant": "lean", "omega": 0.1},
    "trust-exact": {"solver": "trust-exact"},
}


def main() -> None:
    make = runpy.run_path(str(ROOT / "examples" / "logistic.py"))["problem"]
    table = []
    for penalty in 0.1, 0.001:
        times, slopes = defaultdict(list), defaultdict(list)
        for seed in range(5, 8):
            problem = make(SAMPLES=10**6, N=200, PENALTY=penalty, SEED=seed)
            for label, options in METHODS.items():
                result = minimize(problem, eps=1e-5, seed=seed, **options)
                times[label].append(result.seconds)
                slopes[label].append(float(np.linalg.norm(problem.gradient(result.x))))
        print(
            f"penalty {penalty}: the largest true gradient is {max(map(max, slopes.values())):.1e}"
        )
        table.append([f"{penalty:g}", *map(geometric_mean, times.values())])
    publish("subsample", ["penalty", *(f"seconds, {label}" for label in METHODS)], table)


if __name__ == "__main__":
    main()
