"""Audited runs of problems/list.txt, and the exponents on the worst-case functions."""

import json
import subprocess
import sys

from common import ARQP, RESULTS, falsely_certified, names_in, show, sweep
from tables import publish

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
            table.append([p, q, len(rows), converged, proved, violations, false])
    header = ["p", "q", "runs", "converged", "proved", "violations", "false certificates"]
    publish("audits", header, table)


def exponents() -> None:
    RESULTS.mkdir(parents=True, exist_ok=True)
    slopes, uncertainties, out = [], [], RESULTS / "worst-case.csv"
    for p, q in (1, 1), (2, 1), (3, 1), (2, 2), (3, 2):
        fits = []
        for flags in ORACLES.values():
            words = f"complexity --worst-case --p {p} --q {q} {flags} --json".split()
            out.unlink(missing_ok=True)
            done = subprocess.run([*ARQP, *words, "--out", out], check=True, capture_output=True)
            fits.append(json.loads(done.stdout))
        found = [fits[0]["exponent"], *(fit["fitted_exponent"] for fit in fits)]
        slopes.append([p, q, *(f"{slope:.2f}" for slope in found)])
        uncertainties.append([p, q, *(fit["fitted_uncertainty"] for fit in fits)])
    publish("exponents", ["p", "q", "theorem", *ORACLES], slopes)
    show(["p", "q", *(f"± {name}" for name in ORACLES)], uncertainties)


if __name__ == "__main__":
    for part in sys.argv[1:] or ["audits", "exponents"]:
        {"audits": audits, "exponents": exponents}[part]()
