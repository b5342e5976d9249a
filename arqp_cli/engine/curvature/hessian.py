"""The paper's curvature: every derivative up to order p comes from the oracle.

A curvature supplies the model's derivatives, and says how a trial should move σ. The other modules
here subclass this one, and put an approximation in the place of the Hessian.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from ...numerics.matrices import Array, Matrix
from ...numerics.subproblems.measures import Measures
from ...numerics.tensors import Derivative
from ..iterate import Iterate
from ..norm import ModelNorm
from ..parameters import Parameters
from ..records import Trial
from ..steps import trust_radius
from ..steps.trust_radius import History, SigmaTarget
from ..units import units_of_start

if TYPE_CHECKING:
    from ..state import Candidate, State


class Hessian:
    """Where the model's derivatives above the gradient come from, and the rules that suit them.

    The other curvatures override these methods. A run may change from one to another and back, so
    each point has its own.
    """

    is_approximate = False
    """Whether the model's Hessian has no error bound, and so enters no certificate."""
    is_newton_like = True
    """Whether the model's Hessian is about right in every direction, from the first point on."""
    has_residuals = False
    """Whether the model is built on a fit's residuals and their Jacobian."""

    def __init__(self, c: Parameters, orders: int | None = None) -> None:
        self._c = c
        self.orders = orders or c.p
        """The number of derivatives that come from the oracle."""
        self.stopping_order = c.q
        """The order of the model's stopping rule. 0 asks only that the step beat d_k."""
        self.units: Array | None = None
        """The weights of the first norm, once x_0's gradient is known; None for Euclid's."""

    def approximations(self, point: Iterate) -> list[Derivative]:
        """Return the derivatives above `orders`."""
        return []

    def to_test(self, point: Iterate) -> Hessian:
        """Return the curvature that Step 1 needs at this point, now that its gradient is known."""
        return self

    def prefetch(self, following: Iterate, accuracies: Sequence[float]) -> None:
        """Prepare a trial point, before f is asked for there."""

    def learn(self, point: Iterate, following: Iterate, trial: Trial) -> None:
        """Take note of a trial from `point` to `following`."""

    def second_order_correction(self, state: State, candidate: Candidate) -> Candidate | None:
        """Return a poor trial with its step corrected; None if no correction applies."""
        return None

    def first_norm(self, point: Iterate) -> ModelNorm:
        """Return the norm of the first model, or of the first after a restart."""
        if self.units is None and not self.is_approximate and self is point.usual_curvature:
            self.units = units_of_start(self._c, point.x, point.taylor.gradient)
        return ModelNorm(self.units)

    def first_trust_radius(self, point: Iterate, measures: Measures) -> float:
        """Return how far to trust the first model, whose polynomial in its own norm is given."""
        x, least = point.x, 1.0
        if self.units is not None and x.any():
            # With units of its own, x needs no 1 to stand in for them.
            x, least = x / self.units, 0.0
        return trust_radius.first(self._c, measures, x, least)

    def sigma_target(
        self,
        point: Iterate,
        norm: ModelNorm,
        trial: Trial,
        history: History,
        low: float,
        high: float,
    ) -> SigmaTarget:
        """Return what a trial asks of the next σ, for which Step 4 gives `low` and `high`."""
        if trial.rho >= self._c.eta1:
            radius, suggested = trust_radius.after_success(trial, history)
        elif trial.accepted:
            radius, suggested = trial.step.model_length, 0.0
        else:
            taylor, step = norm.measures(point).taylor, norm.scaled(trial.step.vector)
            radius, suggested = trust_radius.after_failure(
                trial, taylor, step, history.trust_radius
            )
        if trial.multiple > 1:
            radius = max(radius, trial.multiple * trial.step.model_length)
        # JᵀJ needs no damping, since Jᵀr has no part in its flat directions. The user's
        # approximate Hessian is treated alike.
        is_damped = not (trial.accepted or self.is_approximate)
        return SigmaTarget(low, high, radius, radius, suggested, is_damped)

    def gauss_newton_matrix(self, point: Iterate) -> Matrix | None:
        """Return J'J at this point, if the model is built on that."""
        return None

    def is_doubtful(self, point: Iterate) -> bool:
        """Return whether the errors of a fit's differences may hide descent at this point."""
        return False

    def unseen_decrease(self, point: Iterate, level: float) -> float:
        """Return what is left if the model's Hessian is too large, or a part above `level`."""
        return 0.0

    def start_afresh(self, point: Iterate) -> None:
        """Forget what was learned on the way, and take the units from this point."""

    def points_to_settle(self) -> int:
        """Return at how many points in a row the model must show little left to settle a run."""
        return 1

    def extra_patience(self, trials: int) -> int:
        """Return the steps without progress that this model may need, after so many trials."""
        return 0
