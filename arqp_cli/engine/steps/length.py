"""Limits on the length of a step, in the user's own variables: `max_step`, and one for the first.

σ is chosen for a step within the limit. Where Step 4's interval allows no such σ, the step is cut
back, and is then no minimizer of the model.
"""

from __future__ import annotations

from ...numerics.matrices import norm
from ...numerics.subproblems.measures import Measures
from ...numerics.subproblems.quadratic.secular import ROUGHLY, Ball
from ...numerics.subproblems.step import Step
from ..iterate import Iterate
from ..norm import ModelNorm
from ..parameters import Parameters
from ..records import Descent

_TRIES = 4  # Limit. In a weighted norm the step turns as it shrinks, but not by much.
_INSIDE = 1 - 1e-12  # Rounding: of a length.


def radius_within(measures: Measures, model_norm: ModelNorm, radius: float, limit: float) -> float:
    """Return a radius in the model's norm, at most this one, whose step is about within `limit`."""
    radius = min(radius, limit)  # The weights are at least 1.
    for _ in range(_TRIES if model_norm.weights is not None and measures.taylor.degree > 1 else 0):
        step = measures.quadratic.solve(Ball(radius, ROUGHLY)).step
        length = norm(model_norm.unscaled(step))
        if length <= limit:
            break
        radius = norm(step) * limit / length
    return radius


def within_max_step(c: Parameters, point: Iterate, step: Step, descent: Descent) -> Step:
    """Return the step; or if it is too long, the better of it and d_k, each cut back."""
    if c.max_step is None or step.length <= c.max_step:
        return step
    limit = _INSIDE * c.max_step
    cut = [s * min(1.0, limit / norm(s)) for s in (step.vector, descent.displacement)]
    vector = max(cut, key=point.taylor.decrement)
    length, decrement = norm(vector), point.taylor.decrement(vector)
    weighted_length = step.weighted_length * length / step.length
    return Step(vector, length, decrement, decrement, (), (), False, weighted_length)
