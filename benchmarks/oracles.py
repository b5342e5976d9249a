"""The work of the real oracles on problems/list.txt, for each variant."""

from statistics import geometric_mean
from typing import Any

from common import names_in, select, show, solved, sweep


def requests(row: dict[str, Any]) -> int:
    return row["f_evals"] + row["d1_evals"] + row["d2_evals"]


def main() -> None:
    oracles = "--oracle exact --oracle precision --oracle finite-difference --oracle subsample"
    flags = f"{oracles} --variant paper --variant lean --omega 0.05 --time-limit 20"
    rows = sweep("oracles", names_in("list"), flags)
    exact, table = select(rows, oracle="exact", variant="paper"), []
    for variant in "paper", "lean":
        low, differenced, sampled = (
            solved(select(rows, oracle=oracle, variant=variant))
            for oracle in ("precision", "finite-difference", "subsample")
        )
        formats = [sum(row[f"float{bits}_evals"] for row in low.values()) for bits in (16, 32, 64)]
        energy = geometric_mean(row["energy"] / requests(exact[name]) for name, row in low.items())
        spent = geometric_mean(
            r["lower_order_evals"] / r["d2_evals"] / r["n"] for r in differenced.values()
        )
        print(f"{variant} solves {len(low)}, {len(differenced)}, {len(sampled)} of {len(exact)}")
        table.append([variant, *(f"{k / sum(formats):.0%}" for k in formats), energy, spent])
    header = ["variant", "values in float16", "float32", "float64", "energy"]
    show([*header, "gradients for a differenced Hessian / n"], table)


if __name__ == "__main__":
    main()
