"""Lean on problems/bounded.txt against TRB, IPOPT and L-BFGS-B, and on large obstacle problems.

python benchmarks/bounds.py SEED [small] [large]

SEED draws the starts that are perturbed by 10%.
"""

import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
from common import (
    JOBS,
    false_certificates,
    lower_f,
    names_in,
    print_failures,
    ratio,
    select,
    show,
    solved,
    sweep,
)

from arqp_cli import load_problem, minimize

LIMITS = "--time-limit 4"
PEERS = "galahad-trb", "ipopt", "l-bfgs-b"
OURS = {"p = 2": {"p": 2, "q": 1}, "p = 3": {"p": 3, "q": 1}, "q = 2": {"p": 2, "q": 2}}
LARGE = {
    "TORSION1": ("Q=50", "Q=158"),
    "TORSIONA": ("Q=50", "Q=158"),
    "OBSTCLAE": ("PX=100 PY=100", "PX=316 PY=316"),
    "OBSTCLBU": ("PX=100 PY=100", "PX=316 PY=316"),
    "JNLBRNG1": ("PT=100 PY=100", "PT=316 PY=316"),
    "JNLBRNGB": ("PT=100 PY=100", "PT=316 PY=316"),
}


def with_gradient(seed, name):
    """A row for a plain function that returns f and its gradient, as L-BFGS-B takes them."""
    problem = load_problem(name, "embedded")
    ends = problem.lower, problem.upper
    with warnings.catch_warnings(action="ignore"):
        found = minimize(
            lambda x: (problem.value(x), problem.gradient(x)),
            problem.x0,
            jac=True,
            bounds=np.transpose(ends),
            perturb=0.1 * bool(seed),
            seed=seed,
            time_limit=4,
        )
    slope = np.linalg.norm(np.clip(found.x - problem.gradient(found.x), *ends) - found.x)
    row = {"status": found.reason, "grad_norm": slope, "eps": [1e-5], "q": 1}
    return row | {"f_evals": found.nfev, "f": found.fun}


def peer_runs(rows, peer):
    """A peer's own test is the gentler one, on the projected step."""
    return {name: row | {"grad_norm": 0.0} for name, row in select(rows, solver=peer).items()}


def small(seed):
    names = names_in("bounded")
    for starts, each in ("standard", 0), ("perturbed", seed):
        moved = f"--perturb 0.1 --seed {each}" * bool(each)
        grids = [f"--oracle exact --variant lean --p {o['p']} --q {o['q']}" for o in OURS.values()]
        for flags in *grids, " ".join(f"--solver {peer}" for peer in PEERS):
            rows = sweep(f"bounds-{starts}", names, f"{flags} {moved} {LIMITS}")
        peers = {peer: peer_runs(rows, peer) for peer in PEERS}
        runs = {label: select(rows, solver="arqp", **own) for label, own in OURS.items()}
        table = [
            [
                label,
                len(solved(ours)),
                sum(row["certificate"] == "proved" for row in ours.values()),
                *(ratio(ours, peers[PEERS[0]], m) for m in ("derivative_evals", "f_evals")),
                *(lower_f(ours, theirs) for theirs in peers.values()),
            ]
            for label, ours in (runs | peers).items()
        ]
        lower = [f"lower f: {peer}" for peer in PEERS]
        show([starts, "solved", "proved", "derivatives / TRB's", "f / TRB's", *lower], table)
        with ProcessPoolExecutor(JOBS) as pool:
            found = pool.map(partial(with_gradient, each), names)
            ours = dict(zip(map(str.upper, names), found, strict=True))
        theirs = {name.upper(): row for name, row in peers["l-bfgs-b"].items()}
        cells = len(solved(ours)), ratio(ours, theirs, "f_evals"), lower_f(ours, theirs)
        show([starts, "solved", "calls / L-BFGS-B's", "lower f"], [["f and gradient", *cells]])
        print("false claims:", *false_certificates(runs["p = 2"]), *false_certificates(ours))
        print_failures("p = 2", runs["p = 2"])


def large(_):
    lines = [[f"{name} {sizes[k]}" for name, sizes in LARGE.items()] for k in (0, 1)]
    lean = "--oracle exact --variant lean"
    sweep("bounds-large", lines[0], f"{lean} --memory-limit 1")
    sweep("bounds-large", lines[0], "--solver ipopt")
    rows, table = sweep("bounds-large", lines[1], lean), []
    for name in LARGE:
        own = [row for row in rows if row["problem"] == name]
        ours, larger = sorted((r for r in own if r["solver"] == "arqp"), key=lambda r: r["n"])
        (ipopt,) = (row for row in own if row["solver"] == "ipopt")
        paces = [row["seconds"] / row["iterations"] for row in (ours, larger)]
        statuses = ", ".join(row["status"] for row in (ours, ipopt, larger))
        times = ours["seconds"], ours["seconds"] / ipopt["seconds"], paces[1] / paces[0]
        table.append([name, ours["n"], statuses, *times])
    show(["", "n", "ours, IPOPT's, larger", "seconds", "/ IPOPT's", "iteration at 10 n"], table)


if __name__ == "__main__":
    jobs = {"small": small, "large": large}
    for job in sys.argv[2:] or jobs:
        jobs[job](int(sys.argv[1]))
