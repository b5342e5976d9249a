"""From what the user gave, and the problem's traits, to the settings of a run.

Every default that depends on the oracle, the curvature or the function is chosen here. A default
depends only on the values of other settings, never on whether they were named. So naming a default
changes nothing. No numerics are imported here.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import fields
from functools import lru_cache
from typing import Any, NamedTuple

from ..core.parameters import LOOSEST_FIRST_ACCURACY, Parameters, as_number, as_whole, degree_of
from ..core.variant import Lean, Variant
from ..support.errors import InputError
from ..support.limits import MAX_DEGREE
from .choices import HIGHEST_PEER_ORDER, is_reference, names_oracle, oracle_kind
from .record import (
    CLASSIC_ETA2,
    NOISES,
    OF_ONE_ORACLE,
    OPTIONS,
    PEER_SETTINGS,
    SOLVERS,
    VARIANTS,
    Settings,
    is_shared_noise,
    references_in,
)

FIT_FTOL = 1e-12
"""Derived. The parameters then lie within 1e-6 √m standard errors of the minimizer."""
ANY_ACCURACY = 1e30  # Limit. As a first accuracy, this rules nothing out.

_DEAR_FTOL = 1e-8
"""Customary. It is SciPy's, and serves where each digit takes a call or a finer level."""
_EXACT_OMEGA = 1e-4
"""Tuned. Where no value has an error, ω only bounds η1, and a small η1 accepts more steps."""
_SIMULATION_OMEGA = 0.1  # Tuned. A larger ω lets every tol be looser.
_FOR_SIMULATIONS = {"gamma_accuracy": 0.3, "accuracy0": ANY_ACCURACY}
"""Tuned. A simulation starts at its cheapest level, and tightens in small steps."""
_FOR_SAMPLES = {"gamma_accuracy": 0.8, "accuracy0": LOOSEST_FIRST_ACCURACY}
"""Tuned. A digit of a sample takes 100 times the terms, and asking twice wastes none."""
_CLASSIC = {"sigma0": 1.0, "gamma1": 0.5, "gamma2": 2.0, "eta2": CLASSIC_ETA2}
"""Customary. The textbook's rule is `lowest` with these constants."""
_SAMPLE_FAILS = 0.01  # Customary. A sample's error bound fails with this probability.
_ENDLESS = 2**53  # Limit. A run that has no limit on its iterations gets this one.

_CONSTANTS = {each.name for each in fields(Parameters)}
_USUAL = {name: each.default for name, each in OPTIONS.items() if name not in _CONSTANTS}
_FOR_EVERY_SOLVER = "solver", "seed", "perturb", "journal", "workers", "verbose"
_FOR_ORACLES = "oracle", "fixed_accuracy", *sorted(OF_ONE_ORACLE)


class Traits(NamedTuple):
    """What the defaults depend on in a problem. These values are those of a CUTEst problem."""

    orders: tuple[int, ...] = tuple(range(1, MAX_DEGREE + 1))
    """The orders of the derivatives that it gives."""
    is_fit: bool = False
    """Whether the user gave residuals."""
    is_simulation: bool = False
    is_oracle: bool = False
    asks_differences: bool = False
    """Whether the user has asked for a Hessian by differences."""
    may_regress: bool = False
    """Whether it is a fit whose Jacobian may be regressed on its calls."""
    is_job: bool = False
    """Whether it is the user's own function. A test problem is an experiment."""

    @property
    def text(self) -> str:
        """A job's `traits` cell, such as `f d1 fit`."""
        flags = [word for word, holds in zip(_WORDS, self[1:-1], strict=True) if holds]
        return " ".join(["f", *(f"d{order}" for order in self.orders), *flags])

    @staticmethod
    def read(text: str) -> Traits:
        words = text.lower().split()
        orders = tuple(order for order in range(1, MAX_DEGREE + 1) if f"d{order}" in words)
        return Traits(orders, *(word in words for word in _WORDS))._replace(is_job=True)


_WORDS = "fit", "simulation", "oracle", "differences", "regression"
TEST_PROBLEM = Traits()


def settings_for(
    given: Mapping[str, Any], traits: Traits = TEST_PROBLEM, usual_oracle: str = "noise"
) -> Settings:
    """Return the user's settings, checked, with the defaults that suit them and the problem.

    `usual_oracle` is that of a test problem, the one default in which the two doors differ. Beside
    the names in `OPTIONS`, `given` may hold `options`, and SciPy's `xtol`, `x_scale` and `gtol`. A
    `gtol` of False switches the test on the gradient off.
    """
    given = {name: value for name, value in given.items() if value is not None}
    if all(type(value) in (int, float, str, bool) for value in given.values()):
        return _remembered(traits, usual_oracle, **given)
    return _settings(traits, usual_oracle, **given)


