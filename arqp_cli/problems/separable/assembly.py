"""Fixed linear maps from partial derivatives to the Jacobian and the Hessian.

The Hessian is J' diag(G'') J + Σ_k weight_k ∇²e_k, where J is the Jacobian of the nonlinear groups'
arguments. A narrow row of J adds its products to a sparse pattern. A wide row is kept whole:
multiplied out if the Hessian is dense, and left as a low-rank factor if not. Where the narrow rows
have too many products, the Hessian multiplies by J itself, and is assembled only for a proof, a
peer or the user.

A small function's third derivative is stored whole. A model is contracted many times, and one
product with that tensor is then much cheaper than a pass over the elements.
"""

from __future__ import annotations

import copy
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
from scipy import sparse

from ...numerics.matrices import (
    DENSE_SIZE,
    Array,
    Indices,
    Matrix,
    Pattern,
    Sparse,
    Unassembled,
    diagonal_of,
    to_public,
)
from ...numerics.squares import MOST_WIDE_ROWS
from ...support.limits import require_memory
from .partials import Layout
from .structure import Structure

_TINY_MAP = 2000  # Tuned. Up to so many entries, a sparse product's overhead is most of its cost.
_TINY_PRODUCT = 100_000  # Tuned. Up to so many flops, J' G'' J is fastest as a dense product.
_WIDE_SHARE = 1 / 8  # Measured. Dense products run about 8² times faster than gathered ones.
_LONG_ROW, _LONG_ROW_PER_ROOT = 40, 4  # Tuned. A row this long, or this times √n, fills the factor.
_DENSE_SHARE = 0.1  # Tuned. From this share of entries or of rank, dense algebra is faster.
_MOST_PRODUCTS = 2e7
"""Limit. The maps of more products would take 2 GB to build, and longer to apply than Lanczos
takes."""
_BYTES_PER_PRODUCT, _BYTES_PER_SLOPE, _BYTES_PER_DENSE_ENTRY = 100.0, 48.0, 64.0  # Measured peaks.
_BYTES_PER_ENTRY = 32.0  # Derived. A sparse sum holds its term and its result.


def compact(matrix: Any) -> Any:
    """A tiny or full matrix is applied faster as a dense one."""
    size = matrix.shape[0] * matrix.shape[1]
    return matrix.toarray() if size <= max(_TINY_MAP, 2 * matrix.nnz) else sparse.csr_array(matrix)


def row_products(left: Any, right: Any) -> tuple[Indices, Indices, Indices]:
    """Every pair of stored entries in the same row: the row and the two entries' positions."""
    widths = np.diff(right.indptr).astype(np.intp)
    counts = np.diff(left.indptr) * widths
    require_memory(_BYTES_PER_PRODUCT * counts.sum(), "its Hessian")
    rows = np.repeat(np.arange(len(counts)), counts)
    within = np.arange(len(rows)) - np.repeat(np.cumsum(counts) - counts, counts)
    first, second = np.divmod(within, widths[rows])
    return rows, left.indptr[rows] + first, right.indptr[rows] + second


