"""From what the user gave, and the problem's traits, to the settings of a run.

Every default that depends on the oracle, the curvature or the function is chosen here. The
functions are pure, and no numerics are imported.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple

from ..engine.parameters import DEFAULTS, Parameters
from ..engine.step0 import LOOSEST_FIRST_ACCURACY, as_number, usual_first_accuracy
from ..engine.tolerances import Tolerances
from ..settings.choices import HIGHEST_PEER_ORDER, ORACLES, is_reference, names_oracle
from ..settings.fit_options import FitOptions
from ..support.errors import InputError
from ..support.setting import settings_of
from .settings import OF_ONE_ORACLE, PEER_SETTINGS, SETTINGS, SOLVERS, Method

_EXACT_OMEGA = 1e-4
"""Tuned. Where no value has an error, ω only bounds η1, and a small η1 accepts more steps."""
_FOR_SAMPLES = {"gamma_accuracy": 0.8, "accuracy0": LOOSEST_FIRST_ACCURACY}
"""Tuned. A digit of a sample takes 100 times the terms, and asking twice wastes none."""
_ANY = 1e30  # Limit. A first accuracy that rules nothing out.
_FOR_SIMULATIONS = {"omega": 0.1, "gamma_accuracy": 0.3, "accuracy0": _ANY}
"""Tuned. A larger ω lets every tol be looser."""
FIT_FTOL = 1e-12
"""Derived. The parameters then lie within 1e-6 √m standard errors of the minimizer."""
_SIMULATION_FTOL = 1e-8
"""Customary. SciPy's. The last call must give f to this share, and each digit of that is dear."""
_FIT_FTOL_AT_FLOOR = 1e-6
"""Derived. A gain of this share moves them by 1e-3 √m standard errors, which does not matter."""
NO_GRADIENT_TEST = "no gradient test"
"""The key that stands for SciPy's `gtol=0` among the given settings."""
_OWN = {name: each.default for name, each in settings_of(Method).items()}
_replaced: Callable[..., Parameters] = lru_cache(maxsize=64)(replace)


class Traits(NamedTuple):
    """What a plan needs to know of a problem. The defaults are those of a CUTEst problem."""

    knows: Callable[[int], bool] = lambda order: True
    """Whether it gives the derivative of this order exactly."""
    simulation: bool = False
    """Whether it takes a tolerance."""
    is_oracle: bool = False
    asks_differences: bool = False
    """Whether the user has asked for a Hessian by differences."""
    has_residuals: Callable[[], bool] = lambda: True
    is_builtin: bool = True
    """False for the user's own code."""
    fit: FitOptions | None = None
    """Set if the user gave residuals."""


class Plan(NamedTuple):
    """All that decides a run, beside its problem."""

    method: Method
    parameters: Parameters
    """The method's, with lean's first accuracies and the orders that are always exact."""
    tolerances: Tolerances
    x_scale: Any = None
    """The units of a fit's variables: an array, "auto" or "jac", as `GaussNewton` takes them."""


def plan(method: Method, traits: Traits) -> Plan:
    """Return the run for a method that may have been chosen before its problem was loaded."""
    if method.takes_oracle and not method.fitted:
        method = method_for({**method.given, "seed": method.seed}, traits)
    c, fit = method.parameters, traits.fit
    if method.solver != "arqp":
        return Plan(method, c, Tolerances())
    c = _with_exact_orders(_loosened(c, method), method, traits)
    if fit is None:
        return Plan(method, c, Tolerances(c.ftol or 0.0, fatol=c.fatol or 0.0))
    settles = _settles(method.given, traits)
    tolerances = Tolerances(
        c.ftol or 0.0,
        is_fit=True,
        xtol=fit.xtol,
        ftol_at_floor=_FIT_FTOL_AT_FLOOR if settles else 0.0,
        fatol=c.fatol or 0.0,
    )
    # A test on the gradient has the user's units, so then the steps keep those too.
    return Plan(method, c, tolerances, "auto" if fit.x_scale is None and settles else fit.x_scale)


def _settles(given: Mapping[str, Any], traits: Traits) -> bool:
    """Return whether this is a fit that ends by its relative decrease, which has no units."""
    if traits.fit is None or given.get("q", 1) != 1 or given.get("solver", "arqp") != "arqp":
        return False
    return "eps" not in given or traits.fit.has_gtol


