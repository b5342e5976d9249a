"""Every solver under the same noise, on Moré, Garbow and Hillstrom's problems with three seeds.

A run counts if the true gradient's norm is within 1e-3 after at most 2,000 evaluations.
"""

from common import ROOT, names_in, sweep
from tables import publish

EXAMPLES = ROOT / "examples"
SOLVERS = {
    "arqp, `lean`": "--variant lean",
    "arqp, `paper`": "--variant paper",
    "interpolation, on `lean`": f"--variant {EXAMPLES}/interpolation.py:LeanInterpolation",
    "OFFAR2": f"--solver {EXAMPLES}/offar.py:solve",
    "IPOPT": "--solver ipopt",
    "GALAHAD's ARC": "--solver galahad-arc-euclidean",
}
NOISES = {
    "relative, 1%": "--noise-level 0.01",
    "5%": "--noise-level 0.05",
    "25%": "--noise-level 0.25",
    "50%": "--noise-level 0.5",
    "a floor of 1e-4": "--noise-floor 1e-4",
    "and 10% of bounds broken": "--noise-floor 1e-4 --failure-probability 0.1",
}
SEEDS = 3


def share_solved(table, flags):
    rows = sweep(table, names_in("mgh"), f"{flags} --eps 1e-3 --max-iter 2000 --seeds {SEEDS}")
    solved = [row for row in rows if row["status"] == "converged"]
    assert all(row["grad_norm"] <= 1e-3 for row in solved)
    return f"{len(solved) / len(rows):.0%}"


def main():
    table = []
    for i, (name, solver) in enumerate(SOLVERS.items()):
        flags = (f"{solver} {noise}" for noise in NOISES.values())
        table.append([name, *(share_solved(f"noise{i}-{k}", f) for k, f in enumerate(flags))])
    publish("shared-noise", ["solved, of 105 runs", *NOISES], table)


if __name__ == "__main__":
    main()
