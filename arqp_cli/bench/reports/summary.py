"""Total the rows of each configuration, with the one geometric mean of every report.

A cost may be 0, as a time below the clock's tick is. Leaving it out would compare configurations on
different problems, so such costs are shifted by the least positive one.
"""

from __future__ import annotations

import itertools
import math
import re
import statistics
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from ...runs.columns import Row
from ..files.table import is_solved
from .naming import Configuration, configuration, counted, labels, problem_key, shared_settings

METRICS = ("f_evals", "derivative_evals", "f_cost", "derivative_cost", "seconds")
_HEADINGS = {
    "f_evals": "f evals",
    "derivative_evals": "deriv. evals",
    "f_cost": "f cost",
    "derivative_cost": "deriv. cost",
}


class Best(str):
    """A cell that is the best of those it is compared with. It is printed in bold."""


def marked_best(cells: Sequence[str], best: Callable[..., float]) -> list[str]:
    """Return the cells with the `min` or `max` of their first numbers marked, ties included."""
    found = (re.match(r"-?\d[-+.\de]*", cell) for cell in cells)
    numbers = [float(match[0]) if match else None for match in found]
    winner = best((number for number in numbers if number is not None), default=math.nan)
    is_contest = len(cells) > 1
    pairs = zip(cells, numbers, strict=True)
    return [Best(cell) if is_contest and number == winner else cell for cell, number in pairs]


