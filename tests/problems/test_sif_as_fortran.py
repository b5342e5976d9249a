"""Where the SIF report is silent or loose, the reader does as the Fortran decoder does."""

import json
import math
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from conftest import DATA, arqp
from scipy import integrate, special

from arqp_cli import InputError, load_problem
from arqp_cli.problems.separable.special import erfcx

SIF, INF = DATA / "sif", math.inf


def edited(name, old, new, *more):
    text = (SIF / f"{name}.SIF").read_text()
    for before, after in [(old, new), *more]:
        assert before in text
        text = text.replace(before, after)
    Path("MINE.SIF").write_text(text)
    return load_problem("MINE.SIF", "sif")


@pytest.mark.parametrize(
    ("name", "x0", "value"),
    [
        ("NEWVAR", [3, 3, 0], 5.0),
        ("BLANKNUM", [2, 0], 5.0),
        ("ERFCS", [0.5, -1.5], 12.263384255739478),
        ("QMATRIX", [0.5, -1.5], 12.375),
        ("LEADBLANK", [0.5, 0, -1.5], 12.5),
    ],
)
def test_the_start_and_its_value(name, x0, value):
    problem = load_problem(SIF / f"{name}.SIF", "sif")
    assert (problem.x0.tolist(), problem.value(x0)) == (x0, pytest.approx(value))


@pytest.mark.parametrize(
    ("cards", "bounds"),
    [
        ([("LO", "X", 0), ("UP", "X", 0)], (-INF, 0)),
        ([("PL", "X", ""), ("MI", "X", "")], (-INF, 0)),
        ([("LO", "X", 1), ("MI", "X", "")], (-INF, INF)),
        ([("LO", "X", -1), ("UP", "X", 0)], (-1, 0)),
        ([("UP", "'DEFAULT'", 3), ("MI", "X", "")], (-INF, 3)),
        ([("UP", "'DEFAULT'", 3), ("MI", "'DEFAULT'", "")], (-INF, 0)),
        ([("UP", "'DEFAULT'", 3), ("PL", "'DEFAULT'", "")], (0, 3)),
        ([("UP", "X", "1.0D+20"), ("MI", "X", "")], (-INF, 0)),
    ],
)
def test_bounds(cards, bounds):
    text = "".join(f" {code} B         {name:10}{value}\n" for code, name, value in cards)
    problem = edited("PLMI", " PL B         X\n MI B         X\n", text)
    assert (problem.lower[0], problem.upper[0]) == bounds


def test_crossed_bounds_are_refused_unless_dropped():
    with pytest.raises(InputError, match=r"variable 1 are crossed.* 2 exceeds .* 1"):
        load_problem(SIF / "CROSSED.SIF", "sif")
    assert load_problem(SIF / "CROSSED.SIF", "sif", drop_bounds=True).n == 2


def test_an_integer_variable_draws_a_warning_from_the_cache_too():
    for _ in range(2):
        with pytest.warns(UserWarning, match="integer variables"):
            load_problem(SIF / "INTVAR.SIF", "sif")


def test_a_name_out_of_line_draws_a_warning(monkeypatch):
    monkeypatch.setenv("ARQP_CACHE", "cache")
    with pytest.warns(UserWarning, match="' Y' is read as 'Y'"):
        problem = edited("QMATRIX", "S         Y ", "S          Y")
    assert problem.x0.tolist() == [0.5, -1.5]


def test_a_number_beside_its_field_is_not_taken_for_0():
    with pytest.raises(InputError, match="field 4"):
        edited("BLANKNUM", " IE 2                   2", " IE 2         2")


def test_one_bad_file_does_not_hide_the_others(monkeypatch):
    monkeypatch.setenv("MASTSIF", str(SIF))
    with pytest.warns(UserWarning, match="BADPARAM: line 3"):
        assert "NEWVAR" in arqp("list", "--source", "sif").stdout
    with pytest.warns(UserWarning, match="BADPARAM: line 3"):
        assert json.loads(arqp("doctor", "--json").stdout)["sif"]["works"]


