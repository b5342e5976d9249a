"""Read the value formula out of an S2MPJ element or group function, without running it."""

from __future__ import annotations

import ast
import re
from collections.abc import Sequence

import numpy as np

from ...numerics.matrices import Array
from ...support.errors import InputError
from ..separable.expressions import FUNCTIONS, Formula, Graph, Node

_OPERATORS = {ast.Add: "add", ast.Sub: "sub", ast.Mult: "mul", ast.Div: "div", ast.Pow: "pow"}


def formula_of(expression: str) -> tuple[Node, ...]:
    """A formula from an expression in the variables u0, u1, … and the parameters p0, p1, …"""
    reader = _Reader(())
    for letter, i in re.findall(r"\b([up])(\d+)\b", expression):
        leaf = reader.graph.variable if letter == "u" else reader.graph.parameter
        reader.names[letter + i] = leaf(int(i))
    return tuple(reader.graph.export(reader.read(ast.parse(expression, mode="eval").body)))


def read_formula(function: ast.FunctionDef, shared: Sequence[float]) -> Formula:
    """`shared` holds the constants that the problem's functions have in common."""
    reader = _Reader(shared)
    for statement in function.body:
        if isinstance(statement, ast.If) and "nargout" in ast.unparse(statement.test):
            break
        reader.execute(statement, None)
    return Formula(tuple(reader.graph.export(reader.names["f_"])), reader.internal)


class _Reader:
    def __init__(self, shared: Sequence[float]) -> None:
        self.graph = Graph()
        self.shared = shared
        self.names = {"GVAR_": self.graph.variable(0)}
        self.internal: Array | None = None

    def execute(self, statement: ast.stmt, condition: int | None) -> None:
        graph = self.graph
        match statement:
            case ast.Import() | ast.Assign(value=ast.Subscript(value=ast.Name("args"))):
                pass
            case ast.Assign(targets=[ast.Name("IV_") | ast.Subscript(value=ast.Name("IV_"))]):
                pass
            case ast.Assign(targets=[ast.Name("U_")], value=ast.Call(args=[shape])):
                self.internal = np.zeros(ast.literal_eval(shape))
            case ast.Assign(targets=[ast.Subscript(value=ast.Name("U_"), slice=at)], value=value):
                assert self.internal is not None
                self.internal[ast.literal_eval(at)] = graph.value(self.read(value))
            case ast.Assign(targets=[ast.Name(name)], value=value):
                node = self.read(value)
                if condition is not None and name in self.names:
                    node = graph.apply("where", condition, node, self.names[name])
                self.names[name] = node
            case ast.If(test=test, body=body, orelse=[]) if condition is None:
                holds = self.read(test)
                for inner in body:
                    self.execute(inner, holds)
            case _:
                raise _unsupported(statement)

    def read(self, expression: ast.expr) -> int:
        graph = self.graph
        match expression:
            case ast.Constant(value=int(number) | float(number)):
                return graph.constant(number)
            case ast.Name(name) if name in self.names:
                return self.names[name]
            case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
                return graph.apply(_OPERATORS[type(op)], self.read(left), self.read(right))
            case ast.UnaryOp(ast.USub(), operand):
                return graph.apply("negative", self.read(operand))
            case ast.UnaryOp(ast.UAdd(), operand):
                return self.read(operand)
            case ast.Compare(left, [op], [right]):
                return self._compare(op, self.read(left), self.read(right))
            case ast.Subscript(value=base, slice=at):
                return self._lookup(ast.unparse(base), ast.literal_eval(at))
            case ast.Call(ast.Attribute(attr=name) | ast.Name(name), args) if name in FUNCTIONS:
                return graph.apply(name, *map(self.read, args))
            case ast.Call(ast.Name("max" | "min" as name), [left, right]):
                a, b = self.read(left), self.read(right)
                return graph.apply(
                    "where", graph.apply("lt", a, b), *((b, a) if name == "max" else (a, b))
                )
        raise _unsupported(expression)

    def _compare(self, op: ast.cmpop, a: int, b: int) -> int:
        f, graph = self.graph.apply, self.graph
        if isinstance(op, ast.Eq):
            return f("equal", a, b)
        if isinstance(op, ast.NotEq):
            return f("equal", f("equal", a, b), graph.zero)
        name = "le" if isinstance(op, ast.LtE | ast.GtE) else "lt"
        return f(name, a, b) if isinstance(op, ast.Lt | ast.LtE) else f(name, b, a)

    def _lookup(self, base: str, at: int | tuple[int, int]) -> int:
        index = at[0] if isinstance(at, tuple) else at
        if base in ("EV_", "IV_"):
            return self.graph.variable(index)
        if base in ("self.elpar[iel_]", "self.grpar[igr_]"):
            return self.graph.parameter(index)
        if base in ("self.efpar", "self.gfpar"):
            return self.graph.constant(self.shared[index])
        if base == "U_" and self.internal is not None:
            return self.graph.constant(self.internal[at])
        raise InputError(f"its formulas use {base}, which the embedded source cannot differentiate")


def _unsupported(node: ast.AST) -> InputError:
    text = ast.unparse(node).splitlines()[0]
    return InputError(f"its formulas use `{text}`, which the embedded source cannot differentiate")
