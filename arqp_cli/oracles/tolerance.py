"""Turn a requested accuracy into a simulation's `tol`, by learning what error `tol` leaves.

For each order the error is taken to be gain × tol. Two values at one point, the second much
tighter, differ by about the error of the first, which gives the gain. Such a pair is made at the
start, whenever tol has moved far, and after steps whose failure no Taylor remainder explains.

That law only chooses tol, and no claim rests on it: a success needs pairs of its own, and a
failure needs the tightest tol.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from ..evaluation.evaluator import Evaluator
from ..evaluation.values import Computed
from ..problems.user.adjustable import AdjustableProblem
from ..taylor.matrices import Array, norm, probe
from ..taylor.tensors import is_finite, magnitude
from .exact import ExactOracle
from .protocol import AT_A_STOP, Estimate, Fault

_PAIR = 10.0  # Tuned. The tighter of a pair has about a tenth of the error that they show.
_MARGIN = 2.0  # Tuned. Errors fall in stairs, so one pair may understate the gain.
_FORGETTING = 4.0  # Tuned. One pair may lower a gain by at most this factor.
_TRUSTED_RANGE = 1e3  # Tuned. A gain holds over this factor in tol.
_HIDDEN_GAIN = 100.0  # Tuned. Times the first gradient: a gain that no pair may have shown.
_UNSTEADY = 50.0  # Tuned. An integrator's error strays less far from its law.
_LEAST_POWER = 0.25  # Limit. The least power of tol for which a success is meant to hold.
_ORDER_OF_DIFFERENCES = 1.5  # Derived. A central difference errs like the noise to the power 2/3.
_KEPT = 24  # Limit. Values for the point, its trial point, and a few farther along the step.


class _Held(NamedTuple):
    """The tightest value so far of one order at one point."""

    tol: float
    value: Any
    error: float = 0.0
    """The error that the value shows by itself, as a Jacobian by differences does."""
    is_last: bool = False
    """Whether a tighter tol has given no value here."""


class ToleranceOracle(ExactOracle):
    """The oracle of an `Adjustable`. Its error bounds are estimates."""

    problem: AdjustableProblem
    tolerance: float

    def __init__(self, evaluator: Evaluator, spares_f: bool, eps: float | None = 0.0) -> None:
        """If `spares_f`, f is never computed more finely than the gradient is."""
        super().__init__(evaluator, eps)
        self._spares_f = spares_f and self.problem.knows(1)
        self._gains: dict[int, float] = {}
        self._paired_at: dict[int, float] = {}
        self._loosest, self._tightest = self.problem.loosest, self.problem.tightest
        self.tolerance = self._first_gradient_norm = 0.0
        self._expected_tol = 0.0
        self._held: dict[tuple[bytes, int], _Held] = {}
        self._given: dict[tuple[bytes, int], Estimate] = {}
        self._requests: dict[int, int] = {}
        self._next_pair: dict[int, int] = {}
        self._failures = 0
        """Values that were not finite, since tightening last mended one."""
        self._noise_wanted = 1.0
        """With f alone: the error in f that gave a gradient error of 1, scaled by the power law."""

    def evaluate(self, x: Array, order: int, accuracy: float) -> Estimate:
        key = x.tobytes(), order
        if order and not self.problem.knows(order):
            if order == 1:
                return self._gradient_from_values(x, accuracy)
            return super().evaluate(x, order, accuracy)
        if not (order == 0 and self.paired and self._spares_f and accuracy and key in self._held):
            self._refine(x, order, accuracy)
        if order == 1:
            self._first_gradient_norm = self._first_gradient_norm or norm(self._held[key].value)
            while self._could_pass(x) and self._candidate != key[0]:
                self._confirm(x)
                self._refine(x, order, accuracy)
        elif order and self._candidate == key[0] and self._held[key].tol > self._safe_tolerance:
            self._call(x, order, self._safe_tolerance)
            self._refine(x, order, accuracy)
        self._given[key] = self._estimate(x, order)
        return self._given[key]

    def expect_gradient(self, accuracy: float) -> None:
        """A fit's gradient needs the residuals at its own tol, so let f have the same."""
        self._expected_tol = self._tolerance(1, accuracy)

    def revise_error_bounds(self, x: Array, step: Array, failures: int) -> bool:
        """Check the gains: compare the values that were given at x with much tighter ones."""
        here = x.tobytes()
        held = {k: self._held[here, k].tol for k in range(3) if (here, k) in self._held}
        loosest = max(held.values(), default=self._loosest)
        if stopping := failures >= AT_A_STOP and self._loosest > self._tightest:
            # Halfway to the tightest, in digits, and never back.
            tighter = min(loosest / _TRUSTED_RANGE, math.sqrt(loosest * self._tightest))
            self._loosest = max(self._tightest, tighter)
        elif loosest <= self._tightest:
            return super().revise_error_bounds(x, step, failures)
        for order, tol in reversed(held.items()):
            if self._held.get((here, order), _Held(tol, None)).tol == tol:
                tighter = tol if stopping else tol / _PAIR ** min(failures, 3)
                self._call(x, order, min(self._loosest, tighter))
        if not self.problem.knows(1):
            self._difference_gradient.forget_curvatures()
        return stopping or any(self._was_misjudged((here, order)) for order in held)

    def refine_fit(self, x: Array) -> bool:
        """A simulation's differences are refined as they are made, and otherwise follow tol."""
        return False

    def check_derivatives(self, x: Array) -> Fault | None:
        """A gradient that is hardly above the error of the tightest tol is not to blame."""
        error = self._tightest * sum(self._gains.get(k, 0.0) for k in (0, 1))
        held = self._held.get((x.tobytes(), 1))
        return (
            None
            if held and norm(held.value) <= _HIDDEN_GAIN * error
            else super().check_derivatives(x)
        )

    def _was_misjudged(self, key: tuple[bytes, int]) -> bool:
        given, held = self._given.get(key), self._held.get(key)
        return bool(given and held and _distance(given.value, held.value) > given.bound)

    def _bound(self, order: int, tol: float) -> float:
        return _MARGIN * self._gains.get(order, 0.0) * tol

    def _estimate(self, x: Array, order: int) -> Estimate:
        tol, value, *_ = self._held[x.tobytes(), order]
        bound = self._bound(order, tol)
        # At the tightest tol, what is left is noise that no pair can show.
        if tol <= self._tightest and is_finite(value):
            bound = max(bound, super().evaluate(x, order, 0.0).bound)
        return Estimate(value, bound, guaranteed=False)

    def _tolerance(self, order: int, accuracy: float) -> float:
        gain = self._gains.get(order)
        if not accuracy:
            return self._tightest
        if gain is None:
            tol = self._loosest / _PAIR
        else:
            # Just inside the request, so that rounding does not make the bound miss it.
            tol = 0.999 * accuracy / (_MARGIN * gain) if gain else self._loosest
        if order == 0 and self._spares_f:
            tol = self._expected_tol or max(tol, self.tolerance)
        return min(self._loosest, max(self._tightest, tol))

    @property
    def _safe_tolerance(self) -> float:
        """A tol at which an error that every pair has missed, such as a stair, is still below ε."""
        return max(self._tightest, self.eps / (_HIDDEN_GAIN * max(1.0, self._first_gradient_norm)))

    def _refine(self, x: Array, order: int, accuracy: float) -> None:
        """Hold a value at x whose learned bound meets the accuracy, or the best there is."""
        self._requests[order] = count = self._requests.get(order, 0) + 1
        key, tol = (x.tobytes(), order), self._tolerance(order, accuracy)
        if key not in self._held:
            if self._gains.get(order):
                if tol < self._paired_at[order] / _TRUSTED_RANGE:
                    self._call(x, order, min(self._loosest, _PAIR**2 * tol))
            elif count >= self._next_pair.get(order, 0):
                # While tol shows no effect, the pairs become ever rarer, and wider.
                self._next_pair[order] = int(_PAIR) * count
                self._call(x, order, self._loosest)
                tol = min(tol, max(self._safe_tolerance, self._loosest / _PAIR / count))
        while key not in self._held or self._is_too_loose(self._held[key], tol):
            self._call(x, order, tol)
            # A pair may just have raised the gain, which a call that is hardly tighter may again.
            tol, asked = self._tolerance(order, accuracy), tol
            if tol < asked:
                tol = max(self._tightest, min(tol, asked / _MARGIN))

    @staticmethod
    def _is_too_loose(held: _Held, tol: float) -> bool:
        return held.tol > tol * 1.0005 and is_finite(held.value) and not held.is_last

    def _could_pass(self, x: Array) -> bool:
        tol, gradient, *_ = self._held[x.tobytes(), 1]
        if self.paired and self._is_far_above_start(x, self._held[x.tobytes(), 0].value):
            return False
        error = self._bound(1, tol) if tol > self._tightest else 0.0
        return self._gradient_norm(x, gradient) + error <= self.eps

    def _confirm(self, x: Array) -> None:
        """Make pairs at this very point, and take x as the candidate if its gradient holds."""
        rough = self._held[here := x.tobytes(), 1]
        if rough.tol <= self._tightest or self._looser_calls_confirm(x, rough):
            self._candidate = here
            return
        self._call(x, 1, min(rough.tol / _PAIR, self._safe_tolerance))
        if (fine := self._held[here, 1]).is_last:
            self._learn(1, self.eps / fine.tol, fine.tol)
            return
        error = _error_left(rough, fine, _LEAST_POWER) + fine.error
        if self._gradient_norm(x, fine.value) + error <= self.eps:
            self._candidate = here

    def _looser_calls_confirm(self, x: Array, fine: _Held) -> bool:
        """Return whether two cheap, looser calls show an error that falls steadily and is small."""
        # The error of a Jacobian by differences does not follow tol.
        if fine.error or not _PAIR * (tol := _PAIR * fine.tol) <= self._loosest:
            return False
        near = _Held(tol, self.evaluator.evaluate(x, 1, tol).value)
        step = _distance(near.value, fine.value)
        # Far less than the law foretells is the flat part of a stair, or a warm start.
        if not _UNSTEADY * step > self._bound(1, tol) > 0:
            return False
        whole = _distance(self.evaluator.evaluate(x, 1, self._loosest).value, fine.value)
        if not step < whole < _UNSTEADY * step * self._loosest / tol:
            return False
        power = min(1.0, math.log(whole / step) / math.log(self._loosest / tol))
        return (
            self._gradient_norm(x, fine.value) + _MARGIN * _error_left(near, fine, power)
            <= self.eps
        )

    def _call(self, x: Array, order: int, tol: float) -> None:
        """Evaluate, and learn from any pair."""
        here, orders = x.tobytes(), (0, 1) if self.paired and order < 2 else (order,)
        tol, values = self._finite_values(x, orders, max(tol, self._tightest))
        for k, computed in values.items():
            value, error = computed.value, self._inspector.shown_error(k, computed)
            rough = self._held.pop((here, k), None)
            if rough and is_finite(rough.value) and not is_finite(value):
                self._held[here, k] = rough._replace(is_last=tol < rough.tol)
                continue
            if rough and rough.tol > 2 * tol:
                self._learn(k, _distance(rough.value, value) / (rough.tol - tol), tol)
            self._held[here, k] = rough if rough and rough.tol < tol else _Held(tol, value, error)
            self.tolerance = self._held[here, k].tol if k == 1 else self.tolerance
        for old in list(self._held)[:-_KEPT]:
            del self._held[old]
            self._given.pop(old, None)

    def _finite_values(
        self, x: Array, orders: tuple[int, ...], first: float
    ) -> tuple[float, dict[int, Computed[Any]]]:
        """Return the values, tried again more tightly if they are not finite and that may help.

        At the start, nothing else can. A trial point is rather rejected: it gets one more try only
        at the first, second, fourth, … failure since tightening last helped.
        """
        tol, at_start = first, orders[0] not in self._gains
        while True:
            values = {k: self.evaluator.evaluate(x, k, tol) for k in orders}
            if all(is_finite(each.value) for each in values.values()):
                if tol < first:
                    self._loosest, self._failures = min(self._loosest, max(tol, first / _PAIR)), 0
                return tol, values
            self._failures += tol == first
            may_help = at_start or (tol == first and self._failures.bit_count() == 1)
            if tol <= self._tightest or not may_help:
                return tol, values
            tol = max(self._tightest, tol * (tol / first) / _PAIR**2)

    def _learn(self, order: int, gain: float, tol: float) -> None:
        if math.isfinite(gain):
            self._gains[order] = max(gain, self._gains.get(order, 0.0) / _FORGETTING)
            self._paired_at[order] = tol

    def _gradient_from_values(self, x: Array, accuracy: float) -> Estimate:
        """Differences of f at one tol, which is tightened until their error meets the request."""
        key, scale = (x.tobytes(), 0), accuracy**_ORDER_OF_DIFFERENCES
        while True:
            self._refine(x, 0, self._noise_wanted * scale)
            (tol, value, *_), noise = (rough := self._held[key]), self._estimate(x, 0).bound
            gradient, error = self._difference_gradient.gradient(
                self._prober(tol), x, value, accuracy, known_error=noise
            )
            self._first_gradient_norm = self._first_gradient_norm or norm(gradient)
            if self.could_end(x, gradient):
                self._call(x, 0, min(tol / _PAIR, self._safe_tolerance))
                tol, value, *_ = fine = self._held[key]
                noise = max(self._estimate(x, 0).bound, _error_left(rough, fine, _LEAST_POWER))
                gradient, error = self._difference_gradient.gradient(
                    self._prober(tol), x, value, accuracy, True, noise
                )
            at_floor = tol <= self._tightest or self._held[key].is_last
            if error <= accuracy or at_floor or not math.isfinite(error):
                self.tolerance = tol
                return Estimate(gradient, error, guaranteed=False)
            shown = noise / error**_ORDER_OF_DIFFERENCES
            self._noise_wanted = min(self._noise_wanted, shown or math.inf) / _PAIR
            self._call(x, 0, min(tol / _PAIR, self._tolerance(0, self._noise_wanted * scale)))


def _error_left(rough: _Held, fine: _Held, power: float) -> float:
    """Return the error of the finer of a pair, if the error falls like this power of tol."""
    factor = float((rough.tol / fine.tol) ** power)
    return _distance(rough.value, fine.value) / (factor - 1) if factor > 1 else 0.0


def _distance(first: Any, second: Any) -> float:
    if isinstance(first, float):
        return float(abs(first - second))
    if isinstance(first, np.ndarray) and isinstance(second, np.ndarray):
        return magnitude(first - second)
    v = probe(first.shape[0])
    return 2 * norm(first @ v - second @ v)
