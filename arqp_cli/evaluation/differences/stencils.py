"""All entries of a small derivative, from differences of a lower one along the coordinates.

A central difference with the step h errs by a series in h², and by the values' noise over a power
of h. The step is cut by thirds, and Richardson's extrapolation removes one term of the series at
each level, until the noise takes over (Ridders, Advances in Engineering Software 4, 1982).
"""

from __future__ import annotations

import itertools
import math
from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np

from ...numerics.matrices import EPSILON, Array, norm, to_dense
from ...numerics.tensors import Tensor, entries_of, symmetric_part
from ..evaluator import Evaluator

LEVELS, SHRINK = 12, 3.0  # Limit. Ridders' table then spans five decades of steps.
SETTLED = 1e-3
"""Tuned. With three digits, a level that gains nothing ends the table."""
VISIBLE = 100
"""Derived. A difference that spans so many errors of the value has two digits."""
_LOOSE = 1e-5  # Rounding: one central difference can be seen to meet this relative accuracy.
_FINEST_REQUEST = 1e-8  # Rounding: a request for the best is taken to mean this accuracy.
_LONGEST_STEP = 0.1
"""Derived. Within this share of a variable's length, each power of the step gains a digit."""

Shift = tuple[tuple[int, float], ...]
"""Variables, each with its offset."""


def central(count: int) -> list[tuple[float, float]]:
    """Nodes and weights of the central difference for this derivative, at unit spacing."""
    return [(count / 2 - j, (-1) ** j * math.comb(count, j)) for j in range(count + 1)]


def first_step(depth: int) -> float:
    """The spacing, in units of a variable's length, at which a clean function's table starts."""
    return float(SHRINK * EPSILON ** (1 / (depth + 5)))


