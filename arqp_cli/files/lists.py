"""List files and problem references: from text to checked targets."""

from __future__ import annotations

import functools
import itertools
import math
import os
import re
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from ..errors import ArqpWarning, InputError
from ..limits import MAX_LIST_BYTES, require_few_runs
from ..paths import portable
from ..peers.registry import is_reference
from ..problems.loading import find_entry, resolve
from ..problems.user.scripts import digest_of, sources
from ..runs.settings import Target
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
            raise InputError(f"a parameter is written NAME=VALUE, not {setting[:60]!r}")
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
    return _maker(name, source, drop_bounds)(params)


def _maker(name: str, source: str, drop_bounds: bool) -> Callable[[Mapping[str, str]], Target]:
    """Return what makes this problem's target from parameters. Its files are read only once."""
    if is_reference(name):
        own = Target(portable(name), "user", digest=digest_of(*sources(name)))
        return lambda params: replace(own, params={k: _number(k, v) for k, v in params.items()})
    if name.endswith(".py"):
        raise InputError(f"name the problem in the file too, as {name}:problem")
    entry, _ = resolve(name, source, {})
    digest = digest_of(Path(entry.path)) if entry.path else ""
    named = Target(entry.name, entry.source, {}, drop_bounds, None, digest, entry.defaults)
    return lambda params: replace(named, params=entry.checked(params))


def _combinations(name: str, params: Mapping[str, str]) -> Iterator[dict[str, str]]:
    """Yield each combination of the values that `N=100|500` offers."""
    choices = [value.split("|") for value in params.values()]
    if math.prod(map(len, choices)) > _MAX_SIZES:
        raise InputError(
            f"{name} has more than {_MAX_SIZES:,} combinations of parameters; split it"
        )
    return (dict(zip(params, values, strict=True)) for values in itertools.product(*choices))


def _number(key: str, text: str) -> int | float:
    try:
        return int(text) if re.fullmatch(r"[-+]?\d+", text) else float(text)
    except ValueError:
        raise InputError(f"the parameter {key} must be a number, not {text!r}") from None


def targets_of(
    words: Sequence[str],
    source: str,
    params: Mapping[str, str],
    drop_bounds: bool,
    runs_each: int = 1,
) -> list[Target]:
    """Return the distinct problems that a command line names: in list files, or one by one.

    `params` applies where a line does not set it. A sweep makes `runs_each` runs of each problem.
    """
    paths = {word: _list_named(word) for word in words}
    loose: list[str] = []
    # The shell has already taken the quotes off a path, which is therefore one word as it is.
    others = (word for word in words if not paths[word])
    for are_paths, group in itertools.groupby(others, _is_file):
        alike = list(group)
        loose += alike if are_paths else _words(" ".join(alike))
    origins = [(path, _mentions(path, source)) for path in paths.values() if path]
    counted = _within_limit([*origins, (None, _from_words(0, loose))], params, runs_each)
    found: list[Target] = []
    for path, mentions in counted:
        if path and not mentions:
            raise InputError(f"{path} names no problem")
        found += _checked(mentions, path, source, params, drop_bounds)
    return distinct(found)


def _within_limit(
    origins: Iterable[tuple[Path | None, Iterable[_Mention]]],
    params: Mapping[str, str],
    runs_each: int,
) -> list[tuple[Path | None, list[_Mention]]]:
    """Return each list's distinct mentions, unless they make too many runs to look them up."""
    found, runs = [], 0
    for path, mentions in origins:
        kept: dict[tuple[str, ...], _Mention] = {}
        for mention in mentions:
            if kept.setdefault((mention.name, *mention.settings), mention) is mention:
                values = {**params, **dict(each.partition("=")[::2] for each in mention.settings)}
                sizes = math.prod(value.count("|") + 1 for value in values.values())
                # A line with too many combinations gets an error of its own.
                runs += runs_each * (sizes if sizes <= _MAX_SIZES else 1)
                require_few_runs(runs)
        found.append((path, list(kept.values())))
    return found


