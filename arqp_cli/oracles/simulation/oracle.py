"""For each request, the cheapest level of a simulation whose error is within it.

The errors come from pairs of values at one point. Going up a level at a point makes a pair for
nothing, and so does a fit's step. Any other pair is completed by a *rougher* call, which is cheap:
where the run has gone far beyond the last pair, after a failure that errors could explain, and at a
point that could end the run. A function that returns an `Estimate` needs none.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

from ...evaluation.evaluator import RESIDUALS, Evaluator, Quantity
from ...evaluation.levels import Levels
from ...numerics.accuracy import Estimate
from ...numerics.matrices import Array, norm
from ...numerics.tensors import is_finite
from ..exact import ExactOracle
from ..protocol import AT_A_STOP, Fault
from .errors import STATED_MARGIN
from .values import Computed, FitSteps, LevelValue, LevelValues

_POINTS_BETWEEN_PAIRS = 8
"""Tuned. Errors change with x, so a new pair is due after so many points. A long run waits
longer."""
_VALUE_MARGIN = 3.0
"""Tuned. This is a safety factor on the error of f at termination. The change of a single number
between two levels is often small by chance."""
_NEAR_THE_END = 30.0
"""Tuned. A pair still serves at termination if the gradient at its point was below this times ε."""
_WORST_ERROR_PER_TOL = 100.0
"""Tuned. This is the worst error per unit of tol, as a multiple of the first gradient norm."""
_WORST_UNDERESTIMATE = 30.0
"""Tuned. A true error seldom exceeds its bound by this factor, so a larger misfit has another
cause."""
_MANY_FAILURES = 4
"""Tuned. So many failed steps have cut the step a hundredfold, so the level is suspected."""


class SimulationOracle(ExactOracle):
    """The oracle of an `Adjustable`. Its error bounds are estimates."""

    levels: Levels
    level: int

    def __init__(self, evaluator: Evaluator, eps: float | None, lean_q: int | None) -> None:
        """`lean_q` is the order q of a run that takes what one call gives, and asks again if that
        is too rough. f, and the orders above q, then come at the gradient's level."""
        super().__init__(evaluator, eps)
        assert self.problem.levels is not None
        self.levels, self.level, self._lean_q = self.problem.levels, 0, lean_q
        self._values = LevelValues(self.levels, self._computed_or_finer)
        self._errors = self._values.errors
        has_steps = self.problem.is_fit and not self.levels.is_listed
        self._fit_steps = FitSteps(self._values) if has_steps else None
        self._expected_level: int | None = None
        self._confirmed: dict[Quantity, bytes] = {}
        """For each order, the last point at which a success could rest on it."""
        self._first_gradient_norm = 0.0

    def evaluate(self, x: Array, order: int, accuracy: float) -> Estimate:
        if order > 1 and not self.problem.knows(order):
            return super().evaluate(x, order, accuracy)
        is_lean = bool(accuracy and self._lean_q)
        if is_lean and not 1 <= order <= (self._lean_q or 0):
            self._follow_gradient(x, order)
            return self._estimate(x, order)
        while True:
            has_called = self._refine(x, order, accuracy)
            if order == 1:
                self._note_gradient(x)
            if order and self._candidate == x.tobytes():
                self._confirm(x, order)
            if order == 1:
                self.level = self._held(x, 1).level
            elif is_lean and has_called and self._held(x, order).level > self.level:
                # A rougher level may lack the negative curvature that the next step follows.
                self._values.stay_above(self._held(x, order).level)
            if is_lean or not has_called:
                return self._estimate(x, order)

    def can_refine(self, x: Array, order: int) -> bool:
        held = self._values.held(x, order)
        return held is not None and held.can_reach(self.levels.last)

    def refine_value(self, x: Array, accuracy: float, is_final: bool) -> Estimate:
        if is_final:
            self._meet(x, 0, accuracy)
            self._confirm(x, 0)
            self._meet(x, 0, accuracy)
            self._values.stay_above(self._held(x, 0).level)
        else:
            # This is an earlier point, whose pairs must not replace what is known of the last one.
            self._values.is_learning = not self._errors[0].is_measured
            self._meet(x, 0, accuracy)
            self._values.is_learning = True
        return self._estimate(x, 0)

    def expect_gradient(self, accuracy: float) -> None:
        """A gradient needs the residuals, or the state, of its own level. So f gets the same."""
        self._expected_level = self._level_for(1, accuracy)

    def revise_error_bounds(self, x: Array, step: Array, failures: int) -> bool:
        """Make a pair if errors could explain the failure. After many, go on at a finer level."""
        value, gradient = self._values.held(x, 0), self._values.held(x, 1)
        level = min([self.level, *(each.level for each in (value, gradient) if each)])
        if level == self.levels.last:
            return super().revise_error_bounds(x, step, failures)
        finer = max(level, self.level) + self._errors[1].span
        if failures >= AT_A_STOP:
            halfway = 0 if self.levels.is_listed else (level + self.levels.last) // 2
            self._values.stay_above(max(finer, halfway))
            return True
        if value is None or gradient is None:
            return False
        rise = abs((self._values.held(x + step, 0) or value).value - value.value)
        is_within_errors = rise <= _WORST_UNDERESTIMATE * self.error_of(x, 0)
        if failures >= _MANY_FAILURES * (1 if is_within_errors else 2):
            self._values.stay_above(finer)
            return True
        change = max(rise, abs(float(gradient.value @ step)))
        before = self._error_of_change(x, step)
        if self._errors[0].is_measured and _WORST_UNDERESTIMATE * before < change:
            return False
        for order in () if gradient.is_declared else (1, 0):
            self._pair(x, order)
        return self._error_of_change(x, step) > 2 * before

    def sample(self, x: Array, points: Sequence[Array], order: int) -> list[Any] | None:
        """They come at the level of the value at x, and teach nothing about the errors."""
        held = self._values.held(x, order)
        return self.evaluator.at_level(held.level if held else self.level).values(points, order)

    def refine_differences(self, x: Array) -> bool:
        """A simulation's differences are refined as they are made, and follow its level."""
        return False

    def check_derivatives(self, x: Array, sizes: Array, is_suspected: bool) -> Fault | None:
        """A gradient that is hardly above the error of the last level is not to blame."""
        error = sum(float(self._errors[k].bounds[-1]) for k in (0, 1))
        held = self._values.held(x, 1)
        # The test is made at the last level, which would cost more than a run that succeeds.
        if not is_suspected or (held and norm(held.value) <= _WORST_ERROR_PER_TOL * error):
            return None
        return super().check_derivatives(x, sizes, is_suspected)

    def error_of(self, x: Array, quantity: Quantity) -> float:
        """Return the error bound of the value that is held at x; NaN if there is none."""
        held, errors = self._values.held(x, quantity), self._errors[quantity]
        if held is None:
            return math.nan
        if held.is_declared:
            return held.estimate.bound * (1.0 if held.level == self.levels.last else STATED_MARGIN)
        if self._confirmed.get(quantity) == x.tobytes():
            return errors.at_termination(held.level) * (1.0 if quantity else _VALUE_MARGIN)
        return float(errors.bounds[held.level])

    def final_error(self, x: Array, quantity: Quantity) -> float:
        """Return the error to report of a value at x; NaN if the run has seen nothing of it."""
        held, self._confirmed[quantity] = self._values.held(x, quantity), x.tobytes()
        is_known = self._errors[quantity].is_measured or (held and held.level == self.levels.last)
        return self.error_of(x, quantity) if is_known else math.nan

    def _computed(self, x: Array, order: int, level: int) -> dict[Quantity, Estimate]:
        """Return all that the call for one order gives."""
        together = self.problem.orders_of_one_call
        quantities: tuple[Quantity, ...] = together if order in together else (order,)
        if self.problem.is_fit:
            # The residuals are there anyway, and f with them.
            quantities = *quantities, 0, RESIDUALS
        return {each: self.evaluator.evaluate(x, each, level) for each in quantities}

    def _computed_or_finer(self, x: Array, order: int, level: int) -> Computed:
        """An exception at a level of our own choosing is tried again at finer ones."""
        while True:
            try:
                return level, self._computed(x, order, level)
            except Exception as error:
                if level == self.levels.last or error is not self.evaluator.account.failure:
                    raise
            level = min(self.levels.last, level + self._errors[order].span)

    def _held(self, x: Array, order: int) -> LevelValue:
        held = self._values.held(x, order)
        assert held is not None
        return held

    def _estimate(self, x: Array, order: int) -> Estimate:
        held, bound = self._held(x, order), self.error_of(x, order)
        # At the last level, what is left is noise that no pair can show.
        if held.level == self.levels.last and is_finite(held.value) and not held.is_declared:
            if self.levels.is_listed and order == 1:
                # A measurement would cost more than the run. Failed steps still call for one.
                bound = self._inspector.known_gradient_error(held.estimate)
            else:
                bound = max(bound, super().evaluate(x, order, 0.0).bound)
        return Estimate(held.value, bound, guaranteed=False)

    def _error_of_change(self, x: Array, step: Array) -> float:
        """Return what the errors at x may add to the change of f over a step, or to its model."""
        return 2 * self.error_of(x, 0) + self.error_of(x, 1) * norm(step)

    def _level_for(self, order: int, accuracy: float) -> int:
        """Return the level to call at a new point."""
        errors = self._errors[order]
        if not accuracy:
            return self.levels.last
        level = min(errors.cheapest_within(accuracy), errors.finest + errors.reach)
        # Values of f are best compared at one level, so the run goes down only for a clear gain.
        if self._lean_q and (order > 1 or level > self.level - self.levels.unit):
            level = max(level, self.level)
        # Nor does it go down beyond the rougher level of a pair.
        return max(level, self._values.least, (self.level - errors.span) * (order == 1))

    def _follow_gradient(self, x: Array, order: int) -> None:
        gradient, held = self._values.held(x, 1), self._values.held(x, order)
        level = self.level if self._expected_level is None else self._expected_level
        level = max(gradient.level if gradient else level, self._values.least)
        if held is None or held.can_reach(level):
            self._call(x, order, level, may_pair=order == 0)

    def _meet(self, x: Array, order: int, accuracy: float) -> None:
        while self._refine(x, order, accuracy):
            pass

    def _refine(self, x: Array, order: int, accuracy: float) -> bool:
        """Make a call, unless x has a value that meets the accuracy or is the best. True if so."""
        levels, held = self.levels, self._values.held(x, order)
        level = self._level_for(order, accuracy)
        if held:
            # Nothing is assumed of the error of f, so it takes a pair.
            is_known = order or held.is_declared or self._errors[0].is_measured
            is_enough = accuracy and is_known and self.error_of(x, order) <= accuracy
            is_enough = is_enough and (order == 0 or held.level >= self._values.least)
            if is_enough or not held.can_reach(levels.last):
                return False
            level = max(level, held.level + levels.unit)
        self._call(x, order, level, may_pair=bool(accuracy))
        held = self._held(x, order)
        is_short = self.error_of(x, order) > accuracy > 0
        if is_short and held.level == levels.last and not held.is_declared:
            # No run should fail on what was only predicted of the last level.
            self._pair(x, order)
        return True

    def _call(self, x: Array, order: int, level: int, may_pair: bool) -> None:
        self._values.call(x, order, level)
        if may_pair and self._is_pair_due(order, level):
            self._pair(x, order)

    def _is_pair_due(self, order: int, level: int) -> bool:
        values, errors = self._values, self._errors[order]
        if order in values.declared or level <= values.least or not values.is_learning:
            return False
        paired_at = values.pairs[order].number
        wait = max(_POINTS_BETWEEN_PAIRS, paired_at)
        if values.count >= paired_at + wait:
            return True
        is_beyond = not errors.is_measured or level >= errors.finest + max(1, errors.reach)
        return is_beyond and not self._fit_steps

    def _pair(self, x: Array, order: int, is_final: bool = False) -> None:
        """Make a pair at x unless there is one: with a rougher call, or else with a finer one."""
        held = self._held(x, order)
        rough = self._errors[order].rougher(held.level, is_final)
        if rough is not None and is_finite(held.value) and not self._is_paired(x, order):
            self._values.call(x, order, rough)
        if held.can_reach(self.levels.last) and not self._is_paired(x, order):
            self._values.call(x, order, held.level + self.levels.unit)

    def _is_paired(self, x: Array, order: int) -> bool:
        return self._values.pairs[order].point == x.tobytes()

    def _note_gradient(self, x: Array) -> None:
        """Learn from the step to x, and take x as the candidate if its gradient seems to pass."""
        held = self._held(x, 1)
        if not is_finite(held.value):
            return
        self._first_gradient_norm = self._first_gradient_norm or norm(held.value)
        if self._fit_steps and not held.is_declared and (now := self.linearization(x)):
            self._fit_steps.note(x, held.level, now)
        if self.paired and self._is_far_above_start(x, self._held(x, 0).value):
            return
        error = self.error_of(x, 1) if held.level < self.levels.last else 0.0
        if self._gradient_norm(x, held.value) + error <= self.eps:
            self._candidate = x.tobytes()

    def _confirm(self, x: Array, order: int) -> None:
        """Make the bound of a value at x fit for a success to rest on."""
        held, errors = self._held(x, order), self._errors[order]
        is_new, self._confirmed[order] = self._confirmed.get(order) != x.tobytes(), x.tobytes()
        if held.is_declared or not held.can_reach(self.levels.last):
            return
        if self.levels.is_listed and order == 1:
            # The margin of a success would pass for a wish to go down.
            self._values.stay_above(held.level)
        is_near = order == 1 and self._values.pairs[1].size <= _NEAR_THE_END * self.eps
        if not (is_near and errors.covers(held.level)):
            self._pair(x, order, is_final=True)
        if not errors.covers(errors.finest) and (is_new or held.level < self._safe_level):
            # The error has stairs, or a warm start hides it. Only a much tighter tol is safe.
            self._values.call(x, order, max(held.level + self.levels.unit, self._safe_level))

    @property
    def _safe_level(self) -> int:
        """A level at which an error that every pair has missed is still below ε."""
        tol = self.eps / (_WORST_ERROR_PER_TOL * max(1.0, self._first_gradient_norm))
        return sum(each > tol for each in self.levels.settings) if self.eps else 0


