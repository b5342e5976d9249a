import json
import os
import shutil
import subprocess
import sys
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from conftest import DATA, arqp, process, solved
from forms import FORMS, X0, Tally, essence
from scipy import sparse
from scipy.optimize import rosen, rosen_der, rosen_hess
from scipy.sparse.linalg import aslinearoperator

from arqp_cli import InputError, minimize
from arqp_cli.evaluation.calls import Call, from_plain, to_plain
from arqp_cli.evaluation.journal import Journal
from arqp_cli.taylor.region import FREE

FILE = Path("fit.journal")
MODEL = """
import os, signal
from scipy.optimize import rosen

def fun(x):
    with open("calls", "a") as file:
        file.write(".")
    if os.path.getsize("calls") in (30, 70):
        os.kill(os.getpid(), signal.SIGKILL)
    return rosen(x)

problem = {"fun": fun, "x0": [-1.2, 1.0]}

if __name__ == "__main__":
    import json, arqp_cli
    print(json.dumps({"x": list(arqp_cli.minimize(**problem, journal="fit.journal").x)}))
"""


@pytest.fixture(autouse=True)
def without_waiting_for_the_disk(monkeypatch):
    monkeypatch.setattr(os, "fsync", lambda descriptor: None)


@pytest.mark.parametrize("form", FORMS)
def test_an_interrupted_run_goes_on_and_repeats_one_call(form):
    whole = minimize(**FORMS[form](all_calls := Tally()))
    total = all_calls.calls.total()
    with pytest.raises(KeyboardInterrupt):
        minimize(**FORMS[form](Tally(fatal=total // 2)), journal=FILE)
    resumed = minimize(**FORMS[form](rest := Tally()), journal=FILE)
    assert essence(resumed) == essence(whole)
    assert total - rest.calls.total() == resumed.replayed == total // 2 - 1
    again = minimize(**FORMS[form](none := Tally()), journal=FILE)
    assert (essence(again), none.calls) == (essence(whole), {})
    assert [path.name for path in Path().iterdir()] == [FILE.name]


@pytest.mark.parametrize("form", ["f alone", "adjustable", "finite sum", "oracle"])
def test_a_larger_budget_goes_on(form):
    whole, tally = minimize(**FORMS[form](all_calls := Tally())), Tally()
    for budget in 5, 11, None:
        result = minimize(**FORMS[form](tally), journal=FILE, max_calls=budget)
    assert (essence(result), tally.calls) == (essence(whole), all_calls.calls)


def test_other_settings_reuse_what_they_can():
    first = minimize(**FORMS["jac"](Tally()), journal=FILE, max_iter=20)
    second = minimize(**FORMS["jac"](Tally()), journal=FILE)
    assert essence(second) == essence(minimize(**FORMS["jac"](Tally())))
    assert second.replayed == first.nfev + first.njev
    third = minimize(**FORMS["jac"](Tally()), journal=FILE, q=2)
    assert essence(third) == essence(minimize(**FORMS["jac"](Tally()), q=2))
    assert third.replayed


@pytest.mark.skipif(os.name != "posix", reason="needs SIGKILL")
@pytest.mark.parametrize("interface", ["python", "command"])
def test_real_kills(interface):
    Path("model.py").write_text(MODEL)

    def attempt(*more):
        if interface == "python":
            return subprocess.run([sys.executable, "model.py"], capture_output=True)
        return process("solve", "model.py:problem", "--oracle", "secant", "--json", *more)

    *killed, last = (attempt("--journal", FILE) for _ in range(3))
    assert [done.returncode for done in (*killed, last)] == [-9, -9, 0]
    whole, row = minimize(rosen, [-1.2, 1.0]), json.loads(last.stdout)
    assert row["x"] == whole.x.tolist()
    assert len(Path("calls").read_text()) == row.get("nfev", whole.nfev) + 2


def test_a_torn_record_is_dropped_wherever_the_tear_is():
    whole = minimize(rosen, X0, journal=FILE, max_calls=4)
    content = FILE.read_bytes()
    ends = [i for i, byte in enumerate(content) if byte == ord("\n")]
    for cut in {*range(0, len(content), 23), *ends}:
        for junk in b"", b"\0" * 9 * (cut > ends[0]):
            FILE.write_bytes(content[:cut] + junk)
            result = minimize(rosen, X0, journal=FILE, max_calls=4)
            assert (essence(result), FILE.read_bytes()) == (essence(whole), content)
            assert result.replayed == max(0, content[:cut].count(b"\n") - 1)


def refused(words, *arguments, **options):
    before = FILE.read_bytes()
    with pytest.raises(InputError, match=words):
        minimize(*arguments, journal=FILE, **options)
    assert FILE.read_bytes() == before


def scaled(a):
    # Equal at the start, whatever `a` is.
    return lambda x: rosen(x) + a[0] * ((x - X0) ** 2).sum()


class Model:
    def __init__(self, a):
        self.a = a

    def misfit(self, x):
        return self.a * rosen(x)


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ({"fun": rosen}, {"fun": lambda x: rosen(x) + 1}),
        ({"fun": scaled(np.ones(1))}, {"fun": scaled(np.zeros(1))}),
        ({"fun": Model(1).misfit}, {"fun": Model(2).misfit}),
        ({"fun": lambda x, a: a * rosen(x), "args": 2.0}, {"args": 3.0}),
        ({"fun": lambda x, a: a[0] * rosen(x), "args": [2]}, {"args": [3]}),
        ({"fun": rosen, "jac": rosen_der}, {"jac": lambda x: 2 * rosen_der(x)}),
        ({"fun": rosen, "jac": rosen_der}, {"fun": lambda x: rosen(x) + 1}),
        ({"fun": rosen}, {"fun": lambda x: (2 * rosen(x), 2 * rosen_der(x)), "jac": True}),
    ],
)
def test_another_function_is_refused(first, second):
    minimize(**first, x0=X0, journal=FILE, max_calls=20)
    refused("another function", **first | second, x0=X0, max_calls=3)


def test_an_edit_of_a_model_file_is_noticed():
    text = "A = {}\nproblem = dict(fun=lambda x: (x[0] - A) ** 2 {}, x0=[0])"
    words = "model.py:problem", "--oracle", "secant", "--journal", FILE
    Path("model.py").write_text(text.format(1, ""))
    first = solved(*words)
    Path("model.py").write_text(text.format(1, "+ 0"))
    assert f"{first['nfev']} of those calls replayed" in arqp("solve", *words).stdout
    Path("model.py").write_text(text.format(2, ""))
    done = arqp("solve", *words, status=2)
    assert ("another function" in done.stderr, done.stdout) == (True, "")


def test_other_code_with_the_same_answers_costs_one_call():
    whole = minimize(rosen, X0, journal=FILE)
    again = minimize(**FORMS["f alone"](tally := Tally()), journal=FILE)
    assert (essence(again), tally.calls["f"]) == (essence(whole), 1)


def test_a_random_function_is_the_same_function():
    def noisy(seed):
        rng = np.random.default_rng(seed)
        return lambda x: rosen(x) + 1e-4 * rng.normal()

    first = minimize(noisy(0), X0, journal=FILE, max_calls=80)
    assert essence(minimize(noisy(1), X0, journal=FILE, max_calls=80)) == essence(first)


def test_other_starts_and_other_files_are_refused():
    minimize(rosen, X0, journal=FILE, max_calls=9)
    lines = FILE.read_bytes().splitlines(keepends=True)
    refused("another start", rosen, [0, 0, 0])
    refused("3 variables, not 2", rosen, [0, 0])
    for content, words in [
        (b"x,y\n1,2\n", "not a journal"),
        (b"notes", "not a journal"),
        (b"\x80\x04\x95", "not a journal"),
        (b'{"arqp_journal":2}\n', "format 2"),
        (b'{"arqp_journal":1}\n', "damaged at line 1"),
        (b"".join([*lines[:2], b"[]\n", *lines[2:]]), "damaged at line 3"),
    ]:
        FILE.write_bytes(content)
        refused(words, rosen, X0)
    for path, words in (".", "plain file"), (3, "name of a file"), (FILE / "a", "cannot write"):
        with pytest.raises(InputError, match=words):
            minimize(rosen, X0, journal=path)


def test_a_journal_in_use_is_refused():
    Path("model.py").write_text(MODEL)
    seen = []

    def meanwhile(x):
        refused("in use", rosen, X0)
        seen.append(process("solve", "model.py:problem", "--journal", FILE))
        raise StopIteration

    minimize(rosen, X0, journal=FILE, callback=meanwhile)
    assert (seen[0].returncode, "in use" in seen[0].stderr) == (2, True)


def test_an_exception_that_ended_the_run_is_not_replayed():
    with pytest.raises(ValueError, match="licence"):
        minimize(**FORMS["jac"](Tally(9, ValueError("no licence"))), journal=FILE)
    assert minimize(**FORMS["jac"](Tally()), journal=FILE).success


def test_what_a_journal_cannot_hold_is_warned_of():
    with pytest.warns(UserWarning, match="operator"):
        minimize(
            rosen, X0, hess=lambda x: aslinearoperator(rosen_hess(x)), journal=FILE, max_iter=1
        )
    with pytest.warns(UserWarning, match="no effect"):
        solved("ROSENBR", "--journal", "other")


@pytest.mark.parametrize("flag", ["--trace", "--out"])
def test_no_output_replaces_the_journal(flag):
    assert "also an input" in arqp("solve", "ROSENBR", "--journal", "j", flag, "j", status=2).stderr


def test_residuals_and_jacobians_come_back_bit_for_bit():
    residuals, jacobian = np.array([0.1, -0.0, np.inf, np.nan]), np.float32([[0.1, 0], [2, 3]]).T
    answer = residuals, jacobian, sparse.coo_matrix(jacobian), np.float32(0.1), 2j
    back = from_plain(json.loads(json.dumps(to_plain(answer))))
    assert back[0].tobytes() == residuals.tobytes()
    assert (back[1].tobytes(), back[1].strides) == (jacobian.tobytes(), jacobian.strides)
    assert back[2].toarray().tobytes() == jacobian.tobytes()
    assert (type(back[3]), *back[3:]) == (np.float32, *answer[3:])


def test_memory_does_not_grow_with_the_length():
    calls = (Call((0,), np.sum, np.full(20, float(i)), ()) for i in range(4000))
    with Journal(FILE, np.sum, np.zeros(20), FREE) as journal:
        for call in calls:
            journal.answer(call, call.make)
    tracemalloc.start()
    with Journal(FILE, np.sum, np.zeros(20), FREE) as journal:
        for i in range(4000):
            assert journal.answer(Call((0,), np.sum, np.full(20, float(i)), ()), None) == 20 * i
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < FILE.stat().st_size / 10


def test_format_1_is_read():
    """The sample is of f = x'x / 2, with one record of each kind."""
    shutil.copy(DATA / "format1.journal", FILE)
    x, tally = np.array([3.0, 4.0]), Tally()

    def replayed(orders, function, at=x, *rest):
        return journal.answer(Call(orders, tally(orders, function), at.copy(), rest), None)

    with Journal(FILE, None, x, FREE) as journal:
        assert replayed((0,), lambda x: sum(t * t for t in x.tolist()) / 2) == 12.5
        assert replayed((0,), None, x, 0.01, slice(0, 8, 2)) == np.float32(12.5)
        assert replayed((0, 1), lambda x: (x @ x / 2, x)) == (12.5, [3, 4])
        assert replayed((1,), lambda x: x).tolist() == [3, 4]
        assert replayed((2,), lambda x: sparse.eye_array(2)).toarray().tolist() == [[1, 0], [0, 1]]
        assert replayed((2,), None, x, np.array([0.0, 1.0])).tolist() == [0, 1]
        assert replayed((0,), None, np.array([1e200, 0.0])) == np.inf
        with pytest.raises(ValueError, match="outside the domain"):
            replayed((0,), None, -x)
    assert FILE.read_bytes() == (DATA / "format1.journal").read_bytes()
