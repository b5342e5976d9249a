"""Step 0: the algorithm's constants and the conditions on them."""

from __future__ import annotations

import math
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from functools import lru_cache
from types import MappingProxyType
from typing import Any

from ..errors import InputError
from ..limits import MAX_DEGREE
from .setting import LIMITS, METHOD, ORACLE, setting, settings_of

VARIANTS = ("paper", "lean")
SIGMA_RULES = ("adaptive", "lowest", "classic")
SIGMA_RANGE = 1e-60
"""Limit. σ_min / σ_0, unless σ_min is given."""
_USUAL_ETA2 = 0.03  # Tuned. A low η2 lets the trust radius decide whether σ falls.
_CLASSIC = {"sigma0": 1.0, "gamma1": 0.5, "gamma2": 2.0}
_CLASSIC_ETA2 = 0.9
"""Customary. The textbook's rule is `lowest` with these constants."""
_ETA_MARGIN = 0.01  # From the paper: its bounds on the η's are strict.
_HIGH_ORDER_VARSIGMA = 0.5  # Tuned. Bounds on φ_3 and up need room above the best displacement.
_FIRST_OVER_EPS = 1e3  # Tuned. Each further digit costs one more pass through Step 5.
LOOSEST_FIRST_ACCURACY = 0.1  # Tuned. Rougher derivatives seldom pass the first CHECK.


