"""Requests that are too large, names with marks in them, and damaged surroundings."""

import os
import subprocess
import xml.dom.minidom
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from conftest import ARQP, DATA, arqp, process, read_csv
from hypothesis import given
from hypothesis import strategies as st

from arqp_cli import InputError, load_problem
from arqp_cli.bench.files.lists import targets_of
from arqp_cli.bench.files.starts import read_start
from arqp_cli.support.text import decoded

MODEL = "problem = dict(fun=lambda x: x @ x, x0=[1.0])"
WIDE = """\
NAME          WIDE
 IE N                   4              $-PARAMETER
VARIABLES
 DO I         1                        N
 X  X(I)
 ND
GROUPS
 DO I         1                        N
{inner}
 ND
ENDATA
"""
FLAT = " XN G(I)      X(I)      1.0"
TRIANGLE = " DO J         1                        I\n XN G(I)      X(J)      1.0"


@pytest.mark.parametrize(("inner", "n"), [(FLAT, 15_000_000), (TRIANGLE, 15_000), (FLAT, 10**30)])
def test_a_sif_size_that_cannot_fit_is_refused_before_it_is_built(inner, n, monkeypatch):
    monkeypatch.setattr("arqp_cli.support.limits.free_memory", lambda: 4e9)
    Path("WIDE.SIF").write_text(WIDE.format(inner=inner))
    assert load_problem("WIDE.SIF", params={"N": 30}).n == 30
    monkeypatch.setattr("arqp_cli.problems.sif.data.Interpreter", None)
    with pytest.raises(InputError, match=r"needs about .* GB"):
        load_problem("WIDE.SIF", params={"N": n})


def test_loops_that_store_nothing_have_a_limit_too():
    Path("WIDE.SIF").write_text(
        "NAME          WIDE\n IE N                   100000\n"
        " DO I         1                        N\n DO J         1                        N\n"
        " IA K         J         1\n ND\nVARIABLES\n    X\nENDATA\n"
    )
    with pytest.raises(InputError, match="its loops would run more than"):
        load_problem("WIDE.SIF")


@pytest.mark.parametrize(("lines", "flags"), [(2000, []), (2, ["--seeds", 1000])])
def test_too_many_runs_are_refused_before_a_name_is_looked_up(lines, flags):
    values = "|".join(map(str, range(100)))
    Path("l.txt").write_text("".join(f"NO{j} N={values} M={values}\n" for j in range(lines)))
    assert "the limit is 1,000,000" in arqp("sweep", "l.txt", *flags, status=2).stderr


@pytest.mark.parametrize("filler", [" ", "\t", "\r", "'", "0"])
def test_a_long_line_is_read_to_its_end(filler):
    Path("l.txt").write_text("ROSENBR " + filler * 200_000 + "NOSUCH\n")
    assert "unknown problem" in arqp("sweep", "l.txt", "--source", "embedded", status=2).stderr


@pytest.mark.parametrize(
    ("line", "cause"), [("0.5\n", "has 100000 numbers"), ("k,0.5\n", "has over 1,020 numbers")]
)
def test_a_long_start_of_the_wrong_size_is_not_parsed(line, cause, monkeypatch):
    monkeypatch.setattr("arqp_cli.bench.files.starts.values_only", None)
    Path("x.txt").write_text(line * 100_000)
    with pytest.raises(InputError, match=cause):
        read_start(Path("x.txt"), 2)
    np.save("x.npy", np.zeros(100_000))
    with pytest.raises(InputError, match="has 100000 numbers"):
        read_start(Path("x.npy"), 2)


@pytest.mark.parametrize("folder", ["o'neil", "r#2", "a b", "a,b;c", "n=1", "it's #1", "“x”"])
@pytest.mark.parametrize("name", ["m.py:problem", "CHAIN.SIF"])
def test_a_path_may_hold_any_mark(folder, name):
    Path(folder).mkdir()
    Path(folder, "m.py").write_text(MODEL)
    Path(folder, "CHAIN.SIF").write_bytes((DATA / "CHAIN.SIF").read_bytes())
    path = f"{folder}/{name}"
    lines = [f'"{path}" N=3  # a remark', f'problem,N,params\n"{path}",,N=3'] * ("“" not in path)
    lines += [f"{path} N=3 # it's plain"] * (folder in ("o'neil", "r#2", "n=1"))
    ways = [[path, "N=3"]]
    for i, line in enumerate(lines):
        Path(f"{i}.txt").write_text(line, encoding="utf-8")
        ways.append([f"{i}.txt"])
    for words in ways:
        assert [each.label for each in targets_of(words, "auto", {}, False)] == [f"{path} N=3"]


