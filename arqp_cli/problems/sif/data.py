"""The data part of a SIF file: variables, groups, bounds, the start, and the uses of elements."""

from __future__ import annotations

from array import array
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from ...support.errors import InputError
from ...support.limits import INFINITE_BOUND
from ..entry import ONLY_BOUNDS
from .cards import Card, Section
from .parameters import Action, Interpreter, Named, require_room

DEFAULT, _SCALE = "'DEFAULT'", "'SCALE'"
INTEGER_MARKS = ("'INTEGER'", "'ZERO-ONE'")
_MARKS = ("'MARKER'", *INTEGER_MARKS)
_BOUND_CODES = {"LO": "L", "UP": "U", "FX": "X", "FR": "R", "MI": "M", "PL": "P"}


@dataclass
class Kind:
    """A type of element or of group."""

    card: Card
    variables: dict[str, int] = field(default_factory=dict)
    internals: dict[str, int] = field(default_factory=dict)
    parameters: dict[str, int] = field(default_factory=dict)


class Triplets:
    def __init__(self) -> None:
        self.rows, self.columns, self.values = array("q"), array("q"), array("d")

    def add(self, row: int, column: int, value: float) -> None:
        self.rows.append(row)
        self.columns.append(column)
        self.values.append(value)


class Vector(dict[int, float]):
    """The entries that differ from a default. Of several named vectors, the first counts."""

    def __init__(self, default: float) -> None:
        self.default = default


class Members:
    """The elements, or the groups, with their types and what is assigned to them."""

    def __init__(self, what: str) -> None:
        self.what, self.numbers, self.kinds = what, Named(what), Named(f"{what} type")
        self.kind_of: dict[int, Kind] = {}
        self.default: Kind | None = None
        self.variables, self.parameters = Triplets(), Triplets()
        """(member, place, value), where a variable's value is its number."""

    def kind(self, member: int) -> Kind:
        if member not in self.kind_of:
            if self.default is None:
                raise InputError(f"this {self.what} has no type yet; a T card must come first")
            self.kind_of[member] = self.default
        return self.kind_of[member]


