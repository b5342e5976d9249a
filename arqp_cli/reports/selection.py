"""Make rows from several tables comparable, and keep those that are asked for."""

from __future__ import annotations

import math
import warnings
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from decimal import Decimal
from typing import Any

from ..errors import ArqpWarning, InputError
from ..runs.columns import COLUMNS, CONFIGURATION, Row, files_in
from .naming import configuration, counted, problem_key

_SAFE_DIGITS = 4  # A setting with fewer digits is a choice, and not the rounding of another.


def aligned(*tables: Sequence[Row]) -> list[list[Row]]:
    """The same tables, in which one problem has one spelling and one configuration one value."""
    copies = [[dict(row) for row in table] for table in tables]
    rows = [row for table in copies for row in table]
    _mend_settings(rows)
    _undo_rounding(rows)
    _unify_problems(rows)
    return copies


def current(rows: Sequence[Row]) -> list[Row]:
    """Without the rows from before the last change to their problem, solver or variant."""
    kept = list(rows)
    for k in range(2):
        files = [(row, *files_in(row)[k]) for row in kept]
        last = {(name, row["source"]): digest for row, name, digest in files if digest}
        stale = {
            id(row): name
            for row, name, digest in files
            if digest and digest != last[name, row["source"]]
        }
        for file, count in Counter(stale.values()).items():
            message = f"{count} stale rows are left out: later rows have another version of {file}"
            warnings.warn(message, ArqpWarning, stacklevel=2)
        kept = [row for row in kept if id(row) not in stale]
    return kept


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
    return [
        name
        for name in (*CONFIGURATION, "seed")
        if COLUMNS[name] is not str and not all(map(math.isfinite, _numbers(row[name])))
    ]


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
    if value is None or isinstance(value, str):
        return (value or "").lower() == text.lower()
    try:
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


def _unify_problems(rows: list[Row]) -> None:
    """GENROSE and GENROSE N=10 are one problem, and ARWHEAD at two default sizes is two."""
    by_name: dict[tuple[str, str], list[Row]] = defaultdict(list)
    for row in rows:
        name = row["problem"] if ".py:" in row["problem"] else row["problem"].upper()
        by_name[name, row["start"]].append(row)
    for group in by_name.values():
        spelling = next((row for row in group if row["source"]), group[0])
        for row in group:
            row["params"] = _without_defaults(row)
            if not row["source"]:
                row |= {
                    "problem": spelling["problem"],
                    "source": spelling["source"] if len(_sizes(group)) < 2 else "",
                }
        _merge_by_values(group)
        for params in {row["params"] for row in group}:
            alike = [row for row in group if row["params"] == params]
            for row in alike if len(_sizes(alike)) > 1 else ():
                row["params"] = f"{params} (n={row['n']})".strip() if row["n"] else params


def _sizes(rows: Iterable[Row]) -> set[int]:
    return {row["n"] for row in rows if row["n"]}


def _without_defaults(row: Row) -> str:
    """The row's parameters, less those that the embedded source would take anyway."""
    if not row["params"] or row["source"] != "embedded":
        return str(row["params"])
    from ..problems.loading import find_entry

    try:
        defaults = {
            f"{k}={v}".upper() for k, v in find_entry(row["problem"], "embedded").defaults.items()
        }
    except InputError:
        defaults = set()
    return " ".join(word for word in row["params"].split() if word.upper() not in defaults)


def _merge_by_values(group: list[Row]) -> None:
    """For other sources, a spelling with fewer parameters but the same n and f(x0) is one."""
    # The user's own function may take any parameter, such as a seed, that leaves both as they are.
    known = {
        row["params"]: row
        for row in group
        if row["f0"] is not None and row["source"] in ("pycutest", "sif")
    }
    for row in group if known else ():
        own = known.get(row["params"])
        for text in sorted(known, key=len) if own else ():
            other = known[text]
            alike = own and other["n"] == own["n"] and other["f0"] == own["f0"]
            if (
                alike
                and set(text.split()) < set(row["params"].split())
                and _only_sizes(row["params"], text)
            ):
                row["params"] = text
                break


def _only_sizes(longer: str, shorter: str) -> bool:
    """Equal f(x0) could be chance for a real parameter, but not with n for a whole one."""
    return all(
        word.partition("=")[2].isdigit() for word in set(longer.split()) - set(shorter.split())
    )
