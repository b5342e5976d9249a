"""The audit's own arithmetic on Taylor polynomials. It shares no search with the method.

A polynomial is a list of derivatives, from the gradient up. Each φ here is the decrement at a
point that was found, so it is a lower bound, and what it shows to be too large truly is.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from math import factorial
from typing import Any

import numpy as np
from scipy import optimize
from scipy.sparse.linalg import ArpackNoConvergence, LinearOperator, eigsh

from ...numerics.matrices import Array, norm, to_dense
from ...numerics.tensors import DenseTensor, Tensor, entries_of, is_finite, rescaled

Polynomial = Sequence[Any]
Ends = tuple[Array, Array]
"""The least and the greatest displacement of each variable."""

_DENSE_MATRIX = 400  # Limit. Up to this size, every eigenvalue is computed.
_DENSE_ENTRIES = 20_000  # Limit. Up to this size, a tensor is written out.
_RAYS = {1: 1, 2: 1000, 3: 5000, 4: 20_000}  # Limit. Neighbours lie within about 0.1 radians.
_SAMPLED_RAYS, _CONTRACTED_RAYS = 200, 12  # Limit. So many directions are tried in more variables.
_LENGTHS = np.concatenate([np.linspace(0.1, 1, 10), 0.5 ** np.arange(4, 30)])
_BOX_RAYS, _BOTH_WAYS = 8, (1.0, -1.0, 0.1, -0.1)
"""Limit. So many directions are cut to a box, at these lengths."""
_STARTS, _ASCENT_STEPS, _ARPACK_RESTARTS = 5, 60, 30  # Limit. These bound the effort of one search.


def applied(derivative: Any, v: Array) -> Array:
    """The vector D[v, …, v, ·]."""
    if isinstance(derivative, np.ndarray):
        while derivative.ndim > 1:
            derivative = derivative @ v
        return np.asarray(derivative)
    image: Array = (derivative.matrix(v) if isinstance(derivative, Tensor) else derivative) @ v
    return image


def decrement_and_gradient(polynomial: Polynomial, d: Array) -> tuple[float, Array]:
    """ΔT(d), and the gradient of T at d."""
    decrement, gradient = 0.0, np.zeros(len(d))
    for i, derivative in enumerate(polynomial, start=1):
        image = applied(derivative, d)
        decrement -= float(image @ d) / factorial(i)
        gradient += image / factorial(i - 1)
    return decrement, gradient


def written_out(polynomial: Polynomial) -> list[Array] | None:
    """Plain arrays, if they are small."""
    n, degree = len(polynomial[0]), len(polynomial)
    if n > _DENSE_MATRIX or (degree > 2 and n**degree > _DENSE_ENTRIES):
        return None
    return [entries_of(d) if i > 1 else to_dense(d) for i, d in enumerate(_own(polynomial))]


def greatest_decrement(polynomial: Polynomial, radius: float, ends: Ends | None = None) -> Array:
    """A displacement in the ball, and within the `ends`, whose decrement is φ or near it.

    For degree 1 only the ends at 0 count, which is the test on every radius at once.
    """
    if ends is None:
        return _in_ball(polynomial, radius)
    (low, high), gradient = ends, np.asarray(polynomial[0])
    blocked = ((low == 0) & (gradient > 0)) | ((high == 0) & (gradient < 0))
    if len(polynomial) == 1:
        return _in_ball([np.where(blocked, 0.0, gradient)], radius)
    polynomial, rng = written_out(polynomial) or polynomial, np.random.default_rng(1)
    rays = [_in_ball(polynomial, radius), -gradient, *rng.standard_normal((_BOX_RAYS, len(low)))]
    # On a face, descent may lie where the whole space shows none.
    for free in ~blocked, (low < 0) & (high > 0):
        rays.append(_in_ball([rescaled(d, free.astype(float)) for d in _own(polynomial)], radius))
    ways = [np.clip(t * radius * v / (norm(v) or 1.0), low, high) for v in rays for t in _BOTH_WAYS]
    ways.sort(key=lambda d: -decrement_and_gradient(polynomial, d)[0])
    found = [ways[0], *(_ascended(polynomial, d, radius, ends) for d in ways[:_STARTS])]
    return max(found, key=lambda d: decrement_and_gradient(polynomial, d)[0])


def _own(polynomial: Polynomial) -> Polynomial:
    """With each derivative in a form that `rescaled` takes."""
    return [DenseTensor(d) if isinstance(d, np.ndarray) and d.ndim > 2 else d for d in polynomial]


def _in_ball(polynomial: Polynomial, radius: float) -> Array:
    """Degrees 1 and 2 are solved from eigenvectors. Above, it is the best of many rays, which for
    n ≤ 4 is brute force, and then of local searches from the best of those.
    """
    gradient, arrays = polynomial[0], written_out(polynomial)
    n = len(gradient)
    if len(polynomial) == 1:
        return np.asarray(-radius * gradient / (norm(gradient) or 1.0))
    basis = np.eye(n) if arrays or n <= _DENSE_MATRIX else _promising_basis(polynomial)
    values, vectors = np.linalg.eigh([basis @ (polynomial[1] @ v) for v in basis])
    vectors = vectors.T @ basis
    best = _on_ball(vectors @ gradient, values, radius) @ vectors
    if len(polynomial) == 2:
        return np.asarray(best)
    rng, polynomial = np.random.default_rng(1), arrays or polynomial
    count = _RAYS.get(n, _SAMPLED_RAYS) if arrays else _CONTRACTED_RAYS
    # Half of the random rays lean to the directions of low curvature.
    lean = 1 / (np.abs(values) + 1e-12 * np.abs(values).max() + 1e-300)
    mixed = rng.standard_normal((count, len(values))) * (lean / lean.max())
    rays = np.vstack([vectors[:count], mixed @ vectors, rng.standard_normal((count, n))])
    rays /= np.linalg.norm(rays, axis=1)[:, None]
    lengths = radius * np.concatenate([_LENGTHS, -_LENGTHS])
    powers = np.array([lengths**i / factorial(i) for i in range(1, len(polynomial) + 1)])
    table = np.nan_to_num(-_along_rays(polynomial, rays) @ powers)
    starts = [
        lengths[table[k].argmax()] * rays[k] for k in np.argsort(-table.max(axis=1))[:_STARTS]
    ]
    found = [best, *starts, *(_ascended(polynomial, start, radius) for start in starts)]
    return max(found, key=lambda d: decrement_and_gradient(polynomial, d)[0])


def _along_rays(polynomial: Polynomial, rays: Array) -> Array:
    """D_i[v]^i, with a row for each ray and a column for each order."""
    columns = []
    for derivative in polynomial:
        if isinstance(derivative, np.ndarray):
            values = np.tensordot(rays, derivative, axes=(1, 0))
            while values.ndim > 1:
                values = np.einsum("ki...,ki->k...", values, rays)
        else:
            values = np.array([applied(derivative, v) @ v for v in rays])
        columns.append(values)
    return np.array(columns).T


def _ascended(
    polynomial: Polynomial, start: Array, radius: float, ends: Ends | None = None
) -> Array:
    unit = abs(decrement_and_gradient(polynomial, start)[0]) or 1.0

    def loss(y: Array) -> tuple[float, Array]:
        # Points outside the unit ball stand for their projections.
        length = max(1.0, norm(y))
        decrement, gradient = decrement_and_gradient(polynomial, radius * y / length)
        if length > 1:
            gradient = (gradient - (gradient @ y) * y / length**2) / length
        return -decrement / unit, radius * gradient / unit

    box = ends and optimize.Bounds(ends[0] / radius, ends[1] / radius)
    given = {"jac": True, "bounds": box, "options": {"maxiter": _ASCENT_STEPS}}
    y = optimize.minimize(loss, start / radius, method="L-BFGS-B", **given).x
    return np.asarray(radius * y / max(1.0, norm(y))) if np.isfinite(y).all() else start


def _promising_basis(polynomial: Polynomial) -> Array:
    """Orthonormal rows that span the gradient, its image and ARPACK's lowest eigenvector."""
    gradient, hessian = polynomial[:2]
    n, start = len(gradient), np.random.default_rng(1).standard_normal(len(gradient))
    operator = LinearOperator((n, n), lambda v: hessian @ np.ravel(v), dtype=float)
    try:
        lowest = eigsh(operator, 1, which="SA", v0=start, tol=1e-3, maxiter=_ARPACK_RESTARTS)[1]
    except (ArpackNoConvergence, RuntimeError):
        lowest = start[:, None]
    return np.linalg.qr(np.column_stack([lowest, gradient, hessian @ gradient]))[0].T


