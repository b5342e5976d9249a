"""Work through Adjustable where each call has a fixed cost, against the best fixed tolerance.

python benchmarks/fixed_cost.py [SEED...]

Both sides are arqp and pay for their own stopping. A run counts if a fresh, tighter field finds its
last gradient within `eps`.
"""

import math
import sys
import warnings
from collections import deque
from statistics import geometric_mean

import numpy as np
from common import show
from tables import publish

from arqp_cli import Adjustable, minimize

SITES, REPULSION, STIFFNESS, ANHARMONICITY = 12, 2.0, 3.0, 4.0
MIXING, MEMORY = 0.5, 8
OVERHEAD = 10
"""The integrals and the forces of one geometry, in cycles of the field."""


class Chain:
    """Relax the bonds of a half-filled chain in a Hartree field. Work is cycles of the field.

    Each call starts from the last density, and runs Pulay's mixing to a change of at most tol.
    """

    eps, loosest, tightest, reference = 1e-5, 1e-2, 1e-12, 1e-14

    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        self.levels = 0.7 * rng.standard_normal(SITES)
        self.x0 = 0.2 * rng.standard_normal(SITES - 1)
        self.density, self.work, self.calls = np.full(SITES, 0.5), 0, 0

    def fun(self, x, tol):
        """Harris's energy, and the forces of Hellmann and Feynman."""
        self.work, self.calls = self.work + OVERHEAD, self.calls + 1
        hopping = np.exp(-np.clip(x, -5, 5))
        densities, changes = deque(maxlen=MEMORY), deque(maxlen=MEMORY)
        for _ in range(200):
            self.work += 1
            given = self.density
            matrix = np.diag(self.levels + REPULSION * given) - np.diag(hopping, -1)
            energies, orbitals = np.linalg.eigh(matrix)
            filled = orbitals[:, : SITES // 2]
            change = np.sum(filled**2, axis=1) - given
            densities.append(given + MIXING * change)
            changes.append(change)
            weights = np.linalg.lstsq(np.diff(changes, axis=0).T, change)[0]
            self.density = densities[-1] - weights @ np.diff(densities, axis=0)
            if np.linalg.norm(change) <= tol:
                break
        electrons = energies[: SITES // 2].sum() - 0.5 * REPULSION * given @ given
        springs = np.sum(STIFFNESS * x**2 / 2 + ANHARMONICITY * x**4 / 4)
        orders = np.sum(filled[:-1] * filled[1:], axis=1)
        return electrons + springs, 2 * hopping * orders + STIFFNESS * x + ANHARMONICITY * x**3


def run(seed, tol=None):
    """The chain after a run at a fixed `tol` or through Adjustable; None if it is not solved."""
    w = Chain(seed)
    adjustable = Adjustable(w.fun, jac=True, loosest=w.loosest, tightest=w.tightest)
    if tol is None:
        result = minimize(adjustable, w.x0, eps=w.eps)
    else:
        result = minimize(lambda x: w.fun(x, tol), w.x0, jac=True, eps=w.eps)
    return w if np.linalg.norm(Chain(seed).fun(result.x, w.reference)[1]) <= w.eps else None


def main(seeds):
    powers = range(round(math.log10(Chain.tightest)), round(math.log10(Chain.loosest)) + 1)
    table, ratios = [], []
    for seed in seeds:
        fixed = {10.0**k: w for k in powers if (w := run(seed, 10.0**k))}
        tol = min(fixed, key=lambda tol: fixed[tol].work)
        best, ours = fixed[tol], run(seed)
        cells = [ours.calls, ours.work, ours.work / best.work] if ours else ["not solved", "", ""]
        table.append([seed, f"{tol:g}", best.calls, best.work, *cells])
        ratios += cells[-1:] if ours else []
    show(["seed", "best tol", "its calls", "its work", "our calls", "our work", "ratio"], table)
    header = ["runs", "solved", "work / that at the best fixed `tol`"]
    row = [len(table), len(ratios), geometric_mean(ratios) if ratios else None]
    publish("fixed-cost", header, [row])


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main([int(word) for word in sys.argv[1:]] or range(5))
