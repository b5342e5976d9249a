"""A value with its error, as an oracle or a simulation returns it."""

from typing import Any, NamedTuple


class Estimate(NamedTuple):
    """A value of f or of a derivative, with a bound on its error in the induced 2-norm."""

    value: Any
    bound: float
    guaranteed: bool = True
    """False if the bound is itself estimated, or holds only with some probability."""
