"""With exact Hessians: problems solved and evaluations spent, against the peers in one sweep."""

from common import (
    RESULTS,
    affordable,
    false_certificates,
    lower_and_higher,
    print_failures,
    ratio,
    select,
    solved,
    sweep,
)
from tables import publish

from arqp_cli.bench.reports import figures
from arqp_cli.bench.reports.profiles import Study

PEERS = {
    "IPOPT": "ipopt",
    "TRU, Euclidean": "galahad-tru-euclidean",
    "TRU, diagonal": "galahad-tru",
    "ARC, Euclidean": "galahad-arc-euclidean",
    "ARC, diagonal": "galahad-arc",
    "trust-exact": "trust-exact",
}
GRIDS = [
    "--oracle exact --p 2 --p 3 --variant lean --variant paper",
    "--noise random --omega 0.05 --variant lean --variant paper",
    " ".join(f"--solver {peer}" for peer in PEERS.values()),
]
OURS = {
    variant + words: {"solver": "arqp", "variant": variant, "p": p, "oracle": oracle}
    for variant in ("lean", "paper")
    for words, oracle, p in (("", "exact", 2), (", p = 3", "exact", 3), (", noise", "noise", 2))
}
MEASURES = {"derivatives": "derivative_evals", "values of f": "f_evals", "time": "seconds"}


def main():
    names = affordable()
    for grid in GRIDS:
        rows = sweep("small", names, f"{grid} --time-limit 20")
    runs = {label: select(rows, sigma_rule="adaptive", **own) for label, own in OURS.items()}
    runs |= {label: select(rows, solver=peer) for label, peer in PEERS.items()}
    ipopt, header = runs["IPOPT"], [f"{name} / IPOPT's" for name in MEASURES]
    publish(
        "hessians",
        ["solver", "solved", *header, "lower f than IPOPT", "higher"],
        [
            [
                *(label, len(solved(own))),
                *(ratio(own, ipopt, measure) for measure in MEASURES.values()),
                *lower_and_higher(own, ipopt),
            ]
            for label, own in runs.items()
        ],
    )
    for label in OURS:
        print_failures(label, runs[label])
    print("false claims:", *(name for own in runs.values() for name in false_certificates(own)))

    drawn = ["lean", "lean, p = 3", *(label for label in PEERS if "diagonal" not in label)]
    study = Study([row for label in drawn for row in runs[label].values()])
    profile = study.performance_profile("derivative_evals")
    figure = figures.profile(profile, "τ: derivatives / the fewest")
    figures.save(figure, RESULTS / "profile.png")


if __name__ == "__main__":
    main()
