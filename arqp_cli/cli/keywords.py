"""`--option`: keywords for the user's solver or variant."""

from __future__ import annotations

import itertools
import math
import warnings
from collections.abc import Iterable, Sequence
from typing import Any

from ..engine.setting import METHOD
from ..errors import ArqpWarning, InputError
from ..limits import require_few_runs
from ..peers.keywords import options_text, parse_options, unknown_option
from ..runs.plan import method_for
from . import options

option_flag = options.flag(
    "--option",
    "keywords",
    heading=METHOD,
    multiple=True,
    metavar="NAME=VALUE",
    help="A keyword for your variant or solver. In a sweep, repeating a name makes a grid.",
)


def with_options(chosen: dict[str, Any], words: Sequence[str]) -> dict[str, Any]:
    """Add the options to the settings of a command that makes no grid."""
    if not words:
        return chosen
    found = _parsed(words, [method_for(chosen).reference])
    for name in (name for name, values in found.items() if len(values) > 1):
        raise options.repeated(f"--option {name}")
    return chosen | {"options": options_text({name: each[0] for name, each in found.items()})}


def choices(words: Sequence[str], references: Iterable[str], limit: float) -> dict[str, list[str]]:
    """Return for each solver or variant every combination of the options that it takes."""
    from ..sweeps.pool import keywords_in

    files = sorted(set(references) - {""})
    found = _parsed(words, files)
    named = keywords_in(files, limit)
    taken = {key: set(found) if names is None else names for key, names in named.items()}
    for key in (key for key in files if named[key] is None and len(files) > 1):
        message = f"{key} does not limit its keywords, so it gets each --option: {', '.join(found)}"
        warnings.warn(message, ArqpWarning, stacklevel=2)
    if unknown := found.keys() - set().union(*taken.values()):
        raise InputError(unknown_option(min(unknown), taken))
    grids = {key: {name: found[name] for name in found if name in taken[key]} for key in files}
    return {key: _combinations(grid) for key, grid in grids.items()}


def _combinations(grid: dict[str, list[str]]) -> list[str]:
    require_few_runs(math.prod(map(len, grid.values())))
    every = itertools.product(*grid.values())
    return [options_text(dict(zip(grid, values, strict=True))) for values in every]


def _parsed(words: Sequence[str], references: Sequence[str]) -> dict[str, list[str]]:
    found = parse_options(words)
    if not any(references):
        raise InputError(
            "--option gives a keyword to your own --variant FILE.py:CLASS or "
            "--solver FILE.py:FUNCTION, and neither is named"
        )
    return found
