"""The embedded source: S2MPJ's problems, built once and kept in the user's cache folder."""

from __future__ import annotations

import math

from ...support.errors import InputError
from ...support.limits import require_memory
from ..cache import cached
from ..entry import Params
from ..separable.structure import Structure
from .index import s2mpj_entry, s2mpj_file

_BYTES_PER_ENTRY = 250
"""The peak while building. ARWHEAD and BDQRTIC need 200 at n = 100,000."""
_FIRST_TRIAL_SIZE = 12  # Divisible by 2, 3 and 4, as many problems need.
_HARMLESS_ENTRIES = 4e6  # A gigabyte.
_CHEAP_ENTRIES = 1e5  # About a second to build.
_POWER_SLACK = 0.25  # End effects make a linear size grow a little faster than twofold.


def load_structure(name: str, params: Params) -> Structure:
    def build_if_it_fits() -> Structure:
        from .s2mpj import build

        require_memory(_BYTES_PER_ENTRY * _estimated_entries(name, params), "building it")
        return build(name, params)

    whole = s2mpj_entry(name).defaults | params
    return cached(f"embedded/{name}", s2mpj_file(name).read_bytes(), whole, build_if_it_fits)


def _estimated_entries(name: str, params: Params) -> float:
    """Extrapolate the problem's size from small builds, as a power of its parameters.

    A band grows faster while it is wider than the problem. So the builds double in size for as
    long as the estimate is too large to ignore, and they are cheap.
    """
    defaults, size, estimate = s2mpj_entry(name).defaults, _FIRST_TRIAL_SIZE, 0.0
    while large := {
        key: value
        for key, value in params.items()
        if isinstance(value, int) and value > max(4 * size, defaults[key])
    }:
        try:
            estimate, built = _extrapolated(name, params, large, size)
        except InputError:
            return float(max(large.values()))
        if estimate < _HARMLESS_ENTRIES or built > _CHEAP_ENTRIES:
            return estimate
        size *= 2
    return estimate if size == _FIRST_TRIAL_SIZE else min(estimate, 64.0 * built)


def _extrapolated(name: str, params: Params, large: dict[str, int], size: int) -> tuple[float, int]:
    """The entries at the `large` values from builds at `size` and twice that; and the latter's."""
    from .s2mpj import build

    def entries(*doubled: str) -> int:
        built = build(name, params | dict.fromkeys(large, size) | dict.fromkeys(doubled, 2 * size))
        matrices = (built.linear, built.weights, built.internal)
        return len(built.x0) + len(built.scale) + sum(int(matrix.nnz) for matrix in matrices)

    def power(count: int) -> int:
        return math.ceil(math.log2(count / small) - _POWER_SLACK)

    small, both = entries(), entries(*large)
    powers = {key: power(entries(key) if len(large) > 1 else both) for key in large}
    # Parameters that bound each other, like M ≥ N, would count twice.
    share = min(1.0, power(both) / max(1, sum(powers.values())))
    growth = share * sum(powers[key] * math.log(value / size) for key, value in large.items())
    return small * math.exp(min(growth, 600.0)), both
