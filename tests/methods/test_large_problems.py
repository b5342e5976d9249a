"""Large problems, on which rules matter that the small ones do not need."""

import pytest

from arqp_cli import load_problem, minimize


def run(name, size, **options):
    return minimize(
        load_problem(name, "embedded", {"M" if "DIX" in name else "N": size}), **options
    )


@pytest.mark.parametrize(("name", "size"), [("YATP2LS", 50), ("YATP2CLS", 100)])
def test_lanczos_does_not_follow_curvature_that_only_rounding_shows(name, size):
    """All x_ij are equal at the start and at the solution, and the Hessian is indefinite."""
    result = run(name, size, variant="lean", max_iter=20)
    assert (result.success, result.fun < 1e-10) == (True, True)


@pytest.mark.parametrize(("name", "size", "most"), [("DIXMAANB", 1000, 10), ("SBRYBND", 5000, 30)])
def test_the_trust_radius_does_not_alternate(name, size, most):
    assert run(name, size, variant="lean", max_iter=most).success


def test_a_step_after_a_failure_keeps_from_flat_directions():
    assert run("BROWNAL", 200, variant="lean", max_iter=14).success


@pytest.mark.parametrize("name", ["TRIDIA", "NONCVXU2"])
def test_rounding_is_not_blamed_while_f_still_falls(name):
    assert run(name, 1000, oracle="secant").success


@pytest.mark.parametrize("name", ["SCOSINE", "SSCOSINE"])
def test_units_that_differ_from_one_variable_to_the_next(name):
    assert run(name, 5000, variant="lean", max_iter=15).success
