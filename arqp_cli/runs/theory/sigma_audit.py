"""The audit's check of σ: Step 4's interval after each trial, and no change in Step 5.

σ is free only at the start and after a restart, and a restart must have a cause that the audit has
seen for itself. Lean and the secant model have the wider intervals that docs/lean.md gives.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

from ...core.parameters import SIGMA_RANGE
from ...core.records import Iteration, Trial
from ...methods.paper import Cause
from ...numerics.matrices import Array
from ...settings.record import Settings

Require = Callable[[str, str, float, float], None]
"""Takes a rule, a description, a number, and the limit that the number may not exceed."""

_RHO_AT_AN_EDGE = 100.0  # Derived. A jump is 1,000 decrements, and the guard in ρ hides a little.
_LARGEST_SIGMA = 1e300  # Rounding: σ rises no further.


class Checkpoint(NamedTuple):
    """σ, the norm and the degree at a point that lean's watchdog may return to."""

    sigma: float
    weights: Array | None
    degree: int


class SigmaAudit:
    """Holds the interval in which the next trial's σ must lie."""

    def __init__(self, c: Settings, require: Require) -> None:
        self._c, self._require, self._is_secant = c, require, c.curvature == "secant"
        self._interval: tuple[float, float] | None = None
        self._largest = 0.0
        self._kept = self._sigma_min = math.nan
        """`_kept` is the σ that Step 5 has just handed on."""
        self._weights: Array | None = None
        self._degree = c.p
        self._causes: set[str] = set()

    def note_revision(self) -> None:
        """The oracle has revised its error bounds, which justifies one restart."""
        self._causes.add(Cause.ERRORS)

    def note_return(self, checkpoint: Checkpoint) -> None:
        """The watchdog has returned, which counts as one failure from its checkpoint."""
        self._interval = self._c.gamma2 * checkpoint.sigma, math.inf
        self._weights, self._degree, self._kept = checkpoint.weights, checkpoint.degree, math.nan

    def observe(self, record: Iteration) -> None:
        if record.restart:
            has_cause = record.restart in self._causes
            if record.restart in (Cause.UNITS, Cause.PLATEAU, Cause.DESCENT):
                # Only a run that may settle has these, and they choose σ_min anew.
                has_cause = self._c.is_unit_free or bool(self._c.ftol or self._c.fatol)
                self._sigma_min = math.nan
            self._require("restart", f"without its cause, {record.restart}", not has_cause, 0)
            self._causes.discard(Cause.ERRORS)
            self._interval, self._kept = None, math.nan
        if not math.isnan(self._kept):
            self._require("sigma in step 5", "its change", abs(record.sigma - self._kept), 0)
        self._kept = math.nan if record.trial else record.sigma
        if record.trial:
            self._check(record.sigma, record.trial)
            self._interval = self._next_interval(record.sigma, record.trial)
            if record.trial.is_evaluated and not abs(record.trial.rho) < _RHO_AT_AN_EDGE:
                self._causes.add(Cause.EDGE)

    def _check(self, sigma: float, trial: Trial) -> None:
        c = self._c
        if math.isnan(self._sigma_min):
            self._sigma_min = c.sigma_min or SIGMA_RANGE * sigma
            self._largest = max(self._largest, sigma)
        low, high = self._interval or (self._sigma_min, math.inf)
        if c.is_lean and (
            trial.model.norm.weights is not self._weights or trial.degree != self._degree
        ):
            # σ has other units in another norm, and at another degree.
            low, high = self._sigma_min, math.inf
        self._require("sigma interval", "σ's lower end over σ", min(low, _LARGEST_SIGMA), sigma)
        self._require("sigma interval", "σ", sigma, high)
        self._largest = max(self._largest, sigma)
        self._weights, self._degree = trial.model.norm.weights, trial.degree

    def _next_interval(self, sigma: float, trial: Trial) -> tuple[float, float]:
        c, lower = self._c, max(self._sigma_min, self._c.gamma1 * sigma)
        if trial.accepted and trial.rho >= c.eta2:
            low, high = lower, sigma
        elif trial.accepted and trial.rho >= c.eta1:
            low, high = sigma, c.gamma2 * sigma
        else:
            low, high = c.gamma2 * sigma, c.gamma3 * sigma
        if self._is_secant:
            return self._sigma_min if trial.accepted else low, math.inf
        if not c.is_lean:
            return low, high
        if trial.accepted:
            # Any accepted step may be followed by a full one.
            return lower, max(high, self._largest)
        # The watchdog returns at once from a first step at whose end f is not finite.
        return low, math.inf if trial.rho == -math.inf else max(high, self._largest)
