"""Total the rows of each configuration."""

from __future__ import annotations

import itertools
import math
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from ..files.table import is_solved
from ..runs.columns import Row
from .naming import Configuration, configuration, counted, labels, shared_settings
from .naming import problem_key as problem_key
from .naming import setting_text as setting_text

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
class Mean:
    """A running geometric mean of the positive values. It is 0 if all values are."""

    logs: float = 0.0
    positive: int = 0
    zeros: int = 0
    seen: int = 0

    def add(self, value: float | None) -> None:
        if value is None or math.isnan(value):
            return
        self.seen += 1
        self.zeros += value == 0
        if value > 0:
            self.logs += math.log(value)
            self.positive += 1

    @property
    def value(self) -> float:
        if self.positive:
            return math.exp(self.logs / self.positive)
        return 0.0 if 0 < self.zeros == self.seen else math.nan


def geometric_mean(values: Iterable[float | None]) -> float:
    mean = Mean()
    for value in values:
        mean.add(value)
    return mean.value


@dataclass
class Totals:
    solved: Counter[str] = field(default_factory=Counter)
    failed: Counter[str] = field(default_factory=Counter)
    proved: int = 0
    departed: int = 0
    violations: float | None = None
    means: dict[str, Mean] = field(default_factory=lambda: defaultdict(Mean))

    @property
    def runs(self) -> int:
        return self.solved.total() + self.failed.total()


class Summary:
    """Running totals, so that a long sweep keeps no rows in memory."""

    def __init__(
        self,
        rows: Iterable[Row] = (),
        renamed: Mapping[str, str] | None = None,
        metrics: Sequence[str] = METRICS,
    ) -> None:
        self._renamed, self._metrics = renamed, metrics
        self._without_bounds, self._ours = 0, False
        self.totals: dict[Configuration, Totals] = defaultdict(Totals)
        for row in rows:
            self.add(row)

    def add(self, row: Row) -> None:
        totals = self.totals[configuration(row)]
        (totals.solved if is_solved(row) else totals.failed)[row["status"]] += 1
        totals.proved += row["certificate"] == "proved"
        totals.departed += bool(row["departures"])
        self._without_bounds += bool(row["drop_bounds"])
        self._ours |= bool(row["format"] or row["certificate"])
        if row["audit_violations"] is not None:
            totals.violations = (totals.violations or 0) + row["audit_violations"]
        for metric in self._metrics if is_solved(row) else ():
            totals.means[metric].add(number_in(row, metric))

    @property
    def failures(self) -> int:
        return sum(totals.failed.total() for totals in self.totals.values())

    def records(self) -> list[Row]:
        return [
            {"configuration": name, "statuses": dict(totals.solved + totals.failed)}
            | {metric: totals.means[metric].value for metric in self._metrics}
            for name, totals in self._named()
        ]

    def notes(self) -> list[str]:
        """What ran, as far as the names do not say it, and what counts as solved."""
        notes = [shared_settings(labels(self.totals, self._renamed))]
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

    def _means(self) -> TextTable:
        named = self._named()
        every = [totals for _, totals in named]
        columns = [("solved", [f"{t.solved.total()}/{t.runs}" for t in every])]
        if any(t.solved["settled"] for t in every):
            columns.append(("settled", [str(t.solved["settled"]) for t in every]))
        if self._ours:
            columns.append(("proved", [str(t.proved) for t in every]))
        columns += [
            (heading(metric), [number_text(t.means[metric].value) for t in every])
            for metric in self._metrics
        ]
        if any(t.violations is not None for t in every):
            columns.append(("violations", [number_text(t.violations) for t in every]))
        means = [mean for t in every for mean in t.means.values()]
        partial = any(mean.value != 0 and mean.positive < mean.seen for mean in means)
        return TextTable(
            "Geometric means over each configuration's solved runs",
            ["configuration", *(title for title, _ in columns)],
            [[name, *(cells[i] for _, cells in columns)] for i, (name, _) in enumerate(named)],
            ["Means leave out values that are not positive."] * partial,
        )
