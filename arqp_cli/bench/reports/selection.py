"""Make rows from several tables comparable, and keep those that are asked for."""

from __future__ import annotations

import math
import warnings
from collections import Counter, defaultdict
from collections.abc import Sequence
from decimal import Decimal
from functools import lru_cache
from typing import Any

from ...runs.columns import COLUMNS, CONFIGURATION, STAT, Row, files_in
from ...support.errors import ArqpWarning, InputError
from ...support.own_code import options_in
from ..files.dependencies import digests_in
from ..migrations import shorten_paths
from .instances import unify_problems
from .naming import COST, configuration, counted, option_column, problem_key

_NUMERIC = [name for name in (*CONFIGURATION, "seed") if COLUMNS[name] is not str]
_SAFE_DIGITS = 4  # A setting with fewer digits is a choice, and not the rounding of another.


def aligned(*tables: Sequence[Row]) -> list[list[Row]]:
    """The same tables, in which one problem has one spelling and one configuration one value."""
    copies = [[dict(row) for row in table] for table in tables]
    rows = [row for table in copies for row in table]
    shorten_paths(rows)
    _mend_settings(rows)
    _undo_rounding(rows)
    unify_problems(rows)
    return copies


def with_derived_columns(rows: Sequence[Row]) -> list[Row]:
    """Return the rows with `cost`, and a column for each option. A table's own columns stay.

    A number in `stats` begins at 0, so it is 0 in a run of the same code that never set it.
    """
    found, stats = [], defaultdict[tuple[str, str], set[str]](set)
    for row in rows:
        stats[row["solver"], row["variant"]] |= {k for k in row if k.startswith(STAT) and row[k]}
    for row in rows:
        parts = row["f_cost"], row["derivative_cost"]
        derived: Row = {COST: None if None in parts else sum(parts)}
        derived |= dict.fromkeys(stats[row["solver"], row["variant"]], "0")
        derived |= {option_column(k): v for k, v in options_in(row["options"]).items()}
        found.append(row | {k: v for k, v in derived.items() if row.get(k) in (None, "")})
    return found


def current(rows: Sequence[Row]) -> list[Row]:
    """Return the rows but those from before the last change to a file on which they depend."""
    states = [_file_states(row) for row in rows]
    last = {key: digest for own in states for key, digest in own.items()}
    causes = [next((key[-1] for key in own if own[key] != last[key]), "") for own in states]
    for file, count in Counter(filter(None, causes)).items():
        message = f"{count} stale rows are left out: later rows have another version of {file}"
        warnings.warn(message, ArqpWarning, stacklevel=2)
    return [row for row, cause in zip(rows, causes, strict=True) if not cause]


def _file_states(row: Row) -> dict[tuple[str, str], str]:
    """Return a row's digests. Two models may each have a `data.csv`, so a key holds its owner."""
    (problem, _), (code, _) = files = files_in(row)
    states = {(row["source"], name): digest for name, digest in files if digest}
    owner = problem if row["source"] == "user" else code
    return states | {(owner, name): digest for name, digest in digests_in(row["files"]).items()}


def where(rows: Sequence[Row], conditions: Sequence[str]) -> list[Row]:
    """The rows that meet each NAME=VALUE. Values for one name, or joined by |, are alternatives."""
    wanted: dict[str, list[str]] = defaultdict(list)
    for condition in conditions:
        name, equals, values = condition.partition("=")
        if not equals:
            raise InputError(f"--where is written COLUMN=VALUE, not {condition!r}")
        wanted[column_named(name, rows)] += values.split("|")
    kept = [
        row
        for row in rows
        if all(
            any(_matches(row.get(name), text) for text in texts) for name, texts in wanted.items()
        )
    ]
    if not kept:
        raise InputError(f"no row has {' and '.join(conditions)}")
    return kept


def column_named(name: str, rows: Sequence[Row]) -> str:
    known = {column.lower(): column for column in dict.fromkeys(key for row in rows for key in row)}
    for spelling in name.strip().lower(), name.strip().lower().replace("-", "_"):
        if spelling in known:
            return known[spelling]
    raise InputError(f"the tables have no column {name!r}")


