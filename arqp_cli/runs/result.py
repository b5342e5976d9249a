"""What one run gives."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from ..engine.records import Outcome
from ..ledger.book import Book
from ..ledger.ledger import Ledger
from ..oracles.meter import Counts
from ..taylor.matrices import Array
from ..theory.theorem import iteration_bound
from .settings import Method

if TYPE_CHECKING:
    from ..theory.audit import Violation


@dataclass
class Result:
    method: Method
    x0: Array
    """The start that was used."""
    outcome: Outcome
    seconds: float
    book: Book
    truth: Ledger | None
    """The way to true values, for a report. The user's own oracle has none."""
    work: Mapping[str, float] = field(default_factory=dict)
    violations: list[Violation] | None = None
    true_values: dict[str, float] = field(default_factory=dict)
    """At the ends of the run, once `result_row` has asked for them."""

    @property
    def calls(self) -> Mapping[int, int]:
        return self.book.calls

    @property
    def counts(self) -> Counts:
        return self.outcome.counts

    @property
    def kinds(self) -> dict[str, int]:
        return {kind.value: count for kind, count in self.outcome.kinds.items()}

    @property
    def exponent(self) -> float:
        exponent = self.method.parameters.exponent
        # A model with no bound on its curvature's error is a first-order method to the theory.
        return exponent if self.method.model_curvature == "hessian" else max(2.0, exponent)

    @property
    def iteration_bound(self) -> float:
        return iteration_bound(self.method.parameters, self.outcome)