@pytest.mark.parametrize("label", ["OUR2", "OBR2", "OLR2"])
@pytest.mark.parametrize(
    ("old", "new", "kind"),
    [
        ("", "", "unconstrained"),
        ("'DEFAULT'", "X\n FR B         Y", "unconstrained"),
        ("'DEFAULT'", "X", "bounded"),
        (" N  G2", " G  G2", "constrained"),
    ],
)
def test_the_cards_decide_the_kind(label, old, new, kind, monkeypatch):
    monkeypatch.setenv("MASTSIF", str(Path.cwd()))
    text = (SIF / "QMATRIX.SIF").read_text()
    Path("MINE.SIF").write_text(text.replace("OUR2", label).replace(old, new))
    facts = json.loads(arqp("info", "MINE", "--source", "sif", "--json").stdout)
    assert (facts["kind"], "f0" in facts) == (kind, kind != "constrained")
    assert ("MINE" in arqp("list", "--source", "sif").stdout) == (kind == "unconstrained")


@pytest.mark.parametrize(
    ("formula", "function"),
    [
        ("ERF(V)", special.erf),
        ("DERFC(V)", special.erfc),
        ("ERFC_SCALED(V)", special.erfcx),
        ("ERFC_SCALED(V+3)", lambda v: special.erfcx(v + 3)),
        ("ASINH(V)", np.arcsinh),
        ("ACOSH(V+2)", lambda v: np.arccosh(v + 2)),
        ("ATANH(V)", np.arctanh),
        ("HYPOT(V,2*V+1)", lambda v: np.sqrt(v**2 + (2 * v + 1) ** 2)),
        ("GAMMA(V)", special.gamma),
        ("LOG_GAMMA(V)", special.loggamma),
        ("BESSEL_J0(V)", lambda v: special.jv(0, v)),
        ("BESSEL_Y1(V)", lambda v: special.yv(1, v)),
        ("BESSEL_JN(3,V)", lambda v: special.jv(3, v)),
        ("V*FLOOR(-V)+CEILING(V)/2", lambda v: -v),
        ("MODULO(-V,2.0)", lambda v: 2 - v),
        ("MERGE(V**3,V,V.GT.0)", lambda v: v**3),
    ],
)
def test_intrinsics_to_order_4(formula, function):
    problem = edited("ERFCS", "ERFC_SCALED(V)", formula)
    # Cauchy's formula gives the Taylor coefficients along x.
    x = 0.5 + 0.2 * np.exp(2j * np.pi * np.arange(64) / 64)
    circle = (x + function(x) - 1) ** 2
    expected = np.fft.fft(circle)[:5].real / 64 / 0.2 ** np.arange(5) * [1, 1, 2, 6, 24]
    found = [problem.directional([0.5, 2], [1, 0], k) for k in range(5)]
    np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-9)


def test_a_routine_of_the_file_s_own_is_not_taken_for_the_intrinsic():
    declared = "ELEMENTS      ERFCS\n", "ELEMENTS      ERFCS\nTEMPORARIES\n F  GAMMA\n"
    with pytest.raises(InputError, match="external Fortran routine GAMMA"):
        edited("ERFCS", "ERFC_SCALED(V)", "GAMMA(V)", declared)


@pytest.mark.parametrize("x", [-2, 0, 1.49, 1.51, 5, 30, 1e4])
@pytest.mark.parametrize("order", [1, 4, 8])
def test_the_scaled_error_function_keeps_its_digits(x, order):
    def integrand(t):
        return (-2 * t) ** order * math.exp(-t * t - 2 * x * t)

    area = integrate.quad(integrand, 0, 40 / max(3, x), epsabs=0, epsrel=1e-12)[0]
    assert erfcx(order, x) == pytest.approx(2 / math.sqrt(math.pi) * area, rel=1e-10, abs=0)


@pytest.fixture
def frequent_switches():
    usual = sys.getswitchinterval()
    sys.setswitchinterval(1e-6)
    yield
    sys.setswitchinterval(usual)


def test_threads_that_differentiate_one_formula(frequent_switches):
    def fifth(problem):
        return problem.directional([0.5, 2], [1, 0], 5)

    for c in range(2, 8):
        first = edited("ERFCS", "ERFC_SCALED(V)", f"EXP({c}*V)-V+1")
        problems = [first, *(load_problem("MINE.SIF", "sif") for _ in range(3))]
        with ThreadPoolExecutor(4) as pool:
            found = list(pool.map(fifth, problems))
        assert found == pytest.approx([(2 * c) ** 5 * math.exp(c)] * 4)
