"""Global minimizers of g's + ½ s'Hs on a ball, or with a cubic penalty.

Both solve (H + λI) s = −g with H + λI positive semidefinite and ‖s‖ = radius(λ). This is Moré and
Sorensen's method: Newton's iteration on 1/‖s(λ)‖ inside a shrinking bracket, with a move along the
lowest eigenvector in the hard case.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ....support.limits import check_time
from ...matrices import EPSILON, Array, norm, probe
from ...work import work
from .factorizations import Shifts, Solve, TridiagonalShifts

LEEWAY = 0.2  # Tuned. A rough step may miss its radius by this share.
_MAX_FACTORIZATIONS = 80  # Rounding: so many bisect a bracket of doubles down to nothing.
_CAUTION = (1e-4, 0.01, 0.5)
"""Tuned. A new λ enters the bracket by these least, first and greatest shares."""
_STUCK = 1e-9  # Rounding: a relative change of λ this small leaves H + λI as it was.
_INSIDE = 1e-12  # Rounding: a λ must clear the bracket's end by this share.
_SMALL_RESIDUAL = 1e-6
"""Tuned. A step that no longer moves must also solve its equation to this share of ‖g‖."""
_INVERSE_STEPS = 8  # Limit. Inverse iteration ends sooner, once it hardly gains.
_WIDE_BRACKET = 100  # Tuned. Past this ratio of its ends, a bracket is bisected by magnitude.
_TINY, _TINY_ROOT = 1e-290, 1e-150  # Rounding: these divisors leave room before overflow.


class Solution(NamedTuple):
    """A step s and its multiplier λ, with (H + λI) s ≈ −g."""

    step: Array
    multiplier: float
    decrement: float
    """−g's − ½ s'Hs."""
    bound: float
    """For a ball: no point in it has a greater decrement. Infinite if that is not known."""


class Ball(NamedTuple):
    """Stop within `relative` of the best decrement, or within `absolute`."""

    size: float
    relative: float = 1e-12
    absolute: float = 0.0
    is_rough: bool = False
    """Whether the solution for a radius within `LEEWAY` will do; in a box, even a projected one."""
    is_newton_only: bool = False
    """Whether only Newton's step is of use. If that is no solution, any multiplier above 0 does."""
    threshold: float = 0.0
    """A best decrement that is surely below this needs no digits."""

    @property
    def longest(self) -> float:
        return self.size

    @property
    def is_for_a_step(self) -> bool:
        """False for the finer search by which Step 1 tests an order."""
        return self.relative >= FINELY

    def exactly(self) -> Ball:
        """Return the same goal, for its true solution."""
        return Ball(*self[:3])

    def beside(self, offset: float) -> Ball:
        """The goal for some of the variables, while the others hold a step of this length."""
        share = min(offset / self.size, 1 - EPSILON) if offset else 0.0
        return self._replace(size=self.size * math.sqrt((1 - share) * (1 + share)))

    def holds_newton_step(self, length: float, softness: float) -> bool:
        """Whether Newton's step s is the solution. `softness` is s'H⁻¹s / s's."""
        return 0 < length <= self.size * (1 + LEEWAY if self.is_rough else 1)

    def radius(self, shift: float) -> float:
        return self.size

    def multiplier(self, length: float) -> float:
        """The λ for which the penalty's gradient is λ s."""
        return 0.0

    def penalty(self, length: float) -> float:
        return 0.0

    def root(self, intercept: float, slope: float) -> float:
        """The λ at which intercept + slope λ = 1 / radius(λ)."""
        return (1 / max(self.size, 1e-300) - intercept) / slope


class Cubic(NamedTuple):
    """The penalty σ‖s‖³/6. Stop when the model's gradient is within `slack`."""

    sigma: float
    slack: float = 0.0
    relative: float = 1e-12
    absolute: float = 0.0
    offset: float = 0.0
    """The length of a part of the step that is held, and counts in the penalty."""

    @property
    def longest(self) -> float:
        return math.inf

    @property
    def is_rough(self) -> bool:
        return False

    @property
    def is_newton_only(self) -> bool:
        return False

    @property
    def is_for_a_step(self) -> bool:
        return True

    def exactly(self) -> Cubic:
        return self

    def beside(self, offset: float) -> Cubic:
        return self._replace(offset=offset)

    def holds_newton_step(self, length: float, softness: float) -> bool:
        multiplier = self.multiplier(length)
        return 0 < multiplier * softness <= ROUGHLY and multiplier * length <= self.slack

    def radius(self, shift: float) -> float:
        whole, held = 2 * shift / self.sigma, self.offset
        return math.sqrt(max(0.0, whole - held) * (whole + held)) if held else whole

    def multiplier(self, length: float) -> float:
        return self.sigma * math.hypot(length, self.offset) / 2

    def penalty(self, length: float) -> float:
        """Beyond that of the held part alone."""
        whole, held = math.hypot(length, self.offset), self.offset
        if not held:
            return self.sigma * length * length * length / 6
        return self.sigma * length * length * (whole + held * held / (whole + held)) / 6

    def root(self, intercept: float, slope: float) -> float:
        spread = math.hypot(intercept, math.sqrt(2 * slope) * math.sqrt(self.sigma))
        shift = (
            self.sigma / (intercept + spread)
            if intercept > 0
            else (spread - intercept) / (2 * slope)
        )
        if not self.offset:
            return shift
        # λ − multiplier(1 / (intercept + slope λ)) is concave and rises, so Newton's method
        # climbs to its root from below.
        shift = max(shift, self.multiplier(0.0))
        for _ in range(_MAX_FACTORIZATIONS):
            if not (inverse := intercept + slope * shift) > 0:
                break
            length, wanted = 1 / inverse, self.multiplier(1 / inverse)
            rate = wanted * slope * length * (length / math.hypot(length, self.offset)) ** 2
            if not (move := (wanted - shift) / (1 + rate)) > EPSILON * shift:
                break
            shift += move
        return shift


