"""The final check: is the point at which a run would end a minimizer of the user's function?

A small gradient says little, since the units are arbitrary and the point may be a saddle. So the
check measures the curvature, and asks two things that depend on no unit:

- Is Newton's decrement negligible beside f, or beside the decrease that the run has made?
- Does f rise, or stay level, along each direction whose curvature is not surely positive?

Where it finds a lower point, the run goes on from there. Step 1's ε is only the cue for the check,
and is lowered if that cue comes too early.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from ..core.optimality import OptimalityTest
from ..core.records import Stop
from ..methods.paper import Cause, Paper, Restart
from ..numerics.accuracy import Estimate
from ..numerics.matrices import EPSILON, Array, norm
from ..support.status import Status
from .curvature import Curvature, doubtful_lines
from .differences import measure
from .nearby import Line, Nearby, sizes_of
from .plateau import MOST_VARIABLES, UNSEEN, lines_across

_OF_VALUE, _OF_DECREASE = 1e-10, 1e-14
"""Tuned. The first share of |f|, or the second of the decrease so far, may be left to gain. With
1e-8 and 1e-10, one success in fifty was false."""
_WITH_OFFSET = 1e-8
"""Derived. |f| may hold any constant, so it excuses no more than this share of the decrease."""
_SHORT_STEPS = 1e-3, 1e-5
"""Tuned. After a start far up a slope, the decrease is no measure. So it counts only once Newton's
step is within a share of each variable's size: the first where f tends to 0, and else the
second."""
_AT_FLOOR, _MOST_NOISE = 10.0, 1e-5
"""Tuned. A run that can go no further may leave the first multiple of the error of f, if that is
within the second share of what f varies by."""
_MORE_STEPS = 8
"""Tuned. A run with nothing left to gain gets so many steps, or half of those it took, to meet
ε."""
_LEAST_DEPTH, _MOST_DEPTH, _STEPS_PER_PRODUCT = 10, 50, 6
"""Tuned. A Krylov space gets one product for so many steps of the run, since a long run shows an
ill-conditioned Hessian."""
_MOST_DESCENTS = 50  # Limit. A run that needs the check for so many of its steps has failed.
_FIRST_MARK = 100  # Tuned. From this iteration on, a run that hardly gains is checked now and then.
_CRAWLING = 0.01
"""Tuned. A step that promises this share of what may be left is hardly worth a call."""
_BY_CHANCE = 1e-4  # Derived. A noisy number is within this share of its noise about so seldom.
_LARGEST_LEVEL = 1e250  # Rounding: beyond this, the check's own arithmetic would overflow.
_MOST_CUTS = 30  # Limit. Each cut of ε is tenfold at least.

_LEVEL = Stop(
    Status.STALLED,
    "f has the same value wherever it was tried; start nearer to the minimizer, and check that f "
    "depends on x",
)
_SLOW = Stop(Status.SETTLED, "the run gains next to nothing")
_CREEPING = Stop(
    Status.STALLED, "f still falls, but not as the model predicts; check that f is smooth near x"
)


class FinalCheck:
    """The check of one run of `minimize`."""

    def __init__(self, method: Paper) -> None:
        self._method, self._usual = method, method.c
        self._passed: tuple[Array, Estimate] | None = None
        """The last point that has passed, with the Hessian that was measured there."""
        self._last_step: int | None = None
        """The iteration at which a run with nothing left to gain gives up on ε."""
        self._earliest = 0
        """After a check in vain, the model's word counts again from this iteration on."""
        self.in_vain_at, self._in_vain_value = -1, math.inf
        """The iteration of that check, which must end with a step; and f there."""
        self._descents = self._cuts = 0
        self._mark = _FIRST_MARK, math.inf
        """The next iteration at which to look back, and f at the last such."""

    def before_trial(self, decrement: float) -> Stop | None:
        """Return a stop to be checked, if the model leaves nothing and ε is met or out of reach."""
        method, k = self._method, self._method.k
        if method.point.value is not None and k >= self._mark[0] and self._is_creeping():
            return _SLOW
        if method.point.value is None or decrement > self._level() or k < self._earliest:
            return None
        step, left = method.remaining()
        if not self._is_negligible(step, left):
            self._last_step = None
            return None
        self._last_step = self._last_step or k + max(_MORE_STEPS, k // 2)
        meets_eps = method.point.taylor.gradient_norm <= self._usual.eps[0]
        # An order above 1 is tested only once the gradient has passed.
        if k >= self._last_step or (meets_eps and method.c.q == 1):
            return settled(left)
        return None

    def after_short_step(self, decrement: float) -> Stop | None:
        """Return a stop to be checked, if a simulation's model overstates what is left."""
        method = self._method
        is_short = method.point.value is not None and decrement < _CRAWLING * self._level()
        is_short &= not method.hides_curvature()
        return _SLOW if is_short and method.k >= max(self._earliest, _MORE_STEPS) else None

    def forget_values(self) -> None:
        """A simulation's values on its next level cannot be compared with those so far."""
        self._in_vain_value = math.inf

    def _is_creeping(self) -> bool:
        """Return whether the latter half of a long run has gained next to nothing."""
        assert self._method.point.value is not None
        before, value = self._mark[1], self._method.point.value.value
        self._mark = 2 * self._method.k, value
        return bool(before - value <= _WITH_OFFSET * self._decrease())

    def applies_to(self, stop: Stop) -> bool:
        """Return whether this stop needs the check: by default, or since a secant matrix
        settled."""
        method = self._method
        if method.hides_curvature():
            return False
        is_guessed = not method.is_newton_like and method.point.orders == 1
        return self._usual.is_unit_free or stop is _SLOW or (is_guessed and "ftol" in stop.passed)

    def is_early(self, stop: Stop) -> bool:
        """Return whether ε has been lowered, since even the model leaves much at a stop of Step
        1."""
        if stop.status is not Status.CONVERGED or self._method.point.taylor.degree == 1:
            return False
        step, left = self._method.remaining()
        return not self._is_negligible(step, left) and self._lowers_eps(left)

    def hessian_at(self, x: Array) -> Estimate | None:
        """Return the Hessian that was measured at x, if the check has passed there."""
        return self._passed[1] if self._passed and self._passed[0] is x else None

    def review(self, stop: Stop, may_trust_hessian: bool) -> Stop | Restart | None:
        """Return the stop that stands, or a lower point to go on from; None to go on from x_k."""
        method, near = self._method, Nearby(self._method)
        level = max(self._level(), _AT_FLOOR * near.error)
        if not level < _LARGEST_LEVEL:
            return stop
        curvature = self._measured(near, level, may_trust_hessian)
        step, left = curvature.newton(self._gradient_errors(near))
        is_done = self._is_negligible(step, left) or left <= self._hidden(near, curvature, stop)
        for line in self._lines(near, curvature, level, is_done):
            if line.change < -level:
                return self._restart_at(line.step, curvature)

        is_converged = stop.status is Status.CONVERGED
        if self._is_level(near, curvature):
            return _LEVEL
        # Beside a plateau of minimizers, the differences reach its rim and show a slope.
        is_done |= is_converged and not method.point.taylor.gradient_norm
        if is_done and (is_converged or not self._is_drowned(near, curvature)):
            return self._success(stop, left, curvature)
        if stop.status.is_stuck:
            return stop
        # A tolerance that was met twice in vain, at one value of f, would be met for ever.
        if not (self._usual.is_unit_free or self._in_vain_value - near.value > level):
            return _CREEPING
        method.learn_curvature(curvature.hessian)
        self.in_vain_at, self._in_vain_value = method.k, near.value
        self._earliest, self._last_step = method.k + max(_MORE_STEPS, method.k // 2), None
        return _CREEPING if is_converged and not self._lowers_eps(left) else None

    def _gradient_errors(self, near: Nearby) -> Array | float:
        """Return how much each entry may err. A norm of noise is mostly that of the largest."""
        method, error = self._method, near.gradient_error
        if method.oracle.is_differenced:
            return 0.0
        if near.point.estimates[1].guaranteed or not method.errors_are_noise:
            return error
        # An entry of 0 may have been rounded to it.
        sizes = np.where(near.gradient, np.abs(near.gradient), math.inf)
        return np.minimum(error, sizes / _BY_CHANCE)

    def _is_level(self, near: Nearby, curvature: Curvature) -> bool:
        """Return whether nothing shows that f depends on x. The user's own Hessian is believed."""
        has_fallen = self._decrease() > _MOST_NOISE * abs(near.value)
        has_shown = has_fallen or near.has_risen or curvature.is_trusted.any()
        return bool(curvature.values.size) and not has_shown and near.point.orders == 1

    def _measured(self, near: Nearby, level: float, may_trust_hessian: bool) -> Curvature:
        method, point = self._method, self._method.point
        known = 0 if method.oracle.is_differenced else 1
        if point.orders > 1 and point.estimates[2].guaranteed and may_trust_hessian:
            known = 2
        depth = min(max(_LEAST_DEPTH, method.k // _STEPS_PER_PRODUCT), _MOST_DEPTH)
        return measure(near, known, max(abs(near.value), self._decrease()), level, depth)

    def _lines(
        self, near: Nearby, curvature: Curvature, level: float, is_done: bool
    ) -> Iterator[Line]:
        """Search Newton's step if it promises much, the doubtful directions, and any plateau."""
        if not is_done:
            yield near.backtrack(*curvature.newton(), level)
        yield from doubtful_lines(near, curvature, level)
        # A variable that never moved may sit on an inflection, or be in a unit that nothing showed.
        is_unmoved = near.is_loose & (near.x == self._method.x0) & (near.gradient == 0)
        if is_unmoved.any():
            yield from doubtful_lines(near, curvature.along_axes(near, is_unmoved), level)
        x, x0, size, still = near.x, self._method.x0, self._decrease(), np.zeros(len(near.x))
        # A step may have thrown a variable so far out that f has ceased to depend on it.
        is_lost = (curvature.stiffness * x) ** 2 < UNSEEN**2 * size
        is_lost &= np.abs(x) > 2 * np.abs(x0)
        if not curvature.is_trusted.all():
            for i in np.flatnonzero(is_lost & (curvature.directions != 0).any(axis=1))[
                :MOST_VARIABLES
            ].tolist():
                yield from lines_across(near, i, float(x0[i]), size, still, still)

    def _restart_at(self, step: Array, curvature: Curvature) -> Stop | Restart:
        method, lower = self._method, self._method.point.moved(step)
        self._descents, self._last_step = self._descents + 1, None
        if self._descents > _MOST_DESCENTS:
            return _CREEPING
        lower.value_within(0.0, 0.0)
        method.learn_curvature(curvature.hessian)
        return Restart(Cause.DESCENT, lower)

    def _success(self, stop: Stop, left: float, curvature: Curvature) -> Stop:
        """Return the success of a point that has passed, with a certificate if it meets ε too."""
        method = self._method
        if curvature.hessian:
            self._passed = method.point.x, curvature.hessian
        if stop.status is not Status.CONVERGED:
            stop = self._certified() or settled(left)
        return stop._replace(remaining=left)

    def _certified(self) -> Stop | None:
        """Run Step 1 with the usual ε, on a gradient that was asked for to that end."""
        method, eps = self._method, self._usual.eps[0]
        if not eps or method.point.taylor.gradient_norm > eps:
            return None
        method.scale_eps(eps / method.c.eps[0])
        point = method.point.without_values()
        point.value = method.point.value
        if not method.evaluate(point, method.without_exact_orders([eps / 4] * method.c.p)):
            return None
        test = OptimalityTest(method.c, point, method.radii, wants_accuracy=lambda *_: False)
        found = test.run(method.model_of_step_1)
        if not (isinstance(found, Stop) and found.status is Status.CONVERGED):
            return None
        method.point, method.test = point, test
        return found

    def _lowers_eps(self, left: float) -> bool:
        """Lower ε to where little should be left. False if Step 1 would stop here all the same."""
        method, gradient_norm = self._method, self._method.point.taylor.gradient_norm
        if self._cuts == _MOST_CUTS or not gradient_norm > 0:
            return False
        self._cuts += 1
        # The decrement goes like ‖g‖².
        share = math.sqrt(self._level() / left) if left > 0 else 1.0
        method.scale_eps(gradient_norm * min(0.1, max(share, EPSILON**0.5)) / method.c.eps[0])
        return True

    def _decrease(self) -> float:
        """Return the decrease of f that the run has made."""
        start, value = self._method.best.start.value, self._method.point.value
        return max(0.0, start.value - value.value) if start and value else 0.0

    def _level_by_value(self) -> float:
        """Return the decrease that is negligible beside f, or that the user's tolerances allow."""
        point, c = self._method.point, self._usual
        size = abs(point.value.value) if point.value else 0.0
        beside_f = min(_OF_VALUE * size, _WITH_OFFSET * self._decrease())
        given = max((c.ftol or 0.0) * max(1.0, size), c.fatol or 0.0)
        return max(beside_f, 4 * EPSILON * size, self._method.allowance(given))

    def _level(self) -> float:
        return max(self._level_by_value(), _OF_DECREASE * self._decrease())

    def _is_negligible(self, step: Array, left: float) -> bool:
        method = self._method
        # Where f only tends to its infimum, no step is ever short.
        if 0 <= left <= max(self._level_by_value(), _OF_DECREASE**2 * self._decrease()):
            return True
        is_most_of_f = method.point.value and 100 * left > abs(method.point.value.value)
        share = _SHORT_STEPS[0] if is_most_of_f else _SHORT_STEPS[1]
        is_short = np.abs(step) <= share * sizes_of(method)
        return bool(0 <= left <= self._level() and is_short.all())

    def _hidden(self, near: Nearby, curvature: Curvature, stop: Stop) -> float:
        """Return the decrease that the errors of x and of f hide from a run."""
        by_x = (_AT_FLOOR * EPSILON * norm(curvature.stiffness * near.x)) ** 2
        size = max(abs(near.value), self._decrease())
        is_stuck = stop.status.is_stuck or stop is _SLOW
        return max(by_x, _AT_FLOOR * near.error, _OF_VALUE * size) if is_stuck else by_x

    def _is_drowned(self, near: Nearby, curvature: Curvature) -> bool:
        """Return whether the error of f is large beside all that f is seen to vary by."""
        by_curvature = norm(curvature.stiffness * near.sizes * curvature.is_trusted.any())
        size = max(self._decrease(), by_curvature * by_curvature)
        return bool(curvature.values.size) and near.error > _MOST_NOISE * size


def settled(left: float) -> Stop:
    message = f"the decrease that is left is about {left:.1e}"
    return Stop(Status.SETTLED, message, remaining=left, passed=("ftol",))
