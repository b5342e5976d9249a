"""Step 3: the values of f, and ρ."""

from __future__ import annotations

import math
from typing import NamedTuple

from ...subproblems.step import Step
from ...taylor.tensors import is_finite
from ..iterate import Iterate
from ..parameters import Parameters
from ..records import Descent, Stop, Trial
from ..state import State
from ..status import Status
from ..variants.lean import POOR_RHO
from ..variants.paper import Paper
from ..watchdog import Watchdog
from .safeguards import Safeguards

_BENDS = 5  # Limit. Each must promise a quarter of the decrement, so few are tried.
_LONGEST_BEND = 0.5  # Derived. Of the step: a second-order term must be the smaller one.


class Judged(NamedTuple):
    trial: Trial
    accepted: bool
    following: Iterate
    accuracies: tuple[float, ...]
    """Those to use at `following`, if the step is accepted."""


class Judge:
    def __init__(
        self, c: Parameters, variant: Paper, safeguards: Safeguards, watchdog: Watchdog
    ) -> None:
        self._watchdog = watchdog
        self._c, self._variant, self._safeguards = c, variant, safeguards

    def __call__(self, state: State, descent: Descent, step: Step) -> Judged | Stop:
        c, variant, safeguards, point = self._c, self._variant, self._safeguards, state.point
        # `extDA-Df-DT` and `extDA-Df+-DT`: both values to within ω ΔT.
        allowed = c.omega * step.decrement
        request = 0.0 if 0 in c.exact_orders else variant.value_request(allowed, step)
        current = point.value_within(allowed, request)
        if not math.isfinite(current.value):
            return Stop(Status.EVALUATION_ERROR, f"f is {current.value} at the current point")
        following = point.moved(step.vector)
        if (following.x == point.x).all():
            return safeguards.cannot_move(point)
        accuracies = variant.at(point).accuracies_after(state.accuracies, point, step)
        point.curvature.prefetch(following, accuracies)
        value = following.value_within(allowed, request)
        unmet = sum(each.bound for each in (current, value) if each.bound > allowed)
        rho, rounding = safeguards.ratio(point, step, current.value, value.value, unmet)
        slope = -float(point.taylor.gradient.dot(step.vector))
        trial = Trial(descent, step, current, value, rho, slope, rounding, following.x, value)
        if variant.trusts_slopes(trial) and following.evaluate(accuracies):
            trial = _by_slopes(trial, following)
        elif variant.bends(point, trial):
            trial, following = _bent(state, trial, following, accuracies, request)
        elif not point.meter.oracle.paired:
            trial, following = self._extrapolated(trial, point, following, request)
        accepted = self._watchdog.accepts(trial)
        # Step 1 would evaluate these next. Doing so now lets an overflow reject the step.
        if accepted and not following.evaluate(accuracies):
            trial, accepted = (
                trial._replace(rho=-math.inf, overflowed=not self._watchdog.is_nonmonotone),
                False,
            )
        return Judged(trial, accepted, following, accuracies)

    def _extrapolated(
        self, trial: Trial, point: Iterate, following: Iterate, request: float
    ) -> tuple[Trial, Iterate]:
        """Move on to multiples of the step, for as long as the variant wants and f truly falls."""
        falls = [(1.0, trial.current.value - trial.value.value)]
        while multiple := self._variant.extrapolate(point, trial, falls):
            farther = point.moved(multiple * trial.step.vector)
            if (farther.x == following.x).all():
                break
            value, best = farther.value_within(request, request), trial.reached
            if not -math.inf < value.value + value.bound < best.value - best.bound:
                break
            falls.append((multiple, trial.current.value - value.value))
            trial = trial._replace(arrival=farther.x, reached=value, multiple=multiple)
            following = farther
        return trial, following


def _bent(
    state: State, trial: Trial, following: Iterate, accuracies: tuple[float, ...], request: float
) -> tuple[Trial, Iterate]:
    """A fit's residuals at x + s show how its valley bends, so follow it with the same Jacobian."""
    point, decrement = state.point, trial.step.decrement
    for _ in range(_BENDS):
        if trial.rho >= POOR_RHO:
            break
        if not point.curvature.is_gauss_newton:
            break
        fit, r = (
            point.meter.oracle.linearization(point.x),
            point.meter.oracle.residuals(following.x),
        )
        if fit is None or r is None or not is_finite(shifted_gradient := fit.gradient(r)):
            break
        s, gain, turn = state.second_order_correction(following.x - point.x, shifted_gradient)
        if not (turn <= _LONGEST_BEND and gain / decrement + min(trial.rho, 0) >= 1 - POOR_RHO):
            break
        point.curvature.prefetch(other := point.moved(s), accuracies)
        if not (value := other.value_within(request, request)).value < trial.value.value:
            break
        rho = trial.rho + (trial.value.value - value.value) / decrement
        trial, following = (
            trial._replace(value=value, reached=value, rho=rho, arrival=other.x),
            other,
        )
    return trial, following


def _by_slopes(trial: Trial, following: Iterate) -> Trial:
    """ρ from the trapezoid rule f(x) − f(x + s) ≈ −½ (g + g₊)'s, unless f contradicts that."""
    fall = 0.5 * (trial.linear_decrement - float(following.taylor.gradient.dot(trial.step.vector)))
    if trial.current.value - trial.value.value + trial.rounding < fall:
        return trial
    return trial._replace(rho=fall / trial.step.decrement)