@dataclass(frozen=True)
class Parameters:
    """Constants that satisfy Step 0. Make them with `Parameters.of`."""

    p: int = setting(
        int,
        "The degree of the Taylor model.",
        METHOD,
        2,
        "2, or q if larger",
        f"It lies from q to {MAX_DEGREE}. Derivatives that the problem lacks are differenced.",
    )
    q: int = setting(
        int,
        "The order of optimality.",
        METHOD,
        1,
        details="1 asks for a small gradient, and 2 also rules out negative curvature. Higher "
        "orders also rule out descent along directions in which the Hessian is flat.",
    )
    eps: tuple[float, ...] = setting(
        float,
        "The tolerance ε: one for all orders, or one each, as 1e-6,1e-3.",
        METHOD,
        1e-5,
        "1e-05; none for a fit",
        "At order 1 it bounds the gradient's 2-norm, and at order 2 the negative curvature.",
        each=True,
    )
    omega: float = setting(
        float,
        "The relative accuracy ω, in (0, 1/6).",
        METHOD,
        0.02,
        "0.02; 1e-4 for exact values; 0.1 for a simulation",
        "Errors may be this share of the decrease that the Taylor polynomial predicts. Step 0 "
        "needs ω < min(η1/2, (1 − η2)/4), so the η's follow ω unless you give them.",
    )
    variant: str = setting(
        str,
        "paper, lean, or your subclass of Variant as FILE.py:CLASS. paper is the printed "
        "algorithm, which asks for nearly exact derivatives from its first short step on, so "
        "under noise it soon sees almost none. lean asks for less.",
        METHOD,
        "paper",
        "paper; lean without a Hessian, and for a simulation",
        "Python takes your subclass itself, or an instance of it.",
        also="Variant | type[Variant]",
    )
    sigma0: float | None = setting(
        float, "σ0, the first weight of the regularization.", shown="from the first model"
    )
    sigma_min: float | None = setting(
        float, "σ_min, the least weight, in (0, σ0].", shown=f"{SIGMA_RANGE:g} σ0"
    )
    sigma_rule: str = setting(
        SIGMA_RULES,
        "Where σ lies in the interval that Step 4 allows.",
        default="adaptive",
        details="`adaptive` aims at a step as long as the model was last seen to be accurate, and "
        "`lowest` takes the lower end. `classic` is the textbook's rule: from σ = 1, it halves σ "
        "after a very successful step, keeps it after a successful one, and doubles it after a "
        f"failure, with η2 as near {_CLASSIC_ETA2} as ω allows.",
    )
    eta1: float = setting(
        float,
        "η1: a step is accepted if ρ ≥ η1.",
        shown="just above 2ω",
        details="ρ is the decrease of f over the predicted one. Step 0 needs η1 > 2ω, which rules "
        "out the customary 0.1 at ω = 0.05.",
    )
    eta2: float = setting(
        float,
        "η2: σ may fall if ρ ≥ η2.",
        shown=f"{_USUAL_ETA2}, or η1 if larger",
        details="Step 0 needs η1 ≤ η2 < 1 − 4ω.",
    )
    # Tuned. The γ's are so wide that Step 4 seldom keeps σ from what the trust radius asks for.
    gamma1: float = setting(float, "γ1, the least factor on σ, in (0, 1).", default=1e-8)
    gamma2: float = setting(
        float, "γ2, the least factor on σ after a rejected step; above 1.", default=3.0
    )
    gamma3: float = setting(float, "γ3, the greatest factor on σ; above γ2.", default=1e12)
    theta: float = setting(
        float, "θ, in (0, 1). The smaller, the more exactly the model is minimized.", default=0.5
    )
    varsigma: float = setting(
        float,
        "ς, the share of φ_j that a displacement must reach, in (0, 1].",
        shown="1, or 0.5 for q ≥ 3",
    )
    delta0: tuple[float, ...] = setting(
        float, "δ0, the first radius of each measure φ_j, in (ε, 1].", default=1.0, each=True
    )
    accuracy0: tuple[float, ...] = setting(
        float,
        "φ_i,0, the first accuracy of each derivative, from 0 to φ_max.",
        shown="1000 ε, at most 0.1; 0.1 for subsample",
        each=True,
    )
    accuracy_max: float = setting(
        float, "φ_max, the loosest accuracy that is asked for.", shown="the largest first accuracy"
    )
    gamma_accuracy: float = setting(
        float,
        "γ_φ, the factor by which Step 5 tightens the accuracies, in (0, 1).",
        default=0.1,
        shown="0.1; 0.8 for subsample; 0.3 for a simulation",
    )
    exact_orders: tuple[int, ...] = setting(
        int,
        "The orders that carry no error, as 1,2; 0 is f.",
        ORACLE,
        (),
        "none",
        "They are the paper's set 𝓔.",
        each=True,
    )
    f_scale: float = setting(
        float,
        "The unit of f in Step 0's condition ε < 1.",
        default=1.0,
        details="In Python, an `eps` of 1 or more sets it, with a warning.",
    )
    max_iter: int = setting(int, "The limit on iterations.", LIMITS, 5000)
    time_limit: float | None = setting(
        float,
        "The limit on seconds, without loading.",
        LIMITS,
        shown="none; 600 in a sweep",
        details="It is tested within subproblems too. One that it interrupts ends the run, so an "
        "unfinished search for descent never passes for a success.",
    )
    max_calls: int | None = setting(
        int,
        "The limit on real calls of f.",
        LIMITS,
        details="It is never exceeded, by a peer either, and the run returns its best point. Calls "
        "for differences, the result, the audit and `hess_inv` count, and a value that has no room "
        "is left out.",
        later=True,
    )
    ftol: float | None = setting(
        float,
        "Also stop, as settled, once the decrease that is left is below this times max(1, |f|).",
        LIMITS,
        shown="none; a fit has its own",
        details="That is a success without a certificate. The decrease is the quadratic model's, "
        "without σ and over 1,000 times the size of x, so neither a large σ nor a short step can "
        "pass for the end. An approximate Hessian must show it at two points in a row. A secant "
        "matrix may be far too large where no step has gone, so differences of the gradient along "
        "up to 20 conjugate directions must confirm it.",
        later=True,
    )
    fatol: float | None = setting(
        float,
        "As ftol, but in f's own units.",
        LIMITS,
        details="That suits a log-likelihood, which holds an arbitrary constant.",
        later=True,
    )
    max_step: float | None = setting(
        float,
        "No step is longer than this, in the 2-norm.",
        LIMITS,
        details="σ is chosen for it, and a step that is still too long is cut back and counts in "
        "`unverified_steps`. Lean then takes no watchdog steps.",
        later=True,
    )

    @property
    def tests_gradient(self) -> bool:
        """False for a run that ends by its other tolerances alone, as a fit does by default.

        Its ε is 0 in the paper's formulas, so that Step 1 stops only at a gradient of exactly 0.
        """
        return self.eps[0] > 0

    @property
    def has_own_variant(self) -> bool:
        """Whether the variant is the user's, named as its file or module, a colon and its class."""
        return self.variant not in VARIANTS

    @property
    def has_trust_radius(self) -> bool:
        """Whether σ is placed by a trust radius, and not at the lower end of its interval."""
        return self.sigma_rule == "adaptive"

    @property
    def exponent(self) -> float:
        """The power of 1/ε in the bound on evaluations."""
        p, q = self.p, self.q
        return (p + 1) / (p - q + 1) if q <= 2 else q * (p + 1) / p

    @staticmethod
    def degree(given: dict[str, Any]) -> int:
        """p, from the p and q that were given."""
        return _Reader(given, {}).orders()[0] if given else int(DEFAULTS["p"])

    @classmethod
    def of(
        cls, defaults: Mapping[str, float] = MappingProxyType({}), /, **given: Any
    ) -> Parameters:
        """Fill in the defaults, derive the constants that depend on others, and validate.

        `defaults` replace the usual ones. One for `accuracy0` is in units of f, and yields to
        φ_max. An `eps` of 0 there, which no user may give, means that there is no gradient test.
        """
        settings = {name: value for name, value in given.items() if value is not None}
        if unknown := [name for name in given if name not in _NAMES]:
            raise InputError(f"unknown option {unknown[0]!r}; the options are {', '.join(_NAMES)}")
        if all(type(value) in (int, float, str) for value in settings.values()):
            return _remembered(tuple(defaults.items()), **settings)
        return _checked(tuple(defaults.items()), **settings)


