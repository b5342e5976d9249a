import contextlib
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
from forms import FORMS, X0, Tally, essence, path_of
from scipy import sparse
from scipy.optimize import rosen, rosen_der, rosen_hess
from scipy.sparse.linalg import aslinearoperator

from arqp_cli import InputError, minimize
from arqp_cli.evaluation.account import Account
from arqp_cli.evaluation.calls import from_plain, to_plain
from arqp_cli.evaluation.journal.best import BestRecord
from arqp_cli.evaluation.journal.file import JournalFile
from arqp_cli.evaluation.journal.repeats import Repeats
from arqp_cli.evaluation.journal.replay import Journal
from arqp_cli.numerics.region import FREE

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


pytestmark = pytest.mark.usefixtures("without_waiting_for_the_disk")


def counted(result):
    return result.nfev + result.njev + result.nhev


@pytest.mark.parametrize("form", FORMS)
def test_an_interrupted_run_goes_on_and_repeats_at_most_three_calls(form):
    whole = minimize(**FORMS[form](all_calls := Tally()))
    total = all_calls.calls.total()
    with pytest.raises(KeyboardInterrupt):
        minimize(**FORMS[form](Tally(fatal=total // 3)), journal=FILE)
    resumed = minimize(**FORMS[form](rest := Tally()), journal=FILE)
    assert path_of(resumed) == path_of(whole)
    assert resumed.replayed == total // 3 - 1
    repeated = resumed.replayed + rest.calls.total() - total
    assert 1 <= repeated <= 3
    assert counted(resumed) - counted(whole) == repeated * (2 if form == "paired" else 1)
    content, again = FILE.read_bytes(), minimize(**FORMS[form](last := Tally()), journal=FILE)
    assert (path_of(again), again.replayed) == (path_of(whole), total)
    assert last.calls["f"] <= 3 and FILE.read_bytes() == content
    assert [path.name for path in Path().iterdir()] == [FILE.name]


@pytest.mark.parametrize("form", ["f alone", "adjustable", "finite sum", "oracle"])
def test_a_larger_budget_goes_on_and_counts_the_repeated_calls(form):
    whole, recorded = minimize(**FORMS[form](Tally())), 0
    for budget in 5, 11, None:
        result = minimize(**FORMS[form](tally := Tally()), journal=FILE, max_calls=budget)
        # In a full budget, the value that is repeated for the result counts once.
        uncounted = recorded + tally.calls.total() - counted(result)
        assert result.replayed == recorded and uncounted in (0, bool(budget))
        assert result.nfev == budget or not budget
        recorded = FILE.read_bytes().count(b"\n") - 1
    assert path_of(result) == path_of(whole)


def test_the_same_budget_gives_the_same_result():
    first = minimize(rosen, X0, journal=FILE, max_calls=50)
    again = minimize(**FORMS["f alone"](tally := Tally()), journal=FILE, max_calls=50)
    assert (essence(again), again.replayed, tally.calls["f"]) == (essence(first), 50, 3)


def test_other_settings_reuse_what_they_can():
    first = minimize(**FORMS["jac"](Tally()), journal=FILE, max_iter=20)
    second = minimize(**FORMS["jac"](Tally()), journal=FILE)
    assert path_of(second) == path_of(minimize(**FORMS["jac"](Tally())))
    assert second.replayed == first.nfev + first.njev
    third = minimize(**FORMS["jac"](Tally()), journal=FILE, q=2)
    assert path_of(third) == path_of(minimize(**FORMS["jac"](Tally()), q=2))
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
    # Each kill costs the call that it cuts off, and two that test the journal.
    assert len(Path("calls").read_text()) == row.get("nfev", whole.nfev + 2) + 4


def test_a_torn_record_is_dropped_wherever_the_tear_is():
    minimize(rosen, X0, journal=FILE, max_calls=4)
    content = FILE.read_bytes()
    ends = [i for i, byte in enumerate(content) if byte == ord("\n")]
    for cut in {*range(0, len(content), 23), *ends}:
        for junk in b"", b"\0" * 9 * (cut > ends[0]):
            FILE.write_bytes(content[:cut] + junk)
            result = minimize(rosen, X0, journal=FILE, max_calls=6)
            assert FILE.read_bytes().startswith(content)
            assert result.replayed == max(0, content[:cut].count(b"\n") - 1)


def refused(words, *arguments, **options):
    before = FILE.read_bytes()
    with pytest.raises(InputError, match=words):
        minimize(*arguments, journal=FILE, **options)
    assert FILE.read_bytes() == before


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


@contextlib.contextmanager
def account_with_journal(x0, has_tol=False):
    account, file = Account(True), JournalFile(FILE, x0.tolist())
    repeats = Repeats(file, account.repeat, x0, FREE, has_tol)
    with Journal(file, repeats, BestRecord(FREE, len(x0), False)).opened() as journal:
        account.journal = journal
        yield account


def test_memory_hardly_grows_with_the_length():
    with account_with_journal(np.zeros(100)) as account:
        for i in range(4000):
            account.call((0,), np.sum, np.full(100, float(i)))
    tracemalloc.start()
    with account_with_journal(np.zeros(100)) as account:
        for i in range(4000):
            assert account.call((0,), np.sum, np.full(100, float(i))) == 100 * i
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert account.replayed == 4000 and peak < FILE.stat().st_size / 10


def test_format_1_is_read():
    """The sample is of f = x'x / 2, with one record of each kind."""
    shutil.copy(DATA / "format1.journal", FILE)
    x = np.array([3.0, 4.0])

    def replayed(orders, function, at=x, *rest):
        return account.call(orders, function, at.copy(), *rest)

    with account_with_journal(x) as account:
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


@pytest.mark.parametrize(
    ("name", "form", "least"), [("values", "f alone", 2), ("simulation", "adjustable", 1)]
)
def test_a_journal_of_a_release_with_other_iterates_goes_on_from_its_best_point(name, form, least):
    shutil.copy(sample := DATA / f"release3-{name}.journal", FILE)
    result = minimize(**FORMS[form](Tally()), journal=FILE)
    assert result.success and "journal" in result.history["restart"]
    assert result.history["f"][result.history["restart"].index("journal")] < rosen(X0) / 10
    assert least <= result.replayed < sample.read_bytes().count(b"\n") - 1
    assert FILE.read_bytes().startswith(sample.read_bytes())


@pytest.fixture
def home(monkeypatch, tmp_path):
    for name in "HOME", "USERPROFILE":
        monkeypatch.setenv(name, str(tmp_path / "home"))
    return tmp_path / "home"


def test_a_tilde_is_the_home_folder(home):
    minimize(rosen, X0, journal="~/x", max_calls=5)
    assert (home / "x").is_file() and not Path("~").exists()


@pytest.mark.parametrize("form", ["f alone", "jac", "adjustable"])
def test_the_calls_for_hess_inv_are_recorded(form):
    plain, first = (
        minimize(**FORMS[form](Tally()), eps=1e-5, journal=name) for name in (None, FILE)
    )
    size, calls = FILE.stat().st_size, counted(first)
    np.testing.assert_array_equal(first.hess_inv, plain.hess_inv)
    assert (counted(first), first.replayed) == (counted(plain), 0)
    assert FILE.stat().st_size > size
    again = minimize(**FORMS[form](tally := Tally()), eps=1e-5, journal=FILE)
    tally.calls.clear()
    np.testing.assert_array_equal(again.hess_inv, plain.hess_inv)
    # Two calls show that the function has not changed since the run.
    assert (tally.calls.total(), again.replayed) == (2, counted(first) - 2)
    assert again.replayed > calls


def test_hess_inv_leaves_a_journal_alone_that_has_changed_since():
    first = minimize(rosen, X0, jac=rosen_der, journal=FILE)
    FILE.unlink()
    minimize(lambda x: x @ x, X0, jac=lambda x: 2 * x, journal=FILE)
    content = FILE.read_bytes()
    np.testing.assert_allclose(first.hess_inv, np.linalg.inv(rosen_hess(first.x)), rtol=1e-4)
    assert FILE.read_bytes() == content
