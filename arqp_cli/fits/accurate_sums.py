"""J'ψ(r) with a bound on its rounding, for a gradient on which a proof is to rest.

Near a minimizer the terms of that sum cancel, and a plain sum may lose every digit. Here each
product is split into its rounded value and its exact error (Dekker, Numer. Math. 18, 1971), and the
leading bits of those values are summed without error (Rump, Ogita and Oishi, SIAM J. Sci. Comput.
31, 2008). What remains has about twice the digits of double precision.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from ..taylor.matrices import EPSILON, Array, norm
from .linearization import Linearization

_SPLITTER = 2.0**27 + 1  # Derived. It parts a double into two halves of 26 bits.
_LOSS_ROUNDINGS = 8  # Rounding: of ψ, in the few operations of a robust loss.
_BLOCK_ENTRIES = 2**16  # Measured. The temporary arrays of such a block stay in the cache.


def plain_rounding(linearization: Linearization, columns: Array) -> float:
    """Return a bound on the rounding of the plain sum, from the norms of J's columns."""
    influence = linearization.loss.influence(linearization.residuals)
    return (len(influence) + _LOSS_ROUNDINGS) * EPSILON * norm(columns) * norm(influence)


def accurate_gradient(linearization: Linearization) -> tuple[Array, float]:
    """Return J'ψ(r) and a bound on its error, for a J that has entries."""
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
