"""Performance profiles, data profiles and other comparisons across configurations."""

from __future__ import annotations

import itertools
import math
import statistics
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import NamedTuple

from ...runs.columns import Row
from ..files.table import is_solved
from .caveats import run_key
from .naming import configuration, labels, problem_key
from .summary import cost_ratio, geometric_mean, number_in, shift_for, words_for_means

History = Mapping[str, Sequence[float]]
Histories = Callable[[Row], History | None]
Cost = Callable[[Row], float | None]
"""What a run spent to solve its problem; None if it did not."""
Descent = tuple[list[float], list[float]]
"""One run's evaluations, and the least f that it had after each."""


class Curve(NamedTuple):
    """A staircase: `shares[i]` of the problems have a value up to `values[i]`."""

    values: list[float]
    shares: list[float]


def different_minima(first: float, second: float) -> bool:
    """Beyond what a tolerance on the gradient explains in a flat valley."""
    return abs(first - second) > 1e-3 * max(abs(first), abs(second)) + 1e-4


def budget(row: Row) -> float | None:
    """Moré and Wild's cost, in units of n + 1 values of f."""
    n = float(row["n"] or 0)
    known = is_solved(row) and n > 0 and None not in (row["f_evals"], row["derivative_evals"])
    return float(row["f_evals"] + n * row["derivative_evals"]) / (n + 1) if known else None


def count_solved(problems: Iterable[Sequence[Row]]) -> float:
    """Return how many of these problems are solved. Each one's runs share its weight."""
    return sum(sum(map(is_solved, runs)) / len(runs) for runs in problems if runs)


def _cost_in(metric: str) -> Cost:
    return lambda row: number_in(row, metric) if is_solved(row) else None


