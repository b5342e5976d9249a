"""List files and problem references: from text to checked targets."""

from __future__ import annotations

import itertools
import math
import os
import re
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from ..errors import ArqpWarning, InputError
from ..limits import MAX_LIST_BYTES
from ..peers.registry import is_reference
from ..problems.loading import find_entry, is_path, resolve
from ..problems.user.scripts import digest_of, sources
from ..runs.settings import Target
from .textfiles import header_words, read_lines, records

_HEADERS = {"problem", "problems", "name", "names", "problem name", "problem_name"}
_WORD = re.compile(r"[^\s,;=]+=[-+]?\d+,\d+(?:[eEdD][-+]?\d+)?(?![^\s,;])|[^\s,;]+")
_QUOTED_PATH = re.compile(r"""["'“]([^"'“”]+(?:\.py:\w+|\.sif))["'”]""", re.IGNORECASE)
_MAX_REPORTED = 200
_MAX_SIZES = 10_000


@dataclass
class _Mention:
    line: int
    name: str
    settings: list[str]


def parse_params(settings: Sequence[str], *, grid: bool = False) -> dict[str, str]:
    """For a `grid`, N=100 N=500 means N=100|500."""
    params: dict[str, str] = {}
    for setting in settings:
        key, equals, value = (part.strip() for part in setting.partition("="))
        if not (key and equals and value):
            raise InputError(f"a parameter is written NAME=VALUE, not {setting!r}")
        if any(re.fullmatch(r"[1-9]\d{0,2}(,\d{3}|\.000)", each) for each in value.split("|")):
            raise InputError(
                f"the separator in {setting} may mark decimals or thousands; leave it out"
            )
        value = value.replace(",", ".")
        if params.setdefault(key, value) != value:
            if not grid:
                raise InputError(f"the parameter {key} is given twice")
            params[key] += f"|{value}"
    return params


def target_for(name: str, source: str, params: Mapping[str, str], drop_bounds: bool) -> Target:
    """A CUTEst name, a path to a SIF file, or the user's `file.py:name`."""
    if is_reference(name):
        values = {key: _number(key, value) for key, value in params.items()}
        return Target(name, "user", values, digest=digest_of(*sources(name)))
    if name.endswith(".py"):
        raise InputError(f"name the problem in the file too, as {name}:problem")
    entry, values = resolve(name, source, params)
    digest = digest_of(Path(entry.path)) if entry.path else ""
    return Target(entry.name, entry.source, values, drop_bounds, None, digest, entry.defaults)


def _sized(name: str, source: str, params: Mapping[str, str], drop_bounds: bool) -> list[Target]:
    """A target for each combination of the values that `N=100|500` offers."""
    choices = [value.split("|") for value in params.values()]
    if math.prod(map(len, choices)) > _MAX_SIZES:
        raise InputError(
            f"{name} has more than {_MAX_SIZES:,} combinations of parameters; split it"
        )
    grid = (dict(zip(params, values, strict=True)) for values in itertools.product(*choices))
    return [target_for(name, source, values, drop_bounds) for values in grid]


def _number(key: str, text: str) -> int | float:
    try:
        return int(text) if re.fullmatch(r"[-+]?\d+", text) else float(text)
    except ValueError:
        raise InputError(f"the parameter {key} must be a number, not {text!r}") from None


def targets_of(
    words: Sequence[str], source: str, params: Mapping[str, str], drop_bounds: bool
) -> list[Target]:
    """The distinct problems that a command line names: in list files, or one by one."""
    found: list[Target] = []
    loose: list[str] = []
    for word in words:
        if path := _list_named(word):
            found += read_list(path, source, params, drop_bounds)
        elif is_reference(word) or is_path(word):
            loose.append(f'"{word}"')
        else:
            loose.append(word)
    mentions = _from_line(0, " ".join(loose))
    return distinct(found + _checked(mentions, None, source, params, drop_bounds))


def _list_named(word: str) -> Path | None:
    """A file of the user's; or one of the lists that come with arqp, wherever it is installed."""
    path = Path(word)
    if is_reference(word) or path.suffix.upper() in (".SIF", ".PY") or "=" in word:
        return path if path.is_file() and "=" in word and path.suffix != ".py" else None
    if path.exists() and not path.is_dir():
        return path
    home = Path(__file__).parent.parent
    for folder in (
        (home / "lists", home.parent / "problems") if path.parent.name in ("", "problems") else ()
    ):
        if path.suffix in ("", ".txt") and (shipped := folder / f"{path.stem}.txt").is_file():
            return shipped
    return path if path.suffix or path.parent.name else None


