"""What the algorithm carries from one iteration to the next."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

from ..numerics.matrices import frobenius
from ..numerics.polynomial import Model
from .iterate import Iterate
from .parameters import Parameters
from .records import Trial
from .steps.sigma import Regularization

_SMALLEST_RADIUS = 1e-100  # Rounding: δ_1 must leave room for Step 1.4's halvings.


class Candidate(NamedTuple):
    """A trial, with what the run needs to go on from its end."""

    trial: Trial
    point: Iterate
    """The point `trial.next_x`."""
    accuracies: tuple[float, ...]
    """The accuracies of the derivatives to ask for there."""
    value_request: float
    """The accuracy of f that was asked for there."""


@dataclass
class State:
    """x_k, the accuracies φ_i, the radii δ_k and σ_k."""

    point: Iterate
    accuracies: tuple[float, ...]
    radii: tuple[float, ...]
    regularization: Regularization

    def model(self) -> Model:
        """Return m_k."""
        return Model(self.point.taylor, self.regularization.sigma_at(self.point))

    def advance(self, c: Parameters, candidate: Candidate) -> None:
        """Set x_{k+1} and δ_{k+1}, as at the end of Step 3."""
        trial, point = candidate.trial, self.point
        self.radii = trial.descent.radii
        if trial.accepted:
            self.point, self.accuracies = candidate.point, candidate.accuracies
        if trial.accepted and trial.step.radii:
            self.radii = trial.step.radii
            if trial.degree > 2:
                # The first-order test is the same on any radius, so that one is free. On a wide
                # one, d_k may find a far and poor minimizer that the step then has to match.
                curvature = self.regularization.sigma + frobenius(point.taylor.hessian)
                first = min(1.0, max(_SMALLEST_RADIUS, c.eps[0] / curvature))
                self.radii = first, *self.radii[1:]
        point.usual_curvature.learn(point, candidate.point, trial)
