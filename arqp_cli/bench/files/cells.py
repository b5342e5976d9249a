"""How a row's values are written as text, and read back. No numerics are imported here."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable
from typing import Any

from ...support.text import one_line

_FORMULA_STARTS = ("=", "+", "-", "@", "'")
NO_VALUE = ("nan", "na", "n/a", "#n/a")
"""How pandas, R and spreadsheets may write an empty cell."""
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")


class Verbatim(str):
    """A title or a cell of a column that the user added, which is written back as it was."""


def to_cell(value: Any) -> str:
    if isinstance(value, Verbatim):
        return value
    if isinstance(value, str):
        # One line for each row; and a spreadsheet must not take text for a formula.
        text = one_line(value)
        return "'" + text if text.startswith(_FORMULA_STARTS) else text
    if isinstance(value, tuple | list):
        return " ".join(to_cell(item) or "nan" for item in value)
    if isinstance(value, float):
        return repr(float(value)) if math.isfinite(value) else ""
    return "" if value is None else str(value)


def from_cell(text: str, kind: type) -> Any:
    """The inverse of `to_cell`, which also reads decimal commas. Raises ValueError.

    A cell that says it has no value is NaN, also among whole numbers.
    """
    text = text.strip()
    if kind is str:
        text = one_line(text)
        return text[1:] if text.startswith("'") and text[1:].startswith(_FORMULA_STARTS) else text
    if not text:
        return None
    parts = ["nan"] if text.lower() in NO_VALUE else text.split()
    numbers = tuple(float(part.replace(",", ".")) for part in parts)
    if kind is tuple:
        return tuple(
            int(part) if part.isdigit() and math.isfinite(v) else v
            for v, part in zip(numbers, parts, strict=True)
        )
    (number,) = numbers
    if not math.isfinite(number):
        return number
    if kind is int and (not number.is_integer() or may_be_thousands(text)):
        raise ValueError(text)
    return kind(number)


def may_be_thousands(text: str) -> bool:
    """1,000 and 1.000 are one in some places and a thousand in others."""
    return bool(_GROUPED.fullmatch(text.strip()))


def decimal_marks(cells: Iterable[str]) -> frozenset[str]:
    """The marks that some of a column's cells use for decimals beyond doubt, as 12.5 does."""
    found = (re.fullmatch(r"\d+([.,])\d+", c.strip()) for c in cells if not may_be_thousands(c))
    return frozenset(match[1] for match in found if match)


def to_json(value: Any) -> Any:
    """Strict JSON has no NaN or infinity."""
    if isinstance(value, dict):
        return {key: to_json(item) for key, item in value.items()}
    if isinstance(value, tuple | list):
        return [to_json(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