def _with_exact_orders(c: Parameters, method: Method, traits: Traits) -> Parameters:
    """Add to the set 𝓔 each order that the oracle gives without an error of its own."""
    if ORACLES[method.oracle].adds_error or traits.simulation or traits.is_oracle:
        return c
    highest = c.p if method.given_order is None else method.given_order
    exact = {order for order in range(highest + 1) if order == 0 or traits.knows(order)}
    if method.curvature == "approximate" and not traits.is_builtin:
        exact.discard(2)
    return _replaced(c, exact_orders=tuple(sorted(exact.union(c.exact_orders))))


def _loosened(c: Parameters, method: Method) -> Parameters:
    """The usual first accuracies follow ε, and lean's work far from a minimizer must not.

    Tables keep the usual ones, so that rows of all releases name the same configuration.
    """
    usual = usual_first_accuracy(c.eps, c.f_scale)
    if c.variant != "lean" or {*c.accuracy0, c.accuracy_max} != {usual}:
        return c
    differences = method.model_curvature != "hessian" and not ORACLES[method.oracle].adds_error
    at_default = usual_first_accuracy([DEFAULTS["eps"]], 1.0)
    loosest = max(usual, (_ANY if differences else at_default) * c.f_scale)
    return _replaced(c, accuracy0=(loosest,) * c.p, accuracy_max=loosest)


def method_for(
    given: Mapping[str, Any], traits: Traits | None = None, usual_oracle: str = "noise"
) -> Method:
    """The user's settings, checked, with the defaults that suit them and the problem.

    `usual_oracle` is the one thing in which the command line and Python differ.
    """
    given = {name: value for name, value in given.items() if value is not None}
    own = _OWN | {name: value for name, value in given.items() if name in _OWN}
    constants = {name: value for name, value in given.items() if name not in _OWN}
    if "variant" in constants:
        constants["variant"] = _name_of(constants["variant"])
    code = own["solver"] if own["solver"] != "arqp" else constants.get("variant", "")
    keywords, has_no_test = constants.pop("options", ""), constants.pop(NO_GRADIENT_TEST, False)
    options = keywords if is_reference(str(code)) else ""
    _require_choices(own)
    own |= {name: _size(own[name], name) for name in ("perturb", "fixed_accuracy")}
    known, own["seed"] = traits or Traits(), int(own["seed"])
    inexact = own["fixed_accuracy"] or names_oracle(own["solver"])
    if inexact and not known.is_oracle:
        usual_oracle = "noise"
    elif known.fit and own["noise"] == _OWN["noise"]:
        usual_oracle = "exact"
    if known.simulation:
        usual_oracle = "exact"
    oracle, curvature = _sources(given, known, given.get("oracle", usual_oracle))
    if own["solver"] != "arqp":
        c = Parameters.of(**constants)
        q = min(c.q, HIGHEST_PEER_ORDER)
        constants = {name: getattr(c, name) for name in PEER_SETTINGS} | {"q": q, "eps": c.eps[:q]}
        if not inexact:
            return _peer_on_true_values(own, Parameters.of(**constants), options)
        constants["exact_orders"] = [order for order in c.exact_orders if order <= 2]
        oracle, curvature = "exact" if oracle == "secant" else oracle, "hessian"
        own["audit"] = False
    if curvature != "hessian" or known.simulation:
        constants.setdefault("variant", "lean")
    defaults = _defaults(constants, known, oracle, curvature)
    if _settles(given, known):
        defaults |= {"ftol": _SIMULATION_FTOL if known.simulation else FIT_FTOL, "eps": 0.0}
    elif has_no_test:
        defaults |= {"eps": 0.0}
    c = Parameters.of(defaults, **constants)
    if not 0 < (failure := own["failure_probability"]) < 1:
        raise InputError(f"failure_probability must lie in (0, 1), not {failure}")
    if own["given_order"] is None:
        own["given_order"] = c.p - 1 if curvature == "hessian" else 1
    elif own["given_order"] not in range(c.p):
        raise InputError(
            f"given_order must lie from 0 to p − 1 = {c.p - 1}, not {own['given_order']}"
        )
    own.update(dict.fromkeys(OF_ONE_ORACLE - {*ORACLES[oracle].settings}))
    implied = curvature == ("secant" if oracle == "secant" else "hessian")
    own |= {"oracle": oracle, "curvature": None if implied else curvature}
    return Method(c, **own, options=options, given=given, fitted=traits is not None)


