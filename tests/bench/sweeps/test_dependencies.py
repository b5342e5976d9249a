"""A row depends on the user's files that its run read, and names them without the user's name."""

import os
import shutil
from pathlib import Path

import numpy as np
import pytest
from conftest import DATA, arqp, process, read_csv

FIT = "\nproblem = {'residuals': lambda x: x[0] - y, 'x0': [0.0]}\n"
# A name that is computed shows only when its file is opened.
READERS = {
    "data": ("import numpy as np\ny = np.loadtxt('DATA.TXT'.lower())", "data.txt", "{} {}"),
    "module": (
        "import sys\nsys.path.append('lib')\nfrom far import y",
        "lib/far.py",
        "import numpy\ny = numpy.array([{}, {}])",
    ),
    "data of a module": ("from loaded import y", "data.txt", "{} {}"),
    "mapped": (
        "import numpy as np\ny = np.loadtxt([bytes(np.memmap('DATA.TXT'.lower()))])",
        "data.txt",
        "{} {}",
    ),
    "cached by a module": ("import near\ny = near.load('DATA.TXT'.lower())", "data.txt", "{} {}"),
    "program": (
        "import subprocess, numpy as np\n"
        "y = np.array(subprocess.check_output('cat data.txt', shell=True).split(), float)",
        "data.txt",
        "{} {}",
    ),
}


def sweep(*words):
    return arqp("sweep", *words, "--out", "t.csv", "--jobs", 1).stderr


def costs():
    return [round(float(row["f"]), 6) for row in read_csv("t.csv")]


@pytest.mark.parametrize(("code", "file", "form"), READERS.values(), ids=READERS)
def test_every_row_is_stale_after_an_input_changes(code, file, form):
    Path("lib").mkdir()
    Path("near.py").write_text("import functools, numpy as np\nload = functools.cache(np.loadtxt)")
    Path("loaded.py").write_text("import numpy as np\ny = np.loadtxt('DATA.TXT'.lower())")
    Path("model.py").write_text(code + FIT)
    for data in (1, 3), (1, 3), (10, 30):
        Path(file).write_text(form.format(*data))
        said = sweep("model.py:problem", "--seeds", 2)
    assert costs() == [1, 1, 100, 100] and f"{file} has changed" in said
    with pytest.warns(UserWarning, match=f"2 stale rows .* {file}"):
        arqp("report", "t.csv", "--out", "r.html")


def test_a_file_that_compiled_code_opens():
    h5py = pytest.importorskip("h5py")
    Path("model.py").write_text("import h5py\ny = h5py.File('data.h5')['y'][:]" + FIT)
    for data in (1, 3), (10, 30):
        with h5py.File("data.h5", "w") as file:
            file["y"] = data
        sweep("model.py:problem")
    assert costs() == [1, 100]


def test_only_the_rows_that_read_a_file_depend_on_it():
    Path("model.py").write_text(
        "import numpy as np\n"
        "def problem(k):\n"
        "    y = np.loadtxt(f'data{k}.txt')\n"
        "    return {'residuals': lambda x: x[0] - y, 'x0': [0.0]}"
    )
    Path("data2.txt").write_text("2 6")
    for data in "1 3", "10 30":
        Path("data1.txt").write_text(data)
        sweep("model.py:problem", "--param", "k=1|2")
    assert costs() == [1, 4, 100]


def test_rows_stay_short_where_a_module_reads_a_file_for_each():
    Path("loader.py").write_text("import numpy as np\nload = lambda k: np.loadtxt(f'data{k}.txt')")
    Path("model.py").write_text(
        "from loader import load\n"
        "problem = lambda k: {'residuals': lambda x: x[0] - load(k), 'x0': [0.0]}"
    )
    for k in range(80):
        np.savetxt(f"data{k}.txt", [0, k])
    sweep("model.py:problem", "--param", "k=" + "|".join(map(str, range(80))))
    for row in read_csv("t.csv"):
        assert f"data{row['params'][2:]}.txt=" in row["files"] and row["files"].count("=") < 40


def test_what_a_run_writes_is_no_input():
    Path("model.py").write_text(
        "import os, subprocess\n"
        "def f(x):\n"
        "    with open('in.txt', 'w') as file, open('log.txt', 'a') as log:\n"
        "        print(x[0], file=file), print(x, file=log)\n"
        "    open('state.txt').read(), open('draft', 'w'), os.replace('draft', 'state.txt')\n"
        "    open('count.txt', 'r+').write(str(x))\n"
        "    subprocess.run('cp in.txt out.txt; date +%N >> dates.txt', shell=True)\n"
        "    return (float(open('out.txt').read()) - 1) ** 2\n"
        "problem = {'fun': f, 'x0': [0.0]}\n"
        "if __name__ == '__main__':\n"
        "    print(open('t.csv').read())"
    )
    Path("state.txt").touch(), Path("count.txt").touch()
    for seeds in 1, 3, 3:
        said = sweep("model.py:problem", "--oracle", "secant", "--seeds", seeds)
    assert "3 are there already" in said
    assert {row["files"].partition("=")[0] for row in read_csv("t.csv")} == {"model.py"}


