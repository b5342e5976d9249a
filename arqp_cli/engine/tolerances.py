"""The tolerances by which a run may settle, beside the paper's ε. No numerics are imported here."""

from typing import NamedTuple


class Tolerances(NamedTuple):
    """A tolerance of 0 switches its test off."""

    ftol: float = 0.0
    """Settle once the remaining decrease is at most ftol max(`least_size`, |f|)."""
    least_size: float = 1.0
    """A fit has 0, so that its test does not depend on the units of f."""
    xtol: float = 0.0
    """Settle once the remaining step is shorter than xtol (xtol + ‖x‖), as in SciPy."""
    ftol_at_floor: float = 0.0
    """The ftol that is enough for a run which rounding or noise has stopped."""
