"""What the engine tells its caller: one record for each iteration, and the outcome."""

from __future__ import annotations

import math
from dataclasses import dataclass
from enum import StrEnum
from typing import NamedTuple

from ..numerics.accuracy import Estimate
from ..numerics.matrices import Array
from ..numerics.polynomial import Taylor
from ..numerics.subproblems.step import Step
from ..oracles.meter import Counts
from ..oracles.protocol import Fault
from .status import Status

_RESOLVED = 1e3  # Derived. A decrement this far above f's error gives ρ three digits.


class Kind(StrEnum):
    """The paper's sets S, U and A."""

    SUCCESSFUL = "successful"
    UNSUCCESSFUL = "unsuccessful"
    ACCURACY_IMPROVING = "accuracy_improving"


class Restart(StrEnum):
    """Why the algorithm began again. A restart sets σ outside the intervals of Step 4."""

    EDGE = "edge"
    """The temporary bounds at an edge of f's domain have changed."""
    ERRORS = "errors"
    """The oracle has revised its error bounds."""
    UNITS = "units"
    """A fit that was stuck has taken new units from its Jacobian."""
    PLATEAU = "plateau"
    """A search has found a lower point in a variable that a fit's Jacobian did not show."""
    JOURNAL = "journal"
    """The function no longer gives the replayed answers on which a success would have rested."""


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


class Descent(NamedTuple):
    """What Step 1 hands to Step 2: j_k, d_k, Δm_k(d_k) and the radii δ_k^(1)."""

    order: int
    displacement: Array
    model_decrement: float
    radii: tuple[float, ...]


class Trial(NamedTuple):
    """Steps 2 and 3 of one iteration."""

    descent: Descent
    step: Step
    current: Estimate
    """f(x_k)."""
    value: Estimate
    """f(x_k + s)."""
    rho: float
    linear_decrement: float
    """−g's, the first-order part of the decrement."""
    rounding: float
    """The error in a difference of values of f that no request to the oracle can remove."""
    next_x: Array
    """x_{k+1} if the step is accepted. It is x_k + s, unless a variant finds a lower point."""
    next_value: Estimate
    """f at `next_x`."""
    degree: int
    """That of the model."""
    accepted: bool = False
    multiple: float = 1.0
    """The multiple of s that leads to `next_x`."""
    weights: Array | None = None
    """The w for which the model's norm is ‖s / w‖, if that is not Euclid's."""
    overflowed: bool = False
    """Whether the step was rejected only because a derivative is not finite at its end."""
    is_provisional: bool = False
    """Whether the variant may undo this step, so that it says nothing of the run's progress."""
    resolution: float = _RESOLVED
    """The ratio of the decrement to `rounding` from which ρ is trusted."""

    @property
    def is_resolved(self) -> bool:
        """Whether the decrement is so far above the error of f that ρ can be trusted."""
        return self.step.decrement > self.resolution * self.rounding

    @property
    def prediction_error(self) -> float:
        """How far the decrease of f is from the decrement."""
        return float(abs(self.current.value - self.value.value - self.step.decrement))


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
    setting: float | str | None = None
    """The tol, or the name of the level, at which a simulation last gave the gradient."""
    restart: Restart | None = None
    """Set on the first iteration after a restart."""


@dataclass
class Outcome:
    """The end of a run, as the engine saw it."""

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
    """Trial steps that rounding or a limit kept from the model's stopping rule."""
    restarts: int = 0
    departures: int = 0
    """Answers of the user's variant that broke a condition of the paper."""
    fault: Fault | None = None

    @property
    def iterations(self) -> int:
        return sum(self.kinds.values())
