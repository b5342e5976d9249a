"""The algorithm as printed. Its methods are the places at which another variant may depart.

A subclass overrides only what differs. `step`, `next_sigma` and `next_accuracies` each return the
result of one of the paper's steps, and the loop applies it. Step 1 is not here, so no variant can
change what a certificate means.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from math import factorial

from ...numerics.matrices import Array
from ...numerics.polynomial import Model, power
from ...numerics.subproblems.step import Step, StepProblem
from ..check import Shortfall, shortfall, strictest
from ..iterate import Iterate
from ..parameters import Parameters
from ..records import Descent, Stop, Trial
from ..state import Candidate, State
from ..steps import sigma
from ..steps.acceptance import accept


class Paper:
    """Steps 2 to 5 of `extDA-ARqpEDA`. One instance serves one run."""

    def __init__(self, parameters: Parameters) -> None:
        self.parameters = c = parameters
        share = c.varsigma * c.theta * (1 - c.omega) / (2 * (1 + c.omega) ** 2)
        self._xi = [share * eps for eps in c.eps]
        self.departures = 0
        """The answers of the user's variant that broke a condition of the paper."""

    def step(self, state: State, descent: Descent) -> Step:
        """Step 2.1: return a step that lowers the model at least as much as d_k does."""
        problem, norm = self.step_problem(state), state.regularization.norm
        # Weights are at least 1, so d_k gains no less in their norm.
        fallback = norm.scaled(descent.displacement)
        start = state.regularization.warm_start(problem.measures.taylor)
        step = problem.solve(fallback, descent.model_decrement, start)
        return step.in_original_variables(norm.weights)

    def step_problem(self, state: State) -> StepProblem:
        """Return Step 2.1's subproblem, in the variables in which the model's norm is Euclid's."""
        point, regularization = state.point, state.regularization
        measures = regularization.norm.measures(point)
        return StepProblem(
            Model(measures.taylor, regularization.sigma),
            measures,
            point.curvature.stopping_order,
            self.model_tolerance,
            point.resolution if self.parameters.q > 2 else 0.0,
            regularization.step_limit,
        )

    def model_tolerance(self, order: int) -> float:
        """Return the ξ of Step 2.1's stopping rule, `extDA-mterm`."""
        return self._xi[order - 1]

    def check_step(self, point: Iterate, step: Step, descent: Descent) -> Shortfall | None:
        """Step 2.2: return the accuracies that the step needs; None if those held are enough."""
        if not any(point.error_bounds):
            return None
        c, j = self.parameters, descent.order
        radius = descent.radii[j - 1]
        xi = c.varsigma * c.eps[j - 1] / (2 * (1 + c.omega)) * factorial(c.p) / factorial(j)
        xi *= radius**j * power(max(radius, step.length), -c.p)
        found = [shortfall(step.length, step.decrement, point.error_bounds, xi, c.omega)]
        for order in range(1, len(step.radii) + 1):
            found.append(self.check_model(point.error_bounds, step, order))
        return strictest(found)

    def check_model(
        self, error_bounds: Sequence[float], step: Step, order: int
    ) -> Shortfall | None:
        """Run the second CHECK of Step 2.2, on the model's own measure of this order."""
        # From the paper, `extDA-abserr-derm`: the model's derivatives err up to three times more.
        errors = [3 * max(error_bounds[i:]) for i in range(order)]
        radius, measure = step.radii[order - 1], step.measures[order - 1]
        needs = shortfall(radius, measure, errors, self._xi[order - 1], self.parameters.omega)
        return needs and tuple(min(needs[: t + 1]) / 3 for t in range(len(error_bounds)))

    def value_request(self, allowed: float, step: Step) -> float:
        """Step 3: return the accuracy to ask of f, when this much error is allowed."""
        return allowed

    def accuracies_after(
        self, accuracies: tuple[float, ...], point: Iterate, step: Step
    ) -> tuple[float, ...]:
        """Step 3: return the accuracies for the first derivatives at the end of this step."""
        return accuracies

    def decide(self, state: State, candidate: Candidate) -> Candidate:
        """Step 3: accept the trial point if ρ ≥ η1."""
        return accept(candidate) if candidate.trial.rho >= self.parameters.eta1 else candidate

    def next_sigma(self, state: State, trial: Trial) -> float:
        """Step 4: return σ_{k+1}. The state holds x_{k+1} and σ_k."""
        c, regularization = self.parameters, state.regularization
        low, high = sigma.interval(c, regularization.sigma, regularization.sigma_min, trial.rho)
        if not c.has_trust_radius:
            return low
        target = regularization.target(state.point, trial, low, high)
        return regularization.sigma_for(state.point, target)

    def next_accuracies(
        self, accuracies: Sequence[float], point: Iterate, needs: Shortfall
    ) -> tuple[float, ...]:
        """Step 5: return the accuracies to go on with, after CHECK has found these too rough."""
        return tuple(self.parameters.gamma_accuracy * accuracy for accuracy in accuracies)

    def least_signal(self, point: Iterate) -> float | None:
        """Step 1: return how many times its error a gradient must be if the run is to follow it.

        None leaves that to CHECK. Whether a point passes does not depend on this.
        """
        return None

    def first_step_limit(self, x0: Array) -> float:
        """Step 0: return a length that σ_0 should keep the first step within."""
        return math.inf

    def resumes(self, state: State, stop: Stop) -> bool:
        """Return whether the variant has changed the state so that the run goes on from a stop."""
        return False
