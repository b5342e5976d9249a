"""The algorithm as printed. Its methods are the places at which another variant may depart."""

from __future__ import annotations

from collections.abc import Sequence
from math import factorial

from ...subproblems.step import Step
from ...taylor.polynomial import power
from ..check import Shortfall, shortfall, strictest
from ..iterate import Iterate
from ..parameters import Parameters
from ..records import Falls, Trial


class Paper:
    keeps_largest_sigma = False
    """Whether σ may rise again, after a success, to the largest value that it has had."""
    handles_slow_progress = False
    """Whether a run of short steps may try excursions and a scaled norm."""
    is_lenient = False
    """Whether Step 1 does without CHECK, as long as its own inequality can be decided."""

    def __init__(self, parameters: Parameters) -> None:
        self.parameters = c = parameters
        share = c.varsigma * c.theta * (1 - c.omega) / (2 * (1 + c.omega) ** 2)
        self._xi = [share * eps for eps in c.eps]

    def at(self, point: Iterate) -> Paper:
        """The rules on accuracy for the model at this point."""
        return self

    def model_tolerance(self, order: int) -> float:
        """The ξ of Step 2.1's stopping rule, `extDA-mterm`."""
        return self._xi[order - 1]

    def check_step(self, point: Iterate, step: Step, j: int, radius: float) -> Shortfall | None:
        """Step 2.2, for a step found from Step 1's order j and its radius."""
        if not any(point.error_bounds):
            return None
        c = self.parameters
        xi = c.varsigma * c.eps[j - 1] / (2 * (1 + c.omega)) * factorial(c.p) / factorial(j)
        xi *= radius**j * power(max(radius, step.length), -c.p)
        found = [shortfall(step.length, step.decrement, point.error_bounds, xi, c.omega)]
        for order in range(1, len(step.radii) + 1):
            found.append(self.check_model(point.error_bounds, step, order))
        return strictest(found)

    def check_model(
        self, error_bounds: Sequence[float], step: Step, order: int
    ) -> Shortfall | None:
        """The second CHECK of Step 2.2: can the model's own measure be believed?"""
        # From the paper, `extDA-abserr-derm`: the model's derivatives err up to three times more.
        errors = [3 * max(error_bounds[i:]) for i in range(order)]
        radius, measure = step.radii[order - 1], step.measures[order - 1]
        needs = shortfall(radius, measure, errors, self._xi[order - 1], self.parameters.omega)
        return needs and tuple(min(needs[: t + 1]) / 3 for t in range(len(error_bounds)))

    def value_request(self, allowed: float, step: Step) -> float:
        """The accuracy to ask of f, when Step 3 allows this much."""
        return allowed

    def trusts_slopes(self, trial: Trial) -> bool:
        """Whether to take ρ from the gradients at both ends of this step."""
        return False

    def bends(self, point: Iterate, trial: Trial) -> bool:
        return False

    def extrapolate(self, point: Iterate, trial: Trial, falls: Falls) -> float:
        """The next multiple of the step at which to try f; or 0 for none."""
        return 0.0

    def accuracies_after(
        self, accuracies: tuple[float, ...], point: Iterate, step: Step
    ) -> tuple[float, ...]:
        """The accuracies for the first evaluation at the end of this step."""
        return accuracies

    def note_success(self, step: Step) -> None:
        return

    def tightened(
        self, accuracies: Sequence[float], point: Iterate, needs: Shortfall
    ) -> tuple[float, ...]:
        """Step 5."""
        return tuple(self.parameters.gamma_accuracy * accuracy for accuracy in accuracies)
