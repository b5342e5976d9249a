"""The lean variant against the paper's, and against exact values."""

from typing import Any

from common import false_certificates, ratio, select, show, small_collection, solved, sweep

LIMITS = "--eps 1e-5 --max-iter 5000 --time-limit 20"
GRIDS = [
    "--omega 0.05 --variant paper --variant lean",
    "--omega 0.05 --variant lean --noise adversarial",
    "--oracle exact",
]


def total_cost(row: dict[str, Any]) -> float:
    return row["f_cost"] + row["derivative_cost"]


def main() -> None:
    names, table = small_collection(), []
    for p, q in (2, 1), (3, 2):
        for grid in GRIDS:
            rows = sweep("lean", names, f"--p {p} --q {q} {grid} {LIMITS}")
        paper, lean = (select(rows, p=p, noise="random", variant=v) for v in ("paper", "lean"))
        exact, hostile = select(rows, p=p, oracle="exact"), select(rows, p=p, noise="adversarial")
        for part, chosen in ("all", names), ("other half", names[1::2]):
            ours, theirs, attacked = (
                {n.upper(): runs[n.upper()] for n in chosen} for runs in (lean, paper, hostile)
            )
            cells = [
                ratio(ours, theirs, m) for m in ("derivative_cost", "f_evals", "derivative_evals")
            ]
            cells += [f"{len(solved(ours))} / {len(solved(theirs))}"]
            cells += [ratio(runs, exact, total_cost) for runs in (ours, theirs)]
            cells += [f"{len(false_certificates(attacked))} in {len(solved(attacked))}"]
            table.append([f"({p}, {q}), {part}", *cells])
    header = [
        "(p, q)",
        "derivative cost / paper's",
        "f evals / paper's",
        "derivative evals / paper's",
    ]
    header += ["solved, lean / paper", "total cost / exact", "paper's total cost / exact"]
    show([*header, "false certificates, adversarial"], table)


if __name__ == "__main__":
    main()
