"""Departure 7: before paying for derivatives, see whether f goes on falling along the step.

Newton's step falls short wherever the curvature decreases along it: on x⁴ it covers a third of the
way. The value at x + s shows the Taylor remainder, and so where the minimizer on that ray lies.
"""

from __future__ import annotations

import math

from ....numerics.compact import Compact
from ....numerics.subproblems.placement import OVERSHOOT
from ....numerics.subproblems.quadratic.secular import ROUGHLY
from ....numerics.subproblems.step import Step
from ...iterate import Iterate
from ...parameters import Parameters
from ...records import Trial
from ...state import Candidate

_LEAST_DECREMENT = 1e-3
"""Derived. Times ε^exponent. A step that gains this much keeps the bound's order."""
_MOST_VALUES = 3  # Tuned. A fourth longer step seldom gains.
_NEWTON_RHO = 1.1  # Derived. Newton's step on |x|³ has ρ = 1.17, and on x⁴ 1.20.
_MULTIPLES = [1 + k / 10 for k in range(21)]
"""Derived. On x⁴, three Newton steps' length ends at the minimizer."""
_LIMITED, _DIFFERENCED, _MOST_SECANT_MULTIPLE = 3.0, 1.5, 10.0
"""Tuned. The least multiples of a secant step that are worth a value of f, and the greatest."""
_LINEAR = 0.1  # Tuned. f is linear along s if its curvature's term is within this share.
_FURTHER, _STILL_FALLING = 1.5, 0.2  # Tuned. Go on by half, while the slope keeps this share.
_POWER_LAW = (0.85, 0.95)  # Derived. Gauss-Newton has ρ = 0.86 on r = exp(x), and 0.94 on r = x².

Decreases = list[tuple[float, float]]
"""Multiples t of a step, each with f(x) − f(x + t s). The first is t = 0."""


class Extrapolation:
    """Tries f at multiples of a successful step, and moves the candidate to the lowest."""

    def __init__(self, c: Parameters) -> None:
        self._c, self._last_rho = c, math.nan
        self._least_decrement = (
            _LEAST_DECREMENT * c.f_scale * (min(c.eps) / c.f_scale) ** c.exponent
        )

    def extrapolate(self, point: Iterate, candidate: Candidate, is_first: bool) -> Candidate:
        """`is_first` says that no step has been accepted yet."""
        trial, request = candidate.trial, candidate.value_request
        least = _least_secant_multiple(point)
        if not (point.curvature.is_newton_like or least):
            return candidate
        # Noise blurs ρ, but a value costs little beside a gradient by differences.
        is_success = trial.rho >= self._c.eta1 and (trial.is_resolved or least == _DIFFERENCED)
        if not (is_success and trial.step.decrement > self._least_decrement):
            return candidate
        decreases = [(0.0, 0.0), (1.0, trial.current.value - trial.value.value)]
        for _ in range(_MOST_VALUES):
            multiple = self._next_multiple(point, trial, decreases, is_first)
            if not multiple or multiple * trial.step.length > (self._c.max_step or math.inf):
                break
            farther = point.moved(multiple * trial.step.vector)
            if (farther.x == candidate.point.x).all():
                break
            value, best = farther.value_within(request, request), trial.next_value
            if not -math.inf < value.value + value.bound < best.value - best.bound:
                break
            decreases.append((multiple, trial.current.value - value.value))
            trial = trial._replace(next_x=farther.x, next_value=value, multiple=multiple)
            candidate = candidate._replace(trial=trial, point=farther)
        return candidate

    def _next_multiple(
        self, point: Iterate, trial: Trial, decreases: Decreases, is_first: bool
    ) -> float:
        """Return the next multiple of the step to try, or 0 for none."""
        if not point.curvature.is_newton_like:
            best, last = _minimizer_of_parabola(trial.linear_decrement, decreases), decreases[-1][0]
            is_far = best > _least_secant_multiple(point) * last
            return min(best, _MOST_SECANT_MULTIPLE * last) if is_far else 0.0
        if len(decreases) > 2:
            (t0, f0), (t1, f1), (t2, f2) = decreases[-3:]
            is_steady = (f2 - f1) / (t2 - t1) >= _STILL_FALLING * (f1 - f0) / (t1 - t0)
            return _FURTHER * t2 if is_steady else 0.0
        if point.curvature.is_approximate and self._follows_power_law(trial.rho):
            return 2.0
        step, linear = trial.step, trial.linear_decrement
        # Where f is linear the radius grows unaided, and a longer step only crosses a ridge.
        if abs(1 - trial.rho) < _LINEAR**2 and abs(step.decrement - linear) < _LINEAR * linear:
            return 0.0
        # At p = 2, a first step or one along negative curvature tends to lead to a worse minimum.
        if trial.degree == 2 and (is_first or trial.rho <= _NEWTON_RHO or step.decrement > linear):
            return 0.0
        return _minimizer_with_remainder(point, step, decreases[1][1])

    def _follows_power_law(self, rho: float) -> bool:
        """Far from the data, residuals fall by a steady factor, and ρ repeats itself."""
        is_steady = abs(rho - self._last_rho) < 2 * ROUGHLY
        self._last_rho = rho
        return is_steady and _POWER_LAW[0] < rho < _POWER_LAW[1]


def _least_secant_multiple(point: Iterate) -> float:
    """Return how many times too short a secant step must be if it is to be extrapolated, or 0.

    A full matrix learns as much from a short step, unless its gradient costs n values of f.
    """
    if point.curvature.is_newton_like:
        return 0.0
    if point.meter.oracle.is_differenced:
        return _DIFFERENCED
    return _LIMITED if isinstance(point.taylor.hessian, Compact) else 0.0


def _minimizer_with_remainder(point: Iterate, step: Step, decrease: float) -> float:
    """Return the first minimizer in t ≥ 1 of T(t s) + r t^(p+1), which matches f at t = 1."""
    coefficients = [step.decrement - decrease, *reversed(point.taylor.ray(step.vector))]
    best, least = 1.0, math.inf
    for multiple in _MULTIPLES:
        value = 0.0
        for coefficient in coefficients:
            value = (value + coefficient) * multiple
        if value > least:
            break
        best, least = multiple, value
    return best if best > OVERSHOOT else 0.0


def _minimizer_of_parabola(first_slope: float, decreases: Decreases) -> float:
    """Return the best multiple by the last three values, or by two and the slope at t = 0."""
    (t1, f1), (t2, f2) = decreases[-2:]
    t0, before = 0.0, first_slope
    if len(decreases) > 2:
        t0, f0 = decreases[-3]
        before = (f1 - f0) / (t1 - t0)
    after = (f2 - f1) / (t2 - t1)
    if not after < before:
        return math.inf
    return (t1 + t2) / 2 + after / (before - after) * (t2 - t0) / 2
