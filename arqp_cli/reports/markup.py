"""A table as HTML or Markdown. In each, the cells stay text."""

from __future__ import annotations

import re
from collections.abc import Sequence
from html import escape

from .formulas import typeset
from .summary import Best, TextTable

_BAR = r"\vert "


def numeric_columns(table: TextTable) -> list[bool]:
    return [
        i > 0 and any(re.match(r"-?\d|–$", row[i]) for row in table.rows)
        for i in range(len(table.header))
    ]


def _bold(cell: str, written: str, form: str) -> str:
    return form.format(written) if isinstance(cell, Best) else written


def html(table: TextTable) -> str:
    classes = [' class="number"' * numeric for numeric in numeric_columns(table)]

    def line(cells: Sequence[str], tag: str) -> str:
        parts = (
            f"<{tag}{kind}>{_bold(cell, escape(cell), '<strong>{}</strong>')}</{tag}>"
            for kind, cell in zip(classes, cells, strict=True)
        )
        return f"<tr>{''.join(parts)}</tr>"

    body = "\n".join(line(row, "td") for row in table.rows)
    head = f"<thead>{line(table.header, 'th')}</thead>"
    notes = f'<p class="note">{escape(" ".join(table.notes))}</p>' * bool(table.notes)
    return f'{notes}<div class="scroll"><table>{head}<tbody>{body}</tbody></table></div>'


def markdown(table: TextTable) -> str:
    def text(cell: str) -> str:
        plain = re.sub(r"([\\`*_\[\]|$~])", r"\\\1", escape(" ".join(cell.split()), quote=False))
        # A bar would end the cell, even inside a formula.
        plain = typeset(plain, lambda source: f"${source.replace('|', _BAR)}$")
        return _bold(cell, plain, "**{}**")

    def line(cells: Sequence[str]) -> str:
        return f"| {' | '.join(map(text, cells))} |"

    caption = [" ".join([f"**{text(table.title)}.**", *map(text, table.notes)]), ""]
    rule = "|" + "|".join("--:" if numeric else "---" for numeric in numeric_columns(table)) + "|"
    lines = [line(table.header), rule, *map(line, table.rows), ""]
    return "\n".join(caption * bool(table.title) + lines)
