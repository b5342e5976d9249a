"""The version rises whenever the counts of the regression runs move."""

from pathlib import Path

import pytest
from conftest import ROOT, read_csv
from renew_baseline import COMPARED, renew

from arqp_cli import __version__


def write(name, version, count):
    cells = ["r1", version, *[count] * len(COMPARED)]
    Path(name).write_text(",".join(["run", "version", *COMPARED]) + "\n" + ",".join(cells) + "\n")


def test_the_baseline_is_of_this_version():
    assert {row["version"] for row in read_csv(ROOT / "results" / "baseline.csv")} == {__version__}


def test_counts_that_move_need_a_new_version():
    write("old.csv", "1.0", "5")
    write("new.csv", "1.0", "6")
    with pytest.raises(SystemExit, match="raise the version"):
        renew("old.csv", "new.csv")
    assert read_csv("old.csv")[0]["nfev"] == "5"
    write("new.csv", "1.1", "6")
    renew("old.csv", "new.csv")
    assert read_csv("old.csv")[0]["nfev"] == "6"
