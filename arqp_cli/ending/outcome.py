"""The end of a run: what the ending has found out, and the one decision on the status."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from ..core.records import Counts, Kind, Stop
from ..numerics.accuracy import Estimate
from ..numerics.matrices import Array, Matrix
from ..oracles.protocol import Fault
from ..support.status import Status
from ..support.text import variables_text


@dataclass
class Outcome:
    """The end of a run, as its method saw it."""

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
    hessian: Estimate | None = None
    """As the final check has measured it, with its error as a share of its diagonal."""
    model_hessian: Matrix | None = None
    """The matrix that the method has learned, where it has had no Hessian."""
    stats: Mapping[str, Any] = field(default_factory=dict)
    """What the user's solver has returned under that name."""

    @property
    def iterations(self) -> int:
        return sum(self.kinds.values())

    def with_totals_of(self, later: Outcome) -> Outcome:
        """Return this end, for a run that went on from it in vain."""
        names = "sigma_max", "unverified_steps", "restarts", "departures"
        return replace(self, **{name: getattr(later, name) for name in names})


class Findings(NamedTuple):
    """What the ending has found out about a stop from which the run does not go on."""

    blocked: list[int] | None = None
    """Set if the edge of f's domain holds the run back: the variables, where they are known."""
    is_above_start: bool = False
    fault: Fault | None = None
    was_cut_short: bool = False
    """Whether the ending lowered the limit on iterations."""
    advice: str = ""
    """Words to add to the message of an `accuracy_floor`."""
    is_differenced: bool = False
    remaining: float | None = None
    """The decrease that is left, where the stop itself does not say."""
    after_restart: Stop | None = None
    """The success of a fit that a careful restart could not advance."""
    has_departures: bool = False
    """Whether the user's variant has left the paper's conditions."""


def final_stop(stop: Stop, findings: Findings) -> Stop:
    """Decide the status, the message and the certificate of a run."""
    status, fault = stop.status, findings.fault
    if stop.remaining is None:
        stop = stop._replace(remaining=findings.remaining)
    if findings.blocked is not None:
        # Even a success is no claim about f, if it holds only within bounds of our own.
        return Stop(Status.STALLED, _edge_message(findings.blocked))
    has_risen = status.is_success and findings.is_above_start
    was_stopped = status is Status.MAX_ITERATIONS and findings.was_cut_short
    is_misled = status.is_success and fault is not None and fault.order == 1
    if fault and (status.is_stuck or has_risen or was_stopped or is_misled):
        return Stop(Status.STALLED, f"{fault.message}; check the derivatives")
    if has_risen:
        message = "the derivatives led to a point above the start; check them, and that f is smooth"
        if findings.is_differenced:
            message = "the differences led to a point above the start; check that f is smooth"
        return Stop(Status.STALLED, message)
    if findings.after_restart:
        return findings.after_restart
    if fault:
        certificate = stop.certificate and "estimated"
        message = f"{stop.message}; but {fault.message}"
        return stop._replace(message=message, certificate=certificate)
    if status.is_stuck and findings.has_departures:
        doubt = "but the variant has left the paper's conditions, which may be the cause"
        return stop._replace(message=f"{stop.message}; {doubt}")
    return stop._replace(message=stop.message + findings.advice)


def _edge_message(blocked: list[int]) -> str:
    names = variables_text(blocked) or "x"
    return (
        f"the edge of f's domain holds back {names}: just beyond it, f is not finite or jumps; "
        "give bounds, or change variables so that f is smooth everywhere"
    )
