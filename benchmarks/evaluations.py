"""With exact Hessians: problems solved and evaluations spent, against the peers in one sweep."""

from common import (
    RESULTS,
    affordable,
    cell,
    false_certificates,
    lower_f,
    print_failures,
    ratio,
    select,
    show,
    sweep,
)

from arqp_cli.reports import figures
from arqp_cli.reports.profiles import Study

PEERS = ["ipopt", "galahad-tru-euclidean", "galahad-arc-euclidean", "trust-exact"]
DEFAULT_NORMS = ["galahad-tru", "galahad-arc"]
GRIDS = [
    "--oracle exact --p 2 --p 3 --variant lean --variant paper",
    "--noise random --omega 0.05 --variant lean --variant paper",
    " ".join(f"--solver {peer}" for peer in PEERS + DEFAULT_NORMS),
]
OURS = {
    f"{variant}, p = {p}, {oracle}": {
        "solver": "arqp",
        "variant": variant,
        "p": p,
        "oracle": oracle,
    }
    for oracle, p in (("exact", 2), ("exact", 3), ("noise", 2))
    for variant in ("lean", "paper")
}


def total_cost(row):
    return row["f_cost"] + row["derivative_cost"]


def main():
    names = affordable()
    for grid in GRIDS:
        rows = sweep("small", names, f"{grid} --time-limit 20")
    runs = {label: select(rows, **settings) for label, settings in OURS.items()}
    runs |= {peer: select(rows, solver=peer) for peer in PEERS + DEFAULT_NORMS}
    ipopt = runs["ipopt"]
    show(
        ["", "solved", "derivatives / IPOPT's", "f / IPOPT's", "time / IPOPT's", "false"],
        [
            [
                label,
                cell(ours),
                *(cell(ours, ipopt, m) for m in ("derivative_evals", "f_evals")),
                f"{ratio(ours, ipopt, 'seconds'):.2f}",
                len(false_certificates(ours)),
            ]
            for label, ours in runs.items()
        ],
    )
    exact = [label for label in OURS if "exact" in label]
    show(
        ["lower f: ours / theirs", *PEERS],
        [[label, *(lower_f(runs[label], runs[peer]) for peer in PEERS)] for label in exact],
    )
    show(
        ["modelled cost", "with noise / paper's on exact values"],
        [
            [v, ratio(runs[f"{v}, p = 2, noise"], runs["paper, p = 2, exact"], total_cost)]
            for v in ("lean", "paper")
        ],
    )
    for label in OURS:
        print_failures(label, runs[label])

    drawn = ["lean, p = 2, exact", "lean, p = 3, exact", *PEERS]
    study = Study([row for label in drawn for row in runs[label].values()])
    for metric, words in ("derivative_evals", "derivatives"), ("f_evals", "values of f"):
        figure = figures.profile(study.performance_profile(metric), f"τ: {words} / the fewest")
        figures.save(figure, RESULTS / f"profile-{metric}.png")


if __name__ == "__main__":
    main()
