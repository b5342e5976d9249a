"""Read result tables as people save them, and as other tools write them."""

from __future__ import annotations

import csv
import io
import math
import warnings
from collections.abc import Collection, Iterable, Mapping
from functools import lru_cache
from pathlib import Path
from types import MappingProxyType
from typing import Any

from ...runs.columns import COLUMNS, FORMAT, Row
from ...settings.choices import is_reference
from ...settings.record import SETTINGS, SOLVERS
from ...support.errors import ArqpWarning, InputError
from ...support.limits import MAX_FILE_BYTES
from ...support.status import Status
from ...support.text import one_line, split_lines
from ..migrations import completed
from .cells import NO_VALUE, Verbatim, decimal_marks, from_cell, may_be_thousands, to_cell
from .textfiles import header_words, plain, read_text, records

_LINES_BEFORE_HEADER = 50
_WORDS = ("source", "oracle", "status", "certificate", "sigma_rule")
_DIGESTS = ("start", "digest", "solver_digest", "run")
_COUNTS = ("f_evals", "derivative_evals")
_NAMES = ("problem", "solver", "status", "message")
_AVERAGED = {name for name, kind in COLUMNS.items() if kind is int and name not in SETTINGS} - {
    "format",
    "n",
    "drop_bounds",
}
"""The counts, which are no whole numbers in a table of means."""
_STATUSES = set(Status)
_SOLVED = ("converged", "settled")
_ACCEPTED = " accepted"
"""Marks a row whose status the user counts as solved. No column's name begins with a blank."""


def is_solved(row: Row) -> bool:
    return row["status"] in _SOLVED or _ACCEPTED in row


def csv_line(values: Iterable[Any]) -> bytes:
    text = io.StringIO()
    # The writer quotes a cell that holds either character of its usual line ending.
    csv.writer(text).writerow(map(to_cell, values))
    return text.getvalue().removesuffix("\r\n").encode(errors="surrogateescape") + b"\n"


def table_bytes(rows: Iterable[Row], header: Iterable[str]) -> bytes:
    names = list(header)
    return csv_line(names) + b"".join(csv_line(row.get(name) for name in names) for row in rows)


def read_table(path: Path, solved: Collection[str] = ()) -> list[Row]:
    """Each row has all of our columns, and as text any that the user added.

    `solved` has other tools' words for success.
    """
    names, rows = read_with_header(path, solved)
    # For showing, the user's own titles and cells become plain text, as ours are.
    for name in (name for name in names if name not in COLUMNS):
        title = from_cell(plain(name), str)
        for row in rows:
            text = from_cell(plain(row.pop(name)), str)
            row[one_line(name) if title in COLUMNS or not title else title] = text
    return rows


def read_with_header(path: Path, solved: Collection[str] = ()) -> tuple[list[str], list[Row]]:
    """Return the columns' names and the rows, with the user's own columns as they are written."""
    lines = split_lines(read_text(path, MAX_FILE_BYTES))
    heads = enumerate(lines[:_LINES_BEFORE_HEADER])
    first = next((i for i, line in heads if {"problem", "status"} <= set(header_words(line))), None)
    if first is None:
        raise InputError(f"{path} is not a result table: no header names `problem` and `status`")
    found = records(path, lines, first)
    titles = next(found)[1]
    while not titles[-1].strip():
        titles.pop()
    names, rows = column_names(titles), []
    if twice := [name for name in COLUMNS if names.count(name) > 1]:
        raise InputError(f"{path}, line {first + 1}: the header has {twice[0]} twice")
    if "solver" not in names and not set(_COUNTS) <= set(names):
        raise InputError(f"{path}, line {first + 1}: the header lacks solver")
    body, words = list(found), {word.strip().lower() for word in solved}
    marks = {
        name: decimal_marks({cells[i] for _, cells in body if i < len(cells)})
        for i, name in enumerate(names)
        if name in _AVERAGED
    }
    for number, cells in body:
        if number == len(lines) and len(cells) < len(names):
            warnings.warn(
                f"{path}, line {number}: left out a torn last line", ArqpWarning, stacklevel=2
            )
        elif _is_remark(dict(zip(names, cells, strict=False))):
            message = f"{path}, line {number}: left out a row with neither solver nor status"
            warnings.warn(message, ArqpWarning, stacklevel=2)
        elif not all(map(_is_same_title, cells, titles)):
            rows.append(parse_row(f"{path}, line {number}", names, cells, words, marks))
    return names, rows


