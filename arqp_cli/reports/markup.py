"""A table as HTML or Markdown, and the templates. In each, the cells stay text."""

from __future__ import annotations

import functools
import re
from collections.abc import Callable
from html import escape
from typing import Any

import jinja2
from markupsafe import Markup
from tabulate import tabulate

from .formulas import typeset
from .summary import Best, TextTable

_BAR = r"\vert "


def rendered(template: str, **values: Any) -> str:
    """Return a file of `templates/` with these values, which are escaped if it is HTML."""
    return _templates().get_template(template).render(values)


@functools.cache
def _templates() -> jinja2.Environment:
    return jinja2.Environment(
        loader=jinja2.PackageLoader(__package__),
        autoescape=jinja2.select_autoescape(),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        keep_trailing_newline=True,
    )


def html(table: TextTable) -> Markup:
    def text(cell: str) -> str:
        return f"<strong>{escape(cell)}</strong>" if isinstance(cell, Best) else escape(cell)

    return Markup(_drawn(table, text, "unsafehtml"))


def markdown(table: TextTable) -> str:
    def text(cell: str) -> str:
        plain = re.sub(r"([\\`*_\[\]|$~])", r"\\\1", escape(cell, quote=False))
        # A bar would end the cell, even inside a formula.
        plain = typeset(plain, lambda source: f"${source.replace('|', _BAR)}$")
        return f"**{plain}**" if isinstance(cell, Best) else plain

    lines = _drawn(table, text, "pipe") + "\n"
    caption = " ".join([f"**{text(table.title)}.**", *map(text, table.notes)])
    return f"{caption}\n\n{lines}" if table.title else lines


def _drawn(table: TextTable, text: Callable[[str], str], form: str) -> str:
    return tabulate(
        [list(map(text, row)) for row in table.rows],
        list(map(text, table.header)),
        tablefmt=form,
        colalign=["right" if is_numeric else "left" for is_numeric in table.numeric_columns()],
        disable_numparse=True,
    )
