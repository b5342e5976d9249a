"""For each variable, the interval of a difference that suits the residuals.

Let u be the move of a variable that the residuals' noise hides, and L the move over which its
column changes by about itself. A forward difference then errs by the share h / L + u / h, and a
central one by (h / L)² + u / h. Both u and L come from the columns' sizes, so neither the units of
x nor its origin matter.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ...numerics.accuracy import NoiseEstimate
from ...numerics.matrices import EPSILON, Array, norm, probe
from ...numerics.region import Mask
from .quotients import Columns, Layout, Quotients

_PASSES = 5  # Limit. Each corrects an interval by orders of magnitude.
_GOOD_ENOUGH = 1e-4  # Derived. A column with this share of error slows no Gauss-Newton step.
_POOR_INTERVAL = 30.0  # Derived. An interval this far from the best loses a digit and a half.
_THREE_DIGITS = 1e-3  # Tuned. The least L changes r by this share.
_REVISION = 1e3  # Tuned. An interval that shows nothing, or too much, changes by this factor.
_SHORTEST = 4 * EPSILON  # Rounding: half of this share of |x_i| still moves x.
_LONGEST = 0.1  # Derived. Beyond this share of L, the residuals say little about x.
_LINE_SHARE = 1e-2  # Tuned. The line on which noise is measured starts within this share of |x_i|.
_LOST = 0.1  # Tuned. The size of a column with this share of error says nothing.
_VISIBLE_BEND = 8.0
"""Derived. A second difference holds four values' noise, and this is twice that."""
_LONGER = 100.0  # Customary. A linear variable's interval grows by this factor at a time.
_FARTHEST = 100.0  # Limit. It stops growing once r changes by so many times its terms.


class _Scales(NamedTuple):
    """What the intervals follow from."""

    noise: float
    """The norm of the error in r."""
    hidden: Array
    """u, for each variable."""
    lengths: Array
    """L, for each variable."""


