"""A setting is declared once, as a dataclass field. Its flag, column and help follow from that."""

from __future__ import annotations

from dataclasses import field, fields
from typing import Any, NamedTuple

METHOD, PROBLEM, ORACLE, LIMITS = "Method", "Problem", "Oracle", "Limits"
CONSTANTS = "The paper's constants"
"""The headings under which `--help` lists the flags."""


class Setting(NamedTuple):
    """The type, help and default of one setting."""

    kind: type | tuple[str, ...]
    """int, float or bool, or the words to choose from."""
    help: str
    heading: str = CONSTANTS
    default: Any = None
    """None if there is none, or if it depends on other settings."""
    shown: str = ""
    """The default in words, where `default` does not tell it all."""
    each: bool = False
    """Whether it takes a list, such as a value for each order."""
    later: bool = False
    """True for a setting that format 1 began without. At its default it leaves a run's identity
    as it was, so older tables still resume."""


def setting(*args: Any, **named: Any) -> Any:
    """The dataclass field for a `Setting`."""
    made = Setting(*args, **named)
    return field(metadata={"setting": made}, repr=not made.later)


def settings_of(owner: Any) -> dict[str, Setting]:
    return {each.name: each.metadata["setting"] for each in fields(owner) if each.metadata}
