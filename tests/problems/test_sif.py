import contextlib
import random
import warnings
from pathlib import Path

import numpy as np
import pytest
from conftest import DATA, arqp, read_csv

from arqp_cli import InputError, load_problem, minimize
from arqp_cli.problems.sif.reader import read

TEXT = (DATA / "CHAIN.SIF").read_text()


def chain(x):
    u = x[0] - x[-1]
    bend = 3 * (u**3 if u.real > 0 else u**4 / 2) + np.exp(-(u**2))
    return 4 * np.sum((x[1:] - x[:-1] ** 2 - 1) ** 2) + bend - 1 + x[0] ** 2 + x[0] * x[1] / 2


def loaded(text=TEXT, **params):
    Path("MINE.SIF").write_bytes(text if isinstance(text, bytes) else text.encode())
    return load_problem("MINE.SIF", "sif", params)


@pytest.mark.parametrize("sign", [1, -1])
def test_five_orders_against_the_closed_form(sign):
    problem = loaded(N=7)
    np.testing.assert_array_equal(problem.x0, np.arange(1, 8) / 2)
    x, v = sign * problem.x0 / 2, np.cos(np.arange(7))
    # Cauchy's formula gives the Taylor coefficients along v.
    circle = [chain(x + 0.3 * t * v) for t in np.exp(2j * np.pi * np.arange(64) / 64)]
    expected = np.fft.fft(circle)[:5].real / 64 / 0.3 ** np.arange(5) * [1, 1, 2, 6, 24]
    np.testing.assert_allclose([problem.directional(x, v, k) for k in range(5)], expected, 1e-9)
    assert problem.value(x) == pytest.approx(expected[0])
    assert problem.gradient(x) @ v == pytest.approx(expected[1])
    assert v @ problem.hessian(x) @ v == pytest.approx(expected[2])
    assert problem.tensor(x, 3) @ v @ v @ v == pytest.approx(expected[3])


def test_a_third_order_proof():
    assert minimize(loaded(), q=3, eps=1e-4).certificate == "proved"


@pytest.mark.parametrize(
    "saved",
    [
        TEXT.replace("\n", "\r\n").encode(),
        TEXT.replace("\n", "  \t\n").encode(),
        TEXT.replace(" F" + " " * 22, " F\t\t\t").encode(),
        TEXT.encode("utf-8-sig"),
        TEXT.encode("utf-16"),
        TEXT.rstrip().encode(),
    ],
    ids=["crlf", "blanks", "tabs", "bom", "utf-16", "no last line end"],
)
def test_as_editors_save_it(saved):
    problem = loaded(saved)
    assert problem.value(problem.x0) == pytest.approx(chain(problem.x0))


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("VARIABLES", "FREE FORMAT\nVARIABLES", r"line \d+: the free form"),
        (" N  REST", " E  REST", r"line \d+: .*constraint"),
        ("V ** 2", "MYSUB( V )", r"line \d+: .*MYSUB"),
        ("V ** 2", "__import__('os')", r"line \d+: "),
        ("V ** 2", "( V ** 2", r"line \d+: "),
        ("0.25", "abcd", r"line \d+: field 4"),
        ("X(N)", "X(M)", r"line \d+: .*M"),
        ("4              $", "2000000000     $", "building it needs about .* GB"),
    ],
)
def test_a_fault_names_its_line_and_cause(old, new, words):
    with pytest.raises(InputError, match=words):
        loaded(TEXT.replace(old, new))


@pytest.mark.parametrize("seed", range(8))
def test_a_damaged_file_is_read_or_refused(seed):
    rng, outcomes = random.Random(seed), 0
    for _ in range(150):
        lines = TEXT.splitlines()
        for _ in range(rng.randint(1, 3)):
            i, j, k = rng.randrange(len(lines)), rng.randrange(len(lines)), rng.randrange(45)
            word = rng.choice([*"()*/-.,'$ 09XZE\0é", "**", "1D400", "I", "ND", "X(I)"])
            spliced = lines[i][:k] + word + lines[i][k + len(word) :]
            lines[i] = rng.choice(["", lines[j], lines[i][:k], spliced, spliced])
        with warnings.catch_warnings(action="ignore"), contextlib.suppress(InputError):
            outcomes += len(read("\n".join(lines).encode(), {}).x0) > 0
    assert 0 < outcomes < 150


def test_an_edit_is_never_answered_with_old_results():
    Path("list.txt").write_text("MINE.SIF N=3")
    for scale in "0.25", "0.50":
        Path("MINE.SIF").write_text(TEXT.replace("0.25", scale))
        output = arqp("sweep", "list.txt", "--out", "r.csv", "--jobs", 1, "--source", "sif")
    first, second = read_csv("r.csv")
    assert first["f0"] != second["f0"]
    assert "stale" in output.stderr


def test_a_local_file_is_not_replaced_by_the_problem_of_its_name():
    assert load_problem("ROSENBR.SIF").n == 2
    Path("ROSENBR.SIF").write_text(TEXT)
    assert load_problem("ROSENBR.SIF").n == 4


def test_names_are_found_in_mastsif(monkeypatch):
    monkeypatch.setenv("MASTSIF", str(DATA))
    assert load_problem("chain", "sif", {"N": 9}).n == 9
    assert "OUR2-AN-V-0" in arqp("info", "CHAIN", "--source", "sif").stdout
