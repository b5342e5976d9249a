"""The problems that arqp defines itself: those of `mgh.py`, and the degenerate examples here.

Only a higher order can see their descent. With N > 2, the function of (x, y) gains the squares of N
− 2 more variables, and all N are rotated so that no coordinate shows the way down.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from ...support.errors import InputError
from ...support.limits import require_memory
from ..entry import Entry, Params
from ..separable.structure import Family, Structure
from .mgh import MGH, mgh_structure
from .python_formulas import formula_of

_FUNCTIONS = {
    "MONKEY": ("u0**3 - 3*u0*u1**2 + (u0**2 + u1**2)**2", 0.0, "x³ − 3xy² + (x² + y²)², from 0"),
    "SEXTIC": ("u0**2 - u1**4 + u1**6", 0.0, "x² − y⁴ + y⁶, from 0"),
    "BOWL4": ("u0**4 + u1**4", 0.5, "x⁴ + y⁴, from (½, ½)"),
}
_COPIES = {name: (name, 2) for name in _FUNCTIONS} | {
    f"{name}{n}": (name, n) for name in ("MONKEY", "SEXTIC") for n in (10, 50)
}
EXAMPLES = {
    name: Entry(
        name,
        "embedded",
        "unconstrained",
        n,
        "example",
        defaults={"N": n},
        description=_FUNCTIONS[base][2] + (", rotated" if n > 2 else ""),
    )
    for name, (base, n) in _COPIES.items()
} | MGH


def example_structure(name: str, params: Params) -> Structure:
    if name in MGH:
        return mgh_structure(name, params)
    base, n = _COPIES[name][0], int(params.get("N", _COPIES[name][1]))
    if n < 2:
        raise InputError("N must be at least 2")
    require_memory(1000.0 * n * n, "building it")
    expression, start, _ = _FUNCTIONS[base]
    rotation = np.linalg.qr(np.random.default_rng(n).standard_normal((n, n)))[0]
    rotation = rotation if n > 2 else np.eye(2)
    squares = Family(formula_of("u0**2"), 1, np.empty((0, n - 2)))
    return Structure(
        x0=start * (rotation[0] + rotation[1]),
        lower=np.full(n, -np.inf),
        upper=np.full(n, np.inf),
        elements=(Family(formula_of(expression), 2, np.empty((0, 1))),),
        internal=sparse.csr_array(rotation[:2]),
        offset=np.zeros(2),
        groups=(squares,) if n > 2 else (),
        linear=sparse.csr_array(np.vstack([rotation[2:], np.zeros(n)])),
        constant=np.zeros(n - 1),
        weights=sparse.csr_array(([1.0], ([n - 2], [0])), shape=(n - 1, 1)),
        scale=np.ones(n - 1),
    )
