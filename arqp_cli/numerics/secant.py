"""A Hessian for the model, learned from gradients that have already been paid for.

A pair is a step s and the gradient's change y over it, and each update makes B s = y. The matrix
has no error bound, so no certificate rests on it.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.linalg.blas import dger
from scipy.linalg.lapack import dpotrf

from .compact import Compact, StoredRows
from .matrices import EPSILON, Array, Matrix, Zero, dot, norm, plus_low_rank

LARGEST_DENSE = 300
"""Tuned. Up to this size, a step from the full matrix takes a few milliseconds."""
_ALWAYS_DENSE = 8  # Tuned. In so few variables, the first steps soon take every direction.
_FIRST_PAIRS, _PAIRS_PER_VARIABLE = 6, 1 / 3
"""Tuned. From so many pairs on, the full matrix needs fewer gradients, and is worth its time."""
MEMORY = 20
"""Tuned. The limited-memory form keeps so many pairs. More cost time and save few gradients."""
_SIGNAL = 2.0  # Derived. A change of twice its error bound is at least half real.
_LEAST_COSINE = 1e-8  # Customary. This guards SR1 against a vanishing denominator.
_FIRST_SHARE = 0.1  # Tuned. The first step meets the greatest curvature; the rest is less.
_DAMPED_SHARE = 0.2
"""Customary. Where curvature is not positive, Powell's damping keeps this share of the old."""
_SKEW, _DEPENDENT = 0.1, 0.99
"""Tuned. Two pairs fit one Hessian if their two cosines in its norm are within the first number.
Beyond the second as their product, the new step has too little of its own."""
_TRUSTED_CORRECTION = 100.0
"""Tuned. The correction is six differences of f, and must stand clear of them."""


def corrected(s: Array, y: Array, excess: float, error: float) -> Array:
    """y, scaled so that s'y is the curvature at the step's end and not its mean over the step.

    `excess` is the decrease of f less the trapezoid rule's, with the error `error`. The cubic
    through both values and slopes has s'y + 6 excess there (Zhang, Deng and Chen, JOTA 102, 1999).
    """
    curvature = dot(s, y)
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

    def __init__(self, n: int, units: Array | None = None) -> None:
        """The first matrix is a multiple of the identity in the variables x / units."""
        self._units, self._is_empty = units, True
        self._sr1 = self._bfgs = np.zeros((n, n))
        self._chosen: Matrix | None = Zero(n)

    @property
    def matrix(self) -> Matrix:
        if self._chosen is None:
            self._chosen = self._bfgs if dpotrf(self._sr1.T, 1, 0)[1] else self._sr1
        return self._chosen

    def start_from(self, matrix: Array) -> None:
        """Take this positive definite matrix as the first."""
        self._chosen = self._sr1 = self._bfgs = matrix
        self._is_empty = False

    def restart(self, hessian: Matrix) -> None:
        """Go on from a real Hessian."""
        if isinstance(hessian, np.ndarray):
            scale = 1.0 if self._units is None else np.outer(self._units, self._units)
            values, vectors = np.linalg.eigh(hessian * scale)
            sizes = np.maximum(np.abs(values), EPSILON * norm(values))
            self._chosen = self._sr1 = hessian
            self._bfgs = (vectors * sizes) @ vectors.T / scale
            self._is_empty = not values.any()

    def learn(self, s: Array, y: Array, error: float) -> None:
        """`error` bounds that of y. An update that it would dominate is skipped."""
        length = norm(s)
        s, y, noise = s / length, y / length, _SIGNAL * error / length
        if self._is_empty:
            if not noise < norm(y) < math.inf:
                return
            units = 1.0 if self._units is None else self._units
            level = (abs(dot(s, y)) or norm(y)) / norm(s / units) ** 2
            self.start_from(np.eye(len(s)) * (_FIRST_SHARE * level / units**2))
        sr1, bfgs = self._sr1, self._bfgs
        miss, image = y - sr1.dot(s), bfgs.dot(s)
        along, size = dot(miss, s), norm(miss)
        sizes = size if self._units is None else norm(miss * self._units) * norm(s / self._units)
        if size > noise and abs(along) > _LEAST_COSINE * sizes:
            sr1 = _plus_square(sr1, miss, along)
        if not noise or norm(y - image) > noise:
            old, new = dot(s, image), dot(s, y)
            if old > 0:
                if not new > 0:
                    y, new = _damped(s, y, image), _DAMPED_SHARE * old
                bfgs = _plus_square(_plus_square(bfgs, y, new), image, -old)
            else:
                # Rounding has cost the matrix its definiteness, and no update brings that back.
                bfgs = np.diag(np.abs(bfgs.diagonal()))
        # An update that overflows does so on the diagonal.
        if math.isfinite(norm(sr1.diagonal()) + norm(bfgs.diagonal())):
            self._sr1, self._bfgs, self._chosen = sr1, bfgs, None


