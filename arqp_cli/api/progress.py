"""`verbose=True`: plain lines, which read the same in a terminal, a notebook and a log."""

from __future__ import annotations

import time
from datetime import timedelta

from ..engine.records import Iteration
from ..evaluation.account import Account
from ..runs.settings import Method
from .solution import Solution

_PAUSE = 1.0  # Seconds. Quicker iterations show only at round numbers.
_SILENCE = 10.0  # Seconds. Within a longer iteration, the count of calls shows that it lives.
_SILENT_SHARE = 0.05  # Of the time so far, so that a log of days stays short.
_ROW = "{:>9}  {:>7}  {:>16}  {:>8}  {:>8}  {:>8}  {}"


class Progress:
    def __init__(self, n: int, method: Method) -> None:
        c = method.parameters
        how = f"{c.variant}, p = {c.p}, q = {c.q}" if method.solver == "arqp" else method.solver
        budget = f", at most {c.max_calls} calls" if c.max_calls else ""
        goal = f"eps = {c.eps[0]:g}" if c.tests_gradient else f"ftol = {c.ftol or 0:g}"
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
            value, step = f"{trial.current.value:.9e}", f"{trial.multiple * trial.step.length:.1e}"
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
