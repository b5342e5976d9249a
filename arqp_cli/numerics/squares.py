"""A sum of squares ½‖r‖², and the matrix J'J that comes free with its gradient.

The gradient is J'r, and the Hessian is J'J + Σ r_i ∇²r_i. Gauss-Newton's method drops the sum
(Nocedal and Wright, Numerical Optimization, section 10.3).
"""

from __future__ import annotations

import math
from functools import cache
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from .matrices import (
    DENSE_SIZE,
    Array,
    Matrix,
    Operator,
    column_squares,
    from_scipy,
    from_whole,
    plus_low_rank,
    probe,
)

MOST_WIDE_ROWS = 20
"""Tuned. So many rows may stay out of a sparse product. Each costs a solve for each
factorization."""
PANEL = 32
"""Customary. LAPACK's QR reflects so many columns at a time."""
_SAMPLES = 8  # Derived. So many put a column's norm too low by a factor of 3 once in 1,000.
_OPERATOR_ENTRIES = 2**22  # Limit. So many entries take 32 MB.
_BLOCK_ENTRIES = 2**15  # Measured. A block of this size stays in the processor's cache.


def with_entries(jacobian: Any) -> Any:
    """J as it is; but a small `LinearOperator` as an array, whose columns can be scaled."""
    if isinstance(jacobian, np.ndarray) or not hasattr(jacobian, "matvec"):
        return jacobian
    m, n = jacobian.shape
    if n > DENSE_SIZE or m * n > _OPERATOR_ENTRIES:
        return jacobian
    return np.array([jacobian @ unit for unit in np.eye(n)], float).T


def weighted(jacobian: Any, weights: Array | None) -> Any:
    """√diag(weights) J, for an array, a SciPy sparse array or a `LinearOperator`."""
    if weights is None:
        return jacobian
    if isinstance(jacobian, np.ndarray):
        return np.sqrt(weights)[:, None] * jacobian
    roots = sparse.diags_array(np.sqrt(weights))
    if sparse.issparse(jacobian):
        return roots @ jacobian
    from scipy.sparse.linalg import aslinearoperator

    return aslinearoperator(roots) @ aslinearoperator(jacobian)


def column_norms(jacobian: Any) -> Array | None:
    """The norm of each column; None for a `LinearOperator`."""
    if isinstance(jacobian, np.ndarray):
        return np.sqrt(column_squares(jacobian))
    if not sparse.issparse(jacobian):
        return None
    return np.sqrt(np.ravel(jacobian.multiply(jacobian).sum(axis=0)))


def estimated_column_norms(jacobian: Any) -> Array:
    """The same, but an operator's come from J'z for a few random z, within a factor of about 2."""
    found, m = column_norms(jacobian), jacobian.shape[0]
    if found is not None:
        return found
    samples = np.array([jacobian.T @ probe(m, seed) for seed in range(_SAMPLES)], float)
    return np.asarray(np.sqrt(column_squares(samples) * m / _SAMPLES))


def gram(jacobian: Any) -> Matrix:
    """J'J, multiplied out where J has entries."""
    if isinstance(jacobian, np.ndarray):
        product: Array = jacobian.T.dot(jacobian)
        return product
    n = jacobian.shape[1]
    if not sparse.issparse(jacobian):
        found = Operator(n, lambda v: jacobian.T @ (jacobian @ v))
        found.diagonal = cache(lambda: estimated_column_norms(jacobian) ** 2)
        return found
    rows = sparse.csr_array(jacobian)
    if n <= DENSE_SIZE:
        return np.asarray((rows.T @ rows).toarray())
    # A row with more than √(all entries) of them would alone outweigh J in the product.
    wide = np.diff(rows.indptr) > math.sqrt(rows.nnz + n)
    if not 0 < wide.sum() <= MOST_WIDE_ROWS:
        return _sparse_gram(rows)
    return plus_low_rank(_sparse_gram(rows[~wide]), rows[wide].toarray(), np.eye(wide.sum()))


def _sparse_gram(rows: Any) -> Matrix:
    # The product comes by columns, and the change to rows sorts it in linear time.
    product = sparse.csr_array(rows.T @ rows)
    is_whole = product.has_canonical_format and product.diagonal().all()
    return from_whole(product) if is_whole else from_scipy(product)


def gram_factor(jacobian: Any) -> Array:
    """A dense R with R'R = J'J and at most n rows, by Householder's QR of one block after another.

    Each of its columns is as accurate as that of J, whatever their sizes and condition.
    """
    m, n = jacobian.shape
    if m <= n:
        return _dense(jacobian)
    factor, block = np.zeros((n, n), order="F"), max(n, _BLOCK_ENTRIES // n)
    for first in range(0, m, block):
        factor = lapack.dtpqrt(0, min(n, PANEL), factor, _dense(jacobian[first : first + block]))[0]
    return factor


def _dense(rows: Any) -> Array:
    return np.asarray(rows.toarray() if sparse.issparse(rows) else rows)
