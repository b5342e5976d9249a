"""Naming a default changes nothing: not the settings, not the run, and not the table."""

from pathlib import Path

import pytest
from conftest import arqp, read_csv
from scipy.optimize import rosen, rosen_der, rosen_hess

from arqp_cli import minimize
from arqp_cli.settings.defaults import TEST_PROBLEM, Traits, settings_for
from arqp_cli.settings.record import OPTIONS

TRAITS = {
    "test problem": TEST_PROBLEM,
    "values": Traits(()),
    "gradient": Traits((1,)),
    "hessian": Traits((1, 2)),
    "fit": Traits((1,), is_fit=True),
    "simulation": Traits((1,), is_simulation=True),
    "simulated fit": Traits((1,), is_fit=True, is_simulation=True),
    "oracle": Traits((), is_oracle=True),
}
MODEL = """import numpy as np
from scipy.optimize import rosen, rosen_der, rosen_hess
from arqp_cli import Adjustable
slopes = {"fun": rosen, "jac": rosen_der, "x0": [0.9, 0.9]}
whole = slopes | {"hess": rosen_hess}
fit = {"residuals": lambda x: np.array([x[0] - 1, x[0] * x[1] - 2, x[1] - 1]), "x0": [1, 1]}
simulation = {"fun": Adjustable(lambda x, tol: (rosen(x), rosen_der(x)), jac=True), "x0": [1, 2]}
"""


def nameable(settings):
    """The defaults that have a value. A run that ends by its decrease has no ε."""
    values = {name: getattr(settings, name) for name in OPTIONS}
    if settings.is_unit_free or not settings.tests_gradient:
        del values["eps"]
    return {name: value for name, value in values.items() if value is not None}


@pytest.mark.parametrize("door", ["exact", "noise"])
@pytest.mark.parametrize("others", [{}, {"q": 2}, {"p": 3}, {"variant": "lean"}, {"eps": 1e-3}])
@pytest.mark.parametrize("kind", TRAITS)
def test_every_default_can_be_named_alone_or_with_the_rest(kind, others, door):
    traits = TRAITS[kind]._replace(is_job=kind != "test problem")
    usual = settings_for(others, traits, door)
    defaults = nameable(usual)
    assert len(defaults) > 20
    for name, value in defaults.items():
        assert settings_for(others | {name: value}, traits, door) == usual, name
    assert settings_for(defaults, traits, door) == usual


@pytest.mark.parametrize("given", [{}, {"jac": rosen_der}, {"jac": rosen_der, "hess": rosen_hess}])
def test_naming_the_default_oracle_makes_the_same_calls(given):
    first, second = (minimize(rosen, [-1.2, 1], **given, oracle=each) for each in (None, "exact"))
    assert (list(first.x), first.nfev, first.njev) == (list(second.x), second.nfev, second.njev)


@pytest.mark.parametrize("name", ["BEALE", "slopes", "whole", "fit", "simulation"])
def test_no_flag_at_its_default_makes_a_second_row(name):
    Path("model.py").write_text(MODEL)
    words = ["sweep", name if name.isupper() else f"model.py:{name}", "--out", "t.csv"]
    words += ["--source", "embedded", "--jobs", 1]
    arqp(*words)
    (row,) = read_csv("t.csv")
    # A table spells these in its own way.
    spelt = {"oracle": {"adjustable": "exact"}, "audit": {"0": ""}}
    cells = {key: spelt.get(key, {}).get(row.get(key), row.get(key)) for key in OPTIONS}
    flags = {f"--{key.replace('_', '-')}": cell for key, cell in cells.items() if cell}
    assert len(flags) > 20
    for flag, cell in flags.items():
        arqp(*words, flag, cell.replace(" ", ","))
        assert read_csv("t.csv") == [row], flag


def test_a_grid_that_names_a_default_and_its_shorthand_has_one_run():
    Path("model.py").write_text(MODEL)
    words = "sweep", "model.py:slopes", "--out", "t.csv"
    arqp(*words, "--oracle", "exact", "--oracle", "secant")
    arqp(*words, "--oracle", "exact", "--curvature", "secant")
    assert len(read_csv("t.csv")) == 1
