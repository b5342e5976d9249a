import contextlib
import os
import resource
import signal
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest
from conftest import ARQP, DATA, ROOT, arqp, process, read_csv, solved

from arqp_cli.bench.files.table_writer import TableWriter

SWEEP = ["sweep", "list.txt", "--source", "embedded", "--out", "r.csv"]


@pytest.fixture(autouse=True)
def listing(in_empty_folder):
    Path("list.txt").write_text("ROSENBR\nBEALE\n")


def without_times(path):
    rows = [{k: v for k, v in row.items() if "seconds" not in k} for row in read_csv(path)]
    return sorted(rows, key=lambda row: row["run"])


def wait_until(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def rows_written(count):
    return lambda: Path("r.csv").exists() and Path("r.csv").read_bytes().count(b"\n") > count


def alive(child):
    with contextlib.suppress(psutil.NoSuchProcess):
        return child.status() != psutil.STATUS_ZOMBIE
    return False


def test_a_grid_does_not_depend_on_the_workers():
    grid = ["--p", 1, "--p", 3, "--q", 1, "--q", 2, "--oracle", "exact", "--oracle", "noise"]
    grid += ["--noise", "random", "--noise", "adversarial", "--seeds", 2, "--max-iter", 60]
    result = arqp(*SWEEP, *grid, "--jobs", 1)
    assert "p=1 q=2" in result.stderr
    assert "max_iterations" in result.stdout
    arqp(*SWEEP, *grid, "--jobs", 3, "--out", "other.csv")
    assert len(read_csv("r.csv")) == 2 * 3 * 3 * 2
    assert without_times("r.csv") == without_times("other.csv")


def test_the_default_file_is_named_and_resumed():
    first = arqp("sweep", "list.txt", "--source", "embedded")
    (path,) = Path("results").iterdir()
    assert str(path) in first.stdout
    assert "2 are there already" in arqp("sweep", "list.txt", "--source", "embedded").stderr


def test_other_settings_are_not_taken_for_done():
    arqp(*SWEEP)
    before = Path("r.csv").read_bytes()
    arqp(*SWEEP, "--theta", 0.4)
    assert Path("r.csv").read_bytes().startswith(before)
    assert len(read_csv("r.csv")) == 4


@pytest.mark.parametrize("cut", [1, 5, 200])
def test_a_torn_last_line(cut):
    arqp(*SWEEP, "--seeds", 2)
    whole = without_times("r.csv")
    Path("r.csv").write_bytes(Path("r.csv").read_bytes()[:-cut])
    arqp(*SWEEP, "--seeds", 2)
    assert without_times("r.csv") == whole


def test_resuming_a_table_that_a_spreadsheet_saved():
    arqp(*SWEEP)
    rows, saved = (
        without_times("r.csv"),
        Path("r.csv").read_text().replace("\n", "\r\n").encode("utf-16"),
    )
    Path("r.csv").write_bytes(saved)
    with pytest.warns(UserWarning, match="original"):
        arqp(*SWEEP)
    assert (without_times("r.csv"), Path("r.csv.1.bak").read_bytes()) == (rows, saved)


@pytest.mark.parametrize(("sign", "status"), [(signal.SIGINT, 130), (signal.SIGKILL, -9)])
def test_a_stopped_sweep_leaves_no_worker_and_resumes(sign, status):
    words = [*SWEEP, "--seeds", "150", "--jobs", "2"]
    with subprocess.Popen([*ARQP, *words], stderr=subprocess.PIPE, start_new_session=True) as sweep:
        wait_until(rows_written(5))
        children = psutil.Process(sweep.pid).children(recursive=True)
        (os.killpg if sign == signal.SIGINT else os.kill)(sweep.pid, sign)
        assert b"Traceback" not in sweep.communicate(timeout=60)[1]
    assert sweep.returncode == status
    wait_until(lambda: not any(map(alive, children)))
    kept = Path("r.csv").read_bytes()
    arqp(*words)
    rows = read_csv("r.csv")
    assert Path("r.csv").read_bytes().startswith(kept)
    assert len({(row["problem"], row["seed"]) for row in rows}) == len(rows) == 300
    assert {row["status"] for row in rows} == {"converged"}


@pytest.mark.parametrize(
    ("fault", "status", "words"),
    [
        ("os.kill(os.getpid(), signal.SIGSEGV)", "crashed", "SIGSEGV"),
        ("ctypes.CDLL(None).exit(0)", "crashed", "Fortran STOP"),
        ("raise MemoryError", "crashed", "MemoryError"),
        ("held = np.ones(10**8); time.sleep(60)", "crashed", "memory"),
        ("ctypes.PyDLL(None).sleep(100)", "time_limit", "by force"),
    ],
)
def test_a_fault_costs_one_run(fault, status, words):
    Path("model.py").write_text(
        "import ctypes, os, signal, time, numpy as np\n"
        "def fun(x):\n"
        "    if not os.path.exists('once'):\n"
        "        open('once', 'w').close()\n"
        f"        {fault}\n"
        "    return x @ x\n"
        "problem = dict(fun=fun, x0=[1.0], jac=lambda x: 2 * x, hess=lambda x: 2.0)\n"
    )
    limit = 1 if status == "time_limit" else 100
    flags = (
        "--seeds",
        3,
        "--jobs",
        1,
        "--time-limit",
        limit,
        "--memory-limit",
        0.5,
        "--out",
        "r.csv",
    )
    arqp("sweep", "model.py:problem", *flags)
    first, *others = sorted(read_csv("r.csv"), key=lambda row: row["seed"])
    assert (first["status"], words in first["message"]) == (status, True)
    assert [row["status"] for row in others] == ["converged"] * 2


def test_a_problem_that_cannot_be_built_is_a_row():
    Path("list.txt").write_text("POWELLSG N=5\nBEALE\n")
    arqp(*SWEEP)
    assert sorted(row["status"] for row in read_csv("r.csv")) == ["converged", "load_error"]


def test_two_sweeps_cannot_share_a_file():
    with TableWriter(Path("r.csv")):
        assert "another arqp is writing" in arqp(*SWEEP, status=2).stderr


def test_a_full_disk():
    def shrink():
        resource.setrlimit(resource.RLIMIT_FSIZE, (4000, 4000))

    done = process(*SWEEP, "--seeds", 10, preexec_fn=shrink)
    assert (done.returncode, "disk is full" in done.stderr) == (2, True)
    assert Path("r.csv").read_bytes().endswith(b"\n")
    arqp(*SWEEP, "--seeds", 10)
    assert len(read_csv("r.csv")) == 20


def test_every_bad_name_is_reported_before_any_run():
    Path("list.txt").write_text("ROSENBR\nROSENBRR\nHS71\nGENROSE M=3\n")
    errors = arqp(*SWEEP, status=2).stderr
    assert all(f"list.txt, line {line}" in errors for line in (2, 3, 4))
    assert not Path("r.csv").exists()


def test_a_grid_past_the_limit():
    assert "limit is 1,000,000" in arqp(*SWEEP, "--seeds", 10**12, status=2).stderr


def test_repeated_starts_make_a_grid():
    Path("a.txt").write_text("0 0")
    Path("b.txt").write_text("2 2")
    starts = ["--x0", "a.txt", "--x0", "b.txt", "--x0", "a.txt"]
    arqp("sweep", "ROSENBR", *SWEEP[2:], *starts, "--jobs", 1)
    assert sorted(float(row["f0"]) for row in read_csv("r.csv")) == pytest.approx([1, 401])
    assert "--x0 is given with different" in arqp("solve", "ROSENBR", *starts, status=2).stderr
    assert solved("ROSENBR", *starts[2:4] * 2)["f0"] == pytest.approx(401)


def test_repeated_sources_and_parameters_make_a_grid(monkeypatch):
    monkeypatch.setenv("MASTSIF", ".")
    Path("GENROSE.SIF").write_bytes((DATA / "CHAIN.SIF").read_bytes())
    sizes = ["--param", "N=3", "--param", "N=5"]
    arqp("sweep", "GENROSE", *SWEEP[2:], "--source", "sif", *sizes, "--jobs", 1)
    found = sorted((row["source"], row["n"]) for row in read_csv("r.csv"))
    assert found == [("embedded", "3"), ("embedded", "5"), ("sif", "3"), ("sif", "5")]


def sweep_whose_workers_die(times):
    Path("sitecustomize.py").write_text(
        "import os, sys\n"
        "if '--process-name' in sys.argv:\n"
        "    with open('deaths', 'a') as file:\n"
        "        count = file.write('x') and file.tell()\n"
        f"    if count <= {times}:\n"
        "        os.kill(os.getpid(), 9)\n"
    )
    path = os.pathsep.join([os.getcwd(), str(ROOT)])
    return process(*SWEEP, "--jobs", 1, env=os.environ | {"PYTHONPATH": path})


def test_a_worker_that_dies_before_its_first_run_costs_none():
    done = sweep_whose_workers_die(1)
    assert (done.returncode, Path("deaths").read_text()) == (0, "xx"), done.stderr
    assert [row["status"] for row in read_csv("r.csv")] == ["converged"] * 2


def test_workers_that_never_start():
    done = sweep_whose_workers_die(1000)
    assert (done.returncode, "Traceback" in done.stderr) == (2, False)
    assert "before they take a task: the worker was killed" in done.stderr
    assert not read_csv("r.csv")


@pytest.fixture
def cluster():
    """The address, and the processes: a scheduler and two workers, in a folder of their own."""
    distributed = pytest.importorskip("distributed", reason="the dask extra is not installed")
    Path("cluster").mkdir()
    shared = ["--scheduler-file", "cluster.json", "--host", "127.0.0.1", "--no-dashboard"]
    shared += ["--dashboard-address", "127.0.0.1:0"]

    def dask(*words):
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        command = [sys.executable, "-m", "dask", *words, *shared]
        return subprocess.Popen(command, cwd="cluster", **quiet)

    started = [dask("scheduler", "--port", "0")]
    started += [dask("worker", "--nthreads", "1", "--no-nanny") for _ in range(2)]
    try:
        with distributed.Client(scheduler_file="cluster/cluster.json", timeout=120) as client:
            client.wait_for_workers(2, timeout=120)
            address = client.scheduler.address
        yield address, started
    finally:
        for child in started:
            child.kill()
            child.wait()


def test_a_dask_cluster_that_loses_a_worker(cluster):
    address, started = cluster
    Path("MINE.SIF").write_bytes((DATA / "CHAIN.SIF").read_bytes())
    Path("model.py").write_text("problem = dict(fun=lambda x: x @ x, x0=[1.0])")
    Path("list.txt").write_text("ROSENBR\nMINE.SIF\nmodel.py:problem\n")
    started.append(subprocess.Popen([*ARQP, *SWEEP, "--seeds", "40", "--scheduler", address]))
    wait_until(rows_written(10))
    started[1].kill()
    assert started[-1].wait(200) == 0
    arqp(*SWEEP, "--seeds", 40, "--out", "local.csv")
    assert without_times("r.csv") == without_times("local.csv")
    assert "load_error" not in {row["status"] for row in read_csv("r.csv")}


def test_a_variant_on_a_dask_cluster(cluster):
    Path("mine.py").write_text(
        "from arqp_cli import Variant\n"
        "from arqp_cli.methods.paper import Paper\n"
        "Paper.next_accuracies = lambda self, accuracies: [a / 50 for a in accuracies]\n"
        "class Mine(Variant):\n"
        "    def __init__(self, factor): self.factor = factor\n"
        "    def next_sigma(self, trial): return self.factor * super().next_sigma(trial)\n"
    )
    own = ["--variant", "mine.py:Mine", "--option", "factor=1", "--option", "factor=2"]
    arqp(*SWEEP, *own, "--scheduler", cluster[0])
    arqp(*SWEEP, "--scheduler", cluster[0])
    arqp(*SWEEP, *own, "--variant", "paper", "--out", "local.csv")
    assert without_times("r.csv") == without_times("local.csv")
    assert [row["status"] for row in read_csv("r.csv")] == ["converged"] * 6


def test_a_lost_scheduler(cluster):
    address, started = cluster
    words = [*ARQP, *SWEEP, "--seeds", "5000", "--scheduler", address]
    started.append(sweep := subprocess.Popen(words, stderr=subprocess.PIPE, text=True))
    wait_until(rows_written(10))
    started[0].kill()
    errors = sweep.communicate(timeout=120)[1]
    assert (sweep.returncode, "Traceback" in errors) == (2, False), errors
    assert "lost the scheduler" in errors
