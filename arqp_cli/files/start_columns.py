"""Tell a table's index from the starting point beside it. A line `0,5` may mean 5 or ½."""

from __future__ import annotations

import csv
import re
from pathlib import Path

from ..errors import InputError
from .start_names import is_name
from .textfiles import delimiter_of

_NUMERIC = re.compile(r"[-+(]?[.,]?\d[-+\d.,eEdD)]*|[-+]?(nan|inf)", re.IGNORECASE)
_INDEX_TITLE = re.compile(r"|index|unnamed: 0", re.IGNORECASE)
_VALUE_TITLE = re.compile(r"x0?|start|values?", re.IGNORECASE)
_TWO_WHOLE_NUMBERS = re.compile(r"(\d+),(0|[1-9]\d*)([eE][-+]?\d+)?")


def values_only(path: Path, lines: list[str], n: int) -> list[str]:
    """The lines, without an index column. Columns that a header confirms get semicolons."""
    texts = {i: line.partition("#")[0].strip(" ") for i, line in enumerate(lines)}
    used = [i for i, text in texts.items() if text.strip(' \t,;"')]
    first = next((k for k, i in enumerate(used) if not _is_header(texts[i])), len(used))
    header, rows = texts[used[first - 1]] if first else "", {i: texts[i] for i in used[first:]}
    delimiter = delimiter_of(header)
    titles = _cells(header, delimiter)
    table = {i: _cells(text, delimiter) for i, text in rows.items()}
    # A title in prose has a blank after its comma, where the rows have none.
    prose = ", " in header and not any(", " in text for text in rows.values())
    if len(titles) < 2 or prose or {len(cells) for cells in table.values()} != {len(titles)}:
        if not re.fullmatch(r'"?\w+"?', header):
            _refuse_ambiguous(path, rows, n)
        return lines
    if _is_index(titles[0], list(table.values()), n):
        lines, table = [""] * len(lines), _beside_index(path, table)
    columns = [_unnamed(column) for column in zip(*table.values(), strict=True)]
    joined = dict(zip(table, map(";".join, zip(*columns, strict=True)), strict=True))
    return [joined.get(i, line) for i, line in enumerate(lines)]


def _unnamed(column: tuple[str, ...]) -> tuple[str, ...]:
    """A header shows where a name ends, so here one may hold numbers and delimiters."""
    if all(map(is_name, column)) and any(is_name(cell, is_first=False) for cell in column):
        return tuple(re.sub(r"\W|^(?=\d)", "_", cell) for cell in column)
    return column


def _beside_index(path: Path, table: dict[int, list[str]]) -> dict[int, list[str]]:
    """The further columns that hold numbers; or the last, to name its fault."""
    columns = list(zip(*table.values(), strict=True))
    kept = [k for k, cells in enumerate(columns) if k and any(map(_NUMERIC.fullmatch, cells))]
    for i, cells in table.items():
        for k in kept or [len(columns) - 1]:
            if not _NUMERIC.fullmatch(cells[k]):
                raise InputError(
                    f"{path}, line {i + 1}: cell {k + 1} needs a number, not {cells[k][:40]!r}"
                )
    return {i: [cells[k] for k in kept] for i, cells in table.items()}


def _cells(text: str, delimiter: str) -> list[str]:
    try:
        cells = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return [text]
    return [cell.strip() for cell in cells]


def _is_header(text: str) -> bool:
    first, *others = cells = _cells(text, delimiter_of(text)) or [""]
    # pandas numbers the columns that have no names.
    numbered = not first and others == [str(k) for k in range(len(others))]
    words = [word.strip("[]()") for cell in cells for word in cell.split()[:1]]
    return numbered or not any(map(_NUMERIC.fullmatch, words))


def _is_index(title: str, table: list[list[str]], n: int) -> bool:
    column = [re.sub(r"\.0*+$", "", cells[0]) for cells in table]
    others = [cell for cells in table for cell in cells[1:] if cell]
    if not all(map(str.isdecimal, column)) or _VALUE_TITLE.fullmatch(title):
        return False
    if others and not any(map(_NUMERIC.fullmatch, others)):
        # The only numbers are in the first column, with remarks beside them.
        return False
    if _INDEX_TITLE.fullmatch(title):
        return True
    return len(column) == n and _counts(column)


def _counts(column: list[str]) -> bool:
    return any(column == [str(k + first) for k in range(len(column))] for first in (0, 1))


def _refuse_ambiguous(path: Path, rows: dict[int, str], n: int) -> None:
    """Without a header, n lines such as `0,5` and `1,3` can be read in two ways."""
    found = [match for text in rows.values() if (match := _TWO_WHOLE_NUMBERS.fullmatch(text))]
    if 1 < n == len(rows) == len(found) and _counts([match[1] for match in found]):
        text = found[0][0]
        raise InputError(
            f"{path}, line {min(rows) + 1}: {text} may be an index and the value "
            f"{text.partition(',')[2]}, or the number {text.replace(',', '.')}. "
            "Put the header `index,x` above the numbers for the first, or `x` for the second"
        )