class Assembly:
    def __init__(self, structure: Structure, elements: Layout, curved: int) -> None:
        """`curved` is the number of nonlinear groups."""
        self.n = len(structure.x0)
        narrow = self._map_jacobian(structure, elements, curved)
        self._products = float((np.diff(narrow.indptr).astype(float) ** 2).sum())
        too_many = self.n > DENSE_SIZE and self._products > _MOST_PRODUCTS
        self._unmultiplied = narrow if too_many else None
        if self._unmultiplied is not None:
            narrow = sparse.csr_array(narrow.shape)
        self._map_hessian(structure, elements, narrow)

    def jacobian(self, first_partials: Array, *, with_linear: bool) -> Array:
        """J's storage: the entries of the narrow rows, then the wide rows in full."""
        if self.constant_jacobian:
            return self._linear if with_linear else np.zeros_like(self._linear)
        entries: Array = self._to_jacobian.dot(first_partials)
        if with_linear:
            entries += self._linear
        return entries

    def dense_jacobian(self, jacobian: Array) -> Array:
        if not self._split:
            whole = self._wide_rows(jacobian)
            if len(whole) == self._curved:
                return whole
        dense = np.zeros((self._curved, self.n))
        dense[self._narrow_rows, self._narrow_columns] = jacobian[: self._split]
        dense[self._wide] = self._wide_rows(jacobian)
        return dense

    def whole_jacobian(self, jacobian: Array) -> Any:
        """An array; or a SciPy sparse array, if the Hessian has a sparse pattern."""
        if self.pattern is None:
            return self.dense_jacobian(jacobian)
        wide = sparse.coo_array(self._wide_rows(jacobian))
        rows = np.concatenate([self._narrow_rows, self._wide[wide.row]])
        places = rows, np.concatenate([self._narrow_columns, wide.col])
        entries = np.concatenate([jacobian[: self._split], wide.data])
        return sparse.csr_array((entries, places), shape=(self._curved, self.n))

    def element_map(self) -> Any:
        """From the elements' second partials to the n² entries of a dense Hessian."""
        return sparse.csr_array(self._to_lower)[self._mirror.ravel()]

    def row_norms(self, jacobian: Array) -> Array:
        squares = np.zeros(self._curved)
        squares += np.bincount(self._narrow_rows, jacobian[: self._split] ** 2, self._curved)
        squares[self._wide] = (self._wide_rows(jacobian) ** 2).sum(axis=1)
        return np.sqrt(squares)

    def matrix(
        self,
        element_terms: Array,
        jacobians: Sequence[Array],
        curvature: Sequence[Sequence[Array]],
    ) -> Matrix:
        """The element terms plus the sum over a, c of J_a' diag(curvature[a][c]) J_c."""
        stored, narrow = self._stored(element_terms, jacobians, curvature), self._unmultiplied
        if narrow is None:
            return stored
        rows = [
            sparse.csr_array((j[: self._split], narrow.indices, narrow.indptr), shape=narrow.shape)
            for j in jacobians
        ]
        columns = [matrix.T for matrix in rows]

        def product(v: Array) -> Array:
            images, total = [matrix @ v for matrix in rows], stored @ v
            for left, weights in zip(columns, curvature, strict=True):
                pairs = zip(weights, images, strict=False)
                total += left @ sum(weight[: self._curved] * image for weight, image in pairs)
            return total

        def entries() -> Any:
            require_memory(_BYTES_PER_ENTRY * min(self._products, self.n**2), "its Hessian")
            total = to_public(stored)
            for left, weights in zip(columns, curvature, strict=True):
                for weight, right in zip(weights, rows, strict=False):
                    total = (
                        total + left.tocsr() @ sparse.diags_array(weight[: self._curved]) @ right
                    )
            return total

        def diagonal() -> Array:
            total, lengths = diagonal_of(stored), np.diff(narrow.indptr)
            for left, weights in zip(rows, curvature, strict=True):
                for weight, right in zip(weights, rows, strict=False):
                    terms = np.repeat(weight[: self._curved], lengths) * left.data * right.data
                    total = total + np.bincount(narrow.indices, terms, self.n)
            return total

        matrix = Unassembled(self.n, product, entries)
        matrix.diagonal = cache(diagonal)
        return matrix

    def _stored(
        self,
        element_terms: Array,
        jacobians: Sequence[Array],
        curvature: Sequence[Sequence[Array]],
    ) -> Array | Sparse:
        lower = self._to_lower.dot(element_terms)
        if self._split and self._unmultiplied is None:
            for left, weights in zip(jacobians, curvature, strict=True):
                pairs = self._pairs
                if not self.constant_jacobian:
                    # A copy, since runs in several threads may share this problem.
                    pairs = copy.copy(pairs)
                    pairs.data = left[self._pair_left]
                right = weights[0][self._narrow_rows] * jacobians[0][: self._split]
                for c in range(1, len(weights)):
                    right += weights[c][self._narrow_rows] * jacobians[c][: self._split]
                lower += pairs @ right
        rows = [self._wide_rows(jacobian) for jacobian in jacobians]
        if self.pattern is not None:
            rank = len(self._wide)
            core: Array = np.zeros((len(rows), rank, len(rows), rank))
            for a, weights in enumerate(curvature if rank else ()):
                for c, weight in enumerate(weights):
                    core[a, :, c] = np.diag(weight[self._wide])
            core = core.reshape(len(rows) * rank, len(rows) * rank)
            return Sparse(self.pattern, lower[self._mirror], np.concatenate(rows), core)
        dense: Array = lower[self._mirror]
        for left, weights in zip(rows, curvature, strict=True) if len(self._wide) else ():
            right = weights[0][self._wide, None] * rows[0]
            for c in range(1, len(weights)):
                right += weights[c][self._wide, None] * rows[c]
            dense += left.T.dot(right)
        return dense

    def _wide_rows(self, jacobian: Array) -> Array:
        return jacobian[self._split :].reshape(-1, self.n)

    def _map_jacobian(self, structure: Structure, elements: Layout, curved: int) -> Any:
        n = self.n
        users = sparse.csr_array(structure.weights[:curved].T)[elements.owners(1)]
        slots = structure.internal[elements.slots(1, 0)]
        partial, i, j = row_products(users, slots)
        linear = structure.linear[:curved].tocoo()
        rows = np.concatenate([users.indices[i], linear.row]).astype(np.intp)
        columns = np.concatenate([slots.indices[j], linear.col])
        keys, position = np.unique(rows * n + columns, return_inverse=True)
        row, column = np.divmod(keys, n)
        wide = self._choose_wide(np.bincount(row, minlength=curved))
        self._curved, self._wide = curved, np.flatnonzero(wide)
        narrow = ~wide[row]
        self._narrow_rows, self._split = row[narrow], int(narrow.sum())
        self._narrow_columns = column[narrow]
        size = self._split + len(self._wide) * n
        require_memory(_BYTES_PER_SLOPE * size, "its Jacobian")
        whole = self._split + (np.cumsum(wide) - 1)[row] * n + column
        place = np.where(narrow, np.cumsum(narrow) - 1, whole)[position]
        self.constant_jacobian = not len(partial)
        self._linear = np.zeros(size)
        np.add.at(self._linear, place[len(partial) :], linear.data)
        entries = (users.data[i] * slots.data[j], (place[: len(partial)], partial))
        self._to_jacobian = compact(sparse.csr_array(entries, shape=(size, slots.shape[0])))
        indptr = np.searchsorted(self._narrow_rows, np.arange(curved + 1))
        return sparse.csr_array((np.ones(self._split), column[narrow], indptr), shape=(curved, n))

    def _choose_wide(self, widths: Indices) -> Any:
        n = self.n
        if len(widths) * n * n <= _TINY_PRODUCT:
            return np.ones(len(widths), dtype=bool)
        wide = widths > _WIDE_SHARE * n
        if n > DENSE_SIZE:
            long = widths > max(_LONG_ROW, _LONG_ROW_PER_ROOT * np.sqrt(n))
            return long | wide if long.sum() <= MOST_WIDE_ROWS else wide
        return wide

    def _map_hessian(self, structure: Structure, elements: Layout, narrow: Any) -> None:
        n = self.n
        first, second = elements.slots(2, 0), elements.slots(2, 1)
        left, right = structure.internal[first], structure.internal[second]
        partial, i, j = row_products(left, right)
        a, b = left.indices[i].astype(np.intp), right.indices[j].astype(np.intp)
        # A mixed partial stands for two entries of its element's Hessian.
        share = np.where(first == second, 0.5, 1.0)[partial] * np.where(a == b, 2.0, 1.0)
        element_keys = np.maximum(a, b) * n + np.minimum(a, b)
        _, pair_left, pair_right = row_products(narrow, narrow)
        keep = pair_left >= pair_right
        pair_left, pair_right = pair_left[keep], pair_right[keep]
        pair_keys = narrow.indices[pair_left].astype(np.intp) * n + narrow.indices[pair_right]
        keys = np.unique(np.concatenate([element_keys, pair_keys, np.arange(n) * (n + 1)]))
        # One spare entry stays zero, for the empty positions of a dense result.
        size = len(keys) + 1
        values = share * left.data[i] * right.data[j]
        entries = (values, (np.searchsorted(keys, element_keys), partial))
        self._to_lower = compact(sparse.csr_array(entries, shape=(size, len(first))))
        order = np.argsort(pair_keys, kind="stable")
        indptr = np.append(np.searchsorted(pair_keys[order], keys), [len(order)] * 2)
        self._pair_left = pair_left[order]
        parts = (self._linear[self._pair_left], pair_right[order], indptr)
        self._pairs = sparse.csr_array(parts, shape=(size, self._split))
        self._map_mirror(keys)

    def _map_mirror(self, keys: Indices) -> None:
        n = self.n
        row, column = np.divmod(keys, n)
        self.pattern: Pattern | None = None
        if (
            n <= DENSE_SIZE
            or len(keys) > _DENSE_SHARE * n * n
            or len(self._wide) > _DENSE_SHARE * n
        ):
            require_memory(_BYTES_PER_DENSE_ENTRY * n * n, "its dense Hessian")
            self._mirror = np.full((n, n), len(keys))
            self._mirror[row, column] = self._mirror[column, row] = np.arange(len(keys))
            return
        lower = sparse.csr_array((np.arange(1, len(keys) + 1), (row, column)), shape=(n, n))
        whole = sparse.csr_array(lower + sparse.tril(lower, -1).T)
        whole.sort_indices()
        self.pattern, self._mirror = Pattern(whole.indptr, whole.indices), whole.data - 1


