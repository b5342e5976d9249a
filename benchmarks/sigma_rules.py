"""How much the rule for σ decides: `python benchmarks/sigma_rules.py [SEED]`.

It runs `paper` on exact values at p = 2 and 3, with our rule, the textbook's and a published one.
With a seed, the starts are perturbed.
"""

import sys

from common import ROOT, affordable, cell, false_certificates, select, show, sweep

PUBLISHED = f"{ROOT / 'examples' / 'interpolation.py'}:Interpolation"
RULES = {
    "adaptive": {"variant": "paper", "sigma_rule": "adaptive"},
    "classic": {"variant": "paper", "sigma_rule": "classic"},
    "interpolation": {"variant": PUBLISHED, "sigma_rule": "adaptive"},
}
COUNTS = "f_evals", "derivative_evals"


def main(seed=None):
    start = f" --perturb 0.1 --seed {seed}" if seed else ""
    runs = {}
    for rule, settings in RULES.items():
        flags = "--oracle exact --p 2 --p 3 --time-limit 20 --variant {variant} "
        flags = (flags + "--sigma-rule {sigma_rule}").format(**settings) + start
        rows = sweep(f"sigma_rules{seed or ''}", affordable(), flags)
        runs |= {(rule, p): select(rows, p=p, **settings) for p in (2, 3)}
    show(
        ["rule", "p", "solved", "f / classic's", "derivatives / classic's", "departures", "false"],
        [
            [
                *(rule, p, cell(own)),
                *(cell(own, runs["classic", p], count) for count in COUNTS),
                sum(bool(row["departures"]) for row in own.values()),
                len(false_certificates(own)),
            ]
            for (rule, p), own in runs.items()
        ],
    )
    show(
        ["rule", "f: p = 3 / p = 2", "derivatives: p = 3 / p = 2"],
        [
            [rule, *(cell(runs[rule, 3], runs[rule, 2], count) for count in COUNTS)]
            for rule in RULES
        ],
    )


if __name__ == "__main__":
    main(*sys.argv[1:])