def _settings(traits: Traits, usual_oracle: str, /, **given: Any) -> Settings:
    given = _without_shorthand(given)
    constants = {name: value for name, value in given.items() if name in _CONSTANTS}
    if given.get("gtol", False) is not False:
        constants["eps"] = given["gtol"]
    usual = _USUAL | {"noise": "relative"} if "noise_level" in given else _USUAL
    own = _checked(usual | {name: value for name, value in given.items() if name in _USUAL})
    if traits.is_oracle and is_shared_noise(own):
        raise InputError("noise is added to true values, which an oracle does not give")
    if own["solver"] != "arqp":
        return _for_peer(given, constants, own, traits)
    oracle = given.get("oracle") or _usual_oracle(own, traits, usual_oracle)
    curvature = own["curvature"] or _usual_curvature(degree_of(constants), traits, oracle)
    if curvature == "approximate" and not (2 in traits.orders or traits.is_oracle):
        raise InputError("curvature approximate starts from your `hess`, but none was given")
    own |= {"oracle": oracle, "curvature": curvature}
    if "variant" not in given and (curvature != "hessian" or traits.is_job):
        own["variant"] = "lean"
    is_usual = (oracle, own["sigma_rule"]) == ("exact", "adaptive")
    is_usual &= (degree_of(constants), given.get("q", 1)) == (2, 1)
    is_lean = own["variant"] == "lean" or issubclass(_kind_of(given.get("variant")), Lean)
    climbs = is_usual and traits.is_simulation and is_lean
    climbs &= not ("eps" in constants or own["fixed_accuracy"])
    is_asked = traits.is_simulation and not climbs
    defaults = _usual_constants(constants, own, traits._replace(is_simulation=is_asked))

    # SciPy's gtol adds a test on the gradient to those of a fit. Our eps replaces them.
    ends_by_decrease = traits.is_fit and "eps" not in given and given.get("q", 1) == 1
    if ends_by_decrease or climbs or "gtol" in given:
        defaults["eps"] = 0.0
    is_usual &= curvature == "gauss-newton" and "x_scale" not in given and not is_asked
    # Differences can be made side by side, and a regression's calls cannot.
    may_regress = traits.may_regress and is_usual and own["workers"] in (None, 1)
    if ends_by_decrease and own["ftol"] is None and not climbs:
        own["ftol"] = usual_ftol(traits.is_simulation or may_regress)
    # A test on the gradient has the user's units, so with one the steps keep those too.
    x_scale = given.get("x_scale", "auto" if ends_by_decrease else None)

    # A function that takes an accuracy is asked for it in its own units, and so keeps ε.
    is_plain = not (
        traits.is_simulation or traits.is_oracle or oracle_kind(oracle, curvature).adds_error
    )
    has_own_test = ends_by_decrease or "eps" in constants or "gtol" in given

    c = Parameters.of(defaults, **constants)
    own = _without_idle(own, c.p)
    return Settings(
        **vars(c) | own,
        is_lean=is_lean,
        may_regress=may_regress,
        climbs=climbs,
        lacks_own_test=traits.is_job and is_plain and not has_own_test,
        options=given.get("options", "") if references_in(own) else "",
        xtol=given.get("xtol", 0.0),
        x_scale=x_scale,
        is_fit=traits.is_fit,
        ends_by_decrease=ends_by_decrease,
        given=given,
    )


_remembered = lru_cache(maxsize=64, typed=True)(_settings)
"""A loop over many small problems has the same settings each time."""


def planned_settings(given: Mapping[str, Any], is_own_file: bool) -> Settings:
    """Return the settings of a run whose problem is not loaded yet, as for a test problem.

    The user's file may turn out to have exact values, whose smaller ω allows more η's.
    """
    try:
        return settings_for(given)
    except InputError:
        if not is_own_file:
            raise
        return settings_for(given, Traits(orders=(1, 2), is_job=True))


def likely_for_own_file(planned: Iterable[Settings]) -> Iterator[Settings]:
    """Yield these settings as they are for a file with a gradient alone, wherever they suit one."""
    for each in planned:
        with contextlib.suppress(InputError):
            yield settings_for(each.given, Traits(orders=(1,), is_job=True))


def without_defaults(planned: Settings, traits: Traits) -> Settings:
    """Return a planned run as if the user had named no setting at its default for this problem."""
    given = dict(planned.given)
    meant = settings_for(given, traits)
    for name in planned.given:
        fewer = {other: value for other, value in given.items() if other != name}
        with contextlib.suppress(InputError):
            if settings_for(fewer, traits) == meant:
                planned, given = planned_settings(fewer, is_own_file=True), fewer
    return planned


