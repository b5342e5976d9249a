"""problems/standard.txt: lean at p = 2 against IPOPT, and the published CAT, TRU and ARC."""

import csv

from common import ROOT, lower_and_higher, names_in, print_failures, ratio, select, solved, sweep
from tables import publish

LIMITS = "--time-limit 60 --max-iter 100000"


def published(solver):
    with (ROOT / "benchmarks" / "data" / "standard.csv").open() as file:
        return {
            row["problem"]: {"status": "converged", "grad_norm": 0.0, "eps": [1e-5]}
            | {"derivative_evals": float(row[f"{solver}_gradient_evals"])}
            | {"f_evals": float(row[f"{solver}_f_evals"]), "f": float(row[f"{solver}_f"])}
            for row in csv.DictReader(file)
            if row[f"{solver}_solved"] == "1"
        }


def main():
    lines = names_in("standard")
    for flags in "--oracle exact --variant lean", "--solver ipopt":
        rows = sweep("standard", lines, f"{flags} {LIMITS}")
    ours, ipopt = (
        {row["problem"]: row for row in select(rows, solver=solver).values()}
        for solver in ("arqp", "ipopt")
    )
    peers = {"IPOPT": ipopt} | {name.upper(): published(name) for name in ("cat", "tru", "arc")}
    table = [["lean", len(solved(ours)), *[None] * 5]]
    for label, theirs in peers.items():
        ratios = [ratio(ours, theirs, m) for m in ("derivative_evals", "f_evals")]
        ratios.append(ratio(ours, theirs, "seconds") if theirs is ipopt else None)
        table.append([label, len(solved(theirs)), *ratios, *lower_and_higher(ours, theirs)])
    header = [
        "solver",
        "solved",
        "our gradients / its",
        "our f calls / its",
        "our time / its",
        "our f is lower",
        "higher",
    ]
    publish("standard", header, table)
    print_failures("IPOPT", ipopt)
    print_failures("arqp", ours)


if __name__ == "__main__":
    main()
