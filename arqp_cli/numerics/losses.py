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


def _huber(z: Array) -> Any:
    root = np.sqrt(np.maximum(z, 1.0))
    return np.where(z <= 1, z, 2 * root - 1), 1 / root, np.where(z <= 1, 0.0, -0.5 / root**3)


_LOSSES: dict[str, Callable[[Array], Any]] = {
    "huber": _huber,
    "soft_l1": lambda z: (2 * z / (1 + np.sqrt(1 + z)), (1 + z) ** -0.5, -0.5 * (1 + z) ** -1.5),
    "cauchy": lambda z: (np.log1p(z), 1 / (1 + z), -((1 + z) ** -2.0)),
    "arctan": lambda z: (np.arctan(z), 1 / (1 + z * z), -2 * z * (1 + z * z) ** -2.0),
}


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
        return 0.5 * self.scale**2 * float(self._rows(r)[0].sum())

    def influence(self, r: Array) -> Array:
        """Return ψ = ρ′(z) r, the cost's derivatives by the residuals."""
        return r if self.rho == "linear" else np.asarray(self._rows(r)[1] * r)

    def curvatures(self, r: Array) -> Array | None:
        """Return ψ′, the cost's second derivatives by the residuals; None if all are 1."""
        if self.rho == "linear":
            return None
        _, first, second = self._rows(r)
        return np.asarray(first + 2 * second * (r / self.scale) ** 2)

    def weights(self, r: Array) -> Array | None:
        """Return ρ′(z), which replaces ψ′ in the model, as in reweighted least squares.

        ψ′ itself is zero or negative at an outlier, so among outliers alone it gives no step.
        """
        return None if self.rho == "linear" else np.maximum(self._rows(r)[1], 0.0)

    def _rows(self, r: Array) -> Array:
        function = self.rho if callable(self.rho) else _LOSSES[self.rho]
        rows = as_real_array(function((r / self.scale) ** 2), "the value of loss")
        if rows.shape != (3, len(r)):
            raise InputError(f"loss must return shape (3, {len(r)}), but returned {rows.shape}")
        return rows
