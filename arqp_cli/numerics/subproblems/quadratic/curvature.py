"""Look hard for curvature below −shift, before a run claims that there is none.

The aim is a unit u with u'Hu < −shift. A dense matrix gives eigenvectors, and a sparse one the
negative pivots of H + shift I. Otherwise Lanczos runs from a random start, with a known chance of
missing such a u.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ...matrices import Array, Matrix, Operator, Sparse, diagonal_of, norm, probe
from .choice import shifts_of
from .factorizations import SparseShifts
from .lanczos import lowest_eigenpair

FAILURE_PROBABILITY = 1e-6
"""Limit. Lanczos ends and has missed such curvature with this chance, over its random start."""
_MOST_PRODUCTS = 20_000  # Limit. These are enough for a condition number of about 4e6.
_POLISH = 0.1  # Tuned. Lanczos steepens a direction until it gains less than this share of shift.


class Finding(NamedTuple):
    """The result of a search for negative curvature."""

    direction: Array | None
    """A unit vector of curvature below −shift."""
    unfinished: int = 0
    """The products that Lanczos spent, if its budget ended before it could tell."""


def negative_curvature(matrix: Matrix, shift: float, budget: int = _MOST_PRODUCTS) -> Finding:
    """A u with u'Hu < −shift, by the surest means that the matrix's form allows."""
    if isinstance(matrix, np.ndarray):
        return _lowest_of(matrix, shift, _dense_directions(matrix, shift))
    if isinstance(matrix, Sparse):
        diagonal = diagonal_of(matrix)
        if diagonal.min() < -shift:
            return _steepened(matrix, shift, np.eye(1, len(diagonal), int(diagonal.argmin()))[0])
        if isinstance(shifts := shifts_of(matrix, for_proof=True), SparseShifts):
            found = _lowest_of(matrix, shift, shifts.downward_directions(shift)).direction
            if found is not None:
                return _steepened(matrix, shift, found)
            if shifts.factor(shift):
                return Finding(None)
    return _conjugate_gradients(matrix, shift, budget)


def _dense_directions(matrix: Array, shift: float) -> list[Array]:
    """The lowest eigenvector, and that of the equilibrated matrix, which bad scaling spares."""
    shifted = matrix + shift * np.eye(len(matrix))
    scale = 1 / np.sqrt(np.maximum(np.abs(shifted.diagonal()), max(shift, 1e-300)))
    scaled = shifted * scale * scale[:, None]
    found = [np.linalg.eigh(matrix)[1][:, 0]]
    if np.isfinite(scaled).all():
        found.append(scale * np.linalg.eigh(scaled)[1][:, 0])
    return [v / norm(v) for v in found]


def _lowest_of(matrix: Matrix, shift: float, directions: list[Array]) -> Finding:
    """The best of these directions, or of their span."""
    if len(directions) > 1:
        basis = np.linalg.qr(np.column_stack(directions))[0]
        small = basis.T @ np.column_stack([matrix @ v for v in basis.T])
        if np.isfinite(small).all():
            directions = [*directions, basis @ np.linalg.eigh(small)[1][:, 0]]
    curvatures = [float(v @ (matrix @ v)) for v in directions]
    if not min(curvatures, default=0.0) < -shift:
        return Finding(None)
    return Finding(directions[int(np.argmin(curvatures))])


def _steepened(matrix: Matrix, shift: float, direction: Array) -> Finding:
    lower = lowest_eigenpair(matrix, _POLISH * shift, direction)[1]
    return _lowest_of(matrix, shift, [direction, lower])


def _conjugate_gradients(matrix: Matrix, shift: float, budget: int) -> Finding:
    """Lanczos as conjugate gradients on (H + shift I) x = b, for a random unit b.

    While every curvature met is positive, the residual polynomial is at least 1 in size on the
    negative axis. So the residual is no shorter than b's part along any eigenvector there, and
    that part is below P √(π / 2n) with probability at most P (van Dorsselaer, Hochstenbach and
    van der Vorst, SIAM J. Matrix Anal. Appl. 22, 2000). A diagonal scaling keeps the inertia.
    """
    n = matrix.shape[0]
    scale = np.ones(n)
    if not isinstance(matrix, Operator):
        scale = 1 / np.sqrt(np.maximum(diagonal_of(matrix) + shift, 1e-3 * shift + 1e-300))
    residual = direction = probe(n, 3)
    square, enough = 1.0, FAILURE_PROBABILITY**2 * math.pi / (2 * n)
    for _ in range(budget):
        v = scale * direction
        image = scale * (matrix @ v + shift * v)
        curvature = float(direction @ image)
        if not curvature > 0:
            found = _steepened(matrix, shift, v / norm(v)) if curvature <= 0 else Finding(None)
            return found if found.direction is not None else Finding(None, budget)
        residual = residual - square / curvature * image
        before, square = square, float(residual @ residual)
        if square <= enough:
            return Finding(None)
        direction = residual + square / before * direction
    return Finding(None, budget)