class _Sample(NamedTuple):
    """The step for one trial multiplier, with what Newton's method needs of it."""

    shift: float
    step: Array
    length: float
    descent: float
    """−g's."""
    softness: float
    """u'(H + λI)⁻¹u for the step's direction u."""
    solve: Solve


class Secular:
    """Keeps what it learns of g and H, so a new radius or σ needs few factorizations."""

    def __init__(self, gradient: Array, shifts: Shifts, product: Callable[[Array], Array]) -> None:
        self.gradient, self.shifts, self.product = gradient, shifts, product
        self.size = norm(gradient)
        self._floor = -math.inf
        """H + λI is not positive definite for λ up to this."""
        self._last: _Sample | None = None
        self._lowest: Array | None = None
        self._spectrum: tuple[float, float] | None = None

    def solve(self, goal: Ball | Cubic, guess: float = 0.0) -> Solution:
        """`guess` is a first multiplier to try. If rounding prevails, the best step is returned."""
        least = goal.multiplier(0.0)
        sample = self._last or self._sample(max(guess, least))
        if sample and not sample.shift and goal.holds_newton_step(sample.length, sample.softness):
            decrement = 0.5 * sample.descent
            return Solution(sample.step, 0.0, decrement, decrement)
        if goal.is_newton_only and not (sample and sample.shift):
            return Solution(0 * self.gradient, math.inf, 0.0, math.inf)
        if not self.size < math.inf:
            # A model's gradient can overflow where f's own does not.
            return Solution(np.zeros(len(self.gradient)), least, 0.0, math.inf)
        low, high, caution = least, math.inf, _CAUTION[1]
        best, gain, bound = Solution(np.zeros(len(self.gradient)), 0.0, 0.0, 0.0), 0.0, math.inf
        for _ in range(_MAX_FACTORIZATIONS):
            newton = -math.inf
            if sample is None:
                caution = min(_CAUTION[2], 10 * caution)
            else:
                shift, radius = sample.shift, goal.radius(sample.shift)
                bound = min(bound, 0.5 * (sample.descent + shift * radius * radius))
                slope = sample.softness / sample.length if sample.length else 0.0
                if slope > 0:
                    newton = goal.root(1 / sample.length - slope * shift, slope)
                found, done = self._candidate(goal, sample, newton)
                short = sample.length < radius
                stuck = abs(newton - shift) <= _STUCK * shift
                if not done and radius > 0 and (stuck or (short and newton <= self._floor)):
                    found, done = self._hard_case(goal, sample, radius)
                    caution = max(_CAUTION[0], 0.1 * caution)
                if done:
                    return found._replace(bound=max(bound, found.decrement))
                if (value := found.decrement - goal.penalty(norm(found.step))) >= gain:
                    best, gain = found, value
                low, high = (low, min(high, shift)) if short else (max(low, shift), high)
            low = max(low, self._floor)
            if newton <= least == low and self._floor < least:
                shift = least
            elif low < newton < high:
                shift = newton
            else:
                low, shift = self._safeguard(goal, low, high, caution)
                if not low < shift < high:
                    break
            sample = self._sample(shift)
        if self._last and goal.radius(self._last.shift) > 0:
            found = self._hard_case(goal, self._last, goal.radius(self._last.shift))[0]
            if found.decrement - goal.penalty(norm(found.step)) > gain:
                best = found
        return best._replace(bound=max(bound, best.decrement))

    def _sample(self, shift: float) -> _Sample | None:
        check_time()
        work().inner_iterations += type(self.shifts) is not TridiagonalShifts
        solve = self.shifts.factor(shift) if shift > self._floor else None
        if solve is not None:
            step = -solve(self.gradient)
            length, descent = norm(step), -float(step.dot(self.gradient))
            if length < math.inf and descent >= 0:
                unit = step / (length or 1.0)
                # Rounding can pass a singular matrix as definite. A negative sign gives it away.
                if not (softness := float(unit.dot(solve(unit)))) < 0:
                    self._last = _Sample(shift, step, length, descent, softness, solve)
                    return self._last
        self._floor = max(self._floor, shift)
        return None

    def _candidate(
        self, goal: Ball | Cubic, sample: _Sample, newton: float
    ) -> tuple[Solution, bool]:
        """The sample's own step, drawn back to the ball if need be, and whether it will do."""
        shift, step, length, descent = sample[:4]
        if isinstance(goal, Cubic):
            # Relative to the step, this is how far the next Newton iterate would move it.
            move = abs(newton - shift) * sample.softness
            residual = abs(shift - goal.multiplier(length)) * length
            near = move <= ROUGHLY and residual <= goal.slack and newton > self._floor
            done = (
                near
                or (move <= goal.relative and residual <= _SMALL_RESIDUAL * self.size)
                or (length == 0 and shift == goal.multiplier(0.0))
            )
            return Solution(step, shift, 0.5 * (descent + shift * length * length), math.inf), done
        dual = 0.5 * (descent + shift * goal.size * goal.size)
        if goal.is_rough and abs(length - goal.size) < LEEWAY * goal.size:
            return Solution(step, shift, 0.5 * (descent + shift * length * length), dual), True
        t = goal.size / length if length > goal.size or (shift and length) else 1.0
        gap = 0.5 * (1 - t) * (1 - t) * descent if length else dual
        if t > 1 and gap > (inside := 0.5 * shift * (goal.size - length) * (goal.size + length)):
            t, gap = 1.0, inside
        decrement = t * descent * (1 - 0.5 * t) + 0.5 * shift * (t * length) * (t * length)
        found = Solution(step if t == 1 else t * step, shift, decrement, dual)
        return found, gap <= max(goal.relative * dual, goal.absolute)

    def _hard_case(
        self, goal: Ball | Cubic, sample: _Sample, radius: float
    ) -> tuple[Solution, bool]:
        """Reach the radius along the lowest eigenvector, found by inverse iteration."""
        shift, step, length = sample[:3]
        z = probe(len(step)) if self._lowest is None else self._lowest
        curvature = math.inf
        for _ in range(_INVERSE_STEPS):
            image = sample.solve(z)
            if not 0 < (size := norm(image)) < math.inf:
                break
            before, curvature = curvature, max(0.0, float(z.dot(image)) / size / size)
            z = self._lowest = image / size
            if curvature > (1 - ROUGHLY) * before:
                break
        self._floor = max(self._floor, shift - curvature)
        along, room = float(step.dot(z)) / radius, (1 - length / radius) * (1 + length / radius)
        if not along * along + room > 0:
            return self._candidate(goal, sample, -math.inf)
        tau = radius * room / (along + math.copysign(math.sqrt(along * along + room), along))
        dual = 0.5 * (sample.descent + shift * radius * radius)
        gap = 0.5 * tau * tau * curvature
        done = gap <= max(goal.relative * dual, goal.absolute)
        if isinstance(goal, Cubic):
            done |= gap <= FINELY * dual and abs(tau) * curvature <= goal.slack
        return Solution(step + tau * z, shift, dual - gap, dual), done

    def _safeguard(
        self, goal: Ball | Cubic, low: float, high: float, caution: float
    ) -> tuple[float, float]:
        """A better lower end for the bracket, and a multiplier to try inside it."""
        first = self._spectrum is None
        if self._spectrum is None:
            self._spectrum = self.shifts.spectrum()
            self._floor = max(self._floor, -self._spectrum[1])
        if first and self._lowest is None:
            self._lowest = self.shifts.lowest_vector()
        low, least = max(low, self._floor), self._spectrum[0]
        # Any multiplier below this is as good as zero.
        tiny = max(goal.absolute / max(goal.radius(0.0) * goal.radius(0.0), 1e-300), _TINY)
        if self._lowest is not None and (first or high < math.inf):
            # The multiplier for the lowest direction alone is just below the true one.
            edge = -float(self._lowest.dot(self.product(self._lowest)))
            shift = _one_dimensional(goal, abs(float(self._lowest.dot(self.gradient))), -edge)
            shift = max(shift, edge * (1 + _STUCK), tiny) if first else shift
            if max(low, edge) * (1 + _INSIDE) < shift < high:
                return low, shift
        if high == math.inf:
            high = 1.01 * max(_one_dimensional(goal, self.size, least), -least, 2 * low) + tiny
            return low, max(math.sqrt(low) * math.sqrt(high), low + caution * (high - low))
        if high > _WIDE_BRACKET * low > 0:
            return low, math.sqrt(low) * math.sqrt(high)
        return low, low + caution * (high - low)


def _one_dimensional(goal: Ball | Cubic, slope: float, curvature: float) -> float:
    """The multiplier of a problem in one variable."""
    return goal.root(curvature / slope, 1 / slope) if slope > _TINY_ROOT else -curvature


ROUGHLY = 1e-2
"""Tuned. This accuracy suits a result that is checked again, or that the next step improves on."""
FINELY = 1e-4  # Tuned. This accuracy suits a step or a direction that is used as it is.