def read_list(
    path: Path, source: str, params: Mapping[str, str], drop_bounds: bool
) -> list[Target]:
    """The distinct problems of a list file. `params` applies where a line does not set it."""
    if not (found := _checked(_mentions(path, source), path, source, params, drop_bounds)):
        raise InputError(f"{path} names no problem")
    return distinct(found)


def _checked(
    mentions: Iterable[_Mention],
    path: Path | None,
    source: str,
    params: Mapping[str, str],
    drop_bounds: bool,
) -> list[Target]:
    targets, faults, seen = list[Target](), list[str](), set()
    for mention in mentions:
        if (key := (mention.name, *mention.settings)) in seen:
            continue
        seen.add(key)
        try:
            if _is_setting(mention.name):
                raise InputError(f"the parameter {mention.name} follows no problem")
            name = _beside(path, mention.name) if path else mention.name
            targets += _sized(
                name, source, {**params, **parse_params(mention.settings)}, drop_bounds
            )
        except InputError as error:
            faults.append(f"{path}, line {mention.line}: {error}" if path else str(error))
            if len(faults) == _MAX_REPORTED:
                faults.append("(the rest of the file was not checked)")
                break
    if faults:
        raise InputError("\n".join(faults))
    return targets


def _beside(listing: Path, name: str) -> str:
    """A path in a list is relative to that list."""
    joined = os.path.normpath(listing.parent / name)
    if is_reference(name) or (
        name.upper().endswith(".SIF") and (os.path.isfile(joined) or os.path.dirname(name))
    ):
        return (
            joined
            if os.path.dirname(joined) or is_reference(name) or os.path.isfile(joined)
            else name
        )
    # A file of this name in the working directory is not what the list means.
    return name[:-4] if name.upper().endswith(".SIF") else name


def distinct(targets: list[Target]) -> list[Target]:
    """The first of each set of targets that mean the same problem."""
    first: dict[tuple[object, ...], Target] = {}
    for target in targets:
        first.setdefault(target.instance, target)
    return list(first.values())


def _is_setting(word: str) -> bool:
    return "=" in word and not is_reference(word) and not word.upper().endswith(".SIF")


def _mentions(path: Path, source: str) -> Iterator[_Mention]:
    lines = [re.sub(r'"?#.*', "", line) for line in read_lines(path, MAX_LIST_BYTES)]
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
        yield from _from_line(i + 1, lines[i])


def _words(line: str) -> list[str]:
    """Quotes are dropped, but they keep a path with blanks in one piece."""
    words: list[str] = []
    for i, piece in enumerate(_QUOTED_PATH.split(line)):
        plain = re.sub(r"\s*([=|])\s*", r"\1", re.sub("[\"'“”]", " ", piece))
        words += [piece] if i % 2 else _WORD.findall(plain)
    return words


def _from_line(number: int, line: str) -> list[_Mention]:
    mentions: list[_Mention] = []
    for word in _words(line):
        if _is_setting(word) and mentions:
            mentions[-1].settings.append(word)
        else:
            mentions.append(_Mention(number, word, []))
    return mentions


def _from_table(path: Path, lines: list[str], header: int, source: str) -> Iterator[_Mention]:
    rows = records(path, lines, header)
    titles = [cell.strip() for cell in next(rows)[1]]
    for number, cells in rows:
        text: list[str] = []
        for title, cell in zip(titles + [""] * len(cells), cells, strict=False):
            if title.lower() in _HEADERS:
                text.insert(
                    0, f'"{cell}"' if is_reference(cell) or cell.upper().endswith(".SIF") else cell
                )
            elif title.lower() in ("params", "parameters", ""):
                text.append(cell)
            elif cell.strip() and text and title in _parameters_of(text[0], source):
                text.append(f"{title}={cell}")
        yield from _from_line(number, " ".join(text))


def _parameters_of(name: str, source: str) -> Mapping[str, object]:
    try:
        return find_entry(name, source).defaults
    except InputError:
        return {}


def _names_a_problem(line: str, source: str) -> bool:
    try:
        word = _words(line)[0]
        return is_reference(word) or word.upper().endswith(".SIF") or bool(find_entry(word, source))
    except (InputError, IndexError):
        return False


def _is_title(line: str, source: str) -> bool:
    """Prose, as opposed to names with a typing error."""
    words = _words(line)
    prose = re.search(r"[^\s,;] +[^\s,;]", line) and not line.isupper() and "=" not in line
    return bool(prose) and not any(_names_a_problem(word, source) for word in words[:20])