class TextTable(NamedTuple):
    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    notes: Sequence[str] = ()
    """Sentences that belong to the caption."""
    narrow: TextTable | None = None
    """A shorter form, for a printed page that this one would not fit."""

    def noting(self, notes: Sequence[str]) -> TextTable:
        narrow = self.narrow and self.narrow.noting(notes)
        return self._replace(notes=[*self.notes, *filter(None, notes)], narrow=narrow)

    def numeric_columns(self) -> list[bool]:
        """Return for each column whether it holds numbers, and so is set to the right."""
        return [
            i > 0 and any(re.match(r"-?\d|–$", row[i]) for row in self.rows)
            for i in range(len(self.header))
        ]

    def parts(self, count: int) -> list[TextTable]:
        """The columns in so many even shares, each led by the first column."""
        cuts = [1 + (len(self.header) - 1) * i // count for i in range(count + 1)]
        return [
            self._replace(
                header=[self.header[0], *self.header[a:b]],
                rows=[[row[0], *row[a:b]] for row in self.rows],
            )
            for a, b in itertools.pairwise(cuts)
        ]


def heading(metric: str) -> str:
    return _HEADINGS.get(metric, metric)


def number_in(row: Row, column: str) -> float | None:
    """A cell as a number, also from a column that the user added."""
    value = row.get(column)
    try:
        number = float(value.replace(",", ".") if isinstance(value, str) else value)  # type: ignore[arg-type]
    except (TypeError, ValueError):
        return None
    return number if math.isfinite(number) else None


def number_text(value: float | None, digits: int = 3) -> str:
    if value is None or not math.isfinite(value):
        return "–"
    text = f"{value:.{digits}g}"
    return f"{value:.0f}" if 10**digits <= abs(float(text)) < 1e7 else text


@dataclass
class Totals:
    solved: Counter[str] = field(default_factory=Counter)
    failed: Counter[str] = field(default_factory=Counter)
    proved: int = 0
    departed: int = 0
    violations: float | None = None
    costs: dict[str, list[tuple[float | None, ...]]] = field(default_factory=dict)
    """For each problem, the metrics of each run that solved it."""

    @property
    def runs(self) -> int:
        return self.solved.total() + self.failed.total()


class Summary:
    """Running totals, so that a long sweep keeps only a few numbers of each row."""

    def __init__(
        self,
        rows: Iterable[Row] = (),
        renamed: Mapping[str, str] | None = None,
        metrics: Sequence[str] = METRICS,
    ) -> None:
        self._renamed, self._metrics = renamed, metrics
        self._without_bounds = 0
        self._versions = Counter[str]()
        self.totals: dict[Configuration, Totals] = defaultdict(Totals)
        for row in rows:
            self.add(row)

    def add(self, row: Row) -> None:
        totals = self.totals[configuration(row)]
        (totals.solved if is_solved(row) else totals.failed)[row["status"]] += 1
        totals.proved += row["certificate"] == "proved"
        totals.departed += bool(row["departures"])
        self._without_bounds += bool(row["drop_bounds"])
        if row["audit_violations"] is not None:
            totals.violations = (totals.violations or 0) + row["audit_violations"]
        if row["version"] and row["format"]:
            self._versions[row["version"]] += 1
        if is_solved(row):
            costs = tuple(number_in(row, metric) for metric in self._metrics)
            totals.costs.setdefault(problem_key(row), []).append(costs)

    @property
    def failures(self) -> int:
        return sum(totals.failed.total() for totals in self.totals.values())

    def records(self) -> list[Row]:
        means, _ = self._common_means()
        return [
            {"configuration": name, "statuses": dict(totals.solved + totals.failed)}
            | {metric: means[metric][i] for metric in self._metrics}
            for i, (name, totals) in enumerate(self._named())
        ]

    def notes(self) -> list[str]:
        """What ran, as far as the names do not say it, and what counts as solved."""
        notes = [shared_settings(labels(self.totals, self._renamed))]
        if len(self._versions) > 1:
            each = (f"{counted(n, 'run')} of arqp {v}" for v, n in sorted(self._versions.items()))
            notes.append(f"Versions are mixed, and their counts may differ: {', '.join(each)}.")
        if self._without_bounds:
            notes.append(f"Any bounds were dropped in {counted(self._without_bounds, 'run')}.")
        if departed := [
            f"{counted(t.departed, 'run')} of {k}" for k, t in self._named() if t.departed
        ]:
            notes.append(f"Departures from the paper's conditions: {', '.join(departed)}.")
        solved = sum((totals.solved for totals in self.totals.values()), Counter[str]())
        if others := [
            counted(count, "run")
            + (
                " that settled without a certificate"
                if word == "settled"
                else f" with status {word}"
            )
            for word, count in sorted(solved.items())
            if word != "converged"
        ]:
            notes.append(f"Counted as solved: {', '.join(others)}.")
        return list(filter(None, notes))

    def tables(self) -> list[TextTable]:
        """The means with the notes, and any failures."""
        failures = [
            [name, status or "(none)", str(count)]
            for name, totals in self._named()
            for status, count in sorted(totals.failed.items())
        ]
        causes = TextTable("Failures by cause", ["configuration", "status", "runs"], failures)
        return [self._means().noting(self.notes())] + [causes] * bool(failures)

    def _named(self) -> list[tuple[str, Totals]]:
        names = labels(self.totals, self._renamed)
        return [(names[key], self.totals[key]) for key in sorted(names, key=names.__getitem__)]

    def _common_means(self) -> tuple[dict[str, list[float]], str]:
        """Return each metric's means over the problems that all solve, and the words for those."""
        every = [totals.costs for _, totals in self._named()]
        common = [p for p in (every[0] if every else ()) if all(p in costs for costs in every)]
        means, shifts = {}, {}
        for k, metric in enumerate(self._metrics):
            values = [[[run[k] for run in costs[p]] for p in common] for costs in every]
            shifts[metric] = shift_for(v for problems in values for runs in problems for v in runs)
            means[metric] = [geometric_mean(problems, shifts[metric]) for problems in values]
        return means, words_for_means(common, shifts)

    def _means(self) -> TextTable:
        named, (means, title) = self._named(), self._common_means()
        every = [totals for _, totals in named]
        columns = [("solved", [f"{t.solved.total()}/{t.runs}" for t in every])]
        if any(t.solved["settled"] for t in every):
            columns.append(("settled", [str(t.solved["settled"]) for t in every]))
        if any(t.proved for t in every):
            columns.append(("proved", [str(t.proved) for t in every]))
        known = (metric for metric in means if not all(map(math.isnan, means[metric])))
        columns += [(heading(metric), list(map(number_text, means[metric]))) for metric in known]
        if any(t.violations is not None for t in every):
            columns.append(("violations", [number_text(t.violations) for t in every]))
        return TextTable(
            title,
            ["configuration", *(title for title, _ in columns)],
            [[name, *(cells[i] for _, cells in columns)] for i, (name, _) in enumerate(named)],
        )


def shift_for(values: Iterable[float | None]) -> float:
    """Return 0, unless some value is 0; then the least value above 0, or 1."""
    distinct = set(values)
    positive = (value for value in distinct if value and value > 0)
    return min(positive, default=1.0) if 0 in distinct else 0.0


def geometric_mean(problems: Iterable[Iterable[float | None]], shift: float) -> float:
    """Return the mean in which each problem's runs share one weight; NaN if a value is < 0."""
    logs = []
    for runs in problems:
        values = [value + shift for value in runs if value is not None]
        if values and not min(values) >= shift:
            return math.nan
        if values:
            logs.append(statistics.fmean(map(math.log, values)))
    mean = math.exp(statistics.fmean(logs)) if logs else math.nan
    return 0.0 if math.isclose(mean, shift, rel_tol=1e-12) else mean - shift


def cost_ratio(first: float, second: float, shift: float) -> float:
    """Return the first cost over the second. Both are shifted only if one of them is 0."""
    return first / second if first and second else (first + shift) / (second + shift)


def words_for_means(common: Sequence[str], shifts: Mapping[str, float]) -> str:
    """Return the words that say what the means over these problems are."""
    if not common:
        return "No problem is solved by all, so there are no means"
    text = f"Geometric means over the {counted(len(common), 'problem')} that all solve"
    shifted = [f"{metric} by {shift:g}" for metric, shift in shifts.items() if shift]
    return f"{text}, shifted since some values are 0: {', '.join(shifted)}" if shifted else text
