"""problems/large.txt at p = 3 and q = 2, with noise, in 1 GB."""

from statistics import geometric_mean

from common import names_in, select, solved, sweep
from tables import publish


def main():
    lines = names_in("large")
    runs = select(sweep("large-noise", lines, "--p 3 --q 2 --time-limit 120 --memory-limit 1"))
    proved = sum(row["certificate"] == "proved" for row in runs.values())
    times = [row["seconds"] for row in solved(runs).values()]
    publish(
        "large",
        ["problems", "proved", "mean seconds", "most seconds"],
        [[len(lines), proved, geometric_mean(times), max(times)]],
    )


if __name__ == "__main__":
    main()
