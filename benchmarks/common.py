"""What the benchmarks share."""

import os
import subprocess
import sys
from collections.abc import Callable, Iterable, Sequence
from pkgutil import resolve_name
from statistics import geometric_mean
from typing import Any
from unittest import mock

from tables import ROOT

from arqp_cli.bench.files.table import read_table
from arqp_cli.bench.reports.markup import markdown
from arqp_cli.bench.reports.naming import problem_key
from arqp_cli.bench.reports.profiles import different_minima
from arqp_cli.bench.reports.summary import TextTable, number_text

RESULTS = ROOT / "results" / "benchmarks"
ARQP = [sys.executable, "-m", "arqp_cli"]
JOBS = int(os.environ.get("JOBS", 2))
Runs = dict[str, dict[str, Any]]

if os.environ.get("OPENBLAS_NUM_THREADS") != "1":
    # NumPy may be loaded already, so the setting needs a fresh start.
    os.execve(sys.executable, sys.orig_argv, os.environ | {"OPENBLAS_NUM_THREADS": "1"})


def names_in(listing: str) -> list[str]:
    lines = (ROOT / "problems" / f"{listing}.txt").read_text().splitlines()
    return [line for line in lines if line and not line.startswith("#")]


def small_collection() -> list[str]:
    """The 246 problems with at most 200 variables."""
    return [name for name in names_in("unconstrained") if name not in ("SPMSRTLS", "WOODS")]


def affordable() -> list[str]:
    """Those less eight, whose evaluations are too dear for any solver to end within 20 s."""
    return [name for name in small_collection() if not name.startswith(("DMN", "DIAMON"))]


def sweep(table: str, problems: Sequence[str], flags: str) -> list[dict[str, Any]]:
    """Run or resume a sweep in `RESULTS`, and return all rows of its table."""
    RESULTS.mkdir(parents=True, exist_ok=True)
    listing, out = RESULTS / f"{table}.txt", RESULTS / f"{table}.csv"
    listing.write_text("\n".join(problems))
    words = ["sweep", listing, "--source", "embedded", "--out", out, *flags.split()]
    words += ["--jobs", JOBS]
    subprocess.run([*ARQP, *map(str, words)], check=True, stdout=subprocess.DEVNULL)
    return read_table(out)


def select(rows: Iterable[dict[str, Any]], **settings: Any) -> Runs:
    return {problem_key(r): r for r in rows if all(r[k] == v for k, v in settings.items())}


def solved(runs: Runs) -> Runs:
    return {
        name: row
        for name, row in runs.items()
        if row["status"] == "converged" and row["grad_norm"] <= row["eps"][0]
    }


def falsely_certified(row: dict[str, Any]) -> bool:
    return row["status"] == "converged" and (
        row["grad_norm"] > row["eps"][0] or (row["q"] > 1 and row["min_eig"] < -row["eps"][1])
    )


def false_certificates(runs: Runs) -> list[str]:
    return [name for name, row in runs.items() if falsely_certified(row)]


def ratio(ours: Runs, theirs: Runs, measure: str | Callable[[dict[str, Any]], float]) -> float:
    """The geometric mean over the problems that both solve."""
    value = (lambda row: row[measure]) if isinstance(measure, str) else measure
    both = solved(ours).keys() & solved(theirs).keys()
    # A run that starts at a minimizer may count no value of f, which is taken as one.
    return geometric_mean((value(ours[k]) or 1) / (value(theirs[k]) or 1) for k in both)


def show(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    cells = [[number_text(v) if isinstance(v, float | None) else str(v) for v in r] for r in rows]
    print(markdown(TextTable("", header, cells)), flush=True)


def lower_and_higher(ours: Runs, theirs: Runs) -> tuple[int, int]:
    """How often ours ends at a lower f, and at a higher one, where both converge."""
    both = solved(ours).keys() & solved(theirs).keys()
    pairs = [(ours[name]["f"], theirs[name]["f"]) for name in both]
    apart = [a < b for a, b in pairs if different_minima(a, b)]
    return sum(apart), len(apart) - sum(apart)


def print_failures(label: str, runs: Runs) -> None:
    failed = sorted(runs.keys() - solved(runs).keys())
    print(f"{label}:", *(f"{name} ({runs[name]['status']})" for name in failed), flush=True)


def switch_off(patches: dict[str, Any]) -> None:
    """Replace each `module:attribute` of arqp, until `mock.patch.stopall`."""
    for target, value in patches.items():
        module, _, path = target.partition(":")
        owner, _, name = path.rpartition(".")
        mock.patch.object(resolve_name(f"arqp_cli.{module}:{owner}"), name, value).start()
