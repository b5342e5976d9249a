"""How a Python caller follows a run: by SciPy's callback, or by the lines of `verbose=True`."""

from __future__ import annotations

import inspect
import time
from collections.abc import Callable
from datetime import timedelta
from typing import Any

from scipy.optimize import OptimizeResult

from ..core.records import Iteration, Kind, Stop, Trial
from ..evaluation.account import Account
from ..evaluation.evaluator import RESIDUALS
from ..runs.result import Result
from ..settings.record import Settings
from ..support.errors import InputError
from ..support.status import Status
from .solution import Solution


class Callback:
    """Shows each accepted point to the user's function, which may end the run."""

    def __init__(self, function: Callable[..., Any]) -> None:
        if not callable(function):
            raise InputError(f"callback must be a function, not {type(function).__name__}")
        self._function = function
        try:
            names = set(inspect.signature(function).parameters)
        except ValueError:
            names = set()
        self._wants_result = names == {"intermediate_result"}

    def observe(self, record: Iteration, result: Result) -> Stop | None:
        if record.trial is None or record.kind is not Kind.SUCCESSFUL:
            return None
        try:
            if self._wants_result:
                self._function(intermediate_result=_state(record.number + 1, record.trial, result))
            else:
                self._function(record.trial.next_x.copy())
        except StopIteration:
            return Stop(Status.INTERRUPTED, "`callback` raised `StopIteration`.")
        return None


def _state(iterations: int, trial: Trial, result: Result) -> OptimizeResult:
    x, value, truth = trial.next_x, trial.next_value.value, result.truth
    state = OptimizeResult(x=x.copy(), fun=value, nit=iterations, nfev=result.account.spent)
    if truth and truth.problem.is_fit:
        residuals = truth.lookup(x, RESIDUALS) or truth.evaluate(x, RESIDUALS)
        state.update(cost=value, fun=residuals.value.copy())
    return state


_PAUSE = 1.0  # Seconds. Quicker iterations show only at round numbers.
_SILENCE = 10.0  # Seconds. Within a longer iteration, the count of calls shows that it lives.
_SILENT_SHARE = 0.05  # Of the time so far, so that a log of days stays short.
_ROW = "{:>9}  {:>7}  {:>16}  {:>8}  {:>8}  {:>8}  {}"


class ProgressLines:
    """Plain lines, which read the same in a terminal, a notebook and a log."""

    def __init__(self, n: int, c: Settings) -> None:
        how = f"{c.variant}, p = {c.p}, q = {c.q}" if c.solver == "arqp" else c.solver
        budget = f", at most {c.max_calls} calls" if c.max_calls else ""
        goal = f"eps = {c.eps[0]:g}" if c.tests_gradient else f"ftol = {c.ftol or 0:g}"
        goal = "until nothing is left to gain" if c.is_unit_free else goal
        self._heading = f"arqp: n = {n}, {how}, {goal}{budget}"
        self._start = self._shown = time.monotonic()
        self._account: Account | None = None
        self._replayed = 0

    def call(self, account: Account) -> None:
        """Hear that a call has been answered."""
        self._account, now = account, time.monotonic()
        if self._heading or now - self._shown > max(_SILENCE, _SILENT_SHARE * (now - self._start)):
            self._row("", "", "", "", "")

    def iteration(self, record: Iteration) -> None:
        """The row holds f and the gradient norm at the point from which the step was taken."""
        k, trial = record.number, record.trial
        is_round = len(str(k).rstrip("0")) <= 1
        if not (is_round or record.restart or time.monotonic() - self._shown >= _PAUSE):
            return
        value = step = ""
        remarks = [f"restart ({record.restart})"] if record.restart else []
        if trial is None:
            remarks.append("refining")
        else:
            value, step = f"{trial.current.value:.9e}", f"{trial.multiple * trial.s.length:.1e}"
            if not trial.accepted:
                remarks.append("rejected")
        self._row(str(k), value, f"{record.taylor.gradient_norm:.1e}", step, ", ".join(remarks))

    def end(self, solution: Solution) -> None:
        print(f"\n{solution}", flush=True)

    def _row(self, k: str, value: str, gradient_norm: str, step: str, remark: str) -> None:
        if self._heading:
            titles = _ROW.format("iteration", "calls", "f", "gradient", "step", "time", "")
            print(f"{self._heading}\n{titles}".rstrip(), flush=True)
            self._heading = ""
            return
        self._shown, calls = time.monotonic(), self._account.spent if self._account else 0
        if self._account and self._account.replayed > self._replayed:
            self._replayed, remark = self._account.replayed, f"{remark} (journal)".strip()
        elapsed = str(timedelta(seconds=int(self._shown - self._start)))
        print(
            _ROW.format(k, calls, value, gradient_norm, step, elapsed, remark).rstrip(), flush=True
        )
