"""Make the last regression run the baseline, unless its counts have moved within one version.

Tables record the version, and `sweep --retry old` takes rows of one version to be repeatable.
"""

import csv
import shutil
import sys
from pathlib import Path

COMPARED = ("status", "iterations", "f_evals", "derivative_evals", "nfev", "njev", "nhev")


def rows_of(path):
    with Path(path).open(encoding="utf-8", newline="") as file:
        return {(row["run"], row["version"]): row for row in csv.DictReader(file)}


def renew(baseline, latest):
    old, new = rows_of(baseline), rows_of(latest)
    moved = [k for k in old.keys() & new.keys() if any(old[k][c] != new[k][c] for c in COMPARED)]
    if moved:
        version = moved[0][1]
        sys.exit(f"the counts of {len(moved)} runs have moved; first raise the version, {version}")
    shutil.copyfile(latest, baseline)


if __name__ == "__main__":
    renew(*sys.argv[1:])
