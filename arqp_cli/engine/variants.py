"""The choices in which the variants differ. Step 1's certificate is not among them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from math import factorial

from ..subproblems.step import Step
from ..taylor.matrices import norm
from ..taylor.polynomial import power
from .check import Shortfall, shortfall, strictest
from .iterate import Iterate
from .parameters import Parameters
from .records import Trial
from .knobs import K


class Paper:
    """The algorithm as printed."""

    keeps_largest_sigma = False
    """Whether σ may rise again, after a success, to the largest value that it has had."""

    def __init__(self, parameters: Parameters) -> None:
        self.parameters = c = parameters
        share = c.varsigma * c.theta * (1 - c.omega) / (2 * (1 + c.omega) ** 2)
        self._xi = [share * eps for eps in c.eps]

    def model_tolerance(self, order: int, length: float) -> float:
        """The ξ of Step 2.1's stopping rule."""
        return self._xi[order - 1]

    def check_step(self, point: Iterate, step: Step, j: int, radius: float) -> Shortfall | None:
        """Step 2.2, for a step found from Step 1's order j and its radius."""
        if not any(point.bounds):
            return None
        c = self.parameters
        xi = c.varsigma * c.eps[j - 1] / (2 * (1 + c.omega)) * factorial(c.p) / factorial(j)
        xi *= radius**j * power(max(radius, step.length), -c.p)
        found = [shortfall(step.length, step.decrement, point.bounds, xi, c.omega)]
        for order in range(1, len(step.radii) + 1):
            found.append(self.check_model(point.bounds, step, order))
        return strictest(found)

    def check_model(self, bounds: Sequence[float], step: Step, order: int) -> Shortfall | None:
        """The second CHECK of Step 2.2: can the model's own measure be believed?"""
        errors = [3 * max(bounds[i:]) for i in range(order)]
        radius, measure = step.radii[order - 1], step.measures[order - 1]
        needs = shortfall(radius, measure, errors, self._xi[order - 1], self.parameters.omega)
        return needs and tuple(min(needs[: t + 1]) / 3 for t in range(len(bounds)))

    def value_request(self, allowed: float, step: Step) -> float:
        """The accuracy to ask of f, when Step 3 allows this much."""
        return allowed

    def tightened(self, accuracies: Sequence[float], point: Iterate, needs: Shortfall) -> tuple[float, ...]:
        """Step 5."""
        return tuple(self.parameters.gamma_accuracy * accuracy for accuracy in accuracies)

    def after_success(self, accuracies: tuple[float, ...], point: Iterate, trial: Trial) -> tuple[float, ...]:
        """The accuracies for the new point's first evaluation."""
        return accuracies


class Lean(Paper):
    """Ask only for the accuracy that the step's length calls for; see docs/lean.md."""

    keeps_largest_sigma = True

    def __init__(self, parameters: Parameters) -> None:
        super().__init__(parameters)
        self._kappa = 0.0
        """The constant in front of the powers of ‖s‖, fixed at the first step."""
        self._last: Step | None = None

    def model_tolerance(self, order: int, length: float) -> float:
        c = self.parameters
        scaled = c.theta * K.mt * self._kappa * power(min(length, 1.0), c.p - order + 1)
        return max(super().model_tolerance(order, length), scaled if order <= 2 and K.mt else 0.0)

    def check_step(self, point: Iterate, step: Step, j: int, radius: float) -> Shortfall | None:
        if not self._kappa:
            reach = min(step.length, max(1.0, norm(point.x)), 1.0)
            self._kappa = K.kappa * max(point.taylor.gradient_norm, step.decrement / step.length) / reach**self.parameters.p
        return super().check_step(point, step, j, radius)

    def check_model(self, bounds: Sequence[float], step: Step, order: int) -> Shortfall | None:
        if self.parameters.q > 2:
            return super().check_model(bounds, step, order)
        needs = self._model_needs(step.length, order)
        return needs if any(b > need for b, need in zip(bounds, needs, strict=True)) else None

    def _model_needs(self, length: float, order: int) -> Shortfall:
        """Order t enters the model's derivative at s with weight ‖s‖^(t−order) / (t−order)!."""
        c = self.parameters
        allowed = max(c.omega * self._xi[order - 1], self._kappa * length ** (c.p - order + 1))
        share = allowed / (c.p - order + 1)
        return tuple(
            share * factorial(t - order) * power(length, order - t) if t >= order else math.inf
            for t in range(1, c.p + 1)
        )

    def value_request(self, allowed: float, step: Step) -> float:
        return allowed * K.fm * self._trend(step) ** K.fe

    def tightened(self, accuracies: Sequence[float], point: Iterate, needs: Shortfall) -> tuple[float, ...]:
        tight = list(accuracies)
        for i, (bound, need) in enumerate(zip(point.bounds, needs, strict=False)):
            if bound > need:
                tight[i] = min(self.parameters.gamma_accuracy * min(bound, tight[i]), K.tm * need)
        return tuple(tight)

    def after_success(self, accuracies: tuple[float, ...], point: Iterate, trial: Trial) -> tuple[float, ...]:
        c, step = self.parameters, trial.step
        shrink = K.sh * self._trend(step) ** K.se
        self._last = step
        length, decrement = shrink * step.length, shrink**2 * step.decrement
        final = c.omega * c.varsigma * min(c.eps) / 4
        wanted = [
            c.omega * min(decrement * power(length, -i), step.decrement * power(step.length, -i)) * factorial(i) / c.p
            for i in range(1, c.p + 1)
        ]
        for order in range(1, min(c.q, 2) + 1) if length < 1 else ():
            wanted = list(map(min, wanted, self._model_needs(length, order)))
        margins = [K.m1] + [K.m2] * c.p
        return tuple(
            0.0 if old == 0 else min(c.accuracy_max, max(m * need, min(old, final * K.fin)))
            for old, need, m in zip(accuracies, wanted, margins)
        )

    def _trend(self, step: Step) -> float:
        """By how much the decrement fell over the last success."""
        return min(1.0, max(1e-6, step.decrement / self._last.decrement)) if self._last else 1.0


def variant_for(parameters: Parameters) -> Paper:
    return Lean(parameters) if parameters.variant == "lean" else Paper(parameters)
