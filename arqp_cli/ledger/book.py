"""The one door through which a run calls a problem's code."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from enum import StrEnum
from typing import Any

from ..taylor.matrices import Array
from ..taylor.region import FREE, Region


class Purpose(StrEnum):
    METHOD = "method"
    """What the solver asked for, with the differences that it takes."""
    INSPECTION = "inspection"
    """A look for noise, or for a derivative that is wrong."""
    AUDIT = "audit"
    REPORT = "report"
    """True values for the result."""


_OF_THE_RUN = (Purpose.METHOD, Purpose.INSPECTION)


class Book:
    def __init__(self, users_code: bool, region: Region = FREE) -> None:
        self.region = region
        self._counted = tuple(Purpose) if users_code else _OF_THE_RUN
        self.entries: Counter[tuple[Purpose, int]] = Counter()
        """The calls, by purpose and order."""

    @property
    def calls(self) -> Counter[int]:
        """By order. The user's own counter sees every call, so for their code all count."""
        found = Counter[int]()
        for (purpose, order), count in self.entries.items():
            found[order] += count * (purpose in self._counted)
        return found

    def call(
        self,
        purpose: Purpose,
        orders: tuple[int, ...],
        function: Callable[..., Any],
        x: Array,
        *rest: Any,
    ) -> Any:
        """function(x, *rest), which counts as one call of each of these orders."""
        if not self.region.contains(x):
            raise AssertionError(f"a call for the purpose '{purpose}' would leave the bounds")
        for order in orders:
            self.entries[purpose, order] += 1
        return function(x, *rest)
