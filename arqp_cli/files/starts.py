"""Read a starting point from a file."""

from __future__ import annotations

import itertools
import json
import math
import re
from pathlib import Path

from ..errors import InputError
from ..limits import MAX_FILE_BYTES
from ..text import split_lines
from .start_columns import values_only
from .start_names import without_names
from .textfiles import plain, read_text

_NUMBER = re.compile(r"[-+]?(\d|[.,]\d|(nan|inf|infinity)\b)", re.IGNORECASE)
_ACCOUNTING = re.compile(r"""(?:^|[,;\t"]) *+(\(\d+(?:\.\d*)?\)) *+(?:$|[,;\t"])""")
_DIGITS, _COMMENT = re.compile(r"\d[\d.]*"), re.compile(r"#[^\r\n]*")
_SPARE_BYTES, _BYTES_PER_VARIABLE = 2**25, 1000
_SPARE_NUMBERS, _NUMBERS_PER_VARIABLE = 1000, 10
"""Limit. These leave room for titles, and for an index, a name and remarks beside each value."""


def read_start(path: Path, n: int) -> tuple[float, ...]:
    """n numbers, in a row or a column, or the `x` of `solve --json`.

    A comma may separate numbers or mark decimals. The two readings give different counts, so n
    decides between them, unless the first could be an index and values.
    """
    if path.suffix == ".npy":
        return _one_on_each_line(path, _array_lines(path, n), n)
    text = plain(read_text(path, min(MAX_FILE_BYTES, _SPARE_BYTES + _BYTES_PER_VARIABLE * n)))
    if text.lstrip().startswith("{"):
        try:
            lines = [str(value) for value in json.loads(text)["x"]]
        except (ValueError, KeyError, TypeError, RecursionError):
            raise InputError(f"{path}: a JSON object must have a list of numbers as 'x'") from None
        return _one_on_each_line(path, lines, n)
    if numbers := _plain_numbers(text.strip()):
        _require_size(path, len(numbers), n)
        return numbers
    most = _SPARE_NUMBERS + _NUMBERS_PER_VARIABLE * n
    found = _DIGITS.finditer(_COMMENT.sub("", text))
    if next(itertools.islice(found, most, None), None):
        raise InputError(f"{path} has over {most:,} numbers, but the problem has {n} variables")
    return _from_any_layout(path, split_lines(text), n)


def _plain_numbers(text: str) -> tuple[float, ...]:
    """Return a bare column or row of finite numbers, as a long file mostly is; or nothing."""
    try:
        numbers = tuple(map(float, text.split("\n" if "\n" in text else None)))
    except ValueError:
        return ()
    return numbers if all(map(math.isfinite, numbers)) else ()


def _one_on_each_line(path: Path, lines: list[str], n: int) -> tuple[float, ...]:
    _require_size(path, len(lines), n)
    return tuple(_number(path, i, line) for i, line in enumerate(lines, 1))


def _require_size(path: Path, count: int, n: int) -> None:
    if count != n:
        raise InputError(f"{path} has {count} numbers, but the problem has {n} variables")


def _from_any_layout(path: Path, lines: list[str], n: int) -> tuple[float, ...]:
    lines = values_only(path, lines, n)
    rows = _rows(path, lines, n)
    counts, faults = [], []
    separators = [r"[\s;]+"] if any(";" in text for _, text in rows) else [r"[\s;,]+", r"[\s;]+"]
    for separator in separators:
        try:
            numbers = [
                _number(path, i, word) for i, text in rows for word in re.split(separator, text)
            ]
        except InputError as fault:
            faults.append(fault)
            continue
        if len(numbers) == n:
            return tuple(numbers)
        counts.append(len(numbers))
    if not counts:
        _refuse_gaps(path, lines, rows)
        raise faults[0]
    _refuse_gaps(path, lines, rows)
    found = " or ".join(map(str, dict.fromkeys(counts)))
    ambiguity = " (a comma may separate numbers or mark decimals)" if " or " in found else ""
    raise InputError(f"{path} has {found} numbers{ambiguity}, but the problem has {n} variables")


def _refuse_gaps(path: Path, lines: list[str], rows: list[tuple[int, str]]) -> None:
    """Name an empty cell, which is the likeliest cause of a wrong count."""
    for i in range(rows[0][0], rows[-1][0] + 1) if rows else ():
        text = lines[i - 1].partition("#")[0]
        separator = ";" if ";" in text else "\t" if "\t" in text.strip(" ") else ","
        cells = [cell.strip(" \"'[]()") for cell in text.split(separator)]
        # In one column of values, an empty cell is a blank line between two others.
        spaced = all(b[0] - a[0] > 1 for a, b in itertools.pairwise(rows)) and len(rows) > 2
        if (
            "" in cells
            and not lines[i - 1].lstrip().startswith("#")
            and (text.strip() or not spaced)
        ):
            raise InputError(
                f"{path}, line {i}: cell {cells.index('') + 1} is empty, and needs a number"
            )


def _rows(path: Path, lines: list[str], n: int) -> list[tuple[int, str]]:
    """The numbered lines that hold the values, without titles, names and brackets."""
    texts = {}
    for i, line in enumerate(lines, 1):
        text = line.partition("#")[0]
        if n > 1 and (found := _ACCOUNTING.search(text.replace('","', ";"))):
            raise InputError(
                f"{path}, line {i}: {found[1]} may be a negative number; write it without brackets"
            )
        if _plain(text):
            texts[i] = text
    bare = without_names(list(texts.values()), n)
    rows = list(zip(texts, map(_plain, bare or texts.values()), strict=True))
    for i, text in rows[-n:] if bare else ():
        if not _NUMBER.match(text):
            _refuse_gaps(path, lines, rows)
            _number(path, i, text)
    while rows and not _NUMBER.match(rows[0][1]):
        rows.pop(0)
    return rows


def _plain(text: str) -> str:
    """Return the text without its brackets and quotes."""
    return re.sub(r"[\[\]()'\"]", " ", text.replace('","', ";")).strip(" \t,;")


def _number(path: Path, line: int, word: str) -> float:
    try:
        number = float(re.sub("[dD]", "e", word).replace(",", "."))
    except ValueError:
        number = math.nan
    if not math.isfinite(number):
        raise InputError(f"{path}, line {line}: {word[:40]!r} is not a finite number")
    return number


def _array_lines(path: Path, n: int) -> list[str]:
    import numpy as np

    try:
        array = np.load(path, mmap_mode="r")
    except (OSError, ValueError, EOFError) as error:
        raise InputError(f"{path} cannot be read as a NumPy array: {error}") from None
    _require_size(path, np.size(array), n)
    return [str(value) for value in np.ravel(array).tolist()]
