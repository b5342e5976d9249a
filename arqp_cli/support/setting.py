"""A setting is declared once, as a dataclass field.

Its flag, its Python keyword, its column, and its text in `--help`, `help()` and the manual's
reference all follow from that.
"""

from __future__ import annotations

from dataclasses import field, fields
from typing import Any, NamedTuple

METHOD, PROBLEM, ORACLE, LIMITS = "Method", "Problem", "Oracle", "Limits"
LONG_RUNS, CONSTANTS = "Long runs", "The paper's constants"
HEADINGS = METHOD, PROBLEM, ORACLE, LIMITS, LONG_RUNS, CONSTANTS
"""The groups in which settings are listed, in order."""


class Setting(NamedTuple):
    """The type, description and default of one setting."""

    kind: type | tuple[str, ...]
    """int, float, bool, str or Path, or the words to choose from."""
    help: str
    heading: str = CONSTANTS
    default: Any = None
    """None if there is none, or if it depends on other settings."""
    shown: str = ""
    """The default in words, where `default` does not tell it all."""
    details: str = ""
    """What `help()` and the reference add to `help`. `--help` stays short without it."""
    each: bool = False
    """Whether it takes a list, such as a value for each order."""
    also: str = ""
    """The annotation of what Python takes beside `kind`."""
    has_flag: bool = True

    @property
    def default_text(self) -> str:
        if self.shown or self.default is None:
            return self.shown or "none"
        return f"{self.default:g}" if isinstance(self.default, float) else str(self.default)

    @property
    def summary(self) -> str:
        """`help`, after the words to choose from, if there are any."""
        if isinstance(self.kind, tuple):
            return f"{' | '.join(self.kind)}. {self.help}"
        return self.help

    @property
    def description(self) -> str:
        default = "" if self.kind is bool else f"Default: {self.default_text}."
        return " ".join(filter(None, (self.summary, self.details, default)))

    @property
    def annotation(self) -> str:
        """The type of its Python keyword. None stands for the default."""
        name = "str" if isinstance(self.kind, tuple) else self.kind.__name__
        several = f"Sequence[{name}]" if self.each else ""
        return " | ".join(filter(None, (name, several, self.also, "None")))


def setting(*args: Any, **named: Any) -> Any:
    """The dataclass field for a `Setting`."""
    return field(metadata={"setting": Setting(*args, **named)})


def settings_of(owner: Any) -> dict[str, Setting]:
    return {each.name: each.metadata["setting"] for each in fields(owner) if each.metadata}
