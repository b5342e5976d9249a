"""What every problem offers: its start, and true values and derivatives."""

from __future__ import annotations

import math
import operator
from abc import ABC, abstractmethod
from typing import Any, NewType

import numpy as np
from numpy.typing import ArrayLike

from ..evaluation.differences.derivatives import best_derivative
from ..evaluation.evaluator import Adapter, Evaluator, Part
from ..evaluation.levels import Levels
from ..numerics.losses import Loss
from ..numerics.matrices import Array, to_dense, to_public
from ..numerics.tensors import Derivative, Tensor, along, entries_of, symmetric_part
from ..support.arrays import as_real_array
from ..support.errors import InputError
from ..support.limits import require_memory
from .entry import Params

Start = NewType("Start", Array)
"""A starting point that `as_start` has checked."""


class Problem(ABC):
    """A smooth function of `n` variables with the starting point `x0`.

    `value`, `gradient`, `hessian`, `tensor` and `directional` are public, and check their input.
    A source implements `true_value` and `derivative`. A run calls them through an `Evaluator`.
    """

    terms = 0
    """The number of terms, if the function is a sum that can be sampled."""
    is_builtin = True
    """False for the user's own code, which may be noisy or have wrong derivatives."""
    paired = False
    """Whether one call gives both f and the gradient."""
    levels: Levels | None = None
    """Set if the function is a simulation, which takes a tol or a level."""
    loss = Loss()
    """The function of the residuals that f is, if it has residuals."""
    is_fit = False
    """Whether the user gave residuals, so that the run has the defaults of a fit."""
    asks_differences = False
    """Whether the user has asked for a Hessian by differences."""
    differences_jacobian = False
    """Whether the user gave residuals without their Jacobian."""
    may_regress = False
    """Whether that may be regressed on the calls, since the user has not asked for differences."""

    def __init__(self, name: str, source: str, x0: Array, params: Params | None = None) -> None:
        self.name, self.source, self.params = name, source, params or {}
        self._x0, self.n = x0, len(x0)
        self.lower, self.upper = np.full(self.n, -np.inf), np.full(self.n, np.inf)

    def __repr__(self) -> str:
        return f"<problem {self.name}, n={self.n}, source={self.source}>"

    @property
    def x0(self) -> Array:
        return self._x0.copy()

    def value(self, x: ArrayLike) -> float:
        """f(x)."""
        return float(self._checked(x, 0))

    def gradient(self, x: ArrayLike) -> Array:
        """The gradient at x."""
        return np.array(self._checked(x, 1))

    def hessian(self, x: ArrayLike) -> Any:
        """The Hessian at x: a NumPy array, or a SciPy sparse array where that is smaller."""
        return to_public(self._checked(x, 2))

    def tensor(self, x: ArrayLike, order: int) -> Array:
        """The derivative of this order as a dense symmetric array, if that fits in memory."""
        order = _as_order(order)
        entries = math.exp(min(order * math.log(self.n), 600.0))
        require_memory(24 * entries, f"a dense derivative of order {order} in {self.n} variables")
        found = self._checked(x, order)
        if isinstance(found, Tensor):
            return symmetric_part(entries_of(found))
        return np.array(to_dense(found) if order == 2 else found)

    def directional(self, x: ArrayLike, v: ArrayLike, order: int) -> float:
        """The derivative of this order of t -> f(x + t v) at 0; order 0 is f(x)."""
        found, direction = self._checked(x, _as_order(order)), as_vector(v, "v", self.n)
        with np.errstate(all="ignore"):
            return along(found, direction) if order else float(found)

    def _checked(self, x: ArrayLike, order: int) -> Any:
        point = as_vector(x, "x", self.n)
        with np.errstate(all="ignore"):
            return best_derivative(Evaluator(self), point, order).value

    @abstractmethod
    def true_value(self, x: Array) -> float: ...

    @abstractmethod
    def derivative(self, x: Array, order: int) -> Derivative:
        """An exact derivative, of an order that the problem `knows`."""

    def knows(self, order: int) -> bool:
        return True

    @property
    def orders_of_one_call(self) -> tuple[int, ...]:
        """The orders that come together from one call, if several do."""
        return (0, 1) if self.paired else ()

    @property
    def has_residuals(self) -> bool:
        """Whether f is a sum of squares, whose residuals and Jacobian an evaluator can give."""
        return False

    def part_of_fit(self, x: Array, part: Part) -> Any:
        """Return the residuals or the Jacobian of a built-in sum of squares."""
        raise NotImplementedError

    def arguments(self, level: int | None, args: tuple[Any, ...]) -> tuple[Any, ...]:
        """Return what follows x in a call of the user's code."""
        return (
            args if self.levels is None or level is None else (self.levels.settings[level], *args)
        )

    def with_approximate_hessian(self) -> Problem:
        """The same problem, for a run that takes its Hessian as an approximation."""
        return self

    def as_sum_of_squares(self) -> Problem:
        """The function whose residuals `part_of_fit` gives, to the last digit."""
        return self

    def prepare(self, order: int) -> None:
        """Do the set-up for derivatives up to `order`, which is part of loading."""
        return

    def part(self, index: int, count: int) -> Problem:
        """The sum of every `count`-th term, from `index` on."""
        raise NotImplementedError

    def adapter(self) -> Adapter:
        """Return a new adapter for the user's code. A built-in problem needs none."""
        raise NotImplementedError


def _as_order(order: object) -> int:
    if not isinstance(order, int | np.integer) or order < 0:
        raise InputError(f"order must be a whole number from 0, not {order!r}")
    return operator.index(order)


def as_vector(value: Any, name: str, n: int | None = None) -> Array:
    vector = np.atleast_1d(as_real_array(value, name))
    if vector.ndim != 1 or not len(vector) or n not in (None, len(vector)):
        wanted = "be a non-empty vector" if n is None else f"have shape ({n},)"
        raise InputError(f"{name} must {wanted}, but has shape {vector.shape}")
    return vector


def as_start(value: Any, n: int | None = None) -> Start:
    vector = as_vector(value, "x0", n)
    if not np.isfinite(vector).all():
        raise InputError(f"x0 must be finite, but entry {np.argmin(np.isfinite(vector))} is not")
    return Start(vector)
