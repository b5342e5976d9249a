"""How closely the embedded source and real CUTEst agree, on every unconstrained problem."""

import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from common import names_in, show

from arqp_cli import load_problem


def differences(name: str) -> tuple[list[float], bool]:
    with warnings.catch_warnings(record=True) as warned:
        warnings.simplefilter("always")
        theirs, ours = (load_problem(name, source) for source in ("pycutest", "embedded"))
    i = np.arange(1, ours.n + 1)
    x = np.where(ours.x0 == 0, 0.001 * np.sin(2 * i), ours.x0 * (1 + 0.01 * np.sin(i)))
    v = np.cos(i) / np.linalg.norm(np.cos(i))
    pairs = [(theirs.directional(x, v, k), ours.directional(x, v, k)) for k in range(4)]
    sizes = [abs(b) or abs(pairs[k - 1][1]) or 1.0 for k, (_, b) in enumerate(pairs)]
    errors = [abs(a - b) / size for (a, b), size in zip(pairs, sizes, strict=True)]
    return errors, any("disagrees" in str(warning.message) for warning in warned)


if __name__ == "__main__":
    names = names_in("unconstrained")
    with ProcessPoolExecutor(2) as pool:
        found = dict(zip(names, pool.map(differences, names), strict=True))
    rows = []
    for order, tolerance in enumerate([1e-6, 1e-6, 1e-6, 1e-4]):
        apart = [name for name in names if not found[name][0][order] <= tolerance]
        rows.append([order, tolerance, f"{len(names) - len(apart)}/{len(names)}", " ".join(apart)])
    show(["order", "relative tolerance", "agree", "others"], rows)
    print("Wrong Hessians:", *(name for name in names if found[name][1]))