def _is_same_title(cell: str, title: str) -> bool:
    """Tables that were joined end to end repeat their header."""
    return plain(cell).strip().lower() == plain(title).strip().lower()


def _is_remark(given: dict[str, str]) -> bool:
    """Such as a spreadsheet's line of totals."""
    return not any(given.get(name, "?").strip() for name in ("solver", "status"))


def column_names(titles: list[str]) -> list[str]:
    """Ours in lower case. The user's keep their spelling; a blank or repeat is numbered."""
    names: list[str] = []
    exact, taken = {title.strip().lower() for title in titles}, set[str]()
    for place, title in enumerate(map(str.strip, titles), start=1):
        # "F evals" is our column, unless that is there under its own name.
        joined = plain(title).lower().replace(" ", "_")
        name = joined if joined in COLUMNS and (" " not in title or joined not in exact) else title
        clash = not name or (name in taken and name not in COLUMNS)
        names.append(Verbatim(f"{name} column {place}".strip() if clash else name))
        taken.add(name)
    return names


def require_all_cells(place: str, names: list[str], cells: list[str]) -> None:
    if len(cells) < len(names) or any(cell.strip() for cell in cells[len(names) :]):
        raise InputError(f"{place}: {len(cells)} cells under a header of {len(names)}")


def parse_row(
    place: str,
    names: list[str],
    cells: list[str],
    accepted: Collection[str] = (),
    marks: Mapping[str, frozenset[str]] = MappingProxyType({}),
) -> Row:
    """`accepted` has further statuses that mean solved, and `marks` each count's decimal marks."""
    require_all_cells(place, names, cells)
    given = dict(zip(names, cells, strict=False))
    row: Row = {name: Verbatim(given[name]) for name in names if name not in COLUMNS}
    # A row without a format is another tool's, with that tool's words for success and failure.
    ours = plain(given.get("format", "")).strip().lower() not in ("", *NO_VALUE)
    status = plain(given["status"]).strip().lower()
    if not ours and status in accepted:
        row[_ACCEPTED] = True
    solved = status in _SOLVED or _ACCEPTED in row
    for name in COLUMNS:
        try:
            row[name] = _value(name, given.get(name, ""), marks.get(name, ()))
        except (ValueError, OverflowError):
            if ours or solved:
                text = plain(given[name]).strip()
                advice = "; write thousands with no mark, or add a decimal" * may_be_thousands(text)
                raise InputError(
                    f"{place}: {name} is {text[:40]!r}, which is not clearly a number{advice}"
                ) from None
            row[name] = None
        if name == "format" and (row[name] or FORMAT) > FORMAT:
            raise InputError(
                f"{place}: format {row[name]} needs a newer arqp; this reads format {FORMAT}"
            )
    row |= {name: row[name].lower() for name in (*_WORDS, *_DIGESTS)}
    if row["solver"].lower() in SOLVERS:
        row["solver"] = row["solver"].lower()
    # The name of the user's file keeps its case.
    row |= {name: row[name].lower() for name in ("variant", "noise") if not is_reference(row[name])}
    if not row["problem"]:
        raise InputError(f"{place}: the problem has no name")
    if ours and row["status"] not in _STATUSES:
        raise InputError(f"{place}: {row['status'][:40]!r} is not a status")
    counts = [row[name] for name in _COUNTS if ours or row[name] is not None]
    if solved and any(count is None or count < 0 for count in counts):
        raise InputError(f"{place}: a solved run needs its counts of evaluations")
    return completed(row)


# Most cells repeat the one above, since most columns hold settings.
@lru_cache(maxsize=4096)
def _value(name: str, text: str, marks: Collection[str]) -> Any:
    """A result that is not finite is missing. Such a setting stays, for a report to warn of."""
    kind, text = COLUMNS[name], plain(text).strip()
    if kind is str and name not in _NAMES and text.lower() in NO_VALUE:
        return ""
    if name in _AVERAGED and text and (not may_be_thousands(text) or text[-4] in marks):
        value = from_cell(text, float)
        value = int(value) if value.is_integer() else value
    else:
        value = from_cell(text, kind)
    missing = isinstance(value, float) and not math.isfinite(value) and name not in SETTINGS
    return None if missing else value
