"""All that the tables and histories of earlier releases need in order to open and to resume.

A change of meaning needs a rule here, and a sample in `tests/data`. Two changes need none. A table
with fewer columns gains the others as empty cells, and every journal has format 1.
"""

from __future__ import annotations

import itertools
import re
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import PureWindowsPath

from ..runs.columns import Row
from ..settings.identity import Run
from ..support.paths import ABSOLUTE_PATH, located

_FILE_COLUMNS = ("problem", "digest"), ("solver", "solver_digest"), ("variant", "solver_digest")
_TEXT_COLUMNS = "message", "options"


def completed(row: Row) -> Row:
    """Return a row with its curvature, for which 0.1 had no column."""
    if row["format"] and row["solver"] == "arqp" and not row["curvature"]:
        simulated = row["oracle"] == "adjustable" and row["p"] == 2 and not row["nhev"]
        row["curvature"] = "secant" if simulated or row["oracle"] == "secant" else "hessian"
    return row


def earlier_identities(run: Run) -> Iterator[tuple[str, Callable[[Row], bool]]]:
    """Yield the other identities that a run of the user's file has had, each with a test for the
    rows that it fits."""
    named = run.named
    if named:
        # The first tables had neither digests nor the names of the given settings.
        yield run.identity_with([]), lambda row: not row["digest"]
    if "eps" in named:
        # Before 0.3, a fit too had the default ε, so giving that made no other run.
        without_eps = run.identity_with([name for name in named if name != "eps"])
        yield without_eps, lambda row: row["version"].startswith(("0.1.", "0.2."))
    if run.settings.is_secant and "oracle" in named:
        # Before 0.8, the long form of `--oracle secant` had an identity of its own.
        in_order = sorted([*named, "curvature"], key=lambda name: (name == "eps", name))
        yield run.identity_with(in_order), lambda row: True


def has_changed_without_digest(reference: str, written: float) -> bool:
    """Return whether a file is newer than its table. The first tables have nothing else to go
    by."""
    file = located(reference.rpartition(".py:")[0] + ".py")
    return file.is_file() and file.stat().st_mtime > written


def has_late_counts(history_format: float, row: Row) -> bool:
    """Return whether a history's counts include the derivatives at each new point.

    In format 1 arqp's did, and a peer's did not. The extra calls cannot always be recovered.
    """
    return bool(history_format == 1 and row["solver"] == "arqp")


def shorten_paths(rows: list[Row]) -> None:
    """Cut each absolute path, as a table before 0.8 may hold, to the end that tells it apart.

    A name that another row has in a relative form, with the same digest, takes that form.
    """
    names = {(row[column], row[digest]) for row in rows for column, digest in _FILE_COLUMNS}
    absolute = {name for name, _ in names if PureWindowsPath(name).root}
    relative = {(_tail(name, 1), d): name for name, d in names if d and name not in absolute}
    texts = {row[column] for row in rows for column in _TEXT_COLUMNS}
    paths, short = absolute.union(*map(ABSOLUTE_PATH.findall, texts)), dict[str, str]()
    for length in itertools.count(1):
        tails = {path: _tail(path, length) for path in paths}
        uses = Counter(tails.values())
        short = {path: tail for path, tail in tails.items() if uses[tail] == 1} | short
        if len(short) == len(paths):
            break
    for row in rows if paths else ():
        for column, digest in _FILE_COLUMNS:
            if (name := row[column]) in absolute:
                row[column] = relative.get((_tail(name, 1), row[digest]), short[name])
        for column in _TEXT_COLUMNS:
            row[column] = ABSOLUTE_PATH.sub(lambda found: short[found[0]], row[column])


def _tail(path: str, length: int) -> str:
    """Return the last parts of a path, with the separators that it has."""
    return "".join(re.split(r"([/\\])", path)[1 - 2 * length :])
