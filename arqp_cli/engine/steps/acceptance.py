"""Step 3: the values of f, the ratio ρ, and the acceptance of the trial point.

ρ = (f(x) − f(x + s)) / ΔT(s) is `extDA-rhok-def`. In floating point, the error r of the numerator
is added to both parts, so that ρ tends to 1 once the decrement sinks below r (Conn, Gould and
Toint, Trust-Region Methods, section 17.4.2).
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

from ...numerics.matrices import dot, norm
from ...numerics.subproblems.step import Step
from ..records import Descent, Stop, Trial
from ..rounding import RoundingEstimate
from ..state import Candidate, State
from ..termination import Termination, value_not_finite

if TYPE_CHECKING:
    from ..variants.paper import Paper


class Acceptance:
    """Evaluates each trial point, and lets the variant decide on it."""

    def __init__(
        self, variant: Paper, rounding: RoundingEstimate, termination: Termination
    ) -> None:
        self._variant, self._rounding, self._termination = variant, rounding, termination

    def try_step(self, state: State, descent: Descent, step: Step) -> Candidate | Stop:
        c, variant, point = self._variant.parameters, self._variant, state.point

        # `extDA-Df-DT` and `extDA-Df+-DT`: both values to within ω ΔT.
        allowed = c.omega * step.decrement
        request = 0.0 if 0 in c.exact_orders else variant.value_request(allowed, step)
        current = point.value_within(max(allowed, request), request)
        if not math.isfinite(current.value):
            return value_not_finite(current.value, "the current point")
        following = point.moved(step.vector)
        if not norm(following.x - point.x):
            return self._termination.no_progress(state)
        accuracies = variant.accuracies_after(state.accuracies, point, step)
        point.curvature.prefetch(following, accuracies)
        value = following.value_within(allowed, request)

        rho, rounding = -math.inf, 0.0
        if math.isfinite(value.value):
            rounding = self._rounding.for_trial(point, step, current.value, value.value)
            # An oracle at its floor leaves an error that no request can remove either.
            if current.bound > allowed or value.bound > allowed:
                rounding += sum(each.bound for each in (current, value) if each.bound > allowed)
            rho = ratio(current.value - value.value, step.decrement, rounding)
        trial = Trial(
            descent,
            step,
            current,
            value,
            rho,
            linear_decrement=-dot(point.taylor.gradient, step.vector),
            rounding=rounding,
            next_x=following.x,
            next_value=value,
            degree=point.taylor.degree,
            weights=state.regularization.norm.weights,
        )
        return variant.decide(state, Candidate(trial, following, accuracies, request))


def ratio(decrease: float, decrement: float, rounding: float) -> float:
    """Return ρ."""
    return (decrease + rounding) / (decrement + rounding)


def accept(candidate: Candidate) -> Candidate:
    """Accept a trial point, unless a derivative is not finite there.

    Step 1 would evaluate the derivatives next. Doing so now lets an overflow reject the step.
    """
    trial, point, accuracies, request = candidate
    if point.evaluate(accuracies):
        return Candidate(trial._replace(accepted=True), point, accuracies, request)
    return candidate._replace(trial=trial._replace(rho=-math.inf, overflowed=True))
