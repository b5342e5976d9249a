"""Parse a Fortran expression into a formula graph, with its intrinsics and integer arithmetic."""

from __future__ import annotations

import math
import re
import sys
from collections.abc import Callable, Collection
from functools import reduce
from typing import NamedTuple

from ...support.errors import InputError
from ..separable.expressions import Graph

_CIRCULAR = ("SIN", "COS", "TAN", "SINH", "COSH", "TANH")
_PLAIN = {name: name.lower() for name in ("EXP", "LOG", "SQRT", "ERF", "ERFC", "GAMMA", *_CIRCULAR)}
_PLAIN |= {f"A{name}": f"arc{name.lower()}" for name in (*_CIRCULAR, "TAN2")}
_PLAIN |= {"ABS": "absolute", "INT": "trunc", "AINT": "trunc", "FLOOR": "floor", "DPROD": "mul"}
_PLAIN |= {"HYPOT": "hypot", "LOG_GAMMA": "gammaln", "BESSEL_JN": "jv", "BESSEL_YN": "yv"}
_LIMITS = {"EPSILON": sys.float_info.epsilon, "HUGE": sys.float_info.max}
_LIMITS |= {"TINY": sys.float_info.min}
_BESSEL = ("BESSEL_J0", "BESSEL_J1", "BESSEL_Y0", "BESSEL_Y1")
_OTHER_NAMES = {
    "ABS": "IABS",
    "LOG": "ALOG",
    "LOG10": "ALOG10",
    "MAX": "MAX0 AMAX0 AMAX1 DMAX1",
    "MIN": "MIN0 AMIN0 AMIN1 DMIN1",
    "SIGN": "ISIGN",
    "DIM": "IDIM",
    "MOD": "AMOD",
    "DBLE": "FLOAT DFLOAT REAL SNGL",
    "INT": "IFIX IDINT",
    "AINT": "DINT",
    "NINT": "IDNINT",
    "ANINT": "DNINT",
    "LOG_GAMMA": "ALGAMA DLGAMA LGAMMA",
    **{name: f"BES{name[-2:]} DBES{name[-2:]}" for name in (*_BESSEL, "BESSEL_JN", "BESSEL_YN")},
}
_NAMES = (*_PLAIN, *_LIMITS, *_OTHER_NAMES, "ERFC_SCALED", "CEILING", "MODULO", "MERGE")
GENERIC = {f"D{name}": name for name in _NAMES} | {
    other: name for name in _NAMES for other in (name, *_OTHER_NAMES.get(name, "").split())
}
"""For each name that a formula may use, the generic function."""
_ARGUMENTS = dict.fromkeys(("ATAN2", "SIGN", "DIM", "MOD", "MODULO", "DPROD", "HYPOT"), 2)
_ARGUMENTS |= {"BESSEL_JN": 2, "BESSEL_YN": 2, "MERGE": 3}


def is_whole(name: str, whole: list[bool]) -> bool:
    """Whether the result has the type INTEGER, given which arguments have it."""
    generic = GENERIC[name]
    keeps_type = generic in ("ABS", "MAX", "MIN", "SIGN", "DIM", "MOD", "MODULO", "MERGE")
    if keeps_type and name not in ("AMAX0", "AMIN0"):
        return all(whole[:2] if generic == "MERGE" else whole)
    return generic in ("INT", "NINT", "FLOOR", "CEILING")


def applied(graph: Graph, name: str, nodes: list[int]) -> int:
    generic, count = GENERIC[name], len(nodes)
    if (name, count) == ("ATAN", 2):
        generic = "ATAN2"
    if count < 2 if generic in ("MAX", "MIN") else count != _ARGUMENTS.get(generic, 1):
        raise InputError(f"{name} cannot take {count} argument{'s' * (count > 1)}")
    f, a, b = graph.apply, nodes[0], nodes[-1]

    def signed(size: int, by: int) -> int:
        return f("where", f("lt", by, graph.zero), f("negative", size), size)

    match generic:
        case "MAX":
            return reduce(lambda u, v: f("where", f("lt", u, v), v, u), nodes)
        case "MIN":
            return reduce(lambda u, v: f("where", f("lt", v, u), v, u), nodes)
        case "SIGN":
            return signed(f("absolute", a), b)
        case "DIM":
            return f("where", f("lt", b, a), f("sub", a, b), graph.zero)
        case "MOD" | "MODULO":
            quotient = f("trunc" if generic == "MOD" else "floor", f("div", a, b))
            return f("sub", a, f("mul", quotient, b))
        case "LOG10":
            return f("div", f("log", a), graph.constant(math.log(10)))
        case "NINT" | "ANINT":
            return f("trunc", f("add", a, signed(graph.constant(0.5), a)))
        case "CEILING":
            return f("negative", f("floor", f("negative", a)))
        case "MERGE":
            return f("where", b, a, nodes[1])
        case "ERFC_SCALED":
            return f("erfcx", graph.zero, a)
        case "DBLE":
            return a
    if generic in _BESSEL:
        return f(f"{generic[-2].lower()}v", graph.constant(int(generic[-1])), a)
    return graph.constant(_LIMITS[generic]) if generic in _LIMITS else f(_PLAIN[generic], *nodes)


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
        if name in self._own or name not in GENERIC:
            # An entry of an array of temporaries, or else a routine that we cannot run.
            places = (self._graph.value(argument.node) for argument in arguments)
            return self._look_up(
                f"{name}({','.join('?' if p is None else f'{p:g}' for p in places)})"
            )
        node = applied(self._graph, name, [argument.node for argument in arguments])
        return Value(node, is_whole(name, [argument.whole for argument in arguments]))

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
