"""Each call of the user's code on disk, as a line of JSON, for a later run to replay.

docs/results.md has the format. Calls are found by their arguments, through an index in a temporary
file. So memory does not grow, and a run with other settings reuses what it can.
"""

from __future__ import annotations

import contextlib
import json
import os
import sqlite3
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock, Timeout

from ..alerts import warn
from ..errors import InputError
from ..taylor.matrices import Array
from ..taylor.region import Region
from .calls import MOST_TRIES, Call, agrees, digests, from_plain, to_plain
from .fingerprint import fingerprint

FORMAT = 1
_WAIT = 0.2  # Seconds. Without flock, the first attempt only clears the lock of a killed run.
_MAGIC = b'{"arqp_journal":'


class Journal:
    """An open journal file. It holds a lock for as long as it is used as a context manager."""

    def __init__(self, path: Any, subject: Any, x0: Array, region: Region) -> None:
        if not isinstance(path, str | os.PathLike) or not os.fspath(path):
            raise InputError(f"journal must be the name of a file, not {path!r:.40}")
        self._path, self._region, self.replayed = Path(path), region, 0
        self._function, self._x0 = fingerprint(subject), x0.tolist()
        self._end = self._records = 0
        """The bytes of whole lines; the calls that earlier runs left."""
        self._trusted, self._checked = True, set[tuple[int, ...]]()
        self._refusal: dict[str, Any] | None = None
        self._warned = False

    def __enter__(self) -> Journal:
        with contextlib.ExitStack() as stack, self._explained():
            if (path := self._path.resolve()).exists() and not path.is_file():
                raise self._refused("is not a plain file")
            path.parent.mkdir(parents=True, exist_ok=True)
            try:
                stack.enter_context(FileLock(lock := path.with_name(f".{path.name}.lock"), _WAIT))
            except Timeout:
                raise self._refused("is in use by another run") from None
            stack.callback(_remove, lock)
            self._file = stack.enter_context(path.open("a+b"))
            self._index = stack.enter_context(contextlib.closing(sqlite3.connect("")))
            self._index.execute("CREATE TABLE calls (place INTEGER PRIMARY KEY, kind, key)")
            self._load()
            self._held = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        # Closing tries once more to write what a full disk has refused.
        with contextlib.suppress(OSError):
            self._held.close()

    def holds(self, call: Call) -> bool:
        self._check(call)
        return self._place(call) is not None

    def answer(self, call: Call, make: Callable[[], Any]) -> Any:
        """The recorded answer; or else a new one, which is on disk before this returns."""
        self.settle()
        question = call.question
        if self.holds(call):
            place, self.replayed = self._place(call), self.replayed + 1
            # A noisy function that was asked twice gave two answers.
            self._index.execute("DELETE FROM calls WHERE place = ?", (place,))
            if "raised" in (record := self._read(place)):
                raise ValueError(f"{record['raised']} (as {self._path} records)")
            return from_plain(record["answer"])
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
        self._append(question | {"answer": plain})
        # The very value that a replay would give.
        return from_plain(plain)

    def settle(self) -> None:
        """The run has outlived the last exception, which therefore marks the function's domain.

        One that ends a run is not kept, so that the call is tried again once its cause is mended.
        """
        if record := self._refusal:
            self._refusal = None
            self._append(record)

    def _load(self) -> None:
        self._file.seek(0)
        if not _MAGIC.startswith(start := self._file.read(len(_MAGIC))):
            raise self._refused("is not a journal of arqp's")
        if (line := start + self._file.readline()).endswith(b"\n"):
            head = self._header(line)
            self._end = len(line)
            self._index.executemany("INSERT INTO calls VALUES (?, ?, ?)", self._entries())
        self._index.execute("CREATE INDEX keys ON calls (key)")
        if not self._records:
            self._end = 0
            self._append({"arqp_journal": FORMAT, "function": self._function, "x0": self._x0})
            return
        theirs, ours = head["x0"], self._x0
        if theirs != ours:
            size = f"is for {len(theirs)} variables, not {len(ours)}"
            raise self._refused("has another start" if len(ours) == len(theirs) else size)
        self._trusted = self._function == (head.get("function") or "")
        if not self._trusted:
            self._index.execute("CREATE INDEX kinds ON calls (kind)")

    def _header(self, line: bytes) -> dict[str, Any]:
        head: Any = None
        with contextlib.suppress(ValueError):
            head = json.loads(line)
        match head:
            case {"arqp_journal": version} if version != FORMAT:
                raise self._refused(f"has format {version}, which needs a later release of arqp")
            case {"x0": list()}:
                return dict(head)
        raise self._refused("is damaged at line 1")

    def _entries(self) -> Iterator[tuple[int, bytes, bytes]]:
        for number, line in enumerate(self._file, start=2):
            try:
                record = json.loads(line)
                if "raised" not in record:
                    from_plain(record["answer"])
                entry = self._end, *digests(record)
            except (ValueError, TypeError, LookupError):
                if self._file.read(1):
                    raise self._refused(f"is damaged at line {number}") from None
                return
            if line.endswith(b"\n"):
                self._end, self._records = self._end + len(line), self._records + 1
                yield entry

    def _check(self, call: Call) -> None:
        """Where the code or its data look different, repeat one call of each function."""
        if self._trusted or call.orders in self._checked:
            return
        query = "SELECT place FROM calls WHERE kind = ? ORDER BY place DESC"
        for (place,) in self._index.execute(query, digests(call.question)[:1]):
            record = self._read(place)
            if "answer" in record and self._region.contains(np.array(record["x"])):
                break
        else:
            if self._checked:
                return
            raise self._refused("is for another function, or other arguments")

        def again() -> Any:
            return call.function(np.array(record["x"], float), *call.rest)

        # A check takes the place of a replayed call, and so stays within the budget.
        if not agrees(from_plain(record["answer"]), again, tries=min(MOST_TRIES, self._records)):
            raise self._refused(
                "holds answers that this function does not give, so it is for another function"
            )
        self._checked.add(call.orders)

    def _place(self, call: Call) -> Any:
        query = "SELECT min(place) FROM calls WHERE key = ?"
        return self._index.execute(query, (call.key,)).fetchone()[0]

    def _read(self, place: int) -> Any:
        self._file.seek(place)
        return json.loads(self._file.readline())

    def _append(self, record: dict[str, Any]) -> None:
        line = json.dumps(record, separators=(",", ":")).encode() + b"\n"
        with self._explained():
            # This drops a torn record.
            if self._file.seek(0, os.SEEK_END) > self._end:
                self._file.truncate(self._end)
            self._file.write(line)
            self._file.flush()
            os.fsync(self._file.fileno())
        self._end += len(line)

    def _note_unrecorded(self, answer: Any) -> None:
        if hasattr(answer, "matvec") and not self._warned:
            self._warned = True
            message = "a journal cannot hold an operator, so its calls will be repeated; give hessp"
            warn(message)

    def _refused(self, cause: str) -> InputError:
        return InputError(f"the journal {self._path} {cause}, and was left as it is")

    @contextlib.contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except (OSError, sqlite3.Error) as error:
            cause = getattr(error, "strerror", error)
            raise InputError(f"cannot write the journal {self._path}: {cause}") from None


def _remove(lock: Path) -> None:
    """While it is still held. Windows refuses that, and its lock cleans up by itself."""
    with contextlib.suppress(OSError):
        lock.unlink()