def _name_of(variant: Any) -> Any:
    """Return a name for the user's class or instance. Anything else is left for Step 0 to judge."""
    if isinstance(variant, str):
        if ":" in variant and not is_reference(variant):
            raise InputError(f"a variant in a file is named as FILE.py:CLASS, not {variant!r}")
        return variant
    from ..engine.variants.user.variant import Variant

    kind = variant if isinstance(variant, type) else type(variant)
    return f"{kind.__module__}:{kind.__name__}" if issubclass(kind, Variant) else variant


def _size(value: Any, name: str) -> float | None:
    """A setting that 0 switches off."""
    if value is not None and as_number(value, name) < 0:
        raise InputError(f"{name} must be at least 0, not {value}")
    return float(value) if value else None


def _degree(given: Mapping[str, Any]) -> int:
    return Parameters.degree({name: given[name] for name in ("p", "q") if name in given})


def _usual_curvature(given: Mapping[str, Any], traits: Traits, oracle: str) -> str:
    if oracle == "secant":
        return "secant"
    has_hessian = traits.knows(2) or traits.is_oracle or traits.asks_differences
    if has_hessian or oracle == "finite-difference" or _degree(given) != 2:
        return "hessian"
    if traits.fit:
        return "gauss-newton"
    # The user who names an oracle gets the paper's model, with a Hessian by differences.
    if "oracle" in given or oracle != "exact":
        return "hessian"
    return "gauss-newton" if traits.has_residuals() else "secant"


def _sources(given: Mapping[str, Any], traits: Traits, oracle: str) -> tuple[str, str]:
    """The oracle and the curvature. `secant` is the name of exact values with a secant matrix."""
    curvature = given.get("curvature") or _usual_curvature(given, traits, oracle)
    if curvature == "gauss-newton" and (traits.is_oracle or not traits.has_residuals()):
        raise InputError(
            "curvature gauss-newton needs a sum of squares: a CUTEst problem whose groups are all "
            "squares, `least_squares`, or a model with `residuals`"
        )
    if curvature == "approximate" and not (traits.knows(2) or traits.is_oracle):
        raise InputError("curvature approximate starts from your `hess`, but none was given")
    if oracle == "secant" and curvature != "secant":
        raise InputError(
            f"oracle secant is exact values with curvature secant; for curvature {curvature}, "
            "take oracle exact"
        )
    return "secant" if (oracle, curvature) == ("exact", "secant") else oracle, curvature


def _defaults(
    constants: Mapping[str, Any], traits: Traits, oracle: str, curvature: str
) -> dict[str, float]:
    if traits.simulation:
        # The user's η's were chosen for the usual ω.
        own_etas = constants.keys() & {"eta1", "eta2"}
        return {k: v for k, v in _FOR_SIMULATIONS.items() if not (own_etas and k == "omega")}
    orders = range(1, (_degree(constants) if curvature == "hessian" else 1) + 1)
    # A secant matrix, whose oracle has a name of its own, is tuned with the usual ω.
    exact = oracle == "exact" and all(map(traits.knows, orders))
    listed = constants.get("exact_orders", ())
    declared = hasattr(listed, "__iter__") and all(order in listed for order in (0, *orders))
    found = {"omega": _EXACT_OMEGA} if exact or declared else {}
    return found | _FOR_SAMPLES if oracle == "subsample" else found


def _peer_on_true_values(own: Mapping[str, Any], c: Parameters, options: str) -> Method:
    chosen: dict[str, Any] = dict.fromkeys(_OWN) | {"oracle": "exact", "audit": False}
    chosen |= {name: own[name] for name in ("solver", "seed", "perturb")}
    return Method(c, **chosen, options=options, takes_oracle=False)


def _require_choices(own: Mapping[str, Any]) -> None:
    for name, value in own.items():
        choices = SOLVERS if name == "solver" else SETTINGS[name].kind
        if value is None or (name == "solver" and is_reference(str(value))):
            continue
        if isinstance(choices, tuple) and value not in choices:
            other = " or FILE.py:FUNCTION" if name == "solver" else ""
            raise InputError(f"{name} must be one of {', '.join(choices)}{other}, not {value!r}")
    if not hasattr(seed := own["seed"], "__index__") or not 0 <= seed < 2**32:
        raise InputError(f"seed must be a whole number from 0 to 2³² − 1, not {seed!r}")
