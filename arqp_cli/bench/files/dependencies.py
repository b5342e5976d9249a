"""The files of the user's on which a run depends, and whether they have changed since.

Python's audit events show each file that a run opens or imports. Compiled code and other programs
open files unseen, so a file also counts if the user's code or a command of theirs names it.
"""

from __future__ import annotations

import contextlib
import functools
import hashlib
import os
import stat
import sys
import time
from collections.abc import Iterable, Iterator
from pathlib import Path
from types import CodeType
from typing import Any, NamedTuple
from urllib.parse import quote, unquote

from ...support.paths import LIBRARIES, anchor, located, portable

_CLOCK_SLACK = 0.02  # Seconds. A file's time stamp lags behind the clock by up to a tick.
_LONGEST_NAME = 4096  # Limit. A longer string is no path.
_CHANGED = "changed"
"""The digest of a file that changed during the run, and so equals no later one."""
_NAMING_EVENTS = {"ctypes.dlopen", "sqlite3.connect", "subprocess.Popen", "os.system"}
_EVENTS = {"open", "os.rename", "exec", "import", *_NAMING_EVENTS}
_active: list[Recorder] = []


class _Stamp(NamedTuple):
    """What tells two states of a file apart without reading it."""

    modified: int
    size: int
    inode: int


def cell_text(digests: dict[str, str]) -> str:
    """Return the cell `files` of a row, such as `data.csv=d0123456789ab`."""
    return " ".join(f"{quote(os.fsencode(name), '/$')}={digests[name]}" for name in sorted(digests))


def digests_in(cell: str) -> dict[str, str]:
    """Return the digests in the cell `files`, by the names of their files."""
    pairs = (word.partition("=") for word in cell.split())
    return {unquote(name, errors="surrogateescape"): digest for name, _, digest in pairs}


def digest_now(name: str) -> str | None:
    """Return the digest that this file has now; None if it is gone."""
    path = str(located(name))
    return _digest(path, stamp) if (stamp := _stamp(path)) else None


class Recorder:
    """Notes the inputs of the runs in one process. A file that a run writes is no input."""

    def __init__(self, ignored: Iterable[Path | None] = ()) -> None:
        self._ignored = {os.path.abspath(path) for path in ignored if path}
        self._others = _folders_of_others()
        self._last: dict[str, str] = {}
        self._has_modules = False
        self.begin_run()

    def begin_run(self) -> None:
        self._start = time.time()
        self._kept = self._last if self._has_modules else {}
        """The digests of the earlier runs' inputs, which an imported module may still hold."""
        self._opened: dict[str, _Stamp] = {}
        self._named: dict[str, _Stamp] = {}
        self._written = set(self._ignored)

    @contextlib.contextmanager
    def watching(self) -> Iterator[None]:
        _install_hook()
        _active.append(self)
        try:
            yield
        finally:
            _active.remove(self)

    def inputs(self, is_over: bool = True) -> dict[str, str]:
        """Return the digests of the run's inputs, by their portable names.

        Until the run is over, a file that is only named may yet turn out to be an output.
        """
        found = {}
        for path, stamp in (self._named | self._opened if is_over else self._opened).items():
            now = None if path in self._written else _stamp(path)
            if now == stamp:
                found[path] = _digest(path, stamp)
            elif now and path in self._opened:
                found[path] = _CHANGED
        found |= {path: each for path, each in self._kept.items() if path not in self._written}
        self._last = found
        return {_portable(path, anchor()): digest for path, digest in found.items()}

    def hear(self, event: str, arguments: tuple[Any, ...], is_import: bool) -> None:
        if event == "os.rename":
            self._written.add(self._users_path(arguments[1]))
        elif event == "open" and arguments[2] & (os.O_WRONLY | os.O_CREAT):
            self._written.add(self._users_path(arguments[0]))
        elif event == "open" and arguments[2] & os.O_RDWR:
            # NumPy maps a file in this mode even if it is only read.
            self._note_named([self._users_path(arguments[0])], ".")
        elif event == "open":
            self._note_opened(arguments[0])
        elif event == "import":
            # Only an extension module comes with its file.
            self._has_modules |= self._note_opened(arguments[1])
        elif event == "exec":
            code = arguments[0]
            if isinstance(code, CodeType) and self._note_opened(code.co_filename):
                self._has_modules |= is_import
                self._note_named(_strings_in(code), ".", os.path.dirname(code.co_filename))
        else:
            is_program = event == "subprocess.Popen"
            command, folder = arguments[1:3] if is_program else (arguments[0], None)
            parts = command if isinstance(command, list | tuple) else [command]
            texts = [os.fsdecode(part) for part in parts if isinstance(part, str | bytes | Path)]
            self._note_named([*texts, *" ".join(texts).split()], os.fsdecode(folder or "."))

    def _note_opened(self, file: Any) -> bool:
        """Return whether this is an input of the user's."""
        if not (path := self._users_path(file)):
            return False
        if path not in self._opened and path not in self._written and (stamp := _stamp(path)):
            if self._is_new(stamp):
                self._written.add(path)
            else:
                self._opened[path] = stamp
        return path in self._opened

    def _note_named(self, names: Iterable[str], *folders: str) -> None:
        for name in (name for name in names if len(name) < _LONGEST_NAME and "\0" not in name):
            for folder in folders:
                path = self._users_path(os.path.join(folder, name))
                if path and (stamp := _stamp(path)) and not self._is_new(stamp):
                    self._named.setdefault(path, stamp)

    def _is_new(self, stamp: _Stamp) -> bool:
        """Return whether a file was written during this run, as by the user's simulator."""
        return self._start - _CLOCK_SLACK <= stamp.modified / 1e9 <= time.time() + _CLOCK_SLACK

    def _users_path(self, file: Any) -> str:
        """Return the absolute path of a file of the user's own; empty for any other."""
        if not isinstance(file, str | bytes | os.PathLike):
            return ""
        path = os.path.abspath(os.fsdecode(file))
        is_derived = os.path.dirname(path).endswith(("__pycache__", ".egg-info", ".dist-info"))
        return "" if is_derived or path.startswith(self._others) else path


