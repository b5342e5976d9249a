"""Run an S2MPJ constructor and turn its result into a Structure."""

from __future__ import annotations

import ast
import contextlib
import re
from collections import defaultdict
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import sparse

from ...numerics.matrices import Array
from ...support.errors import InputError
from ..entry import Params
from ..separable.structure import ElementBlock, Family, Structure, built
from .index import s2mpj_entry, s2mpj_file
from .python_formulas import read_formula

# The constructors grow NumPy arrays one entry at a time, which takes quadratic time. With
# these edits and the helpers below they grow lists instead.
_EDITS = [
    (r"from s2mpjlib import \*", ""),
    (r"np\.array\(\[\](,dtype=\w+)?\)", "[]"),
    (r"(\w+) *= np\.append\(\1,\[(.*)\]\)", r"\1.append(\2)"),
    (r"(\w+) *= np\.append\(\1,(float.*)\)", r"\1.append(\2)"),
    (r"np\.where\((.*)==('.*')\)\[0\]", r"[\1.index(\2)]"),
]


def _set(values: Any, index: int, value: Any) -> Any:
    missing = index + 1 - len(values)
    if missing > 0:
        values += [None] * missing
    values[index] = value
    return values


def _set_nested(lists: list[Any], outer: int, inner: int, value: Any) -> list[Any]:
    if outer >= len(lists) or lists[outer] is None:
        _set(lists, outer, [])
    _set(lists[outer], inner, value)
    return lists


def _number(name: str, numbers: dict[str, int]) -> tuple[int, dict[str, int], bool]:
    new = name not in numbers
    return numbers.setdefault(name, len(numbers)), numbers, new


def _variable(
    built: Any, name: str, numbers: dict[str, int], _: Any = None, *given: float | None
) -> tuple[int, dict[str, int]]:
    """Elements may name variables that the problem has not declared."""
    index, _, new = _number(name, numbers)
    if new:
        built.n += 1
        values = (*given, None, None, None)
        for field, usual, value in zip(
            ("xlower", "xupper", "x0"), (0, np.inf, 0), values, strict=False
        ):
            if hasattr(built, field):
                entry = [[usual if value is None else value]]
                setattr(built, field, np.append(getattr(built, field), entry, axis=0))
    return index, numbers


@lru_cache(maxsize=2)
def _definition(name: str) -> tuple[Any, dict[str, ast.FunctionDef]]:
    text = s2mpj_file(name).read_text(encoding="utf-8")
    for pattern, replacement in _EDITS:
        text = re.sub(pattern, replacement, text)
    tree = ast.parse(text)
    namespace: dict[str, Any] = {"CUTEst_problem": object, "np": np, "arrset": _set}
    namespace |= {"loaset": _set_nested, "s2mpj_ii": _number, "s2mpj_nlx": _variable}
    exec(compile(tree, name, "exec"), namespace)
    definition = next(node for node in tree.body if isinstance(node, ast.ClassDef))
    functions = {f.name: f for f in definition.body if isinstance(f, ast.FunctionDef)}
    return namespace[definition.name], functions


def build(name: str, params: Params) -> Structure:
    constructor, functions = _definition(name)
    try:
        with np.errstate(all="ignore"):
            built = constructor(*(s2mpj_entry(name).defaults | params).values())
    except (ArithmeticError, LookupError, TypeError, ValueError):
        listed = s2mpj_entry(name).listed
        sizes = "; ".join(f"{key} = {', '.join(map(str, listed[key]))}" for key in params)
        advice = f"; its file lists {sizes}" if sizes else ""
        raise InputError(f"these parameters do not fit its definition{advice}") from None
    for setter in ("e_globs", "g_globs"):
        # Each sets its constants and then returns a name that does not exist.
        with contextlib.suppress(NameError, AttributeError):
            getattr(built, setter)(built)
    if built.n < 1:
        raise InputError("these parameters leave it without variables")
    return _Converter(built, functions).structure()


class _Converter:
    def __init__(self, built: Any, functions: dict[str, ast.FunctionDef]) -> None:
        self.built, self.functions, self.n = built, functions, int(built.n)
        self.size = len(built.objgrps)

    def structure(self) -> Structure:
        blocks, position = self._elements()
        groups, order = self._groups()
        linear = sparse.csr_array(getattr(self.built, "A", (self.size, self.n)), dtype=float)
        linear.resize((self.size, self.n))
        scale = self._numbers("gscale", self.size, 1.0)[order]
        return built(
            (
                self._numbers("x0", self.n, 0.0),
                self._numbers("xlower", self.n, 0.0),
                self._numbers("xupper", self.n, np.inf),
            ),
            blocks,
            groups,
            linear=linear[order],
            constant=-self._numbers("gconst", self.size, 0.0)[order],
            weights=self._weights(position)[order],
            # S2MPJ leaves a scale that was never set at zero.
            scale=1 / np.where(np.abs(scale) > 1e-15, scale, 1.0),
            quadratic=getattr(self.built, "H", None),
        )

    def _list(self, field: str, size: int) -> list[Any]:
        values = list(getattr(self.built, field, []))[:size]
        return values + [None] * (size - len(values))

    def _numbers(self, field: str, size: int, usual: float) -> Array:
        values = getattr(self.built, field, [])
        values = values.ravel().tolist() if isinstance(values, np.ndarray) else values
        numbers = np.full(size, usual)
        numbers[: len(values)] = [usual if value is None else value for value in values[:size]]
        return numbers

    def _elements(self) -> tuple[list[ElementBlock], dict[int, int]]:
        used = sorted({e for row in getattr(self.built, "grelt", []) for e in row or ()})
        members = defaultdict(list)
        for element in used:
            members[self.built.elftype[element]].append(element)
        parameters = self._list("elpar", used[-1] + 1 if used else 0)
        blocks, position = [], dict[int, int]()
        for kind, chosen in members.items():
            formula = read_formula(self.functions[kind], getattr(self.built, "efpar", ()))
            variables = np.array([self.built.elvar[e] for e in chosen], dtype=np.intp).T
            blocks.append(ElementBlock(formula, variables, _table(parameters, chosen)))
            for element in chosen:
                position[element] = len(position)
        return blocks, position

    def _groups(self) -> tuple[list[Family], list[int]]:
        members = defaultdict(list)
        for group, kind in enumerate(self._list("grftype", self.size)):
            members[kind or "TRIVIAL"].append(group)
        trivial = members.pop("TRIVIAL", [])
        parameters, shared = self._list("grpar", self.size), getattr(self.built, "gfpar", ())
        families = [
            Family(read_formula(self.functions[kind], shared).nodes, 1, _table(parameters, chosen))
            for kind, chosen in members.items()
        ]
        return families, [group for chosen in members.values() for group in chosen] + trivial

    def _weights(self, position: dict[int, int]) -> Any:
        rows, columns, values = [], [], []
        lists = zip(self._list("grelt", self.size), self._list("grelw", self.size), strict=True)
        for group, (elements, weights) in enumerate(lists):
            for place, element in enumerate(elements or ()):
                weight = weights[place] if place < len(weights or ()) else None
                rows.append(group)
                columns.append(position[element])
                values.append(1.0 if weight is None else weight)
        shape = (self.size, len(position))
        return sparse.csr_array((values, (rows, columns)), shape=shape, dtype=float)


def _table(parameters: Sequence[Any], members: Sequence[int]) -> Array:
    rows = [parameters[member] or () for member in members]
    return np.ascontiguousarray(np.array(rows, dtype=float).T)
