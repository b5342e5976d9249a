"""What is known of a problem without building it."""

from __future__ import annotations

import contextlib
import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

from ..support.errors import InputError

Params = dict[str, int | float]

ONLY_BOUNDS = "arqp takes no constraints but bounds on the variables"
_LISTED = re.compile(r"^[#* ] ?[IR]E (\S+) +(\S+) +\$-PARAMETER", re.MULTILINE)


@dataclass(frozen=True)
class Entry:
    name: str
    source: str
    kind: str
    """unconstrained, bounded or constrained."""
    n: int | None
    """The size at the default parameters, if the index has it."""
    classification: str = ""
    defaults: Params = field(default_factory=dict)
    listed: dict[str, list[int | float]] = field(default_factory=dict)
    """The values that the SIF file suggests for each parameter."""
    description: str = ""
    path: str = ""
    """Its SIF file, if it is read from one."""

    def checked(self, params: Mapping[str, object]) -> Params:
        """`params` with the problem's own spelling, order and number types."""
        names = {name.upper(): name for name in self.defaults}
        given: Params = {}
        for key, value in params.items():
            name = names.get(str(key).upper())
            if name is None:
                known = f"it has {', '.join(self.defaults)}" if self.defaults else "it has none"
                raise InputError(f"{self.name} has no parameter {key}; {known}")
            try:
                number = float(str(value).upper().replace("D", "E"))
            except ValueError:
                number = math.nan
            whole = isinstance(self.defaults[name], int)
            if not math.isfinite(number) or (whole and not number.is_integer()):
                kind = "a whole number" if whole else "a finite number"
                raise InputError(f"{self.name}: {name} must be {kind}, not {value!r}")
            given[name] = int(number) if whole else number
        return {name: given[name] for name in self.defaults if name in given}


def refuse_crossed(lower: Iterable[float], upper: Iterable[float]) -> None:
    """Variables are numbered from 1, as the problem declares them, with the fixed ones."""
    for number, (low, high) in enumerate(zip(lower, upper, strict=True), start=1):
        if low > high:
            advice = "; in SIF, x ≥ 0 unless a BOUNDS card says otherwise" if low == 0 else ""
            raise InputError(
                f"the bounds of variable {number} are crossed: "
                f"its lower bound {low:.12g} exceeds its upper bound {high:.12g}{advice}"
            )


def spelling_key(name: str) -> str:
    """Equal for names that differ by case or a .SIF suffix."""
    return name.strip().upper().removesuffix(".SIF")


def cutest_spelling(name: str) -> str:
    """S2MPJ writes n before a leading digit, and m, p, t and d for -, +, * and /."""
    return re.sub(r"^n(?=\d)", "", name).translate(str.maketrans("mptd", "-+*/")).upper()


def spellings(name: str) -> set[str]:
    return {name.upper(), cutest_spelling(name)}


def listed_values(text: str, defaults: Params) -> dict[str, list[int | float]]:
    """The values on a file's $-PARAMETER cards, also those that are comments."""
    found = {name: {value} for name, value in defaults.items()}
    for name, value in _LISTED.findall(text):
        with contextlib.suppress(KeyError, ValueError, OverflowError):
            found[name].add(type(defaults[name])(float(value.upper().replace("D", "E"))))
    return {name: sorted(values) for name, values in found.items()}
