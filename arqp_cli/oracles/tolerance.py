"""Turn a requested accuracy into a simulation's `tol`, by learning what error `tol` leaves.

For each order the error is taken to be gain × tol. Two values at one point, the second much
tighter, differ by about the error of the first, which gives the gain. Such a pair is made at the
start, whenever tol has moved far, after steps that fail oddly, and before a run may end.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..problems.user.adjustable import AdjustableProblem
from ..taylor.matrices import Array, norm, probe
from ..taylor.tensors import is_finite, magnitude
from .exact import ExactOracle, Source
from .protocol import Estimate, Fault

_PAIR = 10.0  # Tuned. The tighter of a pair has about a tenth of the error that they show.
_MARGIN = 2.0  # Tuned. Errors fall in stairs, so one pair may understate the gain.
_FORGETTING = 0.3  # Tuned. One pair lowers a gain at most by this factor.
_TRUSTED_RANGE = 1e3  # Tuned. A gain holds over this factor in tol.
_IDLE_RECHECKS = 8  # While tol shows no effect, each look waits this many times as long.
_RETRY = 1e-2  # After a value that is not finite, the next tol is this much tighter.
_REVISED = 3.0  # A bound that was this much too low can explain a failure.
_NEAR_FLOOR = 100.0  # Tuned. Within this factor of its error, a gradient may well disagree with f.
_ORDER_OF_DIFFERENCES = 1.5  # A central difference errs like the noise to the power 2/3.


class ToleranceOracle(ExactOracle):
    problem: AdjustableProblem
    tolerance: float

    def __init__(self, source: Source, spares_f: bool) -> None:
        """If `spares_f`, f is never computed more finely than the gradient is."""
        super().__init__(source)
        self._spares_f = spares_f and self.problem.knows(1)
        self._gains: dict[int, float] = {}
        self._paired_at: dict[int, float] = {}
        self._loosest = self.problem.loosest
        self.tolerance = 0.0
        self._held: dict[tuple[bytes, int], tuple[float, Any]] = {}
        self._requests: dict[int, int] = {}
        self._next_look: dict[int, int] = {}
        self._noise_wanted = 1.0
        """With f alone: the error in f that gave a gradient error of 1, scaled by the power law."""

    def evaluate(self, x: Array, order: int, accuracy: float) -> Estimate:
        if order and not self.problem.knows(order):
            return (
                self._gradient_from_values(x, accuracy)
                if order == 1
                else super().evaluate(x, order, accuracy)
            )
        if order == 0 and self.paired and self._spares_f and (x.tobytes(), 0) in self._held:
            return self._estimate(x, 0)
        self._refine(x, order, accuracy)
        if order == 1 and self.could_end(x, self._held[x.tobytes(), 1][1]):
            self._confirm(x, 1)
        return self._estimate(x, order)

    def reconsider(self, x: Array, step: Array, failures: int) -> bool:
        """Doubt the gains: compare the values held at x with much tighter ones."""
        orders = [k for k in range(3) if (x.tobytes(), k) in self._held]
        if all(self._held[x.tobytes(), k][0] <= self.problem.tightest for k in orders):
            return super().reconsider(x, step, failures)
        before = dict(self._gains)
        for order in orders[1:] if self.paired else orders:
            self._call(x, order, self._held[x.tobytes(), order][0] / _PAIR ** min(failures, 3))
        if not self.problem.knows(1):
            self._slopes.forget()
        return any(self._gains.get(k, 0.0) > _REVISED * gain for k, gain in before.items())

    def diagnosis(self, x: Array) -> Fault | None:
        """A gradient that is hardly above the error of the tightest tol is not to blame."""
        error = self.problem.tightest * sum(self._gains.get(k, 0.0) for k in (0, 1))
        held = self._held.get((x.tobytes(), 1))
        return None if held and norm(held[1]) <= _NEAR_FLOOR * error else super().diagnosis(x)

    def _estimate(self, x: Array, order: int) -> Estimate:
        tol, value = self._held[x.tobytes(), order]
        bound = _MARGIN * self._gains.get(order, 0.0) * tol
        # At the tightest tol, what is left is noise that no pair can show.
        if tol <= self.problem.tightest and is_finite(value):
            bound = max(bound, super().evaluate(x, order, 0.0).bound)
        return Estimate(value, bound, guaranteed=False)

    def _tolerance(self, order: int, accuracy: float) -> float:
        gain = self._gains.get(order)
        tol = (
            self._loosest / _PAIR if gain is None else accuracy / (_MARGIN * gain) if gain else 0.0
        )
        tol = tol if accuracy else 0.0
        if order == 0 and self._spares_f and accuracy:
            tol = max(tol, self.tolerance)
        # Just inside the request, so that rounding does not make the bound miss it.
        return min(self._loosest, max(self.problem.tightest, 0.999 * tol))

    def _refine(self, x: Array, order: int, accuracy: float) -> None:
        """Hold a value at x whose learned bound meets the accuracy, or the best there is."""
        self._requests[order] = count = self._requests.get(order, 0) + 1
        key, tol = (x.tobytes(), order), self._tolerance(order, accuracy)
        last = self._paired_at.get(order, math.inf)
        due = (
            tol < last / _TRUSTED_RANGE
            if self._gains.get(order)
            else count >= self._next_look.get(order, 0)
        )
        if due and key not in self._held and tol < self._loosest:
            self._next_look[order] = _IDLE_RECHECKS * count
            idle = self._gains.get(order) == 0
            self._call(x, order, self._loosest if idle else min(self._loosest, _PAIR * tol))
        while key not in self._held or self._held[key][0] > 1.01 * tol:
            self._call(x, order, tol)
            # A pair may just have raised the gain.
            tol = self._tolerance(order, accuracy)

    def _confirm(self, x: Array, order: int) -> None:
        """Tighten until a pair at this very point shows the error, or there is nothing tighter."""
        tol, value = self._held[key := (x.tobytes(), order)]
        factor = _PAIR
        while tol > self.problem.tightest:
            self._call(x, order, tol / factor)
            (tol, finer), rough = self._held[key], value
            change, value = _distance(finer, rough), finer
            if 0 < change <= self.goal or not self.could_end(x, finer):
                return
            factor *= factor

    def _call(self, x: Array, order: int, tol: float) -> None:
        """Evaluate, more tightly while the value is not finite, and learn from any pair."""
        problem, here = self.problem, x.tobytes()
        tol = first = max(tol, problem.tightest)
        orders = (0, 1) if self.paired and order < 2 else (order,)
        while True:
            values = {k: self.ledger.evaluate(x, k, tol) for k in orders}
            finite = all(map(is_finite, values.values()))
            if finite or tol <= problem.tightest:
                break
            tol = max(problem.tightest, tol * _RETRY * (tol / first))
        if finite and tol < first:
            self._loosest = min(self._loosest, max(tol, first / _PAIR))
        for k, value in values.items():
            rough = self._held.pop((here, k), None)
            if rough and finite and rough[0] > 2 * tol:
                self._learn(k, _distance(rough[1], value) / (rough[0] - tol), tol)
            self._held[here, k] = rough if rough and rough[0] < tol else (tol, value)
            self.tolerance = tol if k == 1 else self.tolerance
        # Enough for the point, its trial point, and a few farther along the step.
        for old in list(self._held)[:-24]:
            del self._held[old]

    def _learn(self, order: int, gain: float, tol: float) -> None:
        if math.isfinite(gain):
            self._gains[order] = max(gain, _FORGETTING * self._gains.get(order, 0.0))
            self._paired_at[order] = tol

    def _gradient_from_values(self, x: Array, accuracy: float) -> Estimate:
        """Differences of f at one tol, which is tightened until their error meets the request."""
        for _ in range(4):
            self._refine(x, 0, self._noise_wanted * accuracy**_ORDER_OF_DIFFERENCES)
            (tol, value), noise = self._held[x.tobytes(), 0], self._estimate(x, 0).bound
            near = self._prober(tol)
            gradient, error = self._slopes.gradient(near, x, value, accuracy, admitted=noise)
            if self.could_end(x, gradient):
                self._call(x, 0, tol / _PAIR)
                noise = max(noise, _MARGIN * self._gains.get(0, 0.0) * tol)
                gradient, error = self._slopes.gradient(near, x, value, accuracy, True, noise)
            if error <= accuracy or tol <= self.problem.tightest or not math.isfinite(error):
                break
            self._noise_wanted = (
                min(self._noise_wanted, noise / error**_ORDER_OF_DIFFERENCES) / _PAIR
            )
        self.tolerance = tol
        return Estimate(gradient, error, guaranteed=False)


def _distance(first: Any, second: Any) -> float:
    if isinstance(first, float):
        return float(abs(first - second))
    if isinstance(first, np.ndarray) and isinstance(second, np.ndarray):
        return magnitude(first - second)
    v = probe(first.shape[0])
    return 2 * norm(first @ v - second @ v)
