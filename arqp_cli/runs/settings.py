"""Everything that decides one run. No numerics are imported here."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from ..engine.parameters import DEFAULTS, Parameters
from ..settings.choices import ORACLES, PEERS, is_reference
from ..support.own_code import digest_of, sources
from ..support.setting import METHOD, ORACLE, PROBLEM, Setting, setting, settings_of
from .identity import digest_of_run, digest_of_start

SOLVERS = ("arqp", *PEERS)
PEER_SETTINGS = ("eps", "max_iter", "time_limit", "max_calls", "f_scale")
CURVATURES = ("hessian", "secant", "gauss-newton", "approximate")
_FOLLOW_THE_FUNCTION = {"oracle", "curvature", "variant", "omega", "gamma_accuracy", "accuracy0"}
"""The settings whose defaults depend on what the user's file turns out to hold."""


@dataclass(frozen=True)
class Method:
    """A solver, an oracle and the algorithm's constants. `plan.py` makes it.

    Settings that have no effect are None, so methods that must give the same run are equal.
    """

    parameters: Parameters
    solver: str = setting(
        str,
        f"{', '.join(SOLVERS)}, or your own FILE.py:FUNCTION. Peers are judged at q ≤ 2.",
        METHOD,
        "arqp",
    )
    oracle: str = setting(
        tuple(ORACLES),
        "The source of inexactness.",
        ORACLE,
        "noise",
        "noise for CUTEst and model files; exact in Python and for fits",
        "`secant` is exact values with a secant matrix, and takes the place of `exact` for a "
        "function without a Hessian. A simulation has an oracle of its own.",
    )
    noise: str | None = setting(
        ("random", "adversarial"),
        "How the noise oracle spends the error that a request allows.",
        ORACLE,
        "random",
    )
    seed: int = setting(int, "The seed of the noise, the samples and a perturbed start.", ORACLE, 0)
    given_order: int | None = setting(
        int,
        "For the oracles finite-difference and secant: the highest order that is not differenced.",
        ORACLE,
        shown="p − 1; 1 for secant",
    )
    failure_probability: float | None = setting(
        float, "For the oracle subsample: the chance that one error bound fails.", ORACLE, 0.01
    )
    audit: bool = setting(
        bool,
        "Check each iteration against true values.",
        METHOD,
        False,
        details="The engine never sees those values, and they do not count as its evaluations.",
    )
    curvature: str | None = setting(
        CURVATURES,
        "Where the model's Hessian comes from.",
        METHOD,
        shown="hessian; without one, gauss-newton for a fit and otherwise secant",
        details="`hessian` is the oracle's, as in the paper, and `secant` is learned from the "
        "gradients. `gauss-newton` needs a sum of squares. `approximate` takes your `hess` as a "
        "guide: the gradients correct it, and it enters no certificate. All work with any oracle.",
        later=True,
    )
    """None where the oracle's name says it."""
    perturb: float | None = setting(
        float,
        "Move each entry of the start at random, by up to this share of its size.",
        PROBLEM,
        shown="0",
        details="It stays within the bounds, and with one `seed` every solver gets the same.",
        later=True,
    )
    fixed_accuracy: float | None = setting(
        float,
        "Answer every request with this error, whatever is asked. Peers get it too.",
        ORACLE,
        details="The error is absolute, and `exact_orders` stay exact. In a grid, 0 means none.",
        later=True,
    )
    options: str = field(default="", repr=False)
    """The keywords of the user's solver or variant, as `peers/keywords.py` writes them."""
    given: Mapping[str, Any] = field(default_factory=dict, repr=False, compare=False)
    """The settings that the user chose, as opposed to defaults."""
    fitted: bool = field(default=False, repr=False, compare=False)
    """Whether the defaults are those for its problem. A sweep chooses methods before it loads."""
    takes_oracle: bool = field(default=True, repr=False, compare=False)
    """False for a peer on true values."""

    @property
    def values(self) -> dict[str, Any]:
        return vars(self) | vars(self.parameters)

    @property
    def model_curvature(self) -> str:
        return self.curvature or ("secant" if self.oracle == "secant" else "hessian")

    @property
    def reference(self) -> str:
        """The user's solver or variant as `FILE.py:NAME`; empty if the run has neither."""
        return reference_in(self.solver, self.parameters.variant)

    @property
    def digest(self) -> str:
        """Changes when the user's solver or variant is edited; empty if the run has neither."""
        return digest_of(*sources(self.reference)) if self.reference else ""

    def reads(self, name: str) -> bool:
        """Whether the setting of this name has any effect on this method."""
        if name == "perturb" or (name == "seed" and self.perturb):
            return True
        if self.solver != "arqp" and not (self.takes_oracle and SETTINGS[name].heading == ORACLE):
            return name in (*PEER_SETTINGS, "solver", "q")
        if name == "fixed_accuracy":
            # Where the oracle is the problem's own, it may be a simulation.
            return self.given.get("oracle") not in ("exact", "secant")
        if name == "seed":
            return self.oracle in ("noise", "subsample")
        if name == "exact_orders":
            return self.oracle != "exact"
        return name not in OF_ONE_ORACLE or name in ORACLES[self.oracle].settings


