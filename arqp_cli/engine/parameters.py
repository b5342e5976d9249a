"""The algorithm's constants and limits, each declared with its description."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, fields
from functools import lru_cache
from types import MappingProxyType
from typing import Any

from ..support.errors import InputError
from ..support.limits import MAX_DEGREE
from ..support.setting import LIMITS, METHOD, ORACLE, setting, settings_of
from .step0 import (
    CLASSIC_ETA2,
    SIGMA_RANGE,
    SIGMA_RULES,
    USUAL_EPS,
    USUAL_ETA2,
    USUAL_GAMMA2,
    USUAL_P,
    VARIANTS,
    Reader,
)


@dataclass(frozen=True)
class Parameters:
    """Constants that satisfy Step 0. Make them with `Parameters.of`."""

    p: int = setting(
        int,
        "The degree of the Taylor model.",
        METHOD,
        USUAL_P,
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
        USUAL_EPS,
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
        f"failure, with η2 as near {CLASSIC_ETA2} as ω allows.",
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
        shown=f"{USUAL_ETA2}, or η1 if larger",
        details="Step 0 needs η1 ≤ η2 < 1 − 4ω.",
    )
    # Tuned. The γ's are so wide that Step 4 seldom keeps σ from what the trust radius asks for.
    gamma1: float = setting(float, "γ1, the least factor on σ, in (0, 1).", default=1e-8)
    gamma2: float = setting(
        float, "γ2, the least factor on σ after a rejected step; above 1.", default=USUAL_GAMMA2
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
        return Reader(given, DEFAULTS).orders()[0] if given else USUAL_P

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
    reader = Reader(given, DEFAULTS | dict(defaults))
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
