import multiprocessing
import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from conftest import solved
from forms import FORMS, X0, Tally, essence
from scipy.optimize import rosen, rosen_der

from arqp_cli import InputError, minimize
from arqp_cli.evaluation.evaluator import RESIDUALS, Evaluator
from arqp_cli.evaluation.workers import Workers
from arqp_cli.problems.user.residuals import ResidualProblem

DIFFERENCED = ["f alone", "edge", "paired", "hess", "adjustable f"]


class Backwards:
    """A map that works from the last item to the first, and counts the items."""

    items = 0

    def __call__(self, function, items):
        self.items += len(items)
        return [function(item) for item in reversed(items)][::-1]


@pytest.mark.parametrize("budget", [None, 3, 26])
@pytest.mark.parametrize("form", FORMS)
def test_results_and_counts_are_the_same(form, budget):
    alone = minimize(**FORMS[form](one := Tally()), max_calls=budget)
    spread = minimize(**FORMS[form](many := Tally()), max_calls=budget, workers=(w := Backwards()))
    assert (essence(spread), many.calls) == (essence(alone), one.calls)
    if form in DIFFERENCED and not budget:
        assert w.items


@pytest.mark.parametrize("form", ["edge", "adjustable f"])
def test_the_journal_is_the_same_and_spares_the_workers(form):
    minimize(**FORMS[form](Tally()), journal="alone", max_calls=58)
    for budget in 27, 60:
        given = FORMS[form](tally := Tally())
        minimize(**given, journal="spread", max_calls=budget, workers=Backwards())
    assert Path("spread").read_bytes() == Path("alone").read_bytes()
    assert tally.calls["f"] == 60 - 27


def test_processes_take_a_closure_and_end_with_the_run():
    weights, before = np.arange(1.0, 4.0), set(multiprocessing.active_children())

    def fun(x, shift):
        Path(f"{os.getpid()}.pid").touch()
        return rosen(x * weights) + shift["f"]

    alone, spread = (minimize(fun, X0, {"f": 1}, workers=w) for w in (None, 2))
    assert essence(spread) == essence(alone)
    assert len(list(Path().glob("*.pid"))) > 1
    np.testing.assert_array_equal(spread.hess_inv, alone.hess_inv)
    assert set(multiprocessing.active_children()) == before


def test_calls_overlap_and_a_reused_array_is_copied():
    meeting, own = threading.Barrier(2, timeout=30), threading.local()

    def jac(x):
        if threading.current_thread() is not threading.main_thread() and not vars(own):
            meeting.wait()
        vars(own).setdefault("buffer", np.empty(3))[:] = rosen_der(x)
        return own.buffer

    with ThreadPoolExecutor(2) as pool:
        result = minimize(rosen, X0, jac=jac, q=2, workers=pool)
    assert essence(result) == essence(minimize(rosen, X0, jac=rosen_der, q=2))


def test_the_map_of_a_pool_and_of_dask():
    distributed = pytest.importorskip("distributed", reason="the dask extra is not installed")
    given = {"fun": lambda x: rosen(x), "x0": X0, "max_calls": 20}
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        assert essence(minimize(**given, workers=pool.map)) == essence(minimize(**given))
    with distributed.Client(processes=False, dashboard_address=None, n_workers=1) as client:
        assert essence(minimize(**given, workers=client.map)) == essence(minimize(**given))


def test_jax_keeps_double_precision_in_a_worker():
    pytest.importorskip("jax")
    given = {"fun": lambda x: ((x - 0.1) ** 4).sum(), "x0": X0, "autodiff": "jax", "max_iter": 3}
    given |= {"oracle": "finite-difference", "given_order": 0}
    with ThreadPoolExecutor(2) as pool:
        assert essence(minimize(**given, workers=pool.map)) == essence(minimize(**given))


def test_an_exception_in_a_worker_passes_through():
    class Odd(Exception):
        def __init__(self, code, text):
            super().__init__(f"{code}: {text}")

    def fun(x):
        if multiprocessing.parent_process() and os.getpid() != parent:
            raise Odd(3, "no licence")
        return rosen(x)

    parent = os.getpid()
    with pytest.raises(Odd, match=r"(?s)3: no licence.*In a worker.*in fun") as caught:
        minimize(fun, X0, workers=2)
    assert caught.value.arqp_result.x.tolist() == X0


def test_bad_workers():
    parent = os.getpid()
    (closed := ThreadPoolExecutor(1)).shutdown()
    for fun, workers, words in [
        (rosen, 0, "number from 1"),
        (rosen, 1.5, "number from 1"),
        (rosen, lambda function, items: [], "must be a map"),
        (rosen, closed.map, "workers failed"),
        (lambda x: rosen(x) if os.getpid() == parent else os._exit(3), 2, "workers failed"),
    ]:
        with pytest.raises(InputError, match=words):
            minimize(fun, X0, workers=workers)


def test_on_the_command_line():
    Path("helper.py").write_text("from scipy.optimize import rosen as f")
    Path("model.py").write_text(
        "import helper\nproblem = dict(fun=lambda x: helper.f(x), x0=[0, 0])"
    )
    alone, spread = (solved("model.py:problem", "--oracle", "secant", "--workers", w) for w in "12")
    assert (spread["x"], spread["nfev"]) == (alone["x"], alone["nfev"])


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux ends a child with its parent")
@pytest.mark.parametrize("end", ["SIGINT", "SIGKILL"])
@pytest.mark.parametrize("threaded", [False, True])
def test_no_worker_outlives_a_script_without_a_guard(end, threaded):
    Path("script.py").write_text(
        "import os, pathlib, threading, time, arqp_cli\n"
        f"if {threaded}: threading.Thread(target=time.sleep, args=[300], daemon=True).start()\n"
        "parent = os.getpid()\n"
        "def fun(x):\n"
        "    if os.getpid() != parent:\n"
        "        pathlib.Path(f'{os.getpid()}.pid').touch()\n"
        "        time.sleep(300)\n"
        "    return x @ x\n"
        "arqp_cli.minimize(fun, [1, 2, 3], workers=2)\n"
    )
    script = subprocess.Popen([sys.executable, "script.py"], stderr=subprocess.PIPE, text=True)
    while len(files := list(Path().glob("*.pid"))) < 2 and script.poll() is None:
        time.sleep(0.05)
    script.send_signal(getattr(signal, end))
    # The workers share this pipe, so it closes only when they have ended.
    error = script.communicate(timeout=60)[1]
    assert len(files) == 2
    assert end == "SIGKILL" or "best point so far: x = [1, 2, 3]" in error


def test_a_batch_of_values_that_are_made_from_residuals():
    residuals = (tally := Tally())("r", lambda x: np.tile(x, 3))
    evaluator = Evaluator(ResidualProblem(residuals, np.zeros(2)))
    evaluator.account.workers = Workers(spread := Backwards())
    points = [np.array([k, 0.0]) for k in range(4)]
    assert [r[0] for r in evaluator.values(points[:2], RESIDUALS)] == [0, 1]
    assert evaluator.values([*points, points[3]], 0) == [0, 1.5, 6, 13.5, 13.5]
    assert tally.calls["r"] == spread.items == evaluator.account.spent == 4
