"""The SIF reader on a folder of real files, against the reference values and against Fortran.

    MASTSIF=… python benchmarks/sources.py [reading] [fortran] [loading] [NAME ...]

`fortran` and `loading` need CUTEst and pycutest. Names, or paths of SIF files,
take the place of the whole folder.
"""

import csv
import json
import os
import subprocess
import sys
import tempfile
import warnings
from concurrent.futures import ProcessPoolExecutor
from statistics import geometric_mean

import numpy as np
from common import JOBS, ROOT, names_in
from tables import publish

from arqp_cli import InputError, load_problem
from arqp_cli.problems.loading import entries

LOAD = """
import json, sys, time
from arqp_cli import load_problem
import arqp_cli.problems.sif.reader, arqp_cli.problems.cutest.compiled
source, name, *settings = sys.argv[1:]
start = time.perf_counter()
load_problem(name, source, dict(setting.split("=") for setting in settings))
seconds = time.perf_counter() - start
# getrusage would give the parent's peak where that is higher.
peak = next(line for line in open("/proc/self/status") if line.startswith("VmHWM"))
print(json.dumps([seconds, int(peak.split()[1]) / 1e6]))
"""


def derivatives(problem, orders, x0=None):
    i, x0 = np.arange(1, problem.n + 1), problem.x0 if x0 is None else x0
    x = np.where(x0 == 0, 0.001 * np.sin(2 * i), x0 * (1 + 0.01 * np.sin(i)))
    x = np.clip(x, problem.lower, problem.upper)
    return [problem.directional(x, np.cos(i) / np.linalg.norm(np.cos(i)), k) for k in range(orders)]


def gap(found, expected):
    pairs = [
        (a, b)
        for a, b in zip(found, expected, strict=True)
        if a != b and not np.isnan([a, b]).all()
    ]
    return max((abs(a - b) / max(abs(b), 1e-17) for a, b in pairs), default=0.0)


def names():
    chosen = [word for word in sys.argv[1:] if word not in PARTS]
    return chosen or [entry.name for entry in entries("sif", "unconstrained", "bounded")]


def reading():
    refused = []
    for name in names():
        try:
            load_problem(name, "sif")
        except InputError as error:
            refused.append(str(error))
    print(*refused, sep="\n")
    yield "The file loads.", len(names()), len(names()) - len(refused)
    with (ROOT / "tests" / "data" / "derivatives.csv").open() as file:
        rows, apart = list(csv.DictReader(file)), []
    for row in rows:
        name, d0 = row["problem"], "fortran_d0" if row["problem"] == "HAHN1LS" else "d0"
        expected = [float(row[column]) for column in (d0, "d1", "d2", "d3", "d4")]
        problem = load_problem(name, "sif")
        if problem.n != int(row["n"]) or not gap(derivatives(problem, 5), expected) <= 1e-8:
            apart.append(f"{name} (n = {problem.n}, {gap(derivatives(problem, 5), expected):.0e})")
    print("apart from the reference:", *apart, flush=True)
    yield "Orders 0 to 4 match the reference to 1e-8.", len(rows), len(rows) - len(apart)


def against_fortran(name):
    with warnings.catch_warnings(action="ignore"):
        ours, theirs = (load_problem(name, source) for source in ("sif", "pycutest"))
    box = [[problem.x0, problem.lower, problem.upper] for problem in (ours, theirs)]
    if ours.n != theirs.n or not np.allclose(*box, rtol=1e-6, atol=0):
        return np.inf
    # The decoder writes x0 with fewer digits, so both are compared near its x0.
    return gap(*(derivatives(problem, 2, theirs.x0) for problem in (ours, theirs)))


def fortran():
    with ProcessPoolExecutor(JOBS) as pool:
        futures = {name: pool.submit(against_fortran, name) for name in names()}
        found = {name: future.exception() or future.result() for name, future in futures.items()}
    apart = {name: v for name, v in found.items() if isinstance(v, Exception) or not v <= 1e-6}
    print(*(f"{name}: {v}" for name, v in apart.items()), sep="\n", flush=True)
    yield "The start, f and gradient match Fortran's to 1e-6.", len(found), len(found) - len(apart)


def cost(source, line):
    """The seconds and the peak GB of a first load, in a new process; None if it fails."""
    words = [sys.executable, "-c", LOAD, source, *line.split()]
    with tempfile.TemporaryDirectory() as empty:
        caches = dict.fromkeys(("ARQP_CACHE", "PYCUTEST_CACHE"), empty)
        done = subprocess.run(words, capture_output=True, text=True, env=os.environ | caches)
    return None if done.returncode else json.loads(done.stdout.splitlines()[-1])


def loading():
    costs = {line: (cost("sif", line), cost("pycutest", line)) for line in names_in("standard")}
    ours = {line: pair[0] for line, pair in costs.items() if pair[0]}
    ratios = [a[0] / b[0] for a, b in costs.values() if a and b]
    slowest, largest = (max(ours, key=lambda line, k=k: ours[line][k]) for k in (0, 1))
    print(f"{len(ours)} load, {len(ratios)} in both; slowest {slowest}, largest {largest}")
    sizes = [cost("sif", f"BDQRTIC N={n}")[0] for n in (10_000, 100_000)]
    header = ["time / pycutest's", "seconds at most", "GB at most", "time at ten times the terms"]
    row = [geometric_mean(ratios), ours[slowest][0], ours[largest][1], sizes[1] / sizes[0]]
    publish("loading", header, [row])


CHECKS = {"reading": reading, "fortran": fortran}
PARTS = *CHECKS, "loading"

if __name__ == "__main__":
    chosen = [word for word in sys.argv[1:] if word in PARTS] or ["reading"]
    if rows := [row for name in CHECKS if name in chosen for row in CHECKS[name]()]:
        publish("sources", ["check", "files", "pass"], rows)
    if "loading" in chosen:
        loading()
