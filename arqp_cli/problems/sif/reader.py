"""From a SIF file's content to a group partially separable structure.

Only the value formulas of the element and group types are read, and not the file's derivatives.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

from ...numerics.matrices import Array, Indices
from ...support.errors import InputError
from ..entry import Params
from ..separable.expressions import Formula, Graph
from ..separable.structure import ElementBlock, Family, Structure, built
from .cards import Card, Section, parts_of
from .data import Data, Kind, Members, Triplets, Vector
from .fortran import Value, parse
from .parameters import Named


def read(content: bytes, params: Params) -> Structure:
    first, *others = parts_of(content)
    data = Data(first, params)
    functions = defaultdict(
        lambda: Functions([]), {part[0].name: Functions(part) for part in others}
    )
    n, size = len(data.variables), len(data.groups.numbers)
    if not n:
        raise InputError(f"line {first[0].line}: it has no variables")
    weights = _matrix(data.weights, (size, len(data.elements.numbers)))
    blocks, element_order = [], [np.empty(0, dtype=np.intp)]
    for kind, chosen in _by_kind(data.elements, np.unique(weights.indices)):
        formula = functions["ELEMENTS"].formula(kind)
        variables = _table(data.elements, "variables", kind, chosen).astype(np.intp)
        blocks.append(
            ElementBlock(formula, variables, _table(data.elements, "parameters", kind, chosen))
        )
        element_order.append(chosen)
    families, group_order = [], [np.empty(0, dtype=np.intp)]
    for kind, chosen in _by_kind(data.groups, np.arange(size)):
        if len(kind.variables) != 1:
            raise kind.card.fault("a group type needs exactly one GV card")
        nodes = functions["GROUPS"].formula(kind).nodes
        families.append(Family(nodes, 1, _table(data.groups, "parameters", kind, chosen)))
        group_order.append(chosen)
    curved = np.concatenate(group_order)
    order = np.concatenate([curved, np.setdiff1d(np.arange(size), curved)])
    linear = _matrix(data.linear, (size, n))
    for group, other, factor in data.combinations:
        linear = (
            linear + sparse.csr_array(([factor], ([group], [other])), shape=(size, size)) @ linear
        )
    half = _matrix(data.quadratic, (n, n))
    return built(
        (_array(data.start, n), _array(data.lower, n), _array(data.upper, n)),
        blocks,
        families,
        linear=linear[order],
        constant=-_array(data.constants, size)[order],
        weights=weights[order][:, np.concatenate(element_order)],
        scale=1 / _array(data.scales, size)[order],
        # A card off the diagonal stands for both entries of the pair.
        quadratic=2 * half - sparse.diags_array(half.diagonal()) if half.nnz else None,
    )


def _matrix(triplets: Triplets, shape: tuple[int, int]) -> Any:
    places = np.asarray(triplets.rows), np.asarray(triplets.columns)
    return sparse.csr_array((np.asarray(triplets.values), places), shape=shape)


def _array(vector: Vector, size: int) -> Array:
    values = np.full(size, vector.default)
    values[list(vector)] = list(vector.values())
    return values


def _by_kind(members: Members, used: Indices) -> Iterator[tuple[Kind, Indices]]:
    found: dict[str, list[int]] = defaultdict(list)
    for member in used.tolist():
        if kind := members.kind_of.get(member, members.default):
            found[kind.card.f2].append(member)
    return (
        (members.kinds[name], np.array(chosen, dtype=np.intp)) for name, chosen in found.items()
    )


def _table(members: Members, what: str, kind: Kind, chosen: Indices) -> Array:
    """The `variables` or `parameters` of some members: a row for each name, a column for each."""
    assigned, names = getattr(members, what), list(getattr(kind, what))
    column = np.full(len(members.numbers), -1)
    column[chosen] = np.arange(len(chosen))
    columns, places = column[np.asarray(assigned.rows)], np.asarray(assigned.columns)
    own = (columns >= 0) & (places < len(names))
    table = np.full((len(names), len(chosen)), np.nan)
    table[places[own], columns[own]] = np.asarray(assigned.values)[own]
    for place, member in np.argwhere(np.isnan(table))[:1]:
        name = list(members.numbers)[chosen[member]]
        raise kind.card.fault(
            f"the {members.what} {name} of this type has no value for {names[place]}"
        )
    return table


Statement = tuple[Card, list[Card]]
"""A card, and those that continue it."""


class Functions:
    """One part of the file, for the elements or for the groups."""

    def __init__(self, sections: list[Section]) -> None:
        self._types: dict[str, str] = {}
        self._own: set[str] = set()
        """The file's arrays and external routines."""
        self._globals: list[Statement] = []
        self._individuals = Named("type")
        for section in sections:
            if section.name == "TEMPORARIES":
                for card in section.cards:
                    _require(card, "IRLMF")
                    name, bracket, _ = card.f2.strip().upper().partition("(")
                    self._types[name] = card.code
                    if bracket or card.code == "F":
                        self._own.add(name)
            elif section.name == "GLOBALS":
                self._globals += _statements(section.cards, "AIE")
            elif section.name == "INDIVIDUALS":
                self._read_individuals(section.cards)
            elif section is not sections[0] or section.cards:
                raise InputError(
                    f"line {section.line}: TEMPORARIES, GLOBALS or INDIVIDUALS must come here"
                )

    def _read_individuals(self, cards: list[Card]) -> None:
        current = None
        for statement in _statements(cards, "TRAIEFGH"):
            if statement[0].code == "T":
                current = self._individuals[statement[0].f2] = []
            elif current is None:
                raise statement[0].fault("a T card must name the type first")
            else:
                current.append(statement)

    def formula(self, kind: Kind) -> Formula:
        scope, name = _Scope(self._types, self._own), kind.card.f2
        for statement in self._globals:
            scope.assign(statement)
        scope.values |= {n: Value(scope.graph.parameter(i)) for n, i in kind.parameters.items()}
        scope.values |= {
            n: Value(scope.graph.variable(i)) for n, i in (kind.internals or kind.variables).items()
        }
        internal, result = np.zeros((len(kind.internals), len(kind.variables))), None
        try:
            statements = self._individuals[name]
        except InputError:
            statements = []
        for statement in statements:
            card = statement[0]
            if card.code == "R":
                _add_to_range(internal, kind, card.trimmed())
            elif card.code == "F":
                result = scope.read(statement).node
            elif card.code not in "GH":
                scope.assign(statement)
        if result is None:
            raise kind.card.fault(
                f"the type {name} has no formula; it needs a T and an F card after ENDATA"
            )
        if kind.internals and not internal.any():
            raise kind.card.fault(
                f"the type {name} has internal variables, but no R card defines them"
            )
        return Formula(tuple(scope.graph.export(result)), internal if kind.internals else None)


