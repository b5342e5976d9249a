"""Array code for all partial derivatives of the elements or groups, generated order by order."""

from __future__ import annotations

import threading
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from math import factorial, prod
from types import CodeType
from typing import Any

import numpy as np

from ...numerics.matrices import Array, Indices
from ...support.limits import require_memory
from .expressions import FUNCTIONS, INFIX, Graph, Node
from .structure import Family

Registers = dict[str, Any]
"""The subexpressions at one point. Each order reuses those of the orders below it."""

_GLOBALS = {**FUNCTIONS, "inf": np.inf, "nan": np.nan}
_LONGEST_INLINE = 200  # Limit. An expression of more characters gets a name.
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


@dataclass(frozen=True, eq=False)
class _Block:
    family: Family
    kernel: Kernel
    first_member: int
    first_slot: int

    def run_of(self, start: int) -> Indices:
        return np.arange(start, start + self.family.count)

    def slots(self, variable: int) -> Indices:
        return self.run_of(self.first_slot + variable * self.family.count)


class Layout:
    """An order's array runs over families, then nonzero partials, then members."""

    def __init__(self, families: Sequence[Family]) -> None:
        self.blocks: list[_Block] = []
        self.members = slots = 0
        for family in families:
            self.blocks.append(_Block(family, kernel_for(family.formula), self.members, slots))
            self.members += family.count
            slots += family.arity * family.count
        self._starts: dict[int, list[int]] = {}
        self._owners: dict[int, Indices] = {}
        self._contractions: dict[int, tuple[Indices, Indices, Indices]] = {}

    def starts(self, order: int) -> list[int]:
        """Where each family begins in this order's array, and the array's size."""
        if order not in self._starts:
            starts = [0]
            for block in self.blocks:
                starts.append(starts[-1] + len(block.kernel.indices(order)) * block.family.count)
            require_memory(64.0 * starts[-1], f"the derivative of order {order}")
            self._starts[order] = starts
        return self._starts[order]

    def owners(self, order: int) -> Indices:
        """The member to which each entry belongs."""
        if order not in self._owners:
            self._owners[order] = _join([b.run_of(b.first_member) for b, _ in self._rows(order)])
        return self._owners[order]

    def slots(self, order: int, place: int) -> Indices:
        """For each entry, the slot of the variable at `place` in its sorted tuple."""
        return _join([block.slots(index[place]) for block, index in self._rows(order)])

    def multiplicities(self, order: int) -> Indices:
        """How often each entry occurs in the full symmetric tensor."""
        return _join(
            [
                np.full(
                    b.family.count, factorial(order) // prod(map(factorial, Counter(i).values()))
                )
                for b, i in self._rows(order)
            ]
        )

    def contract(self, order: int, entries: Array, direction: Array) -> Array:
        """Apply each member's tensor to its slots of `direction`, giving the order below."""
        target, source, slot = self.contraction(order)
        terms = entries[source] * direction[slot]
        return np.bincount(target, terms, self.starts(order - 1)[-1]).astype(float, copy=False)

    def contraction(self, order: int) -> tuple[Indices, Indices, Indices]:
        """For each product in `contract`: its place in the result, its entry and its slot."""
        if order not in self._contractions:
            self._contractions[order] = self._contraction(order)
        return self._contractions[order]

    def _rows(self, order: int) -> Iterator[tuple[_Block, tuple[int, ...]]]:
        return ((block, index) for block in self.blocks for index in block.kernel.indices(order))

    def _contraction(self, order: int) -> tuple[Indices, Indices, Indices]:
        target, source, slot = [], [], []
        for k, block in enumerate(self.blocks):
            count = block.family.count
            below = {index: row for row, index in enumerate(block.kernel.indices(order - 1))}
            for row, index in enumerate(block.kernel.indices(order)):
                for variable in set(index):
                    place = index.index(variable)
                    rest = index[:place] + index[place + 1 :]
                    if rest in below:
                        target.append(block.run_of(self.starts(order - 1)[k] + below[rest] * count))
                        source.append(block.run_of(self.starts(order)[k] + row * count))
                        slot.append(block.slots(variable))
        return _join(target), _join(source), _join(slot)


class Partials:
    """The arrays of a layout at one point, each computed when first asked for."""

    def __init__(self, layout: Layout, slots: Array, arithmetic: Any) -> None:
        self._layout = layout
        self._orders: list[Array] = []
        self._registers: list[Registers] = []
        slots = slots.astype(arithmetic, copy=False)
        for block in layout.blocks:
            family, first = block.family, block.first_slot
            variables = slots[first : first + family.arity * family.count]
            parameters = family.parameters.astype(arithmetic, copy=False)
            self._registers.append({"u": variables.reshape(-1, family.count), "p": parameters})

    def __getitem__(self, order: int) -> Array:
        while len(self._orders) <= order:
            k = len(self._orders)
            starts = self._layout.starts(k)
            entries = np.empty(starts[-1])
            for i, block in enumerate(self._layout.blocks):
                if starts[i] < starts[i + 1]:
                    out = entries[starts[i] : starts[i + 1]].reshape(-1, block.family.count)
                    block.kernel.run(k, self._registers[i], out)
            self._orders.append(entries)
        return self._orders[order]


def _join(parts: Sequence[Indices]) -> Indices:
    return np.concatenate(parts) if parts else np.empty(0, dtype=np.intp)
