"""How a run can end."""

from enum import StrEnum


class Status(StrEnum):
    CONVERGED = "converged"
    MAX_ITERATIONS = "max_iterations"
    TIME_LIMIT = "time_limit"
    UNBOUNDED = "unbounded"
    ACCURACY_FLOOR = "accuracy_floor"
    STALLED = "stalled"
    EVALUATION_ERROR = "evaluation_error"
    INTERRUPTED = "interrupted"
    LOAD_ERROR = "load_error"
    CRASHED = "crashed"
