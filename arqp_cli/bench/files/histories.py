"""Each run's last point, and its f against its evaluations: one JSON file a run."""

from __future__ import annotations

import json
import math
from pathlib import Path
from typing import Any

from ...runs.columns import Row
from ...support.errors import InputError
from ..migrations import has_late_counts
from .cells import to_json
from .outputs import write_whole

COUNTS = ("f_evals", "derivative_evals", "nfev", "njev", "nhev")
FORMAT = 2
_LABELS = ("run", "problem", "params", "solver", "seed", "digest", "f0")


class History(dict[str, list[float]]):
    """The counts and f by name, each with an entry for each new lowest f."""

    has_late_counts = False
    """Whether the counts include the derivatives at each point, as arqp's did in format 1."""


def path_of(folder: Path, run: str) -> Path:
    return folder / f"{run}.json"


def write_history(folder: Path, row: Row, x: list[float] | None, progress: list[Any]) -> None:
    """`progress` has the counts, and the true f, at each new lowest value."""
    columns = {name: [entry[i] for entry in progress] for i, name in enumerate((*COUNTS, "f"))}
    content = {"format": FORMAT, **{name: row[name] for name in _LABELS}, "x": x, **columns}
    write_whole(path_of(folder, row["run"]), json.dumps(to_json(content)).encode())


def read_history(folder: Path, row: Row) -> History | None:
    """The counts and f of this row's run; None if it has no file."""
    path = path_of(folder, row["run"])
    if not row["run"].isalnum() or not path.is_file():
        return None
    try:
        content = json.loads(path.read_bytes())
        version = float(dict(content).get("format", 1))
        entries = zip(*(content[name] for name in (*COUNTS, "f")), strict=True)
        table = [[float(value) for value in entry] for entry in entries if entry[-1] is not None]
    except (ValueError, KeyError, TypeError, OverflowError, RecursionError):
        raise InputError(f"{path} is not a history that arqp wrote") from None
    if version > FORMAT:
        raise InputError(f"{path} has format {version:g}, which needs a newer arqp")
    table = [entry for entry in table if all(map(math.isfinite, entry))]
    history = History({name: [each[i] for each in table] for i, name in enumerate((*COUNTS, "f"))})
    history.has_late_counts = has_late_counts(version, row)
    return history
