"""A run's identity, and the name of a sweep's default table, are formats that never change."""

from pathlib import Path

import pytest
from conftest import arqp, read_csv

MODEL = """from scipy.optimize import rosen, rosen_der
slopes = {"fun": rosen, "x0": [-1.2, 1], "jac": rosen_der}
"""
RELEASED = [
    ("ROSENBR", "rde530c358ebe694d", "d9fedf5b"),
    (
        "GENROSE --param N=5 --p 3 --q 2 --omega 0.05 --audit --seed 3",
        "r075affb3f3fa810d",
        "a0f907f3",
    ),
    ("ROSENBR --oracle secant --given-order 0", "r4bf5df5ee22e228b", "3ee2c74a"),
    (
        "ROSENBR --oracle exact --curvature gauss-newton --ftol 1e-8 --fatol 1e-3",
        "r87f62dc194b3cb39",
        "b5899c18",
    ),
    (
        "ROSENBR --x0 x.txt --max-calls 90 --max-step 2 --perturb 0.1 --fixed-accuracy 1e-8",
        "r01968ac5be67c209",
        "d69146a9",
    ),
    ("HS1 --drop-bounds --solver bfgs --q 2 --eps 1e-4,1e-2", "ra458535fc390ad97", "ebf1bfbe"),
    (
        "HS1 --solver l-bfgs-b --fixed-accuracy 1e-9 --exact-orders 0",
        "r7384e4f8bd8f3a33",
        "a1a73eec",
    ),
    (
        "BARD --oracle subsample --variant lean --sigma-rule classic",
        "rafd8735971fef46d",
        "b82eb234",
    ),
    ("model.py:slopes", "r42b09978483c45ba", "dc350a3f"),
    ("model.py:slopes --variant lean --omega 0.03 --eps 1e-3", "rd72f2aff329a1567", "89f7d5f2"),
]
"""Each command, with the `run` cell and the end of the table's name that arqp 0.7.0 gave it."""


@pytest.mark.parametrize(("words", "identity", "ending"), RELEASED)
def test_a_command_keeps_the_identity_and_the_file_that_it_had(words, identity, ending):
    Path("model.py").write_text(MODEL)
    Path("x.txt").write_text("1 2")
    arqp("sweep", *words.split(), "--source", "embedded", "--jobs", 1)
    (table,) = Path("results").glob("*.csv")
    (row,) = read_csv(table)
    assert table.stem[-8:] == ending
    # A row does not name what has become a default, so an old row is known by its own identity.
    assert row["run"] == identity or "slopes --variant lean" in words
    table.write_text(table.read_text().replace(f"{row['traits']},{row['run']}", f",{identity}"))
    said = arqp("sweep", *words.split(), "--source", "embedded", "--jobs", 1)
    assert "1 are there already" in said.stderr
