"""Read a starting point from a file.

Each value may have a name beside it, which is any text with a letter in it, such as `α`, `k-on`,
`x[1]` or `rate constant (1/s)`. A table may also have an index, so a line `0,5` may mean 5 or ½.
"""

from __future__ import annotations

import csv
import itertools
import json
import math
import re
from pathlib import Path
from typing import NamedTuple

from ...support.errors import InputError
from ...support.limits import MAX_FILE_BYTES
from ...support.text import split_lines
from .textfiles import delimiter_of, plain, read_text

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


_WORD = re.compile(r'"[^"]*"|[^\s,;=:|"]+')
_NUMBER_IN_MARKS = re.compile(r"\W*+(\d[-+\d.,eEdD]*+|nan|inf|infinity)\W*+", re.IGNORECASE)
_NUMBER_START = re.compile(r"""["']?[-+−]?[.,]?\d""")
_DELIMITERS = set(",;=:|\t")


class _Line(NamedTuple):
    """A line without the names around its numbers."""

    text: str
    is_named: bool
    spaced_words: int
    """The words of a name that only blanks part from its number; 0 after a delimiter."""


def without_names(texts: list[str], n: int) -> list[str] | None:
    """Return the lines without their names; None unless each of the last n has one."""
    lines = list(map(_split, texts))
    if len(lines) < n or not all(line.is_named for line in lines[-n:]):
        return None
    # "Start of run 3" must not stand in for a missing line beside "k,1.5".
    counts = [line.spaced_words for line in lines[-n:]]
    if min(counts) == 0 and max(counts) > 1:
        return None
    # Above those, "Start of run 3" is a title. But a line like them is one value too many.
    longest = max(1, *counts)
    pairs = zip(lines, texts, strict=True)
    return [line.text if line.spaced_words <= longest else text for line, text in pairs]


def is_name(word: str, *, is_first: bool = True) -> bool:
    """Only a line's first word may begin with a digit, as 2theta does. Others are mistyped."""
    if _NUMBER_IN_MARKS.fullmatch(word) or (_NUMBER_START.match(word) and not is_first):
        return False
    return any(map(str.isalpha, word))


def _split(text: str) -> _Line:
    # NumPy 2 prints each number of a list as np.float64(1.5).
    text = re.sub(r"np\.float\d+", "x ", text)
    words = [word for word in _WORD.finditer(text) if word[0].strip("[]()'")]
    numbers = [i for i, word in enumerate(words) if not is_name(word[0], is_first=i == 0)]
    if not numbers:
        # Its value is missing or mistyped, which the reader will say.
        return _Line(words[-1][0] if len(words) > 1 else text, bool(words), 0)
    first, last = numbers[0], numbers[-1]
    start, end = words[first].start() if first else 0, len(text)
    # After a blank alone, a word may be a factor, as in 1.5 k.
    if last + 1 < len(words) and _is_delimited(text, words[last], words[last + 1]):
        end = words[last].end()
    is_spaced = first > 0 and not _is_delimited(text, words[first - 1], words[first])
    return _Line(text[start:end], (start, end) != (0, len(text)), first if is_spaced else 0)


def _is_delimited(text: str, left: re.Match[str], right: re.Match[str]) -> bool:
    return bool(_DELIMITERS.intersection(text[left.end() : right.start()]))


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
