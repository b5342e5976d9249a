"""Step 0: the paper's constants, their conditions, and the defaults that follow from others.

No numerics are imported here.
"""

from __future__ import annotations

import math
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any

from ..support.errors import InputError
from ..support.limits import MAX_DEGREE

USUAL_P, USUAL_EPS = 2, 1e-5  # Customary.
USUAL_ETA2 = 0.03  # Tuned. A low η2 leaves it to the choice within Step 4 whether σ falls.
USUAL_GAMMA2 = 3.0  # Tuned, with the other γ's.
SIGMA_RANGE = 1e-60
"""Limit. σ_min / σ_0, unless σ_min is given."""
LOOSEST_FIRST_ACCURACY = 0.1  # Tuned. Rougher derivatives seldom pass the first CHECK.
USUAL: dict[str, Any] = {
    "q": 1,
    "eps": USUAL_EPS,
    "omega": 0.02,
    "eta2": USUAL_ETA2,
    # Tuned. The γ's are so wide that Step 4 seldom keeps σ from the value that suits the step.
    "gamma1": 1e-8,
    "gamma3": 1e12,
    "theta": 0.5,
    "delta0": 1.0,
    "gamma_accuracy": 0.1,
    "exact_orders": (),
    "f_scale": 1.0,
}
"""The defaults that do not follow from other constants."""

_ETA_MARGIN = 0.01  # From the paper: its bounds on the η's are strict.
_HIGH_ORDER_VARSIGMA = 0.5  # Tuned. Bounds on φ_3 and up need room above the best displacement.
_FIRST_OVER_EPS = 1e3  # Tuned. Each further digit costs one more pass through Step 5.


@dataclass(frozen=True)
class Parameters:
    """Constants that satisfy Step 0. Make them with `Parameters.of`."""

    p: int
    q: int
    eps: tuple[float, ...]
    omega: float
    sigma0: float | None
    sigma_min: float | None
    eta1: float
    eta2: float
    gamma1: float
    gamma2: float
    gamma3: float
    theta: float
    varsigma: float
    delta0: tuple[float, ...]
    accuracy0: tuple[float, ...]
    """φ_i,0."""
    accuracy_max: float
    """φ_max."""
    gamma_accuracy: float
    """γ_φ."""
    exact_orders: tuple[int, ...]
    """The set 𝓔."""
    f_scale: float
    """The unit of f in the condition ε < 1."""

    @staticmethod
    def of(defaults: Mapping[str, float] = MappingProxyType({}), /, **given: Any) -> Parameters:
        """Fill in the defaults, derive the constants that depend on others, and check them all.

        `defaults` replace the usual ones. One for `accuracy0` is in units of f, and yields to
        φ_max. An `eps` of 0 there, which no user may give, means that there is no gradient test.
        """
        reader = _Reader(given, USUAL | dict(defaults))
        reader.tolerances()
        reader.accuracies()
        reader.thresholds()
        reader.regularization()
        values: dict[str, Any] = {"sigma0": None, "sigma_min": None}
        return Parameters(**values | reader.values)

    @property
    def tests_gradient(self) -> bool:
        """False if ε is 0, so that Step 1 stops only at a gradient of exactly 0."""
        return self.eps[0] > 0

    @property
    def model_tolerances(self) -> tuple[float, ...]:
        """The ξ of the model's stopping rule `extDA-mterm`, for each order."""
        share = self.varsigma * self.theta * (1 - self.omega) / (2 * (1 + self.omega) ** 2)
        return tuple(share * eps for eps in self.eps)

    @property
    def exponent(self) -> float:
        """The power of 1/ε in the bound on evaluations."""
        p, q = self.p, self.q
        return (p + 1) / (p - q + 1) if q <= 2 else q * (p + 1) / p


def degree_of(given: Mapping[str, Any]) -> int:
    """Return p, from the p and q that may be among these constants."""
    return _Reader(given, USUAL).orders()[0]


def usual_first_accuracy(eps: Sequence[float], f_scale: float) -> float:
    return min(
        _FIRST_OVER_EPS * (min(eps) or USUAL_EPS * f_scale), LOOSEST_FIRST_ACCURACY * f_scale
    )


def _require(holds: bool, inequality: str, name: str, value: object, advice: str) -> None:
    if not holds:
        raise InputError(f"Step 0 needs {inequality}, but {name} is {value}; take {name} {advice}")


class _Reader:
    """Checks the given constants in turn, and derives those that depend on them."""

    def __init__(self, given: Mapping[str, Any], defaults: Mapping[str, Any]) -> None:
        self.given = given
        self.values: dict[str, Any] = {**defaults, **given}

    def orders(self) -> tuple[int, int]:
        q = self._whole("q")
        _require(1 <= q <= MAX_DEGREE, f"1 ≤ q ≤ {MAX_DEGREE}", "q", q, f"from 1 to {MAX_DEGREE}")
        self.values["p"] = self.given.get("p", max(q, USUAL_P))
        p = self._whole("p")
        inequality = f"q ≤ p ≤ {MAX_DEGREE} (the limit of this program)"
        _require(q <= p <= MAX_DEGREE, inequality, "p", p, f"from {q} to {MAX_DEGREE}")
        return p, q

    def tolerances(self) -> None:
        q, scale = self.orders()[1], self._number("f_scale")
        _require(scale > 0, "f_scale > 0", "f_scale", scale, "above 0")
        if "eps" not in self.given and scale <= USUAL_EPS:
            self.values["eps"] *= scale
        for eps, delta in zip(self._each("eps", q), self._each("delta0", q), strict=True):
            other = ", or raise f_scale if f is measured in larger units" if eps > 0 else ""
            advice = f"in (0, {scale:g}){other}"
            is_allowed = 0 < eps < scale or (eps == 0 and "eps" not in self.given)
            _require(is_allowed, f"0 < ε < {scale:g}", "eps", eps, advice)
            least = eps / scale
            _require(least < delta <= 1, "ε < δ0 ≤ 1", "delta0", delta, f"in ({least:g}, 1]")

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
        highest = self.values["eta2"] if "eta2" in self.given else 1.0
        eta1 = self.values.setdefault("eta1", min(low + margin, highest))
        if "eta2" not in self.given:
            usual = self.values["eta2"]
            self.values["eta2"] = max(eta1, usual if usual < high else high - margin)
        eta2 = self.values["eta2"]
        _require(eta1 <= eta2, "η1 ≤ η2", "eta1", eta1, f"in ({low:g}, {eta2:g}]")
        self._fraction("theta", "θ")
        self.values.setdefault("varsigma", 1.0 if self.values["q"] <= 2 else _HIGH_ORDER_VARSIGMA)
        varsigma = self._number("varsigma")
        _require(0 < varsigma <= 1, "0 < ς ≤ 1", "varsigma", varsigma, "in (0, 1]")

    def regularization(self) -> None:
        if "sigma0" in self.values.keys() - self.given.keys() and "sigma_min" in self.given:
            self.values["sigma0"] = max(self.values["sigma0"], self._number("sigma_min"))
        gamma3 = self._number("gamma3")
        usual = min(USUAL_GAMMA2, math.sqrt(gamma3)) if gamma3 > 1 else USUAL_GAMMA2
        self.values.setdefault("gamma2", usual)
        self._fraction("gamma1", "γ1")
        gamma2 = self._number("gamma2")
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
        number = self.values[name] = as_whole(self.values[name], name)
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


def as_whole(value: Any, name: str) -> int:
    number = as_number(value, name)
    if not number.is_integer():
        raise InputError(f"{name} must be a whole number, not {number}")
    return int(number)
