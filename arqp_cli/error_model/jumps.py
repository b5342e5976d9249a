"""The test for a jump, such as that to a penalty or to NaN at the edge of a function's domain."""

from __future__ import annotations

from typing import Any

import numpy as np

JUMP = 1e3  # Tuned. Smooth functions and noise seldom exceed what is expected by this factor.


def is_jump(change: Any, expected: Any, value: float = 0.0) -> Any:
    """Return whether a change is NaN, or far above the one `expected`; for arrays, entry by entry.

    If the function's `value` is given, a change in its fourth digit or beyond is no jump, since
    that may be a short format's rounding.
    """
    is_usual = abs(change) <= JUMP * expected + abs(value) / JUMP
    return ~is_usual if isinstance(is_usual, np.ndarray) else not is_usual
