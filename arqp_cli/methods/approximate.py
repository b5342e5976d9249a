"""Methods whose model takes only its gradient from the oracle.

The paper needs an error bound on each of the p derivatives. A certificate of order q needs them
only up to order q. So a model may take any matrix for its Hessian, as long as the oracle's own
derivatives replace it at each point where Step 1 reaches order 2. At such a point, the rules for
the oracle's derivatives apply too.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence

from ..core.check import VISIBLE, Shortfall
from ..core.iterate import Iterate
from ..core.model import StepModel
from ..core.optimality import OptimalityTest
from ..core.records import Accuracies, Trial
from ..numerics.linearization import is_well_conditioned
from ..numerics.matrices import EPSILON, Array, Matrix, norm
from ..numerics.region import FREE, Region
from ..numerics.secant import Correction
from ..numerics.subproblems.step import Step
from ..numerics.tensors import Derivative, ZeroTensor
from ..oracles.meter import Meter
from ..settings.defaults import ANY_ACCURACY
from ..settings.record import Settings
from .lean import Lean
from .lean_accuracy import EXPECTED_SHRINK
from .paper import Paper
from .trust_radius import SigmaTarget

NOISY_SHARE = 0.2
"""Tuned. In noise, forward differences often meet this share of the gradient. One digit more costs
six times the calls."""

_CLEAR_GAIN = 10.0  # Tuned. A decrement of so many times the noise of f stands clear of it.
_FINAL_SHARE = 0.25
"""Derived. With an error of this share of ε, a gradient too rough to follow passes the test."""
_GOOD_FIT = 0.1  # Tuned. While |1 − ρ| is smaller, G alone gains a digit in x with each step.


class Approximate(Paper, ABC):
    """The model's Hessian is `matrix`, and its higher derivatives are 0."""

    @abstractmethod
    def matrix(self, point: Iterate) -> Matrix:
        """Return the model's Hessian at this point."""

    def evaluate(self, point: Iterate, accuracies: Sequence[float]) -> bool:
        if point.orders <= 1:
            if not self.request(point, accuracies[:1]):
                return False
            if point.has_new_derivatives:
                self.build_polynomial(point)
            if self.c.q == 1 or not self.may_pass(point):
                return True
        return super().evaluate(point, accuracies)

    def build_polynomial(self, point: Iterate) -> None:
        higher: list[Derivative] = [self.matrix(point)]
        for order in range(3, self.c.p + 1):
            higher.append(ZeroTensor(len(point.x), order))
        point.build_polynomial(higher)

    def choose_units(self) -> None:
        """A model that has units has chosen them with its first matrix."""

    def may_pass(self, point: Iterate) -> bool:
        """Return whether the gradient, with its error, is within ε_1."""
        gradient, bound, _ = point.estimates[1]
        largest = norm(point.displacements.reduced(gradient)) + bound
        return bool(largest <= self.c.eps[0] * (1 + 8 * EPSILON))

    def prepare(self, candidate: Iterate, trial: Trial) -> None:
        """A gradient that comes with f is free, and updates the matrix even after a failure."""
        if self.oracle.paired and self.point.orders == 1:
            self.request(candidate, self.accuracies_after(trial)[:1])

    def sigma_target(self, trial: Trial) -> SigmaTarget:
        target = super().sigma_target(trial)
        # JᵀJ needs no damping, since Jᵀr has no part in its flat directions. The user's
        # approximate Hessian is treated alike.
        if target.is_damped and self.point.orders == 1:
            return target._replace(is_damped=False)
        return target

    def has_noisy_differences(self) -> bool:
        """Return whether the gradient comes from differences of an f in which noise was found."""
        value = self.point.value
        return bool(self.oracle.is_differenced and value and value.bound)


