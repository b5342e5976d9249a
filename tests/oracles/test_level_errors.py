"""A simulation's levels, and the error bounds that their changes give."""

import numpy as np
import pytest
from numpy.linalg import norm

from arqp_cli.evaluation.levels import Levels, ListedLevels
from arqp_cli.oracles.simulation.errors import Change, ListedErrors

CELLS = [4 * 2**k for k in range(10)]
TILT = np.array([1.0, -2.0, 0.5, 1.5])


def bounds_from(levels, errors):
    found = ListedErrors(ListedLevels(levels))
    for k in range(len(errors) - 1):
        difference = errors[k] - errors[k + 1]
        found.note_pair(Change(k, k + 1, norm(difference), difference))
    return [found.at_termination(k) for k in range(len(levels))]


@pytest.mark.parametrize("order", [1, 2, 4])
@pytest.mark.parametrize("levels", [CELLS, [f"mesh {cells}" for cells in CELLS]])
def test_a_steady_convergence_gives_richardson_s_estimate(order, levels):
    errors = [TILT * float(cells) ** -order for cells in CELLS]
    bounds = bounds_from(levels, errors[:4])
    assert bounds[2:6] == pytest.approx(1.2 * norm(errors[2:6], axis=1))
    assert bounds[-1] == 0


@pytest.mark.parametrize("ratio", [2, 4, 10])
def test_a_sample_s_bound_seldom_fails_and_is_not_far_too_large(ratio):
    rng, sizes, shares = np.random.default_rng(0), 100.0 * ratio ** np.arange(8), []
    for _ in range(300):
        added = rng.normal(size=(8, 6)) * np.sqrt(np.diff(sizes, prepend=0))[:, None]
        errors = added.cumsum(0) / sizes[:, None]
        shares.append(norm(errors[4]) / bounds_from(list(sizes), errors[:5])[4])
    assert np.quantile(shares, 0.995) < 2 and 0.25 < np.median(shares) < 0.9


def test_a_range_of_tol_keeps_its_ends_and_is_tallied_by_decades():
    levels = Levels(0.03, 7e-5)
    assert (levels.settings[0], levels.settings[4], levels.settings[-1]) == (0.03, 0.003, 7e-5)
    assert levels.tally({0.03: 2, 0.01: 1, 0.0095: 4, 7e-5: 1}) == {0.01: 3, 0.001: 4, 1e-5: 1}
    assert Levels(1e-6, 1e-6).settings == [1e-6]


def test_one_change_may_be_small_by_chance_so_a_claim_on_it_has_a_margin():
    found = ListedErrors(ListedLevels(CELLS))
    found.note_pair(Change(0, 1, norm(TILT), TILT))
    assert found.at_termination(1) == pytest.approx(20 * found.bounds[1])
    found.note_pair(Change(1, 2, norm(TILT) / 4, TILT / 4))
    assert found.at_termination(2) == found.bounds[2]
