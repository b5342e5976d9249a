"""The one geometric mean of every summary and report, and the ratio of two costs.

A cost may be 0, as a time below the clock's tick is. Leaving it out would compare configurations on
different problems, so such costs are shifted by the least positive one.
"""

from __future__ import annotations

import math
import statistics
from collections.abc import Iterable, Mapping, Sequence

from .naming import counted


def shift_for(values: Iterable[float | None]) -> float:
    """Return 0, unless some value is 0; then the least value above 0, or 1."""
    distinct = set(values)
    positive = (value for value in distinct if value and value > 0)
    return min(positive, default=1.0) if 0 in distinct else 0.0


def geometric_mean(problems: Iterable[Iterable[float | None]], shift: float) -> float:
    """Return the mean in which each problem's runs share one weight; NaN if a value is < 0."""
    logs = []
    for runs in problems:
        values = [value + shift for value in runs if value is not None]
        if values and not min(values) >= shift:
            return math.nan
        if values:
            logs.append(statistics.fmean(map(math.log, values)))
    mean = math.exp(statistics.fmean(logs)) if logs else math.nan
    return 0.0 if math.isclose(mean, shift, rel_tol=1e-12) else mean - shift


def cost_ratio(first: float, second: float, shift: float) -> float:
    """Return the first cost over the second. Both are shifted only if one of them is 0."""
    return first / second if first and second else (first + shift) / (second + shift)


def words_for_means(common: Sequence[str], shifts: Mapping[str, float]) -> str:
    """Return the words that say what the means over these problems are."""
    text = f"Geometric means over the {counted(len(common), 'problem')} that all solve"
    shifted = [f"{metric} by {shift:g}" for metric, shift in shifts.items() if shift]
    return f"{text}, shifted since some values are 0: {', '.join(shifted)}" if shifted else text
