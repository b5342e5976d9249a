"""No program that a worker has started outlives it, however the worker ends."""

import contextlib
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest
from conftest import ARQP, read_csv

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs a subreaper")

# One program leaves its session and its parent, one ignores SIGTERM, and the rest come in turn.
MODEL = """
import os, subprocess, numpy as np
PROGRAM = "sh -c 'echo $$ >> ids; exec sleep 60'"
def f(x):
    if abs(x).max() > 1e-10:
        subprocess.run(PROGRAM + " &", shell=True, start_new_session=True, env={{}})
        subprocess.Popen("trap '' TERM INT; " + PROGRAM, shell=True)
        while len(open("ids").read().split()) < 2:
            pass
        {fault}
        for stage in range(100):
            subprocess.run(PROGRAM, shell=True)
    return (x - 1) @ (x - 1)
problem = dict(fun=f, x0=[1.0])
if __name__ == "__main__":
    from arqp_cli import minimize
    minimize(f, np.zeros(4), workers=2)
"""
SWEEP = [*ARQP, "sweep", "m.py:problem", "--oracle", "secant", "--jobs", "1", "--out", "o.csv"]
SCRIPT = [sys.executable, "m.py"]


def is_running(pid):
    with contextlib.suppress(psutil.NoSuchProcess):
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    return False


def survivors(command, fault="", send=None, sign=None):
    """Return the programs that are still running a while after the command, and end them."""
    Path("m.py").write_text(MODEL.format(fault=fault))
    Path("ids").write_text("")

    def started():
        return list(map(int, Path("ids").read_text().split()))

    script = subprocess.Popen(command, start_new_session=True, stderr=subprocess.DEVNULL)
    try:
        while send and script.poll() is None and len(started()) < 3:
            time.sleep(0.02)
        if send:
            send(script.pid, sign)
        script.wait(60)
        deadline = time.monotonic() + 10
        while any(map(is_running, started())) and time.monotonic() < deadline:
            time.sleep(0.02)
    finally:
        script.kill()
        left = list(filter(is_running, started()))
        for pid in left:
            os.kill(pid, signal.SIGKILL)
    assert len(started()) >= 2
    return left


@pytest.mark.parametrize("command", [SWEEP, SCRIPT], ids=["sweep", "workers"])
@pytest.mark.parametrize(
    ("send", "sign"),
    [
        (os.killpg, signal.SIGINT),
        (os.kill, signal.SIGINT),
        (os.killpg, signal.SIGTERM),
        (os.kill, signal.SIGTERM),
        (os.kill, signal.SIGKILL),
    ],
)
def test_a_signal(command, send, sign):
    assert not survivors(command, send=send, sign=sign)
    assert command is SCRIPT or not read_csv("o.csv")


@pytest.mark.parametrize(
    ("fault", "status"), [("", "time_limit"), ("os.abort()", "crashed"), ("1 / 0", "crashed")]
)
def test_a_run_that_a_sweep_gives_up(fault, status):
    assert not survivors([*SWEEP, "--time-limit", "0.5"], fault)
    (row,) = read_csv("o.csv")
    assert row["status"] == status and "m.py=d" in row["files"]


def test_a_worker_that_crashes_in_a_difference():
    assert not survivors(SCRIPT, "os.abort()")
