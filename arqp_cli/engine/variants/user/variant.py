"""`Variant`, the public base class."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextvars import ContextVar
from typing import Any

from numpy.typing import ArrayLike

from ....errors import VariantError
from ....taylor.matrices import Array
from .views import Accuracies, ModelView, TrialView

HOOKS = ("step", "next_sigma", "next_accuracies")

printed_rule: ContextVar[tuple[str, Callable[[Any], Any]]] = ContextVar("printed_rule")
"""While a method of a variant runs: its name, and the paper's rule for it. The rule needs the
run's state, which neither the variant nor its arguments hold."""


class Variant:
    """The printed algorithm. Subclass it, and override only the steps that differ.

    Each method gets a read-only record of inexact values. `super()` gives the paper's own answer.
    Step 1 cannot be overridden, so a certificate means the same for every variant.

        class Halving(Variant):
            def next_sigma(self, trial):
                return trial.sigma / 2 if trial.accepted else trial.sigma * 3

        minimize(fun, x0, jac=jac, hess=hess, variant=Halving())
    """

    def step(self, model: ModelView) -> Array | ArrayLike:
        """Step 2.1: return the step s_k, a vector that lowers the model.

        `model` has `x`, `sigma`, `constants`, `displacement`, `tolerances`, `lower` and `upper`,
        and the methods `value(s)`, `gradient(s)`, `hessian(s)` and `taylor_along(v)`.
        """
        step: Array = _as_printed("step", model)
        return step

    def next_sigma(self, trial: TrialView) -> float:
        """Step 4: return σ_{k+1}, a number above 0.

        `trial` has `sigma`, `rho`, `accepted`, `x`, `step`, `decrement`, `interval` and `model`.
        """
        return float(_as_printed("next_sigma", trial))

    def next_accuracies(self, accuracies: Accuracies) -> Sequence[float]:
        """Step 5: return the accuracies of the p derivatives, which CHECK has found too rough.

        `accuracies` is a tuple that also has `needed` and `constants`.
        """
        return tuple(_as_printed("next_accuracies", accuracies))


def _as_printed(hook: str, argument: object) -> Any:
    running, rule = printed_rule.get(("", None))
    if rule is None or running != hook:
        raise VariantError(f"Variant.{hook} can be called only in a run, from the variant's {hook}")
    return rule(argument)
