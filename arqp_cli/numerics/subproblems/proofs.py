"""Proofs that φ_j^δ ≤ ε δ^j / j!. The word `proved` rests on this module alone.

Given the oracle's values and error bounds, a True from here holds in exact arithmetic. Callers
may pass any hint, such as a multiplier or an axis to split: a poor one can only lose the proof.
Scalars are rational numbers. For arrays, a sum of k products errs by at most k EPSILON times the
sum of their sizes (Higham, Accuracy and Stability of Numerical Algorithms, chapter 3). That is
twice the unit roundoff, and the spare half covers the rounding of the bounds themselves.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from fractions import Fraction
from functools import cache
from math import comb, factorial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from ..matrices import EPSILON, Array, Sparse, norm, signed_rows
from ..tensors import DenseTensor, Tensor

_UNDERFLOW = 1e-320  # Rounding: this exceeds the absolute error of any one product that underflows.
_INFLATION = 1 + 1e-6
"""Rounding: this covers the relative error of a sum of up to 1e9 terms of one sign."""


def gradient_within(gradient: Array, error: float, eps: float) -> bool:
    """Order 1, on any radius: ‖g‖ + error ≤ ε."""
    size = (norm(gradient) + error) * (1 + (len(gradient) + 4) * EPSILON)
    return size == 0 or size + _UNDERFLOW <= eps


def level(eps: float, radius: float, j: int, errors: Sequence[float]) -> Fraction:
    """ε δ^j / j!, less what errors of these sizes in orders 1, 2, … can add to a decrement."""
    return Fraction(eps) * Fraction(radius) ** j / factorial(j) - _series(errors, radius, 1)


def curvature_loss(norms: Sequence[float], radius: float) -> Fraction:
    """The c with |Σ T_i[d]^i / i!| ≤ c ‖d‖² / 2 on the ball, for norms of orders 2, 3, …"""
    return 2 * _series(norms, radius, 2) / Fraction(radius) ** 2


def _series(sizes: Sequence[float], radius: float, first: int) -> Fraction:
    terms = ((i, Fraction(size)) for i, size in enumerate(sizes, first) if size)
    return sum((size * Fraction(radius) ** i / factorial(i) for i, size in terms), Fraction(0))


def quadratic_within(
    gradient: Array,
    hessian: Array | Sparse,
    radius: float,
    limit: Fraction,
    split: float,
    loss: Fraction,
    weight: Fraction = Fraction(1),
) -> bool:
    """Whether −g'd − ½ d'(weight H − loss I)d ≤ limit wherever ‖d‖ ≤ radius.

    For λ ≥ 0, it does if [[weight H + (λ − loss) I, g], [g', 2 limit − λ radius²]] is positive
    definite, since λ (radius² − ‖d‖²) ≥ 0 there. `split` is λ radius² as a share of 2 limit.
    """
    if not (limit > 0 and weight > 0 and 0 <= split < 1):
        return False
    shift = (2 * limit * Fraction(split) / Fraction(radius) ** 2 - loss) / weight
    corner = 2 * limit * (1 - Fraction(split)) * weight
    return positive_definite(hessian, _below(shift), gradient, _below(corner))


def _below(number: Fraction) -> float:
    try:
        return math.nextafter(float(number), -math.inf)
    except OverflowError:
        return -math.inf


def positive_definite(
    matrix: Array | Sparse, shift: float, border: Array | None = None, corner: float = 1.0
) -> bool:
    """Whether [[matrix + shift I, border], [border', corner]] is positive definite.

    A computed L D L' is the exact factorization of K + Δ, with |Δ| ≤ k EPSILON |L||D||L'| in a
    row of k terms. So lower K's diagonal by more than Δ can raise it, and the signs of D hold for
    K itself (Rump, Verification of positive definiteness, BIT 46, 2006).
    """
    n = matrix.shape[0]
    border = np.zeros(n) if border is None else border
    if isinstance(matrix, Sparse):
        return _inertia_holds(*_bordered_sparse(matrix, shift, border, corner))
    whole = np.empty((n + 1, n + 1))
    whole[:n, :n], whole[n, :n], whole[:n, n], whole[n, n] = matrix, border, border, corner
    diagonal = whole.diagonal().copy()
    diagonal[:n] = np.nextafter(diagonal[:n] + shift, -np.inf)
    if not (diagonal.min() > 0 and np.isfinite(whole).all()):
        return False
    # Rounding may have left the two triangles unequal, and only one is factored.
    if (skew := np.abs(whole - whole.T)).any():
        root = np.sqrt(diagonal)
        diagonal = np.nextafter(diagonal - root * (skew @ (1 / root)), -np.inf)
    # For Cholesky's method |L||L'| ≤ √(K_ii K_jj), which gives a bound before factoring.
    size = (n + 1) * (n + 5)
    margin = size * (EPSILON * diagonal + _UNDERFLOW * (1 + diagonal.max()))
    return bool(_factored(whole, diagonal - margin)) or _inertia_holds(whole, diagonal, 0)


def _inertia_holds(matrix: Any, diagonal: Array, negative: int) -> bool:
    """Whether all but `negative` eigenvalues are positive, with Δ bounded from the factors."""
    margin = np.zeros(len(diagonal))
    for _ in range(2):
        factors = _factored(matrix, np.nextafter(diagonal - margin, -np.inf))
        if not factors or (factors[1] <= 0).sum() > negative:
            return False
        lower, pivots, order = abs(factors[0]), np.abs(factors[1]), factors[2]
        # For any positive r, a matrix with |Δ| ≤ B lies below diag(r ∘ B (1 / r)).
        root = np.sqrt((lower * lower) @ pivots)
        spread = root * (lower @ (pivots * (lower.T @ (1 / root))))
        needed = np.empty(len(root))
        needed[order] = ((lower != 0).sum(axis=1) + 4) * EPSILON * spread
        needed += len(root) ** 2 * _UNDERFLOW * (1 + root.max() ** 2)
        if (needed <= margin).all():
            return True
        margin = 1.5 * needed
    return False


def _factored(matrix: Any, diagonal: Array) -> tuple[Any, Array, Any] | None:
    """L, D and the order of the rows, for `matrix` with this diagonal in place of its own."""
    if isinstance(matrix, np.ndarray):
        np.fill_diagonal(matrix, diagonal)
        lower, failed = lapack.dpotrf(matrix, lower=1)
        usable = not failed and np.isfinite(lower).all()
        return (lower, np.ones(len(lower)), slice(None)) if usable else None
    import qdldl

    if not diagonal.all():
        return None
    upper = sparse.csc_matrix(sparse.triu(matrix, 1) + sparse.diags_array(diagonal))
    try:
        lower, pivots, order = qdldl.Solver(upper, upper=True).factors()
    except (RuntimeError, ValueError):
        return None
    lower = sparse.csr_array(lower + sparse.eye_array(len(pivots)))
    usable = np.isfinite(lower.data).all() and np.isfinite(pivots).all() and pivots.all()
    return (lower, pivots, order) if usable else None


def _bordered_sparse(
    matrix: Sparse, shift: float, border: Array, corner: float
) -> tuple[Any, Array, int]:
    """Write the low-rank part as R' diag(signs) R, and move R into the border.

    With −signs on the new diagonal, the Schur complement is the matrix in question. That is
    positive definite if the whole has only the negative eigenvalues that −signs brings.
    """
    mix, signs = signed_rows(matrix)
    rows, sizes, rounding = (
        mix @ matrix.factor,
        np.abs(matrix.factor),
        (len(mix) + len(matrix.core) + 2) * EPSILON,
    )
    misfit = np.abs(matrix.core - (mix.T * signs) @ mix)
    misfit = np.maximum(misfit, misfit.T) * _INFLATION + 2 * rounding * np.abs(mix.T) @ np.abs(mix)
    lost = sizes.T @ (misfit @ sizes.sum(axis=1)) + abs(matrix.csr - matrix.csr.T).sum(axis=1)
    own = np.nextafter(matrix.data[matrix.pattern.diagonal] + shift, -np.inf)
    diagonal = np.concatenate([np.nextafter(own - _INFLATION * lost, -np.inf), -signs, [corner]])
    top = sparse.hstack([matrix.csr, sparse.csr_array(np.vstack([rows, border]).T)], format="csr")
    top.resize((len(diagonal), len(diagonal)))
    return top, diagonal, int((signs > 0).sum())


def diagonal_minorant(matrix: Sparse) -> Sparse:
    """A matrix below this one whose sparse part is diagonal, by Gershgorin's discs."""
    off = abs(matrix.csr - sparse.diags_array(own := matrix.data[matrix.pattern.diagonal]))
    radii = 0.5 * (off.sum(axis=0) + off.sum(axis=1)) * (1 + (np.diff(off.indptr) + 4) * EPSILON)
    data = np.zeros_like(matrix.data)
    data[matrix.pattern.diagonal] = np.nextafter(own - radii, -np.inf)
    return Sparse(matrix.pattern, data, matrix.factor, matrix.core)


def tensor_norm(tensor: Tensor) -> float:
    """An N with |T[d]^i| ≤ N ‖d‖^i. For entries, it is the norm of their unfolding to a matrix."""
    size = tensor.norm_bound() * _INFLATION
    if not isinstance(tensor, DenseTensor):
        # Such a bound is a sum of terms of one sign.
        return size if size < math.inf else math.inf
    if not 0 < size < math.inf:
        return math.inf if size else 0.0
    unfolded = tensor.entries.reshape(tensor.n, -1) / size
    rounding = (unfolded.shape[1] + 4) * EPSILON * norm(unfolded.ravel()) ** 2
    fits = positive_definite(-(unfolded @ unfolded.T), 1 - EPSILON - rounding)
    return size if fits else math.inf


def relative_norm(tensor: DenseTensor, hessian: Array) -> float:
    """An N with |T[d]^i| ≤ N d'Hd ‖d‖^(i−2), which unlike ‖T‖ / λ_min survives bad scaling.

    Put d = X y in two of T's places, for any X with X'HX near I. Then ‖y‖² is near d'Hd.
    """
    lower, failed = lapack.dpotrf(hessian, lower=1)
    inverse = lapack.dtrtri(lower, lower=1)[0]

    def turned(entries: Array) -> tuple[Array, float]:
        sizes = np.abs(inverse) @ np.abs(entries) @ np.abs(inverse.T)
        return inverse @ entries @ inverse.T, (2 * tensor.n + 2) * EPSILON * norm(sizes.ravel())

    unit, rounding_error = turned(hessian)
    kept = 1 - _INFLATION * (norm((unit - np.eye(tensor.n)).ravel()) + rounding_error)
    entries, rounding_error = turned(tensor.entries)
    if failed or not kept > 0.5 or not rounding_error < math.inf:
        return math.inf
    return _INFLATION * (tensor_norm(DenseTensor(entries)) + rounding_error) / kept


class Boxes:
    """An upper bound on ΔT over a ball, from Bernstein coefficients on boxes that cover it.

    On a box, a polynomial lies below its largest coefficient. The variables are y, with
    d = basis y, and the ball ‖y‖ ≤ 1 covers ‖d‖ ≤ radius.
    """

    def __init__(self, derivatives: Sequence[Array], radius: float, axes: Array) -> None:
        """`axes` should be nearly orthogonal."""
        n, self.degree = len(axes), len(derivatives)
        skew = norm((axes.T @ axes - np.eye(n)).ravel()) + 4 * n * n * EPSILON
        self.basis = radius * (1 + 2 * skew) * axes
        self.monomials = np.zeros((self.degree + 1,) * n)
        self._size = 0.0 if skew < 0.5 else math.inf
        for order, entries in enumerate(derivatives, start=1):
            sizes = np.abs(entries)
            for _ in range(order):
                entries = np.tensordot(entries, self.basis, axes=(0, 0))
                sizes = np.tensordot(sizes, np.abs(self.basis), axes=(0, 0))
            places = np.indices(entries.shape).reshape(order, -1)
            powers = tuple((places == i).sum(axis=0) for i in range(n))
            np.add.at(self.monomials, powers, -entries.ravel() / factorial(order))
            self._size += float(sizes.sum()) / factorial(order)
        coefficients = self.monomials
        for _ in range(n):
            coefficients = np.tensordot(coefficients, _matrices(self.degree)[0], axes=(0, 1))
        self.coefficients, self.low, self.high = (
            coefficients[None],
            -np.ones((1, n)),
            np.ones((1, n)),
        )
        # Both matrices have entries of at most 1, so no coefficient ever exceeds `_size`.
        self._operations = n * (2 * self.degree + 4) + min(n**self.degree, factorial(self.degree))
        self._settled = 0.0
        self.bound = math.inf

    @property
    def rounding(self) -> float:
        return self._operations * (EPSILON * self._size + _UNDERFLOW)

    def settle(self, enough: float, multiplier: float) -> None:
        """Update `bound`, and drop the boxes that lie below `enough`."""
        count, n = self.low.shape
        bounds = self.coefficients.reshape(count, -1).max(axis=1)
        if multiplier > 0:
            # Inside the ball, adding μ(1 − ‖y‖²) only raises the polynomial.
            lifted = self.coefficients + multiplier * self._slack()
            rounding_error = 20 * n * EPSILON * multiplier
            bounds = np.minimum(bounds, lifted.reshape(count, -1).max(axis=1) + rounding_error)
        bounds = np.nan_to_num(bounds + self.rounding, nan=math.inf, posinf=math.inf)
        self.bound = max(self._settled, float(bounds.max()))
        self._settled = max(self._settled, float(bounds[bounds <= enough].max(initial=0.0)))
        self._keep(bounds > enough)

    def split(self, axes: Any) -> bool:
        """Halve box k along axes[k]. False, and no change, once a midpoint would be rounded."""
        if (self.high - self.low).min() < 2.0**-50:
            return False
        left, pieces = _matrices(self.degree)[1], []
        for axis in np.unique(axes):
            chosen = axes == axis
            for side, matrix in enumerate((left, left[::-1, ::-1])):
                ends = [self.low[chosen], self.high[chosen]]
                ends[1 - side][:, axis] = (ends[0][:, axis] + ends[1][:, axis]) / 2
                half = np.tensordot(self.coefficients[chosen], matrix, axes=(1 + axis, 1))
                pieces.append((np.moveaxis(half, -1, 1 + axis), *ends))
        self.coefficients, self.low, self.high = map(np.concatenate, zip(*pieces, strict=True))
        self._operations += self.degree + 1
        self._keep((np.clip(0.0, self.low, self.high) ** 2).sum(axis=1) <= _INFLATION)
        self.bound = self.bound if len(self.low) else self._settled
        return True

    def _keep(self, chosen: Any) -> None:
        self.coefficients = self.coefficients[chosen]
        self.low, self.high = self.low[chosen], self.high[chosen]

    def _slack(self) -> Array:
        """The Bernstein coefficients of 1 − ‖y‖² on each box."""
        (count, n), m, i = self.low.shape, self.degree, np.arange(self.degree + 1)
        total = np.ones((count,) + (1,) * n)
        for axis in range(n):
            a, width = self.low[:, axis, None], (self.high - self.low)[:, axis, None]
            square = a * a + 2 * a * width * i / m + width**2 * i * (i - 1) / (m * (m - 1))
            total = total - square.reshape((count,) + (1,) * axis + (-1,) + (1,) * (n - axis - 1))
        return total


@cache
def _matrices(degree: int) -> tuple[Array, Array]:
    """From powers to the Bernstein basis on [−1, 1]; and from an interval to its left half."""
    span = range(degree + 1)

    def coefficient(i: int, k: int) -> float:
        """The mean product of k out of i ones and degree − i minus ones."""
        terms = (comb(i, j) * comb(degree - i, k - j) * (-1) ** (k - j) for j in range(k + 1))
        return sum(terms) / comb(degree, k)

    halving = [[comb(i, j) / 2.0**i for j in span] for i in span]
    return np.array([[coefficient(i, k) for k in span] for i in span]), np.array(halving)
