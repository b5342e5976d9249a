"""One run for a Python caller: its callback, its progress, and its result whatever happens."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from ..engine.records import Iteration, Stop
from ..engine.status import Status
from ..evaluation.account import BudgetExhausted
from ..runs.columns import results_row
from ..runs.options import RunOptions
from ..runs.result import Result
from ..runs.runner import Instance
from ..runs.settings import Method
from ..runs.trace import Trace
from ..runs.with_options import run_with_options
from ..support.errors import InputError
from .solution import Solution, point_text
from .watching import Callback, Progress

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


def run(
    instance: Instance,
    method: Method,
    run_options: RunOptions,
    callback: Callback | None,
    describe: Callable[[Result], Kept],
) -> Kept:
    """Solve, and return what `describe` makes of the result. An exception carries that too.

    `describe` may ask `result.truth` for values. Past the budget, and after an exception, one
    that is not remembered raises `BudgetExhausted`.
    """
    trace, progress = Trace(), Progress(len(instance.x0), method) if run_options.verbose else None

    def observers(record: Iteration) -> Stop | None:
        trace.add(record)
        if progress:
            progress.iteration(record)
        return callback.observe(record) if callback else None

    on_call = progress.call if progress else None
    result, solution = run_with_options(
        instance,
        method,
        run_options,
        observers,
        describe,
        on_call,
        callback.attach if callback else None,
    )
    if isinstance(result.error, InputError) and not result.outcome.iterations:
        raise result.error
    trace.close(getattr(instance.subject, "name", "oracle"), method.parameters, result.outcome)
    solution.__dict__["_trace"] = trace
    if progress:
        progress.end(solution)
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
            return result.truth.evaluate(x, 0).value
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
