"""Run the user's `Variant` in the engine.

Each answer is checked twice. One that the loop cannot use is an error. One that only breaks a
condition of the paper is used, and counted as a departure, since the theorem then no longer holds.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any

import numpy as np

from ....numerics.matrices import Array, norm
from ....numerics.subproblems.step import Step
from ....support.errors import VariantError
from ...check import Shortfall
from ...iterate import Iterate
from ...parameters import Parameters
from ...records import Descent, Trial
from ...state import State
from ...steps import sigma
from ..paper import Paper
from .variant import Variant, printed_rule
from .views import (
    Accuracies,
    Constants,
    ModelFunctions,
    ModelView,
    TrialView,
    read_only,
    real_vector,
)

_SLACK = 1e-9  # Rounding: the user's arithmetic may differ from ours in its last digits.


class UserVariant(Paper):
    """The printed algorithm, with Steps 2.1, 4 and 5 left to a `Variant`."""

    def __init__(self, parameters: Parameters, variant: Variant) -> None:
        super().__init__(parameters)
        self._variant = variant
        self._constants = Constants(*(getattr(parameters, name) for name in Constants._fields))
        self._model: ModelView | None = None

    def step(self, state: State, descent: Descent) -> Step:
        point, regularization = state.point, state.regularization
        model_norm, printed = regularization.norm, cache(partial(super().step, state, descent))
        self._model = model = ModelView(
            read_only(point.x),
            regularization.sigma,
            read_only(point.taylor.region.held(descent.displacement)),
            tuple(self._xi),
            self._constants,
            ModelFunctions(model_norm.measures(point).taylor, regularization.sigma, model_norm),
        )
        answer = self._ask("step", model, lambda _: printed().vector.copy())
        s = real_vector(answer, len(point.x), self._answer_of("step"))
        if printed.cache_info().currsize and np.array_equal(s, printed().vector, equal_nan=True):
            return printed()
        step = self.step_problem(state).examine(model_norm.scaled(self._feasible(point, s)))
        # Where rounding hides every decrement, the loop ends the run as it would the paper's.
        if not 0 < step.decrement < math.inf and 0 < printed().decrement < math.inf:
            raise VariantError(
                f"{self._answer_of('step')} must lower the Taylor polynomial, as "
                f"model.displacement does, but its decrement is {step.decrement:.3g}"
            )
        least = (1 - _SLACK) * descent.model_decrement
        self.departures += not (step.verified and step.model_decrement >= least)
        return step.in_original_variables(model_norm.weights)

    def next_sigma(self, state: State, trial: Trial) -> float:
        assert self._model is not None
        regularization, model = state.regularization, self._model
        printed = cache(partial(super().next_sigma, state, trial))
        low, high = sigma.interval(
            self.parameters, regularization.sigma, regularization.sigma_min, trial.rho
        )
        view = TrialView(
            model.sigma,
            float(trial.rho),
            trial.accepted,
            model.x,
            read_only(trial.step.vector),
            trial.step.decrement,
            (low, high),
            model,
        )
        value = self._positive(self._ask("next_sigma", view, lambda _: printed()))
        is_printed = printed.cache_info().currsize > 0 and value == printed()
        regularization.follows_radius = is_printed and self.parameters.has_trust_radius
        is_inside = (1 - _SLACK) * low <= value <= (1 + _SLACK) * high
        self.departures += not (is_printed or is_inside)
        return value

    def next_accuracies(
        self, accuracies: Sequence[float], point: Iterate, needs: Shortfall
    ) -> tuple[float, ...]:
        printed = partial(super().next_accuracies, point=point, needs=needs)
        old, what = np.array(accuracies), self._answer_of("next_accuracies")
        needed = *map(min, needs, accuracies), *accuracies[len(needs) :]
        view = Accuracies.of(tuple(accuracies), needed, self._constants)
        new = real_vector(self._ask("next_accuracies", view, printed), len(old), what)
        if not (np.isfinite(new) & (new >= 0)).all():
            raise VariantError(f"{what} must be finite and at least 0, not {new.tolist()}")
        # An order that is exact stays so.
        new[old == 0] = 0.0
        if old.any() and not (new < old).any():
            raise VariantError(
                f"{what} must lower one of {old.tolist()}, or CHECK would fail again for ever"
            )
        self.departures += bool((new > (1 + _SLACK) * np.array(printed(accuracies))).any())
        return tuple(new.tolist())

    def _ask(self, hook: str, argument: object, rule: Callable[[Any], Any]) -> Any:
        """Call the variant's method, with the paper's `rule` at hand for `super()`."""

        def checked_rule(given: Any) -> Any:
            if given is not argument and not isinstance(argument, Accuracies):
                raise VariantError(f"super().{hook} takes the very record that {hook} was given")
            return rule(given)

        token = printed_rule.set((hook, checked_rule))
        try:
            return getattr(self._variant, hook)(argument)
        finally:
            printed_rule.reset(token)

    def _answer_of(self, hook: str) -> str:
        return f"what {type(self._variant).__name__}.{hook} returns"

    def _positive(self, answer: Any) -> float:
        value = np.asarray(answer if np.isscalar(answer) or hasattr(answer, "shape") else None)
        if value.shape or value.dtype.kind not in "fiu" or not 0 < value < math.inf:
            raise VariantError(
                f"{self._answer_of('next_sigma')} must be a finite σ above 0, not {answer!r:.40}"
            )
        return float(value)

    def _feasible(self, point: Iterate, s: Array) -> Array:
        """Return the step, exactly on each bound that it passes by rounding."""
        what = self._answer_of("step")
        if (bad := np.flatnonzero(~np.isfinite(s))).size:
            raise VariantError(f"{what} must be finite, but entry {bad[0]} is {s[bad[0]]}")
        held = point.taylor.region.held(s)
        if norm(s - held) > _SLACK * norm(s):
            i = np.argmax(abs(s - held))
            raise VariantError(
                f"{what} must lie from model.lower to model.upper, but entry {i} is "
                f"{s[i]:.6g}, beyond {held[i]:.6g}"
            )
        return held
