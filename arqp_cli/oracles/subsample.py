"""A finite sum from as few of its terms as the requested accuracy allows.

The terms are dealt into blocks. A request draws blocks without replacement, and the spread of
their sums gives a confidence bound on the error. The limit is the full sum.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import stdtrit

from ..errors import InputError
from ..problems.base import Problem
from ..taylor.matrices import Array, Matrix, frobenius, probe
from ..taylor.tensors import DenseTensor, Tensor, is_finite
from .exact import ExactOracle
from .protocol import Estimate

_PILOT = 8
"""Blocks in the first sample; fewer say too little about the spread."""
_LARGEST_SHARE = 0.5
"""Past this share of the blocks, the full sum is nearly as cheap and has no error."""
_MAX_LOOKS = 4


class SubsampleOracle(ExactOracle):
    def __init__(self, problem: Problem, seed: int, failure: float, full_below: float) -> None:
        """A bound fails with probability `failure`; requests to `full_below` get the full sum."""
        if not problem.terms:
            raise InputError(
                "the subsample oracle needs a finite sum: a FiniteSum, or --source embedded"
            )
        super().__init__(problem)
        self._rng = np.random.default_rng(seed)
        self._failure, self._full_below = failure, full_below
        self._count = min(problem.terms, max(32, min(256, problem.terms // 2000)))
        self._blocks: dict[int, Problem] = {}
        self._spreads: dict[int, float] = {}

    def evaluate(self, x: Array, order: int, accuracy: float) -> Estimate:
        known = order == 0 or self.problem.knows(order)
        if known and accuracy > self._full_below and self._count > 2 * _PILOT:
            value = self._sampled(x, order, accuracy)
            if value is not None:
                return Estimate(value, accuracy, guaranteed=False)
        self.work["terms"] += self.problem.terms if known else 0
        return super().evaluate(x, order, accuracy)

    def _lower(self, x: Array, order: int) -> Any:
        self.work["terms"] += self.problem.terms
        return super()._lower(x, order)

    def _sampled(self, x: Array, order: int, accuracy: float) -> Any:
        """The sample's estimate, or None if the full sum is needed."""
        count, values = self._count, list[Any]()
        # The last spread at this order saves a pilot that could only fail. It fades with time.
        spread = self._spreads[order] = 0.7 * self._spreads.get(order, 0.0)
        drawn = self._rng.permutation(count)
        for _ in range(_MAX_LOOKS):
            size = self._sample_size(spread, 0.8 * accuracy, len(values) + 1)
            if size > _LARGEST_SHARE * count:
                break
            values += [self._block_value(int(b), x, order) for b in drawn[len(values) : size]]
            spread = _spread(values, len(x))
            if not spread < math.inf:
                break
            self._spreads[order] = spread
            if self._bound(spread, size) <= accuracy:
                return _total(values, count / size)
        return None

    def _bound(self, spread: float, size: int) -> float:
        # Each look at the sample spends an equal share of the failure probability.
        quantile = -float(stdtrit(size - 1, self._failure / (2 * _MAX_LOOKS)))
        return quantile * self._count * spread * math.sqrt(1 / size - 1 / self._count)

    def _sample_size(self, spread: float, accuracy: float, least: int) -> int:
        sizes = range(max(_PILOT, least), self._count)
        return next((size for size in sizes if self._bound(spread, size) <= accuracy), self._count)

    def _block_value(self, index: int, x: Array, order: int) -> Any:
        if index not in self._blocks:
            self._blocks[index] = self.problem.part(index, self._count)
        self.work["terms"] += len(range(index, self.problem.terms, self._count))
        return self._blocks[index].evaluate(x, order)


def _spread(values: Sequence[Any], n: int) -> float:
    """The standard deviation of one block's value, in the induced norm or a larger one."""
    if not all(map(is_finite, values)):
        return math.inf
    first, divisor = values[0], len(values) - 1
    if isinstance(first, Tensor):
        scale: float = n ** (first.order / 2 - 1)
        return scale * _spread([tensor.matrix(probe(n)) for tensor in values], n)
    if all(isinstance(value, float | np.ndarray) for value in values):
        deviations = np.array(values) - np.mean(values, axis=0)
        if deviations.ndim < 3:
            return math.sqrt(float((deviations**2).sum()) / divisor)
        # The matrix variance ‖Σ D²‖, which governs the norm of a sum of random matrices.
        stacked = deviations.reshape(-1, n)
        return math.sqrt(max(0.0, np.linalg.eigvalsh(stacked.T @ stacked)[-1]) / divisor)
    mean = _total(values, -1 / len(values))
    images = [[value @ v + mean @ v for v in (probe(n, 1), probe(n, 2))] for value in values]
    return frobenius(np.array(images)) * math.sqrt(n / (2 * divisor))


def _total(values: Sequence[Any], weight: float) -> Any:
    if all(isinstance(value, DenseTensor) for value in values):
        return DenseTensor(_total([value.entries for value in values], weight))
    if isinstance(values[0], Tensor):
        return _TensorSum(values, weight)
    return weight * sum(values[1:], values[0])


class _TensorSum(Tensor):
    def __init__(self, terms: Sequence[Tensor], weight: float) -> None:
        self._terms, self._weight = terms, weight
        self.order, self.n = terms[0].order, terms[0].n

    def matrix(self, v: Array) -> Matrix:
        total: Matrix = _total([term.matrix(v) for term in self._terms], self._weight)
        return total

    def norm_bound(self) -> float:
        return self._weight * sum(term.norm_bound() for term in self._terms)
