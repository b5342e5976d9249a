"""The method that a run's settings name."""

from __future__ import annotations

from ..numerics.matrices import Array
from ..numerics.region import FREE, Region
from ..oracles.meter import Meter
from ..settings.record import Settings
from .approximate import LeanStructured, Structured
from .climbing import Climbing
from .gauss_newton import GaussNewton, LeanGaussNewton
from .lean import Lean
from .own import WithVariant
from .paper import Paper
from .regression import Regression
from .secant import LeanSecant, Secant
from .simulation import LeanSimulation, Simulation

_BY_CURVATURE: dict[str, tuple[type[Paper], type[Paper]]] = {
    "hessian": (Paper, Lean),
    "secant": (Secant, LeanSecant),
    "approximate": (Structured, LeanStructured),
    "gauss-newton": (GaussNewton, LeanGaussNewton),
}
"""For each curvature, the method with the paper's steps and the one with lean's."""
_COMBINED: dict[tuple[type[Paper], type[Paper]], type[Paper]] = {}


def method_for(c: Settings, meter: Meter, x0: Array, region: Region = FREE) -> Paper:
    """Return the method for one run, at its Step 0."""
    printed, lean = _BY_CURVATURE[c.curvature if c.p > 1 else "hessian"]
    kind = lean if c.is_lean else printed
    if c.is_regressed:
        kind = Regression
    if c.climbs:
        kind = _in_front(Climbing, kind)
    elif meter.oracle.levels:
        kind = _in_front(LeanSimulation if kind is lean and c.p <= 2 else Simulation, kind)
    if c.has_own_variant:
        kind = _in_front(WithVariant, kind)
    return kind(c, meter, x0, region)


def _in_front(first: type[Paper], second: type[Paper]) -> type[Paper]:
    """Return the method whose hooks are those of `first`, with those of `second` as `super()`."""
    if (first, second) not in _COMBINED:
        _COMBINED[first, second] = type(first.__name__ + second.__name__, (first, second), {})
    return _COMBINED[first, second]
