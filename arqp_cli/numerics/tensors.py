"""Symmetric tensors of order 3 and up, known through their contractions with a vector.

A tensor of order k has n^k entries. The method needs only the matrix T[v, …, v, ·, ·], which for a
partially separable function costs about as much as a Hessian.
"""

from __future__ import annotations

import itertools
import math
from abc import ABC, abstractmethod
from collections import Counter
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from ..support.limits import require_memory
from .matrices import (
    DENSE_SIZE,
    EPSILON,
    Array,
    Matrix,
    Operator,
    Sparse,
    congruent,
    frobenius,
    norm,
    probe,
    to_dense,
    to_public,
)

_SEARCH_CONTRACTIONS = 350  # Tuned. A search for φ_j and its halvings take about so many.
_LARGEST_STORED = 100  # Limit. Such a tensor of order 3 takes 8 MB.


class Tensor(ABC):
    """A symmetric tensor T, whose `matrix(v)` is T[v, …, v, ·, ·]."""

    order: int
    n: int
    rounding_error = 0.0
    """A bound on the error that our own arithmetic added to the oracle's tensor."""

    @abstractmethod
    def matrix(self, v: Array) -> Matrix:
        """T[v, ..., v, ·, ·]."""

    def along(self, v: Array) -> float:
        """T[v, ..., v]."""
        return float(v @ (self.matrix(v) @ v))

    def norm_bound(self) -> float:
        """An upper bound on the induced 2-norm; infinite if none is known."""
        return math.inf

    def magnitude(self) -> float:
        """An estimate of the Frobenius norm, from one contraction."""
        return self._estimated_norm

    @cached_property
    def _estimated_norm(self) -> float:
        return math.sqrt(self.n) ** (self.order - 2) * frobenius(self.matrix(probe(self.n)))

    def is_finite(self) -> bool:
        return math.isfinite(self.magnitude())


Derivative: TypeAlias = Matrix | Tensor
"""A gradient (a vector), a Hessian or a higher derivative."""


class DenseTensor(Tensor):
    """A small tensor with all of its entries stored."""

    def __init__(self, entries: Array) -> None:
        self.entries = np.ascontiguousarray(entries)
        self.order, self.n = entries.ndim, len(entries)

    def matrix(self, v: Array) -> Array:
        result = self.entries
        for _ in range(self.order - 2):
            result = result.reshape(-1, self.n).dot(v)
        return result.reshape(self.n, self.n)

    @cached_property
    def _unfolded_norm(self) -> float:
        unfolded = self.entries.reshape(self.n, -1)
        size = self.magnitude()
        if not 0 < size < math.inf:
            return size if size == 0 else math.inf
        unfolded = unfolded / size
        return size * math.sqrt(max(0.0, np.linalg.eigvalsh(unfolded @ unfolded.T)[-1]))

    def norm_bound(self) -> float:
        return self._unfolded_norm

    def magnitude(self) -> float:
        return norm(self.entries.ravel())


class ZeroTensor(Tensor):
    """The tensor of a model that has no term of this order."""

    def __init__(self, n: int, order: int) -> None:
        self.n, self.order = n, order

    def matrix(self, v: Array) -> Matrix:
        if self.n <= DENSE_SIZE:
            return np.zeros((self.n, self.n))
        return Operator(self.n, np.zeros_like)

    def norm_bound(self) -> float:
        return 0.0


class _RescaledTensor(Tensor):
    """A tensor in the variables x / weights."""

    def __init__(self, tensor: Tensor, weights: Array) -> None:
        self._tensor, self._weights, self.n, self.order = tensor, weights, tensor.n, tensor.order

    def matrix(self, v: Array) -> Matrix:
        return congruent(self._tensor.matrix(self._weights * v), self._weights)

    def along(self, v: Array) -> float:
        return self._tensor.along(self._weights * v)


