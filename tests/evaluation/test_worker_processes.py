"""Our own worker processes, forked or new: the same function, no hang, and nothing left running."""

import contextlib
import os
import signal
import subprocess
import sys
import textwrap
import time
from pathlib import Path

import psutil
import pytest

START = """
import functools, os, signal, subprocess, sys, threading, time
import numpy as np
from arqp_cli import InputError, least_squares, minimize
if {threaded}:
    threading.Thread(target=time.sleep, args=[300], daemon=True).start()
def same(fun, x0=np.zeros(3)):
    alone, spread = (minimize(fun, x0, workers=w, max_iter=4) for w in (None, 2))
    assert (list(alone.x), alone.nfev) == (list(spread.x), spread.nfev)
"""
both_ways = pytest.mark.parametrize("threaded", [False, True])
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="needs a fork, or process groups")


def written(text, threaded):
    """A second thread, as in a notebook, rules out a fork."""
    Path("user.py").write_text(START.format(threaded=threaded) + textwrap.dedent(text))
    return [sys.executable, "user.py"]


def run(text, threaded=True):
    done = subprocess.run(written(text, threaded), capture_output=True, text=True, timeout=200)
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout


@both_ways
def test_data_that_were_loaded_into_modules(threaded):
    Path("table.py").write_text("WEIGHTS = {}\nclass Scale:\n    factor = 1.0")
    Path("model.py").write_text(
        "import threading, table\n"
        "TARGET, LOCK, NONE = 0.0, threading.Lock(), object()\n"
        "def f(x, given=NONE):\n"
        "    assert given is NONE\n"
        "    square = (x - TARGET) @ (x - TARGET)\n"
        "    return table.Scale.factor * square + table.WEIGHTS.get(1, 0) * x[1]"
    )
    text = """
        import model, table
        model.TARGET, table.WEIGHTS[1], table.Scale.factor = np.arange(3.0), 2.0, 3.0
        same(model.f)
        same(lambda x: model.f(x))
        """
    run(text, threaded)


def test_a_function_whose_state_cannot_follow_is_refused_with_the_cause():
    Path("model.py").write_text("import math\nf = lambda x: (x - math.tau) @ (x - math.tau)")
    text = """
        import math, model, threading
        math.tau, lock = 1.0, threading.Lock()
        for fun in lambda x: model.f(x) + eval("__import__('math').tau"), lambda x: lock and x @ x:
            try:
                minimize(fun, np.zeros(3), workers=2)
            except InputError as error:
                print(error)
        """
    first, second = run(text).splitlines()
    assert "other answers in another process" in first and "cannot be sent" in second


@both_ways
def test_a_script_with_cached_helpers(threaded):
    text = """
        @functools.cache
        def table(n):
            return np.append(table(n - 1), n) if n else np.empty(0)
        class Data:
            @functools.cached_property
            def weight(self):
                return 2.0
        same(lambda x: Data().weight * np.sum((x - table(len(x))) ** 2))
        """
    run(text, threaded)


@on_linux
def test_a_fork_takes_a_function_that_does_not_pickle():
    text = "lock = threading.Lock()\nfor _ in range(20): same(lambda x: lock and (x - 1) @ (x - 1))"
    run(text, threaded=False)


@both_ways
def test_an_exception_does_not_hang_a_fit_whose_answers_fill_the_pipe(threaded):
    text = f"""
        t = np.linspace(0, 1, 200_000)
        def residuals(b):
            if b[1] != 1:
                raise RuntimeError("the solver failed")
            return b[0] * t + b[1:].sum() - 3
        for _ in range({2 if threaded else 8}):
            try:
                least_squares(residuals, np.ones(12), workers=2)
            except RuntimeError as error:
                print(error)
        """
    assert set(run(text, threaded).splitlines()) == {"the solver failed"}


def test_runs_in_two_threads_never_replace_main():
    text = """
        from concurrent.futures import ThreadPoolExecutor
        main = sys.modules["__main__"]
        with ThreadPoolExecutor(2) as pool:
            runs = [pool.submit(same, lambda x: (x - 1) @ (x - 1)) for _ in range(2)]
            while not all(each.done() for each in runs):
                assert sys.modules["__main__"] is main
                time.sleep(1e-3)
            [each.result() for each in runs]
        """
    run(text, threaded=False)


@on_linux
@pytest.mark.parametrize("threaded", [False, True])
@pytest.mark.parametrize("cause", ["terminal", "notebook"])
def test_ctrl_c_ends_the_programs_that_the_function_started(cause, threaded):
    """A terminal signals the whole group, and so reaches a program whose parent has ended."""
    command = "sh -c 'echo $$ >> ids; exec sleep 60'"
    text = f"""
        def f(x):
            if abs(x).max() > 1e-10:
                if {cause == "terminal"} and not os.fork():
                    os._exit(subprocess.Popen(COMMAND, shell=True) and 0)
                subprocess.run(COMMAND, shell=True)
            return (x - 1) @ (x - 1)
        COMMAND = {command!r}
        minimize(f, np.zeros(4), workers=2)
        """
    ids, programs = Path("ids"), []
    ids.touch()
    script = subprocess.Popen(
        written(text, threaded), start_new_session=True, stderr=subprocess.PIPE
    )
    try:
        while script.poll() is None and len(programs) < (4 if cause == "terminal" else 2):
            time.sleep(0.05)
            programs = [psutil.Process(int(i)) for i in ids.read_text().split()]
        (os.killpg if cause == "terminal" else os.kill)(script.pid, signal.SIGINT)
        # The programs share this pipe, so it closes only when they have ended.
        assert b"KeyboardInterrupt" in script.communicate(timeout=30)[1]
    finally:
        script.kill()
        for program in programs:
            with contextlib.suppress(psutil.NoSuchProcess):
                program.kill()