class Stencil:
    """Central where there is room. Near a bound, a variable's nodes start at x and lead inward."""

    def __init__(
        self, evaluator: Evaluator, x: Array, scale: Array, order: int, known: int, noise: float
    ) -> None:
        """`noise` is the error of each value of the order `known`, beyond double precision."""
        self._evaluator, self._x, self._scale = evaluator, x, scale
        self._order, self._known, self._depth = order, known, order - known
        self._centre = self._entries(evaluator.values([x], known)[0])
        self._size = norm(self._centre.ravel())
        self._noise = max(noise, EPSILON * self._size)
        # A box that holds half of a variable's digits leaves it no curvature to show.
        loose = np.maximum(*evaluator.region.rooms(x)) > math.sqrt(EPSILON) * np.abs(x)
        self._free = np.flatnonzero(loose).tolist()

    def to_accuracy(self, accuracy: float) -> tuple[Array, float]:
        if not self._free:
            return np.zeros((len(self._x),) * self._order), 0.0
        relative = accuracy / max(1.0, self._size)
        if self._depth == 1 and relative > _LOOSE:
            step = min(relative, _LONGEST_STEP) * SETTLED
            if self._rounding(2 * step * self._scale) <= accuracy:
                entries, error = self._one_difference(step)
                if error <= accuracy:
                    return entries, error
        # A large or noisy value hides a small difference, unless the step is large too.
        visible = (VISIBLE * self._noise / max(accuracy, _FINEST_REQUEST)) ** (1 / self._depth)
        step = max(first_step(self._depth), min(visible, _LONGEST_STEP))
        return self._extrapolate(step, accuracy)

    def _one_difference(self, step: float) -> tuple[Array, float]:
        """Half the gap between two adjacent quotients bounds the error of a parabola's slope."""
        sides, steps = self._evaluator.region.inward(self._x, step * self._scale, 2)
        shifts = {
            i: [_shift({i: (sides[i] + t) * steps[i]}) for t in (1, 0, -1)] for i in self._free
        }
        values = self._values(itertools.chain(*shifts.values()))
        quotients, gaps = np.zeros((2,) + (len(self._x),) * self._order)
        for i in self._free:
            ahead, middle, behind = (values[shift] for shift in shifts[i])
            gaps[i] = (ahead - 2 * middle + behind) / (2 * steps[i])
            quotients[i] = (ahead - behind) / (2 * steps[i]) - 2 * sides[i] * gaps[i]
        rounding = self._rounding(steps / (1 + np.abs(sides)))
        return self._finished(quotients), norm(gaps.ravel()) + rounding

    def _extrapolate(self, step: float, accuracy: float) -> tuple[Array, float]:
        """Ridders' scheme: shrink the step and extrapolate, until the error stops falling."""
        sides, steps = self._evaluator.region.inward(
            self._x, self._depth / 2 * step * self._scale, 2
        )
        spacing = steps / (self._depth / 2)
        # A central error has even powers of the step only. Removing odd ones too doubles the noise.
        power, growth = (1, 2.0) if (sides * steps).any() else (2, 1.0)
        best, least = np.full((len(self._x),) * self._order, np.nan), math.inf
        previous: list[Array] = []
        for _ in range(LEVELS):
            row, rounding = [self._quotients(spacing, sides)], growth * self._rounding(spacing)
            if not np.isfinite(row[0]).all():
                previous, spacing = [], spacing / 10
                continue
            improved = not previous
            for k, coarser in enumerate(previous, start=1):
                row.append(row[-1] + (row[-1] - coarser) / (SHRINK ** (power * k) - 1))
                error = 2 * norm((row[-1] - row[-2]).ravel()) + rounding
                if error < least:
                    best, least, improved = row[-1], error, True
            settled = not improved and least < SETTLED * norm(best.ravel())
            if least <= accuracy or settled or least <= SHRINK**self._depth * rounding:
                break
            previous, spacing = row, spacing / SHRINK
        return self._finished(best), least

    def _quotients(self, spacing: Array, sides: Array) -> Array:
        formulas = {
            index: self._formula(Counter(index), spacing, sides)
            for index in itertools.combinations_with_replacement(self._free, self._depth)
        }
        values = self._values(shift for formula in formulas.values() for shift, _ in formula)
        entries = np.zeros((len(self._x),) * self._order)
        for index, formula in formulas.items():
            total = sum(weight * values[shift] for shift, weight in formula)
            for permutation in set(itertools.permutations(index)):
                entries[permutation] = total / np.prod(spacing[list(index)])
        return entries

    @staticmethod
    def _formula(counts: Counter[int], spacing: Array, sides: Array) -> list[tuple[Shift, float]]:
        """The points and weights that differentiate each of these variables so many times."""
        terms = []
        for nodes in itertools.product(*map(central, counts.values())):
            places = zip(counts.items(), nodes, strict=True)
            offsets = {i: (t + sides[i] * count / 2) * spacing[i] for (i, count), (t, _) in places}
            terms.append((_shift(offsets), math.prod(weight for _, weight in nodes)))
        return terms

    def _rounding(self, spacing: Array) -> float:
        return self._noise * (2 * norm(1 / spacing[self._free])) ** self._depth

    def _finished(self, entries: Array) -> Array:
        """Symmetric, and with zeros for the fixed variables."""
        whole, kept = np.zeros_like(entries), np.ix_(*[self._free] * self._order)
        whole[kept] = entries[kept]
        return symmetric_part(whole)

    def _values(self, shifts: Iterable[Shift]) -> dict[Shift, Array]:
        wanted = [shift for shift in dict.fromkeys(shifts) if shift]
        found = self._evaluator.values(map(self._point, wanted), self._known)
        return dict(zip(wanted, map(self._entries, found), strict=True)) | {(): self._centre}

    def _point(self, shift: Shift) -> Array:
        point = self._x.copy()
        for i, offset in shift:
            point[i] += offset
        return point

    def _entries(self, value: Any) -> Array:
        if value is None:
            return np.full((len(self._x),) * self._known, math.nan)
        if isinstance(value, Tensor):
            return entries_of(value)
        return to_dense(value) if self._known == 2 else np.asarray(value)


def _shift(offsets: dict[int, float]) -> Shift:
    return tuple((i, offset) for i, offset in offsets.items() if offset)