class Intervals:
    """Keeps the sizes of the columns and their L from one point to the next."""

    at: Quotients

    def __init__(self, layout: Layout, relative_step: Array | None) -> None:
        """The user may set the intervals as shares of x."""
        self._layout, self._relative_step = layout, relative_step
        self.noise, self.precision = NoiseEstimate(), EPSILON
        """The measured noise of r, and the relative error that r is known to have."""
        self.sizes: Array | None = None
        self._is_lost: Mask | None = None
        """The columns that the last differences did not find."""
        self._shares: Array = np.ones(layout.n)
        """L, as a share of what the sizes of x and of the columns suggest."""
        self._linear_steps: Array = np.zeros(layout.n)
        """For each variable, a long interval over which r has been seen to be linear; or 0."""
        self._largest_residuals = 0.0

    def move_to(self, at: Quotients, precision: float) -> None:
        self.at, precision = at, max(precision, EPSILON)
        self._largest_residuals = max(self._largest_residuals, at.size)
        # Noise that was measured at a looser tol has gone with it.
        self.noise.level *= min(1.0, precision / self.precision)
        self.precision = precision

    def best(self) -> tuple[Columns, Array]:
        """Return central differences with L found anew, and long intervals where r is linear."""
        self._shares = np.ones(self._layout.n)
        return self._lengthened(*self.suitable(central=True))

    def line(self) -> Array:
        """Return a move of all the variables along which to measure the noise."""
        x, scales = self.at.x, self._scales()
        # A variable that has little effect at x may have much a little farther away.
        longest = np.where(x, _LINE_SHARE * np.abs(x), math.inf)
        longest = np.where(scales.hidden < scales.lengths, longest, _usual_intervals(x))
        lengths: Array = np.minimum(self._intervals(scales, central=False), longest)
        return lengths * np.sign(probe(len(x)))

    def suitable(self, central: bool) -> tuple[Columns, Array]:
        """Return the columns and their errors, with each poor interval corrected."""
        at, todo, shortest = self.at, None, np.zeros(self._layout.n)
        difference = at.central if central else at.forward
        tried = self._intervals(self._scales(), central)
        if self._is_lost is not None and self._relative_step is None:
            # A long interval that steps over a narrow feature would keep itself long.
            tried = np.where(self._is_lost, _usual_intervals(at.x), tried)
        found = difference(tried)
        for passes_left in range(_PASSES - 1, -1, -1):
            self.sizes = np.where(found.sizes < math.inf, found.sizes, 0.0)
            if central:
                self._revise_lengths(found, todo)
            scales = self._scales()
            errors = self._errors(found, scales, central)
            is_good = errors <= _GOOD_ENOUGH * self.sizes
            if is_good.all() or not passes_left:
                break
            shortest = np.where(found.sizes == 0, _REVISION * tried, shortest)
            wanted = self._revised(tried, self._intervals(scales, central), shortest, found.sizes)
            ratios = wanted / tried
            todo = ~is_good & ((ratios > _POOR_INTERVAL) | (ratios < 1 / _POOR_INTERVAL))
            if not todo.any():
                break
            tried = np.where(todo, wanted, tried)
            found = at.merged(todo, difference(np.where(todo, wanted, 0.0)), found)
        self._is_lost = None if is_good.all() else ~(errors < _LOST * found.sizes)
        return found, errors

    def _scales(self) -> _Scales:
        at, sizes = self.at, self.sizes
        magnitudes = np.abs(at.x)
        if sizes is None:
            lengths = np.where(magnitudes, magnitudes, 1.0)
            noise = max(self.noise.level, self.precision * at.size)
            return _Scales(noise, self.precision * lengths, lengths)
        # The terms that cancel in r are about as large as these.
        parts = sizes * magnitudes
        terms = at.size + norm(parts)
        noise = max(self.noise.level, self.precision * terms)
        # A variable that lies near 0 has a larger scale than its size. One that lies far from its
        # origin has a smaller one, over which it changes r no more than a typical variable does.
        least = np.fmin(_THREE_DIGITS * terms / sizes, np.maximum(magnitudes, 1.0))
        typical = self._largest_residuals + sorted(parts.tolist())[(len(parts) - 1) // 2]
        most = max(typical, noise / _GOOD_ENOUGH**2) / sizes
        lengths = np.fmin(np.fmax(magnitudes, least), most)
        return _Scales(noise, np.fmin(noise / sizes, math.inf), self._shares * lengths)

    def _intervals(self, scales: _Scales, central: bool) -> Array:
        magnitudes, (_, hidden, lengths) = np.abs(self.at.x), scales
        best = lengths * np.fmin((hidden / lengths) ** (1 / 3 if central else 1 / 2), _LONGEST)
        if self._relative_step is not None:
            # The user's interval is lengthened only where the noise would spoil its column.
            given = self._relative_step * np.where(magnitudes, magnitudes, 1.0)
            best = np.maximum(given, np.fmin(hidden / _GOOD_ENOUGH, best))
        elif central:
            best = np.maximum(best, self._linear_steps)
        return np.asarray(np.maximum(best, _SHORTEST * magnitudes))

    def _revised(self, tried: Array, best: Array, shortest: Array, sizes: Array) -> Array:
        """Return the next intervals. `shortest` lies above any whose difference has vanished.

        A difference that has vanished or overflowed says only which way to go.
        """
        magnitudes = np.abs(self.at.x)
        longer = np.maximum(shortest, math.sqrt(EPSILON) * np.maximum(magnitudes, 1.0))
        shorter = np.maximum(tried / _REVISION, _SHORTEST * magnitudes)
        wanted = np.where(sizes == 0, np.minimum(best, longer), np.maximum(best, shortest))
        return np.where(sizes < math.inf, np.maximum(wanted, shorter), shorter)

    def _errors(self, found: Columns, scales: _Scales, central: bool) -> Array:
        h = np.abs(found.steps)
        shares = h / scales.lengths
        if central:
            shares = np.where(self._linear_steps > 0, self.precision, shares * shares)
        return np.where(h, found.sizes * shares + 2 * scales.noise / h, 0.0)

    def _revise_lengths(self, found: Columns, is_new: Mask | None) -> None:
        """Take L = ‖J_i‖ h² / ‖second difference‖, where that is above the noise."""
        noise, _, lengths = self._scales()
        is_bent = self._is_bent(found, noise)
        self._linear_steps = np.where(is_bent, 0.0, self._linear_steps)
        shown = np.where(is_bent, found.sizes * found.steps**2 / found.bends, math.inf) / lengths
        revised = np.clip(self._shares * np.fmin(shown, _POOR_INTERVAL), EPSILON**0.75, 1.0)
        self._shares = revised if is_new is None else np.where(is_new, revised, self._shares)

    def _is_bent(self, found: Columns, noise: float) -> Mask:
        """Return a mask of the second differences that stand above their values' noise."""
        rounding = self.precision * found.sizes * np.abs(found.steps)
        return ~(found.bends <= _VISIBLE_BEND * (noise + rounding))

    def _lengthened(self, found: Columns, errors: Array) -> tuple[Columns, Array]:
        """Lengthen each interval for as long as r stays linear over it, and its column gains."""
        at, todo = self.at, found.steps != 0
        noise, terms = self._scales().noise, at.size + norm(found.sizes * at.x)
        # Farther out, rounding grows with the residuals, and x leaves all sizes that make sense.
        largest_change = min(_LONGEST * noise / self.precision, _FARTHEST * terms)
        for _ in range(_PASSES):
            h = np.abs(found.steps)
            todo &= (found.sizes * h < largest_change) & ~self._is_bent(found, noise)
            if not todo.any():
                break
            longer = at.central(np.where(todo, _LONGER * h, 0.0))
            todo &= ~self._is_bent(longer, noise) & (np.abs(longer.steps) > 2 * h)
            todo &= self._layout.norms(longer.entries - found.entries) <= errors
            found = at.merged(todo, longer, found)
            least = self.precision * found.sizes
            errors = np.where(todo, 2 * noise / np.abs(found.steps) + least, errors)
            is_seen = todo & (found.sizes > 0)
            self._linear_steps = np.where(is_seen, np.abs(found.steps), self._linear_steps)
        self.sizes = np.where(np.isfinite(found.sizes), found.sizes, 0.0)
        return found, errors


def _usual_intervals(x: Array) -> Array:
    """Return the intervals for a clean function that varies on the scale of x."""
    return np.where(x, np.abs(x), 1.0) * math.sqrt(EPSILON)