class LeanApproximate(Lean, Approximate):
    """Lean where only the gradient has an accuracy to choose."""

    def loosest_accuracy(self) -> float:
        # Differences give what accuracy they can, so their first request rules nothing out.
        return super().loosest_accuracy() if self.c.oracle_kind.adds_error else ANY_ACCURACY

    def wants_accuracy(self, test: OptimalityTest, j: int) -> bool:
        """The decrement is approximate however fine the gradient is, so its sign is enough."""
        return self.point.orders > 1 or is_too_rough(test, j, VISIBLE)

    def check_step(self, model: StepModel, step: Step) -> Shortfall | None:
        return super().check_step(model, step) if self.point.orders > 1 else None

    def next_accuracies(self, accuracies: Accuracies) -> tuple[float, ...]:
        point, least = self.point, _FINAL_SHARE * self.c.eps[0]
        if point.orders > 1:
            return super().next_accuracies(accuracies)
        error = point.error_bounds[0]
        if self.has_noisy_differences():
            wanted = max(NOISY_SHARE * point.taylor.gradient_norm, least)
            return min(wanted, min(error, accuracies[0]) / 2), *accuracies[1:]
        wanted = max(self.tightened(accuracies.shortfall)[0], least)
        return min(wanted, self.c.gamma_accuracy * error), *accuracies[1:]

    def accuracies_after(self, trial: Trial) -> tuple[float, ...]:
        c, point, accuracies = self.c, self.point, self.accuracies
        if self.is_incremental or point.orders > 1:
            return super().accuracies_after(trial)
        if not accuracies[0]:
            return accuracies
        # The decrement goes like ‖g‖².
        next_norm = point.taylor.gradient_norm * math.sqrt(self.trend(trial.s))
        share = c.omega * EXPECTED_SHRINK
        # Where a step gains little beside the noise, only finer gradients can teach the matrix.
        is_clear = point.value and trial.s.decrement > _CLEAR_GAIN * point.value.bound
        if is_clear and self.has_noisy_differences():
            share = NOISY_SHARE
        wanted = max(share * next_norm, _FINAL_SHARE * c.eps[0])
        return min(self.accuracy_max, wanted), *accuracies[1:]


def is_too_rough(test: OptimalityTest, j: int, least_signal: float) -> bool:
    """Return whether order j neither passes, nor has a decrement of so many times its error."""
    return not test.passes_with_error(j) and test.found[j].decrement <= least_signal * test.error(j)


class Structured(Approximate):
    """A structured secant method: the user's `hess`, such as Fisher's matrix, is a guide G.

    The model's Hessian is G + S, where S is learned from the part of the gradient's change that G
    leaves out. S is added only while that predicts f better, as in NL2SOL (Dennis, Gay and Welsch,
    ACM TOMS 7, 1981). G has the right scale from the first point, so a Hessian's rule for σ suits.
    """

    points_to_settle = 2
    """G may hold far more curvature than f, so one step must have borne it out."""

    def __init__(self, c: Settings, meter: Meter, x0: Array, region: Region = FREE) -> None:
        super().__init__(c, meter, x0, region)
        self.forget_matrices()

    def forget_matrices(self) -> None:
        self.last_guide: Matrix | None = None
        self._correction, self._is_corrected = Correction(), False

    def guide(self, point: Iterate) -> Matrix:
        """Return G at this point, which is asked for once, at the accuracy of its first
        gradient."""
        if "guide" not in point.memo:
            is_gauss_newton = self.c.curvature == "gauss-newton"
            accuracy = point.estimates[1].bound
            point.memo["guide"] = self.meter.approximate_hessian(point.x, accuracy, is_gauss_newton)
        matrix: Matrix = point.memo["guide"]
        return matrix

    def matrix(self, point: Iterate) -> Matrix:
        # The point that ends a run needs no G of its own.
        if self.last_guide is None or not self.may_pass(point):
            self.last_guide = self.guide(point)
        if self._is_corrected:
            corrected = self._correction.added_to(self.last_guide)
            # Negative curvature that S alone brings is more often an artefact than real.
            if is_well_conditioned(corrected):
                return corrected
        return self.last_guide

    def review(self, trial: Trial) -> Trial:
        point, following = self.point, self.candidate
        is_news = self._is_corrected or not abs(1 - trial.rho) < _GOOD_FIT
        has_own_models = trial.accepted and point.orders == following.orders == 1
        if is_news and has_own_models and not self.may_pass(following):
            self._learn(point, following, trial)
        return super().review(trial)

    def _learn(self, point: Iterate, following: Iterate, trial: Trial) -> None:
        s, gradient = following.x - point.x, point.taylor.gradient
        was_corrected = self._is_corrected
        image, added = self.guide(point) @ s, self._correction @ s
        if trial.is_resolved:
            change_in_f = trial.next_value.value - trial.current.value
            error = change_in_f - float(s @ (gradient + image / 2))
            self._is_corrected = abs(error - float(s @ added) / 2) < abs(error)
        change = following.taylor.gradient - gradient
        left_out = change - (image + self.guide(following) @ s) / 2
        if norm(left_out - added) > point.error_bounds[0] + following.error_bounds[0]:
            self._correction.learn(s, left_out, change if change @ s > 0 else image)
        if was_corrected or self._is_corrected:
            self.build_polynomial(following)


class LeanStructured(LeanApproximate, Structured):
    """Lean on the user's approximate Hessian."""
