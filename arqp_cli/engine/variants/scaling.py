"""Lean's departure 9: measure steps by the Hessian's diagonal while a run creeps.

In the norm ‖s / w‖, with w_i = √(max_k |H_kk| / |H_ii|), every variable is equally stiff. That
cures a poor choice of units, but on other problems it does harm, so the two norms take turns.
Within a turn each |H_ii| is the largest seen so far, as in MINPACK, since one that passes through
zero would set its variable loose.
"""

from __future__ import annotations

import math

import numpy as np

from ...taylor.matrices import Array, Operator, diagonal_of
from ..iterate import Iterate
from ..records import Trial

LARGEST_WEIGHT = 1e12
"""Rounding: a diagonal entry that is smaller beside the largest than this squared is noise."""
_FIRST_TURN = 20  # Tuned. Steps held back before a change of norm.
_EARLY_TURN, _EARLY_SPREAD = 6, 1e4  # Tuned. Sooner, if the diagonal's deciles differ so much.
_LONGER_TURN = 3  # Tuned. Each norm then gets this many times as long as the last.
_HELD_BACK = 0.55
"""Derived. Newton's step gains half of what its slope promises. A shorter one gains more."""


class Scaling:
    def __init__(self, enabled: bool) -> None:
        self.weights: Array | None = None
        """None for Euclid's norm."""
        self._units: Array | None = None
        self._turn, self._held = _FIRST_TURN if enabled else math.inf, 0
        self._sizes: Array | float = 0.0

    def begin(self, units: Array | None) -> None:
        """These weights take the place of Euclid's norm."""
        self.weights = self._units = units

    def relax(self) -> None:
        """The run makes headway, so the present norm starts its turn again."""
        self._held = 0

    def update(self, point: Iterate, trial: Trial, accepted: bool) -> None:
        """Choose the norm for the step from `point`."""
        self._held += trial.step.decrement > _HELD_BACK * trial.linear_decrement
        scaled = self.weights is not self._units
        early = self._turn == _FIRST_TURN and self._held >= _EARLY_TURN
        if not (accepted and (scaled or early or self._held >= self._turn)):
            return
        if isinstance(hessian := point.taylor.hessian, Operator):
            self.weights = self._units
            return
        units = 1.0 if self._units is None else self._units
        sizes = np.abs(diagonal_of(hessian)) * units**2
        if due := self._held >= self._turn or (early and _plainly_uneven(sizes)):
            self._turn *= _LONGER_TURN
        if due == scaled:
            self.weights = self._units
            return
        self._sizes = sizes = sizes if due else np.maximum(sizes, self._sizes)
        if 0 < (largest := sizes.max()) < math.inf:
            self.weights = units / np.sqrt(np.maximum(sizes / largest, LARGEST_WEIGHT**-2))


def _plainly_uneven(sizes: Array) -> bool:
    low, high = np.quantile(sizes, (0.1, 0.9))
    return bool(high > _EARLY_SPREAD * low)