_ORDER_OF_DIFFERENCES = 1.5  # Derived. A central difference errs like the noise to the power 2/3.
_TIGHTER = 10.0
"""Tuned. Where differences were too rough, the noise of f is cut by this factor more than it
must."""
_OWN_SHARE = 0.1  # Tuned. Differences may add this share to the error of a listed level.


class DifferencedSimulation(SimulationOracle):
    """A simulation without `jac`.

    The error of a listed level, such as a mesh, mostly cancels in a difference. So that level's
    differences stand for its gradient, and pairs of them show their error. The error that a tol
    leaves may jump from one call to the next. It is taken as noise, from which the differences'
    error follows.
    """

    _noise_wanted = 1.0
    """The error in f that gave a gradient error of 1, scaled by the power law."""

    def evaluate(self, x: Array, order: int, accuracy: float) -> Estimate:
        if order == 1 and not self.levels.is_listed:
            return self._gradient_in_noise(x, accuracy)
        return super().evaluate(x, order, accuracy)

    def expect_gradient(self, accuracy: float) -> None:
        if self.levels.is_listed:
            super().expect_gradient(accuracy)
        else:
            noise = self._noise_wanted * accuracy**_ORDER_OF_DIFFERENCES
            self._expected_level = self._level_for(0, noise)

    def revise_error_bounds(self, x: Array, step: Array, failures: int) -> bool:
        self._difference_gradient.forget_curvatures()
        return super().revise_error_bounds(x, step, failures)

    def _computed(self, x: Array, order: int, level: int) -> dict[Quantity, Estimate]:
        if order != 1:
            return super()._computed(x, order, level)
        value, differences = self.evaluator.evaluate(x, 0, level), self._difference_gradient
        accuracy = _OWN_SHARE * (max(self.eps, self._errors[1].bounds[level]) or math.inf)
        request = self._at_level(level), x, value.value, accuracy
        gradient, error, _ = differences.gradient(*request)
        if self.could_end(x, gradient) and error > _OWN_SHARE * self.eps:
            gradient, error, _ = differences.gradient(*request, is_final=True)
        return {0: value, 1: Estimate(gradient, error, False)}

    def _gradient_in_noise(self, x: Array, accuracy: float) -> Estimate:
        """Differences of f at one tol, which is tightened until their error meets the request."""
        scale, differences = accuracy**_ORDER_OF_DIFFERENCES, self._difference_gradient
        while True:
            self._meet(x, 0, self._noise_wanted * scale)
            held, noise = self._held(x, 0), self._estimate(x, 0).bound
            request = self._at_level(held.level), x, held.value, accuracy
            gradient, error, _ = differences.gradient(*request, known_error=noise)
            self._first_gradient_norm = self._first_gradient_norm or norm(gradient)
            if self.could_end(x, gradient):
                # One number's error may be small by chance, so its earlier changes show no power.
                self._values.call(x, 0, max(held.level + self.levels.unit, self._safe_level))
                held, noise = self._held(x, 0), self._estimate(x, 0).bound
                if held.level < self.levels.last and not held.is_declared:
                    noise = max(noise, self._errors[0].at_worst(held.level))
                request = self._at_level(held.level), x, held.value, accuracy
                gradient, error, _ = differences.gradient(*request, True, noise)
            if error <= accuracy or not (held.can_reach(self.levels.last) and math.isfinite(error)):
                self.level = held.level
                return Estimate(gradient, error, guaranteed=False)
            shown = noise / error**_ORDER_OF_DIFFERENCES
            self._noise_wanted = min(self._noise_wanted, shown or math.inf) / _TIGHTER
            level = max(
                held.level + self.levels.unit, self._level_for(0, self._noise_wanted * scale)
            )
            self._values.call(x, 0, level)
