"""A referee that ends a peer's run when no call is left. No exception can pass through Fortran."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..engine.records import Outcome, Stop
from ..engine.status import Status
from ..ledger.book import Spent
from ..taylor.matrices import Array
from .referee import Referee


class BudgetedReferee(Referee):
    def value(self, x: Array) -> float:
        try:
            return super().value(x)
        except Spent as spent:
            self._give_up(spent)
            return math.nan

    def derivative(self, x: Array, order: int) -> Any:
        try:
            return super().derivative(x, order)
        except Spent as spent:
            self._give_up(spent)
            return np.zeros((len(x),) * order)

    def judge(self, x: Array) -> None:
        try:
            super().judge(x)
        except Spent as spent:
            self._give_up(spent)
            self.x, self._slope = np.array(x), math.nan

    def outcome(self, stop: Stop) -> Outcome:
        stop = self.stop or stop
        return self.so_far(stop) if stop.status is Status.MAX_CALLS else super().outcome(stop)

    def so_far(self, stop: Stop) -> Outcome:
        """The outcome at the lowest point that the peer has seen."""
        if not np.array_equal(self.x, self.lowest[1]):
            self.x, self._slope = self.lowest[1], math.nan
        self.stop = stop
        return super().outcome(stop)

    def _give_up(self, spent: Spent) -> None:
        self.stop = self.stop or Stop(Status.MAX_CALLS, str(spent))
