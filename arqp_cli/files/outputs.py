"""Write an output whole or not at all, and never over a file that is not arqp's own."""

from __future__ import annotations

import contextlib
import errno
import os
import re
import shutil
import uuid
from collections.abc import Iterable, Iterator
from pathlib import Path

from ..errors import InputError

STAMP = "Written by arqp"
"""Every page, figure and exported table carries this."""
_SNIFFED_BYTES = 2**24
_TABLE_HEADERS = {
    "trace": b"iteration,kind,f,f_trial,",
    "eps_sweep": b"eps,status,certificate,iterations,",
}
# Release 0.1.0 left no stamp in figures and exports, so they are known by their content.
_OLD_TEXT = re.compile(
    rb"% (Geometric means over|Failures by cause|Derivative evaluations by problem)"
    rb".*\s+\\begin\{tabular\}"
    rb"|\| (configuration \| (solved \| proved|f evals \| deriv\. evals|status \| runs)"
    rb"|problem \|.* flag) \|"
)
_OLD_AXES = re.compile(
    rb"share of problems solved|most / fewest derivative"
    rb"|regularization \xcf\x83|the theorem.{1,6}s slope"
)
_OLD_PNG_WIDTH = (960).to_bytes(4, "big")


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
    if content.startswith(b"\x89PNG"):
        head = content.partition(b"IDAT")[0]
        old = b"Matplotlib" in head and head[16:20] == _OLD_PNG_WIDTH
        return STAMP.encode() in head or (old and _has_our_grid_and_colour(path))
    if content.startswith(b"%PDF"):
        return f"/Creator ({STAMP}".encode() in content or _is_old_pdf(content)
    if content.startswith(b"<?xml"):
        return STAMP.encode() in content[:2000] or (
            b"Matplotlib" in content[:2000]
            and b'width="460.8pt"' in content[:2000]
            and bool(_OLD_AXES.search(content))
        )
    if content.startswith(b"<!DOCTYPE html>"):
        return b"<title>arqp report</title>" in content[:400]
    return STAMP.encode() in content.partition(b"\n")[0] or bool(_OLD_TEXT.match(content))


def _has_our_grid_and_colour(path: Path) -> bool:
    from PIL import Image

    with contextlib.suppress(OSError), Image.open(path) as image:
        colours = {colour for _, colour in image.convert("RGB").getcolors(2**24) or ()}
        return bool(colours & {(0, 114, 178), (102, 170, 209)}) and (235, 235, 235) in colours
    return False


def _is_old_pdf(content: bytes) -> bool:
    """6.4 inches wide, from Matplotlib, with TrueType fonts and our first colour."""
    import zlib

    if not all(
        mark in content for mark in (b"Matplotlib", b"/MediaBox [ 0 0 460.8 ", b"/CIDFontType2")
    ):
        return False
    for stream in re.findall(rb"stream\n(.*?)endstream", content, re.DOTALL):
        with contextlib.suppress(zlib.error):
            if b"0 0.4470588235 0.6980392157" in b" ".join(zlib.decompress(stream).split()):
                return True
    return False
