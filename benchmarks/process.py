"""Whole processes: growth with n, and a sweep's overhead."""

import json
import os
import statistics
import subprocess
import tempfile
import time
from pathlib import Path

from common import ARQP, ROOT, show

from arqp_cli.bench.files.table import read_table


def measured(*words: object) -> tuple[float, float, str]:
    """Seconds, the largest process's peak memory in MB, and the output."""
    start = time.perf_counter()
    with subprocess.Popen(
        list(map(str, words)), stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True
    ) as child:
        output = child.stdout.read() if child.stdout else ""
        _, status, usage = os.wait4(child.pid, 0)
    if status:
        raise SystemExit(f"failed: {words}")
    return time.perf_counter() - start, usage.ru_maxrss / 1024, output


def growth() -> None:
    table = []
    for name in "ARWHEAD", "BDQRTIC", "ENGVAL1":
        sizes = []
        for n in 10_000, 100_000:
            words = [*ARQP, "solve", name, "--param", f"N={n}", "--p", 3, "--q", 2, "--json"]
            # The first run fills the cache.
            runs = [measured(*words, "--source", "embedded") for _ in range(4)][1:]
            rows = [json.loads(run[2]) for run in runs]
            sizes.append((min(row["seconds"] / row["iterations"] for row in rows), runs[0][1]))
        (t0, m0), (t1, m1) = sizes
        table.append([name, 1e3 * t1, t1 / t0, m1, m1 / m0])
    header = ["problem", "ms for an iteration", "growth from 10,000", "peak MB", "its growth"]
    show(header, table)


def overhead() -> dict[str, float]:
    with tempfile.TemporaryDirectory() as name:
        folder, sweep = Path(name), [*ARQP, "sweep", "--source", "embedded"]
        long = [*sweep, ROOT / "problems" / "list.txt", "--p", 3, "--q", 2, "--seeds", 20]
        # A shared machine's speed drifts, so the two alternate.
        pairs = [
            [measured(*long, "--jobs", j, "--out", folder / f"{k}-{j}.csv")[0] for j in (1, 2)]
            for k in range(3)
        ]
        found = {"a sweep's time, one worker / two": statistics.median(a / b for a, b in pairs)}
        (folder / "tiny.txt").write_text("DENSCHNB")
        for count in 1000, 10_000:
            out = folder / f"tiny{count}.csv"
            seconds, memory, _ = measured(
                *sweep, folder / "tiny.txt", "--seeds", count, "--jobs", 1, "--out", out
            )
            found[f"its peak MB over {count:,} runs"] = memory
        spare = seconds - sum(row["seconds"] for row in read_table(out))
    return found | {"its own ms for each run": 1e3 * spare / count}


if __name__ == "__main__":
    growth()
    show(["", "measured"], overhead().items())
