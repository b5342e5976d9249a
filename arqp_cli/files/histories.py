"""Each run's last point, and its f against its evaluations: one JSON file a run."""

from __future__ import annotations

import json
import math
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..runs.columns import Row
from .cells import to_json
from .outputs import write_whole

COUNTS = ("f_evals", "derivative_evals", "nfev", "njev", "nhev")
_LABELS = ("run", "problem", "params", "solver", "seed", "digest", "f0")


def path_of(folder: Path, run: str) -> Path:
    return folder / f"{run}.json"


def write_history(folder: Path, row: Row, x: list[float] | None, progress: list[Any]) -> None:
    """`progress` has the counts, and the true f, at each point that the run moved to."""
    columns = {name: [entry[i] for entry in progress] for i, name in enumerate((*COUNTS, "f"))}
    content = {"format": 1, **{name: row[name] for name in _LABELS}, "x": x, **columns}
    write_whole(path_of(folder, row["run"]), json.dumps(to_json(content)).encode())


def read_history(folder: Path, row: Row) -> dict[str, list[float]] | None:
    """The counts and f of this row's run; None if it has no file."""
    path = path_of(folder, row["run"])
    if not row["run"].isalnum() or not path.is_file():
        return None
    try:
        content = json.loads(path.read_bytes())
        entries = zip(*(content[name] for name in (*COUNTS, "f")), strict=True)
        table = [[float(value) for value in entry] for entry in entries if entry[-1] is not None]
    except (ValueError, KeyError, TypeError, OverflowError, RecursionError):
        raise InputError(f"{path} is not a history that arqp wrote") from None
    table = [entry for entry in table if all(map(math.isfinite, entry))]
    return {name: [entry[i] for entry in table] for i, name in enumerate((*COUNTS, "f"))}
