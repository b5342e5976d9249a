"""Check what the user's own oracle or noise answers."""

from __future__ import annotations

from typing import Any

from ..evaluation.account import Account
from ..numerics.accuracy import Estimate
from ..numerics.matrices import Array
from ..problems.user.returns import Reader, as_value
from ..support.errors import InputError
from .protocol import Oracle, RunOracle


class AnswerReader:
    """Reads the estimates of one source, for a function of n variables."""

    def __init__(self, source: str, n: int) -> None:
        self._source, self._n = source, n
        self._readers: dict[int, Reader] = {}

    def name(self, order: int) -> str:
        return f"{self._source}, for order {order},"

    def read(self, answer: Any, order: int) -> Estimate:
        name = self.name(order)
        if not isinstance(answer, tuple) or len(answer) not in (2, 3):
            raise InputError(f"{name} must return Estimate(value, bound)")
        value, bound, guaranteed = Estimate(*answer)
        bound = as_value(bound, f"{name} as its bound,")
        if not bound >= 0:
            raise InputError(f"{name} must return a bound of at least 0, not {bound}")
        if not order:
            return Estimate(as_value(value, name), bound, bool(guaranteed))
        reader = self._readers.setdefault(order, Reader(name, order, self._n))
        value, error, _ = reader.read(value, bound)
        # An error that the source's own bound covers leaves that bound guaranteed.
        return Estimate(value, max(bound, error), bool(guaranteed) and error <= bound)


class CheckedOracle(RunOracle):
    """The user's oracle, with each call counted and each result validated."""

    def __init__(self, oracle: Oracle, account: Account, n: int) -> None:
        self._oracle, self._account = oracle, account
        self._reader = AnswerReader("the oracle", n)

    def evaluate(self, x: Array, order: int, accuracy: float) -> Estimate:
        answer = self._account.call((order,), self._oracle.evaluate, x.copy(), order, accuracy)
        return self._reader.read(answer, order)
