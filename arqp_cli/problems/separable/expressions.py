"""Scalar formulas as a graph with shared subexpressions, and their symbolic derivatives."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...numerics.matrices import Array
from .special import SPECIAL

Node = tuple[Any, ...]
"""("const", number), ("var", i), ("param", i), or an operation with its operands' numbers."""

LEAVES = ("const", "var", "param")
INFIX = {"add": "+", "sub": "-", "mul": "*", "div": "/", "pow": "**", "le": "<=", "lt": "<"}
_FROM_NUMPY = (
    *("exp", "log", "sqrt", "hypot", "sin", "cos", "tan", "sinh", "cosh", "tanh"),
    *("arcsin", "arccos", "arctan", "arctan2", "arcsinh", "arccosh", "arctanh"),
    *("absolute", "sign", "negative", "equal", "where", "trunc", "floor"),
)
FUNCTIONS: dict[str, Callable[..., Any]] = {n: getattr(np, n) for n in _FROM_NUMPY} | SPECIAL
_FOLD: dict[str, Callable[..., Any]] = {
    **FUNCTIONS,
    **{name: getattr(operator, "truediv" if name == "div" else name) for name in INFIX},
}


@dataclass(frozen=True)
class Formula:
    nodes: tuple[Node, ...]
    internal: Array | None
    """The matrix from elemental to internal variables, where the formula uses those."""


