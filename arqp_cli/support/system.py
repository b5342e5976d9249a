"""What differs between operating systems. Each call has a fallback where POSIX is absent."""

from __future__ import annotations

import contextlib
import os
import signal
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TextIO

_PR_SET_PDEATHSIG, _PR_SET_CHILD_SUBREAPER = 1, 36
_BY_SIGNAL = 128
"""As in a shell, the exit status of a process that a signal ends is this plus its number."""
_OWNER_POLL_SECONDS = 0.1  # Limit. A worker outlives an owner that was killed by this long.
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
def stop_signals_held() -> Iterator[None]:
    """Processes started in here inherit a mask, so Ctrl-C and SIGTERM wait until they are ready."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT, signal.SIGTERM})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


@contextlib.contextmanager
def exiting_on_sigterm() -> Iterator[None]:
    """Let SIGTERM raise `SystemExit`, so that the workers are gone before the command is."""
    before = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(_BY_SIGNAL + number))
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)


def become_worker(owner: int, on_keeping: Callable[[], None]) -> None:
    """Split this process into a worker, in which the call returns, and the worker's keeper.

    The keeper calls `on_keeping`, and runs none of the user's code. So it can end whatever the
    worker has started, even after the worker has crashed or the owner has been killed.
    """
    if hasattr(signal, "pthread_sigmask"):
        signal.pthread_sigmask(signal.SIG_SETMASK, signal.valid_signals())
        signal.signal(signal.SIGCHLD, signal.SIG_DFL)
        # A program whose parent has ended then becomes the keeper's child, and is not lost.
        _prctl(_PR_SET_CHILD_SUBREAPER, 1)
        if worker := os.fork():
            try:
                on_keeping()
                status = _wait_for(worker, owner)
                _end_descendants(os.getpid())
                # Only then does the worker's CPU time count as that of the command.
                with contextlib.suppress(ChildProcessError):
                    os.waitpid(worker, 0)
                os._exit(status)
            finally:
                os._exit(1)
        _prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    # Ctrl-C is the owner's matter. But the worker's programs would inherit an ignored signal.
    signal.signal(signal.SIGINT, lambda *_: None)
    if hasattr(signal, "pthread_sigmask"):
        signal.pthread_sigmask(signal.SIG_SETMASK, ())
    # When memory runs out, Linux then takes a worker and not its owner.
    with contextlib.suppress(OSError):
        Path("/proc/self/oom_score_adj").write_text("1000")


def end_worker(pid: int) -> None:
    """End the process that called `become_worker`, with all that it has started."""
    if not hasattr(signal, "pthread_sigmask"):
        _end_descendants(pid)
    os.kill(pid, signal.SIGTERM)


def signal_name(exit_code: int) -> str:
    """Return the signal that ended a worker or its keeper; empty if none did."""
    number = -exit_code if exit_code < 0 else exit_code - _BY_SIGNAL
    return next((each.name for each in signal.Signals if each == number), "")


def _wait_for(worker: int, owner: int) -> int:
    """Return the worker's exit status once it ends; or 0 after SIGTERM or the owner's death."""
    signal.setitimer(signal.ITIMER_REAL, _OWNER_POLL_SECONDS, _OWNER_POLL_SECONDS)
    awaited = {signal.SIGCHLD, signal.SIGALRM, signal.SIGTERM}
    while os.getppid() == owner and signal.sigwait(awaited) != signal.SIGTERM:
        while (ended := os.waitpid(-1, os.WNOHANG))[0]:
            if ended[0] == worker:
                code = os.waitstatus_to_exitcode(ended[1])
                return code if code >= 0 else _BY_SIGNAL - code
    return 0


def _end_descendants(pid: int) -> None:
    """One of them may start another before it is ended, so the search is repeated."""
    import psutil

    ended: set[psutil.Process] = set()
    while found := [p for p in psutil.Process(pid).children(recursive=True) if p not in ended]:
        ended.update(found)
        for process in found:
            with contextlib.suppress(psutil.Error):
                process.kill()


def _prctl(option: int, value: int) -> None:
    if sys.platform == "linux":
        import ctypes

        ctypes.CDLL(None).prctl(option, ctypes.c_ulong(value), 0, 0, 0)


def reopen_closed_streams() -> None:
    """Put the null device in place of a closed standard stream, whose number a file would get."""
    for descriptor, name in enumerate(("stdin", "stdout", "stderr")):
        if getattr(sys, name) is None:
            discard(descriptor)
            setattr(sys, name, os.fdopen(descriptor, "w" if descriptor else "r", closefd=False))


def discard(descriptor: int) -> None:
    """Connect this descriptor to the null device, for child processes too."""
    if (null := os.open(os.devnull, os.O_RDWR)) != descriptor:
        os.dup2(null, descriptor)
        os.close(null)
    os.set_inheritable(descriptor, True)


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
