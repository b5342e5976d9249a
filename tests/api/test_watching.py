"""What a person sees of a run: its progress, its result, its options and its end."""

import inspect
import json
import pickle
import pydoc
import re
from pathlib import Path

import numpy as np
import pytest
import scipy.optimize
from conftest import arqp, read_csv, solved
from forms import FORMS, X0, Tally
from scipy.optimize import rosen, rosen_der

import arqp_cli
from arqp_cli import InputError, load_problem, minimize, scipy_method
from arqp_cli.api import watching as progress

FAILING = """
from scipy.optimize import rosen

def fun(x):
    with open("calls", "a") as file:
        file.write(".")
        if file.tell() >= {}:
            raise {}
    return rosen(x)

problem = dict(fun=fun, x0=[-1.2, 1.0])
"""


@pytest.mark.parametrize("error", [RuntimeError, KeyboardInterrupt, SystemExit])
@pytest.mark.parametrize("form", FORMS)
def test_an_exception_carries_the_best_point(form, error):
    if (form, error) == ("adjustable", RuntimeError):
        # A finer level would mend that one.
        error = TypeError
    minimize(**FORMS[form](whole := Tally()))
    tally, points = Tally(whole.calls.total() * 3 // 4, error), []
    with pytest.raises(error, match="arqp_result") as caught:
        minimize(**FORMS[form](tally), callback=points.append)
    result = pickle.loads(pickle.dumps(caught.value)).arqp_result
    assert result.reason == ("interrupted" if error is KeyboardInterrupt else "crashed")
    assert (result.success, result.nfev) == (False, tally.calls["f"])
    assert tally.calls.total() == tally.fatal
    assert points
    if form == "oracle":
        assert rosen(result.x) <= rosen(points[-1])
    else:
        assert result.fun <= minimize(**FORMS[form](Tally()), max_iter=1).fun + 1e-2
    assert len(result.history["f"]) == result.nit
    if form in ("f alone", "jac", "hess"):
        assert result.fun == rosen(result.x) == min(map(rosen, points))


def test_an_exception_in_the_last_value_or_under_a_peer():
    minimize(**FORMS["jac"](whole := Tally()), oracle="noise")
    for fatal, more in (whole.calls.total(), {"oracle": "noise"}), (30, {"solver": "bfgs"}):
        with pytest.raises(OSError, match="arqp_result") as caught:
            minimize(**FORMS["jac"](Tally(fatal, OSError)), **more)
        assert rosen(caught.value.arqp_result.x) < rosen(X0) / 10


def test_the_outer_of_two_runs_has_the_last_word():
    with pytest.raises(ZeroDivisionError) as caught:
        minimize(lambda x: minimize(lambda y: 1 / 0, [5.0]).fun, [1.0, 2.0])
    assert ["x = [1, 2]" in note for note in caught.value.__notes__] == [True]


@pytest.mark.parametrize(
    ("error", "status"), [("RuntimeError('lost')", 2), ("KeyboardInterrupt", 130)]
)
def test_the_command_prints_the_point_and_writes_the_trace(error, status):
    Path("model.py").write_text(FAILING.format(60, error))
    words = "model.py:problem", "--oracle", "secant", "--json", "--trace", "t.csv"
    done = arqp("solve", *words, status=status)
    row = json.loads(done.stdout)
    assert row["f"] == rosen(row["x"]) < 4
    assert row["nfev"] == len(Path("calls").read_text()) == 60
    assert len(read_csv("t.csv")) == row["iterations"]
    assert status == 130 or "RuntimeError: lost (line 8)" in done.stderr


def test_history_and_plot_are_those_of_the_command():
    solved("ROSENBR", "--q", 2, "--trace", "t.csv")
    result = minimize(load_problem("ROSENBR", "embedded"), q=2, oracle="noise")
    rows = read_csv("t.csv")
    assert list(result.history) == list(rows[0])
    for name, column in result.history.items():
        is_word = name in ("kind", "restart", "level")
        cells = [row[name] if is_word else float(row[name] or "nan") for row in rows]
        np.testing.assert_equal(column, cells)
    sigmas = result.plot().axes[2].lines[0].get_ydata()
    assert list(sigmas) == result.history["sigma"]


@pytest.mark.parametrize("more", [{"max_calls": 1}, {"solver": "bfgs"}, {"max_iter": 0}])
def test_a_run_without_iterations_of_ours_still_shows(more, capsys):
    result = minimize(rosen, X0, verbose=True, **more)
    assert (result.history["f"], len(result.plot().axes)) == ([], 4)
    assert str(result) in capsys.readouterr().out


def test_verbose(capsys, monkeypatch):
    monkeypatch.setattr(progress, "_PAUSE", np.inf)
    monkeypatch.setattr(progress, "_SILENCE", np.inf)
    minimize(rosen, X0)
    assert capsys.readouterr() == ("", "")
    result = scipy.optimize.minimize(rosen, X0, method=scipy_method, options={"disp": True})
    text = capsys.readouterr().out
    rows = {int(k): float(f) for k, f in re.findall(r"^ +(\d+) +\d+ +(\S+e\S+) ", text, re.M)}
    assert rows == pytest.approx({k: result.history["f"][k] for k in rows})
    assert {0, 1, 10, 20} <= rows.keys()
    assert 11 not in rows
    assert text.isascii() and "\r" not in text and "\x1b" not in text


def test_a_long_iteration_shows_its_calls(capsys, monkeypatch):
    monkeypatch.setattr(progress, "_SILENCE", -1.0)
    monkeypatch.setattr(progress, "_SILENT_SHARE", -1.0)
    minimize(rosen, np.zeros(20), verbose=True, max_calls=10)
    assert re.findall(r"^ +(\d+) +0:", capsys.readouterr().out, re.M)[-1] == "10"


def test_a_printed_result_is_short():
    result = minimize(rosen, np.zeros(30), jac=rosen_der)
    lines = repr(result).splitlines()
    assert len(lines) <= 10
    assert "converged" in lines[0]
    del result["nit"]
    assert "sigma_max" in repr(result)


def test_an_editor_finds_the_names():
    assert set(arqp_cli.__all__) <= set(dir(arqp_cli))
    text = pydoc.render_doc(arqp_cli, renderer=pydoc.plaintext)
    assert "minimize(fun" in text and "class Adjustable" in text
    assert inspect.signature(minimize).parameters["p"].annotation == "int | None"


@pytest.mark.parametrize(
    ("typo", "meant"),
    [("jurnal", "journal"), ("orcale", "oracle"), ("maxcalls", "max_calls"), ("bound", "bounds")],
)
def test_a_misspelt_option_gets_the_nearest_name(typo, meant):
    with pytest.raises(InputError, match=f"did you mean '{meant}'"):
        minimize(rosen, X0, **{typo: 1})
    with pytest.warns(scipy.optimize.OptimizeWarning, match=f"did you mean '{meant}'"):
        scipy.optimize.minimize(rosen, X0, method=scipy_method, options={typo: 1})


def test_scipy_s_eps_is_refused_where_it_could_be_a_differencing_step():
    given = {"method": scipy_method, "options": {"eps": 0.1}}
    with pytest.raises(InputError, match="differencing step"):
        scipy.optimize.minimize(rosen, X0, **given)
    result = scipy.optimize.minimize(rosen, X0, jac=rosen_der, **given)
    assert result.nfev == minimize(rosen, X0, jac=rosen_der, eps=0.1).nfev


@pytest.mark.parametrize(
    ("first", "second"), [("max_calls", "maxfun"), ("maxfev", "maxfun"), ("eps", "gtol")]
)
def test_two_names_for_one_option_must_agree(first, second):
    with pytest.raises(InputError, match=f"{first}=9 and {second}=5 name the same option"):
        minimize(rosen, X0, **{first: 9, second: 5})
    assert (
        minimize(rosen, X0, **{first: 9, second: 9}).nfev == minimize(rosen, X0, **{first: 9}).nfev
    )


@pytest.mark.parametrize("name", ["eps", "gtol"])
def test_tol_yields_to_a_method_s_own_tolerance_as_in_scipy(name):
    assert minimize(rosen, X0, tol=0.5, **{name: 1e-6}).nfev == minimize(rosen, X0, eps=1e-6).nfev


def test_a_program_may_keep_its_own_history_in_the_result():
    result = minimize(rosen, X0, max_iter=1)
    result.history = [1, 2]
    assert result.history == [1, 2]


BOXED = """
import numpy as np

H = np.array([[-1.0, 0, 0, 0], [0, 2, 1, 0], [0, 1, 2, 0], [0, 0, 0, 1]])
b = np.array([1.0, -1, -1, -9])
problem = dict(fun=lambda x: x @ H @ x / 2 + b @ x, jac=lambda x: H @ x + b, hess=lambda x: H)
problem |= dict(x0=[0.1, 0, 0, 0], bounds=[(0, 0.5), (-5, 5), (None, None), (0, 1)])
corner = problem | dict(bounds=[(0, 0.5), (0, 0), (0, 0.1), (0, 1)])
"""


@pytest.mark.parametrize("solver", ["arqp", "l-bfgs-b"])
def test_active_bounds(solver):
    exec(BOXED, model := {})
    result = minimize(**model["problem"], solver=solver)
    assert result.active_mask.tolist() == [-1, 0, 0, 1]
    assert "x[0] on its lower bound, x[3] on its upper bound" in repr(result)
    with pytest.warns(UserWarning, match="not positive definite"):
        np.testing.assert_allclose(result.hess_inv, np.linalg.inv(model["H"]), atol=1e-12)


def test_a_row_leaves_out_the_variables_whose_bounds_are_binding():
    Path("model.py").write_text(BOXED)
    row = solved("model.py:problem", "--oracle", "exact")
    assert (row["active_mask"], row["min_eig"]) == ([-1, 0, 0, 1], pytest.approx(1))
    assert row["grad_norm"] <= 1e-5
    row = solved("model.py:corner", "--oracle", "exact")
    assert (row["active_mask"], row["grad_norm"], row["min_eig"]) == ([-1, -1, 1, 1], 0, None)
    assert "x[3] on its upper bound" in arqp("solve", "model.py:problem").stdout
