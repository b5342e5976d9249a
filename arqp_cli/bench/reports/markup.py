"""A table as HTML, Markdown or LaTeX. In each, the cells stay text.

The LaTeX is plain and fits the line. It needs booktabs, and longtable if it is long.
"""

from __future__ import annotations

import functools
import math
import re
import textwrap
import unicodedata
from collections.abc import Callable
from html import escape
from typing import Any

import jinja2
from markupsafe import Markup
from pylatexenc.latexencode import unicode_to_latex
from tabulate import DataRow, TableFormat, tabulate

from .formulas import is_formula, typeset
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


_TYPESET = re.compile(r"(?![«¸»ÐÞðþĄąĐđĘęĮįŉŊŋŲų])[ -~¡-žΑ-ΡΣ-ω–—‖‘’“”†‡…₀-₉→∇−∞≈≠≤≥]")
"""The characters whose commands from pylatexenc need no package and no other font encoding."""
_OWN_FORMS = {"|": r"{\textbar}", "`": "{`}", "–": "--"}
"""LaTeX would misprint the first two as pylatexenc leaves them. The last is in every range."""
_SIZES = {r"\small": 69, r"\footnotesize": 76, r"\scriptsize": 83}
"""Measured. A line of the article class holds so many digits at each size, from 10 to 12 points."""
_WIDE, _NARROW, _BOLD = 1.5, 0.65, 1.15
"""Measured. A wide and a narrow character take so many digits' room, and bold type this much
more."""
_GAP = 1.6  # Digits between two columns.
_NARROWEST_TEXT = 13  # Digits. Text is wrapped no tighter.
_LONGEST_WORD = 13  # Characters. A longer word may be broken.
_LINES_IN_A_FLOAT = 30


def latex(table: TextTable, label: str) -> str:
    """Headings wrap first, and then text. Only a table with too many numbers is cut in parts."""
    if table.narrow and not _fits(table, _SIZES[r"\footnotesize"]):
        table = table.narrow
    for count in range(1, len(table.header)):
        parts = table.parts(count)
        if all(_fits(part, _SIZES[r"\scriptsize"]) for part in parts):
            break
    if len(parts) == 1:
        return _environment(table, label)
    return "\n".join(
        _environment(part._replace(title=f"{table.title}, part {i} of {count}"), f"{label}-{i}")
        for i, part in enumerate(parts, start=1)
    )


def escaped(text: str) -> str:
    """Accents and Greek are typeset. A character that plain LaTeX lacks shows as its code."""
    return "".join(map(_character, unicodedata.normalize("NFC", text)))


def _character(character: str) -> str:
    if is_formula(character):
        return typeset(character, _formula)
    if character.isalnum() and character.isascii():
        return character
    if _TYPESET.match(character):
        return _OWN_FORMS.get(character) or str(unicode_to_latex(character))
    # A ligature, or a letter of full width, has plain letters to stand for it.
    plain = unicodedata.normalize("NFKC", character)
    return escaped(plain) if plain.isascii() and plain != character else f"(U+{ord(character):04X})"


def _formula(source: str) -> str:
    """Greek letters and signs that were typed as they are become commands."""
    return f"${''.join(c if c.isascii() else f'{{{_character(c)}}}' for c in source)}$"


def _width(text: str) -> float:
    """Return the width in digits, roughly."""
    shown = "".join(c if _TYPESET.match(c) or is_formula(c) else "(U+0000)" for c in text)
    width = sum(
        _WIDE if c.isupper() or c in "=mw" else _NARROW if c in " .,()filt" else 1 for c in shown
    )
    return width * (_BOLD if isinstance(text, Best) else 1)