def _on_ball(parts: Array, values: Array, radius: float) -> Array:
    """Minimize parts'y + ½ Σ values y² on a ball, by bisecting on the multiplier's logarithm."""
    gaps, low, high = values - min(0.0, values[0]), -700.0, 700.0
    for _ in range(60):
        middle = (low + high) / 2
        inside = norm(parts / (gaps + math.exp(middle))) <= radius
        low, high = (low, middle) if inside else (middle, high)
    y: Array = -parts / (gaps + math.exp(high))
    if values[0] < 0:
        y[0] = math.copysign(math.sqrt(max(0.0, radius**2 - float(y[1:] @ y[1:]))), y[0])
    return y


def model_at(polynomial: Polynomial, sigma: float, s: Array, degree: int) -> Polynomial | None:
    """The model's own derivatives at s up to `degree`; None for large tensors or past order 3."""
    p, length = len(polynomial), norm(s)
    u, weight = s / length, sigma * length ** (p - 1) / factorial(p)
    found: list[Any] = [decrement_and_gradient(polynomial, s)[1] + weight * s]
    if degree == 1:
        return found
    terms = [polynomial[1], *(t.matrix(s) for t in polynomial[2:])]

    def product(v: Array) -> Array:
        total = weight * (v + (p - 1) * (u @ v) * u)
        return np.asarray(sum((term @ v / factorial(k) for k, term in enumerate(terms)), total))

    if len(s) > _DENSE_MATRIX:
        found.append(LinearOperator((len(s), len(s)), product, dtype=float))
    else:
        total = weight * (np.eye(len(s)) + (p - 1) * np.outer(u, u))
        found.append(sum((to_dense(term) / factorial(k) for k, term in enumerate(terms)), total))
    if degree == 2:
        return found
    if degree > 3 or (arrays := written_out(polynomial)) is None:
        return None
    crossed = np.einsum("ij,k->ijk", np.eye(len(s)), u)
    third = crossed + crossed.transpose(0, 2, 1) + crossed.transpose(2, 1, 0)
    third = (p - 1) * weight / length * (third + (p - 3) * np.einsum("i,j,k->ijk", u, u, u))
    for k, entries in enumerate(arrays[2:]):
        for _ in range(k):
            entries = entries @ s
        third = third + entries / factorial(k)
    return [*found, DenseTensor(third)]


def distance(value: Any, true: Any, n: int) -> float:
    """The induced norm of the difference, or from below where only contractions are known."""
    if not is_finite(value):
        return math.inf
    if isinstance(true, float):
        return abs(float(value) - true)
    if isinstance(true, np.ndarray) and isinstance(value, np.ndarray):
        small = true.ndim == 1 or n <= _DENSE_MATRIX / 2
        if small:
            return float(np.linalg.norm(value - true, 2))
    v, largest = np.random.default_rng(1).standard_normal(n), 0.0
    v /= norm(v)
    for _ in range(3 if isinstance(true, Tensor) else 10):
        image = applied(value, v) - applied(true, v)
        if not (size := norm(image)) > 0:
            break
        v, largest = image / size, max(largest, size)
    return largest
