"""Gould and Toint's ARqpEDA2: adaptive regularization of any order with dynamic accuracy.

`minimize` solves a problem, and `scipy_method` does so for `scipy.optimize.minimize`.
`least_squares` fits residuals, and `curve_fit` a model to data. `load_problem` gives a CUTEst
problem. A subclass of `Variant` or `Lean` changes the algorithm, and `minimize_model` solves its
subproblem.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .version import __version__ as __version__

if TYPE_CHECKING:
    from .api.curves import curve_fit
    from .api.fitting import least_squares
    from .api.minimizing import minimize, scipy_method
    from .api.subproblem import minimize_model
    from .core.variant import Lean, Variant
    from .numerics.accuracy import Estimate
    from .oracles.protocol import Oracle
    from .problems.loading import load_problem
    from .problems.user.adjustable import Adjustable
    from .problems.user.callables import FiniteSum
    from .support.errors import InputError

__all__ = [
    "Adjustable",
    "Estimate",
    "FiniteSum",
    "InputError",
    "Lean",
    "Oracle",
    "Variant",
    "curve_fit",
    "least_squares",
    "load_problem",
    "minimize",
    "minimize_model",
    "scipy_method",
]

_HOMES = {
    "Adjustable": "problems.user.adjustable",
    "Estimate": "numerics.accuracy",
    "FiniteSum": "problems.user.callables",
    "InputError": "support.errors",
    "Lean": "core.variant",
    "Oracle": "oracles.protocol",
    "Variant": "core.variant",
    "curve_fit": "api.curves",
    "least_squares": "api.fitting",
    "load_problem": "problems.loading",
    "minimize": "api.minimizing",
    "minimize_model": "api.subproblem",
    "scipy_method": "api.minimizing",
}


def __getattr__(name: str) -> Any:
    # Imported on first use, so that `arqp --help` loads no numerics.
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f".{_HOMES[name]}", __name__), name)


def __dir__() -> list[str]:
    return sorted({*__all__, *(name for name in globals() if name.startswith("__"))})
