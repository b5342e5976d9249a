"""What one run gives."""

from __future__ import annotations

import math
import numbers
import re
from collections import Counter
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
from numpy.typing import NDArray

from ..core.records import Counts, Stop
from ..ending.outcome import Outcome
from ..evaluation.account import Account
from ..evaluation.evaluator import RESIDUALS, Evaluator, Quantity
from ..evaluation.levels import name_of
from ..numerics.matrices import Array
from ..numerics.region import Box, Mask, Region
from ..numerics.work import Work
from ..oracles.exact import ExactOracle
from ..oracles.protocol import RunOracle
from ..oracles.simulation.one_level import OneLevel
from ..oracles.simulation.oracle import SimulationOracle
from ..settings.record import Settings
from ..support.errors import AnswerError, BudgetExhausted
from ..support.status import Status
from .theory.theorem import iteration_bound
from .trace import LowestValues, Trace

if TYPE_CHECKING:
    from .theory.audit import Violation

_BOUNDS_NAMED = 4
_MOST_STATS = 100  # Limit. Each is a column, and a new one has the whole table rewritten.


class Solver(Protocol):
    """Our method with its ending, or a peer in its harness."""

    def run(self) -> Outcome: ...

    def outcome_so_far(self, stop: Stop) -> Outcome:
        """Return the end of a run that an exception has cut short. No oracle is asked."""


@dataclass
class Result:
    """The outcome of a run, with its settings, its calls and its audit."""

    settings: Settings
    x0: Array
    """The start that was used."""
    account: Account
    truth: Evaluator | None = None
    """The way to true values, for a report. The user's own oracle has none."""
    solver: Solver = field(init=False)
    outcome: Outcome = field(init=False)
    seconds: float = 0.0
    cpu_seconds: float = 0.0
    inner_work: Work = field(default_factory=Work)
    stats: dict[str, float] = field(default_factory=dict)
    """The numbers that the user's variant or solver has kept."""
    trace: Trace = field(default_factory=Trace)
    history: LowestValues = field(default_factory=LowestValues)
    work: Counter[str] = field(default_factory=Counter)
    """What the evaluations cost, in the oracle's own units."""
    violations: list[Violation] | None = None
    true_values: dict[str, float] = field(default_factory=dict)
    """At the ends of the run, once `result_row` has asked for them."""
    is_differenced: bool = False
    """Whether the gradient came from differences."""
    errors: Mapping[Quantity, float] = field(default_factory=dict)
    """For a simulation: the error bounds of the last point's f, and of its residuals."""
    error: BaseException | None = None
    """The exception, or Ctrl-C, that cut the run short."""

    def end_with(self, error: BaseException) -> None:
        """Take as the outcome what the solver had reached when this was raised."""
        if isinstance(error, BudgetExhausted):
            stop = Stop(Status.MAX_CALLS, str(error))
        else:
            self.error, stop = error, Stop(Status.CRASHED, f"{type(error).__name__}: {error}")
            self.account.close()
        if isinstance(error, KeyboardInterrupt):
            stop = Stop(Status.INTERRUPTED, "interrupted by Ctrl-C")
        self.outcome = self.solver.outcome_so_far(stop)

    def add_work_of(self, oracle: RunOracle) -> None:
        """Take what an oracle knows once its solver has ended."""
        if self.settings.solver != "arqp":
            return
        self.is_differenced = oracle.is_differenced
        if isinstance(oracle, ExactOracle):
            self.work.update(oracle.work)
        if isinstance(oracle, SimulationOracle | OneLevel):
            self.errors = {k: oracle.final_error(self.outcome.x, k) for k in (0, RESIDUALS)}

    def add_stats(self, stats: Any) -> None:
        if not isinstance(stats, Mapping) or len(stats) > _MOST_STATS:
            raise AnswerError(f"stats must be a dict of at most {_MOST_STATS} numbers")
        for name, value in stats.items():
            if not (isinstance(name, str) and re.fullmatch(r"\w{1,60}", name)):
                raise AnswerError(f"a name in stats must be letters, digits or _, not {name!r:.60}")
            if not isinstance(value, numbers.Real | np.bool_):
                raise AnswerError(f"stats[{name!r}] must be a number, not {value!r:.40}")
            is_whole = isinstance(value, numbers.Integral | np.bool_)
            self.stats[name] = int(float(value)) if is_whole else float(value)

    def add_violations(self, found: list[Violation] | None) -> None:
        """Add an audit's findings. None says that it was cut short, and had found none by then."""
        self.violations = self.violations + (found or []) if self.violations else found

    @property
    def active_mask(self) -> NDArray[np.int_]:
        return active_mask(self.account.region, self.outcome.x)

    @property
    def fixed(self) -> Mask:
        return fixed_mask(self.account.region, len(self.x0))

    @property
    def calls(self) -> Mapping[int, int]:
        return self.account.calls

    @property
    def calls_by_level(self) -> dict[Hashable, int] | None:
        """For a simulation: the calls at each level, or in each decade of `tol`."""
        levels = self.truth.problem.levels if self.truth else None
        return levels.tally(self.account.calls_by_setting) if levels else None

    @property
    def counts(self) -> Counts:
        return self.outcome.counts

    @property
    def kinds(self) -> dict[str, int]:
        return {kind.value: count for kind, count in self.outcome.kinds.items()}

    @property
    def exponent(self) -> float:
        exponent = self.settings.exponent
        # A model with no bound on its curvature's error is a first-order method to the theory.
        return exponent if self.settings.curvature == "hessian" else max(2.0, exponent)

    @property
    def has_left_the_theory(self) -> bool:
        """Whether the user's variant has broken a condition on which the theorem rests."""
        return self.settings.has_own_variant and bool(self.outcome.departures or self.violations)

    @property
    def iteration_bound(self) -> float:
        if self.has_left_the_theory or self.settings.is_regressed or self.settings.climbs:
            return math.nan
        return iteration_bound(self.settings, self.outcome)


def active_mask(region: Region, x: Array) -> NDArray[np.int_]:
    """−1 for a variable on its lower bound or fixed, 1 on its upper bound, and 0 for the others."""
    mask = np.zeros(len(x), int)
    if isinstance(region, Box):
        mask[x >= region.upper], mask[x <= region.lower] = 1, -1
    return mask


def fixed_mask(region: Region, n: int) -> Mask:
    """True for each variable whose bounds are equal."""
    return region.lower == region.upper if isinstance(region, Box) else np.zeros(n, bool)


def levels_text(calls: Mapping[Hashable, int] | None) -> str:
    """The calls by level in a few words; empty if the function has no levels."""
    named = [(name_of(level, i), count) for i, (level, count) in enumerate((calls or {}).items())]
    return ", ".join(f"{count} at {name}" for name, count in named if count)


def bounds_text(mask: NDArray[np.int_]) -> str:
    """The active bounds in a few words; empty if there are none."""
    if len(active := np.flatnonzero(mask)) > _BOUNDS_NAMED:
        return f"{(mask < 0).sum()} variables on a lower bound, {(mask > 0).sum()} on an upper one"
    return ", ".join(f"x[{i}] on its {'lower' if mask[i] < 0 else 'upper'} bound" for i in active)
