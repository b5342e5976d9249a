"""Read bytes as text, and keep the user's text from acting as a command to a terminal."""

from __future__ import annotations

import re
from collections.abc import Sequence
from pathlib import Path

from .errors import InputError

_ENCODINGS = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
_LINE_END = re.compile(r"\r\r\n|\r\n|\r|\n")
_UNPRINTABLE = re.compile(
    "[\0-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]"
)
"""Control characters but the tab and the newline, changes of direction, and what XML forbids."""
_NAMED = 8  # Limit. A message names so many variables.


def read_bytes(path: Path, limit: int) -> bytes:
    """Return a file's content, unless it has more than `limit` bytes."""
    try:
        with path.open("rb") as file:
            too_large = path.stat().st_size > limit
            data = b"" if too_large else file.read(limit + 1)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    if too_large or len(data) > limit:
        raise InputError(f"{path} is larger than the limit of {limit // 2**20:,} MB")
    return data


def decoded(data: bytes) -> tuple[str, str]:
    """Return the text and the name of its encoding."""
    import chardet

    found = chardet.detect(data, include_encodings=_ENCODINGS, max_bytes=len(data) + 1)
    encoding = found["encoding"] or "utf-8-sig"
    # A machine that loses power can leave zeros at the end of a file, and DOS leaves a Ctrl-Z.
    return data.decode(encoding, errors="replace").rstrip("\0\x1a"), encoding


def split_lines(text: str) -> list[str]:
    """Return the lines without their endings. The last is empty if the text ends with one."""
    return _LINE_END.split(text) if "\r" in text else text.split("\n")


def printable(text: str) -> str:
    """Return the text with each control character spelt out, as `\\x1b`."""
    return _UNPRINTABLE.sub(lambda found: ascii(found[0])[1:-1], text)


def one_line(text: str) -> str:
    """Return printable text with one blank between its words."""
    text = " ".join(text.split())
    return text if text.isprintable() else printable(text)


def variables_text(places: Sequence[int]) -> str:
    """Name some variables for a message, as `x[0], x[2]`."""
    more = f" and {len(places) - _NAMED} more" if len(places) > _NAMED else ""
    return ", ".join(f"x[{i}]" for i in places[:_NAMED]) + more