def unknown_settings(row: Row) -> list[str]:
    """The settings whose cells hold NaN or infinity."""
    return [name for name in _NUMERIC if not _is_finite(row[name])]


@lru_cache(maxsize=4096)
def _is_finite(value: Any) -> bool:
    return all(map(math.isfinite, _numbers(value)))


def _mend_settings(rows: list[Row]) -> None:
    """A setting that is no finite number comes from another row of the same run, or is empty."""
    faults = [(row, unknown_settings(row)) for row in rows]
    whole = {row["run"]: row for row, names in faults if row["run"] and not names}
    for row, names in faults:
        row |= {name: whole.get(row["run"], {}).get(name) for name in names}
    if lost := [(row, names) for row, names in faults if names and row["run"] not in whole]:
        columns = dict.fromkeys(name for _, names in lost for name in names)
        message = (
            f"NaN or infinity in {', '.join(columns)} is read as an empty cell, "
            f"in {counted(len(lost), 'row')} from {lost[0][0]['problem']} on"
        )
        warnings.warn(message, ArqpWarning, stacklevel=3)


def _matches(value: Any, text: str) -> bool:
    text = text.strip()
    if isinstance(value, str | None) and (value or "").lower() == text.lower():
        return True
    try:
        # An option, or a column of the user's own, may hold a number as text.
        value = float(value or "") if isinstance(value, str | None) else value
        numbers = [float(word) for word in text.replace(",", " ").split()]
    except ValueError:
        return False
    held = value if isinstance(value, tuple) else (value,)
    numbers *= len(held) if len(numbers) == 1 else 1
    return len(held) == len(numbers) and all(map(math.isclose, held, numbers))


def _undo_rounding(rows: list[Row]) -> None:
    """Give rows whose settings a spreadsheet has shortened the settings of their originals."""
    groups: dict[tuple[str, ...], list[Row]] = defaultdict(list)
    for row in rows:
        groups[configuration(row)].append(row)
    # The longest come first, and serve as the originals.
    originals: list[list[Row]] = []
    for key in sorted(groups, key=lambda key: -len("".join(key))):
        group = groups[key]
        fitting = [other for other in originals if _is_rounding_of(group, other)]
        if len(fitting) != 1:
            originals.append(group)
        for row in group if len(fitting) == 1 else ():
            row |= {name: fitting[0][0][name] for name in CONFIGURATION}


def _is_rounding_of(short: list[Row], whole: list[Row]) -> bool:
    """Whether each of the first rows' settings is the second's, shown with fewer digits."""
    changed = {}
    for name in CONFIGURATION:
        a, b = short[0][name], whole[0][name]
        if a != b:
            if COLUMNS[name] not in (float, tuple) or len(_numbers(a)) != len(_numbers(b)):
                return False
            changed[name] = list(zip(_numbers(a), _numbers(b), strict=True))
    pairs = [pair for column in changed.values() for pair in column]
    if not all(abs(a - b) <= 0.5000001 * _last_place(a) for a, b in pairs):
        return False
    # A run's identity was made before any rounding, so where rows overlap it settles the matter.
    first, second = (
        {(problem_key(r), r["seed"]): r["run"] for r in rows if r["run"]} for rows in (short, whole)
    )
    if shared := first.keys() & second.keys():
        return all(first[key] == second[key] for key in shared)
    derived = changed.keys() <= {"eta1", "eta2", "gamma2", "accuracy0", "accuracy_max"}
    return derived or all(math.isclose(a, b, rel_tol=10.0 ** (1 - _SAFE_DIGITS)) for a, b in pairs)


def _numbers(value: Any) -> tuple[float, ...]:
    return value if isinstance(value, tuple) else () if value is None else (value,)


def _last_place(number: float) -> float:
    """The unit of its last digit. Zero may be any small number shown with too few decimals."""
    return (
        10.0 ** min(0, int(Decimal(repr(number)).normalize().as_tuple().exponent))
        if number
        else 1e-2
    )
