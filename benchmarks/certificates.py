"""Audited runs of problems/list.txt, and the exponents on the worst-case functions."""

import json
import subprocess
import sys
import time

from common import ARQP, RESULTS, falsely_certified, names_in, show, sweep

GRIDS = {
    "1e-5": ([(2, 1), (2, 2), (3, 1), (3, 2)], "--noise random --noise adversarial --seeds 3"),
    "1e-3": ([(3, 3), (4, 2)], "--noise random --noise adversarial"),
}
ORACLES = {
    "exact": "--oracle exact",
    "random noise": "--noise random",
    "adversarial noise": "--noise adversarial",
    "lean, exact": "--oracle exact --variant lean",
    "lean, random noise": "--noise random --variant lean",
}


def audits() -> None:
    table = []
    for eps, (orders, noises) in GRIDS.items():
        for p, q in orders:
            flags = f"--p {p} --q {q} --eps {eps} {noises} --omega 0.05 --audit --time-limit 60"
            rows = sweep("certificates", names_in("list"), flags)
            rows = [row for row in rows if (row["p"], row["q"]) == (p, q)]
            converged = sum(row["status"] == "converged" for row in rows)
            proved = sum(row["certificate"] == "proved" for row in rows)
            violations = sum(row["audit_violations"] or 0 for row in rows)
            false = sum(map(falsely_certified, rows))
            table.append([f"({p}, {q})", eps, len(rows), converged, proved, violations, false])
    header = ["(p, q)", "ε", "runs", "converged", "proved", "violations", "false certificates"]
    show(header, table)


def exponents() -> None:
    table, out = [], RESULTS / "worst-case.csv"
    for p, q in (1, 1), (2, 1), (3, 1), (2, 2), (3, 2):
        cells, seconds = [], []
        for flags in ORACLES.values():
            words = f"complexity --worst-case --p {p} --q {q} {flags} --json".split()
            out.unlink(missing_ok=True)
            start = time.perf_counter()
            done = subprocess.run([*ARQP, *words, "--out", out], check=True, capture_output=True)
            seconds.append(time.perf_counter() - start)
            fit = json.loads(done.stdout)
            cells.append(f"{fit['fitted_exponent']:.3f} ± {fit['fitted_uncertainty']:.3f}")
        table.append([f"({p}, {q})", fit["exponent"], *cells, seconds[0]])
    show(["(p, q)", "theorem", *ORACLES, "seconds, exact"], table)


if __name__ == "__main__":
    for part in sys.argv[1:] or ["audits", "exponents"]:
        {"audits": audits, "exponents": exponents}[part]()
