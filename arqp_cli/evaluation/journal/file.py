"""A journal's file: a header, then a line of JSON for each call. See docs/reference/files.md."""

from __future__ import annotations

import contextlib
import os
import sqlite3
from collections.abc import Iterator
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import ujson  # It writes and reads long vectors four times as fast as `json`.
from filelock import FileLock, Timeout

from ...support.errors import InputError
from ...version import __version__
from ..calls import from_plain, key_of

FORMAT = 1
_WAIT = 0.2  # Seconds. Without flock, the first attempt only clears the lock of a killed run.
_MAGIC = b'{"arqp_journal":'

Record: TypeAlias = dict[str, Any]


def path_of(name: Any) -> Path:
    """Return the file that the user means by this name."""
    if not isinstance(name, str | os.PathLike) or not os.fspath(name):
        raise InputError(f"journal must be the name of a file, not {name!r:.40}")
    return Path(os.path.expanduser(name))


class JournalFile:
    """It holds a lock for as long as it is used as a context manager."""

    def __init__(self, path: Path, x0: list[float]) -> None:
        self.name, self.path, self._x0 = path, path.absolute(), x0
        self.end = 0
        """The bytes of whole lines."""
        self.is_ours = True
        """Whether this version of arqp began the file."""

    def __enter__(self) -> JournalFile:
        with contextlib.ExitStack() as stack, self.explained():
            if (path := self.path.resolve()).exists() and not path.is_file():
                raise self.refused("is not a plain file")
            path.parent.mkdir(parents=True, exist_ok=True)
            try:
                stack.enter_context(FileLock(lock := path.with_name(f".{path.name}.lock"), _WAIT))
            except Timeout:
                raise self.refused("is in use by another run") from None
            stack.callback(_remove, lock)
            self._file = stack.enter_context(path.open("a+b"))
            self._held = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        # Closing tries once more to write what a full disk has refused.
        with contextlib.suppress(OSError):
            self._held.close()

    def load(self) -> Iterator[tuple[int, Record]]:
        """Yield each whole record with its place. A file that has none begins anew."""
        self._file.seek(0)
        if not _MAGIC.startswith(start := self._file.read(len(_MAGIC))):
            raise self.refused("is not a journal of arqp's")
        line = start + self._file.readline()
        self.end = len(line)
        if line.endswith(b"\n"):
            theirs = self._start_in(line)
            for entry in self._records():
                if theirs != self._x0:
                    size = f"is for {len(theirs)} variables, not {len(self._x0)}"
                    raise self.refused(
                        size if len(theirs) != len(self._x0) else "has another start"
                    )
                yield entry
        if self.end == len(line):
            self.end = 0
            self.append(
                {"arqp_journal": FORMAT, "function": None, "x0": self._x0, "version": __version__}
            )

    def read(self, place: int) -> Record:
        self._file.seek(place)
        return _parsed(self._file.readline())

    def append(self, record: Record) -> None:
        """The record is on disk before this returns."""
        line = ujson.dumps(record, escape_forward_slashes=False).encode() + b"\n"
        with self.explained():
            # This drops a torn record.
            if self._file.seek(0, os.SEEK_END) > self.end:
                self._file.truncate(self.end)
            self._file.write(line)
            self._file.flush()
            os.fsync(self._file.fileno())
        self.end += len(line)

    def refused(self, cause: str) -> InputError:
        return InputError(f"the journal {self.name} {cause}, and was left as it is")

    @contextlib.contextmanager
    def explained(self) -> Iterator[None]:
        try:
            yield
        except (OSError, sqlite3.Error) as error:
            cause = getattr(error, "strerror", error)
            raise InputError(f"cannot write the journal {self.name}: {cause}") from None

    def _start_in(self, header: bytes) -> list[float]:
        head: Any = None
        with contextlib.suppress(ValueError):
            head = ujson.loads(header)
        match head:
            case {"arqp_journal": version} if version != FORMAT:
                raise self.refused(f"has format {version}, which needs a later release of arqp")
            case {"x0": list(x0)}:
                self.is_ours = head.get("version") == __version__
                return x0
        raise self.refused("is damaged at line 1")

    def _records(self) -> Iterator[tuple[int, Record]]:
        for number, line in enumerate(self._file, start=2):
            try:
                record = _parsed(line)
                if "raised" not in record:
                    from_plain(record["answer"])
                key_of(record)
            except (ValueError, TypeError, LookupError):
                if self._file.read(1):
                    raise self.refused(f"is damaged at line {number}") from None
                return
            if line.endswith(b"\n"):
                self.end += len(line)
                yield self.end - len(line), record


def _parsed(line: bytes) -> Record:
    record: Record = ujson.loads(line)
    record["x"] = np.array(record["x"], float)
    return record


def _remove(lock: Path) -> None:
    """While it is still held. Windows refuses that, and its lock cleans up by itself."""
    with contextlib.suppress(OSError):
        lock.unlink()
