"""The syntax of a list of problems: from its text to each name with its settings."""

from __future__ import annotations

import re
import warnings
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

from ...problems.loading import find_entry
from ...settings.choices import is_reference
from ...support.errors import ArqpWarning, InputError
from ...support.limits import MAX_LIST_BYTES
from .textfiles import header_words, read_lines, records

_HEADERS = {"problem", "problems", "name", "names", "problem name", "problem_name"}
_PATH_END = r"(?:\.py:\w+|\.sif)"
_MARKED = re.compile(
    rf"""
    (?<![^\s,;]) (?:
        ["“] (?P<double> [^"“”]{{1,4096}}{_PATH_END} ) ["”]
        | ' (?P<single> [^']{{1,4096}}{_PATH_END} ) '
        | (?P<bare> [^\s,;"'“#] [^\s,;"]{{0,4096}}{_PATH_END} ) (?![^\s,;#"])
    )
    | "?\#.*
    """,
    re.IGNORECASE | re.VERBOSE,
)
"""A path, in which a quote or a `#` is a letter like any other; or a comment."""
_WORD = re.compile(r"[^\s,;=]++=[-+]?\d++,\d++(?:[eEdD][-+]?\d+)?(?![^\s,;])|[^\s,;]+")


@dataclass
class Mention:
    """A problem as a line names it, not yet looked up."""

    line: int
    name: str
    settings: list[str]


def names_a_file(word: str) -> bool:
    return is_reference(word) or word.upper().endswith(".SIF")


def is_setting(word: str) -> bool:
    return "=" in word and not names_a_file(word)


def mentions_in(path: Path, source: str) -> Iterator[Mention]:
    lines = [_without_comment(line) for line in read_lines(path, MAX_LIST_BYTES)]
    used = [
        i for i, line in enumerate(lines) if line.strip(' \t,;"') and not line.startswith("sep=")
    ]
    header = next((i for i in used[:5] if _HEADERS & set(header_words(lines[i]))), None)
    if header is not None and not any(
        _names_a_problem(lines[i], source) for i in used if i < header
    ):
        yield from _from_table(path, lines, header, source)
        return
    if len(used) > 1 and _is_title(lines[used[0]], source):
        message = f"{path}, line {used[0] + 1}: read {lines[used[0]].strip()[:40]!r} as a title"
        warnings.warn(message, ArqpWarning, stacklevel=2)
        used = used[1:]
    for i in used:
        yield from mentions_among(i + 1, words_of(lines[i]))


def _without_comment(line: str) -> str:
    if "#" not in line:
        return line
    return _MARKED.sub(lambda found: found[0] if found.lastgroup else "", line)


def words_of(line: str) -> list[str]:
    """Quotes are dropped, but they keep a path with blanks in one piece."""
    words, done = [], 0
    for found in _MARKED.finditer(line) if "." in line else ():
        words += _plain_words(line[done : found.start()])
        words += [found[found.lastgroup]] if found.lastgroup else []
        done = found.end()
    return words + _plain_words(line[done:])


def _plain_words(text: str) -> list[str]:
    spaced = " ".join(re.sub("[\"'“”]", " ", text).split())
    return _WORD.findall(re.sub(r" ?([=|]) ?", r"\1", spaced))


def mentions_among(number: int, words: Iterable[str]) -> list[Mention]:
    mentions: list[Mention] = []
    for word in words:
        if is_setting(word) and mentions:
            mentions[-1].settings.append(word)
        else:
            mentions.append(Mention(number, word, []))
    return mentions


def _from_table(path: Path, lines: list[str], header: int, source: str) -> Iterator[Mention]:
    rows = records(path, lines, header)
    titles = [cell.strip() for cell in next(rows)[1]]
    for number, cells in rows:
        words: list[str] = []
        for title, cell in zip(titles + [""] * len(cells), map(str.strip, cells), strict=False):
            if title.lower() in _HEADERS:
                words[:0] = [cell] if names_a_file(cell) else words_of(cell)
            elif title.lower() in ("params", "parameters", ""):
                words += words_of(cell)
            elif cell and words and title in _parameters_of(words[0], source):
                words += words_of(f"{title}={cell}")
        yield from mentions_among(number, words)


def _parameters_of(name: str, source: str) -> Mapping[str, object]:
    try:
        return find_entry(name, source).defaults
    except InputError:
        return {}


def _names_a_problem(line: str, source: str) -> bool:
    try:
        word = words_of(line)[0]
        return names_a_file(word) or bool(find_entry(word, source))
    except (InputError, IndexError):
        return False


def _is_title(line: str, source: str) -> bool:
    """Prose, as opposed to names with a typing error."""
    words = words_of(line)
    prose = re.search(r"[^\s,;] ++[^\s,;]", line) and not line.isupper() and "=" not in line
    return bool(prose) and not any(_names_a_problem(word, source) for word in words[:20])