def _plus_square(matrix: Array, v: Array, divisor: float) -> Array:
    """Return matrix + v v' / divisor."""
    total: Array = dger(1 / divisor, v, v, 1, 1, matrix.T).T
    return total


def _conjugated(s: Array, y: Array, last_s: Array, last_y: Array) -> tuple[Array, Array]:
    """Return a pair less its part along the last, where f is about quadratic over both.

    Its update then keeps the last pair's equation, as after an exact line search.
    """
    old, new, ahead, behind = dot(last_s, last_y), dot(s, y), dot(s, last_y), dot(y, last_s)
    is_symmetric = abs(ahead - behind) < _SKEW * math.sqrt(abs(old * new))
    if not (is_symmetric and 0 < ahead * behind < _DEPENDENT * old * new):
        return s, y
    return s - ahead / old * last_s, y - ahead / old * last_y


class LimitedSecant:
    """BFGS on the last pairs, in the compact form of Byrd, Nocedal and Schnabel."""

    def __init__(self, n: int) -> None:
        self.matrix: Matrix = Zero(n)
        # One slot is spare, so the matrix of the last point stays whole while this one is made.
        self._stored = StoredRows(2 * MEMORY + 2, n)
        """s and y of each pair in turn, as unit vectors."""
        self._products = np.zeros((2 * MEMORY + 2,) * 2)
        """Their [[S'S, L], [L', 0]], in the order of the rows."""
        self._diagonal = np.zeros(2 * MEMORY + 2)
        """Their −D, likewise."""
        self._pairs = 0
        self._last: tuple[Array, Array] | None = None

    def restart(self, hessian: Matrix) -> None:
        """A real Hessian does not fit this form, so the pairs stay."""

    def learn(self, s: Array, y: Array, error: float) -> None:
        """`error` bounds that of y. An update that it would dominate is skipped."""
        if self._last and not error:
            s, y = _conjugated(s, y, *self._last)
        length, change, curvature = norm(s), norm(y), dot(s, y)
        if not _SIGNAL * error < change < math.inf:
            return
        if self._pairs and not curvature > 0:
            y = _damped(s, y, self.matrix @ s)
            change, curvature = norm(y), dot(s, y)
        if not curvature > EPSILON * length * change:
            return
        k, stored = 2 * (self._pairs % (MEMORY + 1)), self._stored
        self._pairs, self._last = self._pairs + 1, (s, y)
        stored.replace(k, s, length)
        stored.replace(k + 1, y, change)
        used, cosine, ratio = stored.used, float(stored.gram[k, k + 1]), change / length
        products, diagonal, shift = self._products, self._diagonal, ratio / cosine
        products[k] = products[:, k] = stored.gram[k]
        products[k + 1] = products[:, k + 1] = 0.0
        diagonal[k], diagonal[k + 1] = 0.0, -cosine / ratio
        if self._pairs > MEMORY:
            # A huge entry gives the spare slot no weight in the inverse.
            spare = slice((k + 2) % used, (k + 2) % used + 2)
            products[spare], products[:, spare], diagonal[spare] = 0.0, 0.0, 1e100 / shift
        middle = products[:used, :used] / shift
        middle.ravel()[:: used + 1] += diagonal[:used]
        self.matrix = Compact(shift, stored, middle, stored.gram[:used, :used].copy())


class GrowingSecant:
    """The limited-memory form at first, and the dense one once the run has proved to be long.

    Only the first scales itself anew at each step, and so suits the directions that no step has
    taken yet. Only the second can learn an ill-conditioned Hessian.
    """

    def __init__(self, n: int) -> None:
        self._updates: DenseSecant | LimitedSecant = LimitedSecant(n)
        self._pairs: list[tuple[Array, Array, float]] = []
        self._n = n

    @property
    def matrix(self) -> Matrix:
        return self._updates.matrix

    def restart(self, hessian: Matrix) -> None:
        """Go on from a real Hessian."""
        if isinstance(hessian, np.ndarray):
            self._updates = DenseSecant(self._n)
            self._updates.restart(hessian)

    def learn(self, s: Array, y: Array, error: float) -> None:
        """`error` bounds that of y. An update that it would dominate is skipped."""
        self._updates.learn(s, y, error)
        if not isinstance(matrix := self._updates.matrix, Compact):
            return
        self._pairs.append((s, y, error))
        if len(self._pairs) >= _FIRST_PAIRS + _PAIRS_PER_VARIABLE * self._n:
            self._updates = dense = DenseSecant(self._n)
            dense.start_from(matrix.shift * np.eye(self._n))
            while self._pairs:
                dense.learn(*self._pairs.pop(0))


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


SecantMatrix = DenseSecant | LimitedSecant | GrowingSecant


def secant_for(n: int, units: Array | None, is_dear: bool = False) -> SecantMatrix:
    """Where each call is dear, the shorter first steps of a limited memory are worth their time."""
    if (n <= _ALWAYS_DENSE and not is_dear) or units is not None:
        return DenseSecant(n, units)
    return GrowingSecant(n) if n <= LARGEST_DENSE else LimitedSecant(n)