def _folders_of_others() -> tuple[str, ...]:
    """Return the beginnings of the paths that belong to libraries, the system and caches."""
    from ...problems.cache import cache_folder

    prefixes = sys.prefix, sys.base_prefix, "/", "/usr", "/usr/local"
    kinds = "bin", "etc", "lib", "lib64", "share"
    folders = [os.path.join(prefix, kind, "") for prefix in prefixes for kind in kinds]
    folders += ["/proc/", "/sys/", os.path.join(cache_folder(), ""), os.path.expanduser("~/.")]
    return (*LIBRARIES, *(folder for folder in folders if not anchor().startswith(folder)))


@functools.cache
def _install_hook() -> None:
    """An audit hook cannot be removed, so one serves all recorders."""

    def hook(event: str, arguments: tuple[Any, ...]) -> None:
        if event in _EVENTS and _active:
            is_import = event == "exec" and "importlib" in sys._getframe(1).f_code.co_filename
            # An exception here would fail the user's own call.
            with contextlib.suppress(OSError, ValueError):
                _active[-1].hear(event, arguments, is_import)

    sys.addaudithook(hook)


def _strings_in(constant: Any) -> Iterator[str]:
    """Yield the string literals in compiled code, its functions' included."""
    if isinstance(constant, str):
        yield constant
    elif isinstance(constant, CodeType | tuple):
        for each in constant.co_consts if isinstance(constant, CodeType) else constant:
            yield from _strings_in(each)


def _stamp(path: str) -> _Stamp | None:
    """Return None for anything but a plain file."""
    try:
        status = os.stat(path)
    except (OSError, ValueError):
        return None
    is_plain = stat.S_ISREG(status.st_mode)
    return _Stamp(status.st_mtime_ns, status.st_size, status.st_ino) if is_plain else None


@functools.cache
def _digest(path: str, stamp: _Stamp) -> str:
    """The stamp is part of the cache's key, so a large file is read once in each state."""
    try:
        with open(path, "rb") as file:
            return "d" + hashlib.file_digest(file, "sha256").hexdigest()[:12]
    except OSError:
        return "unreadable"


@functools.cache
def _portable(path: str, folder: str) -> str:
    return portable(path)