def rescaled(derivative: Derivative, weights: Array) -> Derivative:
    """The same derivative with respect to y, where x = weights ∘ y."""
    if isinstance(derivative, Tensor):
        return _RescaledTensor(derivative, weights)
    return weights * derivative if len(derivative.shape) == 1 else congruent(derivative, weights)


def along(derivative: Derivative, v: Array) -> float:
    """The derivative of any order, applied to v in each of its places."""
    if isinstance(derivative, np.ndarray):
        return float(derivative.dot(v) if derivative.ndim == 1 else derivative.dot(v).dot(v))
    if isinstance(derivative, Sparse):
        return float(v.dot(derivative @ v))
    return derivative.along(v)


def magnitude(value: float | Derivative) -> float:
    """The Frobenius norm of a value of any order, estimated where entries are not stored."""
    if isinstance(value, np.ndarray):
        return norm(value.ravel())
    if isinstance(value, float):
        return abs(value)
    return value.magnitude() if isinstance(value, Tensor) else frobenius(value)


def is_finite(value: float | Derivative, gradient: Any = None) -> bool:
    """An operator is tried on the gradient if that is given, since a step needs that product."""
    if isinstance(value, np.ndarray):
        return math.isfinite(norm(value.ravel()))
    if type(value) is Operator and isinstance(gradient, np.ndarray) and (size := norm(gradient)):
        return math.isfinite(value.along(gradient / size))
    return value.is_finite() if isinstance(value, Tensor) else math.isfinite(magnitude(value))


def stored(tensor: Tensor) -> Tensor:
    """The dense form, where finding it takes fewer contractions than a search would."""
    free = tensor.order - 2
    contractions = math.comb(2 * tensor.n + free - 1, free)
    worthwhile = contractions <= _SEARCH_CONTRACTIONS and tensor.n <= _LARGEST_STORED
    return densified(tensor) if worthwhile else tensor


def densified(tensor: Tensor) -> DenseTensor:
    if isinstance(tensor, DenseTensor):
        return tensor
    dense, free = DenseTensor(entries_of(tensor)), tensor.order - 2
    # Polarization sums 2^free contractions with vectors of length up to free. Order 3 needs none.
    growth = (2 * free) ** free * tensor.n ** (free / 2) if free > 1 else 0.0
    dense.rounding_error = growth * EPSILON * dense.magnitude()
    return dense


def entries_of(tensor: Tensor) -> Array:
    """Every entry of a small tensor, by polarization of its contractions."""
    if isinstance(tensor, DenseTensor):
        return tensor.entries
    n, free = tensor.n, tensor.order - 2
    entries = np.empty((n,) * tensor.order)
    for index in itertools.combinations_with_replacement(range(n), free):
        counts = Counter(index)
        total = np.zeros((n, n))
        for repeats in itertools.product(*(range(count + 1) for count in counts.values())):
            if any(repeats):
                v = np.zeros(n)
                v[list(counts)] = repeats
                weight = math.prod(map(math.comb, counts.values(), repeats))
                total += (-1) ** (free - sum(repeats)) * weight * to_dense(tensor.matrix(v))
        for permutation in set(itertools.permutations(index)):
            entries[permutation] = total / math.factorial(free)
    return entries


def public_form(value: float | Derivative, order: int) -> Any:
    """Return a number, or an array that shares nothing with ours. A Hessian may be sparse."""
    if isinstance(value, Tensor):
        what = f"a dense derivative of order {order} in {value.n} variables"
        require_memory(24.0 * value.n**order, what)
        return symmetric_part(entries_of(value))
    if order == 2:
        return to_public(value)  # type: ignore[arg-type]
    return np.array(value) if order else float(value)  # type: ignore[arg-type]


def symmetric_part(entries: Array) -> Array:
    """The mean over all orders of the axes, built up one axis at a time."""
    # A power of two keeps the sums from overflowing, and changes no digit.
    scale = 2.0**entries.ndim
    entries = entries / scale
    for last in range(1, entries.ndim):
        entries = sum((entries.swapaxes(i, last) for i in range(last)), entries) / (last + 1)
    return entries * scale
