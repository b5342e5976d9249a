"""How a run can end."""

from enum import StrEnum


class Status(StrEnum):
    """The words of the `status` column. docs/results.md gives their meanings."""

    CONVERGED = "converged"
    SETTLED = "settled"
    MAX_CALLS = "max_calls"
    MAX_ITERATIONS = "max_iterations"
    TIME_LIMIT = "time_limit"
    UNBOUNDED = "unbounded"
    ACCURACY_FLOOR = "accuracy_floor"
    STALLED = "stalled"
    EVALUATION_ERROR = "evaluation_error"
    INTERRUPTED = "interrupted"
    LOAD_ERROR = "load_error"
    CRASHED = "crashed"

    @property
    def is_success(self) -> bool:
        return self in (Status.CONVERGED, Status.SETTLED)

    @property
    def is_stuck(self) -> bool:
        return self in (Status.ACCURACY_FLOOR, Status.STALLED)

    @property
    def is_limit(self) -> bool:
        return self in (Status.MAX_CALLS, Status.MAX_ITERATIONS, Status.TIME_LIMIT)
