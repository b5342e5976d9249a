"""Integer and real parameters, indexed names and do-loops.

Each card is turned once into a small function, which a loop then calls many times. A dry run of the
loops estimates the work and the memory that the data part takes, before it is built.
"""

from __future__ import annotations

import contextlib
import math
import operator
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

from ...support.errors import InputError
from ...support.limits import MAX_SIF_PASSES, require_memory
from .cards import Card, Section, reading, warn_of_file

Action = Callable[[], object]
Body = list[tuple[Card, Action]]
Name = Callable[[], str]

_FUNCTIONS: dict[str, Callable[[float], float]] = {
    **{name.upper(): getattr(math, name) for name in ("sqrt", "exp", "log", "log10")},
    **{name.upper(): getattr(math, name) for name in ("sin", "cos", "tan")},
    **{f"ARC{name.upper()}": getattr(math, f"a{name}") for name in ("sin", "cos", "tan")},
    **{f"HYP{name.upper()}": getattr(math, f"{name}h") for name in ("sin", "cos", "tan")},
    "ABS": abs,
}
_NAME_WIDTH = 10
_LARGEST_INTEGER = 2**63
_ARITHMETIC = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv}
_WITH_NUMBER = {"A": "+", "S": "-", "M": "*", "D": "/"}
"""The number in field 4 is the left operand."""


class Named(dict[str, Any]):
    """A table whose missing entry is a mistake in the file."""

    def __init__(self, what: str) -> None:
        self._what, self._warned = what, False

    def __missing__(self, name: str) -> Any:
        # The Fortran decoder refuses a name that is out of line, but its meaning is not in doubt.
        shifted = (" " * blanks + name.lstrip() for blanks in range(_NAME_WIDTH))
        if len(meant := [other for other in shifted if other in self]) == 1:
            if not self._warned:
                warn_of_file(
                    f"the {self._what} {name!r} is read as {meant[0]!r}; mind leading blanks"
                )
            self._warned = True
            return self[meant[0]]
        raise InputError(f"there is no {self._what} named {name!r}")


class _Integers(Named):
    def __missing__(self, name: str) -> Any:
        # The report wants even 1 declared as a parameter, but its meaning is not in doubt.
        return int(name) if re.fullmatch(" *-?[0-9]+", name) else super().__missing__(name)


def _quotient(a: int, b: int) -> int:
    """Fortran's, which rounds towards zero."""
    return a // b if (a < 0) == (b < 0) else -(-a // b)


def _product(a: int, b: int) -> int:
    if abs(a * b) >= _LARGEST_INTEGER:
        raise OverflowError("an integer overflows")
    return a * b


def is_settable(card: Card) -> bool:
    return card.code in ("IE", "RE") and "$-PARAMETER" in card.text[24:]


