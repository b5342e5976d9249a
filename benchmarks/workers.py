"""What two workers gain with f alone, 20 variables and 20 ms a call; and what a journal costs."""

import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
from common import show

from arqp_cli import minimize

CALL_SECONDS = 0.02


def chain(x: np.ndarray) -> float:
    """It waits, so that the figure does not hang on what else the machine is doing."""
    time.sleep(CALL_SECONDS)
    return float(np.sum(np.cosh(x - 1)) + 5 * np.sum((x[1:] - x[:-1] ** 2) ** 2))


def timed(**run_options: Any) -> tuple[Any, float]:
    start = time.perf_counter()
    return minimize(chain, np.zeros(20), **run_options), time.perf_counter() - start


def main() -> None:
    with ThreadPoolExecutor(2) as pool, tempfile.TemporaryDirectory() as folder:
        journal = Path(folder) / "journal"
        runs = {
            "alone": timed(),
            "2 processes": timed(workers=2),
            "2 threads": timed(workers=pool.map),
            "a journal": timed(journal=journal),
            "its replay": timed(journal=journal),
        }
    alone, usual = runs["alone"]
    rows = [
        [name, result.reason, result.nfev, np.array_equal(result.x, alone.x), took, usual / took]
        for name, (result, took) in runs.items()
    ]
    show(["run", "status", "calls", "same x", "seconds", "speed-up"], rows)


if __name__ == "__main__":
    main()