_LARGEST_N = 40  # Tuned. Above it, n³ entries cost more than the contractions that they save.
_LARGEST_WORK = 3_000_000
"""Tuned. Storing the tensor may take so many flops, which is some milliseconds."""


def worth_storing(n: int, elements: Layout, groups: Layout) -> bool:
    cubed = groups.starts(3)[-1] * n
    return (
        n <= _LARGEST_N and (elements.starts(2)[-1] + groups.members + cubed) * n <= _LARGEST_WORK
    )


class ThirdOrder:
    def __init__(self, structure: Structure, elements: Layout, assembly: Assembly) -> None:
        self._n = n = assembly.n
        self._to_matrix = compact(assembly.element_map())
        target, source, slot = elements.contraction(3)
        rows = structure.internal[slot].tocoo()
        entries = (rows.data, (target[rows.row] * n + rows.col, source[rows.row]))
        shape = (elements.starts(2)[-1] * n, elements.starts(3)[-1])
        self._along_axes = compact(sparse.csr_array(entries, shape=shape))
        curved = sum(family.count for family in structure.groups)
        self._users = compact(sparse.csr_array(structure.weights[:curved].T)[elements.owners(2)])

    def entries(
        self, jacobian: Array, outer: tuple[Array, Array], inner: tuple[Array, Array]
    ) -> Array:
        """Σ G''' J⊗J⊗J + 3 sym(Σ G'' J⊗∇²a) + Σ G' ∇³a.

        `outer` holds G'' and G'''; `inner` holds the elements' second partials and their third
        partials with the weights G'.
        """
        n = self._n
        terms = self._users.dot(outer[0][:, None] * jacobian)
        terms *= inner[0][:, None]
        terms += self._along_axes.dot(inner[1] / 3).reshape(-1, n)
        part = self._to_matrix.dot(terms).reshape(n, n, n)
        tensor: Array = part + part.transpose(0, 2, 1)
        tensor += part.transpose(2, 1, 0)
        if outer[1].any():
            rows = np.flatnonzero(outer[1])
            chosen = jacobian[rows]
            squares = (chosen[:, :, None] * chosen[:, None, :]).reshape(len(rows), -1)
            tensor += squares.T.dot(outer[1][rows, None] * chosen).reshape(n, n, n)
        return tensor
