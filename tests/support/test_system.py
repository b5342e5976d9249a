import subprocess
import sys
from pathlib import Path

import pytest
from conftest import DATA, read_csv

from arqp_cli.support.system import free_memory

WITHOUT_POSIX = """
import os, signal, sys
import psutil, subprocess, multiprocessing.connection
sys.modules["fcntl"] = sys.modules["resource"] = None
for module, names in (os, ["sched_getaffinity"]), (signal, ["setitimer", "pthread_sigmask"]):
    for name in names:
        delattr(module, name)
from arqp_cli.cli.main import main
if __name__ == "__main__":
    main()
"""
WITHOUT_FLOCK = """
import errno, fcntl
def flock(*_):
    raise OSError(errno.ENOSYS, "Function not implemented")
fcntl.flock = flock
from pathlib import Path
from arqp_cli import InputError
from arqp_cli.bench.files.table_writer import TableWriter
for _ in range(2):
    with TableWriter(Path("r.csv")):
        try:
            TableWriter(Path("r.csv"))
        except InputError as error:
            print(error)
"""


def test_a_file_system_without_flock():
    done = subprocess.run([sys.executable, "-c", WITHOUT_FLOCK], capture_output=True, text=True)
    assert done.stdout.count("another arqp is writing") == 2, done.stderr


@pytest.mark.parametrize("limit", ["RLIMIT_AS", "RLIMIT_DATA"])
def test_a_shell_s_memory_limit(limit):
    resource = pytest.importorskip("resource")

    def shrink():
        resource.setrlimit(getattr(resource, limit), (2**29, 2**29))

    code = "from arqp_cli.support.system import free_memory; print(free_memory())"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, preexec_fn=shrink)
    assert 0 < float(done.stdout) < 2**29


def test_commands_without_posix_modules():
    Path("run.py").write_text(WITHOUT_POSIX)
    for words in (
        ["solve", "ROSENBR", "--source", "embedded", "--out", "r.csv"],
        ["sweep", "BEALE", "--source", "embedded", "--out", "r.csv"],
        ["report", "r.csv"],
        ["compare", DATA / "format1.csv", DATA / "format1.csv"],
    ):
        done = subprocess.run([sys.executable, "run.py", *words], capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
    assert [row["status"] for row in read_csv("r.csv")] == ["converged"] * 2


@pytest.mark.parametrize(
    ("line", "folder", "limit", "usage"),
    [
        ("0::/job/step", "job", "memory.max", "memory.current"),
        ("4:memory:/job/step", "memory/job", "memory.limit_in_bytes", "memory.usage_in_bytes"),
    ],
)
def test_a_batch_job_s_memory_limit(tmp_path, line, folder, limit, usage):
    group = f"sys/fs/cgroup/{folder}"
    files = {"proc/self/cgroup": line, f"{group}/{limit}": "5000", f"{group}/{usage}": "1000"}
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert free_memory(tmp_path) == 4000