def reference_in(solver: str, variant: str) -> str:
    """Return whichever of the two names something in the user's file; a run has one at most."""
    return next(filter(is_reference, (solver, variant)), "")


SETTINGS: dict[str, Setting] = settings_of(Parameters) | settings_of(Method)
OF_ONE_ORACLE = {name for kind in ORACLES.values() for name in kind.settings}


@dataclass(frozen=True)
class Target:
    """A problem by name, with its parameters and start."""

    name: str
    source: str
    """embedded, pycutest, sif, or user for `file.py:name`."""
    params: Mapping[str, int | float] = field(default_factory=dict)
    drop_bounds: bool = False
    x0: tuple[float, ...] | None = None
    digest: str = field(default="", repr=False)
    """Of the user's file, or the SIF file, that defines it."""
    defaults: Mapping[str, int | float] = field(default_factory=dict, repr=False)

    @property
    def file(self) -> str:
        """The user's Python file that defines it; empty for any other problem."""
        return self.name.rpartition(":")[0] if self.source == "user" else ""

    @property
    def params_text(self) -> str:
        return " ".join(f"{name}={value}" for name, value in self.params.items())

    @property
    def label(self) -> str:
        return f"{self.name} {self.params_text}".strip()

    @property
    def instance(self) -> tuple[Any, ...]:
        """Equal for two spellings of one problem, such as GENROSE and GENROSE N=10."""
        return self.name, self.source, *sorted({**self.defaults, **self.params}.items())

    @property
    def start(self) -> str:
        """A fingerprint of a start that is not the problem's own."""
        return "" if self.x0 is None else digest_of_start(self.x0)


@dataclass(frozen=True)
class Run:
    """One row of a table: a problem and a method."""

    target: Target
    method: Method
    solver_digest: str = ""
    """Of the user's solver or variant."""

    @property
    def identity(self) -> str:
        """Equal only for runs with the same settings. The digests tell if their files changed."""
        return self.identity_with(*self.choices)

    @property
    def choices(self) -> list[str]:
        """The given settings that tell two runs of a user's file apart even at their defaults."""
        if self.target.source != "user":
            return []
        given, c = self.method.given, self.method.parameters
        names = sorted(given.keys() & _FOLLOW_THE_FUNCTION)
        # A fit has no ε by default. Any other ε is in the identity already.
        return [*names, "eps"] if "eps" in given and c.eps == (DEFAULTS["eps"],) else names

    def identity_with(self, *extra: str) -> str:
        t = self.target
        return digest_of_run((t.label, t.source, t.drop_bounds, t.start), self.method.values, extra)
