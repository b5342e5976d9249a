"""A start moved at random, so that a method is judged on starts that it was not tuned on."""

from __future__ import annotations

import numpy as np

from ..numerics.matrices import Array
from ..numerics.region import Region

_STREAM = 1  # Any number: it keeps these draws apart from the oracle's, which has the same seed.


def perturbed(x0: Array, size: float, seed: int, region: Region) -> Array:
    """Each entry moves by up to `size` times its own size, or times 1 where it is 0."""
    shares = np.random.default_rng([seed, _STREAM]).uniform(-size, size, len(x0))
    return region.project(x0 + shares * np.where(x0 == 0, 1.0, np.abs(x0)))
