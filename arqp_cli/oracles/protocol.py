"""What an oracle is."""

from __future__ import annotations

from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np
from numpy.typing import NDArray

from ..taylor.matrices import Matrix

AT_A_STOP = 1000
"""Derived. The count of failures that tells `revise_error_bounds` that the run is about to stop."""


class Estimate(NamedTuple):
    """A value of f or of a derivative, with a bound on its error in the induced 2-norm."""

    value: Any
    bound: float
    guaranteed: bool = True
    """False if the bound is itself estimated, or holds only with some probability."""


class Fault(NamedTuple):
    """A derivative of the user's that is not the derivative of the order below it."""

    order: int
    message: str


@runtime_checkable
class Oracle(Protocol):
    def evaluate(self, x: NDArray[np.float64], order: int, accuracy: float) -> Estimate:
        """The derivative of this order at x (order 0 is f), with an error of at most `accuracy`.

        An oracle that cannot be that accurate returns its best value and the larger bound.
        """


class RunOracle(Oracle, Protocol):
    """All that the engine may ask of an oracle. The defaults suit one that only gives values."""

    paired: bool = False
    """Whether a gradient brings f at the same point for nothing."""
    tolerance: float | None = None
    """The `tol` at which a simulation last gave the gradient."""

    def approximate_hessian(self, x: NDArray[np.float64], accuracy: float) -> Matrix:
        """A Gauss-Newton or Fisher matrix, at a point whose gradient was just given so finely."""
        matrix: Matrix = self.evaluate(x, 2, accuracy).value
        return matrix

    def expect_gradient(self, accuracy: float) -> None:
        """Hear how finely the gradient will be wanted where f is asked for next."""
        return

    def shifted_gradient(
        self, x: NDArray[np.float64], y: NDArray[np.float64]
    ) -> NDArray[np.float64] | None:
        """For a fit, J(x)'r(y), if the gradient at x and the value at y have left it known."""
        return None

    def revise_error_bounds(
        self, x: NDArray[np.float64], step: NDArray[np.float64], failures: int
    ) -> bool:
        """Hear of so many odd failures from x. True if that has led to revised bounds."""
        return False

    def check_derivatives(self, x: NDArray[np.float64]) -> Fault | None:
        """A derivative that disagrees with differences at x, if one can be found."""
        return None
