import numpy as np
import pytest
from scipy.optimize import rosen, rosen_der

from arqp_cli import minimize


def test_no_point_is_evaluated_twice_and_most_differences_are_forward():
    seen = []
    result = minimize(lambda x: seen.append(x.tobytes()) or rosen(x), np.zeros(10))
    assert np.linalg.norm(rosen_der(result.x)) <= 1e-5
    assert len(seen) == len(set(seen)) == result.nfev
    assert result.nfev < 1.6 * 10 * result.derivative_evals


@pytest.mark.parametrize("unit", [1e-9, 1e-3, 1e6])
@pytest.mark.parametrize("offset", [0.0, 1e4])
def test_intervals_follow_the_function_s_own_scale(unit, offset):
    def f(x):
        return np.cosh(x[0] / unit - offset - 1) + (x[1] - 2) ** 2

    result = minimize(f, [unit * (offset + 0.5), 1.0], eps=1e-5 * min(1.0, 1 / unit))
    np.testing.assert_allclose(result.x / [unit, 1] - [offset, 0], [1, 2], atol=1e-3)


def test_noise_ends_the_run_and_is_named():
    def f(x):
        return rosen(x) + 1e-6 * np.random.default_rng(list(x.tobytes())).standard_normal()

    result = minimize(f, [-1.2, 1], eps=1e-8)
    assert (result.reason, result.nfev < 3000) == ("accuracy_floor", True)
    assert "raise eps to" in result.message
    assert rosen(result.x) < 1e-3


def test_an_exception_at_the_start_passes_through():
    with pytest.raises(ZeroDivisionError):
        minimize(lambda x: 1 / int(x[0]), [0.0])
