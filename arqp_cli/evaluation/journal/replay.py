"""Answer a call from the journal if it is there, and otherwise make it and record it.

Calls are found by their arguments, through an index in a temporary file. So memory does not grow,
and a run with other settings, or of another version, reuses what it can.
"""

from __future__ import annotations

import contextlib
import sqlite3
from collections.abc import Callable, Iterator
from typing import Any

from ...numerics.matrices import Array
from ...support.errors import InputError, warn
from ...support.status import Status
from ..calls import Call, from_plain, key_of, to_plain
from .best import BestRecord
from .file import JournalFile, Record
from .repeats import Repeats


class Journal:
    """The records of earlier runs, and the file that takes those of this one."""

    def __init__(self, file: JournalFile, repeats: Repeats, best: BestRecord) -> None:
        self._file, self._repeats, self._best = file, repeats, best
        self.unused_near = best.unused_near
        self.may_leave = False
        """Whether a solver is running that can go on from the journal's best point."""
        self._unused = range(2**62)
        """The places that follow the last record served, and were there before this run."""
        self._refusal: Record | None = None
        self._stamp: tuple[int, int] | None = None
        self._warned = False

    @contextlib.contextmanager
    def opened(self) -> Iterator[Journal]:
        with self._file as file, contextlib.closing(sqlite3.connect("")) as self._index:
            with file.explained():
                self._index.execute("CREATE TABLE calls (place INTEGER PRIMARY KEY, key)")
                self._index.executemany("INSERT INTO calls VALUES (?, ?)", self._entries())
                self._index.execute("CREATE INDEX keys ON calls (key)")
            self._unused = self._unused[: max(0, file.end - self._unused.start)]
            try:
                yield self
            finally:
                self._stamp = self._stamp_now()

    @contextlib.contextmanager
    def reopened(self) -> Iterator[Journal | None]:
        """For calls after the run's end. None if the file is no longer as the run left it."""
        with contextlib.ExitStack() as stack:
            journal = None
            if self._stamp and self._stamp == self._stamp_now():
                with contextlib.suppress(InputError):
                    journal = stack.enter_context(self.opened())
            yield journal
            self.settle()

    def holds(self, call: Call) -> bool:
        self._repeats.before(call)
        is_held = self._place(call) is not None
        if self.may_leave and not is_held:
            self._best.leave(self._file.is_ours)
        return is_held

    def replay(self, call: Call) -> Any:
        """Return the recorded answer to a call that the journal holds."""
        self.settle()
        record = self._file.read(place := self._place(call))
        # A noisy function that was asked twice gave two answers.
        self._index.execute("DELETE FROM calls WHERE place = ?", (place,))
        self._unused = self._unused[max(0, place + 1 - self._unused.start) :]
        self._repeats.note_replay(place, call, record)
        self._best.note_replay(record)
        if "raised" in record:
            raise ValueError(f"{record['raised']} (as {self._file.name} records)")
        return from_plain(record["answer"])

    def record(self, call: Call, make: Callable[[], Any]) -> Any:
        """Return a new answer, which is on disk by then."""
        self.settle()
        question = call.question
        try:
            answer = make()
        except (ValueError, ArithmeticError) as error:
            self._refusal = question | {"raised": f"{type(error).__name__}: {error}"}
            raise
        try:
            plain = to_plain(answer)
        except (TypeError, ValueError):
            self._note_unrecorded(answer)
            return answer
        self._file.append(question | {"answer": plain})
        # The very value that a replay would give.
        return from_plain(plain)

    def confirms(self, x: Array, status: Status) -> bool:
        """Return whether an end at x rests on answers that the function gives now."""
        if status.is_success:
            return self._repeats.confirm(x)
        is_same = self._repeats.confirm_failure(x, status.is_limit)
        if not is_same:
            # Any other record may repeat the old failure too.
            self._index.execute("DELETE FROM calls")
        return is_same

    def settle(self) -> None:
        """The run has outlived the last exception, which therefore marks the function's domain.

        One that ends a run is not kept, so that the call is tried again once its cause is mended.
        """
        if record := self._refusal:
            self._refusal = None
            self._file.append(record)

    def _entries(self) -> Iterator[tuple[int, bytes]]:
        is_first_load = self._stamp is None
        for place, record in self._file.load():
            if is_first_load:
                self._repeats.note_record(place, record)
                self._best.note_record(record)
            # Differences must not mix the records with a function that differs from them.
            if place in self._unused and self._repeats.is_same:
                yield place, key_of(record)

    def _place(self, call: Call) -> Any:
        query = "SELECT min(place) FROM calls WHERE key = ?"
        return self._index.execute(query, (call.key,)).fetchone()[0]

    def _stamp_now(self) -> tuple[int, int] | None:
        with contextlib.suppress(OSError):
            status = self._file.path.stat()
            return status.st_size, status.st_mtime_ns
        return None

    def _note_unrecorded(self, answer: Any) -> None:
        if hasattr(answer, "matvec") and not self._warned:
            self._warned = True
            warn("a journal cannot hold an operator, so its calls will be repeated; give hessp")