def usual_ftol(is_dear: bool) -> float:
    """Return the share of its cost that a fit may leave to gain, by default."""
    return _DEAR_FTOL if is_dear else FIT_FTOL


def _without_shorthand(given: dict[str, Any]) -> dict[str, Any]:
    """Expand the oracle `secant` to exact values with a secant matrix."""
    if given.get("oracle") != "secant":
        return given
    if given.get("curvature", "secant") != "secant":
        raise InputError(
            "oracle secant is exact values with curvature secant; for curvature "
            f"{given['curvature']}, take oracle exact"
        )
    return given | {"oracle": "exact", "curvature": "secant"}


def _usual_oracle(own: Mapping[str, Any], traits: Traits, at_this_door: str) -> str:
    if is_shared_noise(own):
        return "noise"
    if traits.is_simulation:
        return "exact"
    if (own["fixed_accuracy"] or names_oracle(own["solver"])) and not traits.is_oracle:
        return "noise"
    if traits.is_job:
        return "exact" if own["noise"] == _USUAL["noise"] else "noise"
    return at_this_door


def _usual_curvature(p: int, traits: Traits, oracle: str) -> str:
    has_hessian = 2 in traits.orders or traits.is_oracle or traits.asks_differences
    if has_hessian or oracle == "finite-difference" or p != 2:
        return "hessian"
    if traits.is_fit:
        return "gauss-newton"
    # An oracle that adds error is an experiment, and gets the paper's model by differences.
    return "secant" if oracle == "exact" else "hessian"


def _usual_constants(
    given: Mapping[str, Any], own: Mapping[str, Any], traits: Traits
) -> dict[str, float]:
    """Return the defaults of Step 0 that differ from the usual ones."""
    found = dict(_CLASSIC) if own["sigma_rule"] == "classic" else {}
    if traits.is_simulation:
        etas = [as_number(given[name], name) for name in ("eta1", "eta2") if name in given]
        # ω yields to η's that were chosen for a smaller one.
        if all(2 * _SIMULATION_OMEGA < eta < 1 - 4 * _SIMULATION_OMEGA for eta in etas):
            found["omega"] = _SIMULATION_OMEGA
        return found | _FOR_SIMULATIONS
    orders = range(1, degree_of(given) + 1) if own["curvature"] == "hessian" else [1]
    # A secant matrix is tuned with the usual ω.
    is_exact = own["oracle"] == "exact" and own["curvature"] != "secant"
    declared = given.get("exact_orders", ())
    is_declared = hasattr(declared, "__iter__") and all(i in declared for i in (0, *orders))
    if is_declared or (is_exact and all(order in traits.orders for order in orders)):
        found["omega"] = _EXACT_OMEGA
    return found | _FOR_SAMPLES if own["oracle"] == "subsample" else found


def _for_peer(
    given: dict[str, Any], constants: dict[str, Any], own: dict[str, Any], traits: Traits
) -> Settings:
    """Return the settings of another solver, which reads only its tolerances and limits."""
    asked = Parameters.of(**constants)
    q = min(asked.q, HIGHEST_PEER_ORDER)
    constants = {"q": q, "eps": asked.eps[:q], "f_scale": asked.f_scale}
    limits = [name for name in PEER_SETTINGS if name in own]
    kept = _USUAL | {name: own[name] for name in (*_FOR_EVERY_SOLVER, *limits)}
    kept |= {"oracle": "exact", "curvature": "hessian"}
    is_noisy = is_shared_noise(own) and given.get("oracle", "noise") == "noise"
    takes_oracle = is_noisy or bool(own["fixed_accuracy"]) or names_oracle(own["solver"])
    defaults: dict[str, float] = {}
    if takes_oracle:
        constants["exact_orders"] = [order for order in asked.exact_orders if order <= 2]
        kept |= {name: own[name] for name in _FOR_ORACLES}
        kept["oracle"] = given.get("oracle") or _usual_oracle(own, traits, "noise")
        kept["variant"] = "lean" if traits.is_simulation else "paper"
        defaults = _usual_constants(constants, kept, traits)
    c = Parameters.of(defaults, **constants)
    kept = _without_idle(kept, c.p)
    return Settings(
        **vars(c) | kept,
        options=given.get("options", "") if references_in(kept) else "",
        takes_oracle=takes_oracle,
        given=given,
    )


