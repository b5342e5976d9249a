"""The embedded evaluator at n ≈ 1,000, against S2MPJ's own and against Fortran."""

import importlib
import sys
import time
from collections.abc import Callable
from functools import partial
from statistics import geometric_mean
from typing import Any

import numpy as np
from common import show

from arqp_cli import load_problem
from arqp_cli.problems.cutest import installation as sif
from arqp_cli.problems.embedded.index import s2mpj_folder

NAMES = ["ARWHEAD", "BDQRTIC", "BRYBND", "COSINE", "ENGVAL1", "FREUROTH", "LIARWHD", "NONDIA"]
PROBLEMS = {name: {"N": 1000} for name in NAMES} | {"CRAGGLVY": {"M": 499}, "DIXMAANF": {"M": 500}}


def seconds(work: Callable[[Any], object], x0: Any, repeats: int) -> float:
    """The least time. Each call has a new point, so that nothing is remembered."""
    times = []
    for k in range(repeats):
        x = x0 + 1e-3 * (k + 1)
        start = time.perf_counter()
        work(x)
        times.append(time.perf_counter() - start)
    return min(times)


def ours(problem: Any, x: Any) -> object:
    return problem.value(x), problem.derivative(x, 1), problem.derivative(x, 2)


def fortran(native: Any, x: Any) -> object:
    return native.obj(x), native.grad(x), native.sphess(x)


def main() -> None:
    sys.path += [str(s2mpj_folder() / "src"), str(s2mpj_folder() / "src" / "python_problems")]
    table = []
    for name, params in PROBLEMS.items():
        problem = load_problem(name, "embedded", params)
        x0 = problem.x0
        own = seconds(partial(ours, problem), x0, 200)
        theirs = getattr(importlib.import_module(name), name)(*params.values())
        slow = seconds(theirs.fgHx, x0[:, None], 2)
        fast = np.nan
        if not sif.unavailable():
            fast = seconds(
                partial(fortran, load_problem(name, "pycutest", params)._native), x0, 200
            )
        hessian = seconds(lambda x, problem=problem: problem.derivative(x, 2), x0, 200)
        contraction = seconds(problem.derivative(x0, 3).matrix, x0, 200)
        table.append([name, 1e3 * own, slow / own, own / fast, contraction / hessian])
    means = [geometric_mean(column) for column in list(zip(*table, strict=True))[1:]]
    header = ["problem", "f, gradient and Hessian (ms)", "S2MPJ / ours", "ours / Fortran"]
    show([*header, "contraction / Hessian"], [*table, ["geometric mean", *means]])


if __name__ == "__main__":
    main()
