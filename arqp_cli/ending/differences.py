"""Measure the curvature at a run's last point, by differences of the gradient or of f.

The units of x and f are unknown, so each interval is rescaled until its signal is clear of the
noise.
"""

from __future__ import annotations

import itertools
import math

import numpy as np

from ..numerics.matrices import (
    EPSILON,
    Array,
    norm,
    probe,
)
from ..numerics.region import Mask
from .curvature import AT_ORIGIN, Curvature, free_variables, in_full, in_krylov_spaces, of_matrix
from .nearby import Nearby

_FIRST_SHARES = 1e-5, 1e-7
"""Rounding: a second difference of f, and a difference of gradients, start at these shares of a
variable's size."""
_CLEAN, _NOISY = 1e-4, 1e-2
"""Tuned. Rounding may be the first share of a difference, and measured noise the second."""
_TOO_FAR = 1e-4  # Tuned. Over an interval that changes f by this share, f may be no parabola.
_MOST_FACTOR, _MOST_PASSES = 1e4, 9  # Limit. Each pass changes the signal by up to this factor.
_FEW = 10  # Tuned. In so few variables, twice the values of f add little to a run.


def measure(near: Nearby, known: int, size: float, level: float, depth: int) -> Curvature:
    """Return the curvature from the user's derivatives of the order `known`.

    f varies by about `size`, and a decrease below `level` does not matter. A Krylov space gets
    `depth` products.
    """
    if known == 2:
        return of_matrix(near, near.point.taylor.hessian, level, depth)
    is_whole = len(near.x) <= (2 if known else 4) * depth
    if known:
        return _Gradients(near, size).curvature(level, None if is_whole else depth)
    return _Values(near, size).curvature(level, None if is_whole else depth)


class _Differences:
    """Finds for each variable an interval over which its curvature stands clear of the noise."""

    order: int

    def __init__(self, near: Nearby, size: float) -> None:
        self._near, self._size, n = near, size, len(near.x)
        is_origin = not near.x.any() and (near.sizes == 1).all()
        self._first = self._truncation() * near.sizes
        self._start = self._first * (
            AT_ORIGIN if is_origin and self.order and not near.least_share else 1.0
        )
        self.steps, self.sides = np.zeros(n), np.zeros(n)
        """Each variable's signed interval; and the side that it must keep to, or 0."""
        self.signal, self.noise = np.zeros(n), np.zeros(n)
        """The change of f that each interval shows, and the error of that change."""

    def _difference(self, chosen: list[int]) -> None:
        """Take the differences along these variables, and set their signal and noise."""
        raise NotImplementedError

    def _find_intervals(self, allowed: float) -> None:
        """Rescale each interval until the noise is within the `allowed` share of its signal."""
        near, power = self._near, 1.0 if self.order else 0.5
        todo, too_far = near.is_loose.copy(), max(_TOO_FAR, 10 * near.least_share)
        lengths, has_shrunk = self._start, np.zeros(len(todo), bool)
        for _ in range(_MOST_PASSES):
            lengths = self._take(lengths, todo)
            share = np.where(self.signal > 0, self.noise / self.signal, math.inf)
            is_far = (self.signal > too_far * self._size) & (share * _MOST_FACTOR < allowed)
            is_long = (is_far & (self._size > 0)) | ~np.isfinite(self.signal)
            is_short = (share > allowed) & ~has_shrunk & ~is_long
            factors = np.clip(10 * share / allowed, 1 / _MOST_FACTOR, _MOST_FACTOR) ** power
            wanted = lengths * np.where(np.isfinite(self.signal), factors, 1 / _MOST_FACTOR)
            wanted = near.region.inward(near.x, np.minimum(wanted, near.limits / 100), 2)[1]
            todo &= is_long | (is_short & (wanted > 2 * lengths))
            if not todo.any():
                break
            lengths, has_shrunk = np.where(todo, wanted, lengths), has_shrunk | is_long
        # A variable that shows nothing by itself may do so with another, but not from so far.
        if (is_blind := (self.signal <= self.noise) & (lengths > self._first)).any():
            self._take(np.where(is_blind, self._first, lengths), is_blind)

    def _take(self, lengths: Array, chosen: Mask) -> Array:
        x = self._near.x
        sides, lengths = self._near.region.inward(x, lengths, 2)
        # Rounding must not change the step, and a step too short for x is its last place.
        lengths = np.where(lengths > 0, np.maximum(lengths, 8 * np.spacing(np.abs(x))), 0.0)
        steps = self._near.region.project(x + np.where(sides < 0, -lengths, lengths)) - x
        self.sides[chosen], self.steps[chosen] = sides[chosen], steps[chosen]
        self._difference(np.flatnonzero(chosen).tolist())
        return lengths

    def _along(self, i: int, multiple: float = 1.0) -> Array:
        step = np.zeros(len(self.steps))
        step[i] = multiple * self.steps[i]
        return step

    def _truncation(self) -> float:
        """Return the share by which the third derivative changes the curvature over an interval."""
        return max(_FIRST_SHARES[self.order], self._near.least_share)


