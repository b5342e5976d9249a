"""The Jacobian from residuals, with an interval for each variable that suits them.

Let u be the move of a variable that the residuals' noise hides, and L the move over which its
column changes by about itself. A forward difference then errs by the share h / L + u / h, and a
central one by (h / L)² + u / h. The first serves until the gradient is hardly above its error.
Columns without a common row share a call (Curtis, Powell and Reid, IMA J. Appl. Math. 13, 1974).
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy import sparse

from ..error_model.jumps import is_jump
from ..error_model.measurement import measure_noise
from ..error_model.noise import NoiseEstimate
from ..evaluation.prober import Prober
from ..evaluation.values import RESIDUALS, Computed
from ..taylor.matrices import EPSILON, Array, Indices, norm, probe
from ..taylor.region import Mask

_PASSES = 5  # Limit. Each corrects an interval by orders of magnitude.
_GOOD_ENOUGH = 1e-4  # Derived. A column with this share of error slows no Gauss-Newton step.
_POOR_INTERVAL = 30.0  # Derived. An interval this far from the best loses a digit and a half.
_MARGIN = 100.0  # Derived. Forward errors are estimated from an assumed L, to about two digits.
_THREE_DIGITS = 1e-3  # Tuned. The least L changes r by this share; and L shrinks so at an edge.
_LONGEST = 0.1  # Derived. Of L. Farther out, the residuals say little about x.


class Layout:
    """Which columns can be differenced by one call, and where their entries are kept."""

    def __init__(self, n: int, sparsity: Any = None) -> None:
        self.n, self._pattern = n, None if sparsity is None else sparse.csc_array(sparsity != 0)
        self.groups = np.arange(n) if self._pattern is None else _column_groups(self._pattern)
        self.columns: Any = slice(None)
        """Takes a number for each variable to one for each entry."""
        if self._pattern is not None:
            self.columns = np.repeat(np.arange(n), np.diff(self._pattern.indptr))

    def entries(self, changes: Array) -> Array:
        """Return the entries, from a column of changes for each group."""
        if self._pattern is None:
            return changes
        return np.asarray(changes[self._pattern.indices, self.groups[self.columns]])

    def norms(self, entries: Array) -> Array:
        if self._pattern is None:
            return np.asarray(np.linalg.norm(entries, axis=0))
        return np.sqrt(np.bincount(self.columns, entries**2, self.n))

    def matrix(self, entries: Array) -> Any:
        if (pattern := self._pattern) is None:
            return entries
        return sparse.csc_array((entries, pattern.indices, pattern.indptr), pattern.shape).tocsr()


def _column_groups(pattern: Any) -> Indices:
    """Return each column's group, which is the first that shares no row with it."""
    clashes, groups = sparse.csr_array(pattern.T @ pattern), np.full(pattern.shape[1], -1)
    for i in range(len(groups)):
        taken = set(groups[clashes.indices[clashes.indptr[i] : clashes.indptr[i + 1]]].tolist())
        groups[i] = next(k for k in range(len(taken) + 1) if k not in taken)
    return groups


