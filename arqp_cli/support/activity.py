"""What this process is busy with, for a sweep's bar. Nothing is kept unless a worker listens."""

from __future__ import annotations

from collections.abc import Callable
from enum import IntEnum


class Activity(IntEnum):
    LOADING = 0
    COMPILING = 1
    RUNNING = 2


listeners: list[Callable[[Activity], None]] = []


def announce(activity: Activity) -> None:
    for listener in listeners:
        listener(activity)
