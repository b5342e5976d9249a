import importlib.util
import json
import subprocess
import sys
from pathlib import Path

import pytest
from conftest import DATA, arqp, process, read_csv, solved

PROMISED = """format version problem params n source solver variant oracle noise seed p q omega eps
status message certificate phi delta f grad_norm min_eig iterations successful unsuccessful
accuracy_improving f_evals derivative_evals f_cost derivative_cost accuracies floor_hits sigma_max
exponent iteration_bound audit_violations seconds oracle_seconds"""


def test_the_headline_command(tmp_path):
    done = process("solve", "rosenbr", "--p", 3, "--q", 2, "--omega", 0.05, "--source", "embedded")
    assert done.returncode == 0
    assert "converged" in done.stdout and "proved" in done.stdout
    assert "\x1b" not in done.stdout + done.stderr
    assert not list(tmp_path.iterdir())


def test_json_table_trace_and_plot_agree():
    row = solved("ROSENBR", "--q", 2, "--out", "r.csv", "--trace", "t.csv", "--plot", "run.png")
    (stored,) = read_csv("r.csv")
    assert set(PROMISED.split()) <= stored.keys() == row.keys() - {"x", "active_mask"}
    assert (int(stored["f_evals"]), float(stored["f"])) == (row["f_evals"], row["f"])
    assert row["min_eig"] == pytest.approx(0.39936, rel=1e-3)
    assert (row["exponent"], row["phi"][0] <= 1e-5 * row["delta"][0]) == (3, True)
    kinds = [line["kind"] for line in read_csv("t.csv")]
    assert all(kinds.count(kind) == row[kind] for kind in ("successful", "accuracy_improving"))
    assert Path("run.png").read_bytes().startswith(b"\x89PNG")


def test_an_exact_value_costs_one():
    row = solved("BEALE", "--oracle", "exact", "--p", 3)
    assert (row["f_cost"], row["derivative_cost"]) == (row["f_evals"], 3 * row["derivative_evals"])


def test_no_convergence_exits_with_1_and_strict_json():
    Path("x0.txt").write_text("1e200 1e200")
    row = solved("ROSENBR", "--x0", "x0.txt", status=1)
    assert (row["status"], row["f"], row["certificate"]) == ("evaluation_error", None, "")


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("solve ROSENBROK", "did you mean ROSENBR"),
        ("solve ROSENBR --omega 0.3", "(0, 1/6)"),
        ("solve ROSENBR --eps 2", "0 < ε < 1"),
        ("solve ROSENBR --eps a,b", "not a list of numbers"),
        ("solve ROSENBR --seed -1", "seed must be"),
        ("solve ROSENBR --param N", "NAME=VALUE"),
        ("solve ROSENBR --x0 none.txt", "none.txt: No such file"),
        ("solve ROSENBR --plot run.doc", ".pdf, .svg or .png"),
        ("solve ROSENBR --out precious.txt", "left as it is"),
        ("solve ROSENBR --trace precious.txt", "left as it is"),
        ("solve ROSENBR --out precious.txt/a.csv", "cannot write"),
        ("solve none.py:problem", "no such file"),
        ("sweep none.txt", "No such file"),
        ("report precious.txt", "not a result table"),
        ("complexity", "either"),
        ("complexity --worst-case --q 3", "q = 1 and 2"),
        ("complexity --worst-case --eps 1e-9", "limit"),
    ],
)
def test_bad_input_exits_with_2_and_loses_nothing(words, cause):
    Path("precious.txt").write_text("my thesis\n")
    result = arqp(*words.split(), status=2)
    assert cause in result.stderr
    assert (result.stdout, Path("precious.txt").read_text()) == ("", "my thesis\n")


def test_list_info_and_doctor():
    assert len(arqp("list", "--source", "embedded", "--names").stdout.split()) == 248
    assert (
        arqp("list", "rosenbr*", "--source", "embedded", "--names").stdout == "ROSENBR\nROSENBRTU\n"
    )
    assert "MONKEY50" in arqp("list", "--kind", "example").stdout
    facts = json.loads(
        arqp("info", "cragglvy", "--source", "embedded", "--param", "M=7", "--json").stdout
    )
    assert (facts["n"], facts["params"], facts["classification"]) == (16, {"M": 7}, "OUR2-AY-V-0")
    assert "constrained" in arqp("info", "HS71").stdout
    assert json.loads(arqp("doctor", "--json").stdout)["embedded"]["works"]


def test_the_users_own_problem():
    Path("model.py").write_text(
        "import numpy as np\n"
        "print('noise on standard output')\n"
        "def problem(N=2):\n"
        "    return {'fun': lambda x: ((x - 3) ** 2).sum(), 'x0': np.zeros(N)}\n"
        "faulty = {'fun': lambda x: 1 / 0, 'x0': [1]}\n"
        "bounded = {'fun': sum, 'x0': [1], 'bounds': [(0, 1)]}\n"
    )
    assert solved("model.py:problem", "--param", "N=3")["x"] == pytest.approx([3] * 3, abs=1e-5)
    assert (
        "ZeroDivisionError: division by zero (line 5)"
        in arqp("solve", "model.py:faulty", status=2).stderr
    )
    assert solved("model.py:bounded")["x"] == [0]


