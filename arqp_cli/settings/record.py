"""The one record of a run's settings. Each field declares its flag, keyword, column and help.

No numerics are imported here.
"""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from ..core.parameters import (
    SIGMA_RANGE,
    USUAL,
    USUAL_EPS,
    USUAL_ETA2,
    USUAL_GAMMA2,
    USUAL_P,
    Parameters,
)
from ..support.limits import MAX_DEGREE
from ..support.own_code import digest_of_references
from ..support.setting import (
    HEADINGS,
    LIMITS,
    LONG_RUNS,
    METHOD,
    ORACLE,
    PROBLEM,
    Setting,
    setting,
    settings_of,
)
from .choices import ORACLES, PEERS, OracleKind, is_reference, oracle_kind

VARIANTS = ("paper", "lean")
NOISES = ("random", "adversarial", "relative")
SOLVERS = ("arqp", *PEERS)
CURVATURES = ("hessian", "secant", "gauss-newton", "approximate")
SIGMA_RULES = ("adaptive", "lowest", "classic")
PEER_SETTINGS = ("eps", "max_iter", "time_limit", "max_calls", "f_scale")
CLASSIC_ETA2 = 0.9  # Customary.


@dataclass(frozen=True)
class Settings(Parameters):
    """All that decides a run, beside its problem. `defaults.settings_for` makes it.

    Settings that have no effect are None, so two records that must give the same run are equal.
    """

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
        "1e-05 for a test problem and for paper; else a test that is free of units",
        "At order 1 it bounds the gradient's 2-norm, and at order 2 the negative curvature.",
        each=True,
    )
    omega: float = setting(
        float,
        "The relative accuracy ω, in (0, 1/6).",
        METHOD,
        USUAL["omega"],
        "0.02; 1e-4 for exact values; 0.1 for a simulation with eps",
        "Errors may be this share of the decrease that the Taylor polynomial predicts. Step 0 "
        "needs ω < min(η1/2, (1 − η2)/4), so the η's follow ω unless you give them.",
    )
    variant: str = setting(
        str,
        "paper, the printed algorithm; lean, which asks for less; or your FILE.py:CLASS.",
        METHOD,
        "paper",
        "paper for a test problem; lean for your own function, and without a Hessian",
        "paper asks for nearly exact derivatives from its first short step on, so under noise it "
        "soon sees almost none. Your class is a subclass of `Variant` or `Lean`. Python takes "
        "that itself, or an instance of it.",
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
    gamma1: float = setting(float, "γ1, the least factor on σ, in (0, 1).", default=USUAL["gamma1"])
    gamma2: float = setting(
        float, "γ2, the least factor on σ after a rejected step; above 1.", default=USUAL_GAMMA2
    )
    gamma3: float = setting(
        float, "γ3, the greatest factor on σ; above γ2.", default=USUAL["gamma3"]
    )
    theta: float = setting(
        float,
        "θ, in (0, 1). The smaller, the more exactly the model is minimized.",
        default=USUAL["theta"],
    )
    varsigma: float = setting(
        float,
        "ς, the share of φ_j that a displacement must reach, in (0, 1].",
        shown="1, or 0.5 for q ≥ 3",
    )
    delta0: tuple[float, ...] = setting(
        float,
        "δ0, the first radius of each measure φ_j, in (ε, 1].",
        default=USUAL["delta0"],
        each=True,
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
        default=USUAL["gamma_accuracy"],
        shown="0.1; 0.8 for subsample; 0.3 for a simulation with eps",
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
        default=USUAL["f_scale"],
        details="In Python, an `eps` of 1 or more sets it.",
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
    )
    ftol: float | None = setting(
        float,
        "Also stop, as settled, once the decrease that is left is below this times max(1, |f|).",
        LIMITS,
        shown="none; a fit or a simulation has its own",
        details="That is a success without a certificate. The decrease is the quadratic model's, "
        "without σ and over 1,000 times the size of x, so neither a large σ nor a short step can "
        "pass for the end. An approximate Hessian must show it at two points in a row. A secant "
        "matrix may be far too large where no step has gone, so the final check must confirm it.",
    )
    fatol: float | None = setting(
        float,
        "As ftol, but in f's own units.",
        LIMITS,
        details="That suits a log-likelihood, which holds an arbitrary constant.",
    )
    max_step: float | None = setting(
        float,
        "No step is longer than this, in the 2-norm.",
        LIMITS,
        details="σ is chosen for it, and a step that is still too long is cut back and counts in "
        "`unverified_steps`. Lean then takes no watchdog steps.",
    )
    solver: str = setting(
        str,
        "arqp, a peer such as ipopt or bfgs, or your FILE.py:FUNCTION.",
        METHOD,
        "arqp",
        details=f"The peers are {', '.join(PEERS)}. They are judged at q ≤ 2.",
    )
    oracle: str = setting(
        (*ORACLES, "secant"),
        "The source of inexactness.",
        ORACLE,
        "noise",
        "noise for a test problem on the command line; else exact",
        "`secant` is short for `exact` with the curvature `secant`. A simulation has an oracle of "
        "its own.",
    )
    noise: str | None = setting(
        str,
        f"{', '.join(NOISES)}, or your FILE.py:CLASS.",
        ORACLE,
        "random",
        "random; relative with a level",
        "`random` and `adversarial` spend the error that a request allows. `relative` and your "
        "own noise reach every solver. Python takes your class itself, or an instance of it.",
        also="Callable[..., Any]",
    )
    noise_level: float | None = setting(
        float,
        "Relative noise multiplies each entry by 1 + this times a standard normal number.",
        ORACLE,
    )
    noise_floor: tuple[float, ...] | None = setting(
        float,
        "No answer is more accurate than this: one number, or one for each order from f up.",
        ORACLE,
        details="The last number serves all higher orders, and `exact_orders` stay exact. Every "
        "solver gets it.",
        each=True,
    )
    seed: int = setting(
        int,
        "The seed of the noise, the samples and a perturbed start.",
        ORACLE,
        0,
        details="A model file gets it too, if its function has an argument `seed`.",
    )
    given_order: int | None = setting(
        int,
        "For finite-difference, and secant: the highest order that is not differenced.",
        ORACLE,
        shown="p − 1; 1 for secant",
    )
    failure_probability: float | None = setting(
        float,
        "The chance that an answer breaks its error bound.",
        ORACLE,
        shown="0 for noise; 0.01 for subsample",
        details="Such an answer of the noise oracle errs by 2 to 10 times its bound.",
    )
    audit: bool = setting(
        bool,
        "Check each iteration against true values.",
        METHOD,
        False,
        details="The method never sees those values, and they do not count as its evaluations.",
    )
    curvature: str = setting(
        CURVATURES,
        "Where the model's Hessian comes from.",
        METHOD,
        shown="hessian; on exact values without one, gauss-newton for a fit and otherwise secant",
        details="`hessian` is the oracle's, as in the paper, and `secant` is learned from the "
        "gradients. `gauss-newton` needs a sum of squares. `approximate` takes your `hess` as a "
        "guide: the gradients correct it, and it enters no certificate. All work with any oracle.",
    )
    perturb: float | None = setting(
        float,
        "Move each entry of the start at random, by up to this share of its size.",
        PROBLEM,
        shown="0",
        details="It stays within the bounds, and with one `seed` every solver gets the same.",
    )
    fixed_accuracy: float | None = setting(
        float,
        "Answer every request with this error, whatever is asked. Peers get it too.",
        ORACLE,
        details="The error is absolute, and `exact_orders` stay exact. In a grid, 0 means none.",
    )
    journal: str | os.PathLike[str] | None = setting(
        Path,
        "Keep each call of your own function in this file, and replay those that are there.",
        LONG_RUNS,
        details="Each call is written before the next begins, so a second run goes on to the same "
        "x, bit for bit. Replayed calls count in `nfev` and towards `max_calls`. A "
        "`LinearOperator` is not recorded, so give `hessp` in its place.",
        also="str | PathLike[str]",
    )
    workers: Any = setting(
        int,
        "Processes for the differences of your own function; -1 is one for each core.",
        LONG_RUNS,
        shown="1",
        details="The results and counts stay the same, but that a fit takes differences in place "
        "of its regression. Python also takes a map, such as "
        "`pool.map` or Dask's `client.map`.",
        also="Callable[..., Any]",
    )
    verbose: bool | int | None = setting(
        bool,
        "Print lines of progress on standard output, fit for a log.",
        LONG_RUNS,
        details="Quick iterations are thinned out.",
        also="int",
        has_flag=False,
    )
    options: str = ""
    """The keywords of the user's solver, variant or noise, as `options_text` writes them."""
    xtol: float = 0.0
    """A fit also settles once the step that is left is shorter than xtol (xtol + ‖x‖)."""
    x_scale: Any = field(default=None, compare=False)
    """The units of a fit's variables: an array, "auto" or "jac", as `GaussNewton` takes them."""
    is_fit: bool = False
    """Whether the user gave residuals, so that `ftol` is a share of f however small that is."""
    ends_by_decrease: bool = False
    """Whether this is a fit that ends once little is left to gain, as a fit does by default."""
    is_lean: bool = False
    """Whether the variant is lean or a subclass. For one in a file, the run finds that out."""
    may_regress: bool = False
    """Whether this is a fit whose Jacobian lean would regress on its calls."""
    climbs: bool = False
    """Whether this is a simulation with no test on its gradient, which lean runs level by level."""
    lacks_own_test: bool = False
    """Whether this is the user's plain function, and nothing has said when to stop."""
    takes_oracle: bool = True
    """False for a peer on true values."""
    given: Mapping[str, Any] = field(default_factory=dict, repr=False, compare=False)
    """What the user chose. A sweep plans its runs before it loads their problems, and the
    defaults are then filled in again."""

    @property
    def is_secant(self) -> bool:
        """Whether this is what `--oracle secant` is short for."""
        return self.oracle == "exact" and self.curvature == "secant"

    @property
    def oracle_kind(self) -> OracleKind:
        return oracle_kind(self.oracle, self.curvature)

    @property
    def has_own_variant(self) -> bool:
        """Whether the variant is the user's, named as its file or module, a colon and its class."""
        return self.variant not in VARIANTS

    @property
    def is_unit_free(self) -> bool:
        """Whether the final check decides the end, so that ε only decides the certificate."""
        return self.is_lean and self.lacks_own_test

    @property
    def is_regressed(self) -> bool:
        return self.is_lean and self.may_regress

    @property
    def has_shared_noise(self) -> bool:
        """Whether the noise is such that no request escapes it, so that every solver gets it."""
        return self.oracle == "noise" and is_shared_noise(vars(self))

    @property
    def references(self) -> tuple[str, ...]:
        """The user's solver, variant and noise, as far as they are named as `FILE.py:NAME`."""
        return references_in(vars(self))

    @property
    def digest(self) -> str:
        """Changes when one of those is edited; empty if the run has none."""
        return digest_of_references(self.references)

    def with_given(self, **changes: Any) -> Settings:
        """Return these settings with others on which no default depends, such as the seed."""
        return replace(self, **changes, given={**self.given, **changes})

    def reads(self, name: str) -> bool:
        """Return whether the setting of this name has any effect on this run."""
        if name == "perturb" or (name == "seed" and self.perturb):
            return True
        if name == "noise_level":
            return self.noise == "relative"
        if self.solver != "arqp" and not (self.takes_oracle and SETTINGS[name].heading == ORACLE):
            return name in (*PEER_SETTINGS, "solver", "q")
        if name == "fixed_accuracy":
            # Where the oracle is the problem's own, it may be a simulation.
            return self.given.get("oracle") != "exact"
        if name == "seed":
            return self.oracle in ("noise", "subsample")
        if name == "exact_orders":
            return self.oracle != "exact" or self.is_secant
        return name not in OF_ONE_ORACLE or name in self.oracle_kind.settings


OWN_CODE = "solver", "variant", "noise"
"""The settings that may name something in a file of the user's."""


def references_in(values: Mapping[str, Any]) -> tuple[str, ...]:
    """Return what a row or a record names in the user's files, beside its problem."""
    return tuple(values[name] for name in OWN_CODE if is_reference(values[name] or ""))


def is_shared_noise(values: Mapping[str, Any]) -> bool:
    """Return whether these settings name a noise that does not keep to the requests."""
    is_own_model = values["noise"] not in (None, "random", "adversarial")
    return bool(is_own_model or values["noise_floor"] or values["failure_probability"])


OPTIONS: dict[str, Setting] = dict(
    sorted(settings_of(Settings).items(), key=lambda item: HEADINGS.index(item[1].heading))
)
"""Every setting that has a flag or a keyword, by its heading."""
SETTINGS = {name: each for name, each in OPTIONS.items() if each.heading != LONG_RUNS}
"""Those that can change a result, and so have a column."""
OF_ONE_ORACLE = {name for kind in ORACLES.values() for name in kind.settings}
