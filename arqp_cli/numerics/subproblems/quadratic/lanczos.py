"""The quadratic subproblems in a Krylov space, for matrices that are too dear to factor.

This is the GLTR method of Gould, Lucidi, Roma and Toint. A second Lanczos process, from a random
vector, looks for the curvature that the gradient's space misses in the hard case.

Where that converges slowly, one dear factorization of H + λ₀I serves every multiplier λ near λ₀.
The Krylov space of its inverse holds (H + λI)⁻¹g to many digits after a few steps. This is
shift-and-invert Lanczos.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from ...matrices import EPSILON, Array, Matrix, Operator, frobenius, norm, probe
from ...work import work
from .factorizations import DenseShifts, Shifts, Solve, TridiagonalShifts
from .secular import FINELY, ROUGHLY, Ball, Cubic, Secular, Solution

_STORED_NUMBERS = 12_000_000  # Limit. The Lanczos vectors then take about 100 MB.
_MOST_STEPS, _STEPS_PER_VARIABLE = 20_000, 5  # Rounding: lost orthogonality needs more than n.
_FEWEST_NEW_STEPS = 5  # Tuned. Solving the small problem after each step would cost more.
_STEPS_TO_CONVERGE, _STEPS_TO_SETTLE = 20, 200  # Tuned. Earlier, a plateau passes for the end.
_LEAST_RESIDUAL = 1e-12  # Rounding: the recurrence shows no less.
_WITHIN = 0.9  # Rounding: the secular equation leaves a residual too.
_STEPS_TO_STALL = 300  # Tuned. From here, a step that needs no small residual may end on its gain.


class Rescue(NamedTuple):
    """A factorization to turn to, once Lanczos has done as much work as that costs."""

    steps: float
    shifts: Callable[[], Shifts]


class Forcing(NamedTuple):
    """A residual that is small enough for a step, as in an inexact Newton method."""

    most: float
    kappa: float
    """With no more than κ ‖s‖², the bound on the iterations keeps its order."""

    def residual(self, length: float) -> float:
        return self.most if length >= 1 else min(self.most, self.kappa * length * length)


class _Process:
    """Lanczos vectors and their tridiagonal matrix, grown on demand.

    Vectors beyond a fixed amount of memory are dropped, and made again when they are needed.
    """

    def __init__(self, matrix: Matrix, start: Array) -> None:
        self.matrix = matrix
        self.limit = min(_STEPS_PER_VARIABLE * len(start), _MOST_STEPS)
        self.alphas: list[float] = []
        self.betas: list[float] = []
        self._stored = [start / norm(start)]
        self._previous, self._current = np.zeros_like(start), self._stored[0]
        self._capacity = max(2, _STORED_NUMBERS // len(start))
        self.exhausted = False

    def grow(self, shift: float = 0.0, enough: float = 0.0) -> None:
        """Add a batch of vectors, or as many as solve (H + shift I) s = start to this share.

        It also ends early where the space is nearly invariant. The next vector would then be mostly
        rounding, and its negative curvature would draw the step away from a solution that the space
        already holds.
        """
        residual = _Residual(shift)
        for alpha, beta in zip(self.alphas, self.betas, strict=True) if enough else ():
            residual.after(alpha, beta)
        for _ in range(max(_FEWEST_NEW_STEPS, len(self.alphas) // 4)):
            if self.exhausted:
                return
            work().inner_iterations += 1
            w = self.matrix @ self._current - (self.betas or [0.0])[-1] * self._previous
            alpha = float(w.dot(self._current))
            w -= alpha * self._current
            beta = norm(w)
            if not math.isfinite(beta):
                alpha = beta = 0.0
            self.alphas.append(alpha)
            self.betas.append(beta)
            self.exhausted = beta <= 10 * EPSILON * abs(alpha) or len(self.alphas) >= self.limit
            if not self.exhausted:
                self._previous, self._current = self._current, w / beta
                if len(self._stored) < self._capacity:
                    self._stored.append(self._current)
            if beta <= ROUGHLY * max(map(abs, self.alphas[-_FEWEST_NEW_STEPS:])):
                return
            if enough and residual.after(alpha, beta) <= enough:
                return

    def tridiagonal(self) -> TridiagonalShifts:
        return TridiagonalShifts(np.array(self.alphas), np.array(self.betas[:-1]))

    def image(self, weights: Array) -> Array | None:
        """Return H times this combination by the recurrence; None if that needs products."""
        if len(self._stored) <= len(weights):
            return None
        inner = np.append(self.tridiagonal() @ weights, self.betas[-1] * weights[-1])
        return self.combine(inner)

    def combine(self, weights: Array) -> Array:
        total = np.zeros_like(self._current)
        previous = current = total
        for k, weight in enumerate(weights):
            if k < len(self._stored):
                previous, current = current, self._stored[k]
            else:
                w = self.matrix @ current - self.betas[k - 2] * previous
                w -= self.alphas[k - 1] * current
                previous, current = current, w / self.betas[k - 1]
            total += weight * current
        return total


class _Residual:
    """The residual of conjugate gradients, from the pivots of the tridiagonal matrix."""

    def __init__(self, shift: float) -> None:
        self._shift, self._share, self._carried = shift, 1.0, 0.0

    def after(self, alpha: float, beta: float) -> float:
        """Return it after one more step; 0 once a pivot shows that the shift is too small."""
        pivot = alpha + self._shift - self._carried
        ratio = beta / pivot if pivot > 0 else 0.0
        self._share, self._carried = self._share * ratio, beta * ratio
        return self._share


def lowest_eigenpair(
    matrix: Matrix, tolerance: float, start: Array | None = None
) -> tuple[float, Array]:
    """An upper estimate of the least eigenvalue, with its vector.

    It is quick, and may miss an isolated one. `curvature.negative_curvature` is the sure way.
    """
    process = _Process(matrix, probe(matrix.shape[0]) if start is None else start)
    value = math.inf
    while True:
        process.grow()
        small = process.tridiagonal()
        vector = small.lowest_vector()
        assert vector is not None
        before, value = value, float(vector.dot(small @ vector))
        residual = process.betas[-1] * abs(vector[-1])
        enough = max(tolerance, FINELY * abs(value))
        settled = len(vector) > _STEPS_TO_SETTLE and before - value <= enough
        converged = len(vector) > _STEPS_TO_CONVERGE and residual <= enough
        if process.exhausted or converged or settled:
            vector = process.combine(vector)
            vector /= norm(vector)
            return float(vector.dot(matrix @ vector)), vector


class Krylov:
    """Keeps its Krylov spaces, so a new radius or σ needs few new products."""

    def __init__(
        self,
        gradient: Array,
        matrix: Matrix,
        curvature_tolerance: float | None,
        rescue: Rescue | None = None,
    ) -> None:
        """Without a `curvature_tolerance`, the hard case is not looked for."""
        self.gradient, self.matrix, self.size = gradient, matrix, norm(gradient)
        self._tolerance, self._rescue = curvature_tolerance, rescue
        self.forcing: Forcing | None = None
        self._inverse: InverseKrylov | None = None
        self._process = _Process(matrix, gradient) if self.size > 0 else None

    @cached_property
    def _lowest(self) -> tuple[float, Array]:
        return lowest_eigenpair(self.matrix, self._tolerance or 0.0)

    def learn(self, direction: Array) -> None:
        """Take this unit vector, found by other means, as the direction of least curvature."""
        self._lowest = float(direction @ (self.matrix @ direction)), direction
        self._tolerance = self._tolerance or 0.0

    def allow(self, forcing: Forcing) -> None:
        """End each step at this residual, and leave the search for curvature to Step 1."""
        self._tolerance, self.forcing = self._tolerance if self.forcing else None, forcing

    def share_space_of(self, other: Krylov) -> None:
        """Use and grow the Krylov space of a solver for the same g and H."""
        self._process = other._process

    def solve(self, goal: Ball | Cubic, guess: float = 0.0) -> Solution:
        """The best s for `goal` in the Krylov space of g, joined by the lowest direction."""
        directions, shift = [], 0.0
        if self._process is not None:
            step, length, shift = self._projected(self._process, goal, guess)
            directions.append(step)
        searching = self._tolerance is not None or self._process is None
        if searching and self._lowest[0] < -(1 - FINELY) * shift:
            return self._best_along(goal, directions + self._hard_case())
        if not directions:
            return Solution(np.zeros_like(self.gradient), 0.0, 0.0, math.inf)
        if not math.isclose(norm(step), length, rel_tol=1e-10):
            # The Lanczos vectors have lost their orthogonality, and the step its length.
            return self._best_along(goal, [step, self.gradient])._replace(multiplier=shift)
        return self._solution(step, shift)

    def _projected(
        self, process: _Process, goal: Ball | Cubic, shift: float
    ) -> tuple[Array, float, float]:
        """The step, the length that it should have, and its multiplier."""
        if not process.alphas:
            process.grow(shift, self._wanted(goal, math.inf) / self.size)
        gain = 0.0
        while True:
            small, first = process.tridiagonal(), np.zeros(len(process.alphas))
            first[0] = self.size
            found = Secular(first, small, small.__matmul__).solve(goal.exactly(), shift)
            shift, residual = found.multiplier, process.betas[-1] * abs(found.step[-1])
            length, before, gain = norm(found.step), gain, found.decrement
            rough = length >= 1 if isinstance(goal, Cubic) else goal.is_for_a_step
            stalled = len(first) > _STEPS_TO_STALL and gain - before <= ROUGHLY * gain
            if residual <= (wanted := self._wanted(goal, length, gain)) or (rough and stalled):
                break
            if shift and goal.is_newton_only:
                break
            if self._rescue and len(first) >= min(self._rescue.steps, process.limit):
                if rescued := self._rescued(self._rescue, goal, shift):
                    return rescued.step, norm(rescued.step), rescued.multiplier
                self._rescue = None
            if process.exhausted:
                break
            process.grow(shift, wanted / self.size)
        step = process.combine(found.step)
        if isinstance(self.matrix, Operator) and (image := process.image(found.step)) is not None:
            self.matrix.remember(step, image)
        return step, length, shift

    def _wanted(self, goal: Ball | Cubic, length: float, gain: float = 0.0) -> float:
        """Return the residual ‖(H + λI) s + g‖ that is small enough.

        The paper asks nothing of a step of length 1 or more. It gets the forcing term of an
        inexact Newton method (Nocedal and Wright, Numerical Optimization, section 7.1).
        """
        wanted = max(goal.relative, _LEAST_RESIDUAL) * self.size
        if goal.is_for_a_step and self.forcing:
            wanted = max(wanted, _WITHIN * self.forcing.residual(length))
        elif self.forcing and isinstance(goal, Ball):
            # A residual r hides a decrement of at most ‖r‖ δ.
            wanted = max(wanted, (goal.threshold - gain) / goal.size)
        if goal.is_for_a_step and length >= 1:
            return max(wanted, ROUGHLY * self.size)
        if isinstance(goal, Cubic):
            return max(wanted, min(goal.slack / 2, ROUGHLY * self.size))
        return wanted

    def _rescued(self, rescue: Rescue, goal: Ball | Cubic, shift: float) -> Solution | None:
        """By the factorization in hand, or else by a new one near this multiplier."""
        wanted = partial(self._wanted, goal)
        if self._inverse and (found := self._inverse.solve(goal, wanted)):
            return found
        self._inverse = InverseKrylov.near(shift, self.gradient, self.matrix, rescue.shifts())
        return self._inverse.solve(goal, wanted) if self._inverse else None

    def _hard_case(self) -> list[Array]:
        """The lowest eigenvector, and the step with its eigenvalue as the shift."""
        value, z = self._lowest
        if self._process is not None:
            first = np.zeros(len(self._process.alphas))
            first[0] = -self.size
            if solve := self._process.tridiagonal().factor(-value):
                return [z, self._process.combine(solve(first))]
        return [z]

    def _best_along(self, goal: Ball | Cubic, directions: list[Array]) -> Solution:
        """The global solution within the span of a few directions."""
        basis = np.linalg.qr(_finite(np.column_stack(directions)))[0].T
        images = np.column_stack([self.matrix @ v for v in basis])
        values, turn = np.linalg.eigh(_finite(basis @ images))
        basis, small = turn.T @ basis, TridiagonalShifts(values, np.zeros(len(values) - 1))
        found = Secular(basis @ self.gradient, small, small.__matmul__).solve(goal)
        return self._solution(found.step @ basis, found.multiplier)

    def _solution(self, step: Array, shift: float) -> Solution:
        decrement = -float(step.dot(self.gradient + 0.5 * (self.matrix @ step)))
        return Solution(step, shift, decrement, math.inf)


def _finite(values: Array) -> Array:
    """Overflow must not stop LAPACK. The step's decrement is measured anew in any case."""
    return np.where(np.isfinite(values), values, 0.0)


