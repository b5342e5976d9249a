"""Results on standard output; notes and warnings on standard error."""

from __future__ import annotations

import itertools
import json
import shutil
import sys
import textwrap
from typing import Any

import click

from ..files.cells import to_json
from ..reports.markup import numeric_columns
from ..reports.summary import TextTable

_GAP = "  "
_NARROWEST_TEXT = 13
_PIPE_WIDTH = 80


def note(text: str) -> None:
    click.echo(text, err=True)


def warn(text: str) -> None:
    text = f"Warning: {text}"
    on_screen = sys.stdout.isatty() and sys.stderr.isatty()
    note("\n".join(_wrapped(text, _room())) if on_screen else text)


def print_json(value: Any) -> None:
    click.echo(json.dumps(to_json(value), allow_nan=False))


def print_table(table: TextTable) -> None:
    """Headers and long text wrap to the width, and then columns go below. No number is ever cut.

    A table without a title is a listing, which keeps one line for each row in a pipe.
    """
    _print_wrapped(table.title)
    _print_columns(table, _room() if table.title or sys.stdout.isatty() else sys.maxsize)
    _print_wrapped(" ".join(table.notes))


def _print_columns(table: TextTable, line: int) -> None:
    numeric, lines = numeric_columns(table), [table.header, *table.rows]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    room = line - len(_GAP) * (len(widths) - 1)
    if sum(widths) > room:
        widths = [
            max(map(len, [*title.split(), *cells])) for title, *cells in zip(*lines, strict=True)
        ]
    text_columns = [i for i, right in enumerate(numeric) if not right]
    while (
        sum(widths) > room
        and widths[widest := max(text_columns, key=widths.__getitem__)] > _NARROWEST_TEXT
    ):
        widths[widest] -= 1
    if sum(widths) > room and len(widths) > 2:
        for part in table.parts(2):
            _print_columns(part, line)
        return
    for cells in lines:
        pieces = [
            textwrap.wrap(cell, max(1, width), break_on_hyphens=False)
            for cell, width in zip(cells, widths, strict=True)
        ]
        for parts in itertools.zip_longest(*pieces, fillvalue=""):
            padded = zip(parts, widths, numeric, strict=True)
            text = _GAP.join(c.rjust(w) if right else c.ljust(w) for c, w, right in padded).rstrip()
            click.echo(click.style(text, bold=True) if cells is table.header else text)


def _wrapped(text: str, width: int, indent: int = 0) -> list[str]:
    """Between words only. Lines after the first are shorter by `indent`."""
    lines = textwrap.wrap(
        text, width, subsequent_indent=" " * indent, break_long_words=False, break_on_hyphens=False
    )
    return [line.lstrip() for line in lines]


def _print_wrapped(text: str) -> None:
    for line in _wrapped(text, _room()):
        click.echo(line)


def print_fields(fields: dict[str, str]) -> None:
    width = max(len(name) for name, text in fields.items() if text)
    for name, text in fields.items():
        # Colour codes, which are on the first line, take no room.
        codes = len(text) - len(click.unstyle(text))
        room = max(_NARROWEST_TEXT, _room() - width - len(_GAP))
        for i, line in enumerate(_wrapped(text, room + codes, codes)):
            click.echo(f"{click.style(('' if i else name).ljust(width), dim=True)}{_GAP}{line}")


def _room() -> int:
    return shutil.get_terminal_size().columns if sys.stdout.isatty() else _PIPE_WIDTH
