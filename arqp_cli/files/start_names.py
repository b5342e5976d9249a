"""Take the names off a starting point that has one value on each line.

A name is any text with a letter in it, such as `α`, `k-on`, `x[1]` or `rate constant (1/s)`.
"""

from __future__ import annotations

import re
from typing import NamedTuple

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
