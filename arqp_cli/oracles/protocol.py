"""What an oracle is.

It is the paper's explicit dynamic accuracy: the algorithm names an absolute accuracy φ_i, and gets
a derivative within φ_i of the true one. Ours may also fall short of a request, and say by how much.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np
from numpy.typing import NDArray

from ..evaluation.levels import Levels
from ..numerics.accuracy import Estimate
from ..numerics.linearization import Linearization
from ..numerics.losses import Loss
from ..numerics.matrices import Array, Matrix
from ..numerics.regression import Regressed

AT_A_STOP = 1000
"""Derived. This count of failures tells `revise_error_bounds` that the run would stop."""


class Fault(NamedTuple):
    """A derivative of the user's that is not the derivative of the order below it."""

    order: int
    message: str


@runtime_checkable
class Oracle(Protocol):
    """A function whose values and derivatives can be had to a requested accuracy.

    Any object with the method `evaluate` is one, and `minimize` takes it in place of `fun`. arqp
    has no true values for it, so there is no audit.

    Examples
    --------
    f(x) = exp(x) − 2x, with as few terms of the series as will do:

    >>> import numpy as np
    >>> from arqp_cli import Estimate, minimize
    >>> class Series:
    ...     def evaluate(self, x, order, accuracy):
    ...         t, total, term, k = x[0], 0.0, 1.0, 0
    ...         # Once the terms halve, the tail is less than twice its first term.
    ...         while k < 2 * abs(t) or 2 * abs(term) > max(accuracy, 1e-15):
    ...             total, k = total + term, k + 1
    ...             term *= t / k
    ...         linear = {0: 2 * t, 1: 2.0}.get(order, 0.0)
    ...         return Estimate(np.full((1,) * order, total - linear), 2 * abs(term))
    >>> result = minimize(Series(), [0.0], variant="lean")
    >>> np.exp(result.x).round(4), result.certificate
    (array([2.]), 'proved')
    """

    def evaluate(self, x: NDArray[np.float64], order: int, accuracy: float) -> Estimate:
        """Return f or one derivative at x, with a bound on its error.

        Parameters
        ----------
        x : ndarray, shape (n,)
            The point.
        order : int
            0 for f, 1 for the gradient, and so on up to p.
        accuracy : float
            The error that is allowed, in the induced 2-norm.

        Returns
        -------
        Estimate
            An oracle that cannot be that accurate returns its best value and the larger bound.
        """


class RunOracle(Oracle, Protocol):
    """All that a method may ask of an oracle. The defaults suit one that only gives values."""

    paired: bool = False
    """Whether one call gives both f and the gradient."""
    is_differenced: bool = False
    """Whether the gradient is our own, from differences, so that the user cannot have it wrong."""
    levels: Levels | None = None
    """Set for a simulation, whose oracle is a `LevelOracle`."""
    level: int | None = None
    """The level at which a simulation last gave the gradient."""

    def approximate_hessian(self, x: Array, accuracy: float, gauss_newton: bool) -> Matrix:
        """Return J'J, or the user's `hess`, where the gradient was just given to this accuracy."""
        matrix: Matrix = self.evaluate(x, 2, accuracy).value
        return matrix

    def linearization(self, x: Array) -> Linearization | None:
        """Return the r and J from which a fit's gradient at x was made, if they may be seen."""
        return None

    def residuals(self, x: Array) -> Array | None:
        """Return the r from which a fit's value at x was made, if that may be seen."""
        return None

    def revise_error_bounds(self, x: Array, step: Array, failures: int) -> bool:
        """Look for an error at x that explains so many failed steps. True if a bound changed."""
        return False

    def refine_differences(self, x: Array) -> bool:
        """Measure the noise of a fit at x, and difference with more care. True if that helps."""
        return False

    def sample(self, x: Array, points: Sequence[Array], order: int) -> list[Any] | None:
        """Return values near x, as accurate as that at x; None if each needs its own request.

        A value is None beyond the edge of f's domain.
        """
        return None

    def expect_eps(self, eps: float) -> None:
        """Note that a gradient within this ε could end the run from now on."""
        return

    def check_derivatives(self, x: Array, sizes: Array, is_suspected: bool) -> Fault | None:
        """Return a derivative that disagrees with differences at x, if one can be found.

        Unless a fault `is_suspected`, a right derivative costs a call or two.
        """
        return None


class LevelOracle(RunOracle, Protocol):
    """The oracle of a simulation, which takes each value at a level of its own choosing."""

    levels: Levels
    level: int

    def expect_gradient(self, accuracy: float) -> None:
        """Note that the gradient will be wanted to this accuracy where f is asked for next."""

    def can_refine(self, x: Array, order: int) -> bool:
        """Return whether a new request may get a better value, although the last was not met."""

    def refine_value(self, x: Array, accuracy: float, is_final: bool) -> Estimate:
        """Return f as accurately as this, even where the oracle otherwise spares that work.

        The error bound of a value that `is_final` must be fit for a success to rest on.
        """


class ClimbingOracle(RunOracle, Protocol):
    """The oracle of a simulation that gives all its values at one level, until told to go up.

    A *distance* is in the norm of the Hessian, so half its square is a decrease of f.
    """

    levels: Levels
    level: int
    is_random: bool
    """Whether it draws new numbers at each call."""

    def distance(self) -> float:
        """Return how far this level's minimizer may lie from the last level's; inf if unknown."""

    def likely_distance(self) -> float:
        """Return the same, without the margin that a success needs."""

    def stated_error(self, x: Array) -> float | None:
        """Return a bound from the error that the function states of its residuals or gradient,
        or from that gradient's noise."""

    def level_for(self, distance: float) -> int:
        """Return the next level for a run that wants to get within this distance."""

    def value_at(self, x: Array, level: int) -> float: ...

    def has_raised(self, error: Exception) -> bool:
        """Return whether this exception came from the simulation."""

    def climb(self, x: Array, level: int) -> None:
        """Go on at a finer level, beginning with a call at x."""

    def note_move(self, step: Array, gradient_change: Array) -> None:
        """Learn from the step by which the last climb has moved the minimizer."""


class RegressingOracle(RunOracle, Protocol):
    """The oracle of a fit whose Jacobian is regressed on its calls."""

    loss: Loss
    last: Regressed
    """At the point whose gradient was given last."""
    noise: float
    noise_at: float
    """The norm of the noise in r, and ‖r‖ where a probe has last looked for it."""

    def probe(self, x: Array, z: Array) -> bool:
        """Call at the offset z from the last regression's x. False if that tells nothing."""

    def look_for_noise(self, x: Array, z: Array) -> None:
        """Probe at a tiny offset, as if no noise were known."""

    def hand_over(self) -> None:
        """Take differences from now on."""
