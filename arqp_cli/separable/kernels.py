"""Array code for all partial derivatives of a formula, generated one order at a time."""

from __future__ import annotations

import threading
from collections import Counter
from collections.abc import Sequence
from functools import lru_cache
from types import CodeType
from typing import Any

import numpy as np

from ..taylor.matrices import Array
from .expressions import FUNCTIONS, INFIX, Graph, Node

Registers = dict[str, Any]
"""The subexpressions at one point. Each order reuses those of the orders below it."""

_GLOBALS = {**FUNCTIONS, "inf": np.inf, "nan": np.nan}
_LONGEST_INLINE = 200  # Limit. Characters of an expression, before it gets a name.
_GROWING = threading.RLock()
"""Problems share kernels. One thread at a time adds an order, and none changes a finished one."""


class Kernel:
    """Evaluates one formula for many sets of variables and parameters at once."""

    def __init__(self, formula: Sequence[Node]) -> None:
        self._graph = Graph()
        self._partials: list[dict[tuple[int, ...], int]] = [{(): self._graph.load(formula)}]
        self._code: list[CodeType] = []
        self._stored: set[int] = set()

    def indices(self, order: int) -> list[tuple[int, ...]]:
        """The sorted variable tuples whose partial derivative is not identically zero."""
        with _GROWING:
            while len(self._partials) <= order:
                self._partials.append(self._next_partials())
        return list(self._partials[order])

    def run(self, order: int, registers: Registers, out: Array) -> None:
        """Fill row r of `out` with the partial for `indices(order)[r]`.

        `registers` starts as {"u": variables, "p": parameters}, with a row for each. Orders
        must be run in turn from 0.
        """
        if len(self._code) <= order:
            with _GROWING:
                while len(self._code) <= order:
                    self._code.append(self._compile(len(self._code)))
        registers["out"] = out
        exec(self._code[order], _GLOBALS, registers)

    def _next_partials(self) -> dict[tuple[int, ...], int]:
        graph, found = self._graph, {}
        for index, node in self._partials[-1].items():
            for i in range(index[-1] if index else 0, graph.variables[node].bit_length()):
                if (partial := graph.derivative(node, i)) != graph.zero:
                    found[*index, i] = partial
        return found

    def _compile(self, order: int) -> CodeType:
        graph = self._graph
        self.indices(order)
        roots = list(self._partials[order].values())
        needed = graph.ancestors(roots, self._stored.__contains__)
        uses = Counter(roots)
        for node in needed:
            op, operands = graph.nodes[node][0], graph.operands(node)
            # A whole power repeats its base, which must therefore have a name.
            uses.update(operands * 2 if op == "pow" else operands)
        text: dict[int, str] = {}
        lines = []
        for node in needed:
            op = graph.nodes[node][0]
            code = self._expression(node, [text.get(a, f"t{a}") for a in graph.operands(node)])
            cheap = op in ("add", "sub", "mul", "negative") and len(code) < _LONGEST_INLINE
            if op == "const" or (cheap and uses[node] == 1):
                text[node] = f"({code})"
            else:
                lines.append(f"t{node} = {code}")
                self._stored.add(node)
        lines += [f"out[{row}] = {text.get(node, f't{node}')}" for row, node in enumerate(roots)]
        return compile("\n".join(lines), "<formula>", "exec")

    def _expression(self, node: int, args: list[str]) -> str:
        op, first, *rest = self._graph.nodes[node]
        if op == "const":
            return repr(first)
        if op in ("var", "param"):
            return f"{'u' if op == 'var' else 'p'}[{first}]"
        if op == "pow" and (exponent := self._graph.value(rest[0])) in range(-8, 9):
            # Multiplying is many times faster than the library's power.
            product = " * ".join([args[0]] * abs(int(exponent or 0)))
            return product if (exponent or 0) > 0 else f"1.0 / ({product})"
        return f" {INFIX[op]} ".join(args) if op in INFIX else f"{op}({', '.join(args)})"


@lru_cache(maxsize=512)
def kernel_for(formula: tuple[Node, ...]) -> Kernel:
    return Kernel(formula)
