"""A fit at one point: its residuals r and their Jacobian J.

With ψ the loss's derivative, which is r itself for a sum of squares, the gradient of f is J'ψ(r).
Its Hessian is J'WJ + Σ ψ(r_i) ∇²r_i, and Gauss-Newton's method keeps the first term (Nocedal and
Wright, Numerical Optimization, section 10.3).
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from .losses import Loss
from .matrices import (
    EPSILON,
    Array,
    Gram,
    Matrix,
    Operator,
    Sparse,
    column_squares,
    diagonal_of,
    norm,
    plus_diagonal,
)
from .region import Mask
from .squares import estimated_column_norms, gram, gram_factor, weighted, with_entries
from .subproblems.quadratic.choice import shifts_of

_ROUNDING = 20 * EPSILON
"""Rounding: a column of J errs by this share, from the user's formula and its QR factorization."""

_STEP_MARGIN, _COVARIANCE_MARGIN = 0.5, 2.0
"""Tuned. Times the columns' estimated errors, which are several times their true ones. A step may
try a direction for which no standard error can be given."""
_FORMED = 1e-11
"""Rounding: with a unit diagonal, a lower eigenvalue of a computed J'J has under three digits."""
_SPARSE_DAMPING = 40.0
"""Tuned. A damping of this times a column's error keeps a step along a flat direction within the
noise."""
_PIVOT_ROUNDING = 8 * EPSILON
"""Rounding: a sparse factorization errs by this share of the diagonal."""
_FLAT_DIRECTIONS = 30.0
"""Derived. So many flat directions are allowed for. Each seems to gain one residual's square or
less, and a rigid scene has seven."""
_CHEAP_FLOPS = 1e9  # Limit. A QR factorization of this size takes under a second.
_THREE_DIGITS = 1e3  # Derived. A singular value so far above its error gives a standard error.


