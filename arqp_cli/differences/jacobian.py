"""The Jacobian from residuals, with an interval for each variable that suits them.

Let u be the move of a variable that the residuals' noise hides, and L the move over which its
column changes by about itself. A forward difference then errs by the share h / L + u / h, and a
central one by (h / L)² + u / h. Both u and L come from the columns' sizes, so neither the units of
x nor its origin matter. Forward differences serve until a run gets no further with them.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from ..error_model.measurement import measure_noise
from ..error_model.noise import NoiseEstimate
from ..evaluation.prober import Prober
from ..evaluation.values import RESIDUALS
from ..taylor.matrices import EPSILON, Array, norm, probe
from ..taylor.region import Mask
from .layout import Layout
from .quotients import Columns, Quotients

_PASSES = 5  # Limit. Each corrects an interval by orders of magnitude.
_GOOD_ENOUGH = 1e-4  # Derived. A column with this share of error slows no Gauss-Newton step.
_POOR_INTERVAL = 30.0  # Derived. An interval this far from the best loses a digit and a half.
_MARGIN = 100.0  # Derived. Forward errors are estimated from an assumed L, to about two digits.
_THREE_DIGITS = 1e-3  # Tuned. The least L changes r by this share.
_REVISION = 1e3  # Tuned. An interval that shows nothing, or too much, changes by this factor.
_SHORTEST = 4 * EPSILON  # Rounding: of |x_i|, so that half of the interval still moves x.
_LONGEST = 0.1  # Derived. Of L. Farther out, the residuals say little about x.
_NEAR_THE_END = 1e-4  # Tuned. From this cosine between r and the columns, few steps are left.
_LINE_SHARE = 1e-2  # Tuned. Of |x_i|. The line on which noise is measured starts no longer.
_LOST = 0.1  # Tuned. The size of a column with this share of error says nothing.
_VISIBLE_BEND = 8.0  # Derived. Twice the noise of a second difference's four values.
_LONGER = 100.0  # Customary. A linear variable's interval grows by this factor at a time.
_FARTHEST = 100.0  # Limit. It stops growing once r changes by so many times its terms.


class Differenced(NamedTuple):
    """A Jacobian by differences."""

    matrix: Any
    error: float
    """An estimate of its error in the Frobenius norm."""
    column_errors: Array
    """As in `Linearization`."""


class _Scales(NamedTuple):
    """What the intervals follow from."""

    noise: float
    """The norm of the error in r."""
    hidden: Array
    """u, for each variable."""
    lengths: Array
    """L, for each variable."""


class DifferenceJacobian:
    """Keeps the sizes of the columns, their L and the noise from one point to the next."""

    def __init__(self, layout: Layout, central: bool, relative_step: Array | None) -> None:
        """The user may ask for `central` differences, and fix the intervals as shares of x."""
        self._layout, self._central, self._relative_step = layout, central, relative_step
        self._sizes: Array | None = None
        self._is_lost: Mask | None = None
        """The columns that the last differences did not find."""
        self._shares: Array = np.ones(layout.n)
        """L, as a share of what the sizes of x and of the columns suggest."""
        self._linear_steps: Array = np.zeros(layout.n)
        """For each variable, a long interval over which r has been seen to be linear; or 0."""
        self._noise, self._precision, self._largest_residuals = NoiseEstimate(), EPSILON, 0.0
        self._count, self._last_cosine = 0, 1.0
        self._tested_noise = math.inf

    # A column of zeros divides by zero, which `fmin` and the masks allow for.
    @np.errstate(divide="ignore", invalid="ignore", over="ignore")
    def jacobian(
        self, prober: Prober, x: Array, r: Array, influence: Array, precision: float
    ) -> Differenced:
        """Return J at x. The gradient is J' `influence`, and r has this relative `precision`."""
        self._begin(prober, x, r, precision)
        self._count += 1
        if self._noise.level and not self.noise_at(r):
            self._measure_noise()
        if not self._central:
            found, errors = self._with_suitable_intervals(central=False)
            forward = self._finished(found, errors)
            if self._relative_step is not None or self._will_do(found, forward, errors, influence):
                return forward
        return self._finished(*self._with_suitable_intervals(central=True))

    @np.errstate(divide="ignore", invalid="ignore", over="ignore")
    def refined(self) -> Differenced:
        """Return the best J that differences can give where the noise has just been measured.

        The differences are central from now on. A variable in which r is linear gets a long
        interval, which also finds a column that rounding had hidden.
        """
        self._central, self._shares = True, np.ones(self._layout.n)
        return self._finished(*self._lengthened(*self._with_suitable_intervals(central=True)))

    @np.errstate(divide="ignore", invalid="ignore", over="ignore")
    def measure_noise(
        self, prober: Prober, x: Array, r: Array, precision: float, sizes: Array | None
    ) -> bool:
        """Measure the noise where J's columns have these sizes. True if it has changed."""
        self._begin(prober, x, r, precision)
        self._sizes = sizes
        return self._measure_noise()

    def noise_at(self, r: Array) -> float:
        """Return the measured noise; 0 where the residuals have fallen far since then."""
        level = self._noise.level
        return level if level and norm(r) > self._noise.size / _MARGIN else 0.0

    def _begin(self, prober: Prober, x: Array, r: Array, precision: float) -> None:
        self._at = Quotients(self._layout, prober, x, r)
        self._largest_residuals = max(self._largest_residuals, self._at.size)
        # Noise that was measured at a looser tol has gone with it.
        precision = max(precision, EPSILON)
        self._noise.level *= min(1.0, precision / self._precision)
        self._precision = precision

    def _finished(self, found: Columns, errors: Array) -> Differenced:
        shares = np.fmin(errors / found.sizes, found.steps != 0)
        return Differenced(self._layout.matrix(found.entries), norm(errors), shares)

    def _will_do(
        self, found: Columns, forward: Differenced, errors: Array, influence: Array
    ) -> bool:
        """Return whether forward differences serve at this point. If not, the noise is known."""
        at, units = self._at, np.where(found.sizes > 0, found.sizes, math.inf)
        gradient = at.prober.region.around(at.x).reduced(influence @ forward.matrix)
        cosine = norm(gradient / units) / (norm(influence) or 1.0)
        # One more call tests the estimates: at the start, once they claim far less noise than at
        # the last test, at the 16th, 256th … point, and near the end.
        noise = norm(errors * found.steps)
        is_due = _MARGIN * noise < self._tested_noise or math.log2(self._count) % 4 == 0
        is_due |= cosine <= _NEAR_THE_END < self._last_cosine
        self._last_cosine = cosine
        if is_due:
            self._tested_noise = noise
            if not self._linearity_error(forward.matrix, found.steps) <= _MARGIN * noise:
                self._measure_noise()
                return False
        # With rough residuals, a gradient near its error is too rough to follow or to test.
        is_rough = self._precision > EPSILON or self._noise.level > 0
        will_do = not is_rough or cosine > _MARGIN * norm(errors / units)
        if not will_do and math.isnan(self._noise.size):
            self._measure_noise()
        return will_do

    def _scales(self) -> _Scales:
        at, sizes = self._at, self._sizes
        magnitudes = np.abs(at.x)
        if sizes is None:
            lengths = np.where(magnitudes, magnitudes, 1.0)
            noise = max(self._noise.level, self._precision * at.size)
            return _Scales(noise, self._precision * lengths, lengths)
        # The terms that cancel in r are about as large as these.
        parts = sizes * magnitudes
        terms = at.size + norm(parts)
        noise = max(self._noise.level, self._precision * terms)
        # A variable that lies near 0 has a larger scale than its size. One that lies far from its
        # origin has a smaller one, over which it changes r no more than a typical variable does.
        least = np.fmin(_THREE_DIGITS * terms / sizes, np.maximum(magnitudes, 1.0))
        typical = self._largest_residuals + sorted(parts.tolist())[(len(parts) - 1) // 2]
        most = max(typical, noise / _GOOD_ENOUGH**2) / sizes
        lengths = np.fmin(np.fmax(magnitudes, least), most)
        return _Scales(noise, np.fmin(noise / sizes, math.inf), self._shares * lengths)

    def _intervals(self, scales: _Scales, central: bool) -> Array:
        magnitudes, (_, hidden, lengths) = np.abs(self._at.x), scales
        if self._relative_step is not None:
            return self._relative_step * np.where(magnitudes, magnitudes, 1.0)
        best = lengths * np.fmin((hidden / lengths) ** (1 / 3 if central else 1 / 2), _LONGEST)
        if central:
            best = np.maximum(best, self._linear_steps)
        return np.asarray(np.maximum(best, _SHORTEST * magnitudes))

    def _with_suitable_intervals(self, central: bool) -> tuple[Columns, Array]:
        """Return the columns and their errors, with each poor interval corrected."""
        at, todo, shortest = self._at, None, np.zeros(self._layout.n)
        difference = at.central if central else at.forward
        tried = self._intervals(self._scales(), central)
        if self._is_lost is not None and self._relative_step is None:
            # A long interval that steps over a narrow feature would keep itself long.
            tried = np.where(self._is_lost, _usual_intervals(at.x), tried)
        found = difference(tried)
        for passes_left in range(_PASSES - 1, -1, -1):
            self._sizes = np.where(found.sizes < math.inf, found.sizes, 0.0)
            if central:
                self._revise_lengths(found, todo)
            scales = self._scales()
            errors = self._errors(found, scales, central)
            is_good = errors <= _GOOD_ENOUGH * self._sizes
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

    def _revised(self, tried: Array, best: Array, shortest: Array, sizes: Array) -> Array:
        """Return the next intervals. `shortest` lies above any whose difference has vanished.

        A difference that has vanished or overflowed says only which way to go.
        """
        magnitudes = np.abs(self._at.x)
        longer = np.maximum(shortest, math.sqrt(EPSILON) * np.maximum(magnitudes, 1.0))
        shorter = np.maximum(tried / _REVISION, _SHORTEST * magnitudes)
        wanted = np.where(sizes == 0, np.minimum(best, longer), np.maximum(best, shortest))
        return np.where(sizes < math.inf, np.maximum(wanted, shorter), shorter)

    def _errors(self, found: Columns, scales: _Scales, central: bool) -> Array:
        h = np.abs(found.steps)
        shares = h / scales.lengths
        if central:
            shares = np.where(self._linear_steps > 0, self._precision, shares * shares)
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
        rounding = self._precision * found.sizes * np.abs(found.steps)
        return ~(found.bends <= _VISIBLE_BEND * (noise + rounding))

    def _lengthened(self, found: Columns, errors: Array) -> tuple[Columns, Array]:
        """Lengthen each interval for as long as r stays linear over it, and its column gains."""
        at, todo = self._at, found.steps != 0
        noise, terms = self._scales().noise, at.size + norm(found.sizes * at.x)
        # Farther out, rounding grows with the residuals, and x leaves all sizes that make sense.
        largest_change = min(_LONGEST * noise / self._precision, _FARTHEST * terms)
        for _ in range(_PASSES):
            h = np.abs(found.steps)
            todo &= (found.sizes * h < largest_change) & ~self._is_bent(found, noise)
            if not todo.any():
                break
            longer = at.central(np.where(todo, _LONGER * h, 0.0))
            todo &= ~self._is_bent(longer, noise) & (np.abs(longer.steps) > 2 * h)
            todo &= self._layout.norms(longer.entries - found.entries) <= errors
            found = at.merged(todo, longer, found)
            least = self._precision * found.sizes
            errors = np.where(todo, 2 * noise / np.abs(found.steps) + least, errors)
            is_seen = todo & (found.sizes > 0)
            self._linear_steps = np.where(is_seen, np.abs(found.steps), self._linear_steps)
        self._sizes = np.where(np.isfinite(found.sizes), found.sizes, 0.0)
        return found, errors

    def _linearity_error(self, jacobian: Any, steps: Array) -> float:
        """Return how far J misses r halfway along the steps, through noise or curvature."""
        at = self._at
        move = at.taken(steps / 2)
        (found,) = at.prober.values([at.x + move], RESIDUALS)
        return math.inf if found is None else norm(found - at.r - jacobian @ move)

    def _measure_noise(self) -> bool:
        """Measure the noise of r. True if it is not what it was taken to be."""
        has_changed = self._measure_on_a_line()
        # The first line suits a clean function, and so crosses few of a rounded one's stairs.
        if has_changed and self._noise.level:
            self._measure_on_a_line()
        return has_changed

    def _measure_on_a_line(self) -> bool:
        at, scales = self._at, self._scales()
        # A variable that has little effect at x may have much a little farther away.
        longest = np.where(at.x, _LINE_SHARE * np.abs(at.x), math.inf)
        longest = np.where(scales.hidden < scales.lengths, longest, _usual_intervals(at.x))
        spacing = np.minimum(self._intervals(scales, central=False), longest)
        spacing *= np.sign(probe(len(at.x)))
        found = measure_noise(at.prober, RESIDUALS, at.x, spacing)
        return self._noise.replace(found.beyond_rounding, at.size)


def _usual_intervals(x: Array) -> Array:
    """Return the intervals for a clean function that varies on the scale of x."""
    return np.where(x, np.abs(x), 1.0) * math.sqrt(EPSILON)
