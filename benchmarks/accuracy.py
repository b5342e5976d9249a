"""The modelled cost of dynamic accuracy, beside solvers at the best fixed accuracy in hindsight.

python benchmarks/accuracy.py          # arqp, against the recorded peers
python benchmarks/accuracy.py peers    # run the peers again, and record them
"""

import csv
import sys
from statistics import geometric_mean
from typing import NamedTuple

from common import ROOT, select, show, small_collection, solved, sweep
from tables import publish

from arqp_cli import load_problem

RECORD = ROOT / "benchmarks" / "data" / "accuracy_peers.csv"
PEERS = {"IPOPT": "ipopt", "TRU": "galahad-tru-euclidean"}
ACCURACIES = [float(f"1e-{digits}") for digits in range(2, 15)]
FIXED = " ".join(f"--fixed-accuracy {accuracy}" for accuracy in ACCURACIES)
EVALUATIONS = 1000
LARGEST = 50
NEARLY_ALL = 0.95
"""One accuracy for all problems must solve this share of what the most reliable one solves."""


class Spending(NamedTuple):
    cost: float
    evaluations: int


def sample():
    """Every fourth problem, if it is small."""
    return [
        name for name in small_collection()[1::4] if load_problem(name, "embedded").n <= LARGEST
    ]


def spent(rows, **settings):
    """For each solved problem. arqp limits iterations, so it is held to EVALUATIONS here."""
    return {
        name: Spending(r["f_cost"] + r["derivative_cost"], r["f_evals"] + r["derivative_evals"])
        for name, r in solved(select(rows, **settings)).items()
        if max(r["f_evals"], r["derivative_evals"]) <= EVALUATIONS + 1
    }


def record_peers():
    solvers = " ".join(f"--solver {solver}" for solver in PEERS.values())
    flags = f"{solvers} {FIXED} --fixed-accuracy 0 --max-iter {EVALUATIONS}"
    rows = sweep("accuracy-peers", sample(), flags)
    with RECORD.open("w", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(["solver", "accuracy", "problem", *Spending._fields])
        for label, solver in PEERS.items():
            for accuracy in [*ACCURACIES, 0]:
                runs = spent(rows, solver=solver, fixed_accuracy=accuracy or None)
                for name, (cost, evaluations) in sorted(runs.items()):
                    writer.writerow([label, accuracy, name, f"{cost:.5g}", evaluations])


def recorded_peers():
    found = {label: {accuracy: {} for accuracy in [*ACCURACIES, 0]} for label in PEERS}
    with RECORD.open(newline="") as file:
        for row in csv.DictReader(file):
            runs = found[row["solver"]][float(row["accuracy"])]
            runs[row["problem"]] = Spending(float(row["cost"]), int(row["evaluations"]))
    return found


def ratio(ours, theirs, measure="cost"):
    both = ours.keys() & theirs.keys()
    return geometric_mean(getattr(ours[k], measure) / getattr(theirs[k], measure) for k in both)


def best_for_each(by_accuracy):
    names = {name for runs in by_accuracy.values() for name in runs}
    return {k: min(runs[k] for runs in by_accuracy.values() if k in runs) for k in names}


def best_for_all(by_accuracy):
    enough = NEARLY_ALL * max(map(len, by_accuracy.values()))
    reliable = [accuracy for accuracy, runs in by_accuracy.items() if len(runs) >= enough]
    return min(reliable, key=lambda accuracy: ratio(by_accuracy[accuracy], by_accuracy[0]))


def main():
    names, limit = sample(), f"--max-iter {5 * EVALUATIONS}"
    for flags in "--variant paper", FIXED, "--oracle exact":
        rows = sweep("accuracy", names, f"--variant lean {flags} {limit}")
    ours = {
        v: spent(rows, variant=v, oracle="noise", fixed_accuracy=None) for v in ("lean", "paper")
    }
    fixed = recorded_peers()
    fixed["lean"] = {accuracy: spent(rows, fixed_accuracy=accuracy) for accuracy in ACCURACIES}
    fixed["lean"][0] = spent(rows, oracle="exact")
    rivals = {}
    for label, by_accuracy in fixed.items():
        best = best_for_all(by_accuracy)
        rivals[f"{label}, exact"] = by_accuracy[0]
        rivals[f"{label}, one for all"] = by_accuracy[best]
        print(f"{label}: the best accuracy for all is {best:g}")
        rivals[f"{label}, best for each"] = best_for_each(by_accuracy)
    print(f"Of {len(names)} problems,", *(f"{v} solves {len(runs)}" for v, runs in ours.items()))
    publish(
        "accuracy",
        ["solver, accuracy", "solved", *(f"{v}'s cost / its" for v in ours)],
        [
            [label, len(theirs), *(ratio(runs, theirs) for runs in ours.values())]
            for label, theirs in (
                {f"{v}, dynamic": own for v, own in ours.items()} | rivals
            ).items()
        ],
    )
    show(
        ["solved (lean's cost / its)", *fixed],
        [
            [
                f"{accuracy:g}",
                *(
                    f"{len(runs)} ({ratio(ours['lean'], runs):.2f})" if runs else 0
                    for runs in (by_accuracy[accuracy] for by_accuracy in fixed.values())
                ),
            ]
            for accuracy in ACCURACIES
        ],
    )


if __name__ == "__main__":
    record_peers() if sys.argv[1:] == ["peers"] else main()
