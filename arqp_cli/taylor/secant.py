"""A Hessian for the model, learned from gradients that have already been paid for.

A pair is a step s and the gradient's change y over it, and each update makes B s = y. The matrix
has no error bound, so no certificate rests on it.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.linalg import lapack

from .matrices import EPSILON, Array, Compact, Matrix, Operator, norm, plus_low_rank

LARGEST_DENSE = 300
"""Tuned. Up to this size, a step from the full matrix takes a few milliseconds."""
MEMORY = 20
"""Tuned. The pairs that the limited-memory form keeps. More cost time and save few gradients."""
_SIGNAL = 2.0  # Derived. A change of twice its error bound is at least half real.
_LEAST_COSINE = 1e-8  # Customary. SR1's guard against a vanishing denominator.
_FIRST_SHARE = 0.1  # Tuned. The first step meets the greatest curvature; the rest is less.
_DAMPED_SHARE = 0.2
"""Customary. Powell's: where curvature is not positive, keep this share of the old."""
_TRUSTED_CORRECTION = 100.0
"""Tuned. The correction is six differences of f, and must stand clear of them."""


def corrected(s: Array, y: Array, excess: float, error: float) -> Array:
    """y, scaled so that s'y is the curvature at the step's end and not its mean over the step.

    `excess` is the decrease of f less the trapezoid rule's, with the error `error`. The cubic
    through both values and slopes has s'y + 6 excess there (Zhang, Deng and Chen, JOTA 102, 1999).
    """
    curvature = float(s @ y)
    if not (curvature > 0 and 6 * abs(excess) > _TRUSTED_CORRECTION * error):
        return y
    return y * min(max(1 + 6 * excess / curvature, _DAMPED_SHARE), 1 / _DAMPED_SHARE)


def _damped(s: Array, y: Array, image: Array) -> Array:
    """The mix of y and B s whose curvature along s is a set share of B's."""
    old = float(s @ image)
    share = (1 - _DAMPED_SHARE) * old / (old - float(s @ y))
    return share * y + (1 - share) * image


class DenseSecant:
    """SR1 and BFGS side by side. The model takes SR1's matrix whenever that is positive definite.

    SR1 learns a Hessian faster, but its negative eigenvalues are more often artefacts than real.
    """

    def __init__(self, units: Array) -> None:
        """The first matrix is a multiple of the identity in the variables x / units."""
        self.matrix: Array = np.zeros((len(units), len(units)))
        self._units = units
        self._sr1 = self._bfgs = self.matrix

    def restart(self, hessian: Matrix) -> None:
        """Go on from a real Hessian."""
        if isinstance(hessian, np.ndarray):
            values, vectors = np.linalg.eigh(hessian)
            self.matrix = self._sr1 = hessian
            self._bfgs = (vectors * np.maximum(np.abs(values), EPSILON * norm(values))) @ vectors.T

    def learn(self, s: Array, y: Array, error: float) -> None:
        """`error` bounds that of y. An update that it would dominate is skipped."""
        length = norm(s)
        s, y, noise = s / length, y / length, _SIGNAL * error / length
        if not self._bfgs.any():
            if not noise < norm(y) < math.inf:
                return
            level = (abs(float(s @ y)) or norm(y)) / norm(s / self._units) ** 2
            self._sr1 = self._bfgs = np.diag(_FIRST_SHARE * level / self._units**2)
        sr1, bfgs = self._sr1, self._bfgs
        miss, image = y - sr1 @ s, bfgs @ s
        if norm(miss) > noise and abs(along := float(miss @ s)) > _LEAST_COSINE * norm(
            miss * self._units
        ) * norm(s / self._units):
            sr1 = sr1 + np.outer(miss, miss / along)
        if norm(y - image) > noise and (old := float(s @ image)) > 0:
            y = y if s @ y > 0 else _damped(s, y, image)
            bfgs = bfgs + np.outer(y, y / (s @ y)) - np.outer(image, image / old)
        elif norm(y - image) > noise:
            # Rounding has cost the matrix its definiteness, and no update brings that back.
            bfgs = np.diag(np.abs(bfgs.diagonal()))
        if np.isfinite(sr1).all() and np.isfinite(bfgs).all():
            self._sr1, self._bfgs = sr1, bfgs
            self.matrix = bfgs if lapack.dpotrf(sr1)[1] else sr1


