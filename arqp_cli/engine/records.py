"""What the engine tells its caller: one record for each iteration, and the outcome."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from enum import StrEnum
from typing import NamedTuple

from ..oracles.meter import Counts
from ..oracles.protocol import Estimate, Fault
from ..subproblems.step import Step
from ..taylor.matrices import Array
from ..taylor.polynomial import Taylor
from .status import Status

_CLEAR = 1e3  # Derived. A decrement this far above f's error gives ρ three digits.

Falls = Sequence[tuple[float, float]]
"""Multiples of a step, each with the fall of f there."""


class Kind(StrEnum):
    """The paper's sets S, U and A."""

    SUCCESSFUL = "successful"
    UNSUCCESSFUL = "unsuccessful"
    ACCURACY_IMPROVING = "accuracy_improving"


class Stop(NamedTuple):
    status: Status
    message: str
    certificate: str = ""


class Descent(NamedTuple):
    """What Step 1 hands to Step 2."""

    order: int
    displacement: Array
    model_decrement: float


class Trial(NamedTuple):
    """Steps 2 and 3 of one iteration."""

    descent: Descent
    step: Step
    current: Estimate
    value: Estimate
    rho: float
    linear_decrement: float
    """−g's, the first-order part of the decrement."""
    rounding: float
    """The error in a difference of values of f that no request to the oracle can remove."""
    arrival: Array
    """x_{k+1} if the step is accepted: x + s, or in lean a lower point farther along s."""
    reached: Estimate
    """f there."""
    multiple: float = 1.0
    """Of s, that leads there."""
    weights: Array | None = None
    """The w for which the model's norm is ‖s / w‖, if that is not Euclid's."""
    overflowed: bool = False
    """Whether the step was rejected only because a derivative is not finite at its end."""

    @property
    def clear(self) -> bool:
        """Whether values of f can tell the points along this step apart."""
        return self.step.decrement > _CLEAR * self.rounding

    @property
    def miss(self) -> float:
        """How far f's fall is from the decrement."""
        return float(abs(self.current.value - self.value.value - self.step.decrement))


class Iteration(NamedTuple):
    number: int
    kind: Kind
    x: Array
    """x_k; a successful iteration moves on to `trial.arrival`."""
    taylor: Taylor
    sigma: float
    accuracies: tuple[float, ...]
    measures: tuple[float, ...]
    """ΔT_j j! / δ_j^j, which Step 1 compares with ε_j, for each order that it reached."""
    radii: tuple[float, ...]
    trial: Trial | None
    tolerance: float | None = None
    """The `tol` at which a simulation last gave the gradient."""


@dataclass
class Outcome:
    stop: Stop
    x: Array
    counts: Counts
    kinds: dict[Kind, int]
    value: Estimate | None = None
    gradient: Array | None = None
    phi: tuple[float, ...] = ()
    radii: tuple[float, ...] = ()
    accuracies: tuple[float, ...] = ()
    sigma0: float = math.nan
    sigma_max: float = math.nan
    unverified_steps: int = 0
    """Trial steps that rounding or the clock kept from the model's stopping rule."""
    fault: Fault | None = None

    @property
    def iterations(self) -> int:
        return sum(self.kinds.values())