def _layout(table: TextTable, line: float) -> tuple[list[list[str]], list[float]]:
    """Return the lines of each heading and the columns' widths, as near to fitting as they come."""
    room = line - _GAP * (len(table.header) - 1)
    cells = [max(map(_width, column)) for column in zip(*table.rows, strict=True)]
    headings = [[title] for title in table.header]
    if sum(map(max, cells, map(_width, table.header))) > room:
        lengths = [max(1, int(width)) for width in cells]
        headings = list(map(_wrapped, table.header, lengths))
    widths = [max([width, *map(_width, own)]) for width, own in zip(cells, headings, strict=True)]
    text = [i for i, is_numeric in enumerate(table.numeric_columns()) if not is_numeric]
    while sum(widths) > room and widths[i := max(text, key=widths.__getitem__)] > _NARROWEST_TEXT:
        widths[i] -= 0.5
    return headings, widths


def _wrapped(title: str, length: int) -> list[str]:
    words = " ".join(" ".join(textwrap.wrap(word, _LONGEST_WORD)) for word in title.split())
    return textwrap.wrap(words, min(length, _NARROWEST_TEXT), break_long_words=False)


def _needed(widths: list[float]) -> float:
    return sum(widths) + _GAP * (len(widths) - 1)


def _fits(table: TextTable, line: float) -> bool:
    return _needed(_layout(table, line)[1]) <= line


def _environment(table: TextTable, label: str) -> str:
    usual = _SIZES[r"\footnotesize"]
    line = usual if _fits(table, usual) else _SIZES[r"\scriptsize"]
    headings, widths = _layout(table, line)
    size = next((size for size, room in _SIZES.items() if _needed(widths) <= room), r"\scriptsize")
    height = max(map(len, headings))
    titles = zip(*([""] * (height - len(lines)) + lines for lines in headings), strict=True)
    rows = [*titles, *table.rows]
    depths = [[_width(c) / (w or 1) for c, w in zip(row, widths, strict=True)] for row in rows]
    wraps = [max(column) > 1 for column in zip(*depths, strict=True)]
    columns = list(zip(widths, wraps, table.numeric_columns(), strict=True))
    cells = [list(map(_cell, row, widths, wraps)) for row in rows]
    # In a ragged cell, the usual end of a row only ends a line.
    row_form = DataRow("", " & ", r" \tabularnewline" if wraps[-1] else r" \\")
    rows_alone = TableFormat(None, None, None, None, row_form, row_form, 0, None)
    lines = tabulate(cells, tablefmt=rows_alone, disable_numparse=True).splitlines()
    spare = (_SIZES[size] - _needed(widths)) / (len(widths) - 1)
    return rendered(
        "table.tex",
        caption=_breakable(" ".join([f"{table.title}.", *table.notes]), line / 2),
        label=label,
        size=size,
        # The gaps take what room is left, up to LaTeX's usual. A digit is half an em.
        gap=f"{(_GAP + min(max(spare, 0), 1)) / 4:.2f}em",
        columns="".join(
            f"p{{{width / line:.3f}\\linewidth}}" if is_wrapped else "r" if is_numeric else "l"
            for width, is_wrapped, is_numeric in columns
        ),
        head="\n".join([r"\toprule", *lines[:height], r"\midrule"]),
        body="\n".join(lines[height:]),
        is_long=sum(math.ceil(max(row)) for row in depths[height:]) > _LINES_IN_A_FLOAT,
    )


def _cell(cell: str, width: float, is_wrapped: bool) -> str:
    text = rf"\raggedright {_breakable(cell, width)}" if is_wrapped else escaped(cell)
    if isinstance(cell, Best):
        return rf"\textbf{{{text}}}"
    # At the start of a row, these would be read as options of the line break before.
    return "{}" + text if text.startswith(("[", "*")) else text


def _breakable(text: str, width: float) -> str:
    """Return the text escaped, with places to break any word that is wider than this."""
    return " ".join(
        r"\allowbreak{}".join(map(escaped, word)) if _width(word) > width else escaped(word)
        for word in unicodedata.normalize("NFC", text).split()
    )
