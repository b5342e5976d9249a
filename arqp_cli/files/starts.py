"""Read a starting point from a file."""

from __future__ import annotations

import itertools
import json
import math
import re
from pathlib import Path

from ..errors import InputError
from ..limits import MAX_FILE_BYTES
from .start_columns import values_only
from .start_names import without_names
from .textfiles import read_lines

_NUMBER = re.compile(r"[-+]?(\d|[.,]\d|(nan|inf|infinity)\b)", re.IGNORECASE)
_ACCOUNTING = re.compile(r"""(?:^|[,;\t"])\s*(\(\d+(?:\.\d*)?\))\s*(?:$|[,;\t"])""")


def read_start(path: Path, n: int) -> tuple[float, ...]:
    """n numbers, in a row or a column, or the `x` of `solve --json`.

    A comma may separate numbers or mark decimals. The two readings give different counts, so n
    decides between them, unless the first could be an index and values.
    """
    lines = _array_lines(path) if path.suffix == ".npy" else read_lines(path, MAX_FILE_BYTES)
    if "".join(lines).lstrip().startswith("{"):
        try:
            lines = [str(value) for value in json.loads("".join(lines))["x"]]
        except (ValueError, KeyError, TypeError, RecursionError):
            raise InputError(f"{path}: a JSON object must have a list of numbers as 'x'") from None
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


def _array_lines(path: Path) -> list[str]:
    import numpy as np

    try:
        return [str(value) for value in np.load(path, mmap_mode="r").ravel().tolist()]
    except (OSError, ValueError, EOFError) as error:
        raise InputError(f"{path} cannot be read as a NumPy array: {error}") from None
