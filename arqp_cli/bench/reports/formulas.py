"""Mathematics in a label, on request.

A name is wrapped, escaped and put into sentences before it is shown. So each formula travels as
one character of Unicode's private use area, which each output replaces last. All other text, with
any dollars in it, stays text.
"""

from __future__ import annotations

import re
from collections.abc import Callable

from ...support.errors import InputError

_FILLER = "\U000f0000"
"""Follows a formula's character, and gives it about its printed length."""
_MARK = re.compile(f"[{_FILLER}-\U000ffffd]")
_sources = [""]
"""The formulas so far, by their character's place after the filler."""


def with_formulas(label: str) -> str:
    """Return the label with a character for each `$...$`. `\\$` is a dollar."""
    from matplotlib.mathtext import MathTextParser

    pieces = re.split(r"(?<!\\)\$", label)
    if len(pieces) % 2 == 0:
        raise InputError(f"--label {label!r} has a $ that no other closes; write \\$ for a dollar")
    for i, source in enumerate(pieces):
        if i % 2 == 0 or not source.strip():
            pieces[i] = source.replace(r"\$", "$")
            continue
        try:
            MathTextParser("path").parse(f"${source}$")
        except ValueError as error:
            cause = str(error).strip().splitlines()[-1].partition(": ")[2].partition(", found")[0]
            raise InputError(f"--label: ${source}$ cannot be typeset. {cause}") from None
        if source not in _sources:
            _sources.append(source)
        length = len(re.sub(r"\\[A-Za-z]+", "x", re.sub(r"[{}_^ ]|\\math\w+", "", source)))
        pieces[i] = chr(ord(_FILLER) + _sources.index(source)).ljust(length, _FILLER)
    return "".join(pieces)


def is_formula(character: str) -> bool:
    return 0 <= ord(character) - ord(_FILLER) < len(_sources) > 1


def typeset(text: str, write: Callable[[str], str] = "${}$".format) -> str:
    """Return the text with each formula as `write` makes it from its source."""

    def replace(found: re.Match[str]) -> str:
        if not is_formula(found[0]):
            return found[0]
        return "" if found[0] == _FILLER else write(_sources[ord(found[0]) - ord(_FILLER)])

    return _MARK.sub(replace, text)
