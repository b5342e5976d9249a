"""The paper's curvature: every derivative comes from the oracle."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...subproblems.step import Step
from ...taylor.matrices import Array
from ...taylor.tensors import Derivative
from ..iterate import Curvature, Iterate
from ..parameters import Parameters
from ..records import Falls, Trial
from ..steps import reach

_NEWTON_RHO = 1.1  # Derived. Newton's step on |x|³ has ρ = 1.17, and on x⁴ 1.20.
_NEWTON_STRETCH, _TENSOR_STRETCH, _LEAST_STRETCH = 2.0, 3.0, 1.2  # Tuned. Longer ones overshoot.
_STRAIGHT_MISFIT, _STRAIGHT_BEND = 1e-2, 0.1  # Tuned. Within these, f fell as its slope promised.
_FURTHER, _STILL_FALLING = 1.5, 0.2  # Tuned. Go on by half, while the slope keeps this share.


class Hessian(Curvature):
    def __init__(self, c: Parameters) -> None:
        self._c, self.orders, self.stopping_order = c, c.p, c.q
        self.true_to_scale = True
        self.units: Array | None = None

    def guesses(self, point: Iterate) -> list[Derivative]:
        return []

    def to_test(self, point: Iterate) -> Curvature:
        return self

    def glance(self, following: Iterate, accuracies: Sequence[float]) -> None:
        return

    def learn(self, point: Iterate, following: Iterate, trial: Trial, accepted: bool) -> None:
        return

    def first_reach(self, point: Iterate) -> tuple[float, float]:
        length = reach.first(self._c, point)
        return length, reach.first_misfit(point, length)

    def patience(self, steps: int) -> int:
        return 0

    def stretch(self, point: Iterate, trial: Trial, falls: Falls, first: bool) -> float:
        step = trial.step
        if len(falls) > 1:
            (t0, f0), (t1, f1), (t2, f2) = [(0.0, 0.0), *falls][-3:]
            steady = (f2 - f1) / (t2 - t1) >= _STILL_FALLING * (f1 - f0) / (t1 - t0)
            return _FURTHER * t2 if steady else 0.0
        # Where f is straight the reach grows unaided, and a stretch only overshoots across a ridge.
        misfit, bend = abs(1 - trial.rho), abs(step.decrement - trial.slope)
        if misfit < _STRAIGHT_MISFIT and bend < _STRAIGHT_BEND * trial.slope:
            return 0.0
        if self._c.p > 2:
            return _by_remainder(point, step, falls[0][1], _TENSOR_STRETCH)
        # A first step, or one along negative curvature, tends to land in a worse valley.
        if first or trial.rho <= _NEWTON_RHO or step.decrement > trial.slope:
            return 0.0
        return _by_remainder(point, step, falls[0][1], _NEWTON_STRETCH)


def _by_remainder(point: Iterate, step: Step, fall: float, longest: float) -> float:
    """The first minimizer in t ≥ 1 of T(t s) + r t^(p+1), where r makes that match f at t = 1."""
    coefficients = [step.decrement - fall, *reversed(point.taylor.ray(step.vector)), 0.0]
    multiples = np.linspace(1, longest, 21)
    rising = np.append(np.diff(np.polyval(coefficients, multiples)) > 0, True)
    best = float(multiples[rising.argmax()])
    return best if best > _LEAST_STRETCH else 0.0