class LimitedSecant:
    """BFGS on the last pairs, in the compact form of Byrd, Nocedal and Schnabel."""

    def __init__(self, n: int) -> None:
        self.matrix: Matrix = Operator(n, np.zeros_like)
        # One slot is spare, so the matrix of the last point stays whole while this one is made.
        self._rows = np.empty((2 * MEMORY + 2, n))
        """s and y of each pair in turn, as unit vectors."""
        self._gram = np.zeros((2 * MEMORY + 2,) * 2)
        self._ratios = np.zeros(MEMORY + 1)
        """‖y‖ / ‖s‖ of each pair."""
        self._pairs = 0

    def restart(self, hessian: Matrix) -> None:
        """A real Hessian does not fit this form, so the pairs stay."""

    def learn(self, s: Array, y: Array, error: float) -> None:
        """`error` bounds that of y. An update that it would dominate is skipped."""
        if not _SIGNAL * error < norm(y) < math.inf:
            return
        if self._pairs and not s @ y > 0:
            y = _damped(s, y, self.matrix @ s)
        length, change = norm(s), norm(y)
        if not s @ y > EPSILON * length * change:
            return
        slot, self._pairs = self._pairs % (MEMORY + 1), self._pairs + 1
        used = 2 * min(self._pairs, MEMORY + 1)
        rows, gram, new = self._rows[:used], self._gram[:used, :used], slice(2 * slot, 2 * slot + 2)
        rows[2 * slot], rows[2 * slot + 1] = s / length, y / change
        self._ratios[slot] = change / length
        gram[new] = [rows @ row for row in rows[new]]
        gram[:, new] = gram[new].T
        shift = self._ratios[slot] / gram[2 * slot, 2 * slot + 1]
        self.matrix = Compact.of(shift, rows, self._middle(gram, slot, shift), gram.copy())

    def _middle(self, gram: Array, newest: int, shift: float) -> Array:
        """Their [[γS'S, L], [L', −D]], for rows of length 1 in the order of their slots."""
        cosines, middle = gram[::2, 1::2], np.zeros_like(gram)
        age = (newest - np.arange(len(cosines))) % (MEMORY + 1)
        middle[::2, ::2] = gram[::2, ::2] / shift
        middle[::2, 1::2] = np.where(age[:, None] < age, cosines, 0.0) / shift
        middle[1::2, ::2] = middle[::2, 1::2].T
        middle[1::2, 1::2] = np.diag(-cosines.diagonal() / self._ratios[: len(age)])
        # A huge entry gives the spare slot no weight in the inverse.
        for k in np.flatnonzero(np.repeat(age == MEMORY, 2)):
            middle[k], middle[:, k] = 0.0, 0.0
            middle[k, k] = 1e100 / shift
        return middle


class Correction:
    """What a Gauss-Newton matrix leaves out, as a sum of the last updates, each of rank two."""

    def __init__(self) -> None:
        self._rows: Array | None = None
        self._core = np.empty((0, 0))

    def __matmul__(self, v: Array) -> Array:
        return 0 * v if self._rows is None else (self._core @ (self._rows @ v)) @ self._rows

    def added_to(self, matrix: Matrix) -> Matrix:
        return matrix if self._rows is None else plus_low_rank(matrix, self._rows, self._core)

    def learn(self, s: Array, y: Array, metric: Array) -> None:
        """Make S s = y, by the least change in the norm of a matrix that takes s to `metric`.

        First S shrinks to the curvature that y shows, since it must vanish with the residuals.
        """
        kept = 2 * (MEMORY // 2 - 1)
        if self._rows is not None:
            self._rows, self._core = self._rows[:kept], self._core[:kept, :kept]
        if (old := abs(float(s @ (self @ s)))) > 0:
            self._core = self._core * min(1.0, abs(float(s @ y)) / old)
        miss, weight = y - self @ s, float(metric @ s)
        if weight > 0 and np.isfinite(new := np.array([miss, metric / weight])).all():
            self._rows = new if self._rows is None else np.vstack([new, self._rows])
            core = np.zeros((len(self._rows),) * 2)
            core[:2, :2], core[2:, 2:] = [[0.0, 1.0], [1.0, -float(miss @ s)]], self._core
            self._core = core


Secant = DenseSecant | LimitedSecant


def secant_for(n: int, units: Array | None) -> Secant:
    return (
        DenseSecant(np.ones(n) if units is None else units)
        if n <= LARGEST_DENSE
        else LimitedSecant(n)
    )
