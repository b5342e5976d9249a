import errno
import os
from pathlib import Path

import pytest
from conftest import DATA, arqp

TABLE = DATA / "format1.csv"
SOLVE = "solve", "ROSENBR", "--source", "embedded"
COMMANDS = {
    "page.html": ("report", TABLE, "--out", "page.html"),
    "out/summary.tex": ("report", TABLE, "--export", "out", "--format", "tex"),
    "run.pdf": (*SOLVE, "--plot", "run.pdf"),
    "run.png": (*SOLVE, "--plot", "run.png"),
    "trace.csv": (*SOLVE, "--trace", "trace.csv"),
    "ladder.csv": ("complexity", *SOLVE[1:], "--eps", "0.1,0.01,0.001", "--out", "ladder.csv"),
}


@pytest.mark.parametrize("name", COMMANDS)
def test_only_our_own_files_are_replaced(name):
    path = Path(name)
    path.parent.mkdir(exist_ok=True)
    path.write_text("my thesis")
    assert "--force" in arqp(*COMMANDS[name], status=2).stderr
    assert path.read_text() == "my thesis"
    arqp(*COMMANDS[name], "--force")
    arqp(*COMMANDS[name])
    assert path.read_bytes() != b"my thesis"


def test_an_input_is_never_replaced():
    Path("r.csv").write_bytes(TABLE.read_bytes())
    arqp("report", "r.csv", "--out", "r.csv", "--force", status=2)
    assert Path("r.csv").read_bytes() == TABLE.read_bytes()


def test_a_full_disk_leaves_the_old_page(monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    arqp(*COMMANDS["page.html"])
    before = Path("page.html").read_bytes()
    monkeypatch.setattr(os, "fsync", full)
    assert "disk is full" in arqp(*COMMANDS["page.html"], status=2).stderr
    assert (os.listdir(), Path("page.html").read_bytes()) == (["page.html"], before)