def test_ctrl_c_keeps_the_result_so_far():
    Path("model.py").write_text(
        "import signal\n"
        "from scipy.optimize import rosen, rosen_der, rosen_hess\n"
        "calls = []\n"
        "def fun(x):\n"
        "    calls.append(x)\n"
        "    if len(calls) == 9: signal.raise_signal(signal.SIGINT)\n"
        "    return rosen(x)\n"
        "problem = dict(fun=fun, x0=[-1.2, 1], jac=rosen_der, hess=rosen_hess)\n"
    )
    row = solved("model.py:problem", status=130)
    assert row["status"] == "interrupted"
    assert row["f"] < row["f0"]


@pytest.mark.parametrize("solver", ["trust-exact", "galahad-arc", "galahad-tru"])
def test_peers_come_close_to_their_counts_on_fortran(solver):
    if solver != "trust-exact" and importlib.util.find_spec("galahad") is None:
        pytest.skip("the galahad extra is not installed")
    names = "ROSENBR", "BEALE", "BARD", "HELIX"
    Path("list.txt").write_text("\n".join(names))
    assert (
        process(
            "sweep", "list.txt", "--solver", solver, "--source", "embedded", "--out", "r.csv"
        ).returncode
        == 0
    )
    known = {row["problem"]: row for row in read_csv(DATA / "peers.csv") if row["solver"] == solver}
    rows = read_csv("r.csv")
    assert len(rows) == len(names)
    for row in rows:
        assert float(row["grad_norm"]) <= 1e-5
        assert int(row["f_evals"]) == pytest.approx(int(known[row["problem"]]["f_evals"]), abs=2)
        expected = int(known[row["problem"]]["gradient_evals"])
        assert int(row["d1_evals"]) == pytest.approx(expected, abs=2)


def test_help_loads_no_numerics():
    code = (
        "import sys; from arqp_cli.cli.main import arqp\n"
        "for words in [], ['sweep']: arqp([*words, '--help'], standalone_mode=False)\n"
        "sys.exit(bool({'numpy', 'scipy', 'matplotlib'} & sys.modules.keys()))"
    )
    assert subprocess.run([sys.executable, "-c", code], capture_output=True).returncode == 0


@pytest.mark.parametrize("flag", ["--omega", "--memory-limit"])
def test_nan_is_refused(flag):
    assert "nan" in arqp("sweep", "ROSENBR", flag, "nan", status=2).stderr.lower()


def test_a_flag_without_effect_is_warned_of():
    flags = "--source", "embedded", "--oracle", "exact", "--noise", "adversarial"
    output = process("solve", "ROSENBR", *flags)
    assert (output.returncode, "--noise has no effect" in output.stderr) == (0, True)


@pytest.mark.parametrize("command", ["solve", "complexity"])
def test_only_a_sweep_takes_a_flag_with_two_values(command):
    errors = arqp(command, "ROSENBR", "--p", 2, "--p", 3, status=2).stderr
    assert "--p is given with different values" in errors


def test_list_by_class_and_size():
    words = "--source", "embedded", "--class", "SUR2", "--max-n", 2, "--names"
    names = arqp("list", *words).stdout.split()
    assert ("ROSENBR" in names, "HELIX" in names, "DENSCHNA" in names) == (True, False, False)


@pytest.mark.parametrize("source", ["embedded", "sif"])
def test_list_leaves_fixed_variables_out_of_n(source, monkeypatch):
    monkeypatch.setenv("MASTSIF", ".")
    Path("BOX2.SIF").write_text(
        "NAME          BOX2\n*   classification SXR2-AN-3-0\nVARIABLES\n    X\n    Y\n    Z\n"
        "GROUPS\n N  G         X         1.0\n"
        "BOUNDS\n FX BOX2      Z         1.0\nENDATA\n"
    )
    words = "list", "BOX2", "--source", source, "--kind", "bounded"
    assert [row["n"] for row in json.loads(arqp(*words, "--json").stdout)] == [2]
    assert arqp(*words, "--names", "--max-n", 2).stdout == "BOX2\n"
    assert not arqp(*words, "--names", "--min-n", 3).stdout


@pytest.mark.parametrize(
    ("name", "twin"), [("MISRA1A", "MISRA1ALS"), ("BEALENE", "BEALE"), ("YATP1CNE", "YATP1CLS")]
)
def test_a_refused_problem_names_its_least_squares_form(name, twin):
    words = name, "--source", "embedded"
    assert f"; {twin} is its least-squares form" in arqp("solve", *words, status=2).stderr
    assert json.loads(arqp("info", *words, "--json").stdout)["least_squares_form"] == twin
    assert "least-squares" not in arqp("solve", "HS71", status=2).stderr
