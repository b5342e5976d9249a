"""The sweep's bar, on a terminal."""

import os
import re
import subprocess
from pathlib import Path

import pytest
from conftest import ARQP

from arqp_cli.cli.progress import Tally, _is_news
from arqp_cli.cli.sweep import _activity_text
from arqp_cli.support.activity import Activity

MODEL = """
import os, time, warnings

def problem(k):
    def fun(x):
        # Each run waits until the test has seen the bar name it.
        while not os.path.exists(f"go{k}"):
            time.sleep(0.02)
        warnings.warn("take care")
        os.write(2, b"from Fortran\\n")
        raise ValueError
    return dict(fun=fun, x0=[1.0])
"""


def test_the_bar_names_the_run_and_the_failures_and_warnings_keep_their_own_lines():
    pty = pytest.importorskip("pty")
    Path("m.py").write_text(MODEL)
    screen, terminal = pty.openpty()
    words = [*ARQP, "sweep", "m.py:problem", "--param", "k=1|2", "--jobs", "1"]
    settings = os.environ | {"TERM": "xterm", "COLUMNS": "100"}
    seen = b""
    with subprocess.Popen(words, stdout=subprocess.PIPE, stderr=terminal, env=settings) as sweep:
        os.close(terminal)
        try:
            for k, wanted in (1, rb"0/2  running m.py:problem k=1"), (2, rb"1/2 .*1 failed  runn"):
                while not re.search(wanted, seen):
                    seen += os.read(screen, 4096)
                    assert len(seen) < 300_000
                Path(f"go{k}").touch()
            assert b"crashed" in sweep.communicate(timeout=60)[0]
        finally:
            sweep.kill()
            os.close(screen)
    # What is left of a line is what follows the last command to erase it.
    lines = [line.rpartition(b"\x1b[2K")[2] for line in seen.split(b"\r\n")]
    assert b"Warning: take care" in lines and b"from Fortran" in lines


def test_the_time_left_follows_this_command_s_own_runs(monkeypatch):
    monkeypatch.setattr(Tally, "elapsed", 30.0)
    tally = Tally("", 100, 40)
    assert "left" not in tally.text()
    tally.done += 10
    assert "50/100  02:30 left" in tally.text()


def test_only_warnings_are_kept_from_repeating():
    lines, warned = ["Warning: a", "step 1", "Warning: a", "step 1", "Warning: b"], set()
    assert [_is_news(line, warned) for line in lines] == [True, True, False, True, True]


def test_compiling_is_named_first():
    busy = [(Activity.RUNNING, "A"), (Activity.COMPILING, "B"), (Activity.RUNNING, "C")]
    assert _activity_text(busy) == "compiling B; running A, C"