def _checked(defaults: tuple[tuple[str, float], ...], /, **given: Any) -> Parameters:
    reader = _Reader(given, dict(defaults))
    reader.problem()
    reader.accuracies()
    reader.thresholds()
    reader.regularization()
    return Parameters(**{name: reader.values.get(name) for name in _NAMES})  # type: ignore[arg-type]


_remembered = lru_cache(maxsize=64, typed=True)(_checked)
"""A loop over many small problems has the same constants each time."""
_NAMES = [field.name for field in fields(Parameters)]


DEFAULTS: dict[str, Any] = {
    name: each.default for name, each in settings_of(Parameters).items() if each.default is not None
}
"""The defaults that do not depend on other constants."""


def usual_first_accuracy(eps: Sequence[float], f_scale: float) -> float:
    return min(
        _FIRST_OVER_EPS * (min(eps) or DEFAULTS["eps"] * f_scale), LOOSEST_FIRST_ACCURACY * f_scale
    )


def _require(holds: bool, inequality: str, name: str, value: object, advice: str) -> None:
    if not holds:
        raise InputError(f"Step 0 needs {inequality}, but {name} is {value}; take {name} {advice}")


class _Reader:
    """Checks the given constants in turn, and derives those that depend on them."""

    def __init__(self, given: dict[str, Any], defaults: Mapping[str, float]) -> None:
        self.given = given
        self.values: dict[str, Any] = {**DEFAULTS, **defaults, **given}

    def orders(self) -> tuple[int, int]:
        q = self._whole("q")
        _require(1 <= q <= MAX_DEGREE, f"1 ≤ q ≤ {MAX_DEGREE}", "q", q, f"from 1 to {MAX_DEGREE}")
        self.values["p"] = self.given.get("p", max(q, DEFAULTS["p"]))
        p = self._whole("p")
        inequality = f"q ≤ p ≤ {MAX_DEGREE} (the limit of this program)"
        _require(q <= p <= MAX_DEGREE, inequality, "p", p, f"from {q} to {MAX_DEGREE}")
        return p, q

    def problem(self) -> None:
        q, scale = self.orders()[1], self._number("f_scale")
        _require(scale > 0, "f_scale > 0", "f_scale", scale, "above 0")
        if "eps" not in self.given and scale <= DEFAULTS["eps"]:
            self.values["eps"] *= scale
        for eps, delta in zip(self._each("eps", q), self._each("delta0", q), strict=True):
            other = ", or raise f_scale if f is measured in larger units" if eps > 0 else ""
            advice = f"in (0, {scale:g}){other}"
            is_allowed = 0 < eps < scale or (eps == 0 and "eps" not in self.given)
            _require(is_allowed, f"0 < ε < {scale:g}", "eps", eps, advice)
            least = eps / scale
            _require(least < delta <= 1, "ε < δ0 ≤ 1", "delta0", delta, f"in ({least:g}, 1]")
        variant, rule = self.values["variant"], self.values["sigma_rule"]
        if variant not in VARIANTS and not (isinstance(variant, str) and ":" in variant):
            raise InputError(
                f"variant must be {' or '.join(VARIANTS)}, or a subclass of Variant, "
                f"not {variant!r:.60}"
            )
        if rule not in SIGMA_RULES:
            raise InputError(f"sigma_rule must be {' or '.join(SIGMA_RULES)}, not {rule!r}")
        if self._whole("max_iter") < 0:
            raise InputError(f"max_iter must be at least 0, not {self.values['max_iter']}")
        for name in "time_limit", "max_calls", "max_step":
            if self.values.get(name) == math.inf:
                del self.values[name]
        if "max_calls" in self.values and self._whole("max_calls") < 1:
            raise InputError(f"max_calls must be at least 1, not {self.values['max_calls']}")
        for name in "ftol", "fatol":
            if name in self.values and self._number(name) < 0:
                raise InputError(f"{name} must be at least 0, not {self.values[name]}")
        for name in "time_limit", "max_step":
            if name in self.values and self._number(name) <= 0:
                raise InputError(f"{name} must be above 0, not {self.values[name]}")

    def thresholds(self) -> None:
        omega = self._number("omega")
        condition = "0 < ω < min(η1/2, (1 − η2)/4)"
        _require(0 < omega < 1 / 6, f"{condition} with η1 ≤ η2", "omega", omega, "in (0, 1/6)")
        low, high = 2 * omega, 1 - 4 * omega
        margin = min(_ETA_MARGIN, omega, (high - low) / 4)
        for name in {"eta1", "eta2"} & self.given.keys():
            eta = self._number(name)
            advice = f"in ({low:g}, {high:g}), or lower omega"
            _require(low < eta < high, f"{condition} and η1 ≤ η2", name, eta, advice)
        eta1 = self.values.setdefault("eta1", min(low + margin, self.values.get("eta2", 1.0)))
        usual = min(_USUAL_ETA2, high - margin)
        if self.values["sigma_rule"] == "classic":
            usual = _CLASSIC_ETA2 if high > _CLASSIC_ETA2 else high - margin
        eta2 = self.values.setdefault("eta2", max(usual, eta1))
        _require(eta1 <= eta2, "η1 ≤ η2", "eta1", eta1, f"in ({low:g}, {eta2:g}]")
        self._fraction("theta", "θ")
        self.values.setdefault("varsigma", 1.0 if self.values["q"] <= 2 else _HIGH_ORDER_VARSIGMA)
        varsigma = self._number("varsigma")
        _require(0 < varsigma <= 1, "0 < ς ≤ 1", "varsigma", varsigma, "in (0, 1]")

    def regularization(self) -> None:
        if self.values["sigma_rule"] == "classic":
            self.values |= {k: v for k, v in _CLASSIC.items() if k not in self.given}
            if "sigma_min" in self.given and "sigma0" not in self.given:
                self.values["sigma0"] = max(self.values["sigma0"], self._number("sigma_min"))
        elif "gamma2" not in self.given and self._number("gamma3") > 1:
            self.values["gamma2"] = min(DEFAULTS["gamma2"], math.sqrt(self.values["gamma3"]))
        self._fraction("gamma1", "γ1")
        gamma2, gamma3 = self._number("gamma2"), self._number("gamma3")
        _require(gamma2 > 1, "1 < γ2 < γ3", "gamma2", gamma2, "above 1")
        _require(gamma3 > gamma2, "1 < γ2 < γ3", "gamma3", gamma3, f"above {gamma2:g}")
        for name in {"sigma0", "sigma_min"} & self.given.keys():
            _require(self._number(name) > 0, "0 < σ_min ≤ σ0", name, self.given[name], "above 0")
        sigma0, least = self.values.get("sigma0", math.inf), self.values.get("sigma_min", 0.0)
        _require(least <= sigma0, "0 < σ_min ≤ σ0", "sigma_min", least, f"in (0, {sigma0:g}]")

    def accuracies(self) -> None:
        p = self.values["p"]
        self._fraction("gamma_accuracy", "γ_φ")
        ceiling = self._number("accuracy_max") if "accuracy_max" in self.given else math.inf
        _require(ceiling >= 0, "φ_max ≥ 0", "accuracy_max", ceiling, "from 0 up")
        if "accuracy0" not in self.given:
            scale = self.values["f_scale"]
            usual = usual_first_accuracy(self.values["eps"], scale)
            own = self.values.get("accuracy0")
            self.values["accuracy0"] = min(usual if own is None else own * scale, ceiling)
        for accuracy in self._each("accuracy0", p):
            advice = f"in [0, {ceiling:g}]"
            _require(0 <= accuracy <= ceiling, "0 ≤ φ_i,0 ≤ φ_max", "accuracy0", accuracy, advice)
        self.values.setdefault("accuracy_max", max(self.values["accuracy0"]))
        orders = _as_list(self.values["exact_orders"])
        if any(order not in range(p + 1) for order in orders):
            raise InputError(f"exact_orders must lie from 0 to p = {p}, but they are {orders}")
        self.values["exact_orders"] = tuple(sorted({int(order) for order in orders}))

    def _number(self, name: str) -> float:
        number = self.values[name] = as_number(self.values[name], name)
        return number

    def _whole(self, name: str) -> int:
        if not self._number(name).is_integer():
            raise InputError(f"{name} must be a whole number, not {self.values[name]}")
        number = self.values[name] = int(self.values[name])
        return number

    def _fraction(self, name: str, symbol: str) -> None:
        value = self._number(name)
        _require(0 < value < 1, f"0 < {symbol} < 1", name, value, "in (0, 1)")

    def _each(self, name: str, count: int) -> tuple[float, ...]:
        values = tuple(as_number(value, name) for value in _as_list(self.values[name]))
        if len(values) not in (1, count):
            raise InputError(
                f"{name} needs one value, or one for each of {count} order{'s' * (count > 1)}, "
                f"but has {len(values)}"
            )
        values = self.values[name] = values * (count // len(values))
        return values


def _as_list(value: Any) -> Sequence[Any]:
    value = value.tolist() if hasattr(value, "tolist") else value
    return list(value) if isinstance(value, list | tuple | set | range) else [value]


def as_number(value: Any, name: str) -> float:
    real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (real and -1e308 < value < 1e308):
        raise InputError(f"{name} must be a finite number, not {value!r:.40}")
    return float(value)
