"""Progress of a load or a run on standard error: a live line, or now and then one for a log."""

from __future__ import annotations

import contextlib
import sys
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from datetime import timedelta
from pathlib import Path
from typing import TYPE_CHECKING, TextIO

from ..support.system import output_to_stderr, stderr_by_lines
from ..support.text import printable
from .views import note

if TYPE_CHECKING:
    from ..runs.instance import Instance
    from ..settings.identity import Target

_PLAIN_INTERVAL = 5.0
_REDRAW_SECONDS = 0.1
_BAR_WIDTH = 12
_ECHO_WIDTH = 3  # A ^C that wrapped the line would keep it from being erased.
_SECONDS_TO_ESTIMATE = 3.0  # Before that, the start of the workers outweighs the runs.


class Tally:
    """What a progress line shows. Calling it sets the text, and counts one more."""

    def __init__(self, text: str, total: int | None, done: int) -> None:
        self.total, self.done, self.failed = total, done, 0
        self.describe: Callable[[], str] = lambda: text
        self._start, self._done_before = time.monotonic(), done

    def __call__(self, text: str) -> None:
        self.describe = lambda: text
        self.done += 1

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self._start

    def text(self) -> str:
        parts = [f"{self.done}/{self.total}"] * bool(self.total)
        if self.total and self.done > self._done_before and self.elapsed > _SECONDS_TO_ESTIMATE:
            left = self.elapsed * (self.total - self.done) / (self.done - self._done_before)
            parts.append(f"{_clock(left)} left")
        parts += [f"{self.failed} failed"] * bool(self.failed)
        return printable("  ".join([*parts, self.describe()]))


def _clock(seconds: float) -> str:
    return str(timedelta(seconds=round(seconds))).removeprefix("0:")


@contextlib.contextmanager
def progress(
    text: str, total: int | None = None, done: int = 0, *, has_workers: bool = False
) -> Iterator[Tally]:
    """Quick work shows nothing. What `has_workers` print appears above the live line."""
    tally, finished = Tally(text, total, done), threading.Event()
    with contextlib.ExitStack() as stack:
        if not sys.stderr.isatty():
            thread = threading.Thread(target=_show_plain, args=(tally, finished), daemon=True)
        else:
            screen = stack.enter_context(stderr_by_lines()) if has_workers else (sys.stderr, list)
            arguments = tally, finished, *screen
            thread = threading.Thread(target=_show_live, args=arguments, daemon=True)
        thread.start()
        try:
            yield tally
        finally:
            finished.set()
            thread.join()


def _show_plain(tally: Tally, finished: threading.Event) -> None:
    pause = 2.0
    while not finished.wait(pause):
        note(f"[{tally.elapsed:.0f} s] {tally.text()}")
        pause = max(_PLAIN_INTERVAL, tally.elapsed / 10)


def _is_news(line: str, warned: set[str]) -> bool:
    """Each worker that loads a problem gives its warnings, and once is enough."""
    is_new = line not in warned
    if line.startswith("Warning: "):
        warned.add(line)
    return is_new


def _show_live(
    tally: Tally, finished: threading.Event, terminal: TextIO, new_lines: Callable[[], list[str]]
) -> None:
    if finished.wait(0.15):
        return
    from rich.console import Console
    from rich.live import Live
    from rich.progress_bar import ProgressBar
    from rich.spinner import Spinner
    from rich.table import Table
    from rich.text import Text

    console, spinner, warned = Console(file=terminal), Spinner("dots"), set[str]()
    with Live(console=console, auto_refresh=False, transient=True, redirect_stdout=False) as live:
        while not finished.wait(_REDRAW_SECONDS):
            if lines := [line for line in new_lines() if _is_news(line, warned)]:
                console.print(Text.from_ansi("\n".join(lines)))
            # Only the text gives way in a narrow terminal, and at its end.
            line = Table.grid(padding=(0, 1), expand=True)
            line.width = console.width - _ECHO_WIDTH
            line.add_column(no_wrap=True)
            line.add_column(no_wrap=True, ratio=1)
            bar = ProgressBar(tally.total, tally.done, _BAR_WIDTH) if tally.total else spinner
            line.add_row(bar, Text(f"{_clock(tally.elapsed)}  {tally.text()}"))
            live.update(line, refresh=True)


def load_target(target: Target, x0: Path | None, seed: int = 0) -> tuple[Target, Instance]:
    """The target with its start from the file `x0`, and the loaded problem with that start."""
    from ..bench.files.starts import read_start
    from ..problems.base import as_start
    from ..runs.instance import load

    with output_to_stderr(), progress(f"loading {target.label}"):
        instance = load(target, seed)
    if x0 is None:
        return target, instance
    target = replace(target, x0=read_start(x0, len(instance.x0)))
    return target, instance._replace(x0=as_start(target.x0), own_start=True)
