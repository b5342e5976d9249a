"""The options that only a fit has. No numerics are imported here."""

from __future__ import annotations

from typing import Any, NamedTuple


class FitOptions(NamedTuple):
    """What the user gave. `runs/plan.py` fills in the defaults."""

    xtol: float = 0.0
    x_scale: Any = None
    """An array of the variables' units, "jac", or None for the default."""
    has_gtol: bool = False
    """Whether ε came as SciPy's `gtol`, which adds a test. `eps` replaces the test by `ftol`."""
