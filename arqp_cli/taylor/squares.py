"""A sum of squares ½‖r‖², and the matrix J'J that comes free with its gradient.

The gradient is J'r, and the Hessian is J'J + Σ r_i ∇²r_i. Gauss-Newton's method drops the sum
(Nocedal and Wright, Numerical Optimization, section 10.3).
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy import sparse

from .matrices import DENSE_SIZE, Array, Matrix, Operator, from_scipy, plus_low_rank

MOST_WIDE_ROWS = 20
"""Tuned. Rows kept out of a sparse product. Each costs a solve for each factorization."""


def gram(jacobian: Any, weights: Array | None = None) -> Matrix:
    """J' diag(weights) J, for an array, a SciPy sparse array or a `LinearOperator`."""
    m, n = jacobian.shape
    roots = np.ones(m) if weights is None else np.sqrt(weights)
    if isinstance(jacobian, np.ndarray):
        rows = jacobian if weights is None else roots[:, None] * jacobian
        return np.asarray(rows.T @ rows)
    if not sparse.issparse(jacobian):
        return Operator(n, lambda v: jacobian.T @ (roots * roots * (jacobian @ v)))
    rows = sparse.csr_array(jacobian if weights is None else sparse.diags_array(roots) @ jacobian)
    if n <= DENSE_SIZE:
        return np.asarray((rows.T @ rows).toarray())
    # A row with more than √(all entries) of them would alone outweigh J in the product.
    wide = np.diff(rows.indptr) > math.sqrt(rows.nnz + n)
    if not 0 < wide.sum() <= MOST_WIDE_ROWS:
        return from_scipy(rows.T @ rows)
    narrow = rows[~wide]
    return plus_low_rank(from_scipy(narrow.T @ narrow), rows[wide].toarray(), np.eye(wide.sum()))
