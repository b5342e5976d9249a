"""A table as plain LaTeX that fits the line. It needs booktabs, and longtable if it is long."""

from __future__ import annotations

import functools
import math
import textwrap
import unicodedata
from collections.abc import Sequence

from .formulas import is_formula, typeset
from .markup import numeric_columns
from .summary import Best, TextTable

_GREEK = (
    "alpha beta gamma delta varepsilon zeta eta theta iota kappa lambda mu nu xi - pi rho "
    "varsigma sigma tau upsilon phi chi psi omega "
    "Gamma Delta Theta Lambda Xi Pi Sigma Phi Psi Omega"
)
_SIGNS = "times pm le ge ne approx infty nabla dagger ddagger"
_LETTERS = "ss o O l L ae AE oe OE i"
_ACCENTS = dict(
    zip(
        "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0323\u0327",
        "`'^~=u.\"rHvdc",
        strict=True,
    )
)
# Only what every engine and font encoding has.
_WRITTEN = (
    {character: "\\" + character for character in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", '"': "''", "`": "{`}"}
    | {"–": "--", "—": "---", "−": "$-$", "‘": "`", "’": "'", "“": "``", "”": "''", "ο": "o"}
    | {c: f"\\{name}{{}}" for c, name in zip("ßøØłŁæÆœŒı", _LETTERS.split(), strict=True)}
    | {
        c: f"$\\{name}$"
        for c, name in zip(
            "αβγδεζηθικλμνξοπρςστυφχψωΓΔΘΛΞΠΣΦΨΩ×±≤≥≠≈∞∇†‡",
            f"{_GREEK} {_SIGNS}".split(),
            strict=True,
        )
        if name != "-"
    }
)
_SIZES = {r"\small": 35.0, r"\footnotesize": 38.5, r"\scriptsize": 43.0}
"""The article class's line at each size, in ems of Computer Modern, from 10 to 12 points."""
_USUAL_LINE, _LONGEST_LINE = _SIZES[r"\footnotesize"], _SIZES[r"\scriptsize"]
_WIDTHS = (
    dict.fromkeys(" .,:;'()[]!ijlft", 0.34)
    | dict.fromkeys("0123456789/–*†‡_", 0.5)
    | dict.fromkeys("mw%&#@+=<>", 0.84)
    | dict.fromkeys("MW—", 1.03)
)
_SMALL_LETTER, _CAPITAL, _CODE_WIDTH = 0.54, 0.78, 5.2
"""Ems of Computer Modern, rounded up."""
_BOLD = 1.15  # Of the width.
_GAP = 0.8  # Ems between columns.
_NARROWEST_TEXT = 7.0  # Ems. Text is wrapped no tighter.
_HEADING_LINES = (48, 12, 6)  # Characters. Each is tried in turn.
_LONGEST_WORD = 13  # Characters, before a narrow heading breaks within a word.
_LINES_IN_A_FLOAT = 30


def latex(table: TextTable, label: str) -> str:
    """Headings wrap first, and then text. Only a table with too many numbers is cut in parts."""
    if table.narrow and not _fits(table, _USUAL_LINE):
        table = table.narrow
    for count in range(1, len(table.header)):
        parts = table.parts(count)
        if all(_fits(part, _LONGEST_LINE) for part in parts):
            break
    if len(parts) == 1:
        return _environment(table, label)
    return "\n".join(
        _environment(part._replace(title=f"{table.title}, part {i} of {count}"), f"{label}-{i}")
        for i, part in enumerate(parts, start=1)
    )


def escaped(text: str) -> str:
    """Accents and Greek are typeset. A character that plain LaTeX lacks shows as its code."""
    text = "".join(map(_character, unicodedata.normalize("NFC", " ".join(text.split()))))
    # At the start of a row, these would be read as options of the line break before.
    return "{}" * text.startswith(("[", "*")) + text


def _formula(source: str) -> str:
    """Greek letters and signs that were typed as they are become commands."""
    parts = (c if c.isascii() else f"{{{_character(c).strip('$')}}}" for c in source)
    return f"${''.join(parts)}$"


def _character(character: str) -> str:
    if is_formula(character):
        return typeset(character, _formula)
    if character in _WRITTEN or " " <= character <= "~":
        return _WRITTEN.get(character, character)
    parts = unicodedata.normalize("NFKD", character)
    base, marks = parts[0], parts[1:]
    if base.isascii() and base.isalpha() and marks and all(mark in _ACCENTS for mark in marks):
        for mark in marks:
            base = f"\\{_ACCENTS[mark]}{{{base}}}"
        return base
    if all(part in _WRITTEN or " " <= part <= "~" for part in parts):
        return "".join(map(_character, parts))
    return f"(U+{ord(character):04X})"


def _width(text: str) -> float:
    """In ems, and on the wide side."""
    return sum(map(_character_width, text)) * (_BOLD if isinstance(text, Best) else 1.0)


@functools.cache
def _character_width(character: str) -> float:
    if "(U+" in _character(character):
        return _CODE_WIDTH
    small = character.isascii() and not character.isupper()
    return _WIDTHS.get(character, _SMALL_LETTER if small else _CAPITAL)


def _widths(table: TextTable, line: float) -> list[float]:
    """Of each column, as near to fitting the line as they come."""
    cells = [max(map(_width, column)) for column in zip(*table.rows, strict=True)]
    room = line - _GAP * (len(cells) - 1)
    for length in _HEADING_LINES:
        headings = (_wrapped(title, length) for title in table.header)
        widths = [max([w, *map(_width, h)]) for w, h in zip(cells, headings, strict=True)]
        if sum(widths) <= room:
            return widths
    # The widest columns of text give way, down to one width.
    text = [i for i, numeric in enumerate(numeric_columns(table)) if not numeric]
    while sum(widths) > room and widths[i := max(text, key=widths.__getitem__)] > _NARROWEST_TEXT:
        widths[i] -= 0.25
    return widths


def _heading(title: str, width: float) -> list[str]:
    """In the fewest lines that fit."""
    forms = [_wrapped(title, length) for length in _HEADING_LINES]
    return next((lines for lines in forms if all(_width(t) <= width for t in lines)), forms[-1])


def _wrapped(title: str, length: int) -> list[str]:
    longest = max(length, _LONGEST_WORD)
    pieces = " ".join(" ".join(textwrap.wrap(word, longest)) for word in title.split())
    return textwrap.wrap(pieces, length, break_long_words=False)


def _fits(table: TextTable, line: float) -> bool:
    widths = _widths(table, line)
    return sum(widths) + _GAP * (len(widths) - 1) <= line


def _environment(table: TextTable, label: str) -> str:
    room = _USUAL_LINE if _fits(table, _USUAL_LINE) else _LONGEST_LINE
    widths = _widths(table, room)
    headings = list(map(_heading, table.header, widths))
    needed = sum(widths) + _GAP * (len(widths) - 1)
    size = next((size for size, line in _SIZES.items() if needed <= line), r"\scriptsize")
    depths = [[_width(c) / (w or 1) for c, w in zip(r, widths, strict=True)] for r in table.rows]
    wraps = [any(row[i] > 1 for row in depths) for i in range(len(widths))]
    kinds = "".join(
        f"p{{{width / room:.3f}\\linewidth}}" if wrapped else "r" if numeric else "l"
        for width, wrapped, numeric in zip(widths, wraps, numeric_columns(table), strict=True)
    )

    def line(cells: Sequence[str]) -> str:
        long = [_width(cell) > width for cell, width in zip(cells, widths, strict=True)]
        texts = (
            r"\raggedright " * wrapped + _cell(cell, width)
            for cell, width, wrapped in zip(cells, widths, long, strict=True)
        )
        # In a ragged cell, the usual end of a row only ends a line.
        return " & ".join(texts) + (r" \tabularnewline" if long[-1] else r" \\")

    height = max(map(len, headings))
    titles = zip(*([""] * (height - len(lines)) + lines for lines in headings), strict=True)
    head, body = [r"\toprule", *map(line, titles), r"\midrule"], list(map(line, table.rows))
    words = _breakable(" ".join([f"{table.title}.", *table.notes]), _USUAL_LINE / 2)
    caption = rf"\caption{{{words}}}\label{{tab:{label}}}"
    # The gaps take what room is left, up to LaTeX's usual.
    gap = min(1.3, _GAP + (_SIZES[size] - needed) / (len(widths) - 1))
    style = size + rf"\setlength{{\tabcolsep}}{{{max(gap, _GAP) / 2:.2f}em}}"
    if sum(math.ceil(max(row)) for row in depths) <= _LINES_IN_A_FLOAT:
        lines = [r"% Needs \usepackage{booktabs}.", r"\begin{table}[htbp]", r"\centering", caption]
        lines += [r"\smallskip" + style, rf"\begin{{tabular}}{{@{{}}{kinds}@{{}}}}", *head, *body]
        return "\n".join([*lines, r"\bottomrule", r"\end{tabular}", r"\end{table}", ""])
    lines = [r"% Needs \usepackage{booktabs,longtable}.", r"\begingroup" + style]
    lines += [r"\setlength{\LTcapwidth}{\linewidth}", rf"\begin{{longtable}}{{@{{}}{kinds}@{{}}}}"]
    lines += [caption + r" \\", *head, r"\endfirsthead", *head, r"\endhead"]
    lines += [r"\bottomrule", r"\endfoot", *body]
    return "\n".join([*lines, r"\end{longtable}", r"\endgroup", ""])


def _cell(cell: str, width: float) -> str:
    text = _breakable(cell, width)
    return rf"\textbf{{{text}}}" if isinstance(cell, Best) else text


def _breakable(text: str, width: float) -> str:
    """Escaped, with places to break any word that is wider than this."""
    return " ".join(
        r"\allowbreak{}".join(map(escaped, word)) if _width(word) > width else escaped(word)
        for word in unicodedata.normalize("NFC", text).split()
    )
