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
    lower_and_higher,
    names_in,
    print_failures,
    ratio,
    select,
    show,
    solved,
    sweep,
)
from tables import publish

from arqp_cli import load_problem, minimize

LIMITS = "--time-limit 4"
PEERS = {"TRB": "galahad-trb", "IPOPT": "ipopt", "L-BFGS-B": "l-bfgs-b"}
OURS = {"lean": {"p": 2, "q": 1}, "lean, p = 3": {"p": 3, "q": 1}, "lean, q = 2": {"p": 2, "q": 2}}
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
            eps=1e-5,
            perturb=0.1 * bool(seed),
            seed=seed,
            time_limit=4,
        )
    slope = np.linalg.norm(np.clip(found.x - problem.gradient(found.x), *ends) - found.x)
    row = {"status": found.reason, "grad_norm": slope, "eps": [1e-5], "q": 1}
    return row | {"f_evals": found.nfev, "derivative_evals": found.nfev, "f": found.fun}


def peer_runs(rows, peer):
    """A peer's own test is the gentler one, on the projected step."""
    return {name: row | {"grad_norm": 0.0} for name, row in select(rows, solver=peer).items()}


def every_run(names, seed):
    """The runs of each solver, from the standard starts if the seed is 0."""
    moved = f"--perturb 0.1 --seed {seed}" * bool(seed)
    grids = [f"--oracle exact --variant lean --p {o['p']} --q {o['q']}" for o in OURS.values()]
    for flags in *grids, " ".join(f"--solver {peer}" for peer in PEERS.values()):
        rows = sweep(f"bounds{seed}", names, f"{flags} {moved} {LIMITS}")
    runs = {label: select(rows, solver="arqp", **own) for label, own in OURS.items()}
    ends = [row["certificate"] for own in runs.values() for row in solved(own).values()]
    print(f"seed {seed}: {ends.count('proved')} of {len(ends)} solved runs are proved")
    with ProcessPoolExecutor(JOBS) as pool:
        found = pool.map(partial(with_gradient, seed), names)
        runs["lean, no Hessian"] = dict(zip(names, found, strict=True))
    # In a box the least eigenvalue does not decide order 2, so only q = 1 is judged.
    judged = (own for label, own in runs.items() if label != "lean, q = 2")
    print("false claims:", *(name for own in judged for name in false_certificates(own)))
    print_failures("lean", runs["lean"])
    runs |= {label: peer_runs(rows, peer) for label, peer in PEERS.items()}
    return {label: {k.upper(): row for k, row in own.items()} for label, own in runs.items()}


def small(seed):
    standard, perturbed = (every_run(names_in("bounded"), each) for each in (0, seed))
    header = [
        "solver",
        "solved, standard starts",
        "solved, new starts",
        "derivatives / TRB's",
        "f / TRB's",
    ]
    rows = [
        [
            *(label, len(solved(standard[label])), len(solved(own))),
            *(ratio(own, perturbed["TRB"], m) for m in ("derivative_evals", "f_evals")),
            *lower_and_higher(own, perturbed["lean"]),
        ]
        for label, own in perturbed.items()
    ]
    publish("bounds", [*header, "lower f than lean", "higher"], rows)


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
        print(name, ours["n"], *(row["status"] for row in (ours, ipopt, larger)))
        table.append([ours["seconds"] / ipopt["seconds"], paces[1] / paces[0]])
    labels = "time / IPOPT's, at 10,000 variables", "time of an iteration, 100,000 / 10,000"
    columns = zip(labels, zip(*table, strict=True), strict=True)
    rows = [[label, min(column), max(column)] for label, column in columns]
    show(["six obstacle problems", "least", "greatest"], rows)


if __name__ == "__main__":
    jobs = {"small": small, "large": large}
    for job in sys.argv[2:] or jobs:
        jobs[job](int(sys.argv[1]))