class DifferenceJacobian:
    """Keeps the sizes of the columns, their L and the noise from one point to the next."""

    def __init__(self, layout: Layout, central: bool, relative_step: Array | None) -> None:
        """The user may ask for `central` differences, and fix the intervals as shares of x."""
        self._layout, self._central, self._relative_step = layout, central, relative_step
        self._sizes: Array | None = None
        self._shares = np.ones(layout.n)
        """L, as a share of what the size of x suggests."""
        self._noise, self._count = NoiseEstimate(), 0
        self._precision = EPSILON

    # A column of zeros divides by zero, which `fmin` and the masks allow for.
    @np.errstate(divide="ignore", invalid="ignore", over="ignore")
    def jacobian(
        self, prober: Prober, x: Array, r: Array, influence: Array, tol: float
    ) -> Computed[Any]:
        """Return J at x. The gradient is J' `influence`, and `tol` is the relative error of r."""
        self._prober, self._x, self._r = prober, x, r
        # Noise that was measured at a looser tol has gone with it.
        self._noise.level *= min(1.0, max(tol, EPSILON) / self._precision)
        self._precision, self._count = max(tol, EPSILON), self._count + 1
        if self._noise.level and not norm(r) > self._noise.size / _MARGIN:
            self._measure_noise()
        if not self._central:
            entries, errors, steps = self._with_suitable_intervals(central=False)
            jacobian = self._layout.matrix(entries)
            if self._relative_step is not None:
                return Computed(jacobian, norm(errors))
            sizes = self._layout.norms(entries)
            units = np.where(sizes > 0, sizes, math.inf)
            gradient = prober.region.around(x).reduced(jacobian.T @ influence)
            is_resolved = norm(gradient / units) > _MARGIN * norm(errors / units) * norm(influence)
            # One more call tests the estimates, at the 1st, 4th, 16th … point.
            is_test_due = math.log(self._count, 4).is_integer()
            if is_resolved and (not is_test_due or self._is_linear(jacobian, steps, errors)):
                return Computed(jacobian, norm(errors))
            if is_resolved or math.isnan(self._noise.size):
                self._measure_noise()
        entries, errors, _ = self._with_suitable_intervals(central=True)
        return Computed(self._layout.matrix(entries), norm(errors))

    def _scales(self) -> tuple[float, Array, Array]:
        """Return the noise in r, and for each variable u and L."""
        size = np.where(self._x == 0, 1.0, np.abs(self._x))
        if self._sizes is None:
            noise = max(self._noise.level, self._precision * norm(self._r))
            return noise, self._precision * size, size
        terms = norm(self._r) + norm(self._sizes * self._x)
        noise, usual = max(self._noise.level, self._precision * terms), np.maximum(size, 1.0)
        # A variable that happens to lie near 0 has a larger scale than its size.
        size = np.fmax(np.abs(self._x), np.fmin(_THREE_DIGITS * terms / self._sizes, usual))
        return noise, np.fmin(noise / self._sizes, math.inf), self._shares * size

    def _intervals(self, central: bool) -> Array:
        if self._relative_step is not None:
            return self._relative_step * np.where(self._x == 0, 1.0, np.abs(self._x))
        _, hidden, length = self._scales()
        best = length * np.fmin((hidden / length) ** (1 / 3 if central else 1 / 2), _LONGEST)
        return np.asarray(np.maximum(best, 4 * np.spacing(np.abs(self._x))))

    def _with_suitable_intervals(self, central: bool) -> tuple[Array, Array, Array]:
        """Return the entries, the errors and the steps, with each poor interval corrected."""
        layout, todo = self._layout, np.ones(self._layout.n, bool)
        entries, steps = np.zeros(1), np.zeros(layout.n)
        for _ in range(_PASSES):
            wanted = self._intervals(central)
            found, taken, second = self._differenced(np.where(todo, wanted, 0.0), central)
            entries = np.where(todo[layout.columns], found, entries)
            steps = np.where(todo, taken, steps)
            sizes, h = layout.norms(entries), np.abs(steps)
            is_finite = np.isfinite(sizes)
            self._sizes = np.where(is_finite, sizes, 0.0)
            if central:
                self._revise_lengths(todo, sizes, h, second)
            self._shares[~is_finite] *= _THREE_DIGITS
            noise, _, length = self._scales()
            errors = sizes * (h / length) ** (2 if central else 1) + 2 * noise / h
            errors[h == 0] = 0.0
            todo &= ~(errors <= _GOOD_ENOUGH * sizes)
            if todo.any():
                ratio = self._intervals(central) / wanted
                todo &= (ratio > _POOR_INTERVAL) | (ratio < 1 / _POOR_INTERVAL)
            if not todo.any():
                break
        return entries, errors, steps

    def _revise_lengths(self, todo: Mask, sizes: Array, h: Array, second: Array) -> None:
        """Take L = ‖J_i‖ h² / ‖second difference‖, where that is above its four values' noise."""
        noise, _, length = self._scales()
        shown = np.where(second > 8 * noise, sizes * h * h / second, math.inf) / length
        revised = np.clip(self._shares * np.fmin(shown, _POOR_INTERVAL), EPSILON**0.75, 1.0)
        self._shares = np.where(todo, revised, self._shares)

    def _differenced(self, h: Array, central: bool) -> tuple[Array, Array, Array]:
        """Return the quotients, the steps taken, and the sizes of the second differences."""
        layout, x, at = self._layout, self._x, self._layout.columns
        sides, h = self._prober.inward(x, h, 1 + central)
        first = self._taken(np.where(sides, sides, 1.0) * h)
        near = self._changes(first)
        # Beside an edge of the domain, the other side may serve.
        turned = self._at_edge(near) & (sides == 0)
        if turned.any():
            other = self._changes(back := self._taken(np.where(turned, -h, 0.0)))
            turned &= is_jump(layout.norms(near), layout.norms(other))
            first, near = np.where(turned, back, first), np.where(turned[at], other, near)
        a = np.where(first == 0, 1.0, first)
        if not central:
            return near / a[at], first, np.zeros(layout.n)
        second = self._taken(np.where((sides != 0) | turned, 2.0, -1.0) * first)
        far = self._changes(second)
        b = np.where((second == 0) | (second == first), -a, second)
        # The parabola through the three values; or the line, where the third is beyond an edge.
        curvature = (far / b[at] - near / a[at]) / (b - a)[at]
        lost = is_jump(layout.norms(far), layout.norms(near)) & self._at_edge(far)
        curvature = np.where((lost | (second == first))[at], 0.0, curvature)
        return near / a[at] - a[at] * curvature, first, 2 * layout.norms(curvature) * first**2

    def _taken(self, steps: Array) -> Array:
        """Return the steps as rounding and the bounds leave them."""
        return self._prober.region.project(self._x + steps) - self._x

    def _at_edge(self, changes: Array) -> Mask:
        return ~(self._layout.norms(changes) <= norm(self._r))

    def _changes(self, steps: Array) -> Array:
        groups = self._layout.groups
        moving, table = np.unique(groups[steps != 0]), np.zeros((len(self._r), groups.max() + 1))
        points = (self._x + np.where(groups == k, steps, 0.0) for k in moving)
        for k, found in zip(moving, self._prober.values(points, RESIDUALS), strict=True):
            table[:, k] = math.nan if found is None else found - self._r
        return self._layout.entries(table)

    def _is_linear(self, jacobian: Any, steps: Array, errors: Array) -> bool:
        """Return whether J predicts r halfway along the steps, which noise or curvature spoils."""
        move = self._taken(steps / 2)
        (found,) = self._prober.values([self._x + move], RESIDUALS)
        error = math.inf if found is None else norm(found - self._r - jacobian @ move)
        return error <= _MARGIN * norm(errors * steps)

    def _measure_noise(self) -> None:
        spacing = self._intervals(central=False) * np.sign(probe(len(self._x)))
        found = measure_noise(self._prober, RESIDUALS, self._x, spacing)
        self._noise.replace(found.beyond_rounding, norm(self._r))
