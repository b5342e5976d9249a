"""What the algorithm carries from one iteration to the next."""

from __future__ import annotations

from dataclasses import dataclass

from ..subproblems.quadratic.bounded import quadratic_in
from ..subproblems.quadratic.secular import Cubic
from ..subproblems.step import Step, StepProblem
from ..taylor.matrices import Array, frobenius, norm
from ..taylor.polynomial import Model, Taylor
from .iterate import Iterate
from .parameters import Parameters
from .records import Descent
from .steps.sigma import Regularization
from .variants.paper import Paper

_SMALLEST_RADIUS = 1e-100  # Rounding: δ_1 must leave room for Step 1.4's halvings.


@dataclass
class State:
    """x_k, the φ_i, δ_k and σ_k."""

    point: Iterate
    accuracies: tuple[float, ...]
    radii: tuple[float, ...]
    regularization: Regularization

    def model(self) -> Model:
        return Model(self.point.taylor, self.regularization.value(self.point))

    def model_step(self, variant: Paper, descent: Descent, deadline: float) -> Step:
        """Step 2.1, in the model's own norm."""
        point, regularization = self.point, self.regularization
        measures, weights = regularization.in_own_norm(point), regularization.weights
        problem = StepProblem(
            Model(measures.taylor, regularization.sigma),
            measures,
            point.curvature.stopping_order,
            variant.model_tolerance,
            point.resolution if variant.parameters.q > 2 else 0.0,
            deadline,
            regularization.limit,
        )
        # Weights are at least 1, so d_k gains no less in their norm.
        fallback = descent.displacement if weights is None else descent.displacement / weights
        step = problem.solve(fallback, descent.model_decrement, regularization.start(point))
        return step if weights is None else step.in_original_variables(weights)

    def second_order_correction(
        self, s: Array, shifted_gradient: Array
    ) -> tuple[Array, float, float]:
        """Step 2.1 again, for residuals that have the second-order term which s has shown.

        Returns the step, its gain over s in that model, and its distance from s as a share of s.
        """
        point, regularization = self.point, self.regularization
        units = 1.0 if regularization.weights is None else regularization.weights
        own, old = regularization.in_own_norm(point).taylor, s / units
        shifted = Taylor(
            [(shifted_gradient - point.approximate_hessian @ s) * units, own.hessian], own.region
        )
        solver = quadratic_in(own.region, shifted.gradient, own.hessian, None)
        new = solver.solve(Cubic(regularization.sigma, 0.0)).step
        gain = shifted.decrement(new) - shifted.decrement(old)
        return new * units, gain, norm(new - old) / norm(old)

    def move(self, c: Parameters, to: Iterate, accuracies: tuple[float, ...], step: Step) -> None:
        """Accept a step. A short one hands on its radii δ_s."""
        if step.radii:
            self.radii = step.radii
            if c.p > 2:
                # The first-order test is the same on any radius, so that one is free. On a wide
                # one, d_k may find a far and poor minimizer that the step then has to match.
                stiffness = self.regularization.sigma + frobenius(self.point.taylor.hessian)
                self.radii = min(1.0, max(_SMALLEST_RADIUS, c.eps[0] / stiffness)), *step.radii[1:]
        self.point, self.accuracies = to, accuracies