class _Gradients(_Differences):
    """Forward differences of the user's gradient."""

    order = 1

    def curvature(self, level: float, depth: int | None) -> Curvature:
        near, n = self._near, len(self.steps)
        is_free, allowed = free_variables(near, near.gradient, level), _CLEAN
        if near.gradient_error:
            allowed = _NOISY
        if depth:
            return self._in_many(is_free, allowed, depth)
        self._columns = np.zeros((n, n))
        self._find_intervals(allowed)
        matrix = np.nan_to_num(self._columns * self.steps[:, None], posinf=0.0, neginf=0.0)
        # Of two mirrored entries, that of the longer interval has less rounding.
        weights = np.where(self.signal > 0, self.signal, 1e-300)
        shares = weights / (weights + weights[:, None])
        mean = shares * matrix + (shares * matrix).T
        # Noise, or a kink within an interval, shows as a gap between mirrored entries.
        gaps = np.abs(matrix - matrix.T) * np.minimum(shares, shares.T)
        noise = (gaps * np.sqrt(weights / weights[:, None])).max(axis=0)
        noise = np.maximum(np.nan_to_num(self.noise), noise)
        return in_full(
            self.steps, near.gradient * self.steps, mean, noise, self._truncation(), is_free
        )

    def _difference(self, chosen: list[int]) -> None:
        near = self._near
        for i, change in zip(chosen, near.values(map(self._along, chosen), 1), strict=True):
            self._columns[:, i] = change
            self.signal[i] = abs(change[i] * self.steps[i]) or np.abs(change * self.steps).max()
            self.noise[i] = self._noise_of(self._along(i), change, self.signal[i])

    def _noise_of(self, step: Array, change: Array, signal: float) -> float:
        """Return the error of s'y. Rounding moves x, and the terms of f cancel in its gradient."""
        near = self._near
        terms = float(np.abs(change) @ np.abs(near.x) + np.abs(near.gradient) @ np.abs(step))
        terms += math.sqrt(abs(near.value) * signal)
        return 2 * near.gradient_error * norm(step) + EPSILON * terms

    def _in_many(self, is_free: Mask, allowed: float, depth: int) -> Curvature:
        """One random direction finds the length for all."""
        near, units = self._near, self._start * math.sqrt(is_free.sum())
        is_free = is_free & (near.region.inward(near.x, units, 1)[0] == 0)
        units, share = units * is_free, 1.0
        for _ in range(_MOST_PASSES if is_free.any() else 0):
            step = units * probe(len(units))
            (change,) = near.values([step], 1)
            signal = float(np.abs(step) @ np.abs(change))
            share = self._noise_of(step, change, signal) / signal if signal else math.inf
            factor = min(10 * share / allowed, _MOST_FACTOR)
            if not (share > allowed and (factor * units < near.limits / 100).all()):
                break
            units = factor * units
        units = units * (near.region.inward(near.x, units, 1)[0] == 0)

        def product(t: Array) -> Array:
            return np.asarray(units * near.values([units * t], 1)[0])

        error = min(1.0, share) + self._truncation()
        return in_krylov_spaces(near, units, near.gradient * units, product, error, depth)


