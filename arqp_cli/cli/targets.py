"""Load the problem that a command names, with progress."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from ..system import output_to_stderr
from .progress import progress

if TYPE_CHECKING:
    from ..runs.runner import Instance
    from ..runs.settings import Target


def load_target(target: Target, x0: Path | None) -> tuple[Target, Instance]:
    """The target with its start from the file `x0`, and the loaded problem with that start."""
    from ..files.starts import read_start
    from ..problems.base import as_start
    from ..runs.runner import load

    with output_to_stderr(), progress(f"loading {target.label}"):
        instance = load(target)
    if x0 is None:
        return target, instance
    target = replace(target, x0=read_start(x0, len(instance.x0)))
    return target, instance._replace(x0=as_start(target.x0), own_start=True)
