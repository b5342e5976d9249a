"""Add rows to a result table, under a lock and without loss."""

from __future__ import annotations

import contextlib
import io
import itertools
import os
import re
import shutil
import time
import warnings
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Self

from filelock import FileLock, Timeout

from ...runs.columns import COLUMNS, STAT, Row
from ...support.errors import ArqpWarning, InputError
from .cells import from_cell
from .outputs import explained, write_whole
from .table import (
    column_names,
    csv_line,
    parse_row,
    read_with_header,
    require_all_cells,
    table_bytes,
)
from .textfiles import numbered_rows

_SYNC_SECONDS = 0.2  # A dead machine loses at most this much; syncing each row would be slow.
_LOCK_SECONDS = 0.2  # Without flock, the first attempt only clears the lock of a killed sweep.
_LONGEST_LINE = 2**20
_WHOLE_ROW = re.compile(rb",r[0-9a-f]{16}$")


class TableWriter:
    def __init__(self, path: Path, force: bool = False) -> None:
        """With `force`, a file that is no result table is replaced."""
        self.path, self._synced, self._names = path, 0.0, list(COLUMNS)
        with explained(path), contextlib.ExitStack() as undo:
            path.parent.mkdir(parents=True, exist_ok=True)
            undo.enter_context(_locked(path))
            self.written = path.stat().st_mtime if path.exists() else 0.0
            """When the file last changed, before this writer opened it."""
            self._make_appendable(force)
            self._file = path.open("ab", buffering=0)
            self._held = undo.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        with self._held, self._file, contextlib.suppress(OSError):
            os.fsync(self._file.fileno())

    def rows(self) -> Iterator[Row]:
        """Yield the rows that are there already."""
        for number, cells in itertools.islice(self._records(), 1, None):
            yield parse_row(f"{self.path}, line {number}", self._names, cells)

    def cells(self, names: Sequence[str]) -> Iterator[Row]:
        """Yield only these columns of text from each row, which is far quicker than `rows`."""
        places = {name: self._names.index(name) for name in names}
        for number, cells in itertools.islice(self._records(), 1, None):
            require_all_cells(f"{self.path}, line {number}", self._names, cells)
            yield {name: from_cell(cells[place], str) for name, place in places.items()}

    def append(self, row: Row) -> None:
        if new := [name for name in row if name.startswith(STAT) and name not in self._names]:
            self._replace_with(list(self.rows()), [*self._names[:-1], *new, "run"])
        data, size = (
            csv_line(row.get(name) for name in self._names),
            os.fstat(self._file.fileno()).st_size,
        )
        with explained(self.path):
            try:
                while data:
                    data = data[self._file.write(data) :]
            except OSError:
                with contextlib.suppress(OSError):
                    self._file.truncate(size)
                raise
            # The write alone survives a killed process; the sync guards against a dead machine.
            if time.monotonic() > self._synced + _SYNC_SECONDS:
                os.fsync(self._file.fileno())
                self._synced = time.monotonic()

    def drop_replaced(self, replaced: Mapping[int, str]) -> None:
        """Drop the rows at these places. Each one's own cells move to the last row of its run."""
        rows = list(self.rows())
        last = {row["run"]: row for row in rows}
        for place, run in replaced.items():
            own = (name for name in rows[place] if not (name in COLUMNS or name.startswith(STAT)))
            last[run] |= {name: rows[place][name] for name in own}
        self._replace_with([row for i, row in enumerate(rows) if i not in replaced], self._names)

    def _replace_with(self, rows: list[Row], names: list[str]) -> None:
        self._file.close()
        try:
            write_whole(self.path, table_bytes(rows, names))
            self._names = names
        finally:
            self._file = self.path.open("ab", buffering=0)

    def _records(self) -> Iterator[tuple[int, list[str]]]:
        # Bytes that are not UTF-8, as in a remark from an old editor, are written back unchanged.
        with self.path.open(encoding="utf-8", errors="surrogateescape", newline="") as file:
            yield from numbered_rows(self.path, file)

    def _make_appendable(self, force: bool) -> None:
        header, head, tail = csv_line(COLUMNS), b"", b""
        with contextlib.suppress(FileNotFoundError), self.path.open("rb") as file:
            head = file.read(_LONGEST_LINE)
            file.seek(max(0, file.seek(0, os.SEEK_END) - _LONGEST_LINE))
            tail = file.read().rpartition(b"\n")[2]
        lines = io.StringIO(head.decode(errors="surrogateescape"), newline="")
        names = column_names(next(numbered_rows(self.path, lines), (0, []))[1])
        # `run` must be last, since it tells a whole row from a torn one.
        is_standard = head.startswith(csv_line(names)) and names[-1:] == ["run"]
        if b"\n" not in head and header.startswith(head):
            write_whole(self.path, header)
        elif is_standard and {"format", "problem", "status"} <= set(names):
            self._names = names
            self._mend_tail(tail)
            if not COLUMNS.keys() <= set(names):
                # An earlier release had fewer columns.
                self._rewrite(names, list(self.rows()))
        else:
            self._restore_form(force)

    def _mend_tail(self, tail: bytes) -> None:
        if tail:
            with self.path.open("ab") as file:
                if _WHOLE_ROW.search(tail):
                    file.write(b"\n")
                else:
                    file.truncate(file.tell() - len(tail))

    def _restore_form(self, force: bool) -> None:
        """A table that went through a spreadsheet is rewritten, with the original kept."""
        try:
            names, rows = read_with_header(self.path)
        except InputError as error:
            if not force:
                raise InputError(
                    f"{error}. It was left as it is; choose another --out, or give --force"
                ) from None
            names, rows = [], []
        backups = (self.path.with_name(f"{self.path.name}.{i}.bak") for i in itertools.count(1))
        copy = next(path for path in backups if not path.exists())
        shutil.copy2(self.path, copy)
        message = f"{self.path} was in another form and is rewritten; the original is {copy}"
        warnings.warn(message, ArqpWarning, stacklevel=2)
        self._rewrite(names, rows)

    def _rewrite(self, names: list[str], rows: list[Row]) -> None:
        """Write the table with our missing columns added. Those that it has keep their order."""
        self._names = [
            *(name for name in dict.fromkeys([*names, *COLUMNS]) if name != "run"),
            "run",
        ]
        write_whole(self.path, table_bytes(rows, self._names))


@contextlib.contextmanager
def _locked(path: Path) -> Iterator[None]:
    """The lock is a file of its own, since the table is sometimes replaced whole."""
    target = path.resolve()
    lock = FileLock(target.with_name(f".{target.name}.lock"), timeout=_LOCK_SECONDS)
    try:
        lock.acquire()
    except Timeout:
        raise InputError(f"another arqp is writing {path}; wait, or choose another --out") from None
    try:
        yield
    finally:
        # Removed while still held. Windows refuses that, and its lock cleans up by itself.
        with contextlib.suppress(OSError):
            Path(lock.lock_file).unlink()
        lock.release()