class _Values(_Differences):
    """Second differences of f. They also give a gradient, which owes nothing to the run's."""

    order = 0

    def curvature(self, level: float, depth: int | None) -> Curvature:
        near, n = self._near, len(self.steps)
        self._ahead, self._slopes, self._bends = np.zeros((3, n))
        self._find_intervals(_NOISY if near.point.value and near.point.value.bound else _CLEAN)
        is_seen = np.isfinite(self.signal)
        noise, bends = (np.where(is_seen, each, 0.0) for each in (self.noise, self._bends))
        slopes = np.where(is_seen & (np.abs(self._slopes) > noise / 4), self._slopes, 0.0)
        gradient = np.divide(slopes, self.steps, np.zeros(n), where=self.steps != 0)
        is_free = free_variables(near, gradient, level) & is_seen
        if depth:
            return self._in_many(is_free & (self.sides == 0), slopes, depth)
        pairs = list(
            itertools.combinations(np.flatnonzero((self.steps != 0) & is_seen).tolist(), 2)
        )
        matrix, ahead = np.diag(bends), self._ahead
        # The opposite corners cancel the third derivative, which matters to `hess_inv`.
        is_central = n <= _FEW and not self.sides.any()
        for sign in (1, -1) if is_central else (1,):
            steps = (self._along(i, sign) + self._along(j, sign) for i, j in pairs)
            corners = np.nan_to_num(near.values(steps, 0), posinf=0.0, neginf=0.0)
            for (i, j), change in zip(pairs, corners, strict=True):
                matrix[i, j] += (change - ahead[i] - ahead[j]) / (1 + is_central)
                matrix[j, i] = matrix[i, j]
            ahead = bends - ahead
        truncation = self._truncation() ** (1.5 if is_central else 1.0)
        return in_full(self.steps, slopes, matrix, noise, truncation, is_free)

    def _difference(self, chosen: list[int]) -> None:
        near, is_central = self._near, self.sides[chosen] == 0
        multiples = np.where(is_central, -1.0, 2.0)
        steps = [*map(self._along, chosen), *map(self._along, chosen, multiples)]
        ahead, other = np.reshape(near.values(steps, 0), (2, -1))
        bends = np.where(is_central, ahead + other, other - 2 * ahead)
        self._ahead[chosen], self._bends[chosen] = ahead, bends
        self._slopes[chosen] = ahead - bends / 2
        # A variable that a steep slope holds on its bound needs no curvature.
        self.signal[chosen] = np.maximum(np.abs(bends), np.where(is_central, 0.0, ahead))
        # In a sum of squares, terms of the size √(Σ H_ii x_i²) cancel.
        terms = math.sqrt(np.nansum(np.abs(self._bends) * (near.x / self.steps) ** 2))
        sizes = abs(near.value) + np.abs(ahead)
        self.noise[chosen] = 4 * (near.error + EPSILON * (np.abs(ahead) + np.sqrt(sizes) * terms))

    def _in_many(self, is_free: Mask, slopes: Array, depth: int) -> Curvature:
        """Each product is the change of the forward differences over a step."""
        near, free = self._near, np.flatnonzero(is_free).tolist()
        heights = np.maximum(np.abs(self._bends), self.noise)[free]
        weights = np.zeros(len(slopes))
        if len(free):
            weights[free] = np.minimum(np.sqrt(np.median(heights) / heights), _MOST_FACTOR)
        units = np.nan_to_num(weights) * self.steps
        units *= near.region.inward(near.x, np.abs(units) + np.abs(self.steps), 1)[0] == 0

        def product(t: Array) -> Array:
            steps = (units * t + self._along(i) for i in free)
            centre, *corners = near.values(itertools.chain([units * t], steps), 0)
            found = np.zeros(len(t))
            found[free] = np.array(corners) - centre - self._ahead[free]
            return np.asarray(np.nan_to_num(units / self.steps) * found)

        shares = np.nan_to_num(self.noise[free] / heights, nan=1.0)
        error = (np.median(shares) if len(free) else 0.0) + self._truncation()
        return in_krylov_spaces(
            near, units, np.nan_to_num(units / self.steps) * slopes, product, error, depth
        )
