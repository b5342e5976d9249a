"""Put a structure together from what a SIF file, or a translation of one, declares."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..limits import INFINITE_BOUND
from ..taylor.matrices import Array, Indices
from .expressions import Formula
from .structure import Family, Structure

_PRODUCT = Formula((("var", 0), ("var", 1), ("mul", 0, 1)), None)


class ElementBlock(NamedTuple):
    """The elements of one type. Both arrays have a column for each element."""

    formula: Formula
    variables: Indices
    parameters: Array


def with_infinities(lower: Array, upper: Array) -> tuple[Array, Array]:
    """CUTEst's bounds, with infinity for its large number."""
    return (
        np.where(lower <= -INFINITE_BOUND, -np.inf, lower),
        np.where(upper >= INFINITE_BOUND, np.inf, upper),
    )


def built(
    start_and_bounds: tuple[Array, Array, Array],
    blocks: Sequence[ElementBlock],
    groups: Sequence[Family],
    *,
    linear: Any,
    constant: Array,
    weights: Any,
    scale: Array,
    quadratic: Any = None,
) -> Structure:
    """The groups' arrays are in the order of `groups`, and the weights' columns in that of
    `blocks`. `quadratic` is the H of a further term ½ x'Hx."""
    x0, *bounds = start_and_bounds
    lower, upper = with_infinities(*bounds)
    n = len(x0)
    if quadratic is not None:
        # It becomes one more group, of products of two variables.
        terms = sparse.coo_array(quadratic)
        blocks = [
            *blocks,
            ElementBlock(_PRODUCT, np.array([terms.row, terms.col]), np.empty((0, terms.nnz))),
        ]
        weights = sparse.block_diag([weights, sparse.csr_array(0.5 * terms.data[None])])
        linear = sparse.vstack([linear, sparse.csr_array((1, n))])
        scale, constant = np.append(scale, 1.0), np.append(constant, 0.0)
    families, slots = [], [sparse.csr_array((0, n))]
    for formula, variables, parameters in blocks:
        parts = np.ones(variables.size), variables.ravel(), np.arange(variables.size + 1)
        picked = sparse.csr_array(parts, shape=(variables.size, n))
        if formula.internal is not None:
            picked = (
                sparse.kron(formula.internal, sparse.eye_array(variables.shape[1]), "csr") @ picked
            )
        arity = len(variables if formula.internal is None else formula.internal)
        families.append(Family(formula.nodes, arity, parameters))
        slots.append(picked)
    internal = sparse.csr_array(sparse.vstack(slots))
    return Structure(
        x0=x0,
        lower=lower,
        upper=upper,
        elements=tuple(families),
        internal=internal,
        offset=np.zeros(internal.shape[0]),
        groups=tuple(groups),
        linear=sparse.csr_array(linear),
        constant=constant,
        weights=sparse.csr_array(weights),
        scale=scale,
    )