def trips_of(values: range) -> int:
    """Return the length of a range, even of one that is too long for `len`."""
    return max(0, -((values.start - values.stop) // values.step))


def require_few_passes(passes: int) -> None:
    if passes > MAX_SIF_PASSES:
        raise InputError(f"its loops would run more than the limit of {MAX_SIF_PASSES:,} times")


class Interpreter:
    def __init__(self, chosen: Mapping[str, int | float]) -> None:
        """`chosen` replaces the values of the cards that are marked $-PARAMETER."""
        self._chosen = chosen
        self.integers, self.reals = _Integers("integer parameter"), Named("real parameter")
        self.passes = 0

    def name(self, text: str, indexed: bool = True) -> Name:
        """X(I,J) stands for X3,4 when I is 3 and J is 4. Text after a blank is ignored."""
        found = re.fullmatch(r"([^(]*)\(([^)]*)\)?(\S*).*", text) if indexed else None
        if not found:
            return lambda: text
        indices, integers = [i.rstrip() for i in found[2].split(",") if i.strip()], self.integers
        head, tail = (part.replace("%", "%%") for part in (found[1], found[3]))
        form = head + ",".join(["%d"] * len(indices)) + tail
        if not indices:
            return lambda: form % ()
        values = operator.itemgetter(*indices)
        return lambda: form % values(integers)

    def real(self, text: str, indexed: bool = True) -> Callable[[], float]:
        name, reals = self.name(text, indexed), self.reals
        return lambda: reals[name()]

    def run(self, cards: list[Card], compile_card: Callable[[Card], Action | None]) -> None:
        """Carry out one section. `compile_card` serves the cards that are special to it."""
        for card, action in self._block(iter(cards), compile_card, []):
            self.perform([(card, action)])

    def _block(
        self,
        cards: Iterator[Card],
        compile_card: Callable[[Card], Action | None],
        opened: list[Card],
    ) -> Iterator[tuple[Card, Action]]:
        """The actions up to the end of the innermost open loop."""
        depth = len(opened)
        for card in cards:
            if card.code in ("OD", "ND"):
                del opened[-1 if card.code == "OD" and opened else 0 :]
            elif card.code == "DO":
                if depth >= 10:
                    raise card.fault("loops are nested more than 10 deep")
                opened.append(card)
                yield card, self._loop(card, list(self._block(cards, compile_card, opened)))
            elif card.code == "DI":
                if not opened:
                    raise card.fault("DI must follow its DO card")
                yield card, self._increment
            elif action := self._assignment(card) or _at(card, compile_card):
                yield card, action
            if len(opened) < depth:
                return
        if opened:
            raise opened[-1].fault("this loop has no OD or ND card before its section ends")

    def _increment(self) -> None:
        """A DI card is read by its loop."""

    def _loop(self, card: Card, body: Body) -> Action:
        integers, index = self.integers, card.f2
        step = next((inner.f3 for inner, _ in body if inner.code == "DI"), None)
        body = [pair for pair in body if pair[0].code != "DI"]

        def loop() -> None:
            first, last, by = integers[card.f3], integers[card.f5], integers[step] if step else 1
            if by == 0:
                raise InputError("this loop's increment is 0")
            self.repeat(index, range(first, last + (1 if by > 0 else -1), by), body)

        return loop

    def repeat(self, index: str, values: range, body: Body) -> None:
        """Carry out a loop's body with its index at each of these values."""
        self.passes += trips_of(values)
        require_few_passes(self.passes)
        for self.integers[index] in values:
            self.perform(body)

    def perform(self, body: Body) -> None:
        try:
            for card, action in body:  # noqa: B007
                action()
        except (ArithmeticError, ValueError) as error:
            raise _placed(card, error) from None

    def _assignment(self, card: Card) -> Action | None:
        kind, how = card.code[:1], card.code[1:]
        known = "ER=+-*/ASMD" if kind == "I" else "EIF(=+-*/ASMD"
        if not (kind and kind in "IRA" and how and how in known):
            return None
        table, target = (
            self.integers if kind == "I" else self.reals,
            self.name(card.f2, kind == "A"),
        )
        value = (
            self._integer_value(card, how)
            if kind == "I"
            else self._real_value(card, how, kind == "A")
        )
        if is_settable(card) and card.f2.strip() in self._chosen:
            return lambda: table.__setitem__(card.f2, self._chosen[card.f2.strip()])

        def assign() -> None:
            table[target()] = value()

        return assign

    def _integer_value(self, card: Card, how: str) -> Callable[[], int]:
        integers, a, b = self.integers, card.f3, card.f5
        combine: Any = (_ARITHMETIC | {"/": _quotient, "*": _product}).get(
            _WITH_NUMBER.get(how, how)
        )
        if how == "R":
            return lambda: _product(int(self.reals[a]), 1)
        if how == "=":
            return lambda: integers[a]
        if how in _ARITHMETIC:
            return lambda: combine(integers[a], integers[b])
        if not (number := card.operand).is_integer():
            raise card.fault(f"an integer parameter cannot take the value {number}")
        whole = int(number)
        return (lambda: whole) if how == "E" else lambda: combine(whole, integers[a])

    def _real_value(self, card: Card, how: str, indexed: bool) -> Callable[[], float]:
        a, b = self.real(card.f3, indexed), self.real(card.f5, indexed)
        combine: Any = _ARITHMETIC.get(_WITH_NUMBER.get(how, how))
        number = card.operand if how in "EFASMD" else 0.0
        if how in "F(":
            if not (function := _FUNCTIONS.get(card.f3.strip().upper())):
                raise card.fault(f"{card.f3!r} is not one of {', '.join(_FUNCTIONS)}")
            return (lambda: function(number)) if how == "F" else lambda: function(b())
        if how == "I":
            return lambda: float(self.integers[card.f3])
        if how in "E=":
            return (lambda: number) if how == "E" else a
        return (lambda: combine(a(), b())) if how in _ARITHMETIC else lambda: combine(number, a())


def _at(card: Card, function: Callable[[Card], Any]) -> Any:
    try:
        return function(card)
    except InputError as error:
        raise _placed(card, error) from None


def _placed(card: Card, error: Exception) -> Exception:
    return error if str(error).startswith("line ") else card.fault(str(error))


_BYTES_PER_NAME, _BYTES_PER_ENTRY, _BYTES_PER_VALUE = 195, 63, 100
"""Measured. Building takes so many bytes at its peak for a name, a matrix entry and a vector
entry."""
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