class Data:
    def __init__(self, sections: list[Section], chosen: Mapping[str, int | float]) -> None:
        require_room(sections, chosen)
        self.variables = Named("variable")
        self.elements, self.groups = Members("element"), Members("group")
        self.linear, self.quadratic, self.weights = Triplets(), Triplets(), Triplets()
        self.constants, self.scales, self.start = Vector(0.0), Vector(1.0), Vector(0.0)
        self.lower, self.upper = Vector(0.0), Vector(INFINITE_BOUND)
        self.combinations: list[tuple[int, int, float]] = []
        """A group, a group whose linear part it gains, and the factor."""
        self._first_vectors: dict[str, str] = {}
        self._run = run = Interpreter(chosen)
        readers: dict[str, Callable[[Card], Action | None]] = {
            "NAME": self._unknown,
            "GROUPS": self._group,
            "VARIABLES": self._variable,
            "CONSTANTS": self._constant,
            "RANGES": lambda card: None,
            "BOUNDS": self._bound,
            "START POINT": self._start,
            "QUADRATIC": self._quadratic,
            "ELEMENT TYPE": lambda card: self._declaration(card, self.elements, ("EV", "IV", "EP")),
            "ELEMENT USES": self._element_use,
            "GROUP TYPE": lambda card: self._declaration(card, self.groups, ("GV", "", "GP")),
            "GROUP USES": self._group_use,
            "OBJECT BOUND": lambda card: None,
        }
        for section in sections:
            if section.name not in readers:
                raise InputError(f"line {section.line}: ENDATA must come before {section.name}")
            run.run(section.cards, readers[section.name])

    def _unknown(self, card: Card) -> Action:
        raise InputError(
            f"the code {card.code!r} in columns 2 and 3 has no meaning in this section"
        )

    def _form(self, card: Card, letters: tuple[str, ...]) -> tuple[bool, str]:
        """Whether the card's names are indexed, and its code without the X or Z that says so."""
        indexed = card.code[:1] in ("X", "Z")
        if (letter := card.code[indexed:]) not in letters:
            self._unknown(card)
        return indexed, letter

    def _each(
        self, card: Card, use: Callable[[str, str, float], object], blank: float = 0.0
    ) -> Action:
        """Call use(field 2, name, value) for the card's one or two pairs of a name and a value."""
        run, indexed = self._run, card.code[:1] in ("X", "Z")
        owner, first, second = (run.name(text, indexed) for text in (card.f2, card.f3, card.f5))
        if card.code[:1] == "Z" and card.f3:
            value = run.real(card.f5)
            return lambda: use(owner(), first(), value())
        one = card.number(4, blank) if card.f3 else blank
        if not card.f5:
            return lambda: use(owner(), first(), one)
        two = card.number(6, blank)
        return lambda: (use(owner(), first(), one), use(owner(), second(), two))

    def _is_first(self, section: str, card: Card) -> bool:
        return self._first_vectors.setdefault(section, card.f2) == card.f2

    def _group(self, card: Card) -> Action:
        if card.is_constraint:
            raise InputError(f"this group is a constraint, and {ONLY_BOUNDS}")
        numbers = self.groups.numbers

        def use(name: str, variable: str, value: float) -> None:
            group = numbers.setdefault(name, len(numbers))
            if card.code == "DN":
                self.combinations.append((group, numbers[variable], value))
            elif variable == _SCALE:
                if not value:
                    raise InputError("a group's scale cannot be 0")
                self.scales[group] = value
            elif variable:
                self.linear.add(group, self.variables[variable], value)

        self._form(card, ("N", "DN"))
        return self._each(card, use)

    def _variable(self, card: Card) -> Action | None:
        def use(name: str, group: str, value: float) -> None:
            variable = self.variables.setdefault(name, len(self.variables))
            # A variable's scale is advice to solvers, and leaves f as it is.
            if group and group != _SCALE and group not in _MARKS:
                self.linear.add(self.groups.numbers[group], variable, value)

        self._form(card, ("",))
        if card.f3 in _MARKS:
            return None if card.f3 == _MARKS[0] else self._each(card._replace(f3="", f5=""), use)
        return self._each(card, use)

    def _constant(self, card: Card) -> Action | None:
        self._form(card, ("", "N", "G", "L", "E"))
        use = _setter(self.constants, self.groups.numbers)
        return self._each(card, use) if self._is_first("constants", card) else None

    def _start(self, card: Card) -> Action | None:
        letter, assign = self._form(card, ("", "V", "M"))[1], _setter(self.start, self.variables)

        def use(vector: str, name: str, value: float) -> None:
            # A group's name here would give its multiplier a start.
            if letter or name in self.variables or name not in self.groups.numbers:
                assign(vector, name, value)

        return self._each(card, use) if self._is_first("start", card) and letter != "M" else None

    def _bound(self, card: Card) -> Action | None:
        letter = _BOUND_CODES.get(card.code) or self._form(card, (*_BOUND_CODES.values(),))[1]
        lower, upper = self.lower, self.upper

        def use(_: str, name: str, value: float) -> None:
            if name != DEFAULT:
                i = self.variables[name]
                before = lower.get(i, lower.default), upper.get(i, upper.default)
                lower[i], upper[i] = _bounded(letter, value, *before)
            # The decoder lets a default of MI set both bounds, and one of PL neither.
            elif letter == "M":
                lower.default, upper.default = -INFINITE_BOUND, 0.0
            elif card.code != "PL":
                lower.default, upper.default = _bounded(letter, value, lower.default, upper.default)

        single = card if card.code[0] == "Z" else card._replace(f5="")
        if letter in "RMP":
            single = card._replace(code=card.code.replace("Z", "X"), f5="", text="")
        return self._each(single, use) if self._is_first("bounds", card) else None

    def _quadratic(self, card: Card) -> Action:
        self._form(card, ("",))
        variables = self.variables
        return self._each(
            card, lambda a, b, value: self.quadratic.add(variables[a], variables[b], value)
        )

    def _declaration(self, card: Card, members: Members, codes: tuple[str, str, str]) -> Action:
        if not card.code or card.code not in codes:
            self._unknown(card)

        def declare() -> None:
            kind = members.kinds.setdefault(card.f2, Kind(card))
            names = (kind.variables, kind.internals, kind.parameters)[codes.index(card.code)]
            for name in filter(None, (card.f3, card.f5)):
                names.setdefault(name.strip().upper(), len(names))

        return declare

    def _element_use(self, card: Card) -> Action:
        (indexed, letter), elements = self._form(card, ("T", "V", "P")), self.elements
        numbers, variables = elements.numbers, self.variables

        def number(name: str) -> int:
            return numbers.setdefault(name, len(numbers))  # type: ignore[no-any-return]

        if letter != "V":
            return self._typing(card, elements, number)
        owner, variable, own = (
            self._run.name(card.f2, indexed),
            self._run.name(card.f5, indexed),
            card.f3.strip().upper(),
        )
        if not card.f5:
            raise InputError("field 5 (columns 40 to 49) must name a variable")

        def assign() -> None:
            element = number(owner())
            place = _place(elements.kind(element).variables, own, "variable")
            if (name := variable()) not in variables:
                # One that no earlier card named takes the default bounds, but starts at 0.
                self.start[len(variables)] = 0.0
                variables[name] = len(variables)
            elements.variables.add(element, place, variables[name])

        return assign

    def _group_use(self, card: Card) -> Action | None:
        groups, elements = self.groups.numbers, self.elements.numbers
        if not card.code and card.f2 == DEFAULT:
            card = card._replace(code="T")
        if self._form(card, ("T", "E", "P"))[1] != "E":
            return self._typing(card, self.groups, groups.__getitem__)
        return self._each(
            card, lambda group, name, w: self.weights.add(groups[group], elements[name], w), 1.0
        )

    def _typing(self, card: Card, members: Members, number: Callable[[str], int]) -> Action:
        """A T card, which gives a type, or a P card, which sets that type's parameters."""
        owner = self._run.name(card.f2, card.code[0] in "XZ")

        def give_type() -> None:
            if card.f2 == DEFAULT:
                members.default = members.kinds[card.f3]
            else:
                members.kind_of[number(owner())] = members.kinds[card.f3]

        def assign(name: str, parameter: str, value: float) -> None:
            member = number(name)
            place = _place(members.kind(member).parameters, parameter.strip().upper(), "parameter")
            members.parameters.add(member, place, value)

        return give_type if card.code[-1] == "T" else self._each(card, assign)


def _bounded(letter: str, value: float, lower: float, upper: float) -> tuple[float, float]:
    """A variable's bounds after a card with this code."""
    # As in MPS, both `UP 0` and `MI` turn the bounds x ≥ 0 into x ≤ 0.
    if (lower, upper) == (0, INFINITE_BOUND) and (letter == "M" or (letter, value) == ("U", 0)):
        return -INFINITE_BOUND, 0.0
    return (
        value if letter in "LX" else -INFINITE_BOUND if letter in "RM" else lower,
        value if letter in "UX" else INFINITE_BOUND if letter in "RP" else upper,
    )


def _place(names: dict[str, int], name: str, what: str) -> int:
    if name not in names:
        raise InputError(f"its type has no {what} named {name!r}")
    return names[name]


def _setter(vector: Vector, numbers: Named) -> Callable[[str, str, float], None]:
    def use(_: str, name: str, value: float) -> None:
        if name == DEFAULT:
            vector.default = value
        else:
            vector[numbers[name]] = value

    return use