class _Scope:
    def __init__(self, types: dict[str, str], own: set[str]) -> None:
        self.graph, self._types, self._own = Graph(), types, own
        self.values: dict[str, Value | InputError] = {}
        """A faulty temporary matters only if the value uses it, and not just a derivative."""

    def read(self, statement: Statement) -> Value:
        card, rest = statement
        try:
            text = "".join(each.formula for each in (card, *rest))
            return parse(text, self.graph, self._look_up, self._own)
        except InputError as error:
            raise error if str(error).startswith("line ") else card.fault(str(error)) from None

    def assign(self, statement: Statement) -> None:
        card, graph = statement[0], self.graph
        name = "".join((card.f2 if card.code == "A" else card.f3).upper().split())
        whole = self._types.get(name.partition("(")[0]) == "I"
        try:
            value = self.read(statement)
            node = graph.apply("trunc", value.node) if whole and not value.whole else value.node
            if card.code != "A":
                condition = self.read((card._replace(text=" " * 24 + card.f2), [])).node
                other = self._look_up(name).node if name in self.values else node
                node = graph.apply(
                    "where", condition, *((node, other) if card.code == "I" else (other, node))
                )
            self.values[name] = Value(node, whole)
        except InputError as error:
            self.values[name] = error

    def _look_up(self, name: str) -> Value:
        value = self.values.get(name)
        if isinstance(value, Value):
            return value
        if value is not None:
            raise value
        if externals := [other for other, code in self._types.items() if code == "F"]:
            raise InputError(
                f"this formula needs the external Fortran routine {externals[0]}, "
                "which only --source pycutest can run"
            )
        head = name.partition("(")[0]
        raise InputError(
            f"{name} has no value here" if head == name else f"{head} is no intrinsic function"
        )


def _require(card: Card, letters: str) -> None:
    if not card.code or card.code[0] not in letters or card.code[1:] not in ("", "+"):
        raise card.fault(
            f"the code {card.code!r} in columns 2 and 3 has no meaning in this section"
        )


def _statements(cards: list[Card], letters: str) -> list[Statement]:
    found: list[Statement] = []
    for card in cards:
        _require(card, letters)
        if not card.code.endswith("+"):
            found.append((card, []))
        elif found and found[-1][0].code == card.code[0]:
            found[-1][1].append(card)
        else:
            raise card.fault(f"{card.code} must follow a card {card.code[0]}")
    return found


def _add_to_range(internal: Array, kind: Kind, card: Card) -> None:
    for name, field in (card.f3.upper(), 4), (card.f5.upper(), 6):
        if name:
            if card.f2.upper() not in kind.internals or name not in kind.variables:
                raise card.fault(
                    "an R card needs an internal and an elemental variable of its type"
                )
            internal[kind.internals[card.f2.upper()], kind.variables[name]] += card.number(field)
