"""What floating point and real functions add: a guarded ρ, and stops for runs that cannot end."""

from __future__ import annotations

import math

from ...subproblems.step import Step
from ...taylor.matrices import EPSILON, norm
from ..iterate import Iterate
from ..parameters import Parameters
from ..records import Stop, Trial
from ..status import Status

_ROUNDINGS = 10  # Rounding: a sum of many terms errs by a few units in its last place.
_POOR_FIT = 0.1  # Tuned. A smaller miss, as a share of the decrement, changes no decision.
_SHORTER = 0.7  # Tuned. Two steps' misses are compared only if their lengths differ this much.
_NOISE_MARGIN = 3.0  # Customary. One miss is one sample of the noise.
_CLEAR_FALL = 10  # Rounding: a fall of so many times f's error is real.
_PATIENCE = 100  # Tuned. Steps below the rounding of f, with no new least gradient, before a stop.
_NOISY_HASTE = 10  # Tuned. With a noisy gradient too, luck is rare and each step is dear.
_DIFFERENCED_HASTE = 4  # Tuned. Differences of a noisy f are often rougher than they admit.
_LOWER_GRADIENT = 0.9  # Tuned. What counts as a new least gradient.
_OVERFLOWS = 20  # Limit. By then the steps have shrunk to nothing.
_STEADY, _MISFITS = 0.1, 4  # Tuned. ρ within this share of its misfit, so often, is no accident.
_FAR_FROM_ONE = 0.35
"""Derived. Newton's method gives ρ up to 1.26 on a right derivative, for exp(−x)."""
_UNBOUNDED_FALL, _RUNAWAY = 1e50, 1e10
"""Limit. Beyond the falls and moves of any bounded CUTEst problem."""


