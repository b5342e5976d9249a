"""Special functions for formulas. Few problems use them, so SciPy's are imported late."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

_FORWARD_LIMIT, _DEPTH = 1.5, 150
"""Rounding: beyond the limit, a continued fraction of this depth has full precision to order 9."""


def _from_scipy(name: str) -> Callable[..., Any]:
    def function(*arguments: Any) -> Any:
        from scipy import special

        return getattr(special, name)(*arguments)

    return function


def erfcx(order: float, x: Any) -> Any:
    """The derivative of this order of y = exp(x²) erfc(x).

    The derivatives obey y_(k+1) = 2x y_k + 2k y_(k−1). For large x those terms cancel, so there the
    recurrence runs backwards, on the ratios y_k / y_(k−1).
    """
    x = np.asarray(x, dtype=float)
    value = _from_scipy("erfcx")(x)
    if not order:
        return value
    below, forward = value, 2 * x * value - 2 / math.sqrt(math.pi)
    for k in range(1, int(order)):
        below, forward = forward, 2 * x * forward + 2 * k * below
    twice, ratio, backward = 2 * np.maximum(x, _FORWARD_LIMIT), 0.0, value
    for k in range(_DEPTH, 0, -1):
        ratio = 2 * k / (ratio - twice)
        if k <= order:
            backward = backward * ratio
    return np.where(x > _FORWARD_LIMIT, backward, forward)


SPECIAL: dict[str, Callable[..., Any]] = {
    **{name: _from_scipy(name) for name in ("erf", "erfc", "gamma", "gammaln")},
    # These take an order first.
    **{name: _from_scipy(name) for name in ("polygamma", "jv", "yv")},
    "erfcx": erfcx,
}
