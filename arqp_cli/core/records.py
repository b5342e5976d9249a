"""What the algorithm tells its hooks and its caller: trials, iterations, counts and stops."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import StrEnum
from typing import NamedTuple

from ..numerics.accuracy import Estimate
from ..numerics.matrices import Array
from ..numerics.polynomial import Taylor
from ..numerics.subproblems.step import Step
from ..support.arrays import read_only
from ..support.status import Status
from .check import Shortfall
from .model import StepModel
from .parameters import Parameters

UNKNOWN = Estimate(math.nan, math.inf)
"""Stands for a value of f that has not been asked for."""


class Kind(StrEnum):
    """The paper's sets S, U and A."""

    SUCCESSFUL = "successful"
    UNSUCCESSFUL = "unsuccessful"
    ACCURACY_IMPROVING = "accuracy_improving"


@dataclass
class Counts:
    """The requests of one run, as the paper counts them, and their modelled cost."""

    by_order: dict[int, int] = field(default_factory=dict)
    """Requests for each order; order 0 is f."""
    derivative_evals: int = 0
    """Occasions on which one or more derivatives were requested."""
    f_cost: float = 0.0
    derivative_cost: float = 0.0
    floor_hits: int = 0
    seconds: float = 0.0

    @property
    def f_evals(self) -> int:
        return self.by_order.get(0, 0)


class Stop(NamedTuple):
    """The result of a stopping test that holds."""

    status: Status
    message: str
    certificate: str = ""
    is_forced: bool = False
    """True for a success that was granted only because the run could go no further."""
    remaining: float | None = None
    """The decrease that a settled run has left."""
    passed: tuple[str, ...] = ()
    """The tolerances that a settled run has met, of "ftol", "xtol" and "gtol"."""
    is_final: bool = False
    """True for a failure whose cause is known, so that nothing may turn it into a success."""


class Trial(NamedTuple):
    """Steps 2 and 3 of one iteration. Step 3 fills it in as it goes."""

    model: StepModel
    s: Step
    """The step, with what Step 2 has found out about it."""
    linear_decrement: float
    """−g's, the first-order part of the decrement."""
    next_x: Array
    """x_(k+1) if the step is accepted. It is x_k + s, unless the method finds a lower point."""
    current: Estimate = UNKNOWN
    """f(x_k)."""
    value: Estimate = UNKNOWN
    """f(x_k + s)."""
    next_value: Estimate = UNKNOWN
    """f at `next_x`."""
    value_accuracy: float = math.inf
    """The accuracy that was asked of f."""
    rho: float = -math.inf
    """The decrease of f over the decrement; −∞ if f or a derivative is not finite at x_k + s."""
    rounding: float = 0.0
    """The error in a difference of values of f that no request to the oracle can remove."""
    is_resolved: bool = False
    """Whether the decrement is so far above that error that ρ can be trusted."""
    multiple: float = 1.0
    """The multiple of s that leads to `next_x`."""
    accepted: bool = False
    overflowed: bool = False
    """Whether the step was rejected only because a derivative is not finite at its end."""
    is_provisional: bool = False
    """Whether the method may undo this step, so that it says nothing of the run's progress."""
    interval: tuple[float, float] = (math.nan, math.nan)
    """The least and the greatest σ_(k+1) that the paper allows, once Step 4 has begun."""
    accuracies: tuple[float, ...] = ()
    """φ_1 to φ_p, as they were asked for at x_k."""

    @property
    def is_evaluated(self) -> bool:
        """False for a step that the method has rejected before f was asked for."""
        return self.value is not UNKNOWN

    @property
    def prediction_error(self) -> float:
        """How far the decrease of f is from the decrement."""
        return float(abs(self.current.value - self.value.value - self.s.decrement))

    @property
    def degree(self) -> int:
        return self.model.problem.model.taylor.degree

    @property
    def x(self) -> Array:
        return self.model.x

    @property
    def sigma(self) -> float:
        return self.model.sigma

    @property
    def step(self) -> Array:
        return read_only(self.s.vector)

    @property
    def decrement(self) -> float:
        return self.s.decrement


class Accuracies(tuple[float, ...]):
    """The accuracies φ_1 to φ_p that CHECK has found too rough. That of an exact order is 0."""

    shortfall: Shortfall
    """For each order that the failed CHECK looked at, an accuracy with which it would pass."""
    constants: Parameters

    @classmethod
    def of(cls, accuracies: Sequence[float], needs: Shortfall, c: Parameters) -> Accuracies:
        made = cls(accuracies)
        vars(made).update(shortfall=needs, constants=c)
        return made

    @property
    def needed(self) -> tuple[float, ...]:
        """The accuracies, with each one at fault lowered to what CHECK needs."""
        return *map(min, self.shortfall, self), *self[len(self.shortfall) :]

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"cannot assign to {name!r}: the accuracies are read-only")


class Iteration(NamedTuple):
    """One iteration, with x, σ and the accuracies as it began."""

    number: int
    kind: Kind
    x: Array
    """x_k; a successful iteration moves on to `trial.next_x`."""
    taylor: Taylor
    sigma: float
    accuracies: tuple[float, ...]
    measures: tuple[float, ...]
    """ΔT_j j! / δ_j^j, which Step 1 compares with ε_j, for each order that it reached."""
    radii: tuple[float, ...]
    trial: Trial | None
    restart: str = ""
    """The cause, if the caller began the algorithm anew just before this iteration."""
