"""The options that change no result, and so have no column. No numerics are imported here."""

from __future__ import annotations

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..support.setting import LONG_RUNS, setting, settings_of


@dataclass(frozen=True)
class RunOptions:
    """How the calls of a run are kept, shared out and shown."""

    journal: str | os.PathLike[str] | None = setting(
        Path,
        "Keep each call of your own function in this file, and replay those that are there.",
        LONG_RUNS,
        details="Each call is written before the next begins, so a second run goes on to the same "
        "x, bit for bit. Replayed calls count in `nfev` and towards `max_calls`. A "
        "`LinearOperator` is not recorded, so give `hessp` in its place.",
        also="str | PathLike[str]",
    )
    workers: Any = setting(
        int,
        "Processes for the differences of your own function; -1 is one for each core.",
        LONG_RUNS,
        shown="1",
        details="The results and counts stay the same. Python also takes a map, such as "
        "`pool.map` or Dask's `client.map`.",
        also="Callable[..., Any]",
    )
    verbose: bool | int | None = setting(
        bool,
        "Print lines of progress on standard output, fit for a log.",
        LONG_RUNS,
        details="Quick iterations are thinned out.",
        also="int",
        has_flag=False,
    )


RUN_OPTIONS = settings_of(RunOptions)
