"""One run for a Python caller: its callback, its progress, and its result whatever happens."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable
from typing import Any, Generic, TypeVar

import numpy as np

from ..core.records import Iteration, Stop
from ..runs.columns import results_row
from ..runs.instance import Instance
from ..runs.result import Result
from ..runs.run import Watcher, run
from ..settings.record import Settings
from ..support.errors import BudgetExhausted, InputError
from ..support.status import Status
from .solution import Solution, point_text
from .watching import Callback, ProgressLines

Kept = TypeVar("Kept", bound=Solution)

STATUS_CODES = {
    Status.CONVERGED: 0,
    Status.SETTLED: 0,
    Status.MAX_ITERATIONS: 1,
    Status.TIME_LIMIT: 2,
    Status.UNBOUNDED: 3,
    Status.ACCURACY_FLOOR: 4,
    Status.STALLED: 5,
    Status.EVALUATION_ERROR: 6,
    Status.MAX_CALLS: 7,
    Status.CRASHED: 8,
    Status.INTERRUPTED: 99,
}
_NOTE = "arqp kept the best point so far"


class _Caller(Watcher, Generic[Kept]):
    """Shows a run to its callback and its progress lines, and keeps what `describe` makes of it."""

    solution: Kept

    def __init__(
        self, c: Settings, n: int, callback: Any, describe: Callable[[Result], Kept]
    ) -> None:
        self._callback = None if callback is None else Callback(callback)
        self._describe, self.progress = describe, ProgressLines(n, c) if c.verbose else None
        self.on_call = self.progress.call if self.progress else None

    def on_start(self, result: Result) -> None:
        self._result = result

    def on_iteration(self, record: Iteration) -> Stop | None:
        if self.progress:
            self.progress.iteration(record)
        return self._callback.observe(record, self._result) if self._callback else None

    def on_end(self, result: Result) -> None:
        self.solution = self._describe(result)


def solve(
    instance: Instance, c: Settings, callback: Any, describe: Callable[[Result], Kept]
) -> Kept:
    """Run, and return what `describe` makes of the result. An exception carries that too.

    `describe` may ask `result.truth` for values. Past the budget, and after an exception, one
    that is not remembered raises `BudgetExhausted`.
    """
    caller = _Caller(c, len(instance.x0), callback, describe)
    result = run(instance, c, caller)
    if isinstance(result.error, InputError) and not result.outcome.iterations:
        raise result.error
    result.trace.close(getattr(instance.subject, "name", "oracle"), c, result.outcome)
    solution = caller.solution
    solution.__dict__["_trace"] = result.trace
    if caller.progress:
        caller.progress.end(solution)
    if result.error:
        _attach(result.error, solution)
        raise result.error
    return solution


def common_fields(result: Result) -> dict[str, Any]:
    """What every result has. Take these last, so that the counts hold the other fields' calls."""
    outcome, status, left = (
        result.outcome,
        result.outcome.stop.status,
        result.outcome.stop.remaining,
    )
    fields = results_row(result) | {
        "remaining_decrease": math.nan if left is None else float(left),
        "x": outcome.x.copy(),
        "active_mask": result.active_mask,
        "success": status.is_success,
        "status": STATUS_CODES[status],
        "reason": status.value,
        "nit": outcome.iterations,
    }
    if result.violations is not None:
        fields["violations"] = [tuple(violation) for violation in result.violations]
    if (calls := result.calls_by_level) is not None:
        fields["calls_by_level"] = calls
    return fields | {"replayed": result.account.replayed} if result.account.journal else fields


def final_value(result: Result) -> float:
    """The true f at the last point; or where no call is left for that, the best that is known."""
    held, x = result.outcome.value, result.outcome.x
    if result.truth and result.errors and (finest := result.truth.lookup(x, 0)):
        # A simulation's last value is good enough, and a finer one would be its dearest call.
        return float(finest.value)
    if result.truth and (held is None or (held.bound and not result.errors)):
        with contextlib.suppress(BudgetExhausted), np.errstate(all="ignore"):
            return float(result.truth.evaluate(x, 0).value)
        if (remembered := result.truth.lookup(x, 0)) is not None:
            return float(remembered.value)
    return held.value if held else math.nan


def _attach(error: BaseException, solution: Solution) -> None:
    # The exception may come from a run within the function of this one.
    notes = [note for note in getattr(error, "__notes__", ()) if not note.startswith(_NOTE)]
    notes.append(
        f"{_NOTE}: x = {point_text(solution.x)}. The whole result is this exception's "
        "`arqp_result`; at a prompt, that is `sys.last_value.arqp_result`."
    )
    vars(error).update(arqp_result=solution, __notes__=notes)
