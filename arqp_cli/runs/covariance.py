"""Invert a Hessian, or a fit's J'J, so that the result can be read as a covariance.

The matrix is scaled to a unit diagonal, and inverted through its eigenvalues; for a fit, those are
the squares of J's singular values. One that lies within its error counts as 0, and a parameter with
a share in its eigenvector is undetermined.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import OptimizeWarning
from scipy.sparse.linalg import LinearOperator, minres

from ..numerics.compact import submatrix
from ..numerics.matrices import Array, Gram, Matrix, frobenius, norm, to_dense
from ..numerics.region import Mask
from ..support.errors import ArqpWarning, warn
from ..support.text import variables_text

LARGEST_DENSE = 2000  # 32 MB. A larger inverse is an operator, as L-BFGS-B's is.
_SOLVE_TOLERANCE, _SOLVED = 1e-12, 1e-4  # What MINRES aims at; the residual that it must reach.
_ROUNDED = 1e-13
"""Rounding: entries that are sums of many terms err by this share of a unit diagonal."""
_MARGIN = 10.0  # Tuned. The curvature of a flat direction is known only in its order of size.
_FLAT = 1e-4  # Tuned. A run ends too near its minimizer to move an eigenvalue by more.
_NEGLIGIBLE = 0.1  # Tuned. Flat directions that add this share to a variance leave it determined.
_SVD_ROUNDING = 1e-14  # Rounding: each singular value errs by this share of the largest.


class CovarianceWarning(ArqpWarning, OptimizeWarning):  # type: ignore[misc]
    """A variance is infinite. Programs that were written for SciPy filter its own category."""


def safe_inverse(
    matrix: Matrix,
    name: str,
    fixed: Mask,
    error: float = 0.0,
    end: tuple[Array, Array] | None = None,
) -> Any:
    """Return the inverse, with zero rows and columns for the variables that equal bounds fix.

    A variable that only ends on a bound is as uncertain as any other, and adds to their errors.

    A parameter that the matrix does not determine gets an infinite variance, covariances of NaN,
    and a warning that calls the result `name`. `error` estimates the error in the matrix. `end` is
    the point and the gradient there, which tell how far from a minimizer the matrix was taken.
    """
    n, free = matrix.shape[0], ~fixed
    if free.any():
        matrix = submatrix(matrix, free)
    if n > LARGEST_DENSE:
        return operator(n, lambda v: _solved(matrix, free, v, name))
    inverse = np.zeros((n, n))
    if free.any() and isinstance(matrix, Gram):
        inverse[np.ix_(free, free)] = _inverse_from_factor(matrix, name)
    elif free.any():
        end = end and (end[0][free], end[1][free])
        inverse[np.ix_(free, free)] = _dense_inverse(to_dense(matrix), name, error, end)
    if (loose := np.isinf(inverse.diagonal())).any():
        singular = "Jacobian" if isinstance(matrix, Gram) else "Hessian"
        names = variables_text(np.flatnonzero(loose).tolist())
        message = f"the {singular} is singular within its error, so {names} cannot be "
        warn(f"{message}determined; {name} has an infinite variance there", CovarianceWarning)
    return inverse


def operator(n: int, product: Callable[[Array], Array]) -> Any:
    def apply(v: Array) -> Array:
        return product(np.ravel(v))

    return LinearOperator((n, n), apply, apply, dtype=float)


def _dense_inverse(dense: Array, name: str, error: float, end: tuple[Array, Array] | None) -> Array:
    if not np.isfinite(dense).all():
        warn(f"the Hessian is not finite, so {name} is NaN")
        return np.full(dense.shape, np.nan)
    # Parameters in unlike units must not pass for a singular matrix.
    scale = 1 / np.sqrt(np.where(dense.diagonal() == 0, 1.0, np.abs(dense.diagonal())))
    values, vectors = np.linalg.eigh(dense * scale * scale[:, None])
    relative_error = max(_ROUNDED * len(dense), error / (frobenius(dense) or 1.0))
    shares, uncertainty = vectors**2, np.full(len(dense), relative_error)
    if end:
        # Beside a curved valley of minimizers, the flat direction has a curvature of about
        # ‖g‖ / ‖x‖, with either sign.
        size, gradient_size = (np.sqrt(v**2 @ shares) for v in (end[0] / scale, end[1] * scale))
        uncertainty += np.fmin(_FLAT, _MARGIN * gradient_size / np.where(size > 0, size, np.inf))
    if (values < -np.maximum(uncertainty, _FLAT)).any():
        warn(f"the Hessian is not positive definite, so {name} is no covariance")
        flat = np.abs(values) <= uncertainty
    else:
        flat = values <= uncertainty
    least = np.maximum(np.abs(values), relative_error)
    return _without_flat(vectors, np.where(flat, least, values), flat) * scale * scale[:, None]


def _inverse_from_factor(matrix: Gram, name: str) -> Array:
    if not np.isfinite(matrix.rows).all():
        warn(f"the Jacobian is not finite, so {name} is NaN")
        return np.full(matrix.shape, np.nan)
    sizes = np.array([norm(column) or 1.0 for column in matrix.rows.T])
    _, singular, vectors = np.linalg.svd(matrix.rows / sizes)
    values = np.zeros(matrix.n)
    values[: len(singular)] = singular**2
    # Errors E in the columns change the singular value of the vector v by about ‖E v‖.
    uncertainty = vectors**2 @ (matrix.errors / sizes) ** 2 + (_SVD_ROUNDING * singular[0]) ** 2
    flat = values <= uncertainty
    values = np.where(flat, np.maximum(uncertainty, _SVD_ROUNDING**2), values)
    return np.asarray(_without_flat(vectors.T, values, flat) / sizes / sizes[:, None])


def _without_flat(vectors: Array, values: Array, flat: Mask) -> Array:
    """The inverse from the other eigenvalues, but infinite where the flat ones would matter."""
    inverse: Array = (vectors[:, ~flat] / values[~flat]) @ vectors[:, ~flat].T
    left_out = vectors[:, flat] ** 2 @ (1 / values[flat])
    loose = left_out > _NEGLIGIBLE * np.abs(inverse.diagonal())
    inverse[loose], inverse[:, loose] = np.nan, np.nan
    inverse[loose, loose] = np.inf
    return inverse


def _solved(matrix: Matrix, free: Mask, v: Array, name: str) -> Array:
    found, part = np.zeros(len(v)), v[free]
    if part.any():
        forward = operator(len(part), lambda u: matrix @ u)
        found[free] = minres(forward, part, rtol=_SOLVE_TOLERANCE)[0]
        if not norm(forward @ found[free] - part) <= _SOLVED * norm(part):
            warn(f"the Hessian is singular or nearly so along this vector, so {name} gives NaN")
            found[free] = np.nan
    return found