class Study:
    """Rows by configuration and problem. Each seed of a problem has an equal share of it."""

    def __init__(self, rows: Sequence[Row], renamed: Mapping[str, str] | None = None) -> None:
        self.names = labels(map(configuration, rows), renamed)
        self.rows = list({run_key(row): row for row in rows}.values())
        self.runs: dict[str, dict[str, list[Row]]] = {
            name: {} for name in sorted(self.names.values())
        }
        for row in self.rows:
            self.runs[self.names[configuration(row)]].setdefault(problem_key(row), []).append(row)
        self.problems = sorted(set(map(problem_key, self.rows)))
        self.shared = [p for p in self.problems if all(p in runs for runs in self.runs.values())]
        self.profiled = self.shared or self.problems
        """The problems that the profiles use."""
        self.common = [p for p in self.shared if all(self.solved(name, p) for name in self.runs)]
        """The problems that every configuration solves, with one seed at least."""
        self._shifts: dict[str, float] = {}
        self._perturbed = all(number_in(row, "perturb") for row in self.rows)

    def solved(self, name: str, problem: str) -> list[Row]:
        return list(filter(is_solved, self.runs[name].get(problem, [])))

    def problems_solved(self, name: str) -> float:
        """Return how many of the profiles' problems it solves."""
        return count_solved(self.runs[name].get(problem, []) for problem in self.profiled)

    def common_mean(self, name: str, metric: str) -> float:
        return self.mean((self.solved(name, problem) for problem in self.common), metric)

    def mean(self, problems: Iterable[Sequence[Row]], metric: str) -> float:
        """Return the geometric mean of the metric, from the runs of each of these problems."""
        values = ([number_in(row, metric) for row in rows] for rows in problems)
        return geometric_mean(values, self.shift(metric))

    def shift(self, metric: str) -> float:
        """Return the shift of the metric's means."""
        if metric not in self._shifts:
            rows = (r for name in self.runs for p in self.common for r in self.solved(name, p))
            self._shifts[metric] = shift_for(number_in(row, metric) for row in rows)
        return self._shifts[metric]

    def over_common(self, metrics: Iterable[str]) -> str:
        """Return the words that say what `mean` gives for the common problems."""
        return words_for_means(self.common, {metric: self.shift(metric) for metric in metrics})

    def is_cost(self, metric: str) -> bool:
        """Return whether no solved run has a value below 0, so that ratios make sense."""
        return all((cost or 0) >= 0 for cost in map(_cost_in(metric), self.rows))

    def lacking(self, cost: Cost) -> list[str]:
        """Return the configurations with a solved run whose cost is not known."""
        return [
            name
            for name, runs in self.runs.items()
            if any(is_solved(row) and cost(row) is None for own in runs.values() for row in own)
        ]

    def log_ratios(self, first: str, second: str, metric: str) -> list[float]:
        """Return log₂ of the first's cost over the second's, on each problem that one solves.

        A cost is the median over seeds, and that of a failure is infinite.
        """

        def cost(rows: Sequence[Row]) -> float:
            costs = (
                (number_in(row, metric) or 0.0) if is_solved(row) else math.inf for row in rows
            )
            return statistics.median(costs)

        ours, theirs = self.runs[first], self.runs[second]
        pairs = (
            (cost(ours[p]), cost(theirs[p])) for p in self.problems if p in ours and p in theirs
        )
        shift = shift_for(map(_cost_in(metric), self.rows))
        ratios = (cost_ratio(a, b, shift) for a, b in pairs if min(a, b) < math.inf)
        return [math.log2(ratio) if ratio else -math.inf for ratio in ratios]

    def _contest(self, row: Row) -> Hashable:
        """The runs that are measured against each other. A seed that moves the start makes one."""
        return problem_key(row), row["seed"] if self._perturbed else None

    def _over_the_best(self, cost: Cost) -> Cost:
        best: dict[Hashable, float] = defaultdict(lambda: math.inf)
        for row in self.rows:
            if (value := cost(row)) is not None:
                best[self._contest(row)] = min(best[self._contest(row)], value)
        shift = shift_for(map(cost, self.rows))

        def ratio(row: Row) -> float | None:
            value = cost(row)
            return None if value is None else cost_ratio(value, best[self._contest(row)], shift)

        return ratio

    def ratio(self, metric: str) -> Cost:
        return self._over_the_best(_cost_in(metric))

    def performance_profile(self, metric: str) -> dict[str, Curve]:
        """Dolan and Moré: the share solved within a factor τ of the least cost."""
        return self.curves(self.ratio(metric))

    def decrease_costs(self, histories: Histories, tolerance: float) -> tuple[Cost, Cost]:
        """For Moré and Wild's data and performance profiles, which trust no status.

        A run solves a problem once f ≤ f_L + tolerance (f(x0) − f_L), where f_L is the least value
        that any run reached. Its cost is the calls of f, plus n for each gradient.
        """
        found = [
            (row, history)
            for row in self.rows
            if row["f0"] is not None and (row["n"] or 0) > 0 and (history := histories(row))
        ]
        lowest: dict[Hashable, float] = defaultdict(lambda: math.inf)
        for row, history in found:
            lowest[self._contest(row)] = min(lowest[self._contest(row)], row["f0"], *history["f"])
        costs = {}
        for row, history in found:
            least = lowest[self._contest(row)]
            goal = least + tolerance * (row["f0"] - least)
            pairs = zip(history["nfev"], history["njev"], strict=True)
            spent = (f + row["n"] * g for f, g in pairs)
            steps = [(1.0, row["f0"]), *zip(spent, history["f"], strict=True)]
            costs[id(row)] = next((calls for calls, f in steps if f <= goal), None)
        return (
            lambda row: (cost := costs.get(id(row))) and cost / (row["n"] + 1),
            self._over_the_best(lambda row: costs.get(id(row))),
        )

    def curves(self, cost: Cost) -> dict[str, Curve]:
        return {name: self._curve(runs, cost) for name, runs in self.runs.items()}

    def curves_by_seed(self, cost: Cost) -> dict[str, list[Curve]]:
        """A curve for each seed alone. On a problem that lacks the seed, all others stand in."""
        found = {}
        for name, runs in self.runs.items():
            seeds = {row["seed"] for rows in runs.values() for row in rows}
            alone = (
                {p: [r for r in rows if r["seed"] == seed] or rows for p, rows in runs.items()}
                for seed in seeds
            )
            if len(seeds) > 1:
                found[name] = [self._curve(own, cost) for own in alone]
        return found

    def _curve(self, runs: Mapping[str, list[Row]], cost: Cost) -> Curve:
        problems = self.profiled
        steps = sorted(
            (value, 1 / len(runs[problem]) / len(problems))
            for problem in problems
            for row in runs.get(problem, [])
            if (value := cost(row)) is not None
        )
        return Curve([v for v, _ in steps], list(itertools.accumulate(s for _, s in steps)))

    def descents(self, problem: str, histories: Histories, count: str) -> dict[str, list[Descent]]:
        """Each configuration's runs on this problem, as far as they have a history."""
        found: dict[str, list[Descent]] = {name: [] for name in self.runs}
        for name, runs in self.runs.items():
            for row in runs.get(problem, []):
                if row["f0"] is not None and (history := histories(row)):
                    values = list(itertools.accumulate([row["f0"], *history["f"]], min))
                    spent = [0.0, *history[count]]
                    # The line goes on to the end of the run, though f no longer fell.
                    end = max(spent[-1], number_in(row, count) or 0)
                    found[name].append(([*spent, end], [*values, values[-1]]))
        return found

    def seed_spread(self, metric: str) -> dict[str, list[float]]:
        """For each problem solved with several seeds: the highest cost over the lowest."""
        spreads, shift = defaultdict(list), shift_for(map(_cost_in(metric), self.rows))
        for name, runs in self.runs.items():
            for problem in runs:
                costs = [number_in(row, metric) or 0 for row in self.solved(name, problem)]
                if len(costs) > 1:
                    spreads[name].append(cost_ratio(max(costs), min(costs), shift))
        return spreads

    def minima_differ(self, problem: str) -> bool:
        values = [
            row["f"]
            for name in self.runs
            for row in self.solved(name, problem)
            if row["f"] is not None
        ]
        return bool(values) and different_minima(min(values), max(values))
