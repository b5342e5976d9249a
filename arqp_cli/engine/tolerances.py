"""The tolerances by which a run may settle, beside the paper's ε. No numerics are imported here."""

from typing import NamedTuple


class Tolerances(NamedTuple):
    """A tolerance of 0 switches its test off."""

    ftol: float = 0.0
    """Settle once the remaining decrease is at most ftol max(1, |f|), or in a fit ftol f."""
    is_fit: bool = False
    xtol: float = 0.0
    """Settle once the remaining step is shorter than xtol (xtol + ‖x‖), as in SciPy."""
    ftol_at_floor: float = 0.0
    """In a fit without a gradient test, a step or a restart that gains less than this share of f
    does not matter."""
    fatol: float = 0.0
    """Settle once the remaining decrease is at most this."""

    @property
    def tests_decrease(self) -> bool:
        return bool(self.ftol or self.fatol)
