"""Exact derivatives of any order of a group partially separable function.

A tensor contracted to a matrix is a derivative of the Hessian along x + t v. Leibniz's rule
expands that product, and Faà di Bruno's formula differentiates the group functions in it.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from math import comb
from typing import Any

import numpy as np
from scipy import sparse

from ...numerics.matrices import Array, Matrix
from ...numerics.tensors import DenseTensor, Derivative, Tensor
from .assembly import Assembly, ThirdOrder, compact, worth_storing
from .partials import Layout, Partials
from .structure import Structure


class Separable:
    """The maps of one structure that do not depend on x."""

    def __init__(self, structure: Structure) -> None:
        self.structure = structure
        self.elements, self.groups = Layout(structure.elements), Layout(structure.groups)
        self.internal = compact(structure.internal)
        self.linear, self.linear_t = compact(structure.linear), compact(structure.linear.T)
        self.weights, self.weights_t = compact(structure.weights), compact(structure.weights.T)
        self.to_gradient = compact(structure.internal[self.elements.slots(1, 0)].T)

    @cached_property
    def assembly(self) -> Assembly:
        return Assembly(self.structure, self.elements, self.groups.members)

    @cached_property
    def third_order(self) -> ThirdOrder | None:
        if worth_storing(len(self.structure.x0), self.elements, self.groups):
            return ThirdOrder(self.structure, self.elements, self.assembly)
        return None


class Point:
    """The function at x. The formulas run in `arithmetic`; sums accumulate in float64."""

    def __init__(self, function: Separable, x: Array, arithmetic: Any = np.float64) -> None:
        self.function, self.n = function, len(x)
        structure = function.structure
        slots = function.internal.dot(x) + structure.offset
        self.elements = Partials(function.elements, slots, arithmetic)
        self.arguments: Array = function.linear.dot(x) + structure.constant
        self.arguments += function.weights.dot(self.elements[0])
        self._groups = Partials(function.groups, self.arguments, arithmetic)
        self._outer: dict[int, Array] = {}

    def value(self) -> float:
        return float(self.outer(0).sum())

    def derivative(self, order: int) -> Derivative:
        function = self.function
        third = function.third_order if order == 3 else None
        if order > 2 and third is None:
            return _SeparableTensor(self, order)
        terms = self.element_weights[function.elements.owners(order)] * self.elements[order]
        if third is not None:
            jacobian = function.assembly.dense_jacobian(self.jacobian)
            outer = self.outer(2)[: len(jacobian)], self.outer(3)[: len(jacobian)]
            return DenseTensor(third.entries(jacobian, outer, (self.elements[2], terms)))
        if order == 2:
            return function.assembly.matrix(terms, [self.jacobian], [[self.outer(2)]])
        gradient: Array = function.linear_t.dot(self.outer(1)) + function.to_gradient.dot(terms)
        return gradient

    def outer(self, order: int) -> Array:
        """This derivative of each group function, with its scale."""
        if order not in self._outer:
            groups, scale = self.function.groups, self.function.structure.scale
            values = self.arguments.copy() if order == 0 else np.zeros(len(scale))
            if order == 1:
                values[groups.members :] = 1.0
            values[groups.owners(order)] = self._groups[order]
            self._outer[order] = values * scale
        return self._outer[order]

    @cached_property
    def element_weights(self) -> Array:
        weights: Array = self.function.weights_t.dot(self.outer(1))
        return weights

    @cached_property
    def jacobian(self) -> Array:
        return self.function.assembly.jacobian(self.elements[1], with_linear=True)


class _SeparableTensor(Tensor):
    def __init__(self, point: Point, order: int) -> None:
        self.point, self.order, self.n = point, order, point.n
        # Evaluated now, so that the cost falls on the oracle and not on the first contraction.
        point.elements[order]
        point.outer(order)

    def matrix(self, v: Array) -> Matrix:
        point, function, depth = self.point, self.point.function, self.order - 2
        chains = self._contractions(v, self.order, depth)
        bell = _bell(self._argument_slopes(v, chains, depth))
        owners = function.elements.owners(2)
        terms = point.element_weights[owners] * chains[self.order][2]
        for k in range(1, depth + 1):
            weights = function.weights_t.dot(self._outer_slope(1, bell[k]))
            terms += comb(depth, k) * weights[owners] * chains[self.order - k][2]
        curvature = [point.outer(2), *(self._outer_slope(2, row) for row in bell[1:])]
        jacobians = [point.jacobian]
        if not function.assembly.constant_jacobian:
            for k in range(1, depth + 1):
                jacobians.append(function.assembly.jacobian(chains[k + 1][1], with_linear=False))
        blocks = [
            [
                comb(depth, a) * comb(depth - a, c) * curvature[depth - a - c]
                for c in range(min(len(jacobians), depth - a + 1))
            ]
            for a in range(len(jacobians))
        ]
        return function.assembly.matrix(terms, jacobians, blocks)

    def along(self, v: Array) -> float:
        chains = self._contractions(v, self.order, self.order)
        bell = _bell(self._argument_slopes(v, chains, self.order))
        return float(self._outer_slope(0, bell[self.order]).sum())

    def is_finite(self) -> bool:
        parts = self.point.elements[self.order], self.point.outer(self.order)
        return all(np.isfinite(part).all() for part in parts)

    def norm_bound(self) -> float:
        return self._majorant

    @cached_property
    def _majorant(self) -> float:
        """Bound each group and element, then count only the overlaps on any one variable.

        For a unit v and disjoint sets S of variables, the ‖v_S‖^k sum to at most 1.
        """
        point, function = self.point, self.point.function
        layout, structure = function.elements, function.structure
        lengths = np.sqrt(structure.internal.power(2).sum(axis=1))
        bounds = {}
        for k in range(2, self.order + 1):
            terms = layout.multiplicities(k) * np.abs(point.elements[k])
            for place in range(k):
                terms *= lengths[layout.slots(k, place)]
            bounds[k] = np.bincount(layout.owners(k), terms, layout.members)
        curved = function.groups.members
        weights = abs(structure.weights[:curved])
        inner = [
            function.assembly.row_norms(point.jacobian),
            *(weights @ b for b in bounds.values()),
        ]
        bell = _bell(inner)[self.order]
        groups = sum(np.abs(point.outer(m)[:curved]) * bell[m] for m in range(2, self.order + 1))
        slots = layout.slots(1, 0)
        shape = (layout.members, len(lengths))
        owned = sparse.csr_array((np.ones(len(slots)), (layout.owners(1), slots)), shape=shape)
        touched = owned @ abs(structure.internal)
        reached = weights @ touched + abs(structure.linear[:curved])
        elements = np.abs(point.element_weights) * bounds[self.order]
        return float(((reached > 0).T @ groups + (touched > 0).T @ elements).max())

    def _contractions(self, v: Array, top: int, depth: int) -> dict[int, dict[int, Array]]:
        """chains[k][j]: the element tensors of order k, applied to v until order j is left."""
        function = self.point.function
        direction = function.internal.dot(v)
        chains = {}
        for k in range(1, top + 1):
            chain = chains[k] = {k: self.point.elements[k]}
            for j in range(k, max(0, k - depth), -1):
                chain[j - 1] = function.elements.contract(j, chain[j], direction)
        return chains

    def _argument_slopes(
        self, v: Array, chains: dict[int, dict[int, Array]], last: int
    ) -> list[Array]:
        """The derivatives in t of each group's argument."""
        function = self.point.function
        inner = [function.weights.dot(chains[k][0]) for k in range(1, last + 1)]
        inner[0] += function.linear.dot(v)
        return inner

    def _outer_slope(self, order: int, bell: dict[int, Array]) -> Array:
        """A derivative in t of each group function's derivative of this order."""
        total = self.point.outer(order + 1) * bell[1]
        for m in range(2, len(bell) + 1):
            total += self.point.outer(order + m) * bell[m]
        return total


def _bell(inner: Sequence[Array]) -> list[dict[int, Array]]:
    """The partial Bell polynomials B[k][m] of the derivatives `inner`."""
    table: list[dict[int, Array]] = [{}]
    for k, derivative in enumerate(inner, start=1):
        row = {1: derivative}
        for m in range(2, k + 1):
            row[m] = inner[0] * table[k - 1][m - 1]
            for i in range(2, k - m + 2):
                row[m] += comb(k - 1, i - 1) * inner[i - 1] * table[k - i][m - 1]
        table.append(row)
    return table