def test_control_characters_reach_no_terminal_and_break_no_figure():
    name = "x\x1b]0;title\x07\x9b\u202e"
    for file, status in ("a.csv", "converged"), ("b.csv", "failed"):
        rows = f"{name},{name},{status},5,1\n{name},other,{status},7,1\n"
        Path(file).write_text(f"problem,solver,status,nfev,{name}\n{rows}", encoding="utf-8")
    Path("m.py").write_text(f"import warnings\nwarnings.warn({name!r})\nraise ValueError({name!r})")
    exports = "--export", "x", "--format", "svg", "--label", f"other=y{name}"
    for words in (
        ("compare", "a.csv", "b.csv"),
        ("report", "a.csv", "--out", "r.html", *exports),
        ("solve", "m.py:problem"),
        ("sweep", "m.py:problem"),
    ):
        done = process(*words)
        assert not set(done.stdout + done.stderr) & set("\x1b\x07\x9b\u202e"), words
        assert "Traceback" not in done.stderr
    assert r"x\x1b]0;title" in xml.dom.minidom.parse("x/performance-nfev.svg").toxml()


@given(st.text(st.characters(exclude_categories=["Cc", "Cs"], exclude_characters="\ufeff")))
def test_utf_8_is_never_taken_for_anything_else(name):
    text = f"problem,status\n{name},converged\n"
    assert decoded(text.encode())[0] == text


def test_an_out_file_with_a_long_first_line_is_left_as_it_is():
    Path("o.csv").write_text(content := '{"a":"' + "x" * 2_000_000 + '"}')
    errors = arqp("sweep", "ROSENBR", "--source", "embedded", "--out", "o.csv", status=2).stderr
    assert "not a result table" in errors and Path("o.csv").read_text() == content


def test_a_cache_entry_with_any_flipped_bit_is_built_again(monkeypatch):
    monkeypatch.setenv("ARQP_CACHE", "cache")
    load_problem("ROSENBR", "embedded")
    (entry,) = Path("cache").rglob("*.npz")
    whole = entry.read_bytes()
    directory = whole.index(b"PK\x01\x02")
    for place in 0, 200, *range(directory, directory + 60, 2), len(whole) - 1:
        damaged = whole[:place] + bytes([whole[place] ^ 16]) + whole[place + 1 :]
        entry.write_bytes(damaged)
        assert load_problem("ROSENBR", "embedded").value([-1.2, 1]) == pytest.approx(24.2)
        assert entry.read_bytes() != damaged


@pytest.mark.parametrize("closing", [">&-", "2>&-", "<&- >&- 2>&-"])
@pytest.mark.parametrize("command", ["solve", "sweep"])
def test_a_closed_stream_does_not_stop_the_work(command, closing):
    words = *ARQP, command, "ROSENBR", "--source", "embedded", "--out", "r.csv"
    assert subprocess.run(["sh", "-c", f'"$@" {closing}', "sh", *words]).returncode == 0
    assert [row["status"] for row in read_csv("r.csv")] == ["converged"]


@pytest.mark.parametrize("command", ["solve", "sweep"])
def test_nor_does_a_reader_that_has_gone(command):
    reader, writer = os.pipe()
    os.close(reader)
    words = *ARQP, command, "ROSENBR", "--source", "embedded", "--out", "r.csv"
    done = subprocess.run(words, stdout=writer, stderr=writer)
    os.close(writer)
    assert (done.returncode, len(read_csv("r.csv"))) == (0, 1)


@pytest.mark.parametrize("suffix", ["png", "pdf", "svg"])
def test_the_user_s_own_figure_is_not_replaced(suffix):
    with plt.style.context(["seaborn-v0_8-colorblind", {"pdf.fonttype": 42}]):
        figure = plt.Figure()
        figure.subplots().set(title="Written by arqp", ylabel="share of problems solved")
        figure.axes[0].plot([1, 2, 3], [2, 1, 4])
        figure.savefig(path := Path(f"mine.{suffix}"), dpi=150)
    before, words = path.read_bytes(), ("solve", "ROSENBR", "--source", "embedded", "--plot", path)
    assert "--force" in arqp(*words, status=2).stderr and path.read_bytes() == before
    arqp(*words, "--force")
    arqp(*words)


def test_a_folder_of_histories_that_cannot_be_written_costs_no_run():
    Path("m.py").write_text(f"open('ran', 'w')\n{MODEL}")
    errors = arqp("sweep", "m.py:problem", "--histories", "m.py/h", status=2).stderr
    assert "cannot write m.py/h" in errors and not Path("ran").exists()


def test_a_warning_names_its_sif_file(monkeypatch):
    monkeypatch.setenv("ARQP_CACHE", "cache")
    Path("WIDE.SIF").write_text(WIDE.format(inner=" XN G(I)      X(I)     -1.0"))
    with pytest.warns(UserWarning, match=r"^WIDE.SIF: line 9: -1.0 lies partly") as caught:
        load_problem("WIDE.SIF")
    assert len(caught) == 1