def _is_file(word: str) -> bool:
    return is_reference(word) or word.upper().endswith(".SIF")


def _list_named(word: str) -> Path | None:
    """A file of the user's; or one of the lists that come with arqp, wherever it is installed."""
    path = Path(word)
    if _is_file(word) or path.suffix.lower() == ".py" or ("=" in word and not os.path.isfile(word)):
        return None
    if path.exists() and not path.is_dir():
        return path
    home = Path(__file__).parent.parent
    for folder in (
        (home / "lists", home.parent / "problems") if path.parent.name in ("", "problems") else ()
    ):
        if path.suffix in ("", ".txt") and (shipped := folder / f"{path.stem}.txt").is_file():
            return shipped
    return path if path.suffix or path.parent.name else None


def _checked(
    mentions: Iterable[_Mention],
    path: Path | None,
    source: str,
    params: Mapping[str, str],
    drop_bounds: bool,
) -> list[Target]:
    targets, faults = list[Target](), list[str]()

    @functools.cache
    def maker(name: str) -> Callable[[Mapping[str, str]], Target]:
        return _maker(_beside(path, name) if path else name, source, drop_bounds)

    for mention in mentions:
        try:
            if _is_setting(mention.name):
                raise InputError(f"the parameter {mention.name[:60]} follows no problem")
            grid = _combinations(mention.name, {**params, **parse_params(mention.settings)})
            targets += map(maker(mention.name), grid)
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
    is_rooted = name.startswith("~/")
    joined = name if is_rooted else os.path.normpath(listing.parent / name)
    if is_reference(name) or (_is_file(name) and (os.path.dirname(name) or os.path.isfile(joined))):
        return joined
    # A file of this name in the working directory is not what the list means.
    return name[:-4] if _is_file(name) else name


def distinct(targets: list[Target]) -> list[Target]:
    """The first of each set of targets that mean the same problem."""
    first: dict[tuple[object, ...], Target] = {}
    for target in targets:
        first.setdefault(target.instance, target)
    return list(first.values())


def _is_setting(word: str) -> bool:
    return "=" in word and not _is_file(word)


def _mentions(path: Path, source: str) -> Iterator[_Mention]:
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
        yield from _from_words(i + 1, _words(lines[i]))


def _without_comment(line: str) -> str:
    if "#" not in line:
        return line
    return _MARKED.sub(lambda found: found[0] if found.lastgroup else "", line)


def _words(line: str) -> list[str]:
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


def _from_words(number: int, words: Iterable[str]) -> list[_Mention]:
    mentions: list[_Mention] = []
    for word in words:
        if _is_setting(word) and mentions:
            mentions[-1].settings.append(word)
        else:
            mentions.append(_Mention(number, word, []))
    return mentions


def _from_table(path: Path, lines: list[str], header: int, source: str) -> Iterator[_Mention]:
    rows = records(path, lines, header)
    titles = [cell.strip() for cell in next(rows)[1]]
    for number, cells in rows:
        words: list[str] = []
        for title, cell in zip(titles + [""] * len(cells), map(str.strip, cells), strict=False):
            if title.lower() in _HEADERS:
                words[:0] = [cell] if _is_file(cell) else _words(cell)
            elif title.lower() in ("params", "parameters", ""):
                words += _words(cell)
            elif cell and words and title in _parameters_of(words[0], source):
                words += _words(f"{title}={cell}")
        yield from _from_words(number, words)


def _parameters_of(name: str, source: str) -> Mapping[str, object]:
    try:
        return find_entry(name, source).defaults
    except InputError:
        return {}


def _names_a_problem(line: str, source: str) -> bool:
    try:
        word = _words(line)[0]
        return _is_file(word) or bool(find_entry(word, source))
    except (InputError, IndexError):
        return False


def _is_title(line: str, source: str) -> bool:
    """Prose, as opposed to names with a typing error."""
    words = _words(line)
    prose = re.search(r"[^\s,;] ++[^\s,;]", line) and not line.isupper() and "=" not in line
    return bool(prose) and not any(_names_a_problem(word, source) for word in words[:20])