_MOST_VECTORS = 40  # Tuned. More solves would cost as much as another factorization.
_TRIES, _RAISE = 5, 30.0  # Tuned. Lanczos underestimates the multiplier of an indefinite matrix.
_ROUNDINGS = 10  # Rounding: a residual is no less than so many roundings of ‖H‖ ‖s‖.
_DEPENDENT = 1e-12  # Rounding: a vector with no more than this share outside the space is in it.


class InverseKrylov:
    """An orthonormal basis of g, (H + λ₀I)⁻¹g, (H + λ₀I)⁻²g, …, which grows on demand."""

    def __init__(self, gradient: Array, matrix: Matrix, inverse: Solve) -> None:
        self._gradient, self._matrix, self._inverse = gradient, matrix, inverse
        self._rounding = _ROUNDINGS * EPSILON * frobenius(matrix)
        self._basis = gradient[None] / norm(gradient)
        self._images = (matrix @ self._basis[0])[None]

    @classmethod
    def near(
        cls, shift: float, gradient: Array, matrix: Matrix, shifts: Shifts
    ) -> InverseKrylov | None:
        """With λ₀ at `shift` or a little above; None if H + λ₀I is not positive definite there."""
        shift = max(shift, EPSILON * frobenius(matrix))
        for k in range(_TRIES):
            if inverse := shifts.factor(shift * _RAISE**k):
                return cls(gradient, matrix, inverse)
        return None

    def solve(self, goal: Ball | Cubic, wanted: Callable[[float], float]) -> Solution | None:
        """The best s in the space, grown until ‖(H + λI) s + g‖ ≤ wanted(‖s‖); else None."""
        while True:
            small = self._basis @ self._images.T
            small = (small + small.T) / 2
            found = Secular(self._basis @ self._gradient, DenseShifts(small), small.dot).solve(goal)
            step = found.step @ self._basis
            residual = found.step @ self._images + found.multiplier * step + self._gradient
            if norm(residual) <= max(wanted(norm(step)), self._rounding * norm(step)):
                return found._replace(step=step)
            if not self._grow():
                return None

    def _grow(self) -> bool:
        if len(self._basis) >= _MOST_VECTORS:
            return False
        vector = self._inverse(self._basis[-1])
        size = norm(vector)
        # Twice is enough to keep the basis orthogonal.
        for _ in range(2):
            vector = vector - (self._basis @ vector) @ self._basis
        if not _DEPENDENT * size < norm(vector) < np.inf:
            return False
        vector /= norm(vector)
        self._basis = np.vstack([self._basis, vector])
        self._images = np.vstack([self._images, self._matrix @ vector])
        return True
