"""What differs between operating systems. Each call has a fallback where POSIX is absent."""

from __future__ import annotations

import contextlib
import os
import signal
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TextIO

OUT_OF_TIME = 214
"""The exit status of a worker that `Alarm` ends without a signal."""
OUT_OF_MEMORY = 209
"""The exit status of a worker that ends itself for passing its limit on memory."""
_PR_SET_PDEATHSIG = 1
_CGROUP_FILES = (
    ("", "memory.max", "memory.current", "inactive_file"),
    ("memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
)


def core_count() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@contextlib.contextmanager
def keeping_cores() -> Iterator[None]:
    """Undo any binding of this process to fewer cores."""
    cores = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else None
    yield
    if cores:
        os.sched_setaffinity(0, cores)


def free_memory(root: Path = Path("/")) -> float:
    """Bytes that this process may still take: the least that any limit on it leaves."""
    import psutil

    available = float(psutil.virtual_memory().available)
    return min([available, *_cgroup_headroom(root), *_ulimit_headroom()])


def _ulimit_headroom() -> Iterator[float]:
    """What is left under `ulimit -v` and `ulimit -d`."""
    try:
        import resource
    except ImportError:
        return
    import psutil

    for name, measure in ("RLIMIT_AS", "vms"), ("RLIMIT_DATA", "data"):
        limit = resource.getrlimit(getattr(resource, name))[0] if hasattr(resource, name) else -1
        if limit not in (-1, resource.RLIM_INFINITY):
            yield max(0.0, float(limit - getattr(psutil.Process().memory_info(), measure, 0)))


def _cgroup_headroom(root: Path) -> Iterator[float]:
    """What is left under each control group that holds this process, in either version."""
    try:
        lines = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return
    for controller, limit, usage, cache in _CGROUP_FILES:
        mount = root / "sys/fs/cgroup" / controller
        for _, names, group in (line.split(":", 2) for line in lines):
            own = Path(group.lstrip("/"))
            for folder in [own, *own.parents] if controller in names.split(",") else ():
                with contextlib.suppress(OSError, ValueError):
                    left = float((mount / folder / limit).read_text())
                    with contextlib.suppress(OSError, ValueError):
                        left -= float((mount / folder / usage).read_text())
                        # The kernel gives back idle file pages when memory runs short.
                        words = (mount / folder / "memory.stat").read_text().split()
                        left += float(words[words.index(cache) + 1])
                    yield max(0.0, left)


@contextlib.contextmanager
def interrupts_held() -> Iterator[None]:
    """Processes started in here inherit a mask that keeps Ctrl-C from them."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def become_worker() -> None:
    """Leave Ctrl-C to the parent. On Linux, die with it, and before it if memory runs out."""
    # The programs that a worker starts would inherit an ignored or a blocked signal.
    signal.signal(signal.SIGINT, lambda *_: None)
    if hasattr(signal, "pthread_sigmask"):
        signal.pthread_sigmask(signal.SIG_UNBLOCK, {signal.SIGINT})
    if sys.platform == "linux":
        import ctypes

        if hasattr(signal, "SIGKILL"):
            ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
        with contextlib.suppress(OSError):
            Path("/proc/self/oom_score_adj").write_text("1000")


class Alarm:
    """Ends this process after a while. The signal does so even inside native code."""

    def __init__(self) -> None:
        self._timer: threading.Timer | None = None

    def set(self, seconds: float) -> None:
        """Zero switches it off."""
        if hasattr(signal, "setitimer"):
            signal.setitimer(signal.ITIMER_REAL, seconds)
            return
        if self._timer:
            self._timer.cancel()
        if seconds:
            self._timer = threading.Timer(
                min(seconds, threading.TIMEOUT_MAX), os._exit, [OUT_OF_TIME]
            )
            self._timer.daemon = True
            self._timer.start()


def signal_name(exit_code: int) -> str:
    """The signal that a negative exit code stands for; empty for any other."""
    return next((each.name for each in signal.Signals if each == -exit_code), "")


@contextlib.contextmanager
def output_to_stderr() -> Iterator[None]:
    """Send what Fortran or the user's code prints to standard error."""
    sys.stdout.flush()
    saved = os.dup(1)
    os.dup2(2, 1)
    try:
        with contextlib.redirect_stdout(sys.stderr):
            yield
    finally:
        os.dup2(saved, 1)
        os.close(saved)


@contextlib.contextmanager
def stderr_by_lines() -> Iterator[tuple[TextIO, Callable[[], list[str]]]]:
    """Hold back the standard error of this process and its new children.

    Yields the real stream, and a function that takes the whole lines that have come since. What is
    left is written at the end. It is held in a file, since a full pipe would stop a worker.
    """
    sys.stderr.flush()
    with (
        tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder,
        open(path := Path(folder, "stderr"), "ab") as writer,
        open(path, "rb") as reader,
        open(os.dup(2), "w", encoding=sys.stderr.encoding, errors="replace") as real,
    ):
        unfinished = b""

        def new_lines() -> list[str]:
            nonlocal unfinished
            whole, _, unfinished = (unfinished + reader.read()).rpartition(b"\n")
            return whole.decode(real.encoding, "replace").splitlines()

        os.dup2(writer.fileno(), 2)
        try:
            yield real, new_lines
        finally:
            sys.stderr.flush()
            os.dup2(real.fileno(), 2)
            real.write((unfinished + reader.read()).decode(real.encoding, "replace"))


@contextlib.contextmanager
def on_native_exit(handler: Callable[[], None], status: int) -> Iterator[None]:
    """If native code ends the process in here, as a Fortran STOP does, `handler` has the last word.

    It may print to the standard output of now. Without such a hook in the C library, it is not run.
    """
    import ctypes

    try:
        library = ctypes.CDLL(None)
        register, release = library["__cxa_atexit"], library["__cxa_finalize"]
    except (AttributeError, OSError, TypeError):
        yield
        return
    armed, owner, stream, descriptor = True, ctypes.byref(ctypes.c_char()), sys.stdout, os.dup(1)

    def last_word(_: object) -> None:
        if armed:
            os.dup2(descriptor, 1)
            sys.stdout = stream
            handler()
            stream.flush()
            os._exit(status)

    hook = ctypes.CFUNCTYPE(None, ctypes.c_void_p)(last_word)
    register(hook, None, owner)
    try:
        yield
    finally:
        # Releasing a hook runs it, and it must be gone before Python itself ends.
        armed = False
        release(owner)
        os.close(descriptor)
