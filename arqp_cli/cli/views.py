"""Results on standard output; notes and warnings on standard error."""

from __future__ import annotations

import json
import shutil
import sys
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import click

from ..bench.files.cells import to_json
from ..bench.reports.summary import TextTable
from ..support.system import discard
from ..support.text import printable

if TYPE_CHECKING:
    from rich.console import RenderableType

_GAP = 2
_NARROWEST_TEXT = 13
_PIPE_WIDTH = 80
_ENDLESS = 10**6  # Limit. A line of this width is never wrapped.


def echo(*lines: str) -> None:
    _write("".join(f"{printable(line)}\n" for line in lines))


def note(text: str) -> None:
    _write(f"{printable(text)}\n", err=True)


def warn(text: str) -> None:
    text = f"Warning: {text}"
    if sys.stdout.isatty() and sys.stderr.isatty():
        _show(_text(text), err=True)
    else:
        note(text)


def print_json(value: Any) -> None:
    echo(json.dumps(to_json(value), allow_nan=False))


def print_table(table: TextTable) -> None:
    """Headers and long text wrap to the width, and then columns go below. No number is ever cut.

    A table without a title is a listing, which keeps one line for each row in a pipe.
    """
    _show(_text(table.title))
    _print_columns(table, _room() if table.title or sys.stdout.isatty() else _ENDLESS)
    _show(_text(" ".join(table.notes)))


def print_fields(fields: Mapping[str, str], colours: Mapping[str, str] | None = None) -> None:
    """Print the fields that are not empty. `colours` has the styles of some first words."""
    from rich.table import Column, Table

    grid = Table.grid(Column(style="dim", no_wrap=True), Column(overflow="fold"), padding=(0, _GAP))
    for name, words in fields.items():
        if words:
            text = _text(words)
            text.highlight_regex(r"^\w+", (colours or {}).get(name, ""))
            grid.add_row(_text(name), text)
    _show(grid)


def _print_columns(table: TextTable, room: int) -> None:
    from rich.cells import cell_len
    from rich.table import Table

    numeric = table.numeric_columns()
    columns = list(zip(table.header, *table.rows, strict=True))
    spare = room - _GAP * (len(columns) - 1)
    # A heading may wrap between its words, and text anywhere.
    tight = [max(map(cell_len, [*title.split(), *cells]), default=0) for title, *cells in columns]
    least = [
        w if right else min(w, _NARROWEST_TEXT) for w, right in zip(tight, numeric, strict=True)
    ]
    if sum(least) > spare and len(columns) > 2:
        for part in table.parts(2):
            _print_columns(part, room)
        return
    is_tight = sum(max(map(cell_len, column)) for column in columns) > spare
    drawn = Table(box=None, padding=(0, 0, 0, _GAP), pad_edge=False)
    for title, width, right in zip(table.header, tight, numeric, strict=True):
        drawn.add_column(
            _text(title),
            justify="right" if right else "left",
            overflow="fold",
            width=width if right and is_tight else None,
        )
    for row in table.rows:
        drawn.add_row(*map(_text, row))
    _show(drawn, room)


def _text(words: str) -> Any:
    """Return rich's form of this text, in which square brackets are no markup."""
    from rich.text import Text

    return Text(printable(words))


def _show(content: RenderableType, room: int = 0, *, err: bool = False) -> None:
    from rich.console import Console

    if content:
        console = Console(width=room or _room(), stderr=err)
        with console.capture() as captured:
            console.print(content)
        _write("".join(f"{line.rstrip()}\n" for line in captured.get().splitlines()), err)


def _write(text: str, err: bool = False) -> None:
    try:
        click.echo(text, nl=False, err=err)
    except BrokenPipeError:
        # The reader has gone, as `head` does, but the work and its files are still wanted.
        discard((sys.stderr if err else sys.stdout).fileno())


def _room() -> int:
    return shutil.get_terminal_size().columns if sys.stdout.isatty() else _PIPE_WIDTH
