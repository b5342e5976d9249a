"""A method with the user's `Variant` in its hooks.

The variant gets the very records that our methods get. Each answer is checked twice. One that the
loop cannot use is an error. One that only breaks a condition of the paper is used, and counted as a
departure, since the theorem then no longer holds.
"""

from __future__ import annotations

import difflib
import inspect
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np

from ..core.model import StepModel
from ..core.records import Accuracies, Trial
from ..core.variant import HOOKS, Lean, Variant, running_hook
from ..numerics.matrices import Array, norm
from ..numerics.region import FREE, Region
from ..numerics.subproblems.step import Step
from ..oracles.meter import Meter
from ..settings.record import Settings
from ..support.arrays import read_only, real_vector
from ..support.errors import AnswerError, InputError, warn
from ..support.own_code import instance_of, named_object
from .paper import Paper
from .trust_radius import SigmaTarget

_SLACK = 1e-9  # Rounding: the user's arithmetic may differ from ours in its last digits.
_ALIKE = 0.85  # Derived. Two swapped letters in `next_sigma` leave a likeness of 0.9.


class WithVariant(Paper):
    """Goes in front of a method, whose own answer the variant gets from `super()`."""

    def __init__(self, c: Settings, meter: Meter, x0: Array, region: Region = FREE) -> None:
        # The hooks' records hold the constants, which must not lead to the user's other arguments.
        super().__init__(replace(c, given={}), meter, x0, region)
        self._variant: Variant = c.given["variant"]
        self._next: tuple[Step, tuple[float, ...]] | None = None
        """The accuracies for the end of a step, which a method may want more than once."""

    def step(self, model: StepModel) -> Step:
        usual = cache(partial(super().step, model))
        answer = self._ask("step", lambda _: usual().vector.copy(), model)
        s = real_vector(answer, len(self.x0), self._answer_of("step"))
        if usual.cache_info().currsize and np.array_equal(s, usual().vector, equal_nan=True):
            return usual()
        step = model.problem.examine(model.norm.scaled(self._feasible(model.region, s)))
        # Where rounding hides every decrement, the loop ends the run as it would the paper's.
        if not 0 < step.decrement < math.inf and 0 < usual().decrement < math.inf:
            raise AnswerError(
                f"{self._answer_of('step')} must lower the Taylor polynomial, as "
                f"model.displacement does, but its decrement is {step.decrement:.3g}"
            )
        least = (1 - _SLACK) * model.descent.model_decrement
        self.departures += not (step.verified and step.model_decrement >= least)
        return self.cut_to_max_step(step.in_original_variables(model.norm.weights), model.descent)

    def screen(self, model: StepModel, step: Step) -> bool:
        usual = super().screen(model, step)
        return self._decision("screen", usual, model, read_only(step.vector))

    def accept(self, trial: Trial) -> bool:
        return trial.rho > -math.inf and self._decision("accept", super().accept(trial), trial)

    def accuracies_after(self, trial: Trial) -> tuple[float, ...]:
        if self._next is None or self._next[0] is not trial.s:
            usual = super().accuracies_after(trial)
            answer = self._ask("accuracies_after", lambda _: usual, trial)
            new = self.without_exact_orders(self._accuracies("accuracies_after", answer).tolist())
            # The paper never loosens an accuracy, and lean does so only up to φ_max.
            loosest = np.maximum(usual, getattr(self, "accuracy_max", 0.0))
            self.departures += bool((new > (1 + _SLACK) * loosest).any())
            self._next = trial.s, new
        return self._next[1]

    def sigma_target(self, trial: Trial) -> SigmaTarget:
        is_vetoed = not trial.accepted and trial.rho >= self.c.eta1
        return super().sigma_target(trial._replace(rho=0.0) if is_vetoed else trial)

    def next_sigma(self, trial: Trial) -> float:
        usual = cache(partial(super().next_sigma, trial))
        sigma = self._ask("next_sigma", lambda _: usual(), trial)
        is_usual = usual.cache_info().currsize > 0 and np.array_equal(sigma, usual())
        # The method's own σ overflows after endless failures, which ends the run in good order.
        sigma = usual() if is_usual else self._positive(sigma)
        self.follows_radius = is_usual and self.has_radius
        self.remember(sigma, trial)
        low, high = trial.interval
        self.departures += not (is_usual or (1 - _SLACK) * low <= sigma <= (1 + _SLACK) * high)
        return sigma

    def next_accuracies(self, accuracies: Accuracies) -> tuple[float, ...]:
        method = super().next_accuracies
        # Lean counts its passes through Step 5, so its answer is taken once.
        usual = method(accuracies)
        old, what = np.array(accuracies), self._answer_of("next_accuracies")

        def rule(given: Sequence[float]) -> tuple[float, ...]:
            if given is accuracies:
                return usual
            return method(Accuracies.of(given, accuracies.shortfall, self.c))

        new = self._accuracies("next_accuracies", self._ask("next_accuracies", rule, accuracies))
        # An order that is exact stays so.
        new[old == 0] = 0.0
        if old.any() and not (new < old).any():
            raise AnswerError(
                f"{what} must lower one of {old.tolist()}, or CHECK would fail again for ever"
            )
        self.departures += bool((new > (1 + _SLACK) * np.array(usual)).any())
        return tuple(new.tolist())

    def _ask(self, hook: str, rule: Callable[[Any], Any], record: object, *more: object) -> Any:
        """Call the variant's method, with the method's own `rule` at hand for `super()`."""

        def checked_rule(given: Any, *_: object) -> Any:
            if given is not record and not isinstance(record, Accuracies):
                raise AnswerError(f"super().{hook} takes the very record that {hook} was given")
            return rule(given)

        token = running_hook.set((hook, checked_rule))
        try:
            return getattr(self._variant, hook)(record, *more)
        finally:
            running_hook.reset(token)

    def _decision(self, hook: str, usual: bool, *records: object) -> bool:
        answer = self._ask(hook, lambda _: usual, *records)
        if not isinstance(answer, bool | np.bool_):
            raise AnswerError(f"{self._answer_of(hook)} must be True or False, not {answer!r:.40}")
        self.departures += bool(answer != usual)
        return bool(answer)

    def _accuracies(self, hook: str, answer: Any) -> Array:
        what = self._answer_of(hook)
        new = real_vector(answer, self.c.p, what)
        if not (np.isfinite(new) & (new >= 0)).all():
            raise AnswerError(f"{what} must be finite and at least 0, not {new.tolist()}")
        return new

    def _answer_of(self, hook: str) -> str:
        return f"what {type(self._variant).__name__}.{hook} returns"

    def _positive(self, answer: Any) -> float:
        value = np.asarray(answer if np.isscalar(answer) or hasattr(answer, "shape") else None)
        if value.shape or value.dtype.kind not in "fiu" or not 0 < value < math.inf:
            raise AnswerError(
                f"{self._answer_of('next_sigma')} must be a finite σ above 0, not {answer!r:.40}"
            )
        return float(value)

    def _feasible(self, region: Region, s: Array) -> Array:
        """Return the step, exactly on each bound that it passes by rounding."""
        what = self._answer_of("step")
        if (bad := np.flatnonzero(~np.isfinite(s))).size:
            raise AnswerError(f"{what} must be finite, but entry {bad[0]} is {s[bad[0]]}")
        held = region.held(s)
        if norm(s - held) > _SLACK * norm(s):
            i = np.argmax(abs(s - held))
            raise AnswerError(
                f"{what} must lie from model.lower to model.upper, but entry {i} is "
                f"{s[i]:.6g}, beyond {held[i]:.6g}"
            )
        return held


def with_variant_made(c: Settings) -> Settings:
    """Return the settings with an instance of the user's variant, new unless the user made it."""
    name, found = c.variant, c.given["variant"]
    if isinstance(found, str):
        found = named_object(name)
    if not issubclass(found if isinstance(found, type) else type(found), Variant):
        raise InputError(f"{name} must be a subclass of arqp_cli.Variant")
    variant = instance_of(name, found, c.options, c.references)
    _warn_of_unused_methods(variant)
    return replace(c, is_lean=isinstance(variant, Lean), given={**c.given, "variant": variant})


def _warn_of_unused_methods(variant: Variant) -> None:
    """A method that the run never calls is likely misspelt, if it is all there is or looks so."""
    kind = type(variant)
    methods = [name for name, _ in inspect.getmembers(kind, inspect.isfunction) if name[0] != "_"]
    unused = [hook for hook in HOOKS if getattr(kind, hook) is getattr(Variant, hook)]
    for name in (name for name in methods if name not in HOOKS):
        if len(unused) == len(HOOKS) or difflib.get_close_matches(name, unused, cutoff=_ALIKE):
            warn(f"{kind.__name__}.{name} overrides nothing: arqp calls only {', '.join(HOOKS)}")
            return