def test_a_solver_s_files_count_and_so_do_those_of_a_row_from_solve():
    Path("mine.py").write_text(
        "def solve(fun, x0, **_):\n    return x0 * 0 + float(open('X.TXT'.lower()).read())"
    )
    words = "ROSENBR", "--source", "embedded", "--solver", "mine.py:solve", "--time-limit", 600
    Path("x.txt").write_text("1")
    os.utime("x.txt", (0, 0))
    arqp("solve", *words, "--out", "t.csv")
    assert "1 are there already" in sweep(*words)
    Path("x.txt").write_text("0")
    sweep(*words)
    assert costs() == [0, 1]


def test_a_model_may_change_the_directory():
    Path("sub").mkdir()
    Path("sub/data.txt").write_text("1 3")
    Path("sub/model.py").write_text(
        "import os, numpy as np\nos.chdir(os.path.dirname(__file__))\ny = np.loadtxt('data.txt')"
        + FIT
    )
    sweep(f"{Path('sub/model.py').absolute()}:problem", "--seeds", 2)
    assert process("solve", "sub/model.py:problem", "--out", "t.csv").returncode == 0
    assert costs() == [1, 1, 1] and "sub/data.txt=" in read_csv("t.csv")[1]["files"]


@pytest.mark.parametrize("folder", ["home/alice", "work"])
def test_no_output_holds_the_user_s_name(folder, tmp_path, monkeypatch):
    home, scratch = tmp_path / "home" / "alice", tmp_path / "scratch" / "alice"
    for each in home, scratch, tmp_path / "work":
        each.mkdir(parents=True)
    monkeypatch.setenv("HOME", str(home))
    monkeypatch.setenv("LOGNAME", "alice")
    monkeypatch.chdir(tmp_path / folder)
    shutil.copy(DATA / "CHAIN.SIF", home)
    (scratch / "data.txt").write_text("1 3")
    (home / "model.py").write_text(
        f"import numpy as np\ny = np.loadtxt({str(scratch / 'data.txt')!r}){FIT}"
        f"broken = lambda: open({str(home / 'none.txt')!r})"
    )
    (home / "mine.py").write_text(
        "from arqp_cli import Variant\nclass Mine(Variant):\n    def __init__(self, log): pass"
    )
    (home / "study.txt").write_text("model.py:problem\nmodel.py:broken\nCHAIN.SIF\n")
    words = [home / "study.txt", "--histories", Path("h").absolute(), "--variant", "lean"]
    words += ["--variant", f"{home}/mine.py:Mine", "--option", f"log={home}/log.txt"]
    sweep(*words)
    assert "6 are there already" in sweep(*words)
    assert [row["status"] for row in read_csv("t.csv")].count("load_error") == 2
    next(Path("h").iterdir()).unlink()
    outputs = "--out", "out/r.html", "--export", "out", "--format", "tex", "--format", "svg"
    arqp("report", Path("t.csv").absolute(), "--histories", Path("h").absolute(), *outputs)
    for path in Path("t.csv"), *Path("h").iterdir(), *Path("out").rglob("*.*"):
        text = path.read_text(encoding="utf-8")
        assert "alice" not in text and str(tmp_path) not in text, path
    (scratch / "data.txt").write_text("10 30")
    assert "$USER/data.txt has changed" in sweep(*words)


def test_rows_with_absolute_paths_resume_and_are_reported_without_them(tmp_path, monkeypatch):
    """Up to version 0.7, a table held each path as it was given."""
    Path("model.py").write_text("y = 1.0" + FIT)
    Path("mine.py").write_text("from arqp_cli import Variant")
    words = f"{tmp_path}/model.py:problem", "--variant", f"{tmp_path}/mine.py:Variant"
    with monkeypatch.context() as earlier:
        earlier.setattr("arqp_cli.bench.files.lists.portable", str)
        earlier.setattr("arqp_cli.cli.options.portable", str)
        sweep(*words)
    assert read_csv("t.csv")[0]["problem"] == words[0]
    assert "1 are there already" in sweep(*words, "--seeds", 2)
    arqp("report", "t.csv", "--out", "r.html")
    page = Path("r.html").read_text(encoding="utf-8")
    assert "2 runs on 1 problem" in page and str(tmp_path) not in page
    sweep(*words, "--seeds", 2, "--retry", "converged,settled")
    assert [row["problem"] for row in read_csv("t.csv")] == ["model.py:problem"] * 2


def test_a_file_that_changes_during_a_run_makes_its_row_stale():
    Path("data.txt").write_text("1 3")
    Path("model.py").write_text(
        "import os, numpy as np\ny = np.loadtxt('data.txt')\n"
        "os.system('echo 10 30 > data.txt' * bool(y[0] == 1))" + FIT
    )
    for _ in range(3):
        sweep("model.py:problem")
    assert costs() == [1, 100]
