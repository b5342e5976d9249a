"""The curvature of f at a run's last point, measured in units that f itself shows.

A secant matrix keeps its first curvature wherever no step has gone, and a symmetric start keeps
every step in a subspace. So the final check takes the user's Hessian, or else differences of the
gradient or of f. In few variables it measures every direction. In many it takes the Krylov spaces
of the gradient and of a random vector, as in a truncated Newton method (Nocedal and Wright,
Numerical Optimization, section 7.1).
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ..numerics.accuracy import Estimate
from ..numerics.matrices import (
    EPSILON,
    Array,
    Gram,
    Matrix,
    column_squares,
    known_diagonal,
    norm,
    probe,
    to_dense,
)
from ..numerics.region import Mask
from .nearby import Line, Nearby

AT_ORIGIN = 1e-8  # Tuned. Where all of x has always been 0, the intervals start this much shorter.
_MARGIN = 5.0  # Tuned. An eigenvalue is trusted if it is this many times its estimated error.
_SPANNED = 1e-4  # Derived. A smaller share of a new Krylov vector is within the products' errors.
_MOST_DIRECTIONS = 6  # Limit. So many doubtful eigenvectors are searched, and as many mixtures.
_LARGEST_DENSE = 300  # Limit. Up to this size, all eigenvalues of a matrix take milliseconds.


class Curvature(NamedTuple):
    """f(x + D t) ≈ f(x) + Σ slope_i t_i + ½ Σ value_i t_i², for the columns D of `directions`."""

    directions: Array
    slopes: Array
    values: Array
    errors: Array
    """The estimated error of each value."""
    stiffness: Array
    """About √|H_ii|, for each variable."""
    hessian: Estimate | None = None
    """The whole Hessian, if that was measured, with the error as a share of its diagonal."""

    @property
    def is_trusted(self) -> Mask:
        """The directions along which the curvature is surely positive."""
        return self.values > _MARGIN * self.errors

    def newton(self, errors: Array | float = 0.0) -> tuple[Array, float]:
        """Return Newton's step, and its decrement if each entry of the gradient may err by so much.

        A doubtful curvature is taken at its largest.
        """
        values = np.where(self.is_trusted, self.values, np.abs(self.values) + _MARGIN * self.errors)
        slopes = np.abs(self.slopes) + np.sqrt(column_squares((self.directions.T * errors).T))
        return self.directions @ (-self.slopes / values), float(slopes @ (slopes / values)) / 2

    def along_axes(self, near: Nearby, chosen: Mask) -> Curvature:
        """Return the first of these variables as doubtful directions, each in its own unit."""
        places = np.flatnonzero(chosen)[:_MOST_DIRECTIONS]
        units = np.where(self.stiffness > 0, 1 / self.stiffness, AT_ORIGIN * near.sizes)
        directions, zeros = np.zeros((len(units), len(places))), np.zeros(len(places))
        directions[places, range(len(places))] = units[places]
        return Curvature(directions, zeros, zeros, zeros + 1, self.stiffness)


def of_matrix(near: Nearby, matrix: Matrix, level: float, depth: int) -> Curvature:
    """Return the curvature of a matrix that is at hand."""
    n, diagonal = len(near.x), known_diagonal(matrix)
    is_free = free_variables(near, near.gradient, level)
    if n <= (2 * depth if diagonal is None else _LARGEST_DENSE):
        whole = to_dense(matrix) * near.sizes * near.sizes[:, None]
        noise = np.zeros(n)
        if isinstance(matrix, Gram):
            noise = (matrix.errors * near.sizes) ** 2
        return in_full(near.sizes, near.gradient * near.sizes, whole, noise, n * EPSILON, is_free)
    units = near.sizes
    if diagonal is not None and diagonal.any():
        units = np.where(diagonal, np.abs(diagonal), np.abs(diagonal).max()) ** -0.5
    units = units * is_free
    return in_krylov_spaces(
        near, units, near.gradient * units, lambda t: units * (matrix @ (units * t)), 0.0, depth
    )


def free_variables(near: Nearby, gradient: Array, level: float) -> Mask:
    """Return a mask without the variables that have next to nothing to gain before a bound."""
    down, up = near.region.rooms(near.x)
    gain = np.abs(gradient) * np.where(gradient > 0, down, up)
    is_held = (gradient != 0) & (gain <= level / len(gradient))
    return np.asarray(~is_held & near.is_loose)


def _eigen(matrix: Array) -> tuple[Array, Array]:
    """Return the eigenvalues and their vectors. An overflow leaves NaN, which passes no test."""
    if np.isfinite(matrix).all():
        return np.linalg.eigh(matrix)
    return np.full(len(matrix), math.nan), np.eye(len(matrix))


def in_full(
    steps: Array, slopes: Array, matrix: Array, noise: Array, truncation: float, is_free: Mask
) -> Curvature:
    """Diagonalize a matrix that is given in the units `steps`, once it has a unit diagonal."""
    diagonal = np.abs(matrix.diagonal())
    # A variable without curvature of its own takes its unit from its coupling with the others.
    coupled = np.nan_to_num(matrix * (matrix / np.maximum(diagonal, np.abs(matrix)))).max(axis=1)
    heights = np.maximum(coupled, noise)
    scale = np.where(heights > 0, heights, heights.max() or 1.0) ** -0.5
    shares = np.where(heights > 0, noise * scale * scale, 1.0) + truncation
    values, vectors = _eigen((matrix * scale * scale[:, None])[np.ix_(is_free, is_free)])
    directions = np.zeros((len(steps), len(values)))
    directions[is_free] = (steps * scale)[is_free, None] * vectors
    errors = (np.sqrt(shares[is_free]) @ np.abs(vectors)) ** 2
    units = np.where(steps, steps, math.inf)
    error = float(np.max(shares, where=(steps != 0) & (coupled > noise), initial=0.0))
    stiffness = np.sqrt(diagonal) / np.abs(units)
    hessian = Estimate(matrix / units / units[:, None], error, guaranteed=False)
    return Curvature(
        directions, (slopes * scale)[is_free] @ vectors, values, errors, stiffness, hessian
    )


def in_krylov_spaces(
    near: Nearby,
    units: Array,
    slopes: Array,
    product: Callable[[Array], Array],
    error: float,
    depth: int,
) -> Curvature:
    """Diagonalize the matrix of these products, whose relative error is given, on a subspace."""
    random = probe(len(units)) * (units != 0)
    # A symmetric start leaves some variables where they were, and f may fall along just those.
    unmoved = random * (near.gradient == 0)
    basis, images = np.zeros((2, 0, len(units)))
    for v in slopes, unmoved if unmoved.any() else random:
        for _ in range(depth):
            size = norm(v)
            for _ in range(2):
                v = v - (basis @ v) @ basis
            if not _SPANNED * size < norm(v) < math.inf:
                break
            unit = v / norm(v)
            if not np.isfinite(v := product(unit)).all():
                break
            basis, images = np.vstack([basis, unit]), np.vstack([images, v])
            if not v.any():
                # f is flat over these short steps, so the searches need other directions to try.
                v = probe(len(units), len(basis)) * (units != 0)
    matrix = basis @ images.T
    values, vectors = _eigen((matrix + matrix.T) / 2)
    largest, skew = np.abs(values).max(initial=0.0), norm((matrix - matrix.T).ravel())
    scale = 1 / math.sqrt(largest or 1.0)
    errors = np.full(len(values), max(error, skew * scale * scale, EPSILON * len(units)))
    stiffness = math.sqrt(largest) / np.where(units, np.abs(units), math.inf)
    combinations = scale * basis.T @ vectors
    return Curvature(
        units[:, None] * combinations,
        slopes @ combinations,
        values * scale * scale,
        errors,
        stiffness,
    )


def doubtful_lines(near: Nearby, curvature: Curvature, level: float) -> Iterator[Line]:
    """Search both ways along the directions whose curvature is not surely positive.

    Where several are flat, a product of their variables may lead down. So each is also searched in
    a mixture with the others, in which it has the opposite sign.
    """
    doubtful = np.flatnonzero(~curvature.is_trusted)
    count = len(doubtful)
    mixtures = list(np.eye(count)[:_MOST_DIRECTIONS])
    if count > 1:
        random = np.abs(probe(count)) + 1 / math.sqrt(count)
        mixtures += [random, *(random * (1 - 2 * unit) for unit in mixtures)]
    bends = (np.abs(curvature.values) + curvature.errors)[doubtful]
    for mixture in mixtures:
        # Over this length, the curvature changes f by ten times the level at most.
        t = mixture * math.sqrt(20 * level / (mixture**2 @ bends))
        if not level:
            # Where f is exactly 0, any change shows.
            t = (
                mixture
                * AT_ORIGIN
                / np.max(np.abs(curvature.directions[:, doubtful] @ mixture) / near.sizes)
            )
        step, slope = curvature.directions[:, doubtful] @ t, curvature.slopes[doubtful] @ t
        if np.isfinite(step).all() and step.any():
            for sign in (-1.0, 1.0) if slope > 0 else (1.0, -1.0):
                yield near.search(sign * step, level)
