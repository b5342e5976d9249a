"""The paper's curvature: every derivative comes from the oracle."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...subproblems.measures import Measures
from ...subproblems.placement import OVERSHOOT
from ...subproblems.step import Step
from ...taylor.matrices import Array
from ...taylor.tensors import Derivative
from ..iterate import Curvature, Iterate
from ..parameters import Parameters
from ..records import Falls, Trial
from ..steps import trust_radius

_NEWTON_RHO = 1.1  # Derived. Newton's step on |x|³ has ρ = 1.17, and on x⁴ 1.20.
_LONGEST_STRETCH = 3.0  # Derived. On x⁴, three Newton steps' length ends at the minimizer.
_STRAIGHT = 0.1  # Tuned. f is straight if its bend is within this share of its fall.
_FURTHER, _STILL_FALLING = 1.5, 0.2  # Tuned. Go on by half, while the slope keeps this share.


class Hessian(Curvature):
    def __init__(self, c: Parameters) -> None:
        self._c, self.orders, self.stopping_order = c, c.p, c.q
        self.is_newton_like = True
        self.units: Array | None = None

    def approximations(self, point: Iterate) -> list[Derivative]:
        return []

    def to_test(self, point: Iterate) -> Curvature:
        return self

    def prefetch(self, following: Iterate, accuracies: Sequence[float]) -> None:
        return

    def learn(self, point: Iterate, following: Iterate, trial: Trial, accepted: bool) -> None:
        return

    def first_trust_radius(self, point: Iterate, own: Measures) -> float:
        # With units of its own, x needs no 1 to stand in for them.
        x, least = (point.x, 1.0) if self.units is None else (point.x / self.units, 0.0)
        return trust_radius.first(self._c, own, x, least if x.any() else 1.0)

    def confirmations(self, n: int) -> int:
        return 1

    def patience(self, steps: int) -> int:
        return 0

    def extrapolate(self, point: Iterate, trial: Trial, falls: Falls, first: bool) -> float:
        step = trial.step
        if len(falls) > 1:
            (t0, f0), (t1, f1), (t2, f2) = [(0.0, 0.0), *falls][-3:]
            steady = (f2 - f1) / (t2 - t1) >= _STILL_FALLING * (f1 - f0) / (t1 - t0)
            return _FURTHER * t2 if steady else 0.0
        # Where f is straight the reach grows unaided, and a stretch only overshoots across a ridge.
        misfit, bend = abs(1 - trial.rho), abs(step.decrement - trial.linear_decrement)
        if misfit < _STRAIGHT**2 and bend < _STRAIGHT * trial.linear_decrement:
            return 0.0
        # At p = 2, a first step or one along negative curvature tends to land in a worse valley.
        doubtful = first or trial.rho <= _NEWTON_RHO or step.decrement > trial.linear_decrement
        return 0.0 if doubtful and self._c.p == 2 else _by_remainder(point, step, falls[0][1])


def _by_remainder(point: Iterate, step: Step, fall: float) -> float:
    """The first minimizer in t ≥ 1 of T(t s) + r t^(p+1), where r makes that match f at t = 1."""
    coefficients = [step.decrement - fall, *reversed(point.taylor.ray(step.vector)), 0.0]
    multiples = np.linspace(1, _LONGEST_STRETCH, 21)
    rising = np.append(np.diff(np.polyval(coefficients, multiples)) > 0, True)
    best = float(multiples[rising.argmax()])
    return best if best > OVERSHOOT else 0.0
