"""The bounds, against the paper's formulas written out without logarithms."""

from math import factorial, log, log10

import numpy as np
import pytest

from arqp_cli.core.parameters import Parameters
from arqp_cli.runs.theory.theorem import theorem


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize(("p", "q"), [(1, 1), (2, 1), (2, 2), (3, 2), (3, 3), (4, 3)])
def test_each_constant(p, q, seed):
    draw = np.random.default_rng(seed).uniform
    w, theta, vs, eta1, eta2 = draw(0.01, 0.05), *draw(0.2, 0.8, 2), draw(0.2, 0.3), draw(0.4, 0.7)
    g1, g2, g3, g_phi, phi = draw(0.1, 0.9), draw(2, 3), draw(4, 9), draw(0.1, 0.9), draw(0.1, 0.9)
    # A huge σ_min or a tiny gap brings the smaller terms of each bound to the fore.
    s_min, lip, eps = [0.1, 1e4][seed % 2], draw(1, 5), draw(0.01, 0.5, q)
    s0, gap = 2 * s_min, [draw(1, 9), 1e-9, 1e-70][seed % 3]
    c = Parameters.of(
        p=p,
        q=q,
        omega=w,
        theta=theta,
        varsigma=vs,
        eps=tuple(eps),
        eta1=eta1,
        eta2=eta2,
        gamma1=g1,
        gamma2=g2,
        gamma3=g3,
        gamma_accuracy=g_phi,
        accuracy0=phi,
        sigma0=s0,
        sigma_min=s_min,
    )

    s_max, l_bar = max(s0, g3 * 4 * lip / (1 - eta2)), lip + phi
    k_delta = vs * theta * (1 - w) / (8 * (1 + w) * (3 * l_bar + s_max))
    base = vs * (1 - theta) * (1 - w) / (2 * factorial(q) * (lip + s_max) * (1 + w))
    if q <= 2:
        k_model = base ** ((p + 1) / (p - q + 1))
        least = min(e ** ((p + 1) / (p - j + 1)) for j, e in enumerate(eps, 1))
    else:
        k_model = (base * k_delta ** (q - 1)) ** (q * (p + 1) / p)
        least = min(e ** (j * (p + 1) / p) for j, e in enumerate(eps, 1))
    successes = gap / ((eta1 - 2 * w) * s_min / factorial(p + 1) * k_model * least) + 1
    iterations = successes * (1 + abs(log(g1)) / log(g2)) + log(s_max / s0) / log(g2) + 1
    k_s = max(ratio := 2 * l_bar * factorial(p + 1) / s_min, ratio ** (1 / p))
    k_step2 = vs * w * k_delta**q / (4 * factorial(q) * (1 + w))
    k_step2 *= min(1 / max(1, k_s**p), theta * (1 - w) / (3 * (1 + w)))
    k_acc = min(vs * w / (4 * factorial(q)) * k_delta ** (q - 1), k_step2)
    cuts = ((q + 1) * abs(log(min(eps))) + abs(log(k_acc / phi))) / abs(log(g_phi)) + 1

    found = theorem(c, s0, lip, gap)
    assert found.log_f_evals == pytest.approx(log10(2 * iterations), rel=1e-11)
    assert found.accuracy_reductions == pytest.approx(cuts, rel=1e-11)
    assert found.log_derivative_evals == pytest.approx(log10(successes + cuts + 1), rel=1e-11)