class Safeguards:
    def __init__(self, x0_norm: float, c: Parameters) -> None:
        self._x_scale, self._c = max(1.0, x0_norm), c
        self._misfits, self._last_rho = 0, math.nan
        self._first_value: float | None = None
        self._noise = 0.0
        self._rejected: Trial | None = None
        self._least_gradient, self._idle, self._steps = math.inf, 0, 0
        self._overflows = 0
        self.falling = False
        """Whether the last step lowered f by clearly more than its error."""
        self.odd_failures = 0
        """Rejections, since the last good step, whose miss did not shrink as a remainder does."""
        self.steady_misses = 0
        """Trials in a row with the same ρ, far from 1: the mark of a wrong derivative."""

    def ratio(
        self, point: Iterate, step: Step, current: float, value: float, unmet: float
    ) -> tuple[float, float]:
        """ρ of `extDA-rhok-def`, and the allowance r that is added to both of its parts.

        r is the error in f that no request can remove: rounding, and the oracle's `unmet` bounds.
        ρ tends to 1 as the decrement sinks below it.
        """
        if not math.isfinite(value):
            return -math.inf, 0.0
        size, miss = abs(current), abs(current - value - step.decrement)
        rounding = _ROUNDINGS * EPSILON * size
        if miss > _POOR_FIT * step.decrement:
            ceiling = _ROUNDINGS * EPSILON * (size + point.stiffness)
            if miss <= ceiling and self._is_odd(step, miss):
                self._noise = max(self._noise, _NOISE_MARGIN * miss)
            likely = EPSILON * math.sqrt(size) * math.sqrt(point.stiffness)
            rounding = min(max(rounding + likely, self._noise), ceiling)
        rounding += unmet
        return (current - value + rounding) / (step.decrement + rounding), rounding

    def _is_odd(self, step: Step, miss: float, share: float = 1.0) -> bool:
        """A Taylor remainder shrinks faster than the step. A miss that does not is odd."""
        if self._rejected is None:
            return False
        ratio = step.length / self._rejected.step.length
        return ratio < _SHORTER and math.inf > miss > share * ratio * self._rejected.miss

    def review(self, before: Iterate, point: Iterate, trial: Trial) -> Stop | None:
        """Look at a finished iteration, from `before` to `point`."""
        step, current, accepted = trial.step, trial.current.value, point is not before
        self._steps += 1
        self._overflows += trial.overflowed
        if self._first_value is None:
            self._first_value = current
        if not accepted:
            self.odd_failures += self._is_odd(step, trial.miss, _SHORTER)
        elif abs(1 - trial.rho) < 0.5:
            self.odd_failures = 0
        self._rejected = None if accepted else trial
        if accepted and (stop := self._unbounded(point, trial.reached.value, self._first_value)):
            return stop
        if trial.clear:
            self._note_fit(trial, accepted, before.curvature.is_newton_like)
        gradient = point.taylor.gradient_norm
        self.falling = accepted and current - trial.value.value > _CLEAR_FALL * trial.rounding
        if self.falling or gradient < _LOWER_GRADIENT * self._least_gradient:
            self._least_gradient, self._idle = gradient, 0
        elif step.decrement <= trial.rounding:
            self._idle += _haste(point, trial)
        patience = max(_PATIENCE, point.curvature.patience(self._steps))
        if self._idle >= patience or self._overflows >= _OVERFLOWS:
            return self.cannot_move(point)
        return None

    def reset_failures(self) -> None:
        """The oracle has revised its bounds, so the recent past says nothing."""
        self.odd_failures = self.steady_misses = self._misfits = 0
        self._rejected = None

    def restart(self) -> None:
        """The steps have a new way to go, so patience begins anew."""
        self.reset_failures()
        self._least_gradient, self._idle, self._overflows = math.inf, 0, 0

    def _note_fit(self, trial: Trial, accepted: bool, to_scale: bool) -> None:
        """As the step shrinks ρ tends to 1, unless the derivatives are not those of f."""
        steady = abs(trial.rho - self._last_rho) < _STEADY * abs(1 - trial.rho)
        self._misfits = 0 if accepted else self._misfits + (steady or trial.rho == -math.inf)
        # A secant matrix that lags behind a falling curvature also gives a steady ρ above 1.
        far = 1 - trial.rho > _FAR_FROM_ONE or (trial.rho - 1 > _FAR_FROM_ONE and to_scale)
        self.steady_misses = self.steady_misses + 1 if steady and far else 0
        self._last_rho = trial.rho

    def confirmed(self, point: Iterate, stop: Stop) -> Stop:
        """A run that stops before Step 3 has not yet seen whether f exists at x_0."""
        if point.value is None:
            request = 0.0 if 0 in self._c.exact_orders else self._c.omega * min(self._c.eps)
            if not math.isfinite(value := point.value_within(request, request).value):
                return Stop(Status.EVALUATION_ERROR, f"f is {value} at x_0")
        return stop

    def cannot_move(self, point: Iterate) -> Stop:
        """Why no step makes progress any more."""
        if self._overflows:
            return Stop(
                Status.EVALUATION_ERROR,
                "the derivatives are not finite at the points that lower f; rescale the problem",
            )
        if self._misfits >= _MISFITS:
            return Stop(
                Status.STALLED,
                "no step lowers f as the model predicts; check the derivatives, "
                "and that f is smooth and finite near x",
            )
        noise = point.value.bound if point.value and not point.value.guaranteed else 0.0
        cause = f"noise of about {noise:.1e} in f" if noise else "rounding in double precision"
        return Stop(Status.ACCURACY_FLOOR, f"{cause} prevents progress")

    def _unbounded(self, point: Iterate, value: float, first: float) -> Stop | None:
        fall = (first - value) / max(self._c.f_scale, abs(first))
        if fall > _UNBOUNDED_FALL or (fall > _RUNAWAY and norm(point.x) > _RUNAWAY * self._x_scale):
            message = f"f fell to {value:.3g} at ‖x‖ = {norm(point.x):.3g}"
            return Stop(Status.UNBOUNDED, f"{message}; it appears to be unbounded below")
        return None


def _haste(point: Iterate, trial: Trial) -> int:
    """How much of the patience one idle step uses."""
    if point.is_noisy:
        return _NOISY_HASTE
    rough = not (trial.current.guaranteed or point.estimates[1].guaranteed)
    return _DIFFERENCED_HASTE if rough and not point.meter.oracle.tolerance else 1
