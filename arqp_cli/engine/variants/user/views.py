"""What the user's variant is shown. Every array is a copy, and every value is the oracle's."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import Polynomial
from numpy.typing import ArrayLike

from ....numerics.matrices import Array, congruent, to_public
from ....numerics.polynomial import Expansion, Model, Taylor
from ....numerics.region import Box
from ....support.errors import VariantError
from ...norm import ModelNorm


class Constants(NamedTuple):
    """The constants of Step 0, under the names of their flags."""

    p: int
    q: int
    eps: tuple[float, ...]
    omega: float
    eta1: float
    eta2: float
    gamma1: float
    gamma2: float
    gamma3: float
    theta: float
    varsigma: float
    gamma_accuracy: float


def read_only(array: Array) -> Array:
    """Return a copy that cannot be written to."""
    copy = np.array(array, dtype=float)
    copy.flags.writeable = False
    return copy


def real_vector(given: Any, size: int, what: str) -> Array:
    """Return a new vector of so many real numbers. `what` names the argument in an error."""
    try:
        vector = np.asarray(given)
    except (TypeError, ValueError):
        vector = np.asarray(None)
    if vector.dtype.kind not in "fiu":
        raise VariantError(f"{what} must be {size} real numbers, not {given!r:.40}")
    if np.atleast_1d(vector).shape != (size,):
        found = f"the length {len(vector)}" if vector.ndim == 1 else f"the shape {vector.shape}"
        raise VariantError(f"{what} must have the length {size}, but has {found}")
    return np.array(vector, dtype=float, ndmin=1)


class ModelFunctions:
    """The model as a function of the step s, whatever the norm of its penalty."""

    def __init__(self, taylor: Taylor, sigma: float, norm: ModelNorm) -> None:
        """`taylor` is in the norm's own variables."""
        self.region, self.norm = taylor.region, norm
        # Without its region, the model has a value outside the bounds too.
        self.model = Model(Taylor(taylor.derivatives), sigma)
        self._last: Expansion | None = None

    def scaled(self, s: ArrayLike | None) -> Array:
        n = len(self.model.taylor.gradient)
        if s is None:
            return np.zeros(n)
        return self.norm.scaled(real_vector(s, n, "a vector for the model"))

    def expand(self, s: ArrayLike | None) -> Expansion:
        """An inner solver asks for the gradient and the Hessian at one s, which come together."""
        y = self.scaled(s)
        if self._last is None or not np.array_equal(y, self._last.point):
            self._last = self.model.expand(y)
        return self._last


@dataclass(frozen=True, eq=False)
class ModelView:
    """The model m_k(s) = T_p(s) + σ ‖s‖^(p+1) / (p+1)!, less its constant term."""

    x: Array
    sigma: float
    displacement: Array
    """Step 1's d_k. The paper's step lowers the model at least as much."""
    tolerances: tuple[float, ...]
    """ξ_1 to ξ_q. The paper's step, if shorter than 1, is a ξ-approximate minimizer of m_k."""
    constants: Constants
    _functions: ModelFunctions = field(repr=False)

    def value(self, s: ArrayLike) -> float:
        """Return m_k(s) − m_k(0)."""
        return -self._functions.model.decrement(self._functions.scaled(s))

    def gradient(self, s: ArrayLike | None = None) -> Array:
        """Return the model's gradient at s. At 0, the default, that is the inexact one of f."""
        return np.array(self._functions.norm.scaled(self._functions.expand(s).gradient))

    def hessian(self, s: ArrayLike | None = None) -> Any:
        """Return the model's Hessian at s, as a SciPy sparse array where that is smaller."""
        hessian, weights = self._functions.expand(s).hessian, self._functions.norm.weights
        return to_public(hessian if weights is None else congruent(hessian, 1 / weights))

    def taylor_along(self, v: ArrayLike) -> Polynomial:
        """Return T_p(t v) − T_p(0) as a polynomial in t. It has no penalty."""
        return Polynomial([0.0, *self._functions.model.taylor.ray(self._functions.scaled(v))])

    @property
    def lower(self) -> Array:
        """The lower bounds on s; −∞ where there is none."""
        return self._ends("lower", -math.inf)

    @property
    def upper(self) -> Array:
        """The upper bounds on s; ∞ where there is none."""
        return self._ends("upper", math.inf)

    def _ends(self, side: str, unbounded: float) -> Array:
        region = self._functions.region
        if not isinstance(region, Box):
            return read_only(np.full(len(self.x), unbounded))
        return read_only(self._functions.norm.unscaled(getattr(region, side)))


@dataclass(frozen=True, eq=False)
class TrialView:
    """One iteration, after Step 3 has judged its step."""

    sigma: float
    rho: float
    """The decrease of f over the decrement; −∞ if f or a derivative is not finite at x + step."""
    accepted: bool
    x: Array
    """x_k, from which the step was tried."""
    step: Array
    decrement: float
    """T_p(0) − T_p(step)."""
    interval: tuple[float, float]
    """The least and the greatest σ_{k+1} that the paper allows."""
    model: ModelView
    """m_k."""


class Accuracies(tuple[float, ...]):
    """The accuracies φ_1 to φ_p that were asked for. That of an exact order is 0."""

    needed: tuple[float, ...]
    """For each order, an accuracy with which the failed CHECK would have passed."""
    constants: Constants

    @classmethod
    def of(
        cls, accuracies: tuple[float, ...], needed: tuple[float, ...], constants: Constants
    ) -> Accuracies:
        made = cls(accuracies)
        vars(made).update(needed=needed, constants=constants)
        return made

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"cannot assign to {name!r}: the accuracies are read-only")
