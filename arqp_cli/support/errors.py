"""The errors and warnings that users are meant to read."""

import inspect
import warnings
from typing import Any


class InputError(ValueError):
    """A request that cannot be met. It is a `ValueError`, and its message names the cause.

    Examples
    --------
    >>> from arqp_cli import InputError, minimize
    >>> try:
    ...     minimize(lambda x: x @ x, [1.0], p=2, q=3)
    ... except InputError as error:
    ...     print(error)
    Step 0 needs q ≤ p ≤ 8 (the limit of this program), but p is 2; take p from 3 to 8
    """


class NotRealError(InputError):
    """A complex value, which Python's ** gives just outside a function's domain."""


class AnswerError(InputError):
    """An answer of the user's variant or noise with which the run cannot go on."""


class BudgetExhausted(BaseException):
    """No call is left. It ends a run from within, so `except Exception` must not catch it."""


class ArqpWarning(UserWarning):
    """Something that changes how a result should be read."""


def marks_an_edge(error: Exception) -> bool:
    """Return whether an exception at a point of our own choosing says that f has no value."""
    if isinstance(error, InputError):
        return isinstance(error, NotRealError)
    return isinstance(error, ValueError | ArithmeticError)


def warn(message: str, category: type[ArqpWarning] = ArqpWarning) -> None:
    level, frame = 1, inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").startswith(("arqp_cli.", "scipy.")):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)


class LeftThePath(BaseException):
    """Ends a solve, so that the next can start at the journal's best point `x`."""

    def __init__(self, x: Any) -> None:
        self.x = x