class Linearization(NamedTuple):
    """r(x + s) ≈ r + J s."""

    residuals: Array
    jacobian: Any
    """An array, a SciPy sparse array or a `LinearOperator`."""
    loss: Loss
    column_errors: Array | None = None
    """Each column's error as a share of its norm, where J is less accurate than its rounding.

    It is 1 for a difference that vanished, and 0 for a variable that the bounds fix.
    """

    def gradient(self, residuals: Array | None = None) -> Array:
        """Return J'ψ(r): the gradient of f, or that of the model where it has these residuals."""
        influence = self.loss.influence(self.residuals if residuals is None else residuals)
        return np.asarray(self.jacobian.T @ influence, float)

    def gauss_newton_matrix(self) -> Matrix:
        """Return J'WJ, with the loss's weights W. It is multiplied out only where that is safe."""
        rows = weighted(with_entries(self.jacobian), self.loss.weights(self.residuals))
        errors = self._errors(_STEP_MARGIN)
        if isinstance(rows, np.ndarray) and len(rows) < rows.shape[1]:
            return _factored(rows, errors)
        formed = gram(rows)
        if isinstance(formed, Sparse):
            return self._made_definite(formed, errors)
        if isinstance(formed, Operator) or is_well_conditioned(formed, errors * errors):
            return formed
        return _factored(rows, errors)

    def careful_step(self, is_free: Mask) -> Array | None:
        """Return the least-squares step of a large J, without squaring its condition number.

        An operator gets LSMR. A sparse J gets the augmented system of Björck (Numerical Methods for
        Least Squares Problems, 1996, section 2.5), but only where J'J has lost its digits.
        """
        from scipy.sparse.linalg import aslinearoperator, lsmr, splu

        weights = self.loss.weights(self.residuals)
        rows, target = weighted(self.jacobian, weights), self.loss.influence(self.residuals)
        if weights is not None:
            target = np.divide(target, np.sqrt(weights), 0 * target, where=weights > 0)
        sizes = estimated_column_norms(rows)
        units = sparse.diags_array(is_free / np.where(sizes > 0, sizes, math.inf))
        if not sparse.issparse(rows):
            scaled = aslinearoperator(rows) @ aslinearoperator(units)
            found = lsmr(scaled, -target, atol=_FORMED, btol=_FORMED, conlim=0)[0]
            return np.asarray(units @ found)
        formed, (m, n) = gram(rows), rows.shape
        if not isinstance(formed, Sparse) or _is_definite(_with_share(formed, -_FORMED)):
            return None
        least, scaled = float(np.max(self._errors(_COVARIANCE_MARGIN))), rows @ units
        # These two blocks damp the step by least², and leave a condition number of 1 / least.
        blocks = [[least * sparse.eye_array(m), scaled], [scaled.T, -least * sparse.eye_array(n)]]
        system = splu(sparse.block_array(blocks, format="csc"))
        return np.asarray(units @ system.solve(np.r_[-target, np.zeros(n)])[m:])

    def information(self, largest_dense: int) -> Matrix:
        """Return J'J for the covariance, as its factor wherever that is needed or cheap."""
        jacobian, (m, n) = with_entries(self.jacobian), self.jacobian.shape
        if n > largest_dense or hasattr(jacobian, "matvec"):
            return gram(jacobian)
        errors = self._errors(_COVARIANCE_MARGIN)
        if m * n * n > _CHEAP_FLOPS:
            formed = gram(jacobian)
            if is_well_conditioned(formed, np.maximum(errors * errors, _THREE_DIGITS * _FORMED)):
                return formed
        return _factored(jacobian, errors)

    def residual_variance(self, parameters: int) -> float:
        """Return s² = ‖r‖² / (m − n), or its counterpart for a robust loss.

        That is K² ‖ψ‖² / (m − n) / mean(ψ′)², with K = 1 + (n / m) var(ψ′) / mean(ψ′)² (Huber,
        Robust Statistics, 1981, section 7.6).
        """
        influence, m = self.loss.influence(self.residuals), len(self.residuals)
        variance = float(influence @ influence) / (m - parameters)
        curvatures = self.loss.curvatures(self.residuals)
        if curvatures is None:
            return variance
        square = curvatures.mean() ** 2
        if not square:
            return math.inf
        return float(variance * (1 + parameters / m * curvatures.var() / square) ** 2 / square)

    def is_doubtful(self) -> bool:
        """Return whether J's errors may hide a direction of descent, or spoil a standard error."""
        errors, jacobian = self.column_errors, self.jacobian
        if errors is None or not errors.any():
            return False
        if errors.max() * _THREE_DIGITS >= 1:
            return True
        if not isinstance(jacobian, np.ndarray) or len(jacobian) < len(errors):
            return False
        free = errors > 0
        formed = gram(jacobian if free.all() else jacobian[:, free])
        return not is_well_conditioned(formed, (_THREE_DIGITS * errors[free]) ** 2)

    def _made_definite(self, matrix: Sparse, errors: Array | float) -> Matrix:
        """Return a sparse J'J, damped if it is singular. No sparse QR installs with pip.

        The errors of J give a flat direction a slope, which would draw long steps for no gain. So
        the damping is heavy, unless that would lose more decrease than they explain.
        """
        if _is_definite(_with_share(matrix, -errors * errors)):
            return matrix
        light = _with_share(matrix, _PIVOT_ROUNDING)
        if self.column_errors is None:
            return light
        heavy, gradient = _with_share(matrix, _SPARSE_DAMPING * errors), self.gradient()
        influence = self.loss.influence(self.residuals)
        explained = _FLAT_DIRECTIONS * float(influence @ influence) / len(influence)
        lost = _newton_decrement(light, gradient) - _newton_decrement(heavy, gradient)
        if not explained < lost < math.inf:
            return heavy
        return matrix if _is_definite(matrix) else light

    def _errors(self, margin: float) -> Array | float:
        """Return the shares within which a column counts as dependent on the others."""
        return _ROUNDING if self.column_errors is None else margin * self.column_errors + _ROUNDING


def _factored(rows: Any, shares: Array | float) -> Gram:
    factor = gram_factor(rows)
    return Gram(factor, shares * np.sqrt(column_squares(factor)))


