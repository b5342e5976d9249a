"""A fit's Jacobian with its error, regressed on the calls near a point.

In scaled offsets z, r(z) = r + J z + higher terms + noise. The higher terms are taken as random,
with the covariance L² k(z'y) between two offsets, which all residuals share. So one small Cholesky
factor gives J by generalized least squares, its covariance L² P, and a curved model of r. This is
universal kriging (Rasmussen and Williams, Gaussian Processes for Machine Learning, section 2.7).
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from .matrices import Array, norm

_REACH = 9.0
"""Tuned. At the root of this distance, the Taylor terms of all degrees are alike. The kernel is
k(t) = t² (1 + t / 9 + t² / 81)."""
_BEYOND = 0.1 / _REACH**3  # Tuned. The terms above degree 4 count as noise of this weight.
_JITTER = 1e-12  # Rounding: this share of its diagonal keeps the covariance definite.
_OLD_JACOBIAN = 1e-4  # Tuned. With this weight, the last J stands where no call has looked.
_OLD_SIZE = 0.1  # Tuned. The last L counts as this share of one call.


class LocalModel(NamedTuple):
    """r(x + z) − r(x), as the calls at some offsets show it."""

    jacobian: Array
    covariance: Array
    """P. Each row of J has this covariance, times the variance of that residual's higher terms."""
    size: float
    """L, the size of the higher terms."""
    offsets: Array
    misfits: Array
    """What J leaves of each call, whitened."""
    weights: Array
    """The curved part is the sum of each of these rows, times the kernel between z and its
    offset."""

    @property
    def freedom(self) -> int:
        """The calls beyond those that J itself takes. Only they can show its error."""
        return len(self.offsets) - len(self.covariance)

    def change(self, z: Array) -> Array:
        found: Array = self.jacobian.dot(z) + _kernel(self.offsets.dot(z)).dot(self.weights)
        return found

    def jacobian_at(self, z: Array) -> Array:
        t = self.offsets.dot(z)
        slopes = t * (2 + t * (3 / _REACH + t * (4 / _REACH**2)))
        found: Array = self.jacobian + self.weights.T.dot(slopes[:, None] * self.offsets)
        return found

    def curvature(self, z: Array, influence: Array) -> Array:
        """Return Σ influence_i ∇²r_i at z, the term that Gauss-Newton's matrix lacks."""
        t = self.offsets.dot(z)
        bends = (2 + t * (6 / _REACH + t * (12 / _REACH**2))) * self.weights.dot(influence)
        found: Array = (self.offsets.T * bends).dot(self.offsets)
        return found

    def variance(self, influence: Array | None = None) -> float:
        """Return the factor of P in the covariance of J' influence; or its sum over J's rows."""
        if self.freedom <= 0:
            return 0.0
        misfit = norm(self.misfits.ravel() if influence is None else self.misfits.dot(influence))
        return misfit * misfit / self.freedom


class Regressed(NamedTuple):
    """What the calls so far say at one point."""

    units: Array
    residuals: Array
    """r, with less noise than its call had."""
    model: LocalModel
    """In the variables x / units."""


def regressed(
    offsets: Array, changes: Array, noises: Array | float, noise: float, last: Array, size: float
) -> LocalModel | None:
    """Return the model; None if rounding or overflow defeats it.

    r changes by `changes` at the offsets. It errs by `noises` there, and by `noise` at x. `last`
    and `size` are the J and the L that were known before.
    """
    t = offsets.dot(offsets.T)
    kernel = _kernel(t)
    total = kernel + (noise / size) ** 2
    own = _BEYOND * t.diagonal() ** 5 + _JITTER * kernel.diagonal() + (noises / size) ** 2
    total.ravel()[:: len(t) + 1] += own
    factor, failed = lapack.dpotrf(total.T, 1, 1, 1)
    whiten = lapack.dtrtri(factor, 1, 0, 1)[0]
    design = whiten.dot(offsets)
    if failed or not norm(design.ravel()) < math.inf:
        return None
    left, values, right, _ = lapack.dgesdd(design, 1, 0)
    along, scaled = left.T.dot(whiten), right.T / (values * values + _OLD_JACOBIAN)
    across, changes = whiten - left.dot(along), changes - offsets.dot(last.T)
    jacobian = last + (scaled * values).dot(along).dot(changes).T
    misfits = across.dot(changes)
    weights = across.T.dot(misfits)
    # L is that for which the curved part is as large as the kernel expects.
    seen = np.vdot(weights.dot(weights.T), kernel) + _OLD_SIZE * size * size
    size = math.sqrt(abs(seen / (np.vdot(across.T.dot(across), kernel) + _OLD_SIZE)))
    if not 0 < size + norm(jacobian.ravel("K")) < math.inf or not size:
        return None
    covariance = scaled.dot(right)
    return LocalModel(jacobian, covariance, size, offsets, misfits, weights)


def _kernel(t: Array) -> Array:
    found: Array = t * t * (1 + t * (1 / _REACH + t * (1 / _REACH**2)))
    return found
