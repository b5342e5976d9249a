"""The Jacobian from residuals: when to measure their noise, and when to take central differences.

Forward differences serve until a run gets no further with them, or one more call shows that the
residuals are rougher than was assumed. `intervals.py` chooses the steps.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from ...numerics.accuracy import Estimate
from ...numerics.matrices import EPSILON, Array, norm
from ..evaluator import RESIDUALS, Evaluator
from ..noise import measure_noise
from .intervals import Intervals
from .quotients import Columns, Layout, Quotients

_MARGIN = 100.0  # Derived. Forward errors are estimated from an assumed L, to about two digits.
_NEAR_THE_END = 1e-4  # Tuned. From this cosine between r and the columns, few steps are left.


class Differenced(NamedTuple):
    """A Jacobian by differences."""

    jacobian: Estimate
    """Its bound is in the Frobenius norm."""
    column_errors: Array
    """As in `Linearization`."""


class DifferenceJacobian:
    """The differences of one run, with the noise that it has measured."""

    def __init__(self, layout: Layout, central: bool, relative_step: Array | None) -> None:
        """The user may ask for `central` differences, and fix the intervals as shares of x."""
        self._layout, self._central, self._is_fixed = layout, central, relative_step is not None
        self._intervals = Intervals(layout, relative_step)
        self._noise = self._intervals.noise
        self._count, self._last_cosine, self._tested_noise = 0, 1.0, math.inf

    # A column of zeros divides by zero, which `fmin` and the masks allow for.
    @np.errstate(divide="ignore", invalid="ignore", over="ignore")
    def jacobian(
        self, evaluator: Evaluator, x: Array, r: Array, influence: Array, precision: float
    ) -> Differenced:
        """Return J at x. The gradient is J' `influence`, and r has this relative `precision`."""
        self._intervals.move_to(Quotients(self._layout, evaluator, x, r), precision)
        self._count += 1
        if self._noise.level and not self.noise_at(r):
            self._measure_noise()
        if not self._central:
            found, errors = self._intervals.suitable(central=False)
            forward = self._finished(found, errors)
            if self._is_fixed or self._will_do(found, forward, errors, influence):
                return forward
        return self._finished(*self._intervals.suitable(central=True))

    @np.errstate(divide="ignore", invalid="ignore", over="ignore")
    def refined(self) -> Differenced:
        """Return the best J that differences can give where the noise has just been measured.

        The differences are central from now on. A variable in which r is linear gets a long
        interval, which also finds a column that rounding had hidden.
        """
        self._central = True
        return self._finished(*self._intervals.best())

    @np.errstate(divide="ignore", invalid="ignore", over="ignore")
    def measure_noise(
        self, evaluator: Evaluator, x: Array, r: Array, precision: float, sizes: Array | None
    ) -> bool:
        """Measure the noise where J's columns have these sizes. True if it has changed."""
        self._intervals.move_to(Quotients(self._layout, evaluator, x, r), precision)
        self._intervals.sizes = sizes
        return self._measure_noise()

    def noise_at(self, r: Array) -> float:
        """Return the measured noise; 0 where the residuals have fallen far since then."""
        level = self._noise.level
        return level if level and norm(r) > self._noise.size / _MARGIN else 0.0

    def _finished(self, found: Columns, errors: Array) -> Differenced:
        shares = np.fmin(errors / found.sizes, found.steps != 0)
        return Differenced(
            Estimate(self._layout.matrix(found.entries), norm(errors), False), shares
        )

    def _will_do(
        self, found: Columns, forward: Differenced, errors: Array, influence: Array
    ) -> bool:
        """Return whether forward differences serve at this point. If not, the noise is known."""
        at, units = self._intervals.at, np.where(found.sizes > 0, found.sizes, math.inf)
        gradient = at.evaluator.region.around(at.x).reduced(influence @ forward.jacobian.value)
        cosine = norm(gradient / units) / (norm(influence) or 1.0)
        # One more call tests the estimates: at the start, once they claim far less noise than at
        # the last test, at the 16th, 256th … point, and near the end.
        noise = norm(errors * found.steps)
        is_due = _MARGIN * noise < self._tested_noise or math.log2(self._count) % 4 == 0
        is_due |= cosine <= _NEAR_THE_END < self._last_cosine
        self._last_cosine = cosine
        if is_due:
            self._tested_noise = noise
            if not self._linearity_error(forward.jacobian.value, found.steps) <= _MARGIN * noise:
                self._measure_noise()
                return False
        # With rough residuals, a gradient near its error is too rough to follow or to test.
        is_rough = self._intervals.precision > EPSILON or self._noise.level > 0
        will_do = not is_rough or cosine > _MARGIN * norm(errors / units)
        if not will_do and math.isnan(self._noise.size):
            self._measure_noise()
        return will_do

    def _linearity_error(self, jacobian: Any, steps: Array) -> float:
        """Return how far J misses r halfway along the steps, through noise or curvature."""
        at = self._intervals.at
        move = at.taken(steps / 2)
        (found,) = at.evaluator.values([at.x + move], RESIDUALS)
        return math.inf if found is None else norm(found - at.r - jacobian @ move)

    def _measure_noise(self) -> bool:
        """Measure the noise of r. True if it is not what it was taken to be."""
        has_changed = self._measure_on_a_line()
        # The first line suits a clean function, and so crosses few of a rounded one's stairs.
        if has_changed and self._noise.level:
            self._measure_on_a_line()
        return has_changed

    def _measure_on_a_line(self) -> bool:
        at = self._intervals.at
        found = measure_noise(at.evaluator, RESIDUALS, at.x, self._intervals.line())
        return self._noise.replace(found.beyond_rounding, at.size)