def is_well_conditioned(matrix: Matrix, shares: Array | float = 0.0) -> bool:
    """Return whether a matrix may serve as it is, since it is safely positive definite.

    A dense one must stay so without these shares of its diagonal, and that which rounding spoils.
    One that is too dear to factor may serve, since Lanczos' method does not mind a singular one.
    """
    if isinstance(matrix, np.ndarray):
        lowered = matrix.copy()
        lowered.ravel()[:: len(matrix) + 1] *= 1 - _FORMED - shares
        return not lapack.dpotrf(lowered.T, 1, 0, 1)[1]
    return not isinstance(matrix, Gram) and _is_definite(matrix)


def _is_definite(matrix: Matrix) -> bool:
    shifts = shifts_of(matrix)
    return shifts is None or shifts.factor(0.0) is not None


def _newton_decrement(matrix: Matrix, gradient: Array) -> float:
    """Return g'H⁻¹g; infinity if H cannot be factored."""
    shifts = shifts_of(matrix)
    solve = shifts and shifts.factor(0.0)
    return float(gradient @ solve(gradient)) if solve else math.inf


def _with_share(matrix: Sparse, shares: Array | float) -> Matrix:
    """Return the matrix with these shares of its diagonal added. A zero there becomes tiny."""
    diagonal = diagonal_of(matrix)
    return plus_diagonal(matrix, np.where(diagonal, shares * diagonal, EPSILON**2 * diagonal.max()))


_SPLITTER = 2.0**27 + 1  # Derived. It parts a double into two halves of 26 bits.
_LOSS_ROUNDINGS = 8  # Rounding: the few operations of a robust loss round ψ so many times.
_BLOCK_ENTRIES = 2**16  # Measured. The temporary arrays of such a block stay in the cache.


def plain_rounding(linearization: Linearization, columns: Array) -> float:
    """Return a bound on the rounding of the plain sum, from the norms of J's columns."""
    influence = linearization.loss.influence(linearization.residuals)
    return (len(influence) + _LOSS_ROUNDINGS) * EPSILON * norm(columns) * norm(influence)


def accurate_gradient(linearization: Linearization) -> tuple[Array, float]:
    """Return J'ψ(r) and a bound on its error, for a J that has entries.

    Near a minimizer the terms of that sum cancel, and a plain sum may lose every digit. Here each
    product is split into its rounded value and its exact error (Dekker, Numer. Math. 18, 1971), and
    the leading bits of those values are summed without error (Rump, Ogita and Oishi, SIAM J. Sci.
    Comput. 31, 2008). What remains has about twice the digits of double precision.
    """
    r, jacobian, loss, _ = linearization
    influence, (m, n) = loss.influence(r), jacobian.shape
    sizes = np.asarray(abs(jacobian).T @ np.abs(influence))
    # Adding such a power of 2 rounds each term to a grid on which no partial sum needs rounding.
    grids = np.ldexp(1.0, np.frexp(sizes)[1] + 2)
    leading, rest = np.zeros(n), np.zeros(n)
    for first in range(0, m, count := max(1, _BLOCK_ENTRIES * m // max(jacobian.size, 1))):
        block = sparse.coo_array(jacobian[first : first + count])
        products, errors = _exact_products(block.data, influence[first + block.row])
        rounded = (grids[block.col] + products) - grids[block.col]
        leading += np.bincount(block.col, rounded, n)
        rest += np.bincount(block.col, (products - rounded) + errors, n)
    gradient = leading + rest
    bound = EPSILON * norm(gradient) + ((m + 2) * EPSILON) ** 2 * norm(grids[sizes > 0])
    if loss.rho != "linear":
        bound += _LOSS_ROUNDINGS * EPSILON * norm(sizes)
    return gradient, bound


def _exact_products(a: Array, b: Array) -> tuple[Array, Array]:
    """Return the rounded products, and what each lacks of the exact one."""
    (a_high, a_low), (b_high, b_low), products = _halves(a), _halves(b), a * b
    errors = ((a_high * b_high - products) + a_high * b_low + a_low * b_high) + a_low * b_low
    return products, errors


def _halves(values: Array) -> tuple[Any, Any]:
    scaled = _SPLITTER * values
    high = scaled - (scaled - values)
    return high, values - high
