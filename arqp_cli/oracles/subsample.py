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

from ..evaluation.evaluator import Evaluator
from ..numerics.accuracy import Estimate
from ..numerics.matrices import EPSILON, Array, Matrix, frobenius, probe
from ..numerics.tensors import DenseTensor, Tensor, is_finite
from ..support.errors import InputError
from .exact import ExactOracle

_PILOT = 8  # Tuned. The first sample has so many blocks; fewer say too little about the spread.
_LARGEST_SHARE = 0.75
"""Limit. Past this share of the blocks, the full sum is nearly as cheap and has no error."""
_MAX_LOOKS = 4
"""Limit. The failure probability is shared among so many looks at one sample."""
_MAX_REMEMBERED = 2**25
"""Limit. One order keeps at most so many numbers from one point to the next."""


class _Sample:
    """The blocks drawn for one order at one point.

    `controls` holds each block's value as earlier points suggest it. It is a control variate:
    only the change from it is sampled, which is small after a short step, and no bias comes in.
    """

    def __init__(self, x: Array, blocks: list[int], controls: Array | None) -> None:
        self.x, self.blocks, self.controls = x.copy(), blocks, controls
        self.values: list[Any] = []
        self.spread = 0.0
        # Controls from a far trial point may swamp the values, with no spread to show for it.
        self._rounding = 0.0 if controls is None else EPSILON * frobenius(controls)

    def changes(self) -> list[Any]:
        if self.controls is None:
            return self.values
        return [v - self.controls[b] for b, v in zip(self.blocks, self.values, strict=False)]

    def measure_spread(self) -> None:
        self.spread = _spread(self.changes(), len(self.x)) + len(self.blocks) * self._rounding

    def estimate(self) -> Any:
        change = _total(self.changes(), len(self.blocks) / len(self.values))
        return change if self.controls is None else change + self.controls.sum(axis=0)

    def fits(self) -> bool:
        """Whether all blocks' values are plain arrays, and small enough to keep."""
        return _plain(self.values) and all(
            np.size(value) * len(self.blocks) <= _MAX_REMEMBERED for value in self.values
        )

    def dominant(self) -> int | None:
        """The block that outweighs all the others drawn, if one does."""
        if not _plain(self.values):
            return None
        sizes = [float(np.abs(value).max()) for value in self.values]
        return self.blocks[sizes.index(max(sizes))] if 2 * max(sizes) > sum(sizes) else None

    def next_controls(self) -> Array | None:
        if not self.fits() or not all(map(is_finite, self.values)):
            return self.controls
        drift = _total(self.changes(), 1 / len(self.values))
        if self.controls is None:
            self.controls = np.zeros((len(self.blocks), *np.shape(drift)))
        self.controls += drift
        for block, value in zip(self.blocks, self.values, strict=False):
            self.controls[block] = value
        return self.controls


