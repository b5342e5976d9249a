"""Estimate the work and the memory that a SIF file's data part takes, before it is built."""

from __future__ import annotations

import contextlib
from collections.abc import Iterable, Mapping

from ...errors import InputError
from ...limits import require_memory
from .cards import Card, Section, reading
from .parameters import Action, Body, Interpreter, require_few_passes, trips_of

_BYTES_PER_NAME, _BYTES_PER_ENTRY, _BYTES_PER_VALUE = 195, 63, 100
"""Measured. The peak while building, for a name, an entry of a matrix, and a value in a vector."""
_NAMING = ("VARIABLES", "GROUPS", "ELEMENT USES")
_VECTORS = ("CONSTANTS", "BOUNDS", "START POINT")
_UNREAD = ("RANGES", "OBJECT BOUND")


def require_room(
    sections: Iterable[Section], chosen: Mapping[str, int | float], share: float = 1.0
) -> None:
    """Refuse a file whose loops run too often at these parameters, or store too much.

    Another reader may need only a `share` of the memory that ours takes.
    """
    survey = _Survey(chosen)
    # A fault in the file, and any warning, is left to the real reading.
    with contextlib.suppress(InputError), reading(None):
        for section in sections:
            survey.add(section)
    require_memory(share * min(survey.size, 10**30), "building it")
    require_few_passes(survey.passes)


class _Survey(Interpreter):
    """Carries out the first pass of each loop, and the middle one for all the others.

    That is exact where an inner loop's length is linear in the outer index. A name that is the same
    in every pass is new only in the first, and so counts once.
    """

    def __init__(self, chosen: Mapping[str, int | float]) -> None:
        super().__init__(chosen)
        self.size = 0
        self._names: set[tuple[str, str]] = set()

    def add(self, section: Section) -> None:
        self.run(section.cards, lambda card: self._counter(section.name, card))

    def perform(self, body: Body) -> None:
        for _, action in body:
            # A skipped pass may leave a parameter unset. The real reading names the true faults.
            with contextlib.suppress(ArithmeticError, ValueError):
                action()

    def repeat(self, index: str, values: range, body: Body) -> None:
        self.passes += (trips := trips_of(values))
        for place, weight in ((0, 1), (trips // 2, trips - 1))[: min(trips, 2)]:
            passes, size, self.integers[index] = self.passes, self.size, values[place]
            self.perform(body)
            self.passes = passes + weight * (self.passes - passes)
            self.size = size + weight * (self.size - size)

    def _counter(self, section: str, card: Card) -> Action | None:
        """Return what adds the memory that one pass through this card takes."""
        if section in _UNREAD:
            return None
        owner = self.name(card.f2, card.code[:1] in ("X", "Z"))
        entries = bool(card.f3) + bool(card.f5 and card.code[:1] != "Z")
        size = entries * (_BYTES_PER_VALUE if section in _VECTORS else _BYTES_PER_ENTRY)

        def count() -> None:
            self.size += size
            if section in _NAMING and (name := (section, owner())) not in self._names:
                self._names.add(name)
                self.size += _BYTES_PER_NAME

        return count
