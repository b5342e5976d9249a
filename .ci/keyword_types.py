"""Write arqp_cli/api/keyword_types.py from the settings. Exit with 1 if that changes the file.

A type checker runs no code, so it needs the keywords of `minimize` written out.
"""

import subprocess
import sys
from pathlib import Path

from arqp_cli.api.options import SCIPY_NAMES
from arqp_cli.settings.record import OPTIONS

PATH = Path(__file__).parent.parent / "arqp_cli" / "api" / "keyword_types.py"
OWN_IN_A_FIT = "ftol", "gtol", "f_scale"
TEMPLATE = '''\
"""The settings as keywords, for editors and type checkers. `make lint` writes this file."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from os import PathLike
from pathlib import Path
from typing import Any, Literal, TypedDict

from ..core.variant import Variant


class CommonOptions(TypedDict, total=False):
    """None stands for the default."""

{common}

class Options(CommonOptions, total=False):
    """With those that `least_squares` takes by position."""

{rest}'''


def annotation(setting):
    """An editor offers the words of a `Literal`."""
    if not isinstance(setting.kind, tuple):
        return setting.annotation
    return f"Literal{list(setting.kind)} | {setting.annotation}"


def formatted(text):
    ruff = [sys.executable, "-m", "ruff", "format", "--stdin-filename", PATH]
    return subprocess.run(ruff, input=text, capture_output=True, text=True, check=True).stdout


def main():
    every = OPTIONS | {theirs: OPTIONS[ours] for theirs, ours in SCIPY_NAMES.items()}
    lines = {name: f"    {name}: {annotation(each)}\n" for name, each in every.items()}
    rest = "".join(lines.pop(name) for name in OWN_IN_A_FIT)
    text = formatted(TEMPLATE.format(common="".join(lines.values()), rest=rest))
    if not PATH.exists() or PATH.read_text(encoding="utf-8") != text:
        PATH.write_text(text, encoding="utf-8")
        sys.exit(f"{PATH.name} did not match the settings, and was written anew; commit it")


if __name__ == "__main__":
    main()
