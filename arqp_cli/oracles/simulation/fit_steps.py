"""A fit's step to a tighter tol is a pair, and costs no call.

The trapezoid rule r(x + s) ≈ r(x) + ½ (J + J₊) s carries the rougher residuals to the new point. It
errs by O(‖s‖³), which after the first few steps is far below the error of a tol.
"""

from __future__ import annotations

from ...evaluation.values import RESIDUALS, Quantity
from ...fits.linearization import Linearization
from ...taylor.matrices import Array, norm
from .errors import Change
from .values import LevelValues


class FitSteps:
    """Keeps the last point at which the fit's gradient was asked for."""

    def __init__(self, values: LevelValues) -> None:
        self._values = values
        self._last: tuple[Array, int, Linearization] | None = None

    def note(self, x: Array, level: int, now: Linearization) -> None:
        """Learn from the step to x, where r and J are those of this level."""
        last, self._last = self._last, (x, level, now)
        if last is None or level <= last[1] or (x == last[0]).all():
            return
        s, rough, before = x - last[0], last[1], last[2]
        first, second = before.jacobian @ s, now.jacobian @ s
        carried = before.residuals + (first + second) / 2
        miss, bend = norm(carried - now.residuals), norm(second - first)
        # The terms of the series fall by about bend / ‖J s‖ each.
        is_resolved = miss * norm(first) > bend * bend
        cost, gradient = now.loss.cost(now.residuals), now.gradient()
        found: dict[Quantity, tuple[float, Array | float]] = {
            0: (abs(now.loss.cost(carried) - cost), cost),
            1: (norm(now.gradient(carried) - gradient), gradient),
            RESIDUALS: (miss, now.residuals),
        }
        for quantity, (distance, value) in found.items():
            # Otherwise the distance is too large, and of use only if it lowers the bound.
            if is_resolved or 2 * distance < self._values.errors[quantity].bounds[rough]:
                self._values.note_pair(x, quantity, Change(rough, level, distance), value)
