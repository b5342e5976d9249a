"""A structured secant method: a given matrix G, such as Fisher's, which the gradients correct.

The model's Hessian is G + S, where S is learned from the part of the gradient's change that G
leaves out. S is added only while that predicts f better, as in NL2SOL (Dennis, Gay and Welsch, ACM
TOMS 7, 1981). G has the right scale from the first point, so the rules for a true Hessian apply.
"""

from __future__ import annotations

from ...numerics.linearization import is_well_conditioned
from ...numerics.matrices import Matrix, norm
from ...numerics.secant import Correction
from ..iterate import Iterate
from ..parameters import Parameters
from ..records import Trial
from .approximate import Approximate

_GOOD_FIT = 0.1  # Tuned. While |1 − ρ| is smaller, G alone gains a digit in x with each step.


class StructuredSecant(Approximate):
    """G is the user's `hess`, which is asked for once at a point."""

    def __init__(self, c: Parameters) -> None:
        super().__init__(c)
        self._last: Matrix | None = None
        self._correction, self._is_corrected = Correction(), False

    def given_matrix(self, point: Iterate) -> Matrix:
        """Return G at this point, at the accuracy of its first gradient."""
        if point.approximate_hessian is None:
            accuracy = point.estimates[1].bound
            point.approximate_hessian = point.meter.approximate_hessian(
                point.x, accuracy, self.has_residuals
            )
        return point.approximate_hessian

    def matrix(self, point: Iterate) -> Matrix:
        # The point that ends a run needs no G of its own.
        if self._last is None or not point.may_pass:
            self._last = self.given_matrix(point)
        if self._is_corrected:
            corrected = self._correction.added_to(self._last)
            # Negative curvature that S alone brings is more often an artefact than real.
            if is_well_conditioned(corrected):
                return corrected
        return self._last

    def learn(self, point: Iterate, following: Iterate, trial: Trial) -> None:
        is_ours = point.curvature is self and following.curvature is self
        if not (trial.accepted and is_ours) or following.may_pass:
            return
        if not self._is_corrected and abs(1 - trial.rho) < _GOOD_FIT:
            return
        s, gradient, was_corrected = (
            following.x - point.x,
            point.taylor.gradient,
            self._is_corrected,
        )
        image, added = self.given_matrix(point) @ s, self._correction @ s
        if trial.is_resolved:
            change_in_f = trial.next_value.value - trial.current.value
            error = change_in_f - float(s @ (gradient + image / 2))
            self._is_corrected = abs(error - float(s @ added) / 2) < abs(error)
        change = following.taylor.gradient - gradient
        left_out = change - (image + self.given_matrix(following) @ s) / 2
        if norm(left_out - added) > point.error_bounds[0] + following.error_bounds[0]:
            self._correction.learn(s, left_out, change if change @ s > 0 else image)
        if was_corrected or self._is_corrected:
            following.rebuild()

    def points_to_settle(self) -> int:
        """G may hold far more curvature than f, so one step must have borne it out."""
        return 2