class SubsampleOracle(ExactOracle):
    """Keeps one sample for each order, and enlarges it until Student's t bound meets a request."""

    adds_error = True

    def __init__(
        self,
        evaluator: Evaluator,
        seed: int,
        failure: float,
        full_below: float | Sequence[float],
        eps: float | None = 0.0,
    ) -> None:
        """A bound fails with probability `failure`.

        `full_below` has, for orders 1 to q, the request from which the full sum is given.
        """
        super().__init__(evaluator, eps)
        problem = self.problem
        if not problem.terms:
            raise InputError(
                "the subsample oracle needs a finite sum: a FiniteSum, or --source embedded"
            )
        self._rng = np.random.default_rng(seed)
        self._failure, self._full_below = failure, np.atleast_1d(full_below)
        wanted = min(128, problem.terms // 2000, _MAX_REMEMBERED // problem.n**2)
        self._count = min(problem.terms, max(32, wanted))
        self._blocks: dict[int, Evaluator] = {}
        self._samples: dict[int, _Sample] = {}
        self._dominant: int | None = None

    def evaluate(self, x: Array, order: int, accuracy: float) -> Estimate:
        known = order == 0 or self.problem.knows(order)
        finest = self._full_below[order - 1 if 0 < order <= len(self._full_below) else 0]
        if known and accuracy > finest and self._count > 2 * _PILOT:
            sample = self._sample_at(x, order)
            if self._meets(sample, order, accuracy):
                return Estimate(sample.estimate(), accuracy, guaranteed=False)
            if sample.fits():
                self._draw(sample, order, self._count)
                return Estimate(_total(sample.values, 1.0), 0.0)
        self.work["terms"] += self.problem.terms if known else 0
        return super().evaluate(x, order, accuracy)

    def _charge(self, evaluations: int) -> None:
        self.work["terms"] += evaluations * self.problem.terms
        super()._charge(evaluations)

    def approximate_hessian(self, x: Array, accuracy: float, gauss_newton: bool) -> Matrix:
        """It takes every term."""
        self.work["terms"] += self.problem.terms
        return super().approximate_hessian(x, accuracy, gauss_newton)

    def _sample_at(self, x: Array, order: int) -> _Sample:
        """A tighter request at the same point adds to the sample that is there."""
        last = self._samples.get(order)
        if last is None or not np.array_equal(last.x, x):
            blocks = self._rng.permutation(self._count).tolist()
            if last and (dominant := last.dominant()) is not None:
                self._dominant = dominant
            # A sample that missed it would show no spread. With it, the bound covers the bias.
            blocks.sort(key=lambda block: block != self._dominant)
            self._samples[order] = _Sample(x, blocks, last.next_controls() if last else None)
        return self._samples[order]

    def _meets(self, sample: _Sample, order: int, accuracy: float) -> bool:
        """Grow the sample until its bound meets the accuracy. False if the full sum is needed."""
        for _ in range(_MAX_LOOKS):
            size = self._sample_size(sample.spread, 0.9 * accuracy, len(sample.values))
            if size > _LARGEST_SHARE * self._count:
                break
            if size > len(sample.values):
                self._draw(sample, order, size)
                sample.measure_spread()
            if self._bound(sample.spread, size) <= accuracy:
                return True
        return False

    def _bound(self, spread: float, size: int) -> float:
        # Each look at the sample spends an equal share of the failure probability.
        quantile = -float(stdtrit(size - 1, self._failure / (2 * _MAX_LOOKS)))
        return quantile * self._count * spread * math.sqrt(1 / size - 1 / self._count)

    def _sample_size(self, spread: float, accuracy: float, least: int) -> int:
        sizes = range(max(_PILOT, least), self._count)
        return next((size for size in sizes if self._bound(spread, size) <= accuracy), self._count)

    def _draw(self, sample: _Sample, order: int, size: int) -> None:
        for index in sample.blocks[len(sample.values) : size]:
            if index not in self._blocks:
                self._blocks[index] = Evaluator(
                    self.problem.part(index, self._count), self.evaluator.account
                )
            self.work["terms"] += len(range(index, self.problem.terms, self._count))
            sample.values.append(self._blocks[index].evaluate(sample.x, order).value)


def _plain(values: Sequence[Any]) -> bool:
    return all(isinstance(value, float | np.ndarray) for value in values)


def _spread(values: Sequence[Any], n: int) -> float:
    """The standard deviation of one block's value, in the induced norm or a larger one."""
    if not all(map(is_finite, values)):
        return math.inf
    first, divisor = values[0], len(values) - 1
    if isinstance(first, Tensor):
        scale: float = n ** (first.order / 2 - 1)
        return scale * _spread([tensor.matrix(probe(n)) for tensor in values], n)
    if _plain(values):
        deviations = np.array(values)
        deviations -= deviations.mean(axis=0)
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
    """A weighted sum of tensors that are known through their contractions."""

    def __init__(self, terms: Sequence[Tensor], weight: float) -> None:
        self._terms, self._weight = terms, weight
        self.order, self.n = terms[0].order, terms[0].n

    def matrix(self, v: Array) -> Matrix:
        total: Matrix = _total([term.matrix(v) for term in self._terms], self._weight)
        return total

    def norm_bound(self) -> float:
        return self._weight * sum(term.norm_bound() for term in self._terms)