class Graph:
    """Nodes are numbered in the order of their creation, so operands precede their uses."""

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self.variables: list[int] = []
        """For each node, a bit mask of the variables on which it depends."""
        self._numbers: dict[Node, int] = {}
        self._derivatives: dict[tuple[int, int], int] = {}
        self.zero, self.one = self.constant(0.0), self.constant(1.0)

    def constant(self, value: float) -> int:
        return self._intern(("const", float(value)), 0)

    def variable(self, index: int) -> int:
        return self._intern(("var", index), 1 << index)

    def parameter(self, index: int) -> int:
        return self._intern(("param", index), 0)

    def value(self, node: int) -> float | None:
        """The number that a constant node holds."""
        return self.nodes[node][1] if self.nodes[node][0] == "const" else None

    def operands(self, node: int) -> tuple[int, ...]:
        return () if self.nodes[node][0] in LEAVES else self.nodes[node][1:]

    def apply(self, op: str, *args: int) -> int:
        values = [self.value(arg) for arg in args]
        if None not in values:
            with np.errstate(all="ignore"):
                return self.constant(_FOLD[op](*map(np.float64, values)))
        simpler = self._simplify(op, args, values)
        if simpler is not None:
            return simpler
        mask = 0
        for arg in args:
            mask |= self.variables[arg]
        return self._intern((op, *(sorted(args) if op in ("add", "mul") else args)), mask)

    def ancestors(self, roots: Iterable[int], skip: Callable[[int], bool]) -> list[int]:
        """The nodes needed for `roots`, operands first, without those that `skip` accepts."""
        seen: set[int] = set()
        stack = list(roots)
        while stack:
            node = stack.pop()
            if node not in seen and not skip(node):
                seen.add(node)
                stack.extend(self.operands(node))
        return sorted(seen)

    def derivative(self, root: int, index: int) -> int:
        known = self._derivatives

        def settled(node: int) -> bool:
            return not self.variables[node] >> index & 1 or (node, index) in known

        for node in self.ancestors([root], settled):
            changes = [known.get((arg, index), self.zero) for arg in self.operands(node)]
            known[node, index] = self._chain_rule(node, changes)
        return known.get((root, index), self.zero)

    def export(self, root: int) -> list[Node]:
        """The formula as plain data, with its root last."""
        order = self.ancestors([root], lambda _: False)
        place = {node: i for i, node in enumerate(order)}
        return [
            (self.nodes[node][0], *(place[arg] for arg in self.operands(node)))
            if self.operands(node)
            else self.nodes[node]
            for node in order
        ]

    def load(self, formula: Iterable[Node]) -> int:
        """The inverse of `export`. An unknown operation raises KeyError."""
        made: list[int] = []
        for op, *args in formula:
            if op == "const":
                made.append(self.constant(args[0]))
            elif op in LEAVES:
                made.append((self.variable if op == "var" else self.parameter)(int(args[0])))
            elif op in _FOLD:
                made.append(self.apply(op, *(made[arg] for arg in args)))
            else:
                raise KeyError(op)
        return made[-1]

    def _intern(self, node: Node, mask: int) -> int:
        if node not in self._numbers:
            self._numbers[node] = len(self.nodes)
            self.nodes.append(node)
            self.variables.append(mask)
        return self._numbers[node]

    def _simplify(self, op: str, args: tuple[int, ...], values: list[float | None]) -> int | None:
        a, b = args[0], args[-1]
        match op, values:
            case ("add", [0, _]) | ("mul", [1, _]):
                return b
            case ("add" | "sub", [_, 0]) | ("mul" | "div" | "pow", [_, 1]):
                return a
            case ("mul" | "div", [0, _]) | ("mul", [_, 0]):
                return self.zero
            case "sub", [0, _]:
                return self.apply("negative", b)
            case "pow", [_, 0]:
                return self.one
            case "where", _ if args[1] == args[2]:
                return b
            case "negative", _ if self.nodes[a][0] == "negative":
                return self.operands(a)[0]
            case ("mul", [float(c), _]) | ("mul", [_, float(c)]):
                return self._merge_constants(c, b if values[1] is None else a)
        return None

    def _merge_constants(self, weight: float, node: int) -> int | None:
        if self.nodes[node][0] == "mul":
            left, right = self.operands(node)
            for first, second in ((left, right), (right, left)):
                inner = self.value(first)
                if inner is not None and math.isfinite(weight * inner):
                    return self.apply("mul", self.constant(weight * inner), second)
        return None

    def _chain_rule(self, node: int, d: list[int]) -> int:
        f, op, args = self.apply, self.nodes[node][0], self.operands(node)
        if op == "var":
            return self.one
        a, b = args[0], args[-1]
        match op:
            case "add" | "sub" | "negative":
                return f(op, *d)
            case "mul" if a == b:
                return f("mul", self.constant(2), f("mul", a, d[0]))
            case "mul":
                return f("add", f("mul", d[0], b), f("mul", a, d[1]))
            case "div":
                return f("div", f("sub", d[0], f("mul", node, d[1])), b)
            case "pow":
                # The two selections keep 0 × infinity out of a zero exponent or base.
                lower = f("where", f("equal", b, self.zero), self.zero, f("sub", b, self.one))
                log = f("log", f("where", f("equal", a, self.zero), self.one, a))
                by_base = f("mul", f("mul", b, f("pow", a, lower)), d[0])
                return f("add", by_base, f("mul", f("mul", node, log), d[1]))
            case "arctan2":
                square = f("add", f("mul", a, a), f("mul", b, b))
                return f("div", f("sub", f("mul", b, d[0]), f("mul", a, d[1])), square)
            case "hypot":
                return f("div", f("add", f("mul", a, d[0]), f("mul", b, d[1])), node)
            case "erfcx" | "polygamma":
                return f("mul", f(op, f("add", a, self.one), b), d[1])
            case "jv" | "yv":
                change = f("sub", f(op, f("sub", a, self.one), b), f(op, f("add", a, self.one), b))
                return f("mul", f("mul", self.constant(0.5), change), d[1])
            case "where":
                return f("where", a, d[1], d[2])
            case "sign" | "trunc" | "floor" | "le" | "lt" | "equal":
                return self.zero
        return f("mul", self._slope(op, a, node), d[0])

    def _slope(self, op: str, a: int, result: int) -> int:
        f, one = self.apply, self.one
        match op:
            case "exp":
                return result
            case "log":
                return f("div", one, a)
            case "sqrt":
                return f("div", self.constant(0.5), result)
            case "sin" | "sinh" | "cosh":
                return f({"sin": "cos", "sinh": "cosh", "cosh": "sinh"}[op], a)
            case "cos":
                return f("negative", f("sin", a))
            case "tan" | "tanh":
                return f("add" if op == "tan" else "sub", one, f("mul", result, result))
            case "arctan":
                return f("div", one, f("add", one, f("mul", a, a)))
            case "arcsin" | "arccos":
                sign = self.constant(1 if op == "arcsin" else -1)
                return f("div", sign, f("sqrt", f("sub", one, f("mul", a, a))))
            case "arcsinh" | "arccosh":
                square = f("add" if op == "arcsinh" else "sub", f("mul", a, a), one)
                return f("div", one, f("sqrt", square))
            case "arctanh":
                return f("div", one, f("sub", one, f("mul", a, a)))
            case "erf" | "erfc":
                height = self.constant((2 if op == "erf" else -2) / math.sqrt(math.pi))
                return f("mul", height, f("exp", f("negative", f("mul", a, a))))
            case "gamma" | "gammaln":
                return f("mul", result if op == "gamma" else one, f("polygamma", self.zero, a))
        # |a| takes its right-hand slope at 0, so that |a|² keeps its curvature there.
        return f("where", f("lt", a, self.zero), self.constant(-1), one)
