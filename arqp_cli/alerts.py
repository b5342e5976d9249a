"""Warn at the caller's own line, since Python shows a warning once for each line."""

import inspect
import warnings

from .errors import ArqpWarning


def warn(message: str, category: type[ArqpWarning] = ArqpWarning) -> None:
    level, frame = 1, inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").startswith(("arqp_cli.", "scipy.")):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)
