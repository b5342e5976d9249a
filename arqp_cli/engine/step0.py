"""Step 0: the conditions on the constants, and the defaults that depend on other constants."""

from __future__ import annotations

import math
import numbers
from collections.abc import Mapping, Sequence
from typing import Any

from ..support.errors import InputError
from ..support.limits import MAX_DEGREE

USUAL_P, USUAL_EPS = 2, 1e-5  # Customary.
USUAL_GAMMA2 = 3.0  # Tuned, with the other γ's.
VARIANTS = ("paper", "lean")
SIGMA_RULES = ("adaptive", "lowest", "classic")
SIGMA_RANGE = 1e-60
"""Limit. σ_min / σ_0, unless σ_min is given."""
USUAL_ETA2 = 0.03  # Tuned. A low η2 lets the trust radius decide whether σ falls.
_CLASSIC = {"sigma0": 1.0, "gamma1": 0.5, "gamma2": 2.0}
CLASSIC_ETA2 = 0.9
"""Customary. The textbook's rule is `lowest` with these constants."""
_ENDLESS = 2**53  # Limit. The iterations of a run that has no limit on them.
_ETA_MARGIN = 0.01  # From the paper: its bounds on the η's are strict.
_HIGH_ORDER_VARSIGMA = 0.5  # Tuned. Bounds on φ_3 and up need room above the best displacement.
_FIRST_OVER_EPS = 1e3  # Tuned. Each further digit costs one more pass through Step 5.
LOOSEST_FIRST_ACCURACY = 0.1  # Tuned. Rougher derivatives seldom pass the first CHECK.


def usual_first_accuracy(eps: Sequence[float], f_scale: float) -> float:
    return min(
        _FIRST_OVER_EPS * (min(eps) or USUAL_EPS * f_scale), LOOSEST_FIRST_ACCURACY * f_scale
    )


def _require(holds: bool, inequality: str, name: str, value: object, advice: str) -> None:
    if not holds:
        raise InputError(f"Step 0 needs {inequality}, but {name} is {value}; take {name} {advice}")


class Reader:
    """Checks the given constants in turn, and derives those that depend on them."""

    def __init__(self, given: dict[str, Any], defaults: Mapping[str, Any]) -> None:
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

    def problem(self) -> None:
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
        variant, rule = self.values["variant"], self.values["sigma_rule"]
        if variant not in VARIANTS and not (isinstance(variant, str) and ":" in variant):
            raise InputError(
                f"variant must be {' or '.join(VARIANTS)}, or a subclass of Variant, "
                f"not {variant!r:.60}"
            )
        if rule not in SIGMA_RULES:
            raise InputError(f"sigma_rule must be {' or '.join(SIGMA_RULES)}, not {rule!r}")
        if self.values["max_iter"] == math.inf:
            self.values["max_iter"] = _ENDLESS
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
        usual = min(USUAL_ETA2, high - margin)
        if self.values["sigma_rule"] == "classic":
            usual = CLASSIC_ETA2 if high > CLASSIC_ETA2 else high - margin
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
            self.values["gamma2"] = min(USUAL_GAMMA2, math.sqrt(self.values["gamma3"]))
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
