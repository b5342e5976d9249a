"""Departure 9 at the start: take the sizes of x0 as the variables' units, if they seem to be."""

from __future__ import annotations

import numpy as np

from ..numerics.matrices import Array
from .norm import LARGEST_WEIGHT
from .parameters import Parameters

_SPREAD = 100.0  # Tuned. The entries of a start in like units seldom differ more.
_OUTLIERS = 20  # Derived. One entry in so many is left out at each end, as of a grid from 0 to 1.


def units_of_start(c: Parameters, x0: Array, gradient: Array) -> Array | None:
    """Return the sizes of x0 as weights, if the gradient confirms that they are units.

    A variable in a small unit has a large derivative. One that merely lies near 0 has not.
    """
    if not (c.variant == "lean" and c.has_trust_radius and c.p > 1 and c.q <= 2):
        return None
    sizes = np.abs(x0)
    ranked, outliers = np.sort(sizes), len(sizes) // _OUTLIERS
    is_spread = ranked[-1 - outliers] >= _SPREAD * ranked[outliers]
    if not (is_spread and 0 < ranked[-1] <= LARGEST_WEIGHT * ranked[0] and gradient.any()):
        return None
    seen = gradient != 0
    log_gradient, log_sizes = np.log(np.abs(gradient[seen])), np.log(sizes[seen])
    is_more_even = np.var(log_gradient + log_sizes) < np.var(log_gradient)
    return np.asarray(sizes / ranked[0]) if is_more_even else None
