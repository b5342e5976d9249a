"""How much the rule for σ decides: `python benchmarks/sigma_rules.py SEED`.

It runs `paper` on exact values at p = 2 and 3, with our rule, the textbook's and a published one.
The published rule starts from our σ0. SEED draws the perturbed starts.
"""

import os
import sys

from common import ROOT, affordable, false_certificates, ratio, select, solved, sweep
from tables import publish

# A table names a file from the working directory.
PUBLISHED = "examples/interpolation.py:Interpolation"
RULES = {
    "adaptive": {"variant": "paper", "sigma_rule": "adaptive"},
    "classic": {"variant": "paper", "sigma_rule": "classic"},
    "interpolation": {"variant": PUBLISHED, "sigma_rule": "adaptive"},
}
COUNTS = "f_evals", "derivative_evals"


def table_rows(starts, table, moved):
    runs = {}
    for rule, settings in RULES.items():
        flags = "--oracle exact --p 2 --p 3 --variant {variant} --sigma-rule {sigma_rule}"
        rows = sweep(table, affordable(), f"{flags.format(**settings)} --time-limit 20 {moved}")
        runs |= {(rule, p): select(rows, p=p, oracle="exact", **settings) for p in (2, 3)}
    for key, own in runs.items():
        departures = sum(bool(row["departures"]) for row in own.values())
        print(starts, *key, "departures:", departures, "false claims:", *false_certificates(own))
    for rule in RULES:
        quadratic, cubic = runs[rule, 2], runs[rule, 3]
        yield [
            *(starts, rule, len(solved(quadratic)), len(solved(cubic))),
            *(ratio(cubic, quadratic, count) for count in COUNTS),
            ratio(quadratic, runs["classic", 2], "derivative_evals"),
        ]


def main(seed):
    # evaluations.py makes the adaptive rule's runs from the standard starts, in the same table.
    rows = [*table_rows("standard", "small", "")]
    rows += table_rows("perturbed", f"sigma_rules{seed}", f"--perturb 0.1 --seed {seed}")
    header = [
        "starts",
        "rule",
        "solved, p = 2",
        "solved, p = 3",
        "f, p = 3 / p = 2",
        "derivatives, p = 3 / p = 2",
    ]
    publish("sigma", [*header, "derivatives / classic's, p = 2"], rows)


if __name__ == "__main__":
    os.chdir(ROOT)
    main(int(sys.argv[1]))
