"""The share of mutants that the tests caught in the last `mutmut run`, for each module."""

import json

from common import ROOT, show

MUTANTS = ROOT / "mutants"
NOT_CAUGHT = (0, 5, 33, 34, None)
"""mutmut's exit codes for a mutant that survived, met no test, was skipped or was not run."""


def main():
    rows = []
    for path in sorted(MUTANTS.rglob("*.py.meta")):
        if codes := json.loads(path.read_text())["exit_code_by_key"].values():
            name = str(path.relative_to(MUTANTS / "arqp_cli").with_suffix(""))
            rows.append([name, len(codes), sum(code not in NOT_CAUGHT for code in codes)])
    rows.append(["all", sum(row[1] for row in rows), sum(row[2] for row in rows)])
    show(["", "mutants", "caught", "share"], [[*row, f"{row[2] / row[1]:.0%}"] for row in rows])


if __name__ == "__main__":
    main()
