"""The pycutest source against a real CUTEst installation."""

import json
import os
import subprocess
import uuid
from pathlib import Path

import numpy as np
import pytest
from conftest import ARQP, DATA, process

from arqp_cli import InputError, load_problem, minimize
from arqp_cli.numerics.matrices import Sparse, probe
from arqp_cli.problems.cutest import installation as sif
from arqp_cli.support.activity import Activity

pytestmark = pytest.mark.skipif(bool(sif.unavailable()), reason=f"no CUTEst: {sif.unavailable()}")


@pytest.mark.parametrize(
    ("name", "params"),
    [("ROSENBR", {}), ("BIGGS3", {}), ("ARWHEAD", {"N": 500}), ("INDEF", {"N": 50, "ALPHA": 10.0})],
)
def test_the_two_sources_agree(name, params):
    theirs, ours = (load_problem(name, source, params) for source in ("pycutest", "embedded"))
    np.testing.assert_allclose(theirs.x0, ours.x0)
    x, v = ours.x0 + 0.1 * probe(ours.n), probe(2 * ours.n)[::2]
    for order, tolerance in enumerate([1e-9] * 5):
        assert theirs.directional(x, v, order) == pytest.approx(
            ours.directional(x, v, order), tolerance
        )


@pytest.mark.parametrize("name", ["HS2", "ALLINIT"])
def test_the_two_sources_agree_on_bounds(name):
    theirs, ours = (load_problem(name, source) for source in ("pycutest", "embedded"))
    for field in ("lower", "upper", "x0"):
        np.testing.assert_array_equal(getattr(theirs, field), getattr(ours, field))
    dropped = load_problem(name, "pycutest", drop_bounds=True)
    assert np.isinf([dropped.lower, dropped.upper]).all()


def test_crossed_bounds():
    with pytest.raises(InputError, match="variable 1 are crossed"):
        load_problem(DATA / "sif" / "CROSSED.SIF", "pycutest")


@pytest.mark.parametrize("name", ["HS2", "HS45"])
def test_loading_stays_within_the_bounds(name, monkeypatch):
    native, seen = load_problem(name, "pycutest")._native, []
    for method in ("obj", "grad", "hess"):
        real = getattr(native, method)
        monkeypatch.setattr(native, method, lambda x, real=real: (seen.append(x), real(x))[1])
    problem = load_problem(name, "pycutest")
    assert problem.knows(3)
    assert len(seen) > 10
    assert all((problem.lower <= x).all() and (x <= problem.upper).all() for x in seen)


def test_a_wrong_hessian_is_reported_and_replaced():
    with pytest.warns(UserWarning, match="disagrees with its gradient"):
        problem = load_problem("GULF", "pycutest")
    x, exact = problem.x0, load_problem("GULF", "embedded")
    np.testing.assert_allclose(problem.hessian(x), exact.hessian(x), rtol=1e-8)


@pytest.mark.parametrize("name", ["ARWHEAD", "POWER"])
def test_no_square_array(name):
    problem = load_problem(name, "pycutest", {"N": 5000})
    assert isinstance(problem.derivative(problem.x0, 2), Sparse)


def test_an_unlisted_size():
    problem = load_problem("ARWHEAD", "auto", {"N": 77})
    assert (problem.source, problem.n) == ("pycutest", 77)


def test_order_3_is_proved():
    assert minimize(load_problem("BEALE", "pycutest"), q=3, eps=1e-3).certificate == "proved"


def test_a_local_file_is_what_runs():
    Path("ROSENBR.SIF").write_bytes((sif.folder() / "BEALE.SIF").read_bytes())
    problem = load_problem("ROSENBR.SIF", "pycutest")
    assert problem.value(problem.x0) == 14.203125


def test_concurrent_builds_and_a_broken_entry(tmp_path_factory):
    cache = tmp_path_factory.mktemp("cache")
    environment = os.environ | {"PYCUTEST_CACHE": str(cache)}
    words = ["solve", "ROSENBR", "--p", "3", "--q", "2", "--omega", "0.05", "--json"]
    runs = [
        subprocess.Popen([*ARQP, *words], stdout=subprocess.PIPE, env=environment) for _ in range(3)
    ]
    rows = [json.loads(run.communicate(timeout=200)[0]) for run in runs]
    assert {(row["source"], row["certificate"]) for row in rows} == {("pycutest", "proved")}
    for library in cache.rglob("*.so"):
        library.write_bytes(library.read_bytes()[:5000])
    assert process(*words, env=environment).returncode == 0
    assert not list(Path().iterdir())


def test_a_build_is_announced_for_the_bar(monkeypatch):
    heard = []
    monkeypatch.setattr("arqp_cli.support.activity.listeners", [heard.append])
    # The comment makes a file that no cache holds.
    comment = f"* {uuid.uuid4()}\n".encode()
    Path("NEW.SIF").write_bytes(comment + (sif.folder() / "BEALE.SIF").read_bytes())
    for _ in range(2):
        load_problem("NEW.SIF", "pycutest")
    assert heard == [Activity.COMPILING]


def test_a_size_that_cannot_fit_is_not_handed_to_the_decoder():
    with pytest.raises(InputError, match=r"needs about .* GB"):
        load_problem("ARWHEAD", "pycutest", {"N": 2 * 10**9})
