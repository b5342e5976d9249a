"""Name the user's files without saying who the user is, or where the files lie on the disk.

Tables and pages are published. So a name is relative to the folder in which the command began,
with `~` for the home folder and `$USER` for the login name, which is also how a shell reads it.
"""

from __future__ import annotations

import contextlib
import getpass
import os
import re
import site
import sysconfig
from collections.abc import Iterator
from contextvars import ContextVar
from pathlib import Path

LIBRARIES = tuple(
    os.path.join(folder, "")
    for folder in (
        sysconfig.get_path("stdlib"),
        *site.getsitepackages(),
        site.getusersitepackages(),
        os.path.dirname(os.path.dirname(__file__)),
    )
)
"""The folders whose files are not the user's own."""
ABSOLUTE_PATH = re.compile(r"""(?<![^\s'"=(\[])/[^\s'"/]+/[^\s'"]+""")
"""An absolute path within a message or an option."""
_LOGIN = "$USER"
_anchor = ContextVar("anchor", default="")


@contextlib.contextmanager
def anchored(folder: str) -> Iterator[None]:
    """Let relative names begin at this folder, even if the user's code changes directory."""
    token = _anchor.set(folder)
    try:
        yield
    finally:
        _anchor.reset(token)


def anchor() -> str:
    """Return the folder at which relative names begin."""
    return _anchor.get() or os.getcwd()


def located(name: str) -> Path:
    """Return the absolute path that a name stands for."""
    parts = [_login_name() if part == _LOGIN else part for part in Path(name).parts]
    return Path(os.path.normpath(Path(anchor(), os.path.expanduser(Path(*parts)))))


def portable(name: str) -> str:
    """Return a name for an absolute path. A relative one stays as the user wrote it."""
    if not os.path.isabs(name):
        return name
    path = Path(name).parent.resolve() / Path(name).name
    start, home = Path(anchor()), Path(os.path.expanduser("~")).resolve()
    if path.is_relative_to(home) and not start.is_relative_to(home):
        path = "~" / path.relative_to(home)
    elif path.drive == start.drive:
        path = Path(os.path.relpath(path, start))
    login = _login_name()
    return Path(*(_LOGIN if part == login else part for part in path.parts)).as_posix()


def with_portable_paths(text: str) -> str:
    """Return a message or an option with a name in place of each absolute path."""
    return ABSOLUTE_PATH.sub(lambda found: portable(found[0]), text)


def _login_name() -> str:
    try:
        return getpass.getuser()
    except (KeyError, OSError):
        # A container may run under a number that has no name.
        return _LOGIN
