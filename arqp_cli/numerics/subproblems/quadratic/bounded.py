"""The quadratic subproblems within a box, by solving them on one face after another.

Where a face's solution leaves the box, a search along the projected path adds every bound
that it meets. Where it stays inside, every bound that is no longer binding is released. So
one step can add or release many bounds (Moré and Toraldo, SIAM J. Optim. 1, 1991).
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ...compact import Compact, submatrix
from ...matrices import EPSILON, Array, Matrix, Sparse, dot, norm
from ...region import Box, Mask, Region, any_of
from .choice import Quadratic, quadratic
from .lanczos import Forcing, Krylov
from .secular import Ball, Cubic, Solution

_ROUNDS = 50  # Limit. Each costs factorizations, and a step that is cut short still descends.
_HALVINGS = 30  # Rounding: a shorter part of a path gains nothing that is visible.
_WORSE = 1e-6  # Rounding: a face's minimizer may seem higher than another point by this share.
_SWEEPS_PER_ROOT = 3  # Derived. On a square grid, news takes about √n sweeps to cross.
_KEPT = 0.8  # Tuned. A projected step must keep this share of a face's gain.


class _Face(NamedTuple):
    """The variables that may move, the gradient where they are 0, and the solver for them."""

    free: Mask
    gradient: Array
    solver: Quadratic


def quadratic_in(
    region: Region, gradient: Array, hessian: Matrix, curvature_tolerance: float | None
) -> Quadratic | BoxQuadratic:
    """A solver for g's + ½ s'Hs, for s in a region of displacements."""
    if isinstance(region, Box):
        return BoxQuadratic(region, gradient, hessian, curvature_tolerance)
    return quadratic(gradient, hessian, curvature_tolerance)


class BoxQuadratic:
    """Finds local minimizers: over a box, the global one is NP-hard."""

    def __init__(
        self, box: Box, gradient: Array, hessian: Matrix, curvature_tolerance: float | None
    ) -> None:
        self._box, self._gradient, self._hessian = box, gradient, hessian
        self._tolerance, self._origin = curvature_tolerance, np.zeros(len(gradient))
        self._last: Solution | None = None
        self._face: _Face | None = None
        self._forcing: Forcing | None = None
        self._is_new = True
        """Whether no solve has had to look at the bounds yet."""

    def solve(self, goal: Ball | Cubic, guess: float = 0.0) -> Solution:
        """It starts from the last solution, whose face is mostly the right one again."""
        if self._last and isinstance(goal, Cubic) and self._is_enough(goal, *self._last[:2]):
            return self._last
        first_try = self._projected if goal.is_rough else self._without_bounds
        if self._is_new and (found := first_try(goal, guess)):
            self._last = found
            return found
        # Faces can be compared only by their exact solutions.
        goal = goal.exactly()
        if self._last and norm(self._last.step) <= goal.longest * (1 + 8 * EPSILON):
            start, guess = self._last.step, self._last.multiplier
            if self._gain(goal, start) > 0:
                self._last = self.solve_from(start, goal, guess)
                return self._last
        self._last = self.solve_from(self._origin, goal, guess)
        return self._last

    def allow(self, forcing: Forcing) -> None:
        """Pass a forcing term on to each face's Krylov solver."""
        self._forcing = forcing

    def _without_bounds(self, goal: Ball | Cubic, guess: float) -> Solution | None:
        """The solution on the first face, if the origin and that solution touch no bound."""
        if not self._box.is_origin_inside:
            return None
        found = self._on_free_variables(self._gradient, self._origin == 0, goal, guess)
        is_clear = found.multiplier < math.inf and self._box.is_clear_of(found.step)
        return found._replace(bound=math.inf) if is_clear else None

    def _projected(self, goal: Ball | Cubic, guess: float) -> Solution | None:
        """Return the first face's solution, projected onto the box, if that keeps most of its gain.

        Where the matrix is rough, a search of further faces costs more than it gains.
        """
        held = self._box.binding(self._gradient)
        target, reached, shift = self._on_face(goal, self._origin, held, guess)
        s = self._box.project(target)
        gain = self._gain(goal, s) if any_of(s != target) else reached
        return Solution(s, shift, gain, math.inf) if gain >= _KEPT * reached > 0 else None

    def solve_from(self, s: Array, goal: Ball | Cubic, shift: float = 0.0) -> Solution:
        """A local minimizer that is no higher than s."""
        gain, self._is_new = self._gain(goal, s), False
        for done in range(_ROUNDS):
            before = gain
            if done and isinstance(self._hessian, Sparse):
                s, gain = max((s, gain), self._swept(self._hessian, goal, s, shift), key=_second)
            s, gain, shift, final = self._descend_faces(goal, s, gain, shift)
            if final:
                break
            if not gain > before * (1 + goal.relative):
                s, gain = self._steepest(goal, s, gain, shift)
                if not gain > before * (1 + goal.relative):
                    break
        return Solution(s, shift, gain + goal.penalty(norm(s)), math.inf)

    def _descend_faces(
        self, goal: Ball | Cubic, s: Array, gain: float, shift: float
    ) -> tuple[Array, float, float, bool]:
        """Add bounds until a face's minimizer is inside. True if no bound should be released."""
        box = self._box
        held = box.around(s).binding(self._gradient_at(s, shift))
        while True:
            target, reached, shift = self._on_face(goal, s, held, shift)
            if box.contains(target):
                if not reached >= gain * (1 - max(_WORSE, goal.relative)):
                    return s, gain, shift, False
                pulled = held & ~box.around(target).binding(self._gradient_at(target, shift))
                return (
                    target,
                    reached,
                    shift,
                    not pulled.any() or self._is_enough(goal, target, shift),
                )
            s, gain = self._along(goal, s, gain, target - s)
            if self._is_enough(goal, s, shift):
                return s, gain, shift, True
            blocked = box.around(s).binding(s - target) & ~held
            if not blocked.any():
                return s, gain, shift, False
            held = held | blocked

    def _is_enough(self, goal: Ball | Cubic, s: Array, shift: float) -> bool:
        """Return whether a step meets the forcing term, so that no further face is needed."""
        if not (self._forcing and goal.is_for_a_step and s.any()):
            return False
        shift = goal.multiplier(norm(s)) if isinstance(goal, Cubic) else shift
        left = self._box.around(s).reduced(self._gradient_at(s, shift))
        return norm(left) <= self._forcing.residual(norm(s))

    def _on_face(
        self, goal: Ball | Cubic, s: Array, held: Mask, shift: float
    ) -> tuple[Array, float, float]:
        """The global minimizer with these entries of s held, its gain and its multiplier."""
        target, free = s * held, ~held
        offset, gradient, decrement = norm(target), self._gradient, 0.0
        if offset:
            gradient = gradient + self._hessian @ target
            decrement = -0.5 * float(target @ (gradient + self._gradient))
        if not any_of(free):
            return target, decrement - goal.penalty(offset), goal.multiplier(offset)
        found = self._on_free_variables(
            gradient, free, goal.beside(offset) if offset else goal, shift
        )
        target[free] = found.step
        return target, decrement + found.decrement - goal.penalty(norm(target)), found.multiplier

    def _on_free_variables(
        self, gradient: Array, free: Mask, goal: Ball | Cubic, shift: float
    ) -> Solution:
        """Solve for these variables, with the last face's factorization if it is the same face."""
        last = self._face
        is_same = (
            last and np.array_equal(last.free, free) and np.array_equal(last.gradient, gradient)
        )
        if not (last and is_same):
            matrix = submatrix(self._hessian, free)
            solver = quadratic(gradient[free], matrix, self._tolerance)
            last = self._face = _Face(free, gradient, solver)
        if self._forcing and isinstance(last.solver, Krylov):
            last.solver.allow(self._forcing)
        return last.solver.solve(goal, shift)

    def _along(self, goal: Ball | Cubic, s: Array, gain: float, v: Array) -> tuple[Array, float]:
        """The best of some points P(s + t v), for t from 1 down to the first bound on the way."""
        around = self._box.around(s)
        first = min(1.0, around.room(-around.reduced(-v)))
        best, last = (s, gain), -math.inf
        for t in [*(0.5**k for k in range(_HALVINGS) if 0.5**k > first), first]:
            point = self._box.moved(s, t * v)
            if (found := self._gain(goal, point)) <= last and last > gain:
                break
            # A move to a bound that is very near may gain less than rounding hides.
            if found > best[1] or (t == first and found >= best[1] * (1 - 8 * EPSILON)):
                best = point, found
            last = found
        return best

    def _steepest(
        self, goal: Ball | Cubic, s: Array, gain: float, shift: float
    ) -> tuple[Array, float]:
        """Where the faces' minimizers lead nowhere, as they may if H is indefinite."""
        v = -self._box.around(s).reduced(self._gradient_at(s, shift))
        if not (size := norm(v)):
            return s, gain
        v /= size
        curvature = float(v @ (self._hessian @ v)) + shift
        length = min(size / curvature if curvature > 0 else math.inf, goal.radius(shift) or size)
        for k in range(_HALVINGS):
            point = shortened(goal, self._box.moved(s, 0.5**k * length * v))
            if (found := self._gain(goal, point)) > gain:
                return point, found
        return s, gain

    def _swept(
        self, matrix: Sparse, goal: Ball | Cubic, s: Array, shift: float
    ) -> tuple[Array, float]:
        """Nesterov's projected gradient method, to find the face cheaply.

        Each factorization frees only the neighbours of the variables that are free already.
        """
        sizes = np.abs(matrix.factor)
        stiffness = abs(matrix.csr).sum(axis=1) + sizes.T @ (np.abs(matrix.core) @ sizes.sum(1))
        steps, ahead = 1 / np.maximum(stiffness + shift, EPSILON * stiffness.max() + 1e-300), s
        for k in range(_SWEEPS_PER_ROOT * math.isqrt(len(s))):
            last, s = (
                s,
                shortened(goal, self._box.project(ahead - steps * self._gradient_at(ahead, shift))),
            )
            ahead = s + k / (k + 3) * (s - last)
        return s, self._gain(goal, s)

    def _gradient_at(self, s: Array, shift: float) -> Array:
        return self._gradient + self._hessian @ s + shift * s if s.any() else self._gradient

    def _gain(self, goal: Ball | Cubic, s: Array) -> float:
        """The decrement less the penalty."""
        if not (length := norm(s)):
            return 0.0
        if isinstance(self._hessian, Compact):
            return -dot(s, self._gradient) - 0.5 * self._hessian.along(s) - goal.penalty(length)
        return -dot(s, self._gradient + 0.5 * (self._hessian @ s)) - goal.penalty(length)


def shortened(goal: Ball | Cubic, s: Array) -> Array:
    """Return s, scaled down if it is longer than the goal allows."""
    length = norm(s)
    return s * (goal.longest / length) if length > goal.longest else s


def _second(pair: tuple[Array, float]) -> float:
    return pair[1]