def _without_idle(own: dict[str, Any], p: int) -> dict[str, Any]:
    """Return the settings with None for those that their oracle does not read."""
    if own["given_order"] is None:
        own["given_order"] = p - 1 if own["curvature"] == "hessian" else 1
    elif own["given_order"] not in range(p):
        raise InputError(
            f"given_order must lie from 0 to p − 1 = {p - 1}, not {own['given_order']}"
        )
    if own["oracle"] == "subsample":
        if own["failure_probability"] == 0:
            raise InputError("failure_probability must lie in (0, 1) for the oracle subsample")
        own["failure_probability"] = own["failure_probability"] or _SAMPLE_FAILS
    own["failure_probability"] = own["failure_probability"] or None
    read = oracle_kind(own["oracle"], own["curvature"]).settings
    return own | dict.fromkeys(OF_ONE_ORACLE.difference(read))


def _checked(own: dict[str, Any]) -> dict[str, Any]:
    """Return the settings beside Step 0's constants, each in its one form."""
    for name, value in own.items():
        choices = SOLVERS if name == "solver" else OPTIONS[name].kind
        if value is None or (name == "solver" and is_reference(str(value))):
            continue
        if isinstance(choices, tuple) and value not in choices:
            other = " or FILE.py:FUNCTION" if name == "solver" else ""
            raise InputError(f"{name} must be one of {', '.join(choices)}{other}, not {value!r}")
    own["variant"] = _name_of(own["variant"])
    if not hasattr(own["seed"], "__index__") or not 0 <= own["seed"] < 2**32:
        raise InputError(f"seed must be a whole number from 0 to 2³² − 1, not {own['seed']!r}")
    own["seed"] = int(own["seed"])
    own |= _checked_noise(own)

    # An infinite limit is none, and so is a size of 0.
    for name in "max_iter", "max_calls", "time_limit", "max_step":
        if own[name] == math.inf:
            own[name] = _ENDLESS if name == "max_iter" else None
    for name, least in ("max_iter", 0), ("max_calls", 1):
        if own[name] is not None:
            own[name] = _at_least(as_whole(own[name], name), name, least)
    for name in "ftol", "fatol", "perturb", "fixed_accuracy":
        if own[name] is not None:
            own[name] = _at_least(as_number(own[name], name), name, 0)
    for name in "time_limit", "max_step":
        if own[name] is not None:
            own[name] = as_number(own[name], name)
            if own[name] <= 0:
                raise InputError(f"{name} must be above 0, not {own[name]}")
    return own | {name: own[name] or None for name in ("perturb", "fixed_accuracy")}


def _checked_noise(own: Mapping[str, Any]) -> dict[str, Any]:
    noise, level, floors = own["noise"], own["noise_level"], own["noise_floor"]
    if callable(noise):
        named = noise if hasattr(noise, "__name__") else type(noise)
        noise = f"{named.__module__}:{named.__name__}"
    elif not (isinstance(noise, str) and (noise in NOISES or is_reference(noise))):
        raise InputError(
            f"noise must be one of {', '.join(NOISES)}, or your own class, not {noise!r:.60}"
        )
    if noise == "relative" and level is None:
        raise InputError("relative noise needs a level, as --noise-level 1e-3 or noise_level=1e-3")
    level = _size(level, "noise_level") if noise == "relative" else None
    floors = floors if hasattr(floors, "__iter__") and not isinstance(floors, str) else [floors]
    floors = [_size(each, "noise_floor") for each in floors if each is not None]
    while len(floors) > 1 and floors[-1] == floors[-2]:
        floors.pop()
    if (chance := own["failure_probability"]) is not None:
        chance = _size(chance, "failure_probability")
        if chance >= 1:
            raise InputError(f"failure_probability must lie in [0, 1), not {chance}")
    found = {"noise": noise, "noise_level": level, "failure_probability": chance}
    return found | {"noise_floor": tuple(floors) if any(floors) else None}


def _size(value: Any, name: str) -> float:
    if (size := _at_least(as_number(value, name), name, 0)) == math.inf:
        raise InputError(f"{name} must be finite")
    return size


def _kind_of(given: Any) -> type:
    return given if isinstance(given, type) else type(given)


def _at_least(value: float, name: str, least: int) -> float:
    if value < least:
        raise InputError(f"{name} must be at least {least}, not {value}")
    return value


def _name_of(variant: Any) -> str:
    """Return the name of a variant, which from Python may be the user's class or instance."""
    if isinstance(variant, str):
        if variant in VARIANTS or is_reference(variant):
            return variant
        if ":" in variant:
            raise InputError(f"a variant in a file is named as FILE.py:CLASS, not {variant!r}")
    elif issubclass(kind := _kind_of(variant), Variant):
        return f"{kind.__module__}:{kind.__name__}"
    raise InputError(
        f"variant must be {' or '.join(VARIANTS)}, or a subclass of Variant, not {variant!r:.60}"
    )
