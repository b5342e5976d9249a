"""Parse a Fortran expression into a formula graph, keeping its integer arithmetic."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection
from typing import NamedTuple

from ...errors import InputError
from ...separable.expressions import Graph
from . import intrinsics

_WORDS = "EQV|NEQV|AND|OR|NOT|EQ|NE|LT|LE|GT|GE|TRUE|FALSE"
_TOKEN = re.compile(
    rf"\.(?:{_WORDS})\.|(?:\d+(?:\.(?!(?:{_WORDS})\.)\d*)?|\.\d+)(?:[ED][-+]?\d+)?"
    r"|[A-Z][A-Z0-9_]*|\*\*|[<>=/]=|."
)
_SPELLINGS = {"<": ".LT.", "<=": ".LE.", ">": ".GT.", ">=": ".GE.", "==": ".EQ.", "/=": ".NE."}
_COMPARISONS = (".EQ.", ".NE.", ".LT.", ".LE.", ".GT.", ".GE.")
_BINDING = {".EQV.": 1, ".NEQV.": 1, ".OR.": 2, ".AND.": 3, **dict.fromkeys(_COMPARISONS, 5)}
_BINDING |= {"+": 6, "-": 6, "*": 7, "/": 7, "**": 8}
_NOT_BINDING = 4
_ARITHMETIC = {"+": "add", "-": "sub", "*": "mul", "/": "div", "**": "pow"}


class Value(NamedTuple):
    node: int
    whole: bool = False
    """Whether Fortran would give it the type INTEGER."""


def parse(text: str, graph: Graph, look_up: Callable[[str], Value], own: Collection[str]) -> Value:
    """`look_up` gives a name's value, and `own` holds the file's arrays and routines.

    Blanks and case do not count.
    """
    parser = _Parser(text, graph, look_up, own)
    try:
        value = parser.expression(0)
    except RecursionError:
        raise InputError("this formula is nested too deeply") from None
    parser.expect("")
    return value


class _Parser:
    def __init__(
        self, text: str, graph: Graph, look_up: Callable[[str], Value], own: Collection[str]
    ) -> None:
        tokens = _TOKEN.findall("".join(text.upper().split()))
        self._tokens = ["", *(_SPELLINGS.get(token, token) for token in reversed(tokens))]
        self._graph, self._f, self._look_up, self._own = graph, graph.apply, look_up, own

    def expect(self, token: str) -> None:
        if (found := self._tokens[-1]) != token:
            wanted = repr(token) if token else "an operator"
            raise InputError(
                f"the formula has {repr(found) if found else 'its end'} in place of {wanted}"
            )
        self._tokens.pop()

    def expression(self, least: int) -> Value:
        """An expression whose operators bind at least this tightly."""
        left = self._operand()
        while _BINDING.get(op := self._tokens[-1], -1) >= least:
            self._tokens.pop()
            # Only ** groups from the right.
            left = self._binary(op, left, self.expression(_BINDING[op] + (op != "**")))
        return left

    def _operand(self) -> Value:
        graph, token = self._graph, self._tokens[-1] and self._tokens.pop()
        if token in ("+", "-"):
            value = self.expression(_BINDING["**"])
            return value._replace(node=self._f("negative", value.node)) if token == "-" else value
        if token == ".NOT.":
            return Value(self._not(self.expression(_NOT_BINDING).node))
        if token in (".TRUE.", ".FALSE."):
            return Value(graph.constant(token == ".TRUE."))
        if token == "(":
            value = self.expression(0)
            self.expect(")")
            return value
        if re.match(r"\.?[0-9]", token):
            return Value(graph.constant(float(token.replace("D", "E"))), token.isdigit())
        if not re.match("[A-Z]", token):
            raise InputError(
                f"the formula has {repr(token) if token else 'its end'} in place of a value"
            )
        return self._call(token) if self._tokens[-1] == "(" else self._look_up(token)

    def _call(self, name: str) -> Value:
        arguments: list[Value] = []
        while self._tokens[-1] == ("," if arguments else "("):
            self._tokens.pop()
            arguments.append(self.expression(0))
        self.expect(")")
        if name in self._own or name not in intrinsics.GENERIC:
            # An entry of an array of temporaries, or else a routine that we cannot run.
            places = (self._graph.value(argument.node) for argument in arguments)
            return self._look_up(
                f"{name}({','.join('?' if p is None else f'{p:g}' for p in places)})"
            )
        node = intrinsics.applied(self._graph, name, [argument.node for argument in arguments])
        return Value(node, intrinsics.is_whole(name, [argument.whole for argument in arguments]))

    def _not(self, node: int) -> int:
        return self._f("where", node, self._graph.zero, self._graph.one)

    def _binary(self, op: str, left: Value, right: Value) -> Value:
        f, graph, a, b = self._f, self._graph, left.node, right.node
        if op in _ARITHMETIC:
            node, whole = f(_ARITHMETIC[op], a, b), left.whole and right.whole
            return Value(f("trunc", node) if whole and op in ("/", "**") else node, whole)
        if op in (".AND.", ".OR."):
            return Value(
                f("where", a, b, graph.zero) if op == ".AND." else f("where", a, graph.one, b)
            )
        if op in (".GT.", ".GE."):
            a, b = b, a
        test = f({"T": "lt", "E": "le"}[op[2]] if op[1] in "LG" else "equal", a, b)
        # As 0 or 1, so that a mistaken sum of logical values is still a number.
        return Value(
            self._not(test) if op in (".NE.", ".NEQV.") else f("where", test, graph.one, graph.zero)
        )
