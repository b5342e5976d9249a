import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from arqp_cli import InputError
from arqp_cli.core.check import Accuracy, check, shortfall, strictest
from arqp_cli.core.parameters import Parameters


@pytest.mark.parametrize(
    ("given_values", "words"),
    [
        ({"omega": 0.2}, r"ω < min\(η1/2, \(1 − η2\)/4\).*\(0, 1/6\)"),
        ({"omega": 0.05, "eta1": 0.1}, r"eta1 in \(0.1, 0.8\)"),
        ({"omega": 0.05, "eta2": 0.9}, r"eta2 in \(0.1, 0.8\)"),
        ({"eta1": 0.6, "eta2": 0.5}, "η1 ≤ η2"),
        ({"p": 1, "q": 2}, "q ≤ p"),
        ({"p": 99}, "from 1 to 8"),
        ({"eps": 0}, "0 < ε < 1"),
        ({"eps": 1}, "0 < ε < 1"),
        ({"eps": math.nan}, "finite"),
        ({"q": 2, "eps": (1e-3,) * 3}, "each of 2 orders"),
        ({"delta0": 1e-6}, "ε < δ0 ≤ 1"),
        ({"theta": 1}, "0 < θ < 1"),
        ({"varsigma": 1.5}, "0 < ς ≤ 1"),
        ({"gamma1": 1}, "0 < γ1 < 1"),
        ({"gamma2": 5, "gamma3": 4}, "γ2 < γ3"),
        ({"sigma0": 1, "sigma_min": 2}, "σ_min ≤ σ0"),
        ({"accuracy0": 2, "accuracy_max": 1}, "φ_max"),
        ({"gamma_accuracy": 0}, "γ_φ"),
        ({"exact_orders": (5,)}, "from 0 to p"),
    ],
)
def test_step_0_names_the_inequality(given_values, words):
    with pytest.raises(InputError, match=words):
        Parameters.of(**given_values)


@given(st.floats(1e-9, 0.16666))
def test_the_etas_follow_omega(omega):
    c = Parameters.of(omega=omega)
    assert 0 < c.eta1 <= c.eta2 < 1
    assert omega < min(c.eta1 / 2, (1 - c.eta2) / 4)


@given(st.integers(0, 10**6))
def test_the_lemma_on_check(seed):
    rng = np.random.default_rng(seed)
    r, radius, omega = rng.integers(1, 5), rng.uniform(0.01, 2), rng.uniform(0.01, 0.16)
    accuracies = 10 ** rng.uniform(-4, -1, r)
    decrement, xi = 10 ** rng.uniform(-4, 1) * (seed % 4 > 0), 10 ** rng.uniform(-2, 1)
    worst = sum(a * radius**i / math.factorial(i) for i, a in enumerate(accuracies, start=1))
    absolute = xi * radius**r / math.factorial(r)
    verdict = check(radius, decrement, list(accuracies), xi, omega)
    if verdict is Accuracy.RELATIVE:
        assert worst <= omega * decrement
    elif verdict is Accuracy.ABSOLUTE:
        assert max(decrement, worst) <= absolute
    else:
        assert worst > omega * max(absolute, decrement)
        needs = shortfall(radius, decrement, list(accuracies), xi, omega)
        assert shortfall(radius, decrement, [0.999 * a for a in needs], xi, omega) is None


def test_check_at_its_ties():
    assert check(1.0, 2.0, [0.25], 0.0, 0.125) is Accuracy.RELATIVE
    assert check(1.0, 0.0, [0.25], 2.0, 0.125) is Accuracy.ABSOLUTE
    assert check(1.0, 0.0, [0.0], math.nan, 0.125) is Accuracy.ABSOLUTE
    assert check(1.0, 0.0, [1.0], 2.0, 0.125) is Accuracy.INSUFFICIENT


def test_the_strictest_of_several_shortfalls():
    assert strictest([None, (3.0,), (4.0, 2.0), (5.0, 1.0)]) == (3.0, 1.0)
    assert strictest([None, None]) is None
