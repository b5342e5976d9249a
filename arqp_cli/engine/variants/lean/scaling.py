"""Departure 9: measure steps by the Hessian's diagonal while a run is slow.

In the norm ‖s / w‖, with w_i = √(max_k |H_kk| / |H_ii|), every variable has the same curvature.
That cures a poor choice of units, but on other problems it does harm, so the two norms take turns.
Within a turn each |H_ii| is the largest seen so far, as in MINPACK, since one that passes through
zero would leave its variable without any penalty.
"""

from __future__ import annotations

import math

import numpy as np

from ....numerics.matrices import Array, known_diagonal
from ...iterate import Iterate
from ...norm import LARGEST_WEIGHT
from ...records import Trial

_FIRST_TURN = 20  # Tuned. Steps that σ shortens, before a change of norm.
_EARLY_TURN, _EARLY_SPREAD = 6, 1e4  # Tuned. Sooner, if the diagonal's deciles differ so much.
_LONGER_TURN = 3  # Tuned. Each norm then gets this many times as long as the last.
_SHORTENED = 0.55
"""Derived. Newton's step gains half of its linear decrement. A shorter one gains more."""


class Scaling:
    """Counts the steps that σ shortens, and switches the norm when there have been enough."""

    def __init__(self, enabled: bool) -> None:
        self._turn = _FIRST_TURN if enabled else math.inf
        self._shortened_steps = 0
        self._diagonal: Array | float = 0.0
        """The largest |H_ii| of this turn."""

    def reset_count(self) -> None:
        """Begin the present norm's turn again, since the run is not slow."""
        self._shortened_steps = 0

    def next_weights(self, point: Iterate, trial: Trial, weights: Array | None) -> Array | None:
        """Return the weights for the step from `point`; the same object if they stay."""
        if trial.step.decrement > _SHORTENED * trial.linear_decrement:
            self._shortened_steps += 1
        units = point.usual_curvature.units
        is_scaled = weights is not units
        is_early = self._turn == _FIRST_TURN and self._shortened_steps >= _EARLY_TURN
        is_over = self._shortened_steps >= self._turn
        if not (trial.accepted and (is_scaled or is_early or is_over)):
            return weights
        diagonal = known_diagonal(point.taylor.hessian)
        if diagonal is None:
            return units
        base = 1.0 if units is None else units
        diagonal = np.abs(diagonal) * base**2
        switches = is_over or (is_early and _is_plainly_uneven(diagonal))
        if switches:
            self._turn *= _LONGER_TURN
        if switches == is_scaled:
            return units
        self._diagonal = diagonal = diagonal if switches else np.maximum(diagonal, self._diagonal)
        largest = diagonal.max()
        if not 0 < largest < math.inf:
            return weights
        return np.asarray(base / np.sqrt(np.maximum(diagonal / largest, LARGEST_WEIGHT**-2)))


def _is_plainly_uneven(diagonal: Array) -> bool:
    low, high = np.quantile(diagonal, (0.1, 0.9))
    return bool(high > _EARLY_SPREAD * low)
