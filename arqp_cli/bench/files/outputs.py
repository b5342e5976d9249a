"""Write an output whole or not at all, and never over a file that is not arqp's own."""

from __future__ import annotations

import contextlib
import errno
import os
import shutil
import tempfile
import uuid
from collections.abc import Iterable, Iterator
from pathlib import Path

from ...support.errors import InputError

STAMP = "Written by arqp"
"""Every page, figure and exported table carries this."""
_SNIFFED_BYTES, _HEAD_BYTES = 2**24, 2000
_TABLE_HEADERS = {
    "trace": b"iteration,kind,f,f_trial,",
    "eps_sweep": b"eps,status,certificate,iterations,",
}


@contextlib.contextmanager
def explained(path: Path) -> Iterator[None]:
    """Turn a failure to write `path` into a plain message."""
    try:
        yield
    except OSError as error:
        full = error.errno in (errno.ENOSPC, errno.EFBIG, getattr(errno, "EDQUOT", None))
        advice = ". The disk is full: make room and run the same command again" * full
        raise InputError(f"cannot write {path}: {error.strerror}{advice}") from None


def write_whole(path: Path, content: bytes) -> None:
    """Replace the file in one step, so that a failure leaves what was there."""
    with explained(path):
        if path.exists() and not path.is_file():
            # A device or a pipe, such as /dev/stdout.
            path.write_bytes(content)
            return
        target = path.resolve()
        target.parent.mkdir(parents=True, exist_ok=True)
        draft = target.with_name(f".{uuid.uuid4().hex[:12]}.arqp-draft")
        try:
            with draft.open("wb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            if target.exists():
                shutil.copymode(target, draft)
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)


def claim(
    outputs: Iterable[tuple[Path | None, str]], inputs: Iterable[Path | None], force: bool
) -> None:
    """Check, before any work, that each output can be written and would destroy nothing.

    An output is a path and its kind: "trace", "eps_sweep", or "stamped" for any other.
    """
    taken = [path for path in inputs if path]
    for path, kind in outputs:
        if path is None or (path.exists() and not path.is_file() and not path.is_dir()):
            continue
        refuse_inputs(path, taken)
        taken.append(path)
        with explained(path):
            path.parent.mkdir(parents=True, exist_ok=True)
            if not os.access(path if path.exists() else path.parent, os.W_OK):
                raise PermissionError(errno.EACCES, os.strerror(errno.EACCES))
            if path.is_dir():
                raise IsADirectoryError(errno.EISDIR, os.strerror(errno.EISDIR))
            if path.exists() and not force and not _is_ours(path, kind):
                raise InputError(
                    f"{path} holds something else, and was left as it is; "
                    "choose another name, or give --force to replace it"
                )


def claim_folder(folder: Path) -> None:
    """Check, before any work, that files can be written to this folder."""
    with explained(folder):
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()


def refuse_inputs(path: Path, inputs: Iterable[Path | None]) -> None:
    """Not even --force lets an output replace an input."""
    if any(other and _same(path, other) for other in inputs):
        raise InputError(f"{path} is also an input or another output, and was left as it is")


def _same(first: Path, second: Path) -> bool:
    both = first.exists() and second.exists()
    return first.samefile(second) if both else first.resolve() == second.resolve()


def _is_ours(path: Path, kind: str) -> bool:
    with path.open("rb") as file:
        content = file.read(_SNIFFED_BYTES)
    if not content or kind in _TABLE_HEADERS:
        return not content or content.startswith(_TABLE_HEADERS[kind])
    stamp = STAMP.encode()
    if content.startswith(b"\x89PNG"):
        return b"Software\0" + stamp in content.partition(b"IDAT")[0]
    if content.startswith(b"%PDF"):
        return b"/Creator (" + stamp in content
    if content.startswith(b"<?xml"):
        return b"<dc:title>" + stamp in content[:_HEAD_BYTES]
    if content.startswith(b"<!DOCTYPE html>"):
        return b"<title>arqp report</title>" in content[:_HEAD_BYTES]
    return content.startswith((b"% " + stamp, b"<!-- " + stamp))
