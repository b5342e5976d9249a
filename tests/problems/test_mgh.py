"""Moré, Garbow and Hillstrom's problems, against published values."""

import numpy as np
import pytest
from conftest import arqp, read_csv

from arqp_cli import InputError, load_problem, minimize

VALUES = {
    1: (24.2, 20.485621, 0),
    2: (400.5, 376.0047922, 48.9842),
    3: (1.135261717, 10201.12288, 0),
    4: (9.99998e11, 9.9999798e11, 0),
    5: (14.203125, 14.77779315, 0),
    6: (4171.306162, 6768.281297, 124.362),
    7: (2500, 2438.248598, 0),
    8: (41.68169586, 39.66603649, 0.00821487),
    9: (3.888106991e-06, 0.000578900689, 1.12793e-08),
    10: (1693607809, 936035636.7, 87.9458),
    11: (12.11070583, 10.96667657, 0),
    12: (1031.153811, 1035.466935, 0),
    13: (215, 202.9883067, 0),
    14: (19192, 18637.69587, 0),
    15: (0.005313172272, 0.006910956717, 0.000307505),
    16: (7926693.337, 7959379.79, 85822.2),
    17: (0.8790262935, 0.8410246056, 5.46489e-05),
    18: (0.7790700757, 0.6974445062, 0),
    19: (2.093419514, 1.906197423, 0.0401377),
    20: (30, 20.31319803, 0.00228767),
    21: (121, 62.136169, 0),
    22: (645, 592.6016112, 0),
    23: (885.06264, 921.304753, 2.24997e-05),
    24: (2.340008805, 3.003133662, 9.37629e-06),
    25: (2198551.163, 1442698.129, 0),
    26: (0.007075759466, 0.03789683032, 0),
    27: (16390.75, 5711.483999, 0),
    28: (0.0007885191013, 0.01578970516, 0),
    29: (0.06341684158, 0.02827290327, 0),
    30: (21, 14.83275332, 0),
    31: (360, 246.5889746, 0),
    32: (40, 42.2385, 0),
    33: (1158585, 1326915.663, 15 / 7),
    34: (391786, 444210.5824, 62 / 17),
    35: (0.03861769829, 0.01910090646, 0.00351687),
}
"""f at x0 and at x0 + (1, …, n) / 100, as Birgin, Gardenghi, Martínez and Santos's Fortran gives
them; and the minimum that the 1981 paper gives."""


@pytest.mark.parametrize("k", VALUES)
def test_the_start_and_the_minimum(k):
    problem, (first, beside, least) = load_problem(f"MGH_{k:02}"), VALUES[k]
    points = problem.x0, problem.x0 + np.arange(1, problem.n + 1) / 100
    assert list(map(problem.value, points)) == pytest.approx([first, beside], rel=1e-9)
    result = minimize(problem, p=3, eps=1e-8, variant="lean")
    assert result.fun == pytest.approx(least, rel=1e-5, abs=1e-13)


@pytest.mark.parametrize(
    ("k", "params", "least"),
    [
        (20, {"N": 9}, 1.39976e-6),
        (23, {"N": 10}, 7.08765e-5),
        (24, {"N": 10}, 2.93660e-4),
        (32, {"N": 5, "M": 12}, 7),
        (35, {"N": 9}, 0),
    ],
)
def test_other_published_sizes(k, params, least):
    result = minimize(load_problem(f"MGH_{k}", params=params), eps=1e-9, variant="lean")
    assert result.fun == pytest.approx(least, rel=1e-5, abs=1e-15)


@pytest.mark.parametrize(("k", "params"), [(22, {"N": 6}), (32, {"M": 3}), (20, {"N": 10**9})])
def test_a_size_that_the_definition_lacks(k, params):
    with pytest.raises(InputError, match="it needs"):
        load_problem(f"MGH_{k}", params=params)


def test_cutests_watson_names_its_sizes():
    with pytest.raises(InputError, match=r"do not fit its definition; its file lists N = 12, 31$"):
        load_problem("WATSON", "embedded", {"N": 6})


def test_the_list():
    arqp("sweep", "mgh", "--curvature", "gauss-newton", "--max-iter", "1", "--out", "t.csv")
    rows = read_csv("t.csv")
    assert len(rows) == 35 and {row["status"] for row in rows} <= {"converged", "max_iterations"}
