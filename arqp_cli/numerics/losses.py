"""SciPy's robust losses: the cost is ½ C² Σ ρ(z), with z = (r / C)²."""

from __future__ import annotations

import numbers
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..support.arrays import as_real_array
from ..support.errors import InputError
from .matrices import Array


def _root_beyond_1(z: Array) -> Any:
    return np.sqrt(np.maximum(z, 1.0))


_LOSSES: dict[str, tuple[Callable[[Array], Any], ...]] = {
    "huber": (
        lambda z: np.where(z <= 1, z, 2 * np.sqrt(z) - 1),
        lambda z: 1 / _root_beyond_1(z),
        lambda z: np.where(z <= 1, 0.0, -0.5 / _root_beyond_1(z) ** 3),
    ),
    "soft_l1": (
        lambda z: 2 * z / (1 + np.sqrt(1 + z)),
        lambda z: 1 / np.sqrt(1 + z),
        lambda z: -0.5 / (1 + z) / np.sqrt(1 + z),
    ),
    "cauchy": (np.log1p, lambda z: 1 / (1 + z), lambda z: -1 / (1 + z) ** 2),
    "arctan": (np.arctan, lambda z: 1 / (1 + z * z), lambda z: -2 * z / (1 + z * z) ** 2),
}
"""ρ, ρ′ and ρ″, each by itself, since most calls need only one."""


@dataclass(frozen=True)
class Loss:
    """A loss ρ with its scale C. The default is the plain sum of squares, ρ(z) = z."""

    rho: str | Callable[[Array], Any] = "linear"
    """A name, or a function that returns ρ, ρ′ and ρ″ as three rows."""
    scale: float = 1.0

    def __post_init__(self) -> None:
        if not (callable(self.rho) or self.rho in ("linear", *_LOSSES)):
            names = ", ".join(("linear", *_LOSSES))
            raise InputError(f"loss must be one of {names}, or a function, not {self.rho!r}")
        if not (isinstance(self.scale, numbers.Real) and 0 < float(self.scale) < np.inf):
            raise InputError(f"f_scale must be a number above 0, not {self.scale!r}")

    def cost(self, r: Array) -> float:
        if self.rho == "linear" or not np.isfinite(r).all():
            return 0.5 * float(r.dot(r))
        return 0.5 * self.scale**2 * float(self._derivative(r, 0).sum())

    def influence(self, r: Array) -> Array:
        """Return ψ = ρ′(z) r, the cost's derivatives by the residuals."""
        return r if self.rho == "linear" else np.asarray(self._derivative(r, 1) * r)

    def curvatures(self, r: Array) -> Array | None:
        """Return ψ′, the cost's second derivatives by the residuals; None if all are 1."""
        if self.rho == "linear":
            return None
        first, second = self._derivative(r, 1), self._derivative(r, 2)
        return np.asarray(first + 2 * second * (r / self.scale) ** 2)

    def weights(self, r: Array) -> Array | None:
        """Return ρ′(z), which replaces ψ′ in the model, as in reweighted least squares.

        ψ′ itself is zero or negative at an outlier, so among outliers alone it gives no step.
        """
        return None if self.rho == "linear" else np.maximum(self._derivative(r, 1), 0.0)

    def _derivative(self, r: Array, order: int) -> Array:
        z = (r / self.scale) ** 2
        if not callable(self.rho):
            return np.asarray(_LOSSES[self.rho][order](z))
        rows = as_real_array(self.rho(z), "the value of loss")
        if rows.shape != (3, len(r)):
            raise InputError(f"loss must return shape (3, {len(r)}), but returned {rows.shape}")
        return np.asarray(rows[order])
