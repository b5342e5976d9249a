"""From the problems that a command or a list file names to checked targets."""

from __future__ import annotations

import functools
import itertools
import math
import os
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from ...problems.loading import resolve
from ...settings.choices import is_reference
from ...settings.identity import Target
from ...support.errors import InputError
from ...support.limits import require_few_runs
from ...support.own_code import digest_of, sources, value_of
from ...support.paths import portable
from .list_syntax import Mention, is_setting, mentions_among, mentions_in, names_a_file, words_of

_MAX_REPORTED = 200
_MAX_SIZES = 10_000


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
        # A comma in a number is a decimal mark. In text it stays.
        value = re.sub(r"(^|(?<=\|))([-+]?\d*),(?=\d+([eEdD][-+]?\d+)?(\||$))", r"\2.", value)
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
        return lambda params: replace(own, params={k: _param_value(v) for k, v in params.items()})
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


def _param_value(text: str) -> Any:
    """Return a model file's parameter: a number, a truth value, None, or else text."""
    value = value_of(text)
    return value if value is None or isinstance(value, int | float | str) else text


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
    for are_paths, group in itertools.groupby(others, names_a_file):
        alike = list(group)
        loose += alike if are_paths else words_of(" ".join(alike))
    origins = [(path, mentions_in(path, source)) for path in paths.values() if path]
    counted = _within_limit([*origins, (None, mentions_among(0, loose))], params, runs_each)
    found: list[Target] = []
    for path, mentions in counted:
        if path and not mentions:
            raise InputError(f"{path} names no problem")
        found += _checked(mentions, path, source, params, drop_bounds)
    return distinct(found)


def _within_limit(
    origins: Iterable[tuple[Path | None, Iterable[Mention]]],
    params: Mapping[str, str],
    runs_each: int,
) -> list[tuple[Path | None, list[Mention]]]:
    """Return each list's distinct mentions, unless they make too many runs to look them up."""
    found, runs = [], 0
    for path, mentions in origins:
        kept: dict[tuple[str, ...], Mention] = {}
        for mention in mentions:
            if kept.setdefault((mention.name, *mention.settings), mention) is mention:
                values = {**params, **dict(each.partition("=")[::2] for each in mention.settings)}
                sizes = math.prod(value.count("|") + 1 for value in values.values())
                # A line with too many combinations gets an error of its own.
                runs += runs_each * (sizes if sizes <= _MAX_SIZES else 1)
                require_few_runs(runs)
        found.append((path, list(kept.values())))
    return found


def _list_named(word: str) -> Path | None:
    """A file of the user's; or one of the lists that come with arqp, wherever it is installed."""
    path = Path(word)
    if (
        names_a_file(word)
        or path.suffix.lower() == ".py"
        or ("=" in word and not os.path.isfile(word))
    ):
        return None
    if path.exists() and not path.is_dir():
        return path
    home = Path(__file__).parents[2]
    for folder in (
        (home / "lists", home.parent / "problems") if path.parent.name in ("", "problems") else ()
    ):
        if path.suffix in ("", ".txt") and (shipped := folder / f"{path.stem}.txt").is_file():
            return shipped
    return path if path.suffix or path.parent.name else None


def _checked(
    mentions: Iterable[Mention],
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
            if is_setting(mention.name):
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
    if is_reference(name) or (
        names_a_file(name) and (os.path.dirname(name) or os.path.isfile(joined))
    ):
        return joined
    # A file of this name in the working directory is not what the list means.
    return name[:-4] if names_a_file(name) else name


def distinct(targets: list[Target]) -> list[Target]:
    """The first of each set of targets that mean the same problem."""
    first: dict[tuple[object, ...], Target] = {}
    for target in targets:
        first.setdefault(target.instance, target)
    return list(first.values())
