"""Read lines and records as editors and spreadsheets save them."""

from __future__ import annotations

import csv
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path

from ...support.errors import ArqpWarning, InputError
from ...support.limits import MAX_FILE_BYTES
from ...support.text import decoded, read_bytes, split_lines

_LOOKALIKES = str.maketrans({"\ufeff": "", "\u200b": "", "\xa0": " ", "\u2212": "-"})


def read_text(path: Path, limit: int) -> str:
    """Return the content of a file of at most `limit` bytes."""
    data = read_bytes(path, limit)
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{path} is a workbook or an archive; save it as CSV or plain text")
    text, encoding = decoded(data)
    if "\0" in text:
        raise InputError(f"{path} is not a text file")
    if not (text.isascii() or encoding.lower().startswith("utf")):
        message = f"{path} is not UTF-8, and was read as {encoding}; names may be garbled"
        warnings.warn(message, ArqpWarning, stacklevel=2)
    return text


def read_lines(path: Path, limit: int) -> list[str]:
    """Return the lines of a file in which every word is for arqp to read."""
    return split_lines(plain(read_text(path, limit)))


def plain(text: str) -> str:
    """Return the text without invisible marks, and with the usual blank and minus sign."""
    return text if text.isascii() else text.translate(_LOOKALIKES)


def delimiter_of(header: str) -> str:
    return max(",;\t|", key=header.count)


def records(path: Path, lines: list[str], first: int) -> Iterator[tuple[int, list[str]]]:
    """Yield the rows that are not blank, from the header in `lines[first]` on."""
    ended = (line + "\n" for line in lines[first:])
    return numbered_rows(path, ended, first, delimiter_of(lines[first]))


def numbered_rows(
    path: Path, lines: Iterable[str], before: int = 0, delimiter: str = ","
) -> Iterator[tuple[int, list[str]]]:
    """Yield the cells of each row that is not blank, with the number of its first line."""
    csv.field_size_limit(MAX_FILE_BYTES)
    reader, done = csv.reader(lines, delimiter=delimiter, skipinitialspace=True), before
    try:
        for cells in reader:
            if any(cell.strip() for cell in cells):
                yield done + 1, cells
            done = before + reader.line_num
    except csv.Error as error:
        raise InputError(f"{path}, line {done + 1}: {error}") from None


def header_words(line: str) -> list[str]:
    return [cell.strip(" \"'").lower() for cell in plain(line).split(delimiter_of(line))]
