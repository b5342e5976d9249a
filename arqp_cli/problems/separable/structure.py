"""A group partially separable function as plain arrays.

    f(x) = Σ_i scale_i G_i(a_i),   a = linear x + constant + weights e,   e_k = E_k(u_k),
    u = internal x + offset.

Elements and groups are sorted by formula, so that one array operation serves each family.
"""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ...numerics.matrices import Array, Indices
from ...support.limits import INFINITE_BOUND
from .expressions import Formula, Node

_MATRICES = ("linear", "weights", "internal")
_VECTORS = ("x0", "lower", "upper", "constant", "scale", "offset")


@dataclass(frozen=True, eq=False)
class Family:
    """The elements, or the groups, that share one formula."""

    formula: tuple[Node, ...]
    arity: int
    parameters: Array
    """One row for each parameter and one column for each member."""

    @property
    def count(self) -> int:
        return int(self.parameters.shape[1])


@dataclass(frozen=True, eq=False)
class Structure:
    x0: Array
    lower: Array
    upper: Array
    elements: tuple[Family, ...]
    internal: Any
    """Rows run over families, then variables, then members."""
    offset: Array
    groups: tuple[Family, ...]
    """The nonlinear groups, which come first. The groups after them have G(a) = a."""
    linear: Any
    constant: Array
    weights: Any
    scale: Array

    def without_fixed_variables(self) -> Structure:
        fixed = self.lower == self.upper
        if not fixed.any():
            return self
        held, free = np.where(fixed, self.lower, 0.0), np.flatnonzero(~fixed)
        return replace(
            self,
            x0=self.x0[free],
            lower=self.lower[free],
            upper=self.upper[free],
            internal=self.internal[:, free],
            offset=self.offset + self.internal @ held,
            linear=self.linear[:, free],
            constant=self.constant + self.linear @ held,
        )

    def restricted_to(self, groups: Indices) -> Structure:
        """The sum of some groups, with only the elements that they use."""
        groups = np.sort(groups)
        weights = self.weights[groups]
        used = np.unique(weights.indices)
        elements, members = _select(self.elements, used)
        slots, start = [np.empty(0, dtype=np.intp)], 0
        for family, chosen in zip(self.elements, members, strict=True):
            slots += [start + i * family.count + chosen for i in range(family.arity)]
            start += family.arity * family.count
        rows = np.concatenate(slots)
        return replace(
            self,
            elements=elements,
            internal=self.internal[rows],
            offset=self.offset[rows],
            groups=_select(self.groups, groups)[0],
            linear=self.linear[groups],
            constant=self.constant[groups],
            weights=weights[:, used],
            scale=self.scale[groups],
        )

    def to_arrays(self) -> dict[str, Any]:
        arrays = {name: getattr(self, name) for name in _VECTORS}
        for name in _MATRICES:
            for part in ("data", "indices", "indptr", "shape"):
                arrays[f"{name}_{part}"] = np.asarray(getattr(getattr(self, name), part))
        for kind in ("elements", "groups"):
            families = getattr(self, kind)
            arrays[kind] = np.array(json.dumps([(f.formula, f.arity) for f in families]))
            arrays |= {f"{kind}_{i}": family.parameters for i, family in enumerate(families)}
        return arrays

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Any]) -> Structure:
        fields = {name: arrays[name] for name in _VECTORS}
        for name in _MATRICES:
            parts = tuple(arrays[f"{name}_{part}"] for part in ("data", "indices", "indptr"))
            fields[name] = sparse.csr_array(parts, shape=tuple(arrays[f"{name}_shape"]))
        for kind in ("elements", "groups"):
            fields[kind] = tuple(
                Family(tuple(map(tuple, formula)), arity, arrays[f"{kind}_{i}"])
                for i, (formula, arity) in enumerate(json.loads(str(arrays[kind])))
            )
        return cls(**fields)


def _select(
    families: tuple[Family, ...], keep: Indices
) -> tuple[tuple[Family, ...], list[Indices]]:
    kept, members, start = [], [], 0
    for family in families:
        chosen = keep[(keep >= start) & (keep < start + family.count)] - start
        members.append(chosen)
        if len(chosen):
            kept.append(replace(family, parameters=family.parameters[:, chosen]))
        start += family.count
    return tuple(kept), members


_PRODUCT = Formula((("var", 0), ("var", 1), ("mul", 0, 1)), None)


class ElementBlock(NamedTuple):
    """The elements of one type. Both arrays have a column for each element."""

    formula: Formula
    variables: Indices
    parameters: Array


def with_infinities(lower: Array, upper: Array) -> tuple[Array, Array]:
    """CUTEst's bounds, with infinity for its large number."""
    return (
        np.where(lower <= -INFINITE_BOUND, -np.inf, lower),
        np.where(upper >= INFINITE_BOUND, np.inf, upper),
    )


def built(
    start_and_bounds: tuple[Array, Array, Array],
    blocks: Sequence[ElementBlock],
    groups: Sequence[Family],
    *,
    linear: Any,
    constant: Array,
    weights: Any,
    scale: Array,
    quadratic: Any = None,
) -> Structure:
    """The groups' arrays are in the order of `groups`, and the weights' columns in that of
    `blocks`. `quadratic` is the H of a further term ½ x'Hx."""
    x0, *bounds = start_and_bounds
    lower, upper = with_infinities(*bounds)
    n = len(x0)
    if quadratic is not None:
        # It becomes one more group, of products of two variables.
        terms = sparse.coo_array(quadratic)
        blocks = [
            *blocks,
            ElementBlock(_PRODUCT, np.array([terms.row, terms.col]), np.empty((0, terms.nnz))),
        ]
        weights = sparse.block_diag([weights, sparse.csr_array(0.5 * terms.data[None])])
        linear = sparse.vstack([linear, sparse.csr_array((1, n))])
        scale, constant = np.append(scale, 1.0), np.append(constant, 0.0)
    families, slots = [], [sparse.csr_array((0, n))]
    for formula, variables, parameters in blocks:
        parts = np.ones(variables.size), variables.ravel(), np.arange(variables.size + 1)
        picked = sparse.csr_array(parts, shape=(variables.size, n))
        if formula.internal is not None:
            picked = (
                sparse.kron(formula.internal, sparse.eye_array(variables.shape[1]), "csr") @ picked
            )
        arity = len(variables if formula.internal is None else formula.internal)
        families.append(Family(formula.nodes, arity, parameters))
        slots.append(picked)
    internal = sparse.csr_array(sparse.vstack(slots))
    return Structure(
        x0=x0,
        lower=lower,
        upper=upper,
        elements=tuple(families),
        internal=internal,
        offset=np.zeros(internal.shape[0]),
        groups=tuple(groups),
        linear=sparse.csr_array(linear),
        constant=constant,
        weights=sparse.csr_array(weights),
        scale=scale,
    )
