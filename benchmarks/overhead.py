"""The solver's own time: `minimize` with a gradient on cheap functions, against BFGS and L-BFGS-B.

python benchmarks/overhead.py SEED [--tuned] [--each] [free] [bounded] [huge]
"""

import sys
import time
import warnings
from functools import partial
from statistics import geometric_mean

import common  # noqa: F401  It limits BLAS to one thread.
import numpy as np
from cheap_functions import SET_ASIDE, TUNED
from scipy import optimize
from tables import publish

from arqp_cli import minimize

EPS = 1e-5
SIZES = {"free": (2, 5, 10, 20, 50), "bounded": (50, 100, 200, 500, 1000), "huge": (100_000,)}
PEERS = {
    "free": {"method": "BFGS", "options": {"gtol": EPS}},
    # Its test on the decrease would end most runs far above ε. Its gradient's norm is the maximum.
    "bounded": {"method": "L-BFGS-B", "options": {"gtol": EPS, "ftol": 0}},
}
PEERS["huge"] = PEERS["bounded"]
MOST_HUGE_ITERATIONS = 200


def timed(solves, repeats):
    """Return for each solver its least time and its result. They take turns, as speed drifts."""
    found = [(np.inf, None)] * len(solves)
    for _ in range(repeats):
        for k, solve in enumerate(solves):
            start = time.process_time()
            result = solve()
            found[k] = min(found[k][0], time.process_time() - start), result
    return found


def compare(part, function, n, rng):
    f, gradient, x0, box = function(n)
    x0, bounds = x0 * rng.uniform(0.9, 1.1, n), None
    if part != "free":
        x0, bounds = np.clip(x0, *box), optimize.Bounds(*box)
    peer, limit = PEERS[part], {"maxiter": MOST_HUGE_ITERATIONS if part == "huge" else 5000}
    ours = partial(minimize, f, x0, jac=gradient, bounds=bounds, **limit)
    theirs = partial(optimize.minimize, f, x0, jac=gradient, bounds=bounds, method=peer["method"])
    theirs = partial(theirs, options=peer["options"] | limit)
    (seconds, found), (their_seconds, their) = timed([ours, theirs], 1 if part == "huge" else 5)
    return {
        "time": seconds / their_seconds,
        "gradients": found.njev / their.njev,
        "solved": found.success,
    }


def main(seed, words):
    functions, table = TUNED if "--tuned" in words else SET_ASIDE, []
    rng = np.random.default_rng(seed)
    measures = "time", "gradients"
    for part in [word for word in words if word in SIZES] or SIZES:
        for n in SIZES[part]:
            rows = [compare(part, function, n, rng) for function in functions]
            means = [geometric_mean(row[name] for row in rows) for name in measures]
            if not all(row["solved"] for row in rows):
                print(f"n = {n}: not every run of ours succeeded")
            table.append([PEERS[part]["method"], n, *means])
            if "--each" in words:
                print(n, *(f"{row['time']:.2f} ({row['gradients']:.2f})" for row in rows))
    publish("overhead", ["peer", "n", "our time / its", "our gradients / its"], table)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main(int(sys.argv[1]), sys.argv[2:])
