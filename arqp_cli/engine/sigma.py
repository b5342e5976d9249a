"""Step 4: the interval for σ, and a place within it.

The paper leaves the place free. It is chosen once the next derivatives are known, so that the
step goes about as far as the last trial suggests that the Taylor polynomial can be trusted.
"""

from __future__ import annotations

import math
from math import factorial

from ..subproblems.descent import descend, first_minimum
from ..subproblems.secular import Ball
from ..taylor.matrices import norm
from ..taylor.polynomial import Expansion, Model, Taylor, power
from .iterate import Iterate
from .parameters import SIGMA_RANGE, Parameters
from .records import Trial
from .knobs import K


def interval(c: Parameters, sigma: float, sigma_min: float, rho: float) -> tuple[float, float]:
    if rho >= c.eta2:
        return max(sigma_min, c.gamma1 * sigma), sigma
    if rho >= c.eta1:
        return sigma, c.gamma2 * sigma
    return c.gamma2 * sigma, c.gamma3 * sigma


class Regularization:
    def __init__(self, parameters: Parameters, keeps_largest: bool, deadline: float) -> None:
        self._c, self._keeps_largest, self._deadline = parameters, keeps_largest, deadline
        self.sigma = self.first = self.largest = parameters.sigma0 or math.nan
        self._reach = math.nan
        """The length over which the Taylor polynomial is trusted."""
        self._start: tuple[Taylor, Expansion] | None = None
        self._miss = 1.0

    @property
    def limit(self) -> float:
        return max(1.0, self._reach) if self._c.sigma_rule == "adaptive" else math.inf

    def value(self, point: Iterate) -> float:
        """σ_k. σ_0 waits until here, when Step 1.1 has vouched for the derivatives."""
        if math.isnan(self._reach):
            self._reach = K.r0 * max(1.0, norm(point.x))
            if self._c.p > 1:
                found = point.measures.quadratic.solve(Ball(K.r1 * self._reach, 1e-4))
                if found.multiplier == 0:
                    self._reach = max(self._reach, 1.5 * norm(found.step))
        if math.isnan(self.sigma):
            self.sigma = self._placed(point, self._c.sigma_min or 1e-300, 1e300)
            self.first = self.largest = self.sigma
        return self.sigma

    def start(self, point: Iterate) -> Expansion | None:
        """Where the minimization of a model of degree 3 or more should begin."""
        if self._start is None:
            return None
        taylor, at = self._start
        return at if taylor is point.taylor else Model(point.taylor, self.sigma).expand(at.point)

    def update(self, point: Iterate, trial: Trial) -> None:
        """`point` is x_{k+1}, with its derivatives."""
        c = self._c
        low, high = interval(c, self.sigma, c.sigma_min or SIGMA_RANGE * self.first, trial.rho)
        self._start = None
        if c.sigma_rule == "lowest":
            self.sigma = low
        else:
            if self._keeps_largest:
                high = max(high, self.largest)
            self._reach = self._next_reach(trial)
            step = trial.step
            self._miss = abs(1 - trial.rho)
            fitted = (1 - trial.rho) * step.decrement * factorial(c.p + 1) * power(step.length, -c.p - 1)
            fitted = (K.fit if trial.rho >= c.eta1 else K.fitu) * fitted
            self.sigma = self._placed(point, min(high, max(low, fitted if fitted < math.inf else 0)), high)
        self.largest = max(self.largest, self.sigma)

    def _next_reach(self, trial: Trial) -> float:
        c, length, miss = self._c, trial.step.length, 1 - trial.rho
        factor = power(K.kap / abs(miss), K.ex / c.p) if miss else math.inf
        if trial.rho < c.eta1:
            return min(length * min(K.hi, max(K.lo, factor)), K.back * self._reach)
        factor = min(K.grow, max(K.shr if miss > 0 else K.gneg, factor))
        return max(factor * length, K.keep * self._reach) if factor >= 1 else factor * length

    def _placed(self, point: Iterate, low: float, high: float) -> float:
        """The σ whose step has the trusted length, or one that barely shortens a shorter step."""
        p, taylor, reach = self._c.p, point.taylor, self._reach
        if p == 1:
            return min(high, max(low, taylor.gradient_norm / reach))
        step, multiplier, decrement, _ = point.measures.quadratic.solve(Ball(reach, 1e-4))
        length = norm(step)
        if length > 0:
            multiplier = max(multiplier, K.newt * min(1.0, self._miss) * 2 * decrement / length / length)
        sigma = factorial(p) * multiplier * power(length or reach, 1 - p)
        if not 0 < sigma < math.inf:
            # Only a higher order sees descent, so σ must balance the highest tensor.
            size = max((tensor.magnitude() for tensor in taylor.tensors), default=0.0)
            return min(high, max(low, (size or min(self._c.eps)) / reach))
        sigma = min(high, max(low, sigma * (K.s3 if p > 2 else 1)))
        if p == 2:
            return sigma

        def done(at: Expansion, gain: float) -> bool:
            size = norm(at.point)
            return size > K.over * reach or (gain <= K.gain * at.decrement and norm(at.gradient) * size <= K.gr * at.decrement)

        for attempt in range(12):
            unit = step / norm(step)
            ray = taylor.ray(unit)
            slope = -sum(i * a * power(reach, i - 1) for i, a in enumerate(ray, 1))
            sigma = min(high, max(sigma * (K.up if attempt else 1), factorial(p) * slope * power(reach, -p)))
            model = Model(taylor, sigma)
            t = first_minimum([*ray, model.penalty(1.0)], reach)
            at = descend(model, model.expand(t * unit), K.rad * t, done, self._deadline)
            self._start, step = (taylor, at), at.point
            if norm(step) <= K.over * reach or sigma >= high:
                break
        return sigma
