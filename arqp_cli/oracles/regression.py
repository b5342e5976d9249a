"""The oracle of a fit without a Jacobian. It keeps its calls, and regresses J on them.

Differences spend n calls at each point, and forget them. Here the first J takes n calls, and each
later call, a rejected trial too, improves the next. Where that cannot finish the fit, the oracle
hands over to differences for good.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from ..evaluation.evaluator import JACOBIAN, RESIDUALS, Evaluator
from ..numerics.accuracy import Estimate
from ..numerics.matrices import EPSILON, Array, column_squares, dot, norm
from ..numerics.regression import Regressed, regressed
from .exact import ExactOracle, FitOracle

_FIRST_PROBE = 0.03  # Tuned. Over this share of a variable's size, noise hides little of J.
_TOO_MUCH, _LOPSIDED = 3.0, 12.0
"""Tuned. A first probe is too long if it changes r by the first multiple of r, or by the second of
what a typical probe does."""
_SHORTER, _TRIES = 30.0, 8  # Tuned. It is then cut by this factor, so many times at most.
_UNSEEN, _TINY = 1e-7, 1e-3
"""Tuned. A variable below the second size, whose probe changes r by under the first share, is as
good as 0."""
_WILD = 10.0  # Tuned. A call at which r has grown by this factor would spoil the regression.
_FIRST_SIZE = 0.3  # Tuned. Until calls show it, L is this share of a typical column.
_MOST_SHIFT = math.log(100)  # Tuned. A column moves its variable's unit tenfold at most.
_SURPRISE = 10.0  # Tuned. A probe that misses by so many times what is expected may have met noise.
_ROUNDINGS = 5  # Rounding: r errs by so many roundings of the terms that cancel in it.
_DEFECT_SLOPE = 4.0  # Tuned. Over a unit of x, a mesh's error changes by this times its size.
_MOST_NUMBERS = 2**19, 2**25
"""Limit. The residuals of one regression hold up to the first number, beyond which its algebra
costs more than the calls of most models; or for a simulation up to the second, which takes 256
MB."""


class RegressionOracle(FitOracle):
    """Gives J'ψ(r) with its standard error. That is NaN where the regression fails.

    `RegressingOracle` describes what the method uses.
    """

    last: Regressed

    def __init__(self, evaluator: Evaluator, eps: float | None, ends_by_decrease: bool) -> None:
        super().__init__(evaluator, eps)
        self._afterwards = (FitOracle if ends_by_decrease else ExactOracle).evaluate
        self.is_regressing, self.loss = True, self.problem.loss
        self.noise, self.noise_at = 0.0, math.inf
        self._count = 3 * self.problem.n + 10
        """Tuned. So many of the nearest calls enter a regression, and twice as many are kept."""
        self._calls: dict[bytes, tuple[Array, Array]] = {}
        self._blurs: dict[bytes, float] = {}
        """The error of each call that a rougher level of a simulation has made."""
        self._dormant: dict[int, bytes] = {}
        """The variables that have had no effect at all, each with the point of its last probe."""
        self._sizes = self._shares = self._jacobian = np.empty(0)
        self._size = self._norm = self._rounding = math.nan
        """L; and ‖r‖ with its rounding error, at the last regression."""

    def evaluate(self, x: Array, order: int, accuracy: float) -> Estimate:
        if not self.is_regressing:
            return self._afterwards(self, x, order, accuracy)
        residuals = self.evaluator.evaluate(x, RESIDUALS)
        r, loss = residuals.value, self.loss
        if order:
            found = (len(self._sizes) or self._begin(x, r)) and self._gradient(x, residuals)
            return found or Estimate(math.nan * x, 0.0, False)
        self._keep(x, r)
        bound = self.noise and 2 * self.noise * norm(loss.influence(r)) / math.sqrt(len(r))
        return Estimate(loss.cost(r), bound, not bound)

    def hand_over(self) -> None:
        self.is_regressing, self._calls = False, {}
        self.evaluator.forget(JACOBIAN)

    def shift_calls(self, x: Array, defect: Array | None, is_smooth: bool) -> None:
        """Carry the calls to a finer level, whose r at x differs by `defect`; None if unknown.

        A smooth defect changes in proportion to the distance. Any other may jump.
        """
        self.noise, self.noise_at = 0.0, math.inf
        if defect is None or not len(self._sizes):
            self._calls, self._blurs, self._sizes = {}, {}, np.empty(0)
            return
        size, units = norm(defect), self._units(x)
        for key, (place, r) in self._calls.items():
            self._calls[key] = place, r + defect
            blur = size * (_DEFECT_SLOPE * norm((place - x) / units) if is_smooth else 1.0)
            self._blurs[key] = math.hypot(self._blurs.get(key, 0.0), blur)

    def probe(self, x: Array, z: Array) -> bool:
        units, r, model = self.last
        place = self.evaluator.region.moved(x, z * units)
        z = (place - x) / units
        is_known = place.tobytes() in self._calls and place.tobytes() not in self._blurs
        if is_known or not self._keep(place, found := self._call(place)):
            return False
        size = max(model.size, math.sqrt(model.variance()))
        expected = size * (math.sqrt(abs(dot(z, model.covariance.dot(z)))) + dot(z, z))
        miss = norm(found - r - model.change(z))
        if miss > _SURPRISE * max(expected, self.noise, self._rounding):
            # If J were to blame, r would still lie on a straight line. It stays level on a stair.
            here = self.evaluator.evaluate(x, RESIDUALS).value
            is_stair = np.array_equal(here, found)
            bend = miss if is_stair else norm(self._call((x + place) / 2) - (here + found) / 2)
            if miss < _SURPRISE * bend < math.inf:
                self.noise, self.noise_at = miss / math.sqrt(2), norm(r)
        return True

    def look_for_noise(self, x: Array, z: Array) -> None:
        self.noise, self.noise_at = 0.0, self._norm
        self.probe(x, z)

    def _call(self, x: Array) -> Array:
        """Return r at a point of our own choosing; NaN beyond the edge of its domain."""
        self._charge(1)
        (found,) = self.evaluator.values([x], RESIDUALS)
        return np.full(1, math.nan) if found is None else np.asarray(found)

    def _keep(self, x: Array, r: Array) -> bool:
        if is_tame := norm(r) < _WILD * self._norm:
            self._calls[x.tobytes()] = x, r
            self._blurs.pop(x.tobytes(), None)
        return is_tame

    def _begin(self, x: Array, r: Array) -> bool:
        """Probe along each axis, and find the variables' sizes. False if that gives no J."""
        size, n, region = norm(r), len(x), self.evaluator.region
        most_numbers = _MOST_NUMBERS[self.problem.levels is not None]
        if not (0 < size * size < math.inf and len(r) * self._count <= most_numbers):
            return False
        sizes, steps, changes = np.where(x, np.abs(x), 1.0), np.zeros(n), np.zeros((n, len(r)))
        todo, moved, calls = np.flatnonzero(np.add(*region.rooms(x))), np.zeros(n), {}
        for tries in range(_TRIES):
            for i, place in self._along_axes(x, sizes, todo.tolist()):
                calls[i] = place, self._call(place)
                changes[i], steps[i] = calls[i][1] - r, place[i] - x[i]
                moved[i] = norm(changes[i])
            is_zero = (moved < _UNSEEN * size) & (sizes < _TINY) & (steps != 0) & (not tries)
            if not tries:
                # A variable far from its origin has a far smaller scale than its size.
                seen = sorted(moved[moved > _UNSEEN * size].tolist()) or [0.0]
                typical = max(seen[(len(seen) - 1) // 2], _FIRST_PROBE * size)
                most = min(_TOO_MUCH * size, _LOPSIDED * typical)
            is_long = ~(moved <= most)
            if not (todo := np.flatnonzero(is_zero | is_long)).size:
                break
            sizes = np.where(is_zero, 1.0, np.where(is_long, sizes / _SHORTER, sizes))
        if todo.size or not moved.any():
            return False
        self._sizes, self._shares, self._norm = sizes, np.fmin(sizes / np.abs(x), 1.0), size
        self._jacobian = changes.T / np.where(steps, steps, 1.0)
        self._size = _FIRST_SIZE * norm((self._jacobian * sizes).ravel("K")) / math.sqrt(n)
        self._dormant = {i: x.tobytes() for i in calls if not moved[i]}
        calls = {i: call for i, call in calls.items() if moved[i]}
        journal = self.evaluator.account.journal
        recorded = journal.unused_near(x, sizes, self._count) if journal else []
        for call in (x, r), *calls.values(), *((each, self._call(each)) for each in recorded):
            self._keep(*call)
        return True

    def _along_axes(self, x: Array, sizes: Array, axes: list[int]) -> Iterator[tuple[int, Array]]:
        """Yield for each of these variables a point within the bounds, where it alone has moved."""
        region = self.evaluator.region
        sides, lengths = region.inward(x, _FIRST_PROBE * sizes, 1)
        ends = region.project(x + np.where(sides < 0, -lengths, lengths))
        for i in axes:
            place = x.copy()
            place[i] = ends[i]
            yield i, place

    def _wake(self, x: Array, r: Array) -> None:
        """Probe the dormant variables, as a rate is while its amplitude is 0.

        The regression would give them columns of mere error, and the steps would move them.
        """
        axes = [i for i, where in self._dormant.items() if where != x.tobytes()]
        for i, place in self._along_axes(x, self._sizes, axes):
            self._dormant[i] = x.tobytes()
            if (found := self._call(place)).shape == r.shape and (found != r).any():
                self._keep(place, found)
                del self._dormant[i]

    def _units(self, x: Array) -> Array:
        """Return units halfway, in logarithms, between the sizes of x and Marquardt's."""
        sizes = np.maximum(np.abs(x) * self._shares, self._sizes)
        squares = (column_squares(self._jacobian) * sizes * sizes).tolist()
        logs, n = [math.log(each + 1e-300) / 2 for each in squares], len(squares)
        ranked = sorted(logs)
        middle = (ranked[n // 2] + ranked[(n - 1) // 2]) / 2
        shifts = [max(-_MOST_SHIFT, min(_MOST_SHIFT, middle - each)) / 2 for each in logs]
        mean = sum(shifts) / n
        return np.asarray(sizes * [math.exp(each - mean) for each in shifts])

    def _gradient(self, x: Array, residuals: Estimate) -> Estimate | None:
        r, units = residuals.value, self._units(x)
        self._norm = size = norm(r)
        precision = max(EPSILON, residuals.bound / (size or 1.0))
        self._rounding = _ROUNDINGS * precision * (size + norm(self._jacobian.dot(x)))
        if self._dormant:
            self._wake(x, r)
        self._calls[key := x.tobytes()] = x, r
        self._blurs.pop(key, None)
        calls = [call for other, call in self._calls.items() if other != key]
        offsets = (np.array([place for place, _ in calls]) - x) / units
        if len(calls) > self._count:
            order = np.argsort(column_squares(offsets.T))
            for j in order[2 * self._count :].tolist():
                del self._calls[calls[j][0].tobytes()]
            near = order[: self._count]
            offsets, calls = offsets[near], [calls[j] for j in near.tolist()]
        others = np.array([each for _, each in calls])
        noises: Array | float = self._rounding
        if noise := self.noise:
            # Noise often grows with the residuals.
            noises += noise * np.maximum(1.0, np.sqrt(column_squares(others.T)) / self.noise_at)
        if blurs := self._blurs:
            noises += np.array([blurs.get(place.tobytes(), 0.0) for place, _ in calls])
        others -= r
        model = regressed(offsets, others, noises, noise, self._jacobian * units, self._size)
        if model is None:
            return None
        for i in self._dormant:
            model.covariance[i] = model.covariance[:, i] = model.jacobian[:, i] = 0.0
        smooth = r + (noise / self._size) ** 2 * model.weights.sum(0) if noise else r
        self.last = Regressed(units, smooth, model)
        self._jacobian, self._size = model.jacobian / units, model.size
        self.evaluator.remember(x, JACOBIAN, Estimate(self._jacobian, 0.0, False))
        influence = self.loss.influence(smooth)
        variance = model.variance(influence) * dot(model.covariance.diagonal(), units**-2)
        # Until the calls show an error, it is not known to be 0.
        return Estimate(influence.dot(self._jacobian), math.sqrt(abs(variance)) or 1e-300, False)
